//! What a client is told when its request was not run.

use std::{borrow::Cow, fmt};

use axum::http::StatusCode;

use crate::{
    format::{id::RecordId, key::KeyFault, record::Unreadable},
    json::saved::ADVICE,
    protocol::code::Code,
};

/// The most bytes of parameters that are saved. Each step writes them again.
pub(crate) const MOST_PARAMETERS: usize = 256 << 10;

/// Why a handler's parameters cannot be saved.
#[derive(Debug, Clone, Copy)]
pub(crate) enum ParameterFault {
    TooLarge,
    /// The one of this type would not come back from its JSON.
    Lossy(&'static str),
}

impl Code {
    pub(crate) const fn status(self) -> StatusCode {
        match self {
            Self::KeyMissing | Self::KeyInvalid | Self::KeyReused => StatusCode::BAD_REQUEST,
            Self::InProgress => StatusCode::CONFLICT,
            Self::ResponseNotStored | Self::RequestUndone | Self::KeyClosed => StatusCode::GONE,
            Self::KeyUnknown => StatusCode::NOT_FOUND,
            Self::OutcomeUnknown | Self::Misconfigured => StatusCode::INTERNAL_SERVER_ERROR,
            Self::StoreUnavailable => StatusCode::SERVICE_UNAVAILABLE,
            Self::RequestTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        }
    }

    pub(crate) const fn advice(self) -> &'static str {
        match self {
            Self::KeyMissing => {
                "This request needs an idempotency key. Send a unique one, such as a UUID, and the same one with every retry."
            }
            Self::KeyInvalid => {
                "The idempotency key is not valid. Send 1 to 255 printable ASCII characters, such as a UUID."
            }
            Self::KeyReused => {
                "This idempotency key was used for a different request. Repeat the first request unchanged, or send a new key."
            }
            Self::InProgress => {
                "A request with this idempotency key is still running. Retry shortly with the same key."
            }
            Self::ResponseNotStored => {
                "The request with this idempotency key has finished, but its response was not kept. Do not repeat it with a new key; look the result up instead."
            }
            Self::OutcomeUnknown => {
                "An earlier request with this idempotency key failed or was interrupted, and may have taken effect. Do not repeat it with a new key; contact support with the record id."
            }
            Self::Misconfigured => {
                "The server is not set up to run this request safely. Contact support."
            }
            Self::StoreUnavailable => {
                "The server cannot check idempotency keys at the moment. Retry shortly with the same key."
            }
            Self::RequestTooLarge => {
                "This request was not run: the server saves a request until it has finished, and can save at most 256 KiB. Send a smaller one."
            }
            Self::RequestUndone => {
                "The request with this idempotency key could not be finished, and has been taken back. To try again, send a new key."
            }
            Self::KeyUnknown => {
                "No request with this idempotency key has taken effect so far. One may still be on its way, so repeat it only with the same key."
            }
            Self::KeyClosed => {
                "No request with this idempotency key has taken effect, and the key is closed, so none will. To try again, send a new key."
            }
        }
    }
}

/// idem's answer to a request or a job that it did not run, or whose result it cannot confirm.
///
/// As a response it is an RFC 9457 problem, unless
/// [`Builder::render_rejection`](crate::Builder::render_rejection) gives it another shape. All that
/// it holds is safe to show to the client.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{code}: {detail}")]
pub struct Rejection {
    code: Code,
    pub(crate) status: StatusCode,
    detail: Cow<'static, str>,
    record_id: Option<RecordId>,
    /// Whether it is for a damaged record. A peer may be able to read one that is encrypted or
    /// newer, but none can that.
    pub(crate) is_damaged: bool,
}

impl Rejection {
    /// Which rejection this is.
    #[must_use]
    pub fn code(&self) -> Code {
        self.code
    }

    /// The HTTP status to answer with.
    #[must_use]
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// What happened, and what the client should do.
    #[must_use]
    pub fn detail(&self) -> &str {
        &self.detail
    }

    /// The key's record, if the request got as far as having one.
    #[must_use]
    pub fn record_id(&self) -> Option<RecordId> {
        self.record_id
    }

    pub(crate) fn new(code: Code, record_id: Option<RecordId>) -> Self {
        Self {
            code,
            status: code.status(),
            detail: code.advice().into(),
            record_id,
            is_damaged: false,
        }
    }

    pub(crate) fn header_missing(name: &str) -> Self {
        let detail = format!(
            "This request needs the {name} header. Send a unique key, such as a UUID, and the same one with every retry."
        );
        Self {
            detail: detail.into(),
            ..Self::new(Code::KeyMissing, None)
        }
    }

    /// Logs `fix`, which is for the engineer and not for the client.
    pub(crate) fn misconfigured(fix: impl fmt::Display) -> Self {
        tracing::error!("misconfigured: {fix}");
        #[cfg(feature = "testing")]
        super::probe::note_cause(fix);
        Self::new(Code::Misconfigured, None)
    }

    /// Logs `cause`, which is for the operator and not for the client.
    pub(crate) fn store_unavailable(id: Option<RecordId>, cause: impl fmt::Display) -> Self {
        let record_id = id.map(tracing::field::display);
        tracing::error!(record_id, error = %cause, "the store cannot answer for this key");
        Self::new(Code::StoreUnavailable, id)
    }

    pub(crate) fn unreadable(id: Option<RecordId>, why: Unreadable) -> Self {
        let detail = "The server cannot read its record of this idempotency key. Retry later with the same key, or contact support.";
        Self {
            detail: detail.into(),
            is_damaged: why == Unreadable::Damaged,
            ..Self::store_unavailable(id, why)
        }
    }

    pub(crate) fn parameter_fault(fault: ParameterFault) -> Self {
        match fault {
            ParameterFault::TooLarge => Self::new(Code::RequestTooLarge, None),
            ParameterFault::Lossy(name) => Self::misconfigured(format_args!(
                "a parameter of the type `{name}` does not read back as it was, so `resume` cannot save it: {ADVICE}"
            )),
        }
    }

    /// What `status` says of a key that is closed.
    pub(crate) fn known_to_be_absent(id: RecordId) -> Self {
        Self {
            detail: Code::KeyClosed.advice().into(),
            ..Self::new(Code::KeyUnknown, Some(id))
        }
    }

    pub(crate) fn no_room() -> Self {
        let detail = "This request was not run: with the steps that it has saved, it is larger than the server's store can hold.";
        Self {
            detail: detail.into(),
            ..Self::new(Code::RequestTooLarge, None)
        }
    }

    pub(crate) fn key_invalid(fault: KeyFault) -> Self {
        let detail = format!(
            "The idempotency key {fault}. Send 1 to 255 printable ASCII characters, such as a UUID."
        );
        Self {
            detail: detail.into(),
            ..Self::new(Code::KeyInvalid, None)
        }
    }
}
