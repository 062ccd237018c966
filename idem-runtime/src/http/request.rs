//! What idem keeps of a request: enough to name its record, and to answer it.

use std::{any::TypeId, sync::Arc};

use axum::{
    extract::{OriginalUri, Request},
    http::{HeaderValue, Method, StatusCode, Uri, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
};

use super::{
    exchange::{Exchange, RequestBody},
    head::Head,
    layer::{Layered, Settings},
    options::Options,
    parameters::Parameters,
    render::mark_resuming,
    trace,
};
use crate::{
    engine::{
        answer::Answer,
        attempt::{Attempt, Direction},
        index::QueueWriter,
        intent::{Intent, Resume},
        rejection::Rejection,
        resume::RouterState,
        run::Run,
        telemetry::{self, Route},
    },
    format::{
        fingerprint::{Fingerprint, Payload, form},
        id::RecordId,
        key::{Folded, Key, KeyFault},
    },
    protocol::{
        claim,
        code::Code,
        policy::{Outcome, Policy},
        returned::{Failure, Returned},
    },
};

/// The request's head, which the last extractor consumes. Only the request's own future uses it, so
/// it needs no lock.
pub(super) struct RequestHead {
    pub settings: Arc<Settings>,
    pub exchange: Exchange,
    pub attempt: Attempt,
    /// Whether it only passes through a middleware, as a safe method does.
    pub is_exempt: bool,
    is_middleware: bool,
    body: RequestBody,
    route: Route,
    method: Method,
    uri: Uri,
    content_type: Option<HeaderValue>,
    key: Option<Result<Key, KeyFault>>,
    key_header: Option<&'static str>,
    key_required: bool,
    /// With `on_crash = resume`.
    parameters: Option<Parameters>,
    traceparent: Option<HeaderValue>,
    state: Option<RouterState>,
    queue: Option<Arc<QueueWriter>>,
}

/// Which record a request belongs to, and the policy for it.
pub(super) struct Identity {
    id: RecordId,
    /// The id that the header's whole text has, if it is folded.
    folded_id: Option<RecordId>,
    fingerprint: Fingerprint,
    policy: Policy,
    key: Key,
}

impl RequestHead {
    /// `None` without the layer.
    pub fn new<H: Head>(request: &mut Request, state: Option<RouterState>) -> Option<Box<Self>> {
        let layered = request.extensions_mut().get_mut::<Layered>()?;
        let settings = layered.settings.clone();
        let exchange = layered.exchange().clone();
        if H::IS_MIDDLEWARE {
            layered.hand_down();
        }
        let is_exempt = H::IS_MIDDLEWARE
            && matches!(
                *request.method(),
                Method::GET | Method::HEAD | Method::OPTIONS | Method::TRACE | Method::CONNECT
            );
        if is_exempt {
            // The options' expressions may not suit such a request, so it gets the defaults.
            drop(exchange.options());
        }
        let key = H::values(request.headers()).and_then(Key::from_header);
        let body = match (&key, H::KEY_HEADER) {
            _ if is_exempt => RequestBody::Untouched,
            (Some(Err(_)), _) => RequestBody::withhold(request, &exchange),
            (None, Some(_)) if H::KEY_REQUIRED => RequestBody::withhold(request, &exchange),
            (None, Some(_)) => RequestBody::Untouched,
            _ if H::FINGERPRINTS_BODY => {
                RequestBody::copy(request, &exchange, key.is_some() || H::KEY_REQUIRED)
            }
            _ => RequestBody::watch(request, &exchange, settings.engine.detach_limit),
        };
        Some(Box::new(Self {
            settings,
            attempt: exchange.attempt(),
            exchange,
            is_exempt,
            is_middleware: H::IS_MIDDLEWARE,
            body,
            route: Route::Request(request.extensions().get().cloned()),
            method: request.method().clone(),
            uri: request
                .extensions()
                .get()
                .map_or(request.uri(), |OriginalUri(uri)| uri)
                .clone(),
            content_type: request.headers().get(CONTENT_TYPE).cloned(),
            key,
            key_header: H::KEY_HEADER,
            key_required: H::KEY_REQUIRED,
            parameters: None,
            traceparent: H::RESUMES
                .then(|| trace::header(request.headers()))
                .flatten(),
            state,
            queue: None,
        }))
    }

    pub fn save(&mut self, parameters: Parameters) {
        self.parameters = Some(parameters);
    }

    /// Its attempt, if the handler may reply before its end.
    pub fn replier(&self) -> Option<Attempt> {
        self.parameters.as_ref().map(|_| self.attempt.clone())
    }

    /// Refuses a resumable handler that nothing would resume, with a key or without.
    pub fn find_queue(&mut self, handler: TypeId) -> Result<(), Response> {
        let state = self.state.take();
        let find = |saved: &Parameters| {
            self.settings
                .engine
                .queue_of(handler, &self.route, state.filter(|_| saved.takes_state))
        };
        let queue = self.parameters.as_ref().map(find).transpose();
        self.queue = queue.map_err(|rejection| self.respond(&rejection.into(), None, None))?;
        if self.queue.is_some() {
            self.attempt.set_direction(Direction::Forward);
        }
        Ok(())
    }

    /// idem's own answer, if the last extractor failed only because the body was withheld from it.
    pub fn rejection_by_head(&self) -> Option<Response> {
        let rejection = self
            .checked(self.key.clone())
            .err()
            .filter(|_| self.body.was_missed(&self.exchange))?;
        Some(self.respond(&rejection.into(), None, None))
    }

    /// `None` means that the request has no key, and needs none.
    pub async fn identify(&mut self) -> Result<Option<Identity>, Response> {
        let key = self.exchange.options().key.take().or(self.key.take());
        let body = self.body.take();
        let reject = |rejection: Rejection| self.respond(&rejection.into(), None, None);
        let Some(key) = self.checked(key).map_err(reject)? else {
            return Ok(None);
        };
        let body = body
            .finish(&self.exchange)
            .await
            .map_err(IntoResponse::into_response)
            .inspect_err(|refusal| {
                if self.is_middleware && refusal.status() == StatusCode::PAYLOAD_TOO_LARGE {
                    telemetry::too_large_for_middleware(&self.route);
                }
            })?;
        let identity = self.identity(key, &mut self.exchange.options(), &body);
        identity.map(Some).map_err(reject)
    }

    fn checked(&self, key: Option<Result<Key, KeyFault>>) -> Result<Option<Key>, Rejection> {
        match (key, self.key_header) {
            (Some(key), _) => key.map(Some).map_err(Rejection::key_invalid),
            (None, _) if !self.key_required => Ok(None),
            (None, Some(header)) => Err(Rejection::header_missing(header)),
            (None, None) => Err(Rejection::new(Code::KeyMissing, None)),
        }
    }

    fn identity(
        &self,
        key: Key,
        options: &mut Options,
        body: &[u8],
    ) -> Result<Identity, Rejection> {
        options.scope.check().map_err(Rejection::misconfigured)?;
        let policy = options.policy.checked().map_err(Rejection::misconfigured)?;
        let own_fingerprint = options.fingerprint.take();
        let payload = match &own_fingerprint {
            Some(Ok(json)) => Payload::Value(json),
            Some(Err(error)) => {
                return Err(Rejection::misconfigured(format_args!(
                    "`fingerprint` cannot be written as JSON: {error}"
                )));
            }
            None => Payload::Body {
                content_type: self
                    .content_type
                    .as_ref()
                    .map_or(&[], HeaderValue::as_bytes),
                bytes: body,
            },
        };
        let query = form::without(self.uri.query().unwrap_or_default(), options.ignore_query);
        let id_of = |key| {
            RecordId::derive(
                &self.settings.engine.prefix,
                options.namespace,
                &options.scope,
                key,
            )
        };
        Ok(Identity {
            id: id_of(key.as_str()),
            folded_id: key.folded().map(|folded| id_of(&folded.text)),
            fingerprint: Fingerprint::of_request(
                self.method.as_str(),
                self.uri.path(),
                &query,
                payload,
            ),
            policy,
            key,
        })
    }

    pub fn resume(&self) -> Option<Resume<'_>> {
        let parameters = self.parameters.as_ref()?;
        Some(Resume {
            queue: self.queue.as_ref()?,
            parameters: parameters.saved(),
            route: if parameters.takes_state {
                self.route.as_str()
            } else {
                ""
            },
            traceparent: self.traceparent.as_ref().and_then(trace::well_formed),
            found: None,
        })
    }

    pub async fn intent<'a>(
        &'a self,
        identity: &'a Identity,
        resume: Option<&'a Resume<'a>>,
        handler: &'static str,
    ) -> Result<Intent<'a>, Response> {
        let Identity {
            id,
            folded_id,
            fingerprint,
            policy,
            ref key,
        } = *identity;
        let method = self.method.as_str();
        let path = self.uri.path();
        let application = self.settings.engine.application(handler);
        let request = claim::Request {
            fingerprint,
            policy,
            key: key.as_str(),
            method,
            path,
            application,
        };
        let single = Intent {
            id,
            route: &self.route,
            request,
            resume,
        };
        let Some((folded_id, Folded { text, is_quoted })) = folded_id.zip(key.folded()) else {
            return Ok(single);
        };
        let whole = Intent {
            id: folded_id,
            request: claim::Request {
                key: text,
                ..request
            },
            ..single
        };
        match Box::pin(
            self.settings
                .engine
                .keeps_whole_text(folded_id, &single, *is_quoted),
        )
        .await
        {
            Ok(keeps) => Ok(if keeps { whole } else { single }),
            Err(error) => Err(self.respond(
                &Rejection::store_unavailable(Some(id), error).into(),
                Some(id),
                None,
            )),
        }
    }

    /// Refuses a route beneath a middleware that has claimed the key. That middleware must not
    /// store this refusal, whatever its `cache` lists.
    pub fn guarded_twice(&self) -> Response {
        let rejection = Rejection::misconfigured(format_args!(
            "{} has #[idempotent], and so has a middleware above it: remove one, or add the route after that middleware",
            self.route.as_str()
        ));
        (Outcome::Forget, self.respond(&rejection.into(), None, None)).into_response()
    }

    /// `None` for a final response.
    pub fn judge(&self, run: &mut Run, returned: Returned) -> Option<Failure> {
        let broken = self
            .attempt
            .record_id()
            .filter(|_| self.body.has_broken(&self.exchange));
        let failure = run.judge(Returned {
            upload_broke: broken.is_some(),
            ..returned
        });
        if let Some(id) = broken.filter(|_| failure.is_none() && returned.said.is_none()) {
            telemetry::final_despite_broken_body(&self.route, id);
        }
        failure
    }

    /// Logs the answer, and makes its response. `own` is the handler's, if it ran.
    pub fn respond(
        &self,
        answer: &Answer,
        id: Option<RecordId>,
        own: Option<Response>,
    ) -> Response {
        let mut response = match self.settings.renderer.answer(answer) {
            Ok(instead) => instead.or(own).unwrap_or_default(),
            Err(why) => return self.respond(&Rejection::unreadable(id, why).into(), id, None),
        };
        if self.queue.is_some() && self.attempt.is_resuming() {
            mark_resuming(&mut response);
        }
        if answer.is_rejection(Code::KeyReused) && !self.client_chose_key() {
            telemetry::key_reused(&self.route, id);
        }
        if !(self.is_exempt && matches!(answer, Answer::Unguarded)) {
            self.settings.engine.see(&self.route);
            telemetry::answered(&self.route, answer, id);
        }
        response
    }

    /// Whether a reused key is the client's own mistake. A key in any other header is taken for a
    /// webhook's id.
    fn client_chose_key(&self) -> bool {
        let is_named = |name: &str| {
            self.key_header
                .is_some_and(|header| header.eq_ignore_ascii_case(name))
        };
        is_named("Idempotency-Key") || is_named("X-Idempotency-Key")
    }
}
