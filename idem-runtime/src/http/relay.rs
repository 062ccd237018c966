//! A body that is fed by whoever is recording the real one.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use axum::{
    body::{Body, Bytes},
    http::HeaderMap,
};
use http_body::{Frame, SizeHint};
use tokio::sync::mpsc;

/// Unbounded, so that a slow client cannot hold a key. `max_response` bounds what is sent into it.
pub(super) type Sender = mpsc::UnboundedSender<Piece>;

pub(super) enum Piece {
    Frame(Frame<Bytes>),
    /// All that follows, which nobody records.
    Rest(Body),
    Broken(axum::Error),
}

pub(super) fn channel(size: Option<u64>) -> (Sender, Body) {
    let (sender, pieces) = mpsc::unbounded_channel();
    (
        sender,
        Body::new(Relay {
            pieces,
            rest: None,
            remaining: size,
        }),
    )
}

/// It states no length, since HTTP/1.1 sends trailers only after a body that has none.
pub(super) fn with_trailers(data: Bytes, trailers: HeaderMap) -> Body {
    let (sender, body) = channel(None);
    for piece in [
        Piece::Frame(Frame::data(data)),
        Piece::Frame(Frame::trailers(trailers)),
        Piece::Rest(Body::empty()),
    ] {
        _ = sender.send(piece);
    }
    body
}

struct Relay {
    pieces: mpsc::UnboundedReceiver<Piece>,
    rest: Option<Body>,
    remaining: Option<u64>,
}

impl http_body::Body for Relay {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = loop {
            if let Some(rest) = &mut self.rest {
                break ready!(Pin::new(rest).poll_frame(cx));
            }
            match ready!(self.pieces.poll_recv(cx)) {
                Some(Piece::Frame(frame)) => break Some(Ok(frame)),
                Some(Piece::Rest(rest)) => self.rest = Some(rest),
                Some(Piece::Broken(error)) => break Some(Err(error)),
                // A stream that panicked must not look as if it had ended.
                None => break Some(Err(axum::Error::new("the response body broke off"))),
            }
        };
        let len = frame
            .iter()
            .flatten()
            .find_map(Frame::data_ref)
            .map_or(0, Bytes::len);
        self.remaining = self
            .remaining
            .map(|remaining| remaining.saturating_sub(len as u64));
        Poll::Ready(frame)
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining
            .map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}
