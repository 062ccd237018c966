//! A body that idem does not keep.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use axum::{
    BoxError,
    body::{Body, Bytes},
};
use http_body::{Frame, SizeHint};
use tokio::time::{Sleep, sleep};

use super::{Exchange, discard::discard, error::BodyError};

/// Passes a body on, and notes if it breaks off.
pub(super) struct WatchedBody {
    pub body: Body,
    /// Set until the body is first read. On a replay it never is, and the client must still be able
    /// to finish sending.
    pub discard_on_drop: bool,
    pub exchange: Exchange,
    /// How long the client may send nothing while the attempt holds its key.
    pub silence_limit: Duration,
    pub silence: Option<Pin<Box<Sleep>>>,
}

impl WatchedBody {
    /// A phone that changes its network closes no connection, and its retry needs the key.
    fn poll_silence(&mut self, cx: &mut Context<'_>) -> Poll<axum::Error> {
        if !self.exchange.attempt().holds_key() {
            return Poll::Pending;
        }
        let limit = self.silence_limit;
        ready!(
            self.silence
                .get_or_insert_with(|| Box::pin(sleep(limit)))
                .as_mut()
                .poll(cx)
        );
        self.body = Body::empty();
        Poll::Ready(axum::Error::new(format!(
            "the client has sent nothing for {limit:?}"
        )))
    }
}

impl http_body::Body for WatchedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        self.discard_on_drop = false;
        let frame = match Pin::new(&mut self.body).poll_frame(cx) {
            Poll::Ready(frame) => frame,
            Poll::Pending => Some(Err(ready!(self.poll_silence(cx)))),
        };
        self.silence = None;
        Poll::Ready(frame).map_err(|error| {
            let broken = BodyError::of(&error);
            self.exchange.state().broken.get_or_insert(broken);
            error.into_inner()
        })
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for WatchedBody {
    fn drop(&mut self) {
        if self.discard_on_drop {
            discard(std::mem::take(&mut self.body), u64::MAX);
        }
    }
}
