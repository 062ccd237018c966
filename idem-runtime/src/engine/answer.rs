//! What comes out of the engine.

use super::rejection::Rejection;
use crate::{
    format::{id::RecordId, record::Record},
    protocol::{claim::AnswerInstead, code::Code},
};

/// How a request or a job is answered. With the first four, its caller gets what it returned.
pub(crate) enum Answer {
    Ran,
    Failed,
    Unknown,
    /// It ran with no key.
    Unguarded,
    /// From this completed record.
    Replayed(Record),
    /// With an interim reply, which this record holds as if it had completed.
    Interim(Record),
    Rejected(Rejection),
}

impl Answer {
    pub fn instead(instead: AnswerInstead, id: RecordId) -> Self {
        match instead {
            AnswerInstead::Replay(record) => Self::Replayed(record),
            AnswerInstead::Interim(record) => Self::Interim(record),
            AnswerInstead::Reject(code) => Rejection::new(code, Some(id)).into(),
        }
    }

    /// Whether it stands in place of what the handler returned.
    pub fn is_instead(&self) -> bool {
        matches!(
            self,
            Self::Replayed(_) | Self::Interim(_) | Self::Rejected(_)
        )
    }

    pub fn is_rejection(&self, code: Code) -> bool {
        matches!(self, Self::Rejected(rejection) if rejection.code() == code)
    }
}

impl From<Rejection> for Answer {
    fn from(rejection: Rejection) -> Self {
        Self::Rejected(rejection)
    }
}
