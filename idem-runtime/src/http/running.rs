//! The future that an annotated handler returns.

use std::{
    marker::PhantomData,
    pin::Pin,
    task::{Context, Poll},
};

use axum::{
    body::Body,
    http::StatusCode,
    response::{IntoResponse, Response},
};

use super::{
    exchange::Exchange,
    layer,
    parameters::Parameters,
    render::mark_resuming,
    request::RequestHead,
    serve::{Handler, serve},
};
use crate::engine::{attempt::Attempt, detach::Detachable};

/// It has no bounds until it is polled, so a generic handler needs none beyond axum's own.
///
/// With `on_crash = resume`, `By` says what saves each parameter.
#[must_use]
pub struct Running<F, By = ()>(HandlerStage<F>, PhantomData<fn() -> By>);

enum HandlerStage<F> {
    New(Origin, Pin<Box<F>>),
    /// With its attempt, if the handler may reply before its end.
    Serving(Detachable<Response>, Option<Attempt>),
    Done,
}

/// Where a handler's parameters came from.
pub(super) enum Origin {
    Request(Box<RequestHead>),
    Resumed(Exchange),
    /// A request to a router that lacks the layer. That is reported only once every extractor has
    /// had its say.
    NoLayer,
}

/// A response that remembers the type which the handler declared, for aide.
pub struct Declared<R>(Response, PhantomData<fn() -> R>);

impl<R> IntoResponse for Declared<R> {
    fn into_response(self) -> Response {
        self.0
    }
}

impl<F> Running<F> {
    pub(super) fn new(origin: Origin, handler: F) -> Self {
        Self(HandlerStage::New(origin, Box::pin(handler)), PhantomData)
    }

    /// Has `parameters` stored with the claim.
    pub fn saving<By>(mut self, parameters: Parameters, _: By) -> Running<F, By> {
        if let HandlerStage::New(Origin::Request(head), _) = &mut self.0 {
            head.save(parameters);
        }
        Running(self.0, PhantomData)
    }
}

impl<F: Future<Output: IntoResponse> + Send + 'static, By> Running<F, By> {
    /// For a caller with no request.
    pub(super) fn into_handler(self) -> Option<Pin<Box<dyn Handler>>> {
        let HandlerStage::New(_, handler) = self.0 else {
            return None;
        };
        Some(handler)
    }
}

impl<F, By> Future for Running<F, By>
where
    F: Future<Output: IntoResponse> + Send + 'static,
{
    type Output = Declared<F::Output>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let (mut serving, replier) = match std::mem::replace(&mut self.0, HandlerStage::Done) {
            HandlerStage::New(Origin::Request(head), handler) => start(head, handler),
            HandlerStage::New(..) => {
                return Poll::Ready(Declared(layer::missing().into_response(), PhantomData));
            }
            HandlerStage::Serving(serving, replier) => (serving, replier),
            HandlerStage::Done => return Poll::Pending,
        };
        if let Poll::Ready(response) = Pin::new(&mut serving).poll(cx) {
            return Poll::Ready(Declared(response, PhantomData));
        }
        let Some(reply) = replier.as_ref().and_then(Attempt::take_stored_reply) else {
            self.0 = HandlerStage::Serving(serving, replier);
            return Poll::Pending;
        };
        // It moves to a task, as it does when a client hangs up.
        drop(serving);
        let mut reply = reply.map(Body::from);
        if reply.status() == StatusCode::ACCEPTED {
            mark_resuming(&mut reply);
        }
        Poll::Ready(Declared(reply, PhantomData))
    }
}

fn start(
    head: Box<RequestHead>,
    handler: Pin<Box<dyn Handler>>,
) -> (Detachable<Response>, Option<Attempt>) {
    let replier = head.replier();
    let attempt = head.attempt.clone();
    let limit = head.settings.engine.detach_limit;
    let serving = Detachable::of_attempt(attempt, limit, Box::pin(serve(head, handler)));
    (serving, replier)
}
