use axum::http::StatusCode;
use idem_runtime::{Attempt, database::Database, idempotent};

struct Connection;

async fn charge(_key: String) -> Result<u64, StatusCode> {
    Ok(1)
}

async fn refund(_key: String, _charge: u64) -> Result<(), StatusCode> {
    Ok(())
}

async fn take(_tx: &mut Connection, _units: u64) -> Result<u64, StatusCode> {
    Ok(1)
}

#[idempotent(scope = global, on_crash = resume)]
async fn forgets_the_doubt(attempt: Attempt) -> Result<(), StatusCode> {
    attempt.call("charge", charge).undo(|key, charge: u64| refund(key, charge)).await?;
    Ok(())
}

async fn has_no_key(attempt: Attempt) -> Result<u64, StatusCode> {
    attempt.call("charge", charge).undo(|_| refund(String::new(), 1)).await
}

async fn gives_a_future(attempt: Attempt) -> Result<u64, StatusCode> {
    attempt.call("charge", charge).undo(refund(String::new(), 1)).await
}

async fn returns_no_result(attempt: Attempt) -> Result<u64, StatusCode> {
    attempt.call("charge", charge).undo(async |_, _| ()).await
}

async fn takes_another_result(attempt: Attempt, db: impl Database<Connection = Connection>) -> Result<u64, StatusCode> {
    let reserve = attempt.step_in("reserve", &db, async |tx| take(tx, 1).await);
    reserve.undo(async |tx, _: String| take(tx, 1).await).await
}

async fn takes_no_result(attempt: Attempt, db: impl Database<Connection = Connection>) -> Result<u64, StatusCode> {
    let reserve = attempt.step_in("reserve", &db, async |tx| take(tx, 1).await);
    reserve.undo(async |tx| take(tx, 1).await).await
}

async fn undoes_a_plain_step(attempt: Attempt) -> Result<u64, StatusCode> {
    attempt.step("price", charge(String::new())).undo(|key, _| refund(key, 1)).await
}

fn main() {}
