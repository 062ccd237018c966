//! The layer that makes the store reachable from handlers.

use std::task::{Context, Poll};

use axum::{
    extract::FromRequestParts,
    http::{Extensions, Request, request::Parts},
};

use crate::{Attempt, Idempotency, Rejection};

/// Gives annotated handlers their store. Made by [`Idempotency::layer`].
///
/// It guards nothing by itself, and routes without the attribute pass through untouched.
#[derive(Debug, Clone)]
pub struct IdempotencyLayer(pub(crate) Idempotency);

/// The service that [`IdempotencyLayer`] wraps a route in.
#[derive(Debug, Clone)]
pub struct IdempotencyService<S> {
    inner: S,
    idem: Idempotency,
}

impl<S> tower_layer::Layer<S> for IdempotencyLayer {
    type Service = IdempotencyService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        IdempotencyService { inner, idem: self.0.clone() }
    }
}

impl<S: tower_service::Service<Request<B>>, B> tower_service::Service<Request<B>> for IdempotencyService<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<B>) -> S::Future {
        request.extensions_mut().insert(Slot { idem: self.idem.clone(), attempt: None });
        self.inner.call(request)
    }
}

/// What the layer leaves in a request.
pub(super) struct Slot {
    pub idem: Idempotency,
    attempt: Option<Attempt>,
}

/// A copy of a request, as a retrying middleware makes, is another attempt.
impl Clone for Slot {
    fn clone(&self) -> Self {
        Self { idem: self.idem.clone(), attempt: None }
    }
}

impl Slot {
    pub fn of(extensions: &mut Extensions) -> Option<&mut Self> {
        extensions.get_mut()
    }

    /// The request's one attempt, whichever extractor asks first.
    pub fn attempt(&mut self) -> Attempt {
        // One that has started belongs to a handler which has passed its request on to this one.
        self.attempt.take_if(|attempt| attempt.is_started());
        self.attempt.get_or_insert_with(Attempt::new).clone()
    }
}

pub(super) fn missing() -> Rejection {
    Rejection::misconfigured(
        "an #[idempotent] handler has no store: add `.layer(idem.layer())` to the router, after its routes",
    )
}

impl<S: Sync> FromRequestParts<S> for Attempt {
    type Rejection = Rejection;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Rejection> {
        Slot::of(&mut parts.extensions).map(Slot::attempt).ok_or_else(missing)
    }
}
