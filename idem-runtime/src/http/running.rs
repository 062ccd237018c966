//! The future that an annotated handler returns.

use std::{
    marker::PhantomData,
    pin::Pin,
    task::{Context, Poll},
};

use axum::response::{IntoResponse, Response};

use super::{gate::Mailbox, guarded::Incoming, layer, serve::serve};
use crate::engine::Detachable;

/// It has no bounds until it is polled, so a generic handler needs none beyond axum's own.
#[must_use]
pub struct Running<F>(State<F>);

enum State<F> {
    New(Option<Box<Incoming>>, Mailbox, Pin<Box<F>>),
    Serving(Detachable<Response>),
    Done,
}

/// A response that remembers the type which the handler declared, for aide.
pub struct Reply<R>(Response, PhantomData<fn() -> R>);

impl<R> IntoResponse for Reply<R> {
    fn into_response(self) -> Response {
        self.0
    }
}

/// A handler's body with its types erased, so that the rest is compiled once.
pub(super) trait Work: Send {
    fn poll_response(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Response>;
}

impl<F: Future<Output: IntoResponse> + Send> Work for F {
    fn poll_response(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Response> {
        self.poll(cx).map(IntoResponse::into_response)
    }
}

impl<F> Running<F> {
    pub(super) fn new(incoming: Option<Box<Incoming>>, mailbox: Mailbox, work: F) -> Self {
        Self(State::New(incoming, mailbox, Box::pin(work)))
    }
}

impl<F> Future for Running<F>
where
    F: Future<Output: IntoResponse> + Send + 'static,
{
    type Output = Reply<F::Output>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut serving = match std::mem::replace(&mut self.0, State::Done) {
            State::New(Some(incoming), mailbox, work) => start(incoming, mailbox, work),
            State::New(None, ..) => return Poll::Ready(Reply(layer::missing().into_response(), PhantomData)),
            State::Serving(serving) => serving,
            State::Done => return Poll::Pending,
        };
        let poll = Pin::new(&mut serving).poll(cx);
        if poll.is_pending() {
            self.0 = State::Serving(serving);
        }
        poll.map(|response| Reply(response, PhantomData))
    }
}

fn start(incoming: Box<Incoming>, mailbox: Mailbox, work: Pin<Box<dyn Work>>) -> Detachable<Response> {
    let (engine, attempt) = (incoming.idem.engine().clone(), incoming.attempt.clone());
    Detachable::new(engine, attempt, Box::pin(serve(incoming, mailbox, work)))
}
