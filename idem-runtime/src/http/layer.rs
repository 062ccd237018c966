//! The layer that makes the store reachable from handlers.

use std::{
    fmt,
    sync::Arc,
    task::{Context, Poll},
};

use axum::{
    extract::FromRequestParts,
    http::{Request, request::Parts},
};

use super::{exchange::Exchange, render::Renderer};
use crate::engine::{Engine, attempt::Attempt, detach::Detachable, rejection::Rejection};

/// What the builder chose.
pub(crate) struct Settings {
    pub engine: Arc<Engine>,
    pub renderer: Renderer,
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settings")
            .field("prefix", &self.engine.prefix)
            .finish_non_exhaustive()
    }
}

/// Gives annotated handlers their store. Made by [`Idempotency::layer`](crate::Idempotency::layer).
///
/// It guards nothing by itself, and routes without the attribute pass through.
#[derive(Debug, Clone)]
pub struct IdempotencyLayer(pub(crate) Arc<Settings>);

/// The service that [`IdempotencyLayer`] wraps a route in.
#[derive(Debug, Clone)]
pub struct IdempotencyService<S> {
    inner: S,
    settings: Arc<Settings>,
}

impl<S> tower_layer::Layer<S> for IdempotencyLayer {
    type Service = IdempotencyService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        IdempotencyService {
            inner,
            settings: self.0.clone(),
        }
    }
}

impl<S, B> tower_service::Service<Request<B>> for IdempotencyService<S>
where
    S: tower_service::Service<
            Request<B>,
            Response: 'static,
            Error: 'static,
            Future: Send + 'static,
        >,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = Detachable<Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        let outer = request
            .extensions_mut()
            .get_mut::<Layered>()
            .and_then(|above| above.outer.take());
        request.extensions_mut().insert(Layered {
            settings: self.settings.clone(),
            exchange: None,
            outer,
        });
        Detachable::of_layer(Box::pin(self.inner.call(request)))
    }
}

/// What the layer leaves in a request.
pub(super) struct Layered {
    pub settings: Arc<Settings>,
    exchange: Option<Exchange>,
    /// The attempt of the nearest middleware above.
    outer: Option<Attempt>,
}

/// A retrying middleware clones its request. Each clone is an attempt of its own, so the exchange
/// is not cloned.
impl Clone for Layered {
    fn clone(&self) -> Self {
        Self {
            settings: self.settings.clone(),
            exchange: None,
            outer: self.outer.clone(),
        }
    }
}

impl Layered {
    /// The request's one attempt, whichever extractor asks first.
    pub fn exchange(&mut self) -> &Exchange {
        // An attempt that has options belongs to a handler which has passed its request on to this
        // one.
        self.exchange.take_if(|exchange| exchange.has_options());
        self.exchange
            .get_or_insert_with(|| Exchange::beneath(self.outer.clone()))
    }

    /// Shares a middleware's attempt with the routes beneath it.
    pub fn hand_down(&mut self) {
        self.outer = self.exchange.take().map(|exchange| exchange.attempt());
    }
}

pub(super) fn missing() -> Rejection {
    Rejection::misconfigured(
        "an #[idempotent] handler has no store: add `.layer(idem.layer())` to the router, after its routes and middleware",
    )
}

impl<S: Sync> FromRequestParts<S> for Attempt {
    type Rejection = Rejection;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Rejection> {
        Ok(parts
            .extensions
            .get_mut::<Layered>()
            .ok_or_else(missing)?
            .exchange()
            .attempt()
            .taken())
    }
}
