//! Why a request has no answer.

use axum::{BoxError, http::StatusCode};
use reqwest::Response;

use crate::format::key::KeyFault;

/// A request has no answer. It speaks only of this call: an earlier one with the same key may have
/// run.
#[derive(Debug, thiserror::Error)]
pub enum SendError {
    /// It is not valid, its body is a stream, or no try could connect.
    #[error("the request was not sent: {source}")]
    #[non_exhaustive]
    NotSent {
        /// What stopped it.
        source: BoxError,
    },
    /// It may have happened, or may yet. Ask again with the same key, and never with a new one.
    #[error("the request may have happened: {source}")]
    #[non_exhaustive]
    Unknown {
        /// What the last try got, if anything. An `outcome_unknown` has the `record_id` that
        /// support needs. After a redirect this may be any page, so its status proves nothing.
        response: Option<Box<Response>>,
        /// How the last try ended.
        source: BoxError,
    },
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error("its idempotency key {0}")]
    Key(#[from] KeyFault),
    #[error("it cannot have the key's header: {0}")]
    Header(#[from] axum::http::Error),
    #[error(
        "its body is a stream or a multipart form, which cannot be sent twice: give it as bytes"
    )]
    Stream,
    #[error("its last try timed out")]
    TimedOut(#[from] tokio::time::error::Elapsed),
    #[error("its last try got {0}")]
    Status(StatusCode),
    #[error("its last try was redirected, and the {0} at that address may not be its answer")]
    StatusElsewhere(StatusCode),
    /// A server has had the request, and its redirect could not be followed.
    #[error(transparent)]
    AfterRedirect(reqwest::Error),
    #[error(transparent)]
    Reqwest(#[from] reqwest::Error),
}

impl Cause {
    /// reqwest's error is not wrapped, so that a caller can downcast to it.
    fn boxed(self) -> BoxError {
        if let Self::Reqwest(error) | Self::AfterRedirect(error) = self {
            error.into()
        } else {
            self.into()
        }
    }
}

impl SendError {
    pub(super) fn not_sent(cause: Cause) -> Self {
        Self::NotSent {
            source: cause.boxed(),
        }
    }

    pub(super) fn unknown(cause: Cause, response: Option<Response>) -> Self {
        Self::Unknown {
            response: response.map(Box::new),
            source: cause.boxed(),
        }
    }
}
