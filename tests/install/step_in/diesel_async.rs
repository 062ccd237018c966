//! `step_in` with diesel-async.

use axum::{Router, extract::State, http::StatusCode, routing::post};
use diesel::ExpressionMethods;
use diesel_async::{AsyncPgConnection, RunQueryDsl, pooled_connection::deadpool::Pool};
use idem_runtime::{Attempt, Idempotency, idempotent};

#[idempotent(scope = global, on_crash = rerun)]
async fn order(
    State(db): State<Pool<AsyncPgConnection>>,
    attempt: Attempt,
    sku: String,
) -> Result<(), StatusCode> {
    let step = attempt.step_in("order", &db, async |tx| {
        let inserted = diesel::insert_into(orders::table)
            .values(orders::sku.eq(&sku))
            .execute(tx)
            .await;
        inserted.map(drop).or(Err(StatusCode::SERVICE_UNAVAILABLE))
    });
    step.await
}

pub fn routes(idem: &Idempotency, db: Pool<AsyncPgConnection>) -> Router {
    Router::new()
        .route("/orders", post(order))
        .layer(idem.layer())
        .with_state(db)
}

diesel::table! {
    orders (id) {
        id -> BigInt,
        sku -> Text,
    }
}
