//! What one try has come to.

use std::time::{Duration, SystemTime};

use axum::http::{self, header::RETRY_AFTER};
use bytes::Bytes;
use http_body_util::BodyExt;
use reqwest::ResponseBuilderExt;
use serde_json::Value;

use super::error::Cause;
use crate::{
    http::render::{REPLAYED, RESUMING},
    protocol::code::Code,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Meaning {
    Answer,
    /// These two are worth another try.
    MayHaveRun,
    DidNotRun,
    /// No try will tell whether it has run.
    Unknown,
    /// reqwest will never send it.
    Invalid,
}

impl Meaning {
    pub fn of_failure(cause: &Cause) -> Self {
        match cause {
            Cause::Reqwest(error) if error.is_builder() => Self::Invalid,
            Cause::Reqwest(error) if error.is_connect() => Self::DidNotRun,
            _ => Self::MayHaveRun,
        }
    }
}

/// A response with all of its body.
pub(super) struct Reply(http::Response<Bytes>);

impl Reply {
    pub async fn read(response: reqwest::Response) -> reqwest::Result<Self> {
        // reqwest keeps the URL apart, and takes it back only from an extension.
        let mut url = http::Response::builder().url(response.url().clone());
        let (mut head, body) = http::Response::from(response).into_parts();
        head.extensions
            .extend(url.extensions_mut().map(std::mem::take).unwrap_or_default());
        Ok(Self(http::Response::from_parts(
            head,
            body.collect().await?.to_bytes(),
        )))
    }

    pub fn meaning(&self, earlier_may_have_run: bool) -> Meaning {
        let has = |name| self.0.headers().contains_key(name);
        match self.0.status().as_u16() {
            _ if has(REPLAYED) => Meaning::Answer,
            _ if has(RESUMING) => Meaning::MayHaveRun,
            400.. if self.has_code(Code::OutcomeUnknown) => Meaning::Unknown,
            // The header is there however the server renders its rejections.
            409 if has(RETRY_AFTER) || self.has_code(Code::InProgress) => Meaning::MayHaveRun,
            408 | 502.. => Meaning::MayHaveRun,
            429 => Meaning::DidNotRun,
            // These may come from a layer in front of idem, which knows nothing of the earlier try.
            500 | 501 if earlier_may_have_run => Meaning::MayHaveRun,
            401 | 403 | 404 | 407 if earlier_may_have_run => Meaning::Unknown,
            _ => Meaning::Answer,
        }
    }

    pub fn retry_after(&self) -> Option<Duration> {
        let text = self.0.headers().get(RETRY_AFTER)?.to_str().ok()?;
        let until_date = || {
            httpdate::parse_http_date(text)
                .ok()?
                .duration_since(SystemTime::now())
                .ok()
        };
        text.parse()
            .ok()
            .map(Duration::from_secs)
            .or_else(until_date)
    }

    fn has_code(&self, code: Code) -> bool {
        let body: Value = serde_json::from_slice(self.0.body()).unwrap_or_default();
        [&body["code"], &body["error"]["code"]]
            .into_iter()
            .any(|found| found == code.as_str())
    }
}

impl From<Reply> for reqwest::Response {
    fn from(reply: Reply) -> Self {
        reply.0.into()
    }
}
