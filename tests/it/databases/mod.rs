//! `step_in`. `tests/run databases` runs the libraries other than sqlx 0.9.

mod adapters;
mod applications;
mod handlers;
mod killed_processes;
#[cfg(feature = "databases")]
mod libraries;
mod pools;
mod postgres;
mod tenants;
mod undos;

use axum::BoxError;
use idem_runtime::{Attempt, Idempotency, OnCrash, Once, database::Database};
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

/// Commits `sql` through any library.
async fn run<D: Database>(db: &D, sql: &'static str) {
    let mut transaction = db.begin().await.unwrap();
    D::batch(&mut transaction, sql).await.unwrap();
    D::commit(transaction).await.unwrap();
}

/// The numbers that `sql` selects, in the columns that an adapter reads.
async fn numbers<D: Database>(db: &D, sql: &'static str) -> Vec<i64> {
    let mut transaction = db.begin().await.unwrap();
    let rows = D::query(&mut transaction, sql, &[]).await.unwrap();
    D::rollback(transaction).await.unwrap();
    rows.into_iter().map(|(_, number)| number).collect()
}

/// A folder, and the URL of a SQLite database in it.
fn sqlite_file() -> (tempfile::TempDir, String) {
    let folder = tempfile::TempDir::new().unwrap();
    let url = format!("sqlite://{}/shop.db?mode=rwc", folder.path().display());
    (folder, url)
}
