//! One application that most tests share.

pub mod script;

use std::{process::Command, time::Duration};

use axum::{
    Router,
    extract::{FromRequestParts, Query, State},
    http::{StatusCode, request::Parts},
    response::Response,
    routing::any,
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use futures_util::{TryStreamExt, future::join_all};
use idem_runtime::{Global, Idempotency, RecordId, Scope, admin, idempotent};
use idem_tests::{Probe, Redis, Server, connect, until};

use self::script::FirstRun;

/// Whoever the `User` header names, or alice. `nobody` is turned away.
pub struct User(pub String);

impl Scope for User {
    fn scope(&self) -> impl Scope {
        &self.0
    }
}

impl<S: Sync> FromRequestParts<S> for User {
    type Rejection = StatusCode;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, StatusCode> {
        match parts
            .headers
            .get("user")
            .map_or("alice", |name| name.to_str().unwrap())
        {
            "nobody" => Err(StatusCode::UNAUTHORIZED),
            name => Ok(Self(name.into())),
        }
    }
}

macro_rules! routes {
    ($user:ident: $($name:ident($($options:tt)*),)*) => {
        $(
            #[idempotent($($options)*)]
            async fn $name(State(probe): State<Probe>, $user: User, Query(first): Query<FirstRun>) -> Response {
                let _ = &$user;
                first.act(&probe).await
            }
        )*
        pub fn routes() -> Router<Probe> {
            Router::new()$(.route(concat!("/", stringify!($name)), any($name)))*
        }
    };
}

routes! { user:
    pay(scope = global),
    other(scope = global),
    refunds(scope = global, namespace = "refunds"),
    mine(scope = user),
    optional(scope = global, optional),
    webhook(scope = global, header = "webhook-id"),
    declines(scope = global, cache = "2xx, 402"),
    all(scope = global, cache = "all"),
    retries(scope = global, retry = "5xx"),
    all_but_503(scope = global, cache = "all", retry = "503"),
    brief(scope = global, ttl = "300ms", lease = "1500ms"),
    waits(scope = global, wait = "50s"),
    impatient(scope = global, wait = "50ms"),
    leased(scope = global, lease = "1s"),
    reruns(scope = global, lease = "1s", on_crash = rerun),
    patient(scope = global, lease = "1s", on_crash = rerun, wait = "50s"),
}

pub async fn serve(idem: &Idempotency, probe: &Probe) -> Server {
    serve_routes(routes(), idem, probe).await
}

pub async fn serve_routes(routes: Router<Probe>, idem: &Idempotency, probe: &Probe) -> Server {
    Server::start(routes.layer(idem.layer()).with_state(probe.clone())).await
}

/// With a deadline that a busy machine does not miss.
pub async fn unhurried(url: &str) -> Idempotency {
    Idempotency::builder(connect(url).await)
        .store_deadline(Duration::from_secs(20))
        .build()
}

/// Why connecting fails.
pub async fn refusal(url: &str) -> String {
    Idempotency::connect(url).await.expect_err(url).to_string()
}

/// Enough keys to reach every node of a Cluster.
fn keys(batch: &str) -> impl Iterator<Item = String> {
    (0..30).map(move |key| format!("{{{batch}}}{key}"))
}

/// Sends a batch of keys, and retries each as a client should.
pub async fn buy(server: &Server, batch: &str, verdict: &str) {
    for key in keys(batch) {
        server.retry("/pay", &key).await.is(verdict);
    }
}

/// Sends the same keys together, and retries none.
pub async fn buy_at_once(server: &Server, batch: &str, verdict: &str) {
    join_all(keys(batch).map(async |key| server.post("/pay", &key).await.is(verdict))).await;
}

pub async fn slot_of(node: &Redis, idem: &Idempotency, key: &str) -> u16 {
    node.run(&format!("CLUSTER KEYSLOT {}", redis_key(id(idem, key))))
        .await
}

pub fn redis_key(id: RecordId) -> String {
    format!("idem:{}", BASE64_URL_SAFE_NO_PAD.encode(id.as_bytes()))
}

/// The id of a key in the global scope.
pub fn id(idem: &Idempotency, key: &str) -> RecordId {
    idem.admin().record_id("", Global, key).unwrap()
}

pub async fn report(idem: &Idempotency, key: &str) -> admin::Report {
    idem.admin().inspect(id(idem, key)).await.unwrap().unwrap()
}

pub async fn state(idem: &Idempotency, key: &str) -> Option<admin::State> {
    idem.admin()
        .inspect(id(idem, key))
        .await
        .unwrap()
        .map(|report| report.state)
}

pub async fn count(idem: &Idempotency, state: admin::State) -> usize {
    idem.admin()
        .list()
        .try_concat()
        .await
        .unwrap()
        .iter()
        .filter(|report| report.state == state)
        .count()
}

pub async fn becomes(idem: &Idempotency, key: &str, wanted: Option<admin::State>) {
    until(&format!("{key} is {wanted:?}"), async || {
        state(idem, key).await == wanted
    })
    .await;
}

/// Waits until `key` has been renewed this many times, by the store's account. Three make a lease.
pub async fn renewed(idem: &Idempotency, key: &str, times: usize) {
    let left = async || {
        idem.admin()
            .inspect(id(idem, key))
            .await
            .unwrap()
            .expect("the record expired")
            .expires_in
    };
    for _ in 0..times {
        let mut before = left().await;
        until("the lease is renewed", async || {
            std::mem::replace(&mut before, left().await) + std::time::Duration::from_millis(100)
                < before
        })
        .await;
    }
}

pub fn app_binary() -> Command {
    Command::new(env!("CARGO_BIN_EXE_app"))
}

/// `tests/run release backlogs` has the full size. A few batches make the same point sooner.
pub fn backlog(full: usize) -> usize {
    if std::env::var_os("FULL_BACKLOG").is_some() {
        full
    } else {
        800
    }
}
