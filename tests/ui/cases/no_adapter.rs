use axum::{extract::State, http::StatusCode};
use idem_runtime::{Attempt, idempotent};

#[derive(Clone)]
struct Pool;
struct Connection;

#[idempotent(scope = global, on_crash = rerun)]
async fn order(State(db): State<Pool>, attempt: Attempt) -> Result<String, StatusCode> {
    attempt.step_in("order", &db, async |tx| Ok(tx.insert("mug").await)).await
}

#[idempotent(scope = global, on_crash = resume)]
async fn in_a_helper(State(db): State<Pool>, attempt: Attempt) -> Result<String, StatusCode> {
    let order = attempt.step_in("order", &db, async |tx| insert(tx).await).await?;
    Ok(order)
}

async fn insert(_: &mut Connection) -> Result<String, StatusCode> {
    Ok(String::new())
}

fn main() {}
