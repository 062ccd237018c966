//! The extractor that wraps a handler's last parameter.

use std::{error::Error, marker::PhantomData};

use axum::{
    BoxError, RequestExt,
    body::{Body, Bytes},
    extract::{FromRequest, OriginalUri, Request},
    http::{HeaderValue, Method, StatusCode, Uri, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
};
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, LengthLimitError, StreamBody};

use super::{
    gate::Gate,
    key_source::{DefaultHeader, KeySource},
    layer::Slot,
    running::Running,
};
use crate::{
    Attempt, Idempotency,
    key::{Key, KeyFault},
};

/// The last parameter's value, and what idem needs of the request that it consumed.
pub struct Guarded<T, K = DefaultHeader> {
    pub(super) inner: T,
    /// `None` without the layer. That is reported only once every extractor has had its say.
    incoming: Option<Box<Incoming>>,
    key_source: PhantomData<fn() -> K>,
}

/// Keeps `Guarded`'s impl apart from axum's own, so that it can wrap body and parts extractors alike.
pub struct Via<M>(PhantomData<M>);

pub(super) struct Incoming {
    pub idem: Idempotency,
    pub attempt: Attempt,
    pub method: Method,
    pub uri: Uri,
    pub content_type: Option<HeaderValue>,
    pub body: Bytes,
    pub key: Option<Result<Key, KeyFault>>,
    pub key_header: Option<&'static str>,
    pub key_required: bool,
    #[cfg(feature = "metrics")]
    route: Option<axum::extract::MatchedPath>,
}

impl<T, K> Guarded<T, K> {
    /// Starts `handler`, which must await its [`Gate`] before it does anything else.
    pub fn run<F>(self, handler: impl FnOnce(Gate, T) -> F) -> Running<F> {
        let (gate, mailbox) = Gate::new();
        Running::new(self.incoming, mailbox, handler(gate, self.inner))
    }
}

impl<S, M, T, K> FromRequest<S, Via<M>> for Guarded<T, K>
where
    S: Send + Sync,
    T: FromRequest<S, M>,
    K: KeySource,
{
    type Rejection = Response;

    fn from_request(request: Request, state: &S) -> impl Future<Output = Result<Self, Response>> + Send {
        let mut request = request.with_limited_body();
        let mut incoming = Incoming::new::<K>(&mut request);
        async move {
            let buffered = buffer(request.body_mut()).await;
            // After a failure to buffer, the handler's own extractor gets the first word, in its own shape.
            let inner = T::from_request(request, state).await.map_err(IntoResponse::into_response)?;
            let body = buffered.map_err(IntoResponse::into_response)?;
            if let Some(incoming) = &mut incoming {
                incoming.body = body;
            }
            Ok(Self { inner, incoming, key_source: PhantomData })
        }
    }
}

/// Reads `body`, and leaves one that yields the same bytes, or the same error, again. A body that came
/// in one piece is shared, and not copied.
async fn buffer(body: &mut Body) -> Result<Bytes, (StatusCode, String)> {
    let (mut first, mut joined, mut trailers) = (Bytes::new(), Vec::new(), None);
    while !body.is_end_stream()
        && let Some(frame) = body.frame().await
    {
        match frame.map_err(|error| fail(body, error))?.into_data() {
            Ok(data) if first.is_empty() && joined.is_empty() => first = data,
            Ok(data) => {
                joined.extend_from_slice(&std::mem::take(&mut first));
                joined.extend_from_slice(&data);
            }
            Err(frame) => trailers = frame.into_trailers().ok().map(Box::new),
        }
    }
    let bytes = if joined.is_empty() { first } else { joined.into() };
    let again = Body::from(bytes.clone());
    *body = match trailers {
        Some(trailers) => Body::new(again.with_trailers(std::future::ready(Some(Ok(*trailers))))),
        None => again,
    };
    Ok(bytes)
}

fn fail(body: &mut Body, error: axum::Error) -> (StatusCode, String) {
    let cause = innermost(error);
    let mut causes = std::iter::successors(Some(&*cause as &dyn Error), |error| (*error).source());
    let too_large = causes.any(<dyn Error>::is::<LengthLimitError>);
    let status = if too_large { StatusCode::PAYLOAD_TOO_LARGE } else { StatusCode::BAD_REQUEST };
    let message = format!("Failed to buffer the request body: {cause}");
    *body = Body::new(StreamBody::new(futures_util::stream::iter([Err::<Frame<Bytes>, _>(cause)])));
    (status, message)
}

/// axum's extractors recognise the limit's error only under as many wrappers as they add themselves.
fn innermost(error: axum::Error) -> BoxError {
    error.into_inner().downcast().map_or_else(|cause| cause, |wrapped| innermost(*wrapped))
}

impl Incoming {
    fn new<K: KeySource>(request: &mut Request) -> Option<Box<Self>> {
        let slot = Slot::of(request.extensions_mut())?;
        let (idem, attempt) = (slot.idem.clone(), slot.attempt());
        Some(Box::new(Self {
            idem,
            attempt,
            method: request.method().clone(),
            uri: request.extensions().get().map_or(request.uri(), |OriginalUri(uri)| uri).clone(),
            content_type: request.headers().get(CONTENT_TYPE).cloned(),
            body: Bytes::new(),
            key: K::values(request.headers()).and_then(Key::from_header),
            key_header: K::HEADER,
            key_required: K::REQUIRED,
            #[cfg(feature = "metrics")]
            route: request.extensions().get().cloned(),
        }))
    }

    /// The route's pattern, which unlike its path is safe as a label.
    #[cfg_attr(not(feature = "metrics"), expect(clippy::unused_self, clippy::unnecessary_literal_bound))]
    pub fn route(&self) -> &str {
        #[cfg(feature = "metrics")]
        if let Some(route) = &self.route {
            return route.as_str();
        }
        "unmatched"
    }
}

/// axum-extra looks for the path on the first parameter, which may also be the last.
#[cfg(feature = "typed-path")]
mod typed_path {
    use std::fmt;

    use axum_extra::routing::TypedPath;

    use super::Guarded;

    impl<P: TypedPath, K> TypedPath for Guarded<P, K> {
        const PATH: &'static str = P::PATH;
    }

    impl<P: TypedPath, K> fmt::Display for Guarded<P, K> {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            self.inner.fmt(f)
        }
    }
}
