//! The key header and the rejections, in an OpenAPI document.
//!
//! With the `aide` feature there is nothing to do: `api_route` describes an annotated handler.
//!
//! With the `utoipa` feature, put `#[idempotent]` above `#[utoipa::path]`, and it adds both. From
//! below it cannot, so there write `params(KeyHeader)` and `responses(Rejections)` yourself.
//!
//! ```
//! # #[cfg(feature = "utoipa")] mod example {
//! #[idem_runtime::idempotent(scope = global)]
//! #[utoipa::path(post, path = "/notes", responses((status = 200, body = String)))]
//! async fn add_note(note: String) -> String {
//!     note
//! }
//! # }
//! ```
//!
//! The document has the default statuses and the default problem shape. If the
//! [`Builder`](crate::Builder) changes them, describe those statuses yourself: yours win.

#[cfg(feature = "aide")]
mod aide;
#[cfg(feature = "utoipa")]
mod utoipa;

use std::collections::BTreeMap;

use serde_json::{Value, json};

#[cfg(feature = "utoipa")]
pub use self::utoipa::{KeyHeader, Rejections};
use crate::protocol::code::Code;

/// An interim [reply](crate::Attempt::reply), for `responses(..)` in `#[utoipa::path]`, or aide's
/// `response::<202, Interim>()`. A [`Status`](crate::status::Status) describes itself in the same
/// places.
#[derive(Debug)]
#[non_exhaustive]
pub struct Interim;

// Both crates read OpenAPI's own JSON, so it is written once.

fn key_header(name: &str, required: bool) -> Value {
    json!({
        "name": name,
        "in": "header",
        "required": required,
        "description": "Unique to one intent, and the same in each retry of it.",
        "schema": { "type": "string", "minLength": 1, "maxLength": 255 },
    })
}

fn interim() -> (u16, Value) {
    let resuming = json!({ "description": "Always `true`.", "schema": { "type": "boolean" } });
    let response = json!({
        "description": "The request goes on, and may still fail. Ask again with the same key for its result.",
        "headers": { "Idempotent-Resuming": resuming, "Retry-After": retry_after() },
    });
    (202, response)
}

fn retry_after() -> Value {
    json!({ "description": "Seconds to wait.", "schema": { "type": "integer" } })
}

/// All that `status` says but a replay, which is the endpoint's own response.
fn statuses() -> impl Iterator<Item = (u16, Value)> {
    let codes = [
        Code::KeyInvalid,
        Code::KeyUnknown,
        Code::InProgress,
        Code::ResponseNotStored,
        Code::RequestUndone,
        Code::OutcomeUnknown,
        Code::StoreUnavailable,
    ];
    by_status(&codes).chain([interim()])
}

fn rejections() -> impl Iterator<Item = (u16, Value)> {
    by_status(&Code::ALL)
}

fn by_status(codes: &[Code]) -> impl Iterator<Item = (u16, Value)> + use<> {
    let mut by_status = BTreeMap::<_, Vec<_>>::new();
    for &code in codes {
        by_status
            .entry(code.status().as_u16())
            .or_default()
            .push(code);
    }
    by_status
        .into_iter()
        .map(|(status, codes)| (status, response(&codes)))
}

fn response(codes: &[Code]) -> Value {
    let description: Vec<_> = codes
        .iter()
        .map(|code| format!("`{code}`: {}", code.advice()))
        .collect();
    let names: Vec<_> = codes.iter().map(|code| code.as_str()).collect();
    let text = json!({ "type": "string" });
    let mut response = json!({
        "description": description.join("\n\n"),
        "content": { "application/problem+json": { "schema": {
            "type": "object",
            "required": ["type", "title", "status", "code", "detail"],
            "properties": {
                "type": text,
                "title": text,
                "status": { "type": "integer" },
                "code": { "type": "string", "enum": names },
                "detail": text,
                "record_id": text,
            },
        }}},
    });
    if codes.iter().any(|code| code.is_transient()) {
        response["headers"] = json!({ "Retry-After": retry_after() });
    }
    response
}
