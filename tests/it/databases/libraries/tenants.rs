//! Tenants' schemas and tenants' pools, in each other library.

use idem_runtime::database::Database;
use idem_tests::{MariaDb, MySql, Postgres};

use super::{deadpool, deadpool012, diesel, mysql, sea_orm, sqlx08};
use crate::databases::{
    pools::evicted_pools_are_let_go, sqlite_file, tenants::a_body_does_not_move_its_row,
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
