//! The future that an annotated handler returns.

use std::{
    marker::PhantomData,
    pin::Pin,
    task::{Context, Poll},
};

use axum::response::{IntoResponse, Response};

use super::{
    incoming::Incoming,
    layer,
    options::OptionsSlot,
    parameters::Parameters,
    serve::{Handler, serve},
};
use crate::engine::detach::Detachable;

/// It has no bounds until it is polled, so a generic handler needs none beyond axum's own.
///
/// With `on_crash = resume`, `By` says what saves each parameter.
#[must_use]
pub struct Running<F, By = ()>(State<F>, PhantomData<fn() -> By>);

enum State<F> {
    New(Option<Box<Incoming>>, OptionsSlot, Pin<Box<F>>),
    Serving(Detachable<Response>),
    Done,
}

/// A response that remembers the type which the handler declared, for aide.
pub struct Declared<R>(Response, PhantomData<fn() -> R>);

impl<R> IntoResponse for Declared<R> {
    fn into_response(self) -> Response {
        self.0
    }
}

impl<F> Running<F> {
    pub(super) fn new(incoming: Option<Box<Incoming>>, slot: OptionsSlot, handler: F) -> Self {
        Self(State::New(incoming, slot, Box::pin(handler)), PhantomData)
    }

    /// Has `parameters` stored with the claim.
    pub fn saving<By>(mut self, parameters: Parameters, _: By) -> Running<F, By> {
        if let State::New(Some(incoming), ..) = &mut self.0 {
            incoming.save(parameters);
        }
        Running(self.0, PhantomData)
    }
}

impl<F: Future<Output: IntoResponse> + Send + 'static, By> Running<F, By> {
    /// For a caller with no request.
    pub(super) fn into_handler(self) -> Option<(OptionsSlot, Pin<Box<dyn Handler>>)> {
        let State::New(_, slot, handler) = self.0 else { return None };
        Some((slot, handler))
    }
}

impl<F, By> Future for Running<F, By>
where
    F: Future<Output: IntoResponse> + Send + 'static,
{
    type Output = Declared<F::Output>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut serving = match std::mem::replace(&mut self.0, State::Done) {
            State::New(Some(incoming), slot, handler) => start(incoming, slot, handler),
            State::New(None, ..) => {
                return Poll::Ready(Declared(layer::missing().into_response(), PhantomData));
            }
            State::Serving(serving) => serving,
            State::Done => return Poll::Pending,
        };
        let poll = Pin::new(&mut serving).poll(cx);
        if poll.is_pending() {
            self.0 = State::Serving(serving);
        }
        poll.map(|response| Declared(response, PhantomData))
    }
}

fn start(incoming: Box<Incoming>, slot: OptionsSlot, handler: Pin<Box<dyn Handler>>) -> Detachable<Response> {
    let (attempt, limit) = (incoming.attempt.clone(), incoming.settings.engine.detach_limit);
    Detachable::of_attempt(attempt, limit, Box::pin(serve(incoming, slot, handler)))
}
