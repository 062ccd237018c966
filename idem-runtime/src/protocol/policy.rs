//! The choices that an endpoint or a job makes.

use std::time::Duration;

/// What a retry does when an earlier attempt's outcome is unknown.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OnCrash {
    /// Answer `outcome_unknown`, until an operator releases or resolves the key.
    #[default]
    Refuse,
    /// Run again. Right when every effect is behind a downstream key or in the transaction.
    Rerun,
}

/// Says what one response means for its key, in place of the endpoint's `cache` list.
///
/// ```
/// use axum::{http::StatusCode, response::IntoResponse};
/// use idem_runtime::Outcome;
///
/// fn gateway_timed_out() -> impl IntoResponse {
///     (Outcome::Unknown, (StatusCode::GATEWAY_TIMEOUT, "the card may have been charged"))
/// }
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// Store this response, and replay it to every retry.
    Final,
    /// Nothing happened that must not happen again: a retry runs the handler.
    Retryable,
    /// The effect may have happened. A retry is treated as after a crash.
    Unknown,
    /// Nothing happened at all, so the key is free again, for a corrected request too. The transaction rolls back.
    /// It is an ordinary retryable failure if something may have happened after all: a step is saved, was dropped
    /// or failed before a 5xx, or an earlier attempt left a record.
    Forget,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Policy {
    pub ttl: Duration,
    pub lease: Duration,
    pub wait: Duration,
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
            on_crash: OnCrash::Refuse,
            undoes_on_give_up: false,
            max_response: 1 << 20,
        }
    }
}

impl Policy {
    /// Brings durations into the range that every store and timer accepts, or refuses a zero.
    pub fn checked(self) -> Result<Self, ZeroDuration> {
        if self.ttl.is_zero() || self.lease.is_zero() {
            return Err(ZeroDuration);
        }
        Ok(Self { ttl: bounded(self.ttl), lease: bounded(self.lease), wait: self.wait.min(LONGEST), ..self })
    }

    /// How long a started record lives without `resume`, so that a crash leaves evidence for a whole `ttl`.
    pub fn started_life(&self) -> Duration {
        self.lease + self.ttl
    }
}

/// How long a record with saved parameters is kept, so that an operator has time to finish its request.
pub(crate) fn kept_for_resume(ttl: Duration) -> Duration {
    ttl.max(Duration::from_hours(30 * 24))
}

#[derive(Debug, thiserror::Error)]
#[error("`ttl` and `lease` must be longer than zero")]
pub(crate) struct ZeroDuration;

/// A hundred years stands in for anything longer.
const LONGEST: Duration = Duration::from_hours(100 * 365 * 24);

pub(crate) fn bounded(duration: Duration) -> Duration {
    duration.clamp(Duration::from_millis(1), LONGEST)
}
