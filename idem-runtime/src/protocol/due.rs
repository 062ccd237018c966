//! What becomes of a request that is in the index.

use std::time::Duration;

use super::{
    policy::bounded,
    standing::{Standing, Waiting},
};
use crate::format::{
    record::{Contents, Phase, Resumption, Token},
    write::{Stored, Write},
};

/// After an outage every owner looks crashed, until its next renewal or its pending write has landed.
pub(crate) const RECOVERY: Duration = Duration::from_secs(1);
const LONGEST_DELAY: Duration = Duration::from_secs(30);

/// What the process that found the entry can do for its request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Here {
    Able,
    /// It has not registered the name, or cannot restore the parameters.
    Unable,
    /// A client's retry has brought the request under another name, or this process is about to say how it ended.
    NotItsTurn,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Due {
    /// Remove the entry that led here.
    Unlist,
    Wait(Duration),
    /// Claim it, over this very record.
    Resume(Waiting),
    /// Leave it to an operator, as an unknown outcome.
    GiveUp(Write),
    /// Report it, and put its entry off by this much, so that it does not crowd out the rest.
    Stranded(Duration),
}

/// `token` is for the write that gives it up. `here` is given the request, and its last owner.
pub(crate) fn due<'a>(
    found: Option<&'a Stored>,
    token: Token,
    here: impl FnOnce(Resumption<'a>, Token) -> Here,
) -> Due {
    let stranded = |waited: Duration| Due::Stranded((waited / 10).clamp(RECOVERY, LONGEST_DELAY));
    let Some(&Stored { ref record, remaining }) = found else { return Due::Unlist };
    let Ok(contents) = record.decode() else {
        return stranded(
            record.sealed().map_or(Duration::MAX, |sealed| sealed.ttl.saturating_sub(remaining)),
        );
    };
    let Some((progress, resumption)) = contents.progress().zip(contents.resumption()) else {
        return Due::Unlist;
    };
    let waiting = match Standing::of(&contents, remaining) {
        Standing::Running(lease_left) => return Due::Wait(lease_left),
        Standing::Waiting(waiting) => waiting,
        _ => return Due::Unlist,
    };
    let is_running_out = remaining <= (progress.ttl / 4).min(Duration::from_mins(5));
    match here(resumption, contents.revision.owner) {
        _ if !waiting.is_spent && !waiting.pause_left.is_zero() => Due::Wait(waiting.pause_left),
        Here::NotItsTurn => Due::Wait(RECOVERY),
        Here::Able if !waiting.is_spent => Due::Resume(waiting),
        Here::Unable if !waiting.is_spent && !is_running_out => stranded(waiting.waited),
        Here::Able | Here::Unable => {
            let given_up = Some(Resumption { given_up: true, ..resumption });
            let unknown = record.with_resumption(token.last(), Phase::Unknown, given_up);
            Due::GiveUp(Write::over(record, unknown, bounded(progress.ttl)))
        }
    }
}

/// How an attempt with `resume` ended, for its entry and for the log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Resumed {
    Completed,
    /// The next try is due after this pause.
    Retrying(Duration),
    Refused,
    GivenUp,
}

impl Resumed {
    /// `ending` has just been written.
    pub fn of(ending: &Contents<'_>) -> Self {
        match Standing::of(ending, ending.progress().unwrap_or_default().ttl) {
            Standing::Waiting(waiting) => Self::Retrying(waiting.pause_left),
            _ if ending.resumption().is_some() => Self::GivenUp,
            _ if ending.response().is_some_and(|response| response.status < 400) => Self::Completed,
            _ => Self::Refused,
        }
    }
}
