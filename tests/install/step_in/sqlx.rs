//! `step_in` with sqlx, which is the same in 0.8 and 0.9.

use axum::{Router, extract::State, http::StatusCode, routing::post};
use idem_runtime::{Attempt, Idempotency, idempotent};
use sqlx::PgPool;

#[idempotent(scope = global, on_crash = rerun)]
async fn order(State(db): State<PgPool>, attempt: Attempt, sku: String) -> Result<(), StatusCode> {
    let step = attempt.step_in("order", &db, async |tx| {
        let inserted = sqlx::query("INSERT INTO orders (sku) VALUES ($1)")
            .bind(&sku)
            .execute(tx)
            .await;
        inserted.map(drop).or(Err(StatusCode::SERVICE_UNAVAILABLE))
    });
    step.await
}

pub fn routes(idem: &Idempotency, db: PgPool) -> Router {
    Router::new()
        .route("/orders", post(order))
        .layer(idem.layer())
        .with_state(db)
}
