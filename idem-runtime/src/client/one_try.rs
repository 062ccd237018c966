//! Sends a request once, and finds out what reqwest did with it.
//!
//! A `Client` follows redirects by a policy that a request can neither read nor change. It reports
//! a failure to reach the new address exactly as it reports a failure to reach the first.

use std::{
    convert::Infallible,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::{Context, Poll},
};

use axum::http::{Method, StatusCode};
use bytes::Bytes;
use http_body::{Frame, SizeHint};
use http_body_util::Full;
use reqwest::{Body, Client, Request};

use super::{error::Cause, reply::Reply};

pub(super) async fn try_once(client: &Client, request: &Request) -> Result<Reply, Cause> {
    let copy = || request.try_clone().ok_or(Cause::Stream);
    let has_connected = Arc::<AtomicBool>::default();
    let mut watched = copy()?;
    let bytes = watched.body().and_then(Body::as_bytes).unwrap_or_default();
    *watched.body_mut() = Some(Body::wrap(WatchedBody {
        bytes: Full::new(Bytes::copy_from_slice(bytes)),
        has_connected: has_connected.clone(),
    }));
    let failure = |error: reqwest::Error| {
        let could_not_send = error.is_connect() || error.is_builder() || error.is_redirect();
        if could_not_send && has_connected.load(SeqCst) {
            Cause::AfterRedirect(error)
        } else {
            Cause::Reqwest(error)
        }
    };

    let response = client.execute(watched).await.map_err(failure)?;
    let reply = Reply::read(response, request.url()).await?;
    let wants_the_body_elsewhere = match reply.status() {
        StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT => true,
        // These make a GET only of a POST.
        StatusCode::MOVED_PERMANENTLY | StatusCode::FOUND => request.method() != Method::POST,
        _ => false,
    };
    if !wants_the_body_elsewhere || reply.is_replay() {
        return Ok(reply);
    }
    // reqwest cannot copy a watched body, so it has stopped here. With the plain one, the client's
    // own policy decides whether to follow, and which credentials go along.
    let response = client.execute(copy()?).await.map_err(failure)?;
    Ok(Reply::read(response, request.url()).await?)
}

/// A body that notes when a connection takes it.
struct WatchedBody {
    bytes: Full<Bytes>,
    has_connected: Arc<AtomicBool>,
}

impl http_body::Body for WatchedBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        self.has_connected.store(true, SeqCst);
        Pin::new(&mut self.bytes).poll_frame(context)
    }

    /// hyper asks this just before it writes a request's head, and never polls an empty body.
    fn is_end_stream(&self) -> bool {
        self.has_connected.store(true, SeqCst);
        self.bytes.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.bytes.size_hint()
    }
}
