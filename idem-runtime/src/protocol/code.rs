//! Why a request or a job was not run.

use std::fmt;

/// The stable name of a [`Rejection`](crate::Rejection).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Code {
    /// No key was sent.
    KeyMissing,
    /// The key is not 1 to 255 printable ASCII characters, or was sent with two values.
    /// `undefined`, `null` and `[object Object]` are refused too, since a bug sends them.
    ///
    /// `"abc"`, `"abc";a=1` and `abc` are one key. So is `abc, abc`, which a proxy makes of a
    /// header that was sent twice. Any other comma is part of the key, as in `order,42`. To mean
    /// `7,7`, always put it in quotes.
    KeyInvalid,
    /// The key was used before, for a different request.
    KeyReused,
    /// The first attempt is still running.
    InProgress,
    /// The request has finished, but its response was too large, broke off or has been erased.
    ResponseNotStored,
    /// An earlier attempt may or may not have had its effect.
    OutcomeUnknown,
    /// The application is set up wrongly. The log names the fix.
    Misconfigured,
    /// The store is away or full, or holds a record that cannot be read.
    StoreUnavailable,
    /// With `on_crash = resume`, the handler's parameters are too much to save: over 256 KiB, or
    /// with its saved steps more than the store's record holds.
    RequestTooLarge,
    /// The request could not be finished, and its [undos](crate::Step::undo) have taken it back.
    RequestUndone,
    /// [`status`](crate::Idempotency::status) knows of no effect under the key.
    KeyUnknown,
    /// The key was [closed](crate::status::Lookup::close_if_absent) before the request arrived.
    KeyClosed,
}

impl Code {
    /// All that a request can get.
    #[cfg(any(feature = "metrics", feature = "utoipa", feature = "aide"))]
    pub(crate) const ALL: [Self; 11] = [
        Self::KeyMissing,
        Self::KeyInvalid,
        Self::KeyReused,
        Self::InProgress,
        Self::ResponseNotStored,
        Self::OutcomeUnknown,
        Self::Misconfigured,
        Self::StoreUnavailable,
        Self::RequestTooLarge,
        Self::RequestUndone,
        Self::KeyClosed,
    ];

    /// The name that clients see, such as `key_reused`.
    #[must_use]
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::KeyMissing => "key_missing",
            Self::KeyInvalid => "key_invalid",
            Self::KeyReused => "key_reused",
            Self::InProgress => "in_progress",
            Self::ResponseNotStored => "response_not_stored",
            Self::OutcomeUnknown => "outcome_unknown",
            Self::Misconfigured => "misconfigured",
            Self::StoreUnavailable => "store_unavailable",
            Self::RequestTooLarge => "request_too_large",
            Self::RequestUndone => "request_undone",
            Self::KeyUnknown => "key_unknown",
            Self::KeyClosed => "key_closed",
        }
    }

    /// Whether the same request is likely to succeed a little later.
    #[must_use]
    pub const fn is_transient(self) -> bool {
        matches!(self, Self::InProgress | Self::StoreUnavailable)
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
