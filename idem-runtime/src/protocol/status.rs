//! What somebody is told who asks about a key, and how a key is closed.

use std::time::Duration;

use super::{
    claim::{AnswerInstead, decide},
    code::Code,
    policy::{OnCrash, kept_for_operator},
    standing::Standing,
};
use crate::format::{
    record::{Account, Record, Token, Unreadable},
    write::{Stored, Write},
};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Status {
    Absent,
    /// A request has failed with nothing done, and a retry would run.
    Failed,
    Closed,
    /// What a retry is told, where that does not run.
    Told(AnswerInstead),
}

impl Status {
    pub fn of(found: Option<&Stored>) -> Result<Self, Unreadable> {
        let Some(Stored { record, remaining }) = found else {
            return Ok(Self::Absent);
        };
        let contents = record.decode()?;
        let is_cleared = (contents.progress()).is_some_and(|it| it.account == Account::Cleared);
        let standing = match Standing::of(&contents, *remaining) {
            Standing::Vacant => return Ok(Self::Absent),
            Standing::Closed => return Ok(Self::Closed),
            Standing::Failed if is_cleared => return Ok(Self::Failed),
            // A retry is told to wait for undos that only an operator will get any further.
            Standing::Unknown if contents.is_undoing() && contents.refusal().is_none() => {
                return Ok(Self::Told(AnswerInstead::Reject(Code::OutcomeUnknown)));
            }
            // It goes on by itself, so a retry that came a moment later might find it running.
            Standing::Waiting(_) if !contents.is_undoing() => Standing::Running(Duration::ZERO),
            standing => standing,
        };
        let told = decide((record, &contents), standing, true, OnCrash::Refuse);
        Ok(Self::Told(
            told.unwrap_or(AnswerInstead::Reject(Code::OutcomeUnknown)),
        ))
    }

    /// The write after which no request runs under the key, if none has had an effect. It expects
    /// what was `found`, so either it or a claim that is on its way is refused.
    pub fn close(&self, found: Option<&Stored>, token: Token) -> Option<Write> {
        let (closed, life) = (Record::closed(token), kept_for_operator(Duration::ZERO));
        matches!(self, Self::Absent | Self::Failed).then(|| match found {
            Some(found) => Write::over(&found.record, closed, life.max(found.remaining)),
            None => Write {
                expected: None,
                record: closed,
                life,
            },
        })
    }
}
