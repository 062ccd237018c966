//! A copy of a body, made as the handler's extractor reads it.

use std::{
    pin::Pin,
    task::{Context, Poll, Waker},
};

use axum::{
    BoxError,
    body::{Body, Bytes},
};
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::{BodyExt, Full, Limited};

use super::{Exchange, discard::discard, error::BodyError};

/// A body that both the handler's extractor and idem read from.
#[derive(Default)]
pub(super) struct CopiedStream {
    /// `None` while idem is reading it.
    unread: Option<Body>,
    copy: Option<BodyCopy>,
    /// Whether the extractor, or the handler, still has its end of the body.
    has_reader: bool,
    /// Whether the [`Copier`] is still there.
    has_copier: bool,
    /// An extractor may have left a task reading.
    waiting_reader: Option<Waker>,
    /// For a body that comes unasked, in case the request is refused before anyone has read it.
    discard_up_to: Option<u64>,
}

/// Takes one of the two ends away. Once both are gone, nobody needs what is left of the body.
fn leave(exchange: &Exchange, end: impl FnOnce(&mut CopiedStream)) {
    let mut state = exchange.state();
    let stream = &mut state.copied;
    end(stream);
    if stream.has_reader || stream.has_copier {
        return;
    }
    let left = std::mem::take(stream);
    drop(state);
    if let Some((unread, limit)) = left.unread.zip(left.discard_up_to) {
        discard(unread, limit);
    }
}

/// Copies the body until it is dropped.
pub(in crate::http) struct Copier(Exchange);

impl Copier {
    /// Also returns the body for the extractor, which fails past `limit` if the copy `is_needed`.
    pub fn new(
        exchange: &Exchange,
        body: Body,
        limit: u64,
        is_needed: bool,
        is_coming: bool,
    ) -> (Self, Body) {
        let error = (!is_coming && body.size_hint().lower() > limit).then_some(BodyError::TooLarge);
        exchange.state().copied = CopiedStream {
            unread: Some(body),
            copy: Some(BodyCopy {
                room: limit,
                is_needed,
                error,
                ..BodyCopy::default()
            }),
            has_reader: true,
            has_copier: true,
            waiting_reader: None,
            discard_up_to: is_coming.then_some(limit),
        };
        (Self(exchange.clone()), Body::new(Reader(exchange.clone())))
    }

    /// The whole body. What the extractor has not read is read now, and kept for the handler.
    pub async fn finish(self) -> Result<Bytes, BodyError> {
        let (mut unread, mut copy, has_reader) = {
            let stream = &mut self.0.state().copied;
            stream.discard_up_to = None;
            (
                stream.unread.take().unwrap_or_default(),
                stream.copy.take().unwrap_or_default(),
                stream.has_reader,
            )
        };
        let read = copy.first.len() + copy.joined.len();
        let mut trailers = None;
        while copy.error.is_none()
            && !unread.is_end_stream()
            && let Some(frame) = unread.frame().await
        {
            copy.add(&frame);
            trailers = frame
                .ok()
                .and_then(|frame| frame.into_trailers().ok())
                .map(Box::new);
        }
        let whole = copy.into_bytes()?;
        if has_reader {
            let rest = Body::from(whole.slice(read..));
            self.0.state().copied.unread = Some(match trailers {
                Some(trailers) => {
                    Body::new(rest.with_trailers(std::future::ready(Some(Ok(*trailers)))))
                }
                None => rest,
            });
        }
        Ok(whole)
    }
}

impl Drop for Copier {
    fn drop(&mut self) {
        let mut waiting_reader = None;
        leave(&self.0, |stream| {
            stream.has_copier = false;
            stream.copy = None;
            if stream.has_reader {
                // The body is missing only if idem's own reading failed. The reader must not take
                // that for its end.
                stream.unread.get_or_insert_with(too_large);
                waiting_reader = stream.waiting_reader.take();
            }
        });
        waiting_reader.into_iter().for_each(Waker::wake);
    }
}

/// The body as the handler has it.
struct Reader(Exchange);

impl Drop for Reader {
    fn drop(&mut self) {
        leave(&self.0, |stream| stream.has_reader = false);
    }
}

impl http_body::Body for Reader {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let CopiedStream {
            unread,
            copy,
            waiting_reader,
            ..
        } = &mut self.0.state().copied;
        if let Some(BodyCopy {
            is_needed: true,
            error: Some(BodyError::TooLarge),
            ..
        }) = copy
        {
            *unread = Some(too_large());
        }
        let Some(Poll::Ready(frame)) = unread
            .as_mut()
            .map(|unread| Pin::new(unread).poll_frame(cx))
        else {
            *waiting_reader = Some(cx.waker().clone());
            return Poll::Pending;
        };
        match (&frame, copy) {
            (Some(frame), Some(copy)) => copy.add(frame),
            (Some(_), None) => {}
            (None, _) => *unread = Some(Body::empty()),
        }
        // The caller wraps it again, and axum knows the limit's error only under so many wrappers.
        Poll::Ready(frame.map(|frame| frame.map_err(axum::Error::into_inner)))
    }

    fn is_end_stream(&self) -> bool {
        self.0
            .state()
            .copied
            .unread
            .as_ref()
            .is_some_and(Body::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.0
            .state()
            .copied
            .unread
            .as_ref()
            .map(Body::size_hint)
            .unwrap_or_default()
    }
}

/// Fails with the error that extractors answer with 413, which only `Limited` can make.
fn too_large() -> Body {
    Body::new(Limited::new(Full::new(Bytes::from_static(b" ")), 0))
}

/// A body that comes in one piece stays in `first`, which shares its bytes.
#[derive(Default)]
struct BodyCopy {
    first: Bytes,
    joined: Vec<u8>,
    room: u64,
    is_needed: bool,
    error: Option<BodyError>,
}

impl BodyCopy {
    fn add(&mut self, frame: &Result<Frame<Bytes>, axum::Error>) {
        match frame.as_ref().map(Frame::data_ref) {
            _ if self.error.is_some() => {}
            Ok(None) => {}
            Ok(Some(data)) if data.len() as u64 > self.room => {
                self.error = Some(BodyError::TooLarge);
            }
            Ok(Some(data)) => {
                self.room -= data.len() as u64;
                if self.first.is_empty() && self.joined.is_empty() {
                    self.first = data.clone();
                } else {
                    self.joined
                        .extend_from_slice(&std::mem::take(&mut self.first));
                    self.joined.extend_from_slice(data);
                }
            }
            Err(error) => self.error = Some(BodyError::of(error)),
        }
    }

    fn into_bytes(self) -> Result<Bytes, BodyError> {
        self.error.map_or_else(
            || {
                Ok(if self.joined.is_empty() {
                    self.first
                } else {
                    self.joined.into()
                })
            },
            Err,
        )
    }
}
