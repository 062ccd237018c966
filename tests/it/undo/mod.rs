//! Requests that are taken back, and the shop that their tests share.

mod databases;
mod endings;
mod failures;
mod killed_processes;
mod misuse;
mod operator;
mod put_off;

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{
    Router,
    body::{Body, to_bytes},
    extract::State,
    http::{Request, StatusCode},
    routing::post,
};
use idem_runtime::{Attempt, Idempotency, admin, idempotent};
use idem_tests::Reply;
use tokio::time::{Instant, advance, sleep};
use tower::ServiceExt;

use crate::support::report;

/// The outside world. As a gateway does, it counts calls with one key as one.
#[derive(Clone, Default)]
struct Shop(Arc<Mutex<Books>>);

#[derive(Default)]
struct Books {
    effects: Vec<&'static str>,
    keys: HashSet<String>,
    calls: HashMap<&'static str, usize>,
    failing: HashMap<&'static str, StatusCode>,
}

impl Shop {
    fn failing(failures: &[(&'static str, u16)]) -> Self {
        let shop = Self::default();
        for (effect, status) in failures {
            shop.0
                .lock()
                .unwrap()
                .failing
                .insert(effect, StatusCode::from_u16(*status).unwrap());
        }
        shop
    }

    fn mend(&self, effect: &str) {
        self.0.lock().unwrap().failing.remove(effect);
    }

    /// A call that has no effect, outside any step.
    fn check(&self, effect: &'static str) -> Result<(), StatusCode> {
        let mut books = self.0.lock().unwrap();
        *books.calls.entry(effect).or_default() += 1;
        books
            .failing
            .get(effect)
            .map_or(Ok(()), |status| Err(*status))
    }

    async fn step(&self, attempt: &Attempt, effect: &'static str) -> Result<(), StatusCode> {
        let call = async {
            tokio::task::yield_now().await;
            self.check(effect)?;
            let mut books = self.0.lock().unwrap();
            if books.keys.insert(attempt.downstream_key(effect)) {
                books.effects.push(effect);
            }
            Ok(())
        };
        attempt.step(effect, call).await
    }

    /// The step `effect`, and then an undo whose step has the undo's own name.
    async fn step_with(
        &self,
        attempt: &Attempt,
        effect: &'static str,
        undo: &'static str,
    ) -> Result<(), StatusCode> {
        self.step(attempt, effect).await?;
        let shop = self.clone();
        Ok(attempt.undo(undo, async move |attempt| shop.step(&attempt, undo).await)?)
    }

    async fn sell(&self, attempt: &Attempt) -> Result<StatusCode, StatusCode> {
        self.check("handler")?;
        self.step_with(attempt, "reserve", "put back").await?;
        self.step_with(attempt, "charge", "refund").await?;
        self.step(attempt, "ship").await?;
        Ok(StatusCode::CREATED)
    }

    /// In the order in which each first happened.
    fn effects(&self) -> Vec<&'static str> {
        self.0.lock().unwrap().effects.clone()
    }

    fn calls(&self, effect: &str) -> usize {
        self.0
            .lock()
            .unwrap()
            .calls
            .get(effect)
            .copied()
            .unwrap_or_default()
    }

    fn open(&self, idem: &Idempotency) -> Router {
        idem.resume("pay", pay, self.clone());
        idem.resume("brief", brief, self.clone());
        idem.resume("gives up", gives_up, self.clone());
        let routes = Router::new()
            .route("/pay", post(pay))
            .route("/brief", post(brief));
        routes
            .route("/gives-up", post(gives_up))
            .layer(idem.layer())
            .with_state(self.clone())
    }
}

const ALL_UNDONE: [&str; 4] = ["reserve", "charge", "refund", "put back"];

#[idempotent(scope = global, on_crash = resume, optional, unguarded = pay_unguarded)]
async fn pay(State(shop): State<Shop>, attempt: Attempt) -> Result<StatusCode, StatusCode> {
    shop.sell(&attempt).await
}

/// It is given up within seconds.
#[idempotent(scope = global, on_crash = resume, ttl = "5s", lease = "1s")]
async fn brief(State(shop): State<Shop>, attempt: Attempt) -> Result<StatusCode, StatusCode> {
    shop.sell(&attempt).await
}

#[idempotent(scope = global, on_crash = resume, on_give_up = undo, ttl = "5s", lease = "1s")]
async fn gives_up(State(shop): State<Shop>, attempt: Attempt) -> Result<StatusCode, StatusCode> {
    shop.sell(&attempt).await
}

/// With no socket, so that time may be paused. An empty key is none.
pub async fn ask(app: &Router, path: &str, key: &str) -> Reply {
    let head = Request::post(path);
    let head = if key.is_empty() {
        head
    } else {
        head.header("Idempotency-Key", key)
    };
    let (head, body) = app
        .clone()
        .oneshot(head.body(Body::empty()).unwrap())
        .await
        .unwrap()
        .into_parts();
    Reply {
        status: head.status.as_u16(),
        headers: head.headers,
        body: to_bytes(body, usize::MAX).await.unwrap(),
    }
}

async fn resumption(idem: &Idempotency, key: &str) -> admin::Resumption {
    report(idem, key).await.resumption.unwrap()
}

/// With time paused, lets a request have all its tries, in 70 minutes. Once its pauses are long, time
/// passes in jumps, which spares the resumer thousands of looks at its index.
pub async fn all_tries() {
    let end = Instant::now() + Duration::from_mins(70);
    sleep(Duration::from_mins(1)).await;
    while Instant::now() < end {
        advance(Duration::from_secs(14)).await;
        sleep(Duration::from_secs(1)).await;
    }
}

/// Waits until the request has been given up, and says how its last attempt ended.
pub async fn given_up(idem: &Idempotency, key: &str) -> Option<admin::Ended> {
    crate::support::becomes(idem, key, Some(admin::State::Unknown)).await;
    resumption(idem, key).await.ended
}

pub async fn completed(idem: &Idempotency, key: &str) {
    crate::support::becomes(idem, key, Some(admin::State::Completed)).await;
}
