//! The choices that an endpoint or a job makes.

use std::time::Duration;

use crate::format::record::Token;

/// What a retry does after a crash, or after an error that says as little: a 5xx, a 408, or a job's
/// `Err`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OnCrash {
    /// Answer `outcome_unknown`, until an operator releases or resolves the key.
    #[default]
    Refuse,
    /// Run again. Right when every effect is behind a downstream key or in the transaction.
    Rerun,
}

/// Says what one response means for its key, in place of the endpoint's `cache` and `retry` lists.
///
/// ```
/// use axum::{http::StatusCode, response::IntoResponse};
/// use idem_runtime::Outcome;
///
/// fn could_not_connect() -> impl IntoResponse {
///     (Outcome::Retryable, (StatusCode::BAD_GATEWAY, "the card was not charged"))
/// }
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// Store this response, and replay it to every retry. If it is a failure, the request's undos
    /// run, and an effect that has none may stand.
    Final,
    /// Nothing happened that must not happen again: a retry runs the handler. idem does not resume
    /// the request, and runs no undo. A request that has had an effect, or has had to be
    /// resumed, is shown to an operator if no retry comes for 15 minutes.
    Retryable,
    /// The effect may have happened. A retry is treated as after a crash.
    Unknown,
    /// Nothing happened at all, so the key is free again, with new downstream keys. The
    /// transaction rolls back. The key stays with its request if something may have happened after
    /// all: a step is saved or was dropped, or an earlier attempt left a record. A 5xx after a step
    /// that failed or was dropped counts as any other 5xx.
    Forget,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Policy {
    pub ttl: Duration,
    pub lease: Duration,
    pub wait: Duration,
    pub downstream_ttl: Duration,
    pub on_crash: OnCrash,
    pub undoes_on_give_up: bool,
    pub max_response: usize,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            ttl: Duration::from_hours(24),
            lease: Duration::from_secs(30),
            wait: Duration::ZERO,
            downstream_ttl: Duration::from_hours(6),
            on_crash: OnCrash::Refuse,
            undoes_on_give_up: false,
            max_response: 1 << 20,
        }
    }
}

impl Policy {
    /// Brings durations into the range that every store and timer accepts, or refuses a zero.
    pub fn checked(self) -> Result<Self, ZeroDuration> {
        if self.ttl.is_zero() || self.lease.is_zero() || self.downstream_ttl.is_zero() {
            return Err(ZeroDuration);
        }
        Ok(Self {
            ttl: bounded(self.ttl),
            lease: bounded(self.lease),
            wait: self.wait.min(LONGEST),
            downstream_ttl: bounded(self.downstream_ttl),
            ..self
        })
    }

    /// How long each write of a started record lives. Should its attempt crash, that record is the
    /// unknown outcome.
    pub fn life_while_started(self) -> Duration {
        self.lease + kept_for_operator(self.ttl)
    }
}

/// How long a record is kept while its request may be half done, so that an operator has time to
/// settle it.
pub(crate) fn kept_for_operator(ttl: Duration) -> Duration {
    ttl.max(Duration::from_hours(30 * 24))
}

/// Between tries, and between looks, after which each pause is twice as long.
pub(super) const FIRST_PAUSE: Duration = Duration::from_secs(2);

/// Cuts a pause to five minutes. The token takes up to a fifth off, so that requests which paused
/// together do not all go on together.
pub(super) fn spread(pause: Duration, token: Token) -> Duration {
    let full = pause.min(Duration::from_mins(5));
    full.saturating_sub(full / (5 * 256) * u32::from(token.0.to_le_bytes()[1]))
}

/// What an endpoint's options say of statuses, as inclusive ranges.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Statuses {
    /// Those that are final, unless `retry` has them too.
    pub cache: &'static [(u16, u16)],
    /// Those after which nothing has happened.
    pub retry: &'static [(u16, u16)],
}

impl Default for Statuses {
    fn default() -> Self {
        Self {
            cache: &[(200, 399)],
            retry: &[],
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("`ttl`, `lease` and `downstream_ttl` must be longer than zero")]
pub(crate) struct ZeroDuration;

/// A hundred years stands in for anything longer.
const LONGEST: Duration = Duration::from_hours(100 * 365 * 24);

pub(crate) fn bounded(duration: Duration) -> Duration {
    duration.clamp(Duration::from_millis(1), LONGEST)
}
