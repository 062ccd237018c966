//! Behind a proxy that sends a read to a replica unless it is in a transaction, as `MaxScale` does.
//! An adapter stands in for the proxy, and a server that never catches up for the replica.

use axum::BoxError;
use idem_runtime::{
    Idempotency,
    database::{Database, Dialect, Value},
};
use idem_tests::MariaDb;
use sqlx::{Executor, MySqlPool};

#[derive(Clone)]
struct Split {
    primary: MySqlPool,
    replica: MySqlPool,
}

struct Routed {
    primary: <MySqlPool as Database>::Transaction,
    replica: MySqlPool,
}

impl Database for Split {
    type Connection = Routed;
    type Transaction = Box<Routed>;

    fn dialect(&self) -> Dialect {
        Dialect::MySql
    }

    fn id(&self) -> usize {
        self.primary.id()
    }

    async fn begin(&self) -> Result<Box<Routed>, BoxError> {
        let primary = Database::begin(&self.primary).await?;
        let replica = self.replica.clone();
        Ok(Box::new(Routed { primary, replica }))
    }

    async fn commit(routed: Box<Routed>) -> Result<(), BoxError> {
        MySqlPool::commit(routed.primary).await
    }

    async fn rollback(routed: Box<Routed>) -> Result<(), BoxError> {
        MySqlPool::rollback(routed.primary).await
    }

    async fn query(
        routed: &mut Routed,
        sql: &'static str,
        values: &[Value<'_>],
    ) -> Result<Vec<(Vec<u8>, i64)>, BoxError> {
        let outside = "SELECT 1 FROM DUAL WHERE NOT @@in_transaction";
        let is_outside = routed.primary.fetch_optional(outside).await?.is_some();
        if is_outside && sql.trim_start().starts_with("SELECT") {
            MySqlPool::query(&mut *routed.replica.acquire().await?, sql, values).await
        } else {
            MySqlPool::query(&mut routed.primary, sql, values).await
        }
    }

    async fn batch(routed: &mut Routed, sql: &'static str) -> Result<(), BoxError> {
        MySqlPool::batch(&mut routed.primary, sql).await
    }
}

#[tokio::test]
async fn the_look_for_a_row_reaches_the_primary() {
    let servers = tokio::join!(MariaDb::start(&[]), MariaDb::start(&[]));
    let db = Split {
        primary: super::mysql(&servers.0.url(), 2).await,
        replica: super::mysql(&servers.1.url(), 2).await,
    };
    db.replica.execute(Dialect::MySql.schema()).await.unwrap();
    // The second has lost its record, and fails on the writes of the first. Only a look can tell.
    for ran in [Ok(7), Err("out of stock")] {
        let (idem, db) = (Idempotency::memory(), db.clone());
        let job = idem.once("jobs", "k", &(), async move |attempt| {
            let body = async |_: &mut Routed| ran.map_err(BoxError::from);
            attempt.step_in("reserve", &db, body).await
        });
        assert_eq!(job.await.unwrap(), 7);
    }
}
