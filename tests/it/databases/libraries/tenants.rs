//! Tenants' schemas and tenants' pools, in each other library.

use idem_runtime::{Idempotency, database::Database};
use idem_tests::{MariaDb, MySql, Postgres, until};

use super::{deadpool, deadpool012, diesel, mysql, sea_orm, sqlx08};
use crate::databases::{
    pools::evicted_pools_are_let_go,
    sqlite_file,
    tenants::{a_body_does_not_move_its_row, deliver_in},
};

async fn on_postgres<D: Database>(open: impl AsyncFn(&str) -> D) {
    let postgres = Postgres::start(&[]).await;
    a_body_does_not_move_its_row(&open(&postgres.url()).await).await;
    let in_schema = async |url: &str, schema: &str| {
        open(&format!("{url}?options=-csearch_path%3D{schema}")).await
    };
    evicted_pools_are_let_go(4, in_schema).await;
}

#[tokio::test]
async fn in_sqlx08() {
    on_postgres(async |url| sqlx08(url, 1, 100)).await;
}

#[tokio::test]
async fn in_deadpool() {
    on_postgres(async |url| deadpool(url, 1)).await;
    on_postgres(async |url| deadpool012(url, 1)).await;
}

/// There a connection that idem closes makes room for whoever is next in the queue.
#[tokio::test]
async fn a_deadpool_that_always_has_a_queue_still_gives_a_new_connection() {
    let postgres = Postgres::start(&[]).await;
    let db = deadpool(&postgres.url(), 2);
    let mut others = tokio::task::JoinSet::new();
    for db in vec![db.clone(); 8] {
        others.spawn(async move {
            while let Ok(client) = db.get().await {
                let set = "SET search_path = elsewhere";
                client.batch_execute(set).await.unwrap();
            }
        });
    }
    until("there is a queue", async || db.status().waiting > 0).await;
    let step = deliver_in(&Idempotency::memory(), "k", &db, "SELECT 1", Ok(1)).await;
    assert_eq!(step, Ok(1));
}

#[tokio::test]
async fn in_diesel() {
    on_postgres(async |url| diesel(url, 1)).await;
}

#[tokio::test]
async fn in_sea_orm() {
    on_postgres(async |url| sea_orm(url, 1).await).await;
    let (mariadb, (_folder, file)) = (MariaDb::start(&[]).await, sqlite_file());
    for url in [mariadb.url(), file] {
        a_body_does_not_move_its_row(&sea_orm(&url, 1).await).await;
    }
}

#[tokio::test]
async fn in_sqlx_on_mysql_and_mariadb() {
    let (server, mariadb) = tokio::join!(MySql::start(), MariaDb::start(&[]));
    for url in [server.url(), mariadb.url()] {
        a_body_does_not_move_its_row(&mysql(&url, 1).await).await;
    }
}
