//! idem's own types as responses.

use std::convert::Infallible;

use axum::{
    Extension,
    body::Body,
    http::{HeaderName, HeaderValue, StatusCode, header},
    response::{IntoResponse, IntoResponseParts, Response, ResponseParts},
};

use super::relay;
use crate::{
    engine::{answer::Answer, attempt::AttemptError, rejection::Rejection},
    format::{
        record::{Record, Unreadable},
        response::{self, Trailers},
    },
    protocol::{code::Code, policy::Outcome},
};

pub(crate) const REPLAYED: HeaderName = HeaderName::from_static("idempotent-replayed");
pub(crate) const RESUMING: HeaderName = HeaderName::from_static("idempotent-resuming");
const TRUE: HeaderValue = HeaderValue::from_static("true");
const SOON: HeaderValue = HeaderValue::from_static("1");

type Custom = dyn Fn(&Rejection) -> Response + Send + Sync;

/// How the application wants rejections to look.
pub(crate) struct Renderer {
    pub key_reused_status: StatusCode,
    pub custom: Option<Box<Custom>>,
}

impl Renderer {
    /// The response that stands in place of the handler's own, if `answer` has one.
    pub(crate) fn answer(&self, answer: &Answer) -> Result<Option<Response>, Unreadable> {
        Ok(Some(match answer {
            Answer::Replayed(record) => {
                let mut response = stored(record)?;
                let marked = response.headers_mut().try_insert(REPLAYED, TRUE);
                marked.map_err(|_| Unreadable::Damaged)?;
                response
            }
            // Clients take a replay for the last word, so this is not marked as one.
            Answer::Interim(record) => {
                let mut response = stored(record)?;
                mark_resuming(&mut response);
                response
            }
            Answer::Rejected(rejection) => self.render(rejection.clone()),
            _ => return Ok(None),
        }))
    }

    pub(super) fn render(&self, mut rejection: Rejection) -> Response {
        if rejection.code() == Code::KeyReused {
            rejection.status = self.key_reused_status;
        }
        let response = self
            .custom
            .as_ref()
            .map_or_else(|| problem(&rejection), |custom| custom(&rejection));
        with_retry_after(response, rejection.code())
    }

    /// Gives an [`AttemptError`] that a handler returned the application's shape.
    pub(super) fn reshape(&self, response: &mut Response) {
        if self.custom.is_some()
            && let Some(Unshaped(rejection)) = response.extensions_mut().remove()
        {
            *response = self.render(rejection);
        }
    }
}

/// Marks a response as an error of idem's, which is not the handler's own word.
#[derive(Clone)]
pub(super) struct Passing;

/// Marks a response that was made where the application's renderer is out of reach.
#[derive(Clone)]
struct Unshaped(Rejection);

fn stored(record: &Record) -> Result<Response, Unreadable> {
    let (mut head, body) = response::decode(record.clone())?.into_parts();
    let body = match head.extensions.remove() {
        Some(Trailers(trailers)) => relay::with_trailers(body, trailers),
        None => Body::from(body),
    };
    Ok(Response::from_parts(head, body))
}

fn problem(rejection: &Rejection) -> Response {
    let status = rejection.status();
    let code = rejection.code();
    let text = serde_json::Value::from;
    // By hand, so that the members keep this order whatever serde_json's features are.
    let record_id = rejection
        .record_id()
        .filter(|_| code == Code::OutcomeUnknown);
    let body = format!(
        r#"{{"type":"about:blank","title":{},"status":{},"code":"{code}","detail":{}{}}}"#,
        text(status.canonical_reason().unwrap_or_default()),
        status.as_u16(),
        text(rejection.detail()),
        record_id
            .map(|id| format!(r#","record_id":"{id}""#))
            .unwrap_or_default(),
    );
    (
        status,
        [(
            header::CONTENT_TYPE,
            HeaderValue::from_static("application/problem+json"),
        )],
        body,
    )
        .into_response()
}

fn with_retry_after(mut response: Response, code: Code) -> Response {
    if code.is_transient() {
        response
            .headers_mut()
            .entry(header::RETRY_AFTER)
            .or_insert(SOON);
        response.extensions_mut().insert(Passing);
    }
    response
}

/// Tells a client that its request goes on without it.
pub(super) fn mark_resuming(response: &mut Response) {
    // Only a full map refuses.
    let headers = response.headers_mut();
    _ = headers.try_insert(RESUMING, TRUE);
    _ = headers
        .try_entry(header::RETRY_AFTER)
        .map(|entry| entry.or_try_insert(SOON).map(drop));
}

impl IntoResponse for Rejection {
    fn into_response(self) -> Response {
        with_retry_after(problem(&self), self.code())
    }
}

impl From<Rejection> for Response {
    fn from(rejection: Rejection) -> Self {
        rejection.into_response()
    }
}

impl From<Rejection> for StatusCode {
    fn from(rejection: Rejection) -> Self {
        rejection.status()
    }
}

impl From<Rejection> for (StatusCode, String) {
    fn from(rejection: Rejection) -> Self {
        (rejection.status(), rejection.detail().to_owned())
    }
}

impl IntoResponseParts for Outcome {
    type Error = Infallible;

    fn into_response_parts(self, mut parts: ResponseParts) -> Result<ResponseParts, Infallible> {
        parts.extensions_mut().insert(self);
        Ok(parts)
    }
}

impl IntoResponse for AttemptError {
    fn into_response(self) -> Response {
        let rejection = Rejection::new(self.code(), None);
        (
            Extension(Passing),
            Extension(Unshaped(rejection.clone())),
            rejection,
        )
            .into_response()
    }
}

impl From<AttemptError> for Response {
    fn from(error: AttemptError) -> Self {
        error.into_response()
    }
}

impl From<AttemptError> for StatusCode {
    fn from(error: AttemptError) -> Self {
        error.code().status()
    }
}

impl From<AttemptError> for (StatusCode, String) {
    fn from(error: AttemptError) -> Self {
        (error.code().status(), error.code().advice().to_owned())
    }
}
