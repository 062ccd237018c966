//! The suite, on sqlx 0.9 and on an adapter that a user has written.

use std::ops::{Deref, DerefMut};

use axum::BoxError;
use futures_util::FutureExt;
use idem_runtime::{
    database::{Database, Dialect, Value},
    testing::check_adapter,
};
use idem_tests::{PgBouncer, Postgres, shop::sql, until};
use sqlx::{
    Executor, PgConnection, PgPool,
    pool::PoolConnection,
    postgres::{PgConnectOptions, PgPoolOptions},
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions},
};
use tempfile::TempDir;

use super::pool;

/// The suite on a server with this default isolation level. It then makes sure that no connection
/// is in a transaction.
pub async fn on_postgres<D: Database>(
    level: &str,
    connections: usize,
    open: impl AsyncFnOnce(&str) -> D,
) {
    let postgres = Postgres::start(&[&format!("default_transaction_isolation={level}")]).await;
    let db = open(&postgres.url()).await;
    check_adapter(&db, connections).await;
    let busy = "SELECT query FROM pg_stat_activity WHERE state LIKE 'idle in transaction%'";
    until("no transaction is open", async || {
        sql(&postgres.url(), busy).await.is_empty()
    })
    .await;
}

pub async fn behind_pgbouncer<D: Database>(open: impl AsyncFnOnce(&str) -> D) {
    let postgres = Postgres::start(&[]).await;
    let bouncer = PgBouncer::start(&postgres).await;
    check_adapter(&open(&bouncer.url()).await, 5).await;
}

#[tokio::test]
async fn sqlx_on_postgres() {
    on_postgres("read committed", 5, async |url| pool(url, 5).await).await;
}

#[tokio::test]
async fn sqlx_at_repeatable_read_with_a_pool_of_one() {
    on_postgres("repeatable read", 1, async |url| pool(url, 1).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn sqlx_at_serializable() {
    on_postgres("serializable", 5, async |url| pool(url, 5).await).await;
}

#[tokio::test]
async fn sqlx_behind_pgbouncer() {
    behind_pgbouncer(async |url| {
        let options = url
            .parse::<PgConnectOptions>()
            .unwrap()
            .statement_cache_capacity(0);
        PgPoolOptions::new()
            .max_connections(5)
            .connect_lazy_with(options)
    })
    .await;
}

async fn on_sqlite(mode: SqliteJournalMode, connections: u8) {
    let folder = TempDir::new().unwrap();
    let options = SqliteConnectOptions::new()
        .filename(folder.path().join("shop.db"))
        .create_if_missing(true);
    let options = options
        .journal_mode(mode)
        .synchronous(sqlx::sqlite::SqliteSynchronous::Off);
    let db = SqlitePoolOptions::new()
        .max_connections(connections.into())
        .connect_with(options)
        .await
        .unwrap();
    check_adapter(&db, connections.into()).await;
}

#[tokio::test]
async fn sqlx_on_sqlite() {
    on_sqlite(SqliteJournalMode::Wal, 5).await;
}

#[tokio::test]
async fn sqlx_on_sqlite_with_a_journal_and_a_pool_of_one() {
    on_sqlite(SqliteJournalMode::Delete, 1).await;
}

/// Its fault is that a transaction which is dropped goes back to the pool as it is.
#[derive(Clone)]
struct Careless(PgPool);

struct Begun(PoolConnection<sqlx::Postgres>);

impl Database for Careless {
    type Connection = PgConnection;
    type Transaction = Begun;

    fn dialect(&self) -> Dialect {
        Dialect::Postgres
    }

    fn id(&self) -> usize {
        self.0.id()
    }

    async fn begin(&self) -> Result<Begun, BoxError> {
        let mut connection = self.0.acquire().await?;
        connection.execute("BEGIN").await?;
        Ok(Begun(connection))
    }

    async fn commit(mut begun: Begun) -> Result<(), BoxError> {
        Self::batch(&mut begun, "COMMIT").await
    }

    async fn rollback(mut begun: Begun) -> Result<(), BoxError> {
        Self::batch(&mut begun, "ROLLBACK").await
    }

    async fn query(
        connection: &mut PgConnection,
        sql: &'static str,
        values: &[Value<'_>],
    ) -> Result<Vec<(Vec<u8>, i64)>, BoxError> {
        PgPool::query(connection, sql, values).await
    }

    async fn batch(connection: &mut PgConnection, sql: &'static str) -> Result<(), BoxError> {
        PgPool::batch(connection, sql).await
    }
}

impl Deref for Begun {
    type Target = PgConnection;

    fn deref(&self) -> &PgConnection {
        &self.0
    }
}

impl DerefMut for Begun {
    fn deref_mut(&mut self) -> &mut PgConnection {
        &mut self.0
    }
}

#[tokio::test]
async fn the_suite_fails_an_adapter_that_does_not_roll_back_on_drop() {
    let postgres = Postgres::start(&[]).await;
    let db = Careless(pool(&postgres.url(), 3).await);
    let panic = std::panic::AssertUnwindSafe(check_adapter(&db, 3))
        .catch_unwind()
        .await
        .unwrap_err();
    let message = panic.downcast::<String>().unwrap();
    assert!(message.contains("Panics commits nothing"), "{message}");
}
