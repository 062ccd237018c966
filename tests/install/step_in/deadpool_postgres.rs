//! `step_in` with tokio-postgres.

use axum::{Router, extract::State, http::StatusCode, routing::post};
use deadpool_postgres::Pool;
use idem_runtime::{Attempt, Idempotency, idempotent};

#[idempotent(scope = global, on_crash = rerun)]
async fn order(State(db): State<Pool>, attempt: Attempt, sku: String) -> Result<(), StatusCode> {
    let step = attempt.step_in("order", &db, async |tx| {
        let inserted = tx
            .execute("INSERT INTO orders (sku) VALUES ($1)", &[&sku])
            .await;
        inserted.map(drop).or(Err(StatusCode::SERVICE_UNAVAILABLE))
    });
    step.await
}

pub fn routes(idem: &Idempotency, db: Pool) -> Router {
    Router::new()
        .route("/orders", post(order))
        .layer(idem.layer())
        .with_state(db)
}
