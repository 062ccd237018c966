//! How a store call fails.

use std::time::Duration;

use axum::BoxError;

/// A [`Store`](super::Store) call failed. Its text is logged, and never sent to a client.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct StoreError {
    kind: Kind,
    cause: BoxError,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    InDoubt,
    TimedOut,
    NotApplied,
    Full,
}

impl StoreError {
    /// The call failed, and a write may have been applied all the same. Always a safe choice.
    pub fn new(cause: impl Into<BoxError>) -> Self {
        Self { kind: Kind::InDoubt, cause: cause.into() }
    }

    /// The call certainly changed nothing, for example because there was no connection to send it on.
    pub fn not_applied(cause: impl Into<BoxError>) -> Self {
        Self { kind: Kind::NotApplied, cause: cause.into() }
    }

    /// There is no room for a new record, and nothing was changed.
    #[must_use]
    pub fn full() -> Self {
        Self { kind: Kind::Full, cause: "the store is full".into() }
    }

    /// The error that the store or its driver gave.
    #[must_use]
    pub fn cause(&self) -> &(dyn std::error::Error + Send + Sync + 'static) {
        &*self.cause
    }

    pub(crate) fn timed_out(deadline: Duration) -> Self {
        Self { kind: Kind::TimedOut, cause: format!("the store did not answer within {deadline:?}").into() }
    }

    pub(crate) fn may_have_applied(&self) -> bool {
        matches!(self.kind, Kind::InDoubt | Kind::TimedOut)
    }

    #[cfg(feature = "metrics")]
    pub(crate) fn label(&self) -> &'static str {
        match self.kind {
            Kind::InDoubt => "failed",
            Kind::TimedOut => "timeout",
            Kind::NotApplied => "refused",
            Kind::Full => "full",
        }
    }
}
