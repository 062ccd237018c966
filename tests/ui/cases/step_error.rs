use std::fmt;

use axum::http::StatusCode;
use idem_runtime::{Attempt, database::Database, idempotent};

/// As `sqlx::Error`, it knows nothing of idem.
async fn charge(_key: String) -> Result<u64, fmt::Error> {
    Ok(1)
}

#[idempotent(scope = global, on_crash = rerun)]
async fn in_a_call(attempt: Attempt) -> Result<String, StatusCode> {
    let receipt = attempt.call("charge", |key| charge(key)).await.or(Err(StatusCode::BAD_GATEWAY))?;
    Ok(receipt.to_string())
}

async fn in_a_step(attempt: Attempt) -> Result<u64, axum::BoxError> {
    Ok(attempt.step("price", charge(String::new())).await?)
}

async fn in_a_step_in<D: Database>(attempt: Attempt, db: D) -> Result<(), axum::BoxError> {
    attempt.step_in("order", &db, async |_| charge(String::new()).await).await?;
    Ok(())
}

fn main() {}
