//! The handler with writes to Postgres, each in a transaction of its own.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    http::{HeaderMap, StatusCode},
    routing::post,
};
use durare::{DurableContext, DurableEngine, PostgresProvider, Tx, WorkflowOptions, params};
use idem_runtime::{Attempt, Idempotency, idempotent};
use sqlx::{PgConnection, PgPool, postgres::PgPoolOptions};

use crate::{Order, Receipt, User, Way, bare};

pub const TABLE: &str = "CREATE TABLE lines (id bigserial PRIMARY KEY, sku text NOT NULL)";
const CONNECTIONS: u32 = 16;
const THREE: [&str; 3] = ["reserve", "charge", "order"];

type Reply = Result<(StatusCode, Json<Receipt>), StatusCode>;

pub async fn write(tx: &mut PgConnection, sku: &str) -> Result<i64, StatusCode> {
    Ok(
        sqlx::query_scalar("INSERT INTO lines (sku) VALUES ($1) RETURNING id")
            .bind(sku)
            .fetch_one(tx)
            .await
            .unwrap(),
    )
}

/// With `resume`, since the peer also finishes a request with no client.
#[idempotent(scope = user.0, on_crash = resume)]
async fn three(
    user: User,
    State(db): State<PgPool>,
    attempt: Attempt,
    order: Json<Order>,
) -> Reply {
    for name in THREE {
        attempt
            .step_in(name, &db, async |tx| write(tx, &order.sku).await)
            .await?;
    }
    Ok(bare(user, order).await)
}

#[durare::transaction]
async fn line(ctx: &DurableContext, tx: &mut Tx<'_>, sku: String) -> durare::Result<i64> {
    Ok(tx
        .query_one(
            "INSERT INTO lines (sku) VALUES (?) RETURNING id",
            &params![sku],
        )
        .await?
        .get("id"))
}

#[durare::workflow]
async fn checkout(ctx: DurableContext, order: Order) -> durare::Result<Order> {
    for _ in THREE {
        line(&ctx, order.sku.clone()).await?;
    }
    Ok(order)
}

async fn peer(
    user: User,
    State(engine): State<Arc<DurableEngine>>,
    headers: HeaderMap,
    order: Json<Order>,
) -> Reply {
    let id = format!(
        "{}:{}",
        user.0,
        headers["idempotency-key"].to_str().unwrap()
    );
    let started = engine
        .start_with(Checkout, order.0, WorkflowOptions::with_id(id))
        .await
        .unwrap();
    Ok(bare(user, Json(started.await.unwrap())).await)
}

pub async fn router(way: Way, store_url: &str) -> Router {
    let url = std::env::var("DATABASE_URL").unwrap();
    if way == Way::Durare {
        // It keeps one connection to listen on.
        let pool = sqlx08::postgres::PgPoolOptions::new().max_connections(CONNECTIONS + 1);
        let pool = pool.test_before_acquire(false).connect(&url).await.unwrap();
        let engine = DurableEngine::new(Arc::new(PostgresProvider::from_pool(pool)))
            .await
            .unwrap();
        engine.launch().await.unwrap();
        return Router::new()
            .route("/pay", post(peer))
            .with_state(Arc::new(engine));
    }
    let db = PgPoolOptions::new()
        .max_connections(CONNECTIONS)
        .test_before_acquire(false);
    let (db, idem) = (
        db.connect(&url).await.unwrap(),
        Idempotency::connect(store_url).await.unwrap(),
    );
    idem.resume("pay", three, db.clone());
    Router::new()
        .route("/pay", post(three))
        .layer(idem.layer())
        .with_state(db)
}
