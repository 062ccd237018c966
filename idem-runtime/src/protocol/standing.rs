//! How a record stands: the one reading of it that claims, resumers and operators share.

use std::time::Duration;

use crate::format::record::{Contents, Phase, Progress, Resumption};

const MOST_TRIES: u32 = 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    /// It counts as no record.
    Vacant,
    /// An attempt's lease holds for this long.
    Running(Duration),
    /// The handler returned a retryable failure.
    Failed,
    /// The handler may have had its effect.
    Unknown,
    /// One of the two above, and to be resumed.
    Waiting(Waiting),
    Completed,
    NotStored,
}

/// A request that is to finish with no client.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Waiting {
    /// Whether it would be `Unknown` without `resume`.
    pub is_unknown: bool,
    /// Whether it has had its tries or its time, and only remains to be given up.
    pub is_spent: bool,
    pub tries: u32,
    /// How old the first try will be by the next.
    pub age: Duration,
    pub pause_left: Duration,
    /// Since its lease lapsed or its attempt ended.
    pub waited: Duration,
}

impl Standing {
    /// `remaining` is the time that the store says the record has left. That is the only clock: an unfinished
    /// record has exactly its `ttl` left when its lease lapses or its attempt ends.
    pub fn of(contents: &Contents<'_>, remaining: Duration) -> Self {
        let Progress { ttl, resumption, .. } = contents.progress().unwrap_or_default();
        match (contents.phase, resumption.filter(|resumption| !resumption.given_up)) {
            (Phase::Vacant, _) => Self::Vacant,
            (Phase::Completed, _) => Self::Completed,
            (Phase::NotStored, _) => Self::NotStored,
            (Phase::Started, _) if remaining > ttl => Self::Running(remaining.saturating_sub(ttl)),
            (Phase::Failed, None) => Self::Failed,
            (Phase::Started | Phase::Unknown, None) => Self::Unknown,
            (phase, Some(Resumption { tries, age, pause, .. })) => {
                let waited = ttl.saturating_sub(remaining);
                let age = age.saturating_add(pause.max(waited));
                Self::Waiting(Waiting {
                    is_unknown: phase != Phase::Failed,
                    is_spent: tries >= MOST_TRIES || age >= ttl,
                    tries,
                    age,
                    pause_left: pause.saturating_sub(waited),
                    waited,
                })
            }
        }
    }

    /// As an operator sees it, who must not wait for a resumer that may never come.
    pub fn shown(self) -> Self {
        match self {
            Self::Waiting(waiting) if waiting.is_spent => Self::Unknown,
            standing => standing,
        }
    }
}
