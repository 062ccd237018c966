//! A request's body, of which idem keeps no more than the fingerprint needs.
//!
//! The handler's extractor reads first, at its own pace. So one that refuses a request by its head
//! asks for no upload, and one that reads gets the errors that it knows.

use std::time::Duration;

use axum::{
    BoxError, RequestExt,
    body::{Body, Bytes},
    extract::Request,
    http::header::EXPECT,
};
use futures_util::stream;
use http_body::Body as _;

use super::{Exchange, copy::Copier, discard::discard, error::BodyError, watch::WatchedBody};

/// A body up to this size arrives with its head, so withholding it from the extractor would save
/// nothing.
const SMALL: u64 = 16 * 1024;

#[derive(Default)]
pub(in crate::http) enum RequestBody {
    /// It is empty, or no business of idem's.
    #[default]
    Untouched,
    /// The request has no valid key, so its extractor gets an error in place of the body.
    Withheld,
    /// The handler streams it, and idem only notes if it breaks off.
    Watched,
    Copied(Copier),
}

impl RequestBody {
    /// For a request that will be refused for its head alone.
    pub fn withhold(request: &mut Request, exchange: &Exchange) -> Self {
        let is_coming = !expects_continue(request);
        if is_coming
            && request
                .body()
                .size_hint()
                .upper()
                .is_some_and(|size| size <= SMALL)
        {
            return Self::Untouched;
        }
        let (body, limit) = take_with_limit(request);
        if is_coming {
            discard(body, limit);
        }
        let exchange = exchange.clone();
        *request.body_mut() = Body::from_stream(stream::once(async move {
            exchange.state().was_body_missed = true;
            Err::<Bytes, _>("the request has no valid idempotency key")
        }));
        Self::Withheld
    }

    /// For a handler with its own `fingerprint`, which must not be made from a body that broke off.
    pub fn watch(request: &mut Request, exchange: &Exchange, silence_limit: Duration) -> Self {
        *request.body_mut() = Body::new(WatchedBody {
            body: std::mem::take(request.body_mut()),
            discard_on_drop: !expects_continue(request),
            exchange: exchange.clone(),
            silence_limit,
            silence: None,
        });
        Self::Watched
    }

    /// Unless `is_needed`, the request may turn out to have no key, and its body then has no limit.
    pub fn copy(request: &mut Request, exchange: &Exchange, is_needed: bool) -> Self {
        if request.body().is_end_stream() {
            return Self::Untouched;
        }
        let (body, limit) = take_with_limit(request);
        let (copier, body) =
            Copier::new(exchange, body, limit, is_needed, !expects_continue(request));
        *request.body_mut() = body;
        Self::Copied(copier)
    }

    /// Whether an extractor that failed did so for want of the body.
    pub fn was_missed(&self, exchange: &Exchange) -> bool {
        matches!(self, Self::Withheld) && exchange.state().was_body_missed
    }

    /// Whether a body that the handler streams has broken off.
    pub fn has_broken(&self, exchange: &Exchange) -> bool {
        matches!(self, Self::Watched) && exchange.state().broken.is_some()
    }

    /// Leaves only what [`has_broken`](Self::has_broken) needs.
    pub fn take(&mut self) -> Self {
        if let Self::Watched = self {
            Self::Watched
        } else {
            std::mem::take(self)
        }
    }

    /// The bytes to fingerprint, once the extractor has had its turn.
    pub async fn finish(self, exchange: &Exchange) -> Result<Bytes, BodyError> {
        match self {
            Self::Copied(copier) => copier.finish().await,
            Self::Watched => exchange
                .state()
                .broken
                .clone()
                .map_or(Ok(Bytes::new()), Err),
            Self::Untouched | Self::Withheld => Ok(Bytes::new()),
        }
    }
}

/// Whether the client sends nothing until it is asked to.
fn expects_continue(request: &Request) -> bool {
    request.headers().contains_key(EXPECT)
}

/// Takes the body, and finds its limit. axum does not expose `DefaultBodyLimit`, so this applies it
/// to an endless body and reads the size hint.
fn take_with_limit(request: &mut Request) -> (Body, u64) {
    let endless = Body::from_stream(stream::pending::<Result<Bytes, BoxError>>());
    let body = std::mem::replace(request.body_mut(), endless);
    *request = std::mem::take(request).with_limited_body();
    (body, request.body().size_hint().upper().unwrap_or(u64::MAX))
}
