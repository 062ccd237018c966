//! How a store fails to open, and how a call to it fails.

use std::{fmt, time::Duration};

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
    ForGood,
    Full,
}

impl StoreError {
    /// The call failed, and a write may have been applied all the same. Always a safe choice.
    pub fn new(cause: impl Into<BoxError>) -> Self {
        Self {
            kind: Kind::InDoubt,
            cause: cause.into(),
        }
    }

    /// The call certainly changed nothing, for example because there was no connection to send it
    /// on.
    pub fn not_applied(cause: impl Into<BoxError>) -> Self {
        Self {
            kind: Kind::NotApplied,
            cause: cause.into(),
        }
    }

    /// There is no room for a new record, and nothing was changed.
    #[must_use]
    pub fn full() -> Self {
        Self {
            kind: Kind::Full,
            cause: "the store is full".into(),
        }
    }

    /// The error that the store or its driver gave.
    #[must_use]
    pub fn cause(&self) -> &(dyn std::error::Error + Send + Sync + 'static) {
        &*self.cause
    }

    pub(crate) fn timed_out(deadline: Duration) -> Self {
        Self {
            kind: Kind::TimedOut,
            cause: format!("the store did not answer within {deadline:?}").into(),
        }
    }

    /// The call changed nothing, and the same would fail again.
    pub(crate) fn for_good(cause: impl Into<BoxError>) -> Self {
        Self {
            kind: Kind::ForGood,
            cause: cause.into(),
        }
    }

    pub(crate) fn is_for_good(&self) -> bool {
        self.kind == Kind::ForGood
    }

    pub(crate) fn changed() -> Self {
        Self::not_applied("the record changed meanwhile")
    }

    #[cfg(feature = "testing")]
    pub(crate) fn lost_in_test() -> Self {
        Self::new("the crash test has lost this answer")
    }

    pub(crate) fn is_full(&self) -> bool {
        self.kind == Kind::Full
    }

    pub(crate) fn may_have_applied(&self) -> bool {
        matches!(self.kind, Kind::InDoubt | Kind::TimedOut)
    }

    #[cfg(feature = "metrics")]
    pub(crate) fn label(&self) -> &'static str {
        match self.kind {
            Kind::InDoubt => "failed",
            Kind::TimedOut => "timeout",
            Kind::NotApplied | Kind::ForGood => "refused",
            Kind::Full => "full",
        }
    }
}

/// A store could not be opened. No variant holds the URL, which may hold a password.
#[derive(thiserror::Error)]
#[non_exhaustive]
pub enum ConnectError {
    /// The URL names no store that idem has.
    #[error(
        "a store URL starts with memory:, redis://, rediss://, redis+cluster://, redis+sentinel://, valkey://, postgres://, sqlite:// or dynamodb://"
    )]
    UnknownScheme,
    /// The URL needs this cargo feature.
    #[error(
        "this store URL needs the `{0}` feature of idem-runtime: add it in Cargo.toml, or for the `idem` command to `cargo install --features`"
    )]
    FeatureOff(&'static str),
    /// The URL is malformed in this way.
    #[error("the store URL is not valid: {0}")]
    InvalidUrl(&'static str),
    /// The store did not answer, refused the credentials, or is too old.
    #[error("cannot use the store: {0}")]
    Store(StoreError),
}

/// The message, since `main` prints its error this way, and that is where a store is opened.
impl fmt::Debug for ConnectError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl From<StoreError> for ConnectError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}
