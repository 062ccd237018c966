//! `step_in` with sqlx 0.9, on MySQL or MariaDB.

use axum::{Router, extract::State, http::StatusCode, routing::post};
use idem_runtime::{Attempt, Idempotency, idempotent};
use sqlx::MySqlPool;

#[idempotent(scope = global, on_crash = rerun)]
async fn order(
    State(db): State<MySqlPool>,
    attempt: Attempt,
    sku: String,
) -> Result<(), StatusCode> {
    let step = attempt.step_in("order", &db, async |tx| {
        let inserted = sqlx::query("INSERT INTO orders (sku) VALUES (?)")
            .bind(&sku)
            .execute(tx)
            .await;
        inserted.map(drop).or(Err(StatusCode::SERVICE_UNAVAILABLE))
    });
    step.await
}

pub fn routes(idem: &Idempotency, db: MySqlPool) -> Router {
    Router::new()
        .route("/orders", post(order))
        .layer(idem.layer())
        .with_state(db)
}
