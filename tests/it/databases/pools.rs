//! Pools that come and go, as with one for each tenant.

use std::time::Duration;

use axum::BoxError;
use idem_runtime::{
    Idempotency,
    database::{Database, Dialect, Value},
};
use idem_tests::{Postgres, shop::sql, until};
use sqlx::{AssertSqlSafe, Executor, PgConnection, PgPool, postgres::PgPoolOptions};

use super::{order, pool, with_orders};

async fn step<D: Database>(idem: &Idempotency, db: &D, key: &str) {
    let db = db.clone();
    let job = idem.once("jobs", key, &(), async move |attempt| {
        attempt
            .step_in("order", &db, async |_| Ok::<_, BoxError>(()))
            .await
    });
    job.await.unwrap();
}

async fn no_connection_is_left(url: &str) {
    let others = "SELECT '' FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()";
    until("every pool is gone", async || {
        sql(url, others).await.is_empty()
    })
    .await;
}

/// `open` takes a URL and a tenant's schema. Each pool is gone before the next is made, so the
/// allocator gives the next its address, and with it its `id`.
pub async fn evicted_pools_are_let_go<D: Database>(
    tenants: usize,
    open: impl AsyncFn(&str, &str) -> D,
) {
    let postgres = Postgres::start(&[]).await;
    let (url, idem) = (postgres.url(), Idempotency::memory());
    for tenant in (0..tenants).map(|number| format!("tenant_{number}")) {
        sql(&url, &format!("CREATE SCHEMA {tenant}")).await;
        step(&idem, &open(&url, &tenant).await, &tenant).await;
        no_connection_is_left(&url).await;
        let rows = format!("SELECT count(*)::text FROM {tenant}.idem_steps");
        assert_eq!(sql(&url, &rows).await, ["1"]);
    }
}

fn in_schema(url: &str, schema: &str) -> PgPool {
    let set = format!("SET search_path = {schema}");
    let options = PgPoolOptions::new().after_connect(move |connection, _| {
        let set = AssertSqlSafe(set.clone());
        Box::pin(async move { connection.execute(set).await.map(drop) })
    });
    options.connect_lazy(url).unwrap()
}

#[tokio::test]
async fn each_tenants_pool_has_its_own_table_and_goes_when_it_is_evicted() {
    evicted_pools_are_let_go(10, async |url, schema| in_schema(url, schema)).await;
}

/// An adapter with only the methods that earlier releases had. Every one has the same `id`.
#[derive(Clone)]
struct AsReleased(PgPool);

impl Database for AsReleased {
    type Connection = PgConnection;
    type Transaction = <PgPool as Database>::Transaction;

    fn dialect(&self) -> Dialect {
        Dialect::Postgres
    }

    fn id(&self) -> usize {
        1
    }

    async fn begin(&self) -> Result<Self::Transaction, BoxError> {
        Database::begin(&self.0).await
    }

    async fn commit(transaction: Self::Transaction) -> Result<(), BoxError> {
        PgPool::commit(transaction).await
    }

    async fn rollback(transaction: Self::Transaction) -> Result<(), BoxError> {
        PgPool::rollback(transaction).await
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

#[tokio::test]
async fn so_does_that_of_an_adapter_with_no_weak_handle() {
    evicted_pools_are_let_go(2, async |url, schema| AsReleased(in_schema(url, schema))).await;
}

#[tokio::test]
async fn such_an_adapter_passes_the_suite() {
    let open = async |url: &str| AsReleased(pool(url, 1).await);
    super::adapters::on_postgres("read committed", 1, open).await;
}

/// A row that expires after its process's first sweep is deleted by the second.
async fn is_swept_later(connection_limit: i32, meanwhile: impl AsyncFn(&Idempotency, &PgPool)) {
    let (_postgres, url) = with_orders(&[]).await;
    let role = format!(
        "CREATE ROLE app LOGIN CONNECTION LIMIT {connection_limit};
        GRANT ALL ON SCHEMA public TO app; GRANT ALL ON orders TO app"
    );
    sql(&url, &role).await;
    let (idem, db) = (
        Idempotency::memory(),
        pool(&url.replace("idem@", "app@"), 1).await,
    );
    order(&idem, &db, "k")
        .ttl(Duration::from_secs(3))
        .await
        .unwrap();
    let id = idem.admin().record_id("", "orders", "k").unwrap();
    let row = format!("SELECT '' FROM idem_steps WHERE left(encode(id, 'hex'), 32) = '{id}'");
    assert_eq!(sql(&url, &row).await.len(), 1);
    until("the row is swept", async || {
        // The sweep is twelve seconds away, so there is no use in asking often.
        tokio::time::sleep(Duration::from_millis(250)).await;
        meanwhile(&idem, &db).await;
        sql(&url, &row).await.is_empty()
    })
    .await;
}

#[tokio::test]
async fn an_idle_pool_is_swept_and_a_busy_one_needs_no_spare_connection() {
    let busy = async |idem: &Idempotency, db: &PgPool| {
        step(idem, db, &fastrand::u64(..).to_string()).await;
    };
    tokio::join!(is_swept_later(2, async |_, _| {}), is_swept_later(1, busy));
}
