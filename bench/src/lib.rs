//! One handler, served several ways, and what the benchmarks share.

mod redis_recipe;
mod sql_recipe;
pub mod steps;
pub mod turns;

use std::{
    process::Command,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use axum::{
    Json, Router,
    body::Body,
    extract::FromRequestParts,
    http::{HeaderMap, Request, StatusCode, header::AUTHORIZATION, request::Parts},
    routing::post,
};
use idem_runtime::{Idempotency, idempotent, store::MemoryStore};
use redis::IntoConnectionInfo;
use serde::{Deserialize, Serialize};

pub const REQUEST: &str = r#"{"sku":"enamel-mug-blue","quantity":2,"cents":2800,"currency":"EUR","note":"leave it with a neighbour"}"#;

static RUNS: AtomicU64 = AtomicU64::new(0);

/// How many times the handler has run in this process.
pub fn runs() -> u64 {
    RUNS.load(Relaxed)
}

/// How many times a second it runs, over the next second.
pub async fn live_rate() -> f64 {
    let (before, since) = (runs(), Instant::now());
    tokio::time::sleep(Duration::from_secs(1)).await;
    (runs() - before) as f64 / since.elapsed().as_secs_f64()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
#[value(rename_all = "lower")]
pub enum Way {
    /// No protection, under one layer that does nothing
    Bare,
    Recipe,
    Peer,
    Idem,
    /// idem, with `on_crash = resume`
    Resume,
    /// idem, with encryption
    Sealed,
    /// idem, with three `step_in` on Postgres
    ThreeSteps,
    /// Three transactional steps of the crate `durare`
    Durare,
}

#[derive(Clone, Deserialize, Serialize)]
struct Order {
    sku: String,
    quantity: u32,
    cents: u64,
    currency: String,
    note: String,
}

#[derive(Serialize)]
struct Receipt {
    id: u64,
    status: &'static str,
    customer: String,
    created: &'static str,
    order: Order,
}

#[derive(Serialize, Deserialize)]
struct User(String);

fn user(headers: &HeaderMap) -> Option<String> {
    Some(
        headers
            .get(AUTHORIZATION)?
            .to_str()
            .ok()?
            .strip_prefix("Bearer ")?
            .to_owned(),
    )
}

impl<S: Sync> FromRequestParts<S> for User {
    type Rejection = StatusCode;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, StatusCode> {
        user(&parts.headers)
            .map(Self)
            .ok_or(StatusCode::UNAUTHORIZED)
    }
}

/// The receipt is 200 bytes of JSON.
async fn bare(user: User, Json(order): Json<Order>) -> (StatusCode, Json<Receipt>) {
    let id = 1_000_000_000 + RUNS.fetch_add(1, Relaxed);
    (
        StatusCode::CREATED,
        Json(Receipt {
            id,
            status: "settled",
            customer: user.0,
            created: "2026-01-01T12:00:00Z",
            order,
        }),
    )
}

#[idempotent(scope = user.0)]
async fn guarded(user: User, order: Json<Order>) -> (StatusCode, Json<Receipt>) {
    bare(user, order).await
}

#[idempotent(scope = user.0, on_crash = resume)]
async fn resumable(user: User, order: Json<Order>) -> (StatusCode, Json<Receipt>) {
    bare(user, order).await
}

pub fn with_idem(idem: &Idempotency) -> Router {
    Router::new()
        .route("/pay", post(guarded))
        .layer(idem.layer())
}

pub async fn router(way: Way, url: &str) -> Router {
    // idem turns Nagle's algorithm off, so the others get that too.
    let client = || {
        let tcp = redis::io::tcp::TcpSettings::default().set_nodelay(true);
        redis::Client::open(url.into_connection_info().unwrap().set_tcp_settings(tcp)).unwrap()
    };
    match way {
        Way::Bare => Router::new()
            .route("/pay", post(bare))
            .layer(tower::layer::util::Identity::new()),
        Way::ThreeSteps | Way::Durare => steps::router(way, url).await,
        Way::Recipe if !url.starts_with("redis") => sql_recipe::router(url).await,
        Way::Recipe => Router::new()
            .route("/pay", post(redis_recipe::pay))
            .with_state(client().get_connection_manager().await.unwrap()),
        Way::Peer if url == "memory:" => {
            let store = idempotent::memory::MemoryStore::builder().try_build();
            let layer = idempotent::middleware::IdempotencyLayer::new(store.unwrap())
                .require_key(true)
                .scope(|parts| user(&parts.headers));
            Router::new().route("/pay", post(bare)).layer(layer)
        }
        Way::Peer => {
            let store = idempotent::valkey::ValkeyStore::with_client(client())
                .try_build()
                .await
                .unwrap();
            let layer = idempotent::middleware::IdempotencyLayer::new(store)
                .require_key(true)
                .scope(|parts| user(&parts.headers));
            Router::new().route("/pay", post(bare)).layer(layer)
        }
        Way::Idem if url == "memory:" => {
            with_idem(&Idempotency::builder(MemoryStore::with_capacity(4 << 30)).build())
        }
        Way::Idem => with_idem(&Idempotency::connect(url).await.unwrap()),
        Way::Resume => {
            let idem = Idempotency::connect(url).await.unwrap();
            idem.resume("pay", resumable, ());
            Router::new()
                .route("/pay", post(resumable))
                .layer(idem.layer())
        }
        Way::Sealed => {
            let store = idem_runtime::store::connect(url).await.unwrap();
            with_idem(&Idempotency::builder(store).encrypt_with([7; 32]).build())
        }
    }
}

/// The request that wrk sends, for benchmarks that have no socket.
pub fn request(key: u64) -> Request<Body> {
    let request = Request::post("/pay")
        .header(AUTHORIZATION, "Bearer alice")
        .header("content-type", "application/json");
    request
        .header(
            "idempotency-key",
            format!("6a6c1b87-ff63-48b1-9e65-{key:012}"),
        )
        .body(REQUEST.into())
        .unwrap()
}

/// It cycles through this many `keys`, or sends a new one each time for 0.
pub fn wrk(url: &str, connections: u64, seconds: u32, keys: u64) -> Command {
    let mut wrk = Command::new("wrk");
    wrk.current_dir(env!("CARGO_MANIFEST_DIR"));
    wrk.args(format!("-t1 -c{connections} -d{seconds}s -s load.lua {url} --").split(' '));
    wrk.args([REQUEST, &keys.to_string()]);
    wrk
}

/// The median, and then the quartiles.
pub fn spread(values: impl IntoIterator<Item = f64>, digits: usize) -> String {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let (median, lower, upper) = (
        values[values.len() / 2],
        values[values.len() / 4],
        values[values.len() * 3 / 4],
    );
    format!("{median:.digits$} ({lower:.digits$} to {upper:.digits$})")
}
