//! The handle that an application keeps, and its builder.

use std::{fmt, sync::Arc, time::Duration};

use axum::{http::StatusCode, response::IntoResponse};

use crate::{
    engine::{Engine, rejection::Rejection},
    format::id::RecordId,
    http::{
        layer::{IdempotencyLayer, Settings},
        render::Renderer,
        resume::{self, Resumable},
    },
    protocol::{code::Code, policy::bounded},
    store::{self, AnyStore, ConnectError, MemoryStore, Store, timed::TimedStore},
};

/// A store and its settings. Make one for the application; clones share it.
#[derive(Clone)]
pub struct Idempotency(pub(crate) Arc<Settings>);

impl Idempotency {
    /// Connects to the store at `url`, with default settings.
    ///
    /// | URL | Cargo feature |
    /// |---|---|
    /// | `memory:` | |
    /// | `redis://user:password@host:6379/0` | `redis` (default) |
    /// | `redis+cluster://host:6379,host:6379` | `redis` |
    /// | `redis+sentinel://host:26379,host:26379/name` | `redis` |
    /// | `rediss://`, `rediss+cluster://`, `rediss+sentinel://` | `redis` and `tls` |
    /// | Any of these with `valkey` for `redis`, or with `?replicas=N` or `?eviction=allow` | The same |
    /// | `postgres://user:password@host/database` | `postgres`, and `tls` to encrypt |
    /// | `sqlite://path`, created if absent | `sqlite` |
    /// | `dynamodb://table`, created if absent | `dynamodb` |
    ///
    /// # Errors
    ///
    /// If the URL is malformed, its feature is off, or the store could not serve a first request:
    /// it is away, too old or a replica, or this user lacks a right. Also if it is a Redis that may
    /// evict records. Once connected, idem reconnects by itself.
    pub async fn connect(url: &str) -> Result<Self, ConnectError> {
        Ok(Self::builder(store::connect(url).await?).build())
    }

    /// Keeps records in this process, as a [`MemoryStore`] does: a restart forgets every key.
    #[must_use]
    pub fn memory() -> Self {
        Self::builder(MemoryStore::new()).build()
    }

    /// Starts from any store, to change a setting.
    ///
    /// ```
    /// use axum::http::StatusCode;
    /// use idem_runtime::{Idempotency, store};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), store::ConnectError> {
    /// let idem = Idempotency::builder(store::connect("memory:").await?)
    ///     .prefix("shop")
    ///     .key_reused_status(StatusCode::UNPROCESSABLE_ENTITY)
    ///     .build();
    /// # Ok(()) }
    /// ```
    pub fn builder(store: impl Store) -> Builder {
        let queueing = store
            .transactions()
            .map(|lent| lent.0.queueing())
            .unwrap_or_default();
        let deadline = bounded(queueing.max(Duration::from_secs(1)));
        Builder {
            store: TimedStore::new(AnyStore::new(store), deadline),
            prefix: String::new(),
            program: None,
            detach_limit: Duration::from_mins(5),
            resume_limit: 64,
            renderer: Renderer {
                key_reused_status: Code::KeyReused.status(),
                custom: None,
            },
            replay_set_cookie: false,
        }
    }

    /// The layer that annotated handlers need. Add it after their routes, and after your other
    /// layers.
    ///
    #[doc = include_str!("reference/layer.md")]
    #[must_use]
    pub fn layer(&self) -> IdempotencyLayer {
        IdempotencyLayer(self.0.clone())
    }

    /// Lets this process finish the requests of `handler`, which has `on_crash = resume`, when
    /// their own process or attempt fails and no client retries. It works in the background until
    /// [`shutdown`](Self::shutdown).
    ///
    /// `name` is stored with each request, so keep it from one release to the next. To change it,
    /// register the handler under the new name and then under the old: the first takes new
    /// requests. `state` is the router's. Until this is called, the handler answers
    /// `misconfigured`. It does for good if the store has no [index](Store::index), which this logs
    /// as an error.
    ///
    /// ```
    /// use axum::{Json, Router, extract::State, http::StatusCode, routing::post};
    /// use idem_runtime::{Attempt, Idempotency, idempotent};
    /// # #[derive(Clone)] struct Shop;
    /// # impl Shop {
    /// #     async fn charge(&self, key: String, cents: u64) -> Result<String, StatusCode> { Ok(String::new()) }
    /// #     async fn ship(&self, key: String, charge: &str) -> Result<String, StatusCode> { Ok(String::new()) }
    /// # }
    ///
    /// #[idempotent(scope = global, on_crash = resume)]
    /// async fn checkout(State(shop): State<Shop>, attempt: Attempt, Json(cents): Json<u64>) -> Result<String, StatusCode> {
    ///     let charge = attempt.call("charge", |key| shop.charge(key, cents)).await?;
    ///     attempt.call("ship", |key| shop.ship(key, &charge)).await
    /// }
    ///
    /// # #[tokio::main] async fn main() {
    /// let (idem, shop) = (Idempotency::memory(), Shop);
    /// idem.resume("checkout", checkout, shop.clone());
    /// let app: Router = Router::new().route("/checkout", post(checkout)).layer(idem.layer()).with_state(shop);
    /// # }
    /// ```
    ///
    #[doc = include_str!("reference/resume.md")]
    ///
    /// # Panics
    ///
    /// If the name is empty or is registered already, or outside a Tokio runtime.
    #[track_caller]
    pub fn resume<S, T>(&self, name: &str, handler: impl Resumable<S, T>, state: S)
    where
        S: Send + Sync + 'static,
        T: 'static,
    {
        resume::register(&self.0, None, name, handler, state);
    }

    /// As [`resume`](Self::resume), for a handler that takes `State` and is on several routes. Call
    /// it once for each, with that route's whole pattern, a name of its own, and its state. On any
    /// other route the handler answers `misconfigured`.
    ///
    /// ```
    /// use axum::{Router, extract::State, routing::post};
    /// use idem_runtime::{Idempotency, idempotent};
    ///
    /// #[idempotent(scope = global, on_crash = resume)]
    /// async fn pay(State(gateway): State<&'static str>) {}
    ///
    /// # #[tokio::main] async fn main() {
    /// let (idem, mut app) = (Idempotency::memory(), Router::<()>::new());
    /// for (route, gateway) in [("/pay", "live"), ("/sandbox/pay", "sandbox")] {
    ///     idem.resume_on(route, gateway, pay, gateway);
    ///     app = app.route(route, post(pay).with_state(gateway));
    /// }
    /// let app = app.layer(idem.layer());
    /// # }
    /// ```
    ///
    /// # Panics
    ///
    /// As [`resume`](Self::resume) does.
    #[track_caller]
    pub fn resume_on<S, T>(&self, route: &str, name: &str, handler: impl Resumable<S, T>, state: S)
    where
        S: Send + Sync + 'static,
        T: 'static,
    {
        resume::register(&self.0, Some(route), name, handler, state);
    }

    /// Has a request that is in a [`wait_until`](crate::Attempt::wait_until) look again now. Call
    /// it from any process, once the look would find its answer. `id` is the request's
    /// [`record_id`](crate::Attempt::record_id).
    ///
    /// A wake carries no news, so one that comes early, twice, during a look or for a request that
    /// has finished does no harm. If none comes, the next look finds the answer a little later.
    ///
    /// # Errors
    ///
    /// `store_unavailable`, if the store is away. Return that from a webhook, and its sender tries
    /// again.
    pub async fn wake(&self, id: RecordId) -> Result<(), Rejection> {
        self.0.engine.wake(id).await
    }

    /// Resumes no more requests, waits for running handlers, those with no client included, and
    /// then up to 30 seconds for writes that the store has not confirmed. A streamed response whose
    /// client has left gets 3 seconds.
    ///
    /// Call it after the server has stopped: axum's graceful shutdown waits only for connections.
    /// Requests are still served afterwards, so where a process is frozen between them, as on AWS
    /// Lambda, call it after each.
    pub async fn shutdown(&self) {
        self.0.engine.shutdown().await;
    }
}

impl fmt::Debug for Idempotency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Idempotency")
            .field("prefix", &self.0.engine.prefix)
            .finish_non_exhaustive()
    }
}

/// The settings of an [`Idempotency`].
#[must_use]
pub struct Builder {
    store: TimedStore,
    prefix: String,
    program: Option<String>,
    detach_limit: Duration,
    resume_limit: usize,
    renderer: Renderer,
    replay_set_cookie: bool,
}

impl Builder {
    /// Keeps this application's keys apart from those of others that share the store. It is part of
    /// every record's id, so changing it forgets every key. None by default.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// The name of an application that has no [`prefix`](Self::prefix). It
    /// [resumes](Idempotency::resume) only the requests that began under its name, and the rows of
    /// its [`step_in`](crate::Attempt::step_in)s are its own.
    ///
    /// By default it is the name of the crate that a handler or a job is written in. Set it to keep
    /// the old name when that changes, or to tell two deployments of one crate apart. Unlike a
    /// prefix, it is no part of a record's id.
    pub fn program(mut self, name: impl Into<String>) -> Self {
        self.program = Some(name.into());
        self
    }

    /// How long one call to the store may take. 1 second by default or, with a SQLite pool of one
    /// connection, that pool's `acquire_timeout`. While the store is overloaded, a request may wait
    /// as long again before its claim is sent. It waits one more deadline for each 1,000 requests
    /// that are ahead of it, up to 16.
    pub fn store_deadline(mut self, deadline: Duration) -> Self {
        self.store.deadline = bounded(deadline);
        self
    }

    /// How long a handler may run on after its client has gone. Then it is dropped, and its outcome
    /// is unknown. One that runs this long with its client still there is only logged, and an
    /// upload that it streams may be silent for this long. After a
    /// [`reply`](crate::Attempt::reply), it counts from the latest step to end. 5 minutes by
    /// default.
    pub fn detach_limit(mut self, limit: Duration) -> Self {
        self.detach_limit = bounded(limit);
        self
    }

    /// How many [resumed](Idempotency::resume) attempts this process runs at once. 64 by default,
    /// and at least one. Each counts for up to [`detach_limit`](Self::detach_limit). A handler that
    /// others' attempts have shut out for a second gets one more.
    pub fn resume_limit(mut self, attempts: usize) -> Self {
        self.resume_limit = attempts;
        self
    }

    /// Encrypts every record that is written from now on, with XChaCha20-Poly1305. Plain records
    /// still open. The key must be 32 random bytes, and not a password.
    ///
    /// To turn it on or change the key while other processes run, first give all of them the new
    /// key in [`also_decrypt_with`](Self::also_decrypt_with).
    ///
    /// The nonce has 192 bits, and is a keyed hash of what it seals. So one key serves for any
    /// number of records, even in processes that were forked or restored from one snapshot. A
    /// record is bound to its id, so a copy under another id does not open. The results of
    /// `step_in` are encrypted too, and one that no key opens fails its step.
    #[cfg(feature = "encryption")]
    pub fn encrypt_with(mut self, key: [u8; 32]) -> Self {
        self.store.keys.seal_with(key);
        self
    }

    /// Also opens records that were encrypted with this key: the next one, or one that was in use
    /// within 30 days, or a `ttl` if that is longer. A record that no key opens is
    /// `store_unavailable`, and never runs again. What replaces an encrypted record is encrypted
    /// too, even with no [`encrypt_with`](Self::encrypt_with).
    #[cfg(feature = "encryption")]
    pub fn also_decrypt_with(mut self, key: [u8; 32]) -> Self {
        self.store.keys.also_open_with(key);
        self
    }

    /// The status of `key_reused`. 400 by default; the IETF draft has 422.
    pub fn key_reused_status(mut self, status: StatusCode) -> Self {
        self.renderer.key_reused_status = status;
        self
    }

    /// Renders rejections in the application's own error shape. `Retry-After` is added where it
    /// belongs, unless `render` sets it.
    ///
    /// This is the shape that Stripe's SDKs need, since stripe-node takes a body with no `error`
    /// member for a success. They also give up after about a second, so set `wait` on slow
    /// handlers.
    ///
    /// ```
    /// use axum::Json;
    /// use idem_runtime::{Idempotency, store::MemoryStore};
    /// use serde_json::json;
    ///
    /// let builder = Idempotency::builder(MemoryStore::new()).render_rejection(|rejection| {
    ///     let error = json!({
    ///         "type": if rejection.status().is_server_error() { "api_error" } else { "idempotency_error" },
    ///         "code": rejection.code().as_str(),
    ///         "message": rejection.detail(),
    ///         "record_id": rejection.record_id().map(|id| id.to_string()),
    ///     });
    ///     (rejection.status(), Json(json!({ "error": error })))
    /// });
    /// ```
    pub fn render_rejection<R: IntoResponse>(
        mut self,
        render: impl Fn(&Rejection) -> R + Send + Sync + 'static,
    ) -> Self {
        self.renderer.custom = Some(Box::new(move |rejection| render(rejection).into_response()));
        self
    }

    /// Whether `Set-Cookie` is stored and replayed. Off by default, which keeps sessions out of the
    /// store.
    pub fn replay_set_cookie(mut self, replay: bool) -> Self {
        self.replay_set_cookie = replay;
        self
    }

    /// Finishes the settings.
    #[must_use]
    pub fn build(self) -> Idempotency {
        self.build_with(|_| {})
    }

    pub(crate) fn build_with(self, adjust: impl FnOnce(&mut Engine)) -> Idempotency {
        let Self {
            store,
            prefix,
            program,
            detach_limit,
            resume_limit,
            renderer,
            replay_set_cookie,
        } = self;
        let mut engine = Engine::new(store, prefix, detach_limit, resume_limit);
        engine.program = program;
        engine.replay_set_cookie = replay_set_cookie;
        adjust(&mut engine);
        Idempotency(Arc::new(Settings {
            engine: Arc::new(engine),
            renderer,
        }))
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("prefix", &self.prefix)
            .finish_non_exhaustive()
    }
}
