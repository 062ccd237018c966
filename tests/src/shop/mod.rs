//! The `app` binary's outside world: a ledger of effects that outlives any application process.

mod checkouts;
mod services;

use std::{
    collections::{HashMap, HashSet},
    process::Command,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{Json, Router, http::StatusCode, routing::post};
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use sqlx::{AssertSqlSafe, Connection, PgConnection, SqliteConnection};

use self::services::Services;
pub use self::{
    checkouts::{Act, Effect, Fate},
    services::ServiceCall,
};
use crate::{Client, Probe, Process, Server, free_port, store_env};

/// Where a handler has got to. It tells the ledger at each, and waits for the answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Point {
    BeforeSteps,
    /// The card has been charged, and the handler has yet to hear so.
    Charged,
    BetweenSteps,
    Emailed,
    AfterSteps,
    BeforeCommit,
    AfterCommit,
    /// The fraud check of `/checkout`, which has no effect.
    Screened,
    /// An effect of `/checkout` or its undo, of which the handler has yet to hear.
    Checkout(Act),
    /// `/checkout` has asked whether the bank has approved, and has yet to hear the answer.
    Looked,
}

pub const POINTS: [Point; 7] = [
    Point::BeforeSteps,
    Point::Charged,
    Point::BetweenSteps,
    Point::Emailed,
    Point::AfterSteps,
    Point::BeforeCommit,
    Point::AfterCommit,
];

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Event {
    pub point: Point,
    pub intent: String,
    pub process: u32,
    /// As a gateway does, the ledger counts calls with one key as one.
    pub downstream_key: Option<String>,
}

type Effects = HashMap<(Point, String), HashSet<String>>;

pub struct Ledger {
    server: Server,
    effects: Arc<Mutex<Effects>>,
    services: Arc<Mutex<Services>>,
}

impl Ledger {
    /// `hook` runs after any effect. It can hold the handler there, or make it fail by giving
    /// `false`.
    pub async fn start(
        hook: impl Fn(Event) -> BoxFuture<'static, bool> + Clone + Send + Sync + 'static,
    ) -> Self {
        let effects = Arc::<Mutex<Effects>>::default();
        let services = Arc::<Mutex<Services>>::default();
        let (called, same_hook) = (services.clone(), hook.clone());
        let serve = async move |Json(call): Json<ServiceCall>| {
            let answer = called.lock().unwrap().answer(&call);
            let event = Event {
                point: Point::Checkout(call.act),
                intent: call.intent.to_string(),
                process: call.process,
                downstream_key: Some(call.key),
            };
            if same_hook(event).await {
                answer
            } else {
                Err(StatusCode::GATEWAY_TIMEOUT)
            }
        };
        let (asked, same_hook) = (services.clone(), hook.clone());
        let look = async move |Json(event): Json<Event>| {
            let (approval, intent) = (Act::Make(Effect::Approval), event.intent.parse().unwrap());
            let is_approved = asked.lock().unwrap().count(approval, intent) > 0;
            let is_answered = same_hook(event).await;
            is_answered
                .then_some(Json(is_approved))
                .ok_or(StatusCode::GATEWAY_TIMEOUT)
        };
        let book = effects.clone();
        let record = async move |Json(event): Json<Event>| {
            let id = event
                .downstream_key
                .clone()
                .unwrap_or_else(|| fastrand::u128(..).to_string());
            if event.downstream_key.is_some() || event.point == Point::Charged {
                book.lock()
                    .unwrap()
                    .entry((event.point, event.intent.clone()))
                    .or_default()
                    .insert(id.clone());
            }
            if hook(event).await {
                Ok(id)
            } else {
                Err(StatusCode::PAYMENT_REQUIRED)
            }
        };
        let router = Router::new()
            .route("/", post(record))
            .route("/approved", post(look))
            .route("/services", post(serve));
        Self {
            server: Server::start(router).await,
            effects,
            services,
        }
    }

    /// Has `probe` hold the first handler that reaches the point in `trap`.
    pub async fn holding(probe: &Probe, trap: &Arc<Mutex<Option<Point>>>) -> Self {
        let (probe, trap) = (probe.clone(), trap.clone());
        Self::start(move |event| {
            let (probe, sprung) = (
                probe.clone(),
                trap.lock().unwrap().take_if(|point| *point == event.point),
            );
            Box::pin(async move { sprung.is_none() || probe.run().await > 0 })
        })
        .await
    }

    pub fn effects(&self, point: Point, intent: &str) -> usize {
        self.effects
            .lock()
            .unwrap()
            .get(&(point, intent.to_owned()))
            .map_or(0, HashSet::len)
    }

    /// Has the services of `/checkout` forget each key this long after its first use.
    pub fn forget_keys_after(&self, memory: Duration) {
        self.services.lock().unwrap().memory = Some(memory);
    }

    /// Has the bank approve the payment of the checkout that it is given. That sends no webhook.
    pub fn bank(&self) -> impl Fn(u64) + Clone + Send + use<> {
        let services = self.services.clone();
        move |intent| services.lock().unwrap().approve(intent)
    }

    /// How often a service has done this for a checkout.
    pub fn acts(&self, act: Act, intent: u64) -> usize {
        self.services.lock().unwrap().count(act, intent)
    }
}

/// One process of the `app` binary.
pub struct App {
    pub client: Client,
    pub process: Process,
    /// What its crashed processes had logged.
    pub last_words: String,
    command: Command,
}

impl App {
    pub async fn start(mut command: Command, store_url: &str, ledger: &Ledger) -> Self {
        let port = free_port();
        command
            .envs(store_env(store_url))
            .env("PORT", port.to_string())
            .env("LEDGER_PORT", ledger.server.port.to_string());
        Self {
            client: Client::new(port),
            process: Process::spawn(&mut command).listening(port).await,
            last_words: String::new(),
            command,
        }
    }

    /// Kills it with SIGKILL, and starts another on its port without waiting for that one.
    pub fn crash(&mut self) {
        self.process.stop();
        self.last_words += &self.process.output();
        self.process = Process::spawn(&mut self.command);
    }
}

/// No constraint, so that a second order would show.
pub const ORDERS: &str = "CREATE TABLE orders (intent TEXT NOT NULL, receipt TEXT NOT NULL)";

/// Runs SQL on either database, and returns the first column of each row.
pub async fn sql(url: &str, statement: &str) -> Vec<String> {
    use sqlx::Row;
    let statement = sqlx::raw_sql(AssertSqlSafe(statement));
    if url.starts_with("sqlite:") {
        let rows = statement
            .fetch_all(&mut SqliteConnection::connect(url).await.unwrap())
            .await;
        rows.unwrap().iter().map(|row| row.get(0)).collect()
    } else {
        let rows = statement
            .fetch_all(&mut PgConnection::connect(url).await.unwrap())
            .await;
        rows.unwrap().iter().map(|row| row.get(0)).collect()
    }
}
