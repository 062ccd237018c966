//! `step_in` with SeaORM.

use axum::{Router, extract::State, http::StatusCode, routing::post};
use idem_runtime::{Attempt, Idempotency, idempotent};
use sea_orm::{ConnectionTrait, DatabaseConnection, sea_query::Query};

#[idempotent(scope = global, on_crash = rerun)]
async fn order(
    State(db): State<DatabaseConnection>,
    attempt: Attempt,
    sku: String,
) -> Result<(), StatusCode> {
    let step = attempt.step_in("order", &db, async |tx| {
        let mut insert = Query::insert();
        insert
            .into_table("orders")
            .columns(["sku"])
            .values_panic([(&sku).into()]);
        let inserted = tx.execute(&insert).await;
        inserted.map(drop).or(Err(StatusCode::SERVICE_UNAVAILABLE))
    });
    step.await
}

pub fn routes(idem: &Idempotency, db: DatabaseConnection) -> Router {
    Router::new()
        .route("/orders", post(order))
        .layer(idem.layer())
        .with_state(db)
}
