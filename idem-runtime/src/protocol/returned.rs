//! What a handler's response says about what happened.

use std::time::Duration;

use super::policy::{Outcome, Statuses};
use crate::format::record::Ended;

/// What a handler returned, and what else bears on its meaning.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Returned {
    pub status: u16,
    pub said: Option<Outcome>,
    pub statuses: Statuses,
    pub upload_broke: bool,
    /// Whether idem has given the handler an error. That may be in the response, whatever its
    /// status.
    pub is_interrupted: bool,
}

/// How an attempt ended, if not with a final response.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Failure {
    /// The handler's own no.
    Refusal,
    /// A success that `cache` does not list.
    Unlisted,
    /// The handler says that the next try is its client's.
    Retryable,
    /// `Outcome::Forget`, with this status.
    NothingDone(u16),
    /// A retry may run, and the request has not been refused, as with a 429.
    NotNow(u16),
    /// An error that says nothing about what happened.
    Error(u16),
    Unknown(Ended),
    /// A final 4xx whose commit failed.
    UnknownRefusal,
    /// Another try would get no further.
    Stuck(Ended),
    /// It waits for something outside, and looks again after this pause.
    Sleeps(Duration),
}

impl Failure {
    /// Whether it is the handler's last word, so that `resume` does not try again.
    pub(super) fn is_refusal(self) -> bool {
        matches!(self, Self::Refusal | Self::Unlisted)
            || matches!(self, Self::NothingDone(status) if !says_nothing(status))
    }
}

impl Returned {
    /// `None` for a final response.
    pub fn failure(self) -> Option<Failure> {
        let status = self.status;
        let lists = |ranges: &[(u16, u16)]| {
            ranges
                .iter()
                .any(|(first, last)| (*first..=*last).contains(&status))
        };
        let is_retryable = self.said.map_or(lists(self.statuses.retry), |said| {
            said == Outcome::Retryable
        });
        // A refusal of half an upload does not say what a retry would get.
        let may_be_final = !(self.upload_broke && status / 100 == 4);
        Some(match self.said {
            Some(Outcome::Final) => return None,
            Some(Outcome::Unknown) => Failure::Unknown(Ended::Returned(status)),
            _ if self.is_interrupted && is_retryable => Failure::NotNow(status),
            _ if self.is_interrupted => Failure::Error(status),
            Some(Outcome::Forget) => Failure::NothingDone(status),
            _ if is_retryable => Failure::Retryable,
            _ if lists(self.statuses.cache) && may_be_final => return None,
            _ if says_nothing(status) => Failure::Error(status),
            _ if matches!(status, 425 | 429) => Failure::NotNow(status),
            _ if status < 400 => Failure::Unlisted,
            _ => Failure::Refusal,
        })
    }

    /// As [`failure`](Self::failure), for what a handler returns after a final reply. No client
    /// will see that or try again, so only a success or `Outcome::Final` ends the request.
    pub fn failure_after_reply(self) -> Option<Failure> {
        match self.said {
            Some(Outcome::Final) => None,
            _ if self.refuses() => Some(Failure::Stuck(Ended::Returned(self.status))),
            Some(Outcome::Unknown) => self.failure(),
            _ => (!self.is_success()).then_some(Failure::Error(self.status)),
        }
    }

    /// Whether it is the handler's own no, which an effect that failed last is taken to have said.
    pub fn refuses(self) -> bool {
        let is_for_good = self.failure().is_none_or(Failure::is_refusal);
        is_for_good && self.status >= 400 && !says_nothing(self.status) && !self.is_interrupted
    }

    /// `cache` has no say in this: a success that it does not list is still a success.
    pub fn is_success(self) -> bool {
        self.status < 400 && self.said != Some(Outcome::Retryable) && !self.hides_an_error()
    }

    /// Whether its status says success, though it may carry an error of idem's, as a GraphQL
    /// response does.
    pub fn hides_an_error(self) -> bool {
        self.status < 400 && self.is_interrupted && self.said != Some(Outcome::Final)
    }

    /// Whether its status says that the request is refused, though it may only carry an error of
    /// idem's. A 409 or a 410 is what such an error says by itself.
    pub fn passes_for_a_refusal(self) -> bool {
        self.is_interrupted
            && self.status / 100 == 4
            && !matches!(self.status, 408..=410 | 425 | 429)
    }

    /// `cache` may keep a 5xx, but that does not say that the handler got to the end of its writes.
    pub fn rolls_back(self) -> bool {
        says_nothing(self.status) && self.said != Some(Outcome::Final)
    }
}

/// Whether a status leaves it open what happened. A timeout layer answers 408 for a handler that it
/// has dropped.
pub(super) fn says_nothing(status: u16) -> bool {
    status >= 500 || status == 408
}
