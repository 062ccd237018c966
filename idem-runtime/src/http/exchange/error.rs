//! Why a request has no whole body.

use std::error::Error;

use axum::{
    http::StatusCode,
    response::{IntoResponse, Response},
};
use http_body_util::LengthLimitError;

#[derive(Clone)]
pub(in crate::http) enum BodyError {
    TooLarge,
    Broken(String),
}

impl BodyError {
    pub fn of(error: &axum::Error) -> Self {
        let mut causes =
            std::iter::successors(Some(error as &dyn Error), |error| (*error).source());
        if causes.any(<dyn Error>::is::<LengthLimitError>) {
            Self::TooLarge
        } else {
            Self::Broken(error.to_string())
        }
    }
}

/// In axum's own words.
impl IntoResponse for BodyError {
    fn into_response(self) -> Response {
        let (status, cause) = match &self {
            Self::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "length limit exceeded"),
            Self::Broken(cause) => (StatusCode::BAD_REQUEST, cause.as_str()),
        };
        (
            status,
            format!("Failed to buffer the request body: {cause}"),
        )
            .into_response()
    }
}
