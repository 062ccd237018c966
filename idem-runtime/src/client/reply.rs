//! What one try has come to.

use std::time::{Duration, SystemTime};

use axum::http::{self, StatusCode, header::RETRY_AFTER};
use bytes::Bytes;
use http_body_util::BodyExt;
use reqwest::{ResponseBuilderExt, Url};
use serde_json::Value;

use super::error::{Cause, SendError};
use crate::{
    http::render::{REPLAYED, RESUMING},
    protocol::code::Code,
};

/// How idem and Stripe name a key whose first request is still running.
const RUNNING_CODES: [&str; 2] = [Code::InProgress.as_str(), "idempotency_key_in_use"];
/// The IETF draft has no code for that, but its example has the first of these. Adyen has the second.
const RUNNING_WORDS: [&str; 2] = [
    "a request is outstanding for this idempotency-key",
    "already processed or in progress",
];
/// These come from the key's record, so they speak for every try.
const SETTLING_CODES: [&str; 4] = [
    Code::KeyClosed.as_str(),
    Code::KeyReused.as_str(),
    Code::ResponseNotStored.as_str(),
    Code::RequestUndone.as_str(),
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Meaning {
    Answer,
    MayHaveRun,
    DidNotRun,
    /// A success at the end of a redirect. If it is the endpoint's, another try gets it as a
    /// replay, which a sign-in page never is.
    Unconfirmed,
    /// No try will tell whether it has run.
    Unknown,
    /// reqwest will never send it.
    Invalid,
}

impl Meaning {
    pub fn is_worth_another_try(self) -> bool {
        matches!(self, Self::MayHaveRun | Self::DidNotRun | Self::Unconfirmed)
    }

    pub fn of_failure(cause: &Cause) -> Self {
        match cause {
            Cause::Stream => Self::Invalid,
            Cause::Reqwest(error) if error.is_builder() => Self::Invalid,
            Cause::Reqwest(error) if error.is_connect() => Self::DidNotRun,
            Cause::AfterRedirect(error) if !error.is_connect() => Self::Unknown,
            _ => Self::MayHaveRun,
        }
    }
}

/// What the tries of one call have shown so far, from the least doubt to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum History {
    NothingRan,
    MayHaveRun,
    AskedForReplay,
}

impl History {
    pub fn after(self, meaning: Meaning) -> Self {
        match meaning {
            Meaning::Unconfirmed => Self::AskedForReplay,
            Meaning::MayHaveRun | Meaning::Unknown => self.max(Self::MayHaveRun),
            Meaning::Answer | Meaning::DidNotRun | Meaning::Invalid => self,
        }
    }
}

/// A response with all of its body.
pub(super) struct Reply {
    response: http::Response<Bytes>,
    is_redirected: bool,
}

impl Reply {
    pub async fn read(response: reqwest::Response, asked: &Url) -> reqwest::Result<Self> {
        // A fragment is never sent, so no response's URL has one.
        let mut asked = asked.clone();
        asked.set_fragment(None);
        let is_redirected = *response.url() != asked;
        // reqwest keeps the URL apart, and takes it back only from an extension.
        let mut url = http::Response::builder().url(response.url().clone());
        let (mut head, body) = http::Response::from(response).into_parts();
        head.extensions
            .extend(url.extensions_mut().map(std::mem::take).unwrap_or_default());
        Ok(Self {
            response: http::Response::from_parts(head, body.collect().await?.to_bytes()),
            is_redirected,
        })
    }

    pub fn status(&self) -> StatusCode {
        self.response.status()
    }

    pub fn is_replay(&self) -> bool {
        self.response.headers().contains_key(REPLAYED)
    }

    pub fn is_interim(&self) -> bool {
        self.status() == StatusCode::ACCEPTED && self.response.headers().contains_key(RESUMING)
    }

    pub fn meaning(&self, history: History) -> Meaning {
        // Whoever sent a redirect may have run the request first.
        let is_in_doubt = history != History::NothingRan || self.is_redirected;
        match self.status().as_u16() {
            _ if self.is_replay() => Meaning::Answer,
            _ if self.response.headers().contains_key(RESUMING) => Meaning::MayHaveRun,
            400.. if self.has_code(&[Code::OutcomeUnknown.as_str()]) => Meaning::Unknown,
            400..500 if self.has_code(&SETTLING_CODES) => Meaning::Answer,
            409 if is_in_doubt || self.says_running() => Meaning::MayHaveRun,
            422 if self.mentions(&RUNNING_WORDS) => Meaning::MayHaveRun,
            408 | 502.. => Meaning::MayHaveRun,
            429 | 500.. if is_in_doubt => Meaning::MayHaveRun,
            429 => Meaning::DidNotRun,
            _ if !is_in_doubt => Meaning::Answer,
            // Some gateways refuse a key that they have seen, even if its payment went through.
            400 | 422 if self.mentions(&["idempotency"]) => Meaning::Unknown,
            // A success or a declined payment comes from behind the key's guard, which lets nothing
            // through while an earlier try runs, or once one has succeeded. A 400 or a 422 is about
            // what was sent, and every try has sent the same.
            200..300 | 400 | 402 | 422 if !self.is_redirected => Meaning::Answer,
            200..300 if history != History::AskedForReplay => Meaning::Unconfirmed,
            // This may come from a proxy or a sign-in layer, which does not know of the earlier
            // try.
            _ => Meaning::Unknown,
        }
    }

    pub fn retry_after(&self) -> Option<Duration> {
        let text = self.response.headers().get(RETRY_AFTER)?.to_str().ok()?;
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

    pub fn into_unknown(self) -> SendError {
        let cause = if self.is_redirected {
            Cause::StatusElsewhere(self.status())
        } else {
            Cause::Status(self.status())
        };
        SendError::unknown(cause, Some(self.into()))
    }

    fn says_running(&self) -> bool {
        // idem's header is there however the server renders its rejections.
        self.response.headers().contains_key(RETRY_AFTER)
            || self.has_code(&RUNNING_CODES)
            || self.mentions(&RUNNING_WORDS)
    }

    fn mentions(&self, words: &[&str]) -> bool {
        let body = String::from_utf8_lossy(self.response.body()).to_lowercase();
        words.iter().any(|words| body.contains(words))
    }

    fn has_code(&self, codes: &[&str]) -> bool {
        let body: Value = serde_json::from_slice(self.response.body()).unwrap_or_default();
        [&body["code"], &body["error"]["code"]]
            .into_iter()
            .filter_map(Value::as_str)
            .any(|found| codes.contains(&found))
    }
}

impl From<Reply> for reqwest::Response {
    fn from(reply: Reply) -> Self {
        reply.response.into()
    }
}
