use axum::{extract::State, http::StatusCode};
use idem_runtime::{Attempt, idempotent};

#[derive(Clone)]
struct Pool;

#[idempotent(scope = global, on_crash = rerun)]
async fn order(State(db): State<Pool>, attempt: Attempt) -> Result<String, StatusCode> {
    attempt.step_in("order", &db, async |tx| Ok(tx.insert("mug").await)).await
}

fn main() {}
