//! `step_in(..).undo(..)` in each other library, on each of its databases.

use idem_tests::{MariaDb, MySql, Postgres};

use super::{deadpool, diesel, mysql, sea_orm, sqlx08};
use crate::databases::{run, sqlite_file, undos::undoes};

undoes!(with_sqlx08, sqlx08_postgres::PgPool, |tx, sql| {
    sqlx08_core::query::query(&sql).execute(tx)
});
undoes!(with_deadpool, deadpool_postgres::Pool, |tx, sql| tx
    .execute(&sql, &[]));
undoes!(
    with_diesel,
    diesel_async::pooled_connection::deadpool::Pool<diesel_async::AsyncPgConnection>,
    |tx, sql| diesel_async::RunQueryDsl::execute(diesel::sql_query(sql), tx)
);
undoes!(with_sea_orm, sea_orm::DatabaseConnection, |tx, sql| {
    sea_orm::ConnectionTrait::execute_unprepared(tx, &sql)
});
undoes!(with_mysql, sqlx::MySqlPool, |tx, sql| sqlx::query(
    sqlx::AssertSqlSafe(sql)
)
.execute(tx));

const AFRESH: &str = "DROP TABLE stock, idem_steps";

#[tokio::test]
async fn on_postgres() {
    let postgres = Postgres::start(&[]).await;
    let url = postgres.url();
    let cleaner = deadpool(&url, 1);
    with_sqlx08::check(sqlx08(&url, 1, 100)).await;
    run(&cleaner, AFRESH).await;
    with_deadpool::check(deadpool(&url, 1)).await;
    run(&cleaner, AFRESH).await;
    with_diesel::check(diesel(&url, 1)).await;
    run(&cleaner, AFRESH).await;
    with_sea_orm::check(sea_orm(&url, 1).await).await;
}

#[tokio::test]
async fn on_mysql_and_mariadb() {
    let (server, mariadb) = tokio::join!(MySql::start(), MariaDb::start(&[]));
    for url in [server.url(), mariadb.url()] {
        with_mysql::check(mysql(&url, 1).await).await;
        run(&mysql(&url, 1).await, AFRESH).await;
        with_sea_orm::check(sea_orm(&url, 1).await).await;
    }
}

#[tokio::test]
async fn on_sqlite() {
    let (_folder, url) = sqlite_file();
    with_sea_orm::check(sea_orm(&url, 1).await).await;
}
