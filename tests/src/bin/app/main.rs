//! An application for tests to kill and pause. Its effects are in a ledger in another process.
//!
//! With `RELEASE=1` or `2` it resumes `/resumed`, whose handler the second release has rewritten.
//! With `PATIENCE_MS`, such an attempt has that long once its client has gone, and a quarter of it
//! for the charge. With `DATABASE_URL`, it serves `/booked` from that Postgres, and `/checkout`
//! writes there too. `DOWNSTREAM_TTL_MS` is the `downstream_ttl` of `/checkout`.

mod checkout;

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::{Path, Query, Request, State},
    http::StatusCode,
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Response},
    routing::{get, post},
    serve::ListenerExt,
};
use idem_runtime::{Attempt, Global, Idempotency, idempotent, store};
use idem_tests::{
    Client,
    shop::{Event, Point},
};
use serde::{Deserialize, Serialize};
use sqlx::{PgConnection, PgPool, Postgres, Sqlite};

struct World {
    ledger: Client,
    store_url: String,
    patience: Duration,
    downstream_ttl: Duration,
    db: Option<PgPool>,
}

impl World {
    async fn reach(
        &self,
        point: Point,
        intent: &str,
        downstream_key: Option<String>,
    ) -> Result<String, StatusCode> {
        let event = Event {
            point,
            intent: intent.to_owned(),
            process: std::process::id(),
            downstream_key,
        };
        // A ledger that does not answer may have acted. A panic says so.
        let reply = self
            .ledger
            .request("POST", "/")
            .json(&serde_json::to_string(&event).unwrap())
            .await;
        if reply.status == 200 {
            Ok(reply.text().to_owned())
        } else {
            Err(StatusCode::PAYMENT_REQUIRED)
        }
    }

    /// It does nothing on a store with no transaction.
    async fn write_order(
        &self,
        attempt: &Attempt,
        intent: &str,
        receipt: &str,
    ) -> Result<(), StatusCode> {
        let insert = "INSERT INTO orders VALUES ($1, $2)";
        let inserted = if self.store_url.starts_with("postgres") {
            let mut tx = attempt.transaction::<Postgres>().await?;
            sqlx::query(insert)
                .persistent(false)
                .bind(intent)
                .bind(receipt)
                .execute(&mut *tx)
                .await
                .map(drop)
        } else if self.store_url.starts_with("sqlite") {
            let mut tx = attempt.transaction::<Sqlite>().await?;
            sqlx::query(insert)
                .bind(intent)
                .bind(receipt)
                .execute(&mut *tx)
                .await
                .map(drop)
        } else {
            Ok(())
        };
        inserted.map_err(|_| StatusCode::SERVICE_UNAVAILABLE)
    }

    /// Only a failure before the charge is a refusal. With no transaction the ledger keeps the
    /// order, under its key.
    async fn sell(
        &self,
        attempt: &Attempt,
        intent: &str,
        release: u8,
    ) -> Result<Response, StatusCode> {
        let reach = async |point, key: Option<&str>| {
            let reached = self
                .reach(point, intent, key.map(|name| attempt.downstream_key(name)))
                .await;
            reached.map_err(|_| StatusCode::SERVICE_UNAVAILABLE)
        };
        // For the others, nothing is saved when the charge's answer is lost.
        if intent
            .parse()
            .is_ok_and(|intent: u64| intent.is_multiple_of(8))
        {
            attempt
                .step("check", self.reach(Point::BeforeSteps, intent, None))
                .await?;
        }
        let charge = attempt.step("charge", reach(Point::Charged, Some("charge")));
        let charge = tokio::time::timeout(self.patience / 4, charge)
            .await
            .or(Err(StatusCode::SERVICE_UNAVAILABLE))??;
        reach(Point::AfterSteps, None).await?;
        let (number, is_resumed) = (attempt.number(), attempt.is_resumed());
        let receipt = format!(
            "{charge} attempt {number} resumed {is_resumed} release {release} {}",
            fastrand::u64(..)
        );
        self.write_order(attempt, intent, &receipt).await?;
        reach(Point::BeforeCommit, Some("order")).await?;
        Ok((StatusCode::CREATED, receipt).into_response())
    }
}

/// Nothing but idem stands between a retry and a second charge.
#[idempotent(scope = global, lease = "1s")]
async fn charge(
    State(world): State<Arc<World>>,
    Path(intent): Path<String>,
) -> Result<(StatusCode, String), StatusCode> {
    world.reach(Point::BeforeSteps, &intent, None).await?;
    Ok((
        StatusCode::CREATED,
        world.reach(Point::Charged, &intent, None).await?,
    ))
}

/// The same, before a gateway that charges and then times out.
#[idempotent(scope = global, lease = "1s")]
async fn doubt(State(world): State<Arc<World>>, Path(intent): Path<String>) -> StatusCode {
    _ = world.reach(Point::Charged, &intent, None).await;
    [StatusCode::REQUEST_TIMEOUT, StatusCode::GATEWAY_TIMEOUT][fastrand::usize(..2)]
}

#[idempotent(scope = global, lease = "1s", on_crash = rerun)]
async fn order(
    State(world): State<Arc<World>>,
    Path(intent): Path<String>,
    attempt: Attempt,
) -> Result<(StatusCode, String), StatusCode> {
    let (reach, key) = (
        |point, key| world.reach(point, &intent, key),
        |name| Some(attempt.downstream_key(name)),
    );
    reach(Point::BeforeSteps, None).await?;
    let charge = attempt
        .step("charge", reach(Point::Charged, key("charge")))
        .await?;
    reach(Point::BetweenSteps, None).await?;
    attempt
        .step("email", reach(Point::Emailed, key("email")))
        .await?;
    reach(Point::AfterSteps, None).await?;

    // Each run's receipt differs, so a second response cannot pass for the first.
    let receipt = format!(
        "{charge} attempt {} {}",
        attempt.number(),
        fastrand::u64(..)
    );
    world.write_order(&attempt, &intent, &receipt).await?;
    reach(Point::BeforeCommit, None).await?;
    Ok((StatusCode::CREATED, receipt))
}

/// It has the default lease, which a client's default deadline must outlast.
#[idempotent(scope = global, on_crash = rerun)]
async fn leased(
    State(world): State<Arc<World>>,
    Path(intent): Path<String>,
    attempt: Attempt,
) -> Result<Response, StatusCode> {
    world.sell(&attempt, &intent, 1).await
}

/// Its `ttl` is short enough for a soak to show the sweep.
#[idempotent(scope = global, lease = "1s", ttl = "1m", on_crash = rerun)]
async fn booked(
    State(world): State<Arc<World>>,
    Path(intent): Path<String>,
    attempt: Attempt,
) -> Result<(StatusCode, String), StatusCode> {
    let db = world.db.as_ref().ok_or(StatusCode::NOT_FOUND)?;
    // The ledger so counts first attempts, of which there are two if the store has lost the record.
    let first = (attempt.number() == 1).then(|| fastrand::u64(..).to_string());
    world.reach(Point::BeforeSteps, &intent, first).await?;
    let hold = attempt
        .step_in("reserve", db, async |tx| {
            book(tx, &format!("hold {intent}"), "").await
        })
        .await?;
    attempt
        .step(
            "charge",
            world.reach(
                Point::Charged,
                &intent,
                Some(attempt.downstream_key("charge")),
            ),
        )
        .await?;
    let receipt = attempt.step_in("order", db, async |tx| {
        let receipt = book(tx, &intent, &hold).await?;
        world
            .reach(Point::BeforeCommit, &intent, None)
            .await
            .map(|_| receipt)
    });
    Ok((StatusCode::CREATED, receipt.await?))
}

/// Each run's receipt differs.
async fn book(tx: &mut PgConnection, intent: &str, after: &str) -> Result<String, StatusCode> {
    let receipt = format!("{after}{:016x}", fastrand::u64(..));
    let inserted = sqlx::query("INSERT INTO orders VALUES ($1, $2)")
        .bind(intent)
        .bind(&receipt)
        .execute(tx)
        .await;
    inserted
        .map(|_| receipt)
        .or(Err(StatusCode::SERVICE_UNAVAILABLE))
}

#[derive(Serialize, Deserialize)]
struct Extras {
    note: Option<String>,
}

#[idempotent(scope = global, lease = "1s", on_crash = resume)]
async fn resumed(
    State(world): State<Arc<World>>,
    Path(intent): Path<String>,
    _: Query<Extras>,
    attempt: Attempt,
) -> Result<Response, StatusCode> {
    world.sell(&attempt, &intent, 1).await
}

/// It is given up within seconds.
#[idempotent(scope = global, lease = "1s", ttl = "5s", on_crash = resume)]
async fn brief(
    State(world): State<Arc<World>>,
    Path(intent): Path<String>,
    attempt: Attempt,
) -> Result<Response, StatusCode> {
    world.sell(&attempt, &intent, 1).await
}

/// It has six pages, each of which takes a quarter of `detach_limit`.
#[idempotent(scope = global, lease = "1s", on_crash = resume)]
async fn export(State(world): State<Arc<World>>, attempt: Attempt) -> Result<String, StatusCode> {
    attempt.reply(StatusCode::ACCEPTED).await?;
    for page in (1..=6).map(|page| page.to_string()) {
        let write = async {
            tokio::time::sleep(world.patience / 4).await;
            world.reach(Point::BetweenSteps, &page, None).await
        };
        attempt.step(&page, write).await?;
    }
    Ok(format!("attempt {}", attempt.number()))
}

#[derive(Serialize, Deserialize)]
struct MoreExtras {
    note: Option<String>,
    #[serde(default)]
    gift: bool,
}

#[idempotent(scope = global, lease = "1s", on_crash = resume)]
async fn rewritten(
    attempt: Attempt,
    _: Query<MoreExtras>,
    Path(intent): Path<String>,
    State(world): State<Arc<World>>,
) -> Result<Response, StatusCode> {
    world.sell(&attempt, &intent, 2).await
}

async fn after_commit(
    State(world): State<Arc<World>>,
    Path(intent): Path<String>,
    request: Request,
    next: Next,
) -> Response {
    let response = next.run(request).await;
    if response.status().is_success() && !response.headers().contains_key("idempotent-replayed") {
        _ = world.reach(Point::AfterCommit, &intent, None).await;
    }
    response
}

#[tokio::main(worker_threads = 2)]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    tracing_subscriber::fmt()
        .with_env_filter("warn")
        .with_ansi(false)
        .init();
    let store_url = std::env::var("IDEM_URL")?;
    let store = store::connect(&store_url).await?;
    let millis = |name| std::env::var(name).map_or(Ok(300_000), |ms| ms.parse());
    let patience = Duration::from_millis(millis("PATIENCE_MS")?);
    let downstream_ttl = Duration::from_millis(millis("DOWNSTREAM_TTL_MS")?);
    let idem = Idempotency::builder(store.clone()).build();
    let resuming = Idempotency::builder(store).detach_limit(patience).build();
    let db = std::env::var("DATABASE_URL")
        .ok()
        .map(|url| PgPool::connect_lazy(&url))
        .transpose()?;
    let ledger = Client::new(std::env::var("LEDGER_PORT")?.parse()?);
    let world = Arc::new(World {
        ledger,
        store_url,
        patience,
        downstream_ttl,
        db,
    });
    let is_rewritten = std::env::var("RELEASE").ok().map(|release| release == "2");
    match is_rewritten {
        Some(true) => resuming.resume("sell", rewritten, world.clone()),
        Some(false) => {
            resuming.resume("sell", resumed, world.clone());
            resuming.resume("brief", brief, world.clone());
        }
        None => {}
    }
    if is_rewritten.is_some() {
        resuming.resume("checkout", checkout::checkout, world.clone());
        resuming.resume("export", export, world.clone());
        resuming.resume("stepped", checkout::stepped, world.clone());
    }
    let woken = resuming.clone();
    let webhook = async move |Path(key): Path<String>| {
        let id = woken.admin().record_id("", Global, key);
        woken.wake(id.expect("it is a key")).await
    };
    let resumable = Router::new()
        .route("/webhook/{key}", post(webhook))
        .route("/checkout/{intent}", post(checkout::checkout))
        .route("/stepped/{intent}", post(checkout::stepped))
        .route(
            "/resumed/{intent}",
            if is_rewritten == Some(true) {
                post(rewritten)
            } else {
                post(resumed)
            },
        )
        .route("/export", post(export))
        .route("/brief/{intent}", post(brief));
    let router = Router::new()
        .route("/charge/{intent}", post(charge))
        .route("/doubt/{intent}", post(doubt))
        .route("/", get("A page, for a browser's requests to come from."))
        .route("/leased/{intent}", post(leased))
        .route("/booked/{intent}", post(booked))
        .route(
            "/order/{intent}",
            post(order).layer(from_fn_with_state(world.clone(), after_commit)),
        )
        .layer(idem.layer())
        .merge(resumable.layer(resuming.layer()))
        .with_state(world);
    let listener =
        tokio::net::TcpListener::bind(("127.0.0.1", std::env::var("PORT")?.parse()?)).await?;
    Ok(axum::serve(
        listener.tap_io(|socket| _ = socket.set_nodelay(true)),
        router,
    )
    .await?)
}
