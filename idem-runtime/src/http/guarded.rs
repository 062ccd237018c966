//! The extractor that wraps a handler's last parameter, or a middleware's request.

use std::marker::PhantomData;

use axum::{
    extract::{FromRequest, Request},
    response::{IntoResponse, Response},
};
use futures_util::FutureExt;

use super::{
    exchange::Exchange,
    head::{DefaultHeader, Head, Middleware},
    request::RequestHead,
    running::{Origin, Running},
};

/// The last parameter's value, and what idem needs of the request that it consumed.
pub struct Guarded<T, H = DefaultHeader> {
    pub(super) inner: T,
    origin: Origin,
    head: PhantomData<fn() -> H>,
}

/// Keeps `Guarded`'s impl apart from axum's own, so that it can wrap body and parts extractors
/// alike.
pub struct Via<M>(PhantomData<M>);

impl<T, H> Guarded<T, H> {
    /// Starts `handler`, which must await [`Exchange::claim`] before it does anything else, unless
    /// the exchange has its options already.
    pub fn run<F>(self, handler: impl FnOnce(Exchange, T) -> F) -> Running<F> {
        let exchange = match &self.origin {
            Origin::Request(request_head) => request_head.exchange.clone(),
            Origin::Resumed(exchange) => exchange.clone(),
            Origin::NoLayer => Exchange::beneath(None),
        };
        Running::new(self.origin, handler(exchange, self.inner))
    }

    /// For `resume` to save.
    pub fn get(&self) -> &T {
        &self.inner
    }

    pub(super) fn restored(inner: T, exchange: Exchange) -> Self {
        Self {
            inner,
            origin: Origin::Resumed(exchange),
            head: PhantomData,
        }
    }
}

impl<S, M, T, H> FromRequest<S, Via<M>> for Guarded<T, H>
where
    S: Clone + Send + Sync + 'static,
    T: FromRequest<S, M>,
    H: Head,
{
    type Rejection = Response;

    fn from_request(
        mut request: Request,
        state: &S,
    ) -> impl Future<Output = Result<Self, Response>> + Send {
        let request_head = RequestHead::new::<H>(
            &mut request,
            H::RESUMES.then(|| Box::new(state.clone()) as _),
        );
        T::from_request(request, state).map(|extracted| match extracted {
            Ok(inner) => Ok(Self {
                inner,
                origin: request_head.map_or(Origin::NoLayer, Origin::Request),
                head: PhantomData,
            }),
            Err(rejection) => {
                let ours = request_head.and_then(|request_head| request_head.rejection_by_head());
                Err(ours.unwrap_or_else(|| rejection.into_response()))
            }
        })
    }
}

/// A middleware needs this second impl, since `from_fn` accepts only extractors that have axum's
/// own marker.
impl<S: Clone + Send + Sync + 'static, T: FromRequest<S>, H: Head> FromRequest<S>
    for Guarded<T, Middleware<H>>
{
    type Rejection = Response;

    fn from_request(
        request: Request,
        state: &S,
    ) -> impl Future<Output = Result<Self, Response>> + Send {
        <Self as FromRequest<S, Via<_>>>::from_request(request, state)
    }
}

/// axum-extra looks for the path on the first parameter, which may also be the last.
#[cfg(feature = "typed-path")]
mod typed_path {
    use std::fmt;

    use axum_extra::routing::TypedPath;

    use super::Guarded;

    impl<P: TypedPath, H> TypedPath for Guarded<P, H> {
        const PATH: &'static str = P::PATH;
    }

    impl<P: TypedPath, H> fmt::Display for Guarded<P, H> {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            self.inner.fmt(f)
        }
    }
}
