//! Calls an idempotent endpoint with [`reqwest`] 0.13, and retries until it knows the answer.
//!
//! ```no_run
//! use idem_runtime::client::{RequestBuilderExt, SendError};
//!
//! # async fn pay(client: reqwest::Client, key: String) {
//! match client.post("https://shop.example/checkout").body("one mug").idempotent(key).send().await {
//!     Ok(response) => println!("the shop answered {}", response.status()),
//!     Err(SendError::NotSent { .. }) => println!("this call never reached the shop"),
//!     Err(SendError::Unknown { .. }) => println!("it may have been bought: keep the key, and ask again"),
//! }
//! # }
//! ```
//!
//! The feature `client` turns on none of reqwest's own, so your `Cargo.toml` chooses TLS and JSON.

mod error;
mod one_try;
mod reply;

use std::{fmt::Display, time::Duration};

use axum::http::HeaderValue;
use reqwest::{Request, RequestBuilder, Response};
use tokio::time::{Instant, sleep, timeout};

pub use self::error::SendError;
use self::{
    error::Cause,
    one_try::try_once,
    reply::{History, Meaning, Reply},
};
use crate::format::key::Key;
use crate::task::Backoff;

/// Three default leases, so that a request outlasts the server's recovery from a crash.
const DEADLINE: Duration = Duration::from_secs(90);
const ONE_TRY: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);

/// Adds [`idempotent`](Self::idempotent) to reqwest's [`RequestBuilder`].
pub trait RequestBuilderExt: sealed::Sealed {
    /// Sends the request with this `Idempotency-Key`, and with retries. Make one key for each
    /// intent, and keep it for as long as the outcome is unknown. In a handler, use the key that
    /// [`call`](crate::Attempt::call) gives you.
    fn idempotent(self, key: impl Display) -> IdempotentRequest;
}

impl RequestBuilderExt for RequestBuilder {
    fn idempotent(self, key: impl Display) -> IdempotentRequest {
        IdempotentRequest {
            builder: self,
            key: key.to_string(),
            deadline: DEADLINE,
            waits_through_interim: false,
        }
    }
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for reqwest::RequestBuilder {}
}

/// A request that is ready to be sent as often as it takes.
#[derive(Debug)]
#[must_use = "a request does nothing until you `send` it"]
pub struct IdempotentRequest {
    builder: RequestBuilder,
    key: String,
    deadline: Duration,
    waits_through_interim: bool,
}

impl IdempotentRequest {
    /// Sets how long all tries may take together, which is 90 seconds by default. Keep it well
    /// above the endpoint's `lease`, for which a crashed request is `in_progress`.
    ///
    /// One try may take 30 seconds, or the request's own [`timeout`](RequestBuilder::timeout).
    pub fn deadline(self, deadline: Duration) -> Self {
        Self { deadline, ..self }
    }

    /// Asks again after an interim 202, until the request has its result or the
    /// [`deadline`](Self::deadline) has passed. By default that 202 is the answer, since it may say
    /// what the caller has to do next.
    pub fn wait_through_interim(self) -> Self {
        Self {
            waits_through_interim: true,
            ..self
        }
    }

    /// Returns the server's answer, whatever its status, with its whole body already read.
    ///
    /// A request is *in doubt* once a try may have run, or the client has followed a redirect.
    ///
    /// | A try ends with | At first | In doubt |
    /// |---|---|---|
    /// | A replay, `key_reused`, `key_closed`, `response_not_stored` or `request_undone` | The answer | The answer |
    /// | An interim 202, unless you [wait through it](Self::wait_through_interim) | The answer | The answer |
    /// | A network error or a timeout, in the body too | Another try | Another try |
    /// | `Idempotent-Resuming`, 408, 429, or 502 and above | Another try | Another try |
    /// | A 409 with `Retry-After`, or a 409 or 422 that says that the key is in use | Another try | Another try |
    /// | `outcome_unknown` | [`SendError::Unknown`] | `Unknown` |
    /// | Any other 409 or 5xx | The answer | Another try |
    /// | A 400 or 422 that speaks of idempotency | The answer | `Unknown` |
    /// | A 2xx, 400, 402 or 422 from the request's own URL | The answer | The answer |
    /// | A 2xx from another URL, which may be a sign-in page | | One more try, for a replay |
    /// | Anything else, such as a 403 or a redirect that is not followed | The answer | `Unknown` |
    ///
    /// A 500 that is the answer does not say that nothing happened, so keep the key after it too.
    /// If the endpoint answers with a redirect, get that with
    /// [`Policy::none`](reqwest::redirect::Policy::none). reqwest leaves no trace of a redirect
    /// that ends at the request's own URL, so that counts as none.
    ///
    /// Pauses double from a quarter of a second to four seconds, and are never shorter than
    /// `Retry-After`. A 429 is the answer if time runs out and no try can have run. A rejection is
    /// recognised by the body's `code` or `error.code`.
    ///
    /// # Errors
    ///
    /// If there is no answer. [`SendError`] says whether the request may have happened. Dropping
    /// the future leaves that unknown too.
    pub async fn send(self) -> Result<Response, SendError> {
        let (client, request) = self.builder.build_split();
        let request = with_key(request, &self.key).map_err(SendError::not_sent)?;
        let start = Instant::now();
        let mut backoff = Backoff::between(FIRST_PAUSE, LONGEST_PAUSE);
        let mut history = History::NothingRan;
        let time_left = || self.deadline.saturating_sub(start.elapsed());
        let one_try = request.timeout().copied().unwrap_or(ONE_TRY);
        loop {
            let ended = timeout(one_try.min(time_left()), try_once(&client, &request))
                .await
                .unwrap_or_else(|elapsed| Err(elapsed.into()));
            let meaning = ended.as_ref().map_or_else(Meaning::of_failure, |reply| {
                if reply.is_interim() && !self.waits_through_interim {
                    Meaning::Answer
                } else {
                    reply.meaning(history)
                }
            });
            history = history.after(meaning);

            let asked = ended
                .as_ref()
                .ok()
                .and_then(Reply::retry_after)
                .unwrap_or_default();
            let pause = asked.saturating_add(backoff.next_pause());
            if meaning.is_worth_another_try() && pause < time_left() {
                sleep(pause).await;
                continue;
            }
            let is_unknown = meaning != Meaning::Answer && history != History::NothingRan;
            return match ended {
                Ok(reply) if is_unknown => Err(reply.into_unknown()),
                Ok(reply) => Ok(reply.into()),
                Err(cause) if is_unknown => Err(SendError::unknown(cause, None)),
                Err(cause) => Err(SendError::not_sent(cause)),
            };
        }
    }
}

fn with_key(request: reqwest::Result<Request>, key: &str) -> Result<Request, Cause> {
    Key::from_header([key]).transpose()?;
    let mut request = request?;
    let value = HeaderValue::from_str(key).map_err(axum::http::Error::from)?;
    request
        .headers_mut()
        .try_insert("idempotency-key", value)
        .map_err(axum::http::Error::from)?;
    Ok(request)
}
