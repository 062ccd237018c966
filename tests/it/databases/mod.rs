//! `step_in`. `tests/run databases` runs the libraries other than sqlx 0.9.

mod adapters;
mod applications;
mod handlers;
mod killed_processes;
#[cfg(feature = "databases")]
mod libraries;
mod postgres;

use axum::BoxError;
use idem_runtime::{Attempt, Idempotency, OnCrash, Once};
use idem_tests::{
    Postgres,
    shop::{ORDERS, sql},
};
use sqlx::{PgConnection, PgPool, postgres::PgPoolOptions};

/// A server that has the table `orders`, and its URL.
pub async fn with_orders(settings: &[&str]) -> (Postgres, String) {
    let postgres = Postgres::start(settings).await;
    let url = postgres.url();
    sql(&url, ORDERS).await;
    (postgres, url)
}

pub async fn pool(url: &str, connections: u32) -> PgPool {
    PgPoolOptions::new()
        .max_connections(connections)
        .connect(url)
        .await
        .unwrap()
}

/// The receipt differs on every run.
pub async fn write_order(tx: &mut PgConnection, intent: &str) -> Result<String, BoxError> {
    let receipt = format!("secret-{}", fastrand::u64(..));
    sqlx::query("INSERT INTO orders VALUES ($1, $2)")
        .bind(intent)
        .bind(&receipt)
        .execute(tx)
        .await?;
    Ok(receipt)
}

fn order(idem: &Idempotency, db: &PgPool, key: &'static str) -> Once<String, BoxError> {
    let db = db.clone();
    idem.once("orders", key, &(), async move |attempt: Attempt| {
        attempt
            .step_in("order", &db, async |tx| write_order(tx, key).await)
            .await
    })
    .on_crash(OnCrash::Rerun)
}

pub async fn receipts(url: &str, intent: &str) -> Vec<String> {
    sql(
        url,
        &format!("SELECT receipt FROM orders WHERE intent = '{intent}'"),
    )
    .await
}
