//! The suite for each other library, a handler in each, and the ways in which each can end a
//! transaction unseen.

mod split_reads;
mod tenants;
mod undos;

use std::time::Duration;

use axum::{BoxError, Router, extract::State, http::StatusCode, routing::post};
use deadpool_postgres::tokio_postgres;
use diesel_async::{
    AsyncConnection, AsyncPgConnection,
    pooled_connection::{AsyncDieselConnectionManager, deadpool::Pool as DieselPool},
};
use idem_runtime::{Attempt, AttemptError, Idempotency, idempotent, testing::check_adapter};
use idem_tests::{MariaDb, MySql, Probe, Proxy, Server, shop::sql, until};
use sea_orm::{ConnectionTrait, DatabaseConnection};
use sqlx::{Executor, MySqlPool, mysql::MySqlPoolOptions};
use sqlx08_core::{connection::Connection as _, query::query as query08};

use super::{
    adapters::{behind_pgbouncer, on_postgres},
    with_orders,
};

fn sqlx08(url: &str, connections: u32, cache: usize) -> sqlx08_postgres::PgPool {
    let options = url
        .parse::<sqlx08_postgres::PgConnectOptions>()
        .unwrap()
        .statement_cache_capacity(cache);
    sqlx08_postgres::PgPoolOptions::new()
        .max_connections(connections)
        .connect_lazy_with(options)
}

fn deadpool(url: &str, connections: usize) -> deadpool_postgres::Pool {
    let manager = deadpool_postgres::Manager::new(
        url.parse().unwrap(),
        deadpool_postgres::tokio_postgres::NoTls,
    );
    deadpool_postgres::Pool::builder(manager)
        .max_size(connections)
        .build()
        .unwrap()
}

/// As deadpool-postgres 0.14.1 has it. Cargo cannot build that beside 0.14.2.
struct OnDeadpool012(String);

impl deadpool012::managed::Manager for OnDeadpool012 {
    type Type = Box<tokio_postgres::Client>;
    type Error = tokio_postgres::Error;

    async fn create(&self) -> Result<Self::Type, Self::Error> {
        let (client, connection) = tokio_postgres::connect(&self.0, tokio_postgres::NoTls).await?;
        tokio::spawn(connection);
        Ok(client.into())
    }

    async fn recycle(
        &self,
        client: &mut Self::Type,
        _: &deadpool012::managed::Metrics,
    ) -> deadpool012::managed::RecycleResult<Self::Error> {
        Ok(client.batch_execute("").await?)
    }
}

fn deadpool012(url: &str, connections: usize) -> deadpool012::managed::Pool<OnDeadpool012> {
    deadpool012::managed::Pool::builder(OnDeadpool012(url.into()))
        .max_size(connections)
        .build()
        .unwrap()
}

#[tokio::test]
async fn with_the_deadpool_of_an_older_lock_file() {
    on_postgres("read committed", 1, async |url| deadpool012(url, 1)).await;
}

fn diesel(url: &str, connections: usize) -> DieselPool<AsyncPgConnection> {
    DieselPool::builder(AsyncDieselConnectionManager::new(url))
        .max_size(connections)
        .build()
        .unwrap()
}

async fn sea_orm(url: &str, connections: u32) -> DatabaseConnection {
    let mut options = sea_orm::ConnectOptions::new(url);
    options.max_connections(connections);
    sea_orm::Database::connect(options).await.unwrap()
}

async fn mysql(url: &str, connections: u32) -> MySqlPool {
    MySqlPoolOptions::new()
        .max_connections(connections)
        .connect(url)
        .await
        .unwrap()
}

/// Each library with a pool of five at one isolation level, and with a pool of one at the other.
macro_rules! suites {
    ($($library:ident($url:ident, $size:ident) $open:expr,)*) => {$(
        mod $library {
            #[tokio::test]
            async fn at_serializable() {
                super::on_postgres("serializable", 5, async |$url| { let $size = 5; $open }).await;
            }

            #[tokio::test]
            async fn at_repeatable_read_with_a_pool_of_one() {
                super::on_postgres("repeatable read", 1, async |$url| { let $size = 1; $open }).await;
            }
        }
    )*};
}

suites! {
    with_sqlx08(url, size) super::sqlx08(url, size, 100),
    with_deadpool(url, size) super::deadpool(url, size),
    with_diesel(url, size) super::diesel(url, size),
    with_sea_orm(url, size) super::sea_orm(url, size).await,
}

#[tokio::test]
async fn sqlx08_behind_pgbouncer() {
    behind_pgbouncer(async |url| sqlx08(url, 5, 0)).await;
}

#[tokio::test]
async fn deadpool_behind_pgbouncer() {
    behind_pgbouncer(async |url| deadpool(url, 5)).await;
}

async fn on_mariadb<D: idem_runtime::database::Database>(
    level: &str,
    connections: usize,
    open: impl AsyncFnOnce(&str) -> D,
) {
    let mariadb = MariaDb::start(&[&format!("--transaction-isolation={level}")]).await;
    let (db, watcher) = (open(&mariadb.url()).await, mysql(&mariadb.url(), 1).await);
    check_adapter(&db, connections).await;
    let busy = "SELECT 1 FROM information_schema.innodb_trx";
    until("no transaction is open", async || {
        // The server refreshes this table only if nobody has read it for a tenth of a second.
        tokio::time::sleep(Duration::from_millis(150)).await;
        watcher.fetch_all(busy).await.unwrap().is_empty()
    })
    .await;
}

#[tokio::test]
async fn sqlx_on_mariadb() {
    on_mariadb("REPEATABLE-READ", 5, async |url| mysql(url, 5).await).await;
}

#[tokio::test]
async fn sqlx_on_mariadb_at_serializable_with_a_pool_of_one() {
    on_mariadb("SERIALIZABLE", 1, async |url| mysql(url, 1).await).await;
}

#[tokio::test]
async fn sea_orm_on_mariadb_at_serializable() {
    on_mariadb("SERIALIZABLE", 5, async |url| sea_orm(url, 5).await).await;
}

#[tokio::test]
async fn sqlx_on_mysql_with_its_default_sign_in() {
    let server = MySql::start().await;
    let db = mysql(&server.url(), 5).await;
    let sign_in =
        "SELECT 1 FROM mysql.user WHERE user = 'shop' AND plugin = 'caching_sha2_password'";
    db.fetch_one(sign_in).await.unwrap();
    check_adapter(&db, 5).await;
}

#[tokio::test]
async fn sea_orm_on_mysql() {
    let server = MySql::start().await;
    check_adapter(&sea_orm(&server.url(), 5).await, 5).await;
}

#[tokio::test]
async fn sea_orm_on_sqlite() {
    let folder = tempfile::TempDir::new().unwrap();
    check_adapter(
        &sea_orm(
            &format!("sqlite://{}/shop.db?mode=rwc", folder.path().display()),
            5,
        )
        .await,
        5,
    )
    .await;
}

#[tokio::test]
async fn sea_orm_tells_its_databases_apart_and_names_one_that_is_disconnected() {
    let dbs = [
        sea_orm("sqlite::memory:", 1).await,
        sea_orm("sqlite::memory:", 1).await,
        DatabaseConnection::default(),
    ];
    let idem = Idempotency::memory();
    let job = idem.once("jobs", "k", &(), async move |attempt| {
        for (number, db) in dbs.iter().enumerate() {
            attempt
                .step_in(&number.to_string(), db, async |_| Ok::<_, AttemptError>(()))
                .await?;
        }
        Ok::<_, AttemptError>(())
    });
    let error = job.await.unwrap_err().to_string();
    assert!(
        error.starts_with(r#"step "2" failed"#) && error.contains("Disconnected"),
        "{error}"
    );
}

#[derive(Clone)]
struct Pools {
    sqlx08: sqlx08_postgres::PgPool,
    deadpool: deadpool_postgres::Pool,
    diesel: DieselPool<AsyncPgConnection>,
    sea_orm: DatabaseConnection,
}

struct Failed;

impl<E: std::error::Error> From<E> for Failed {
    fn from(_: E) -> Self {
        Self
    }
}

impl axum::response::IntoResponse for Failed {
    fn into_response(self) -> axum::response::Response {
        StatusCode::INTERNAL_SERVER_ERROR.into_response()
    }
}

const INSERT: &str = "INSERT INTO orders VALUES ($1, '')";

async fn insert_with_diesel(
    tx: &mut AsyncPgConnection,
    intent: &str,
) -> diesel::QueryResult<usize> {
    use diesel_async::RunQueryDsl;
    diesel::sql_query(INSERT)
        .bind::<diesel::sql_types::Text, _>(intent)
        .execute(tx)
        .await
}

#[idempotent(scope = global, on_crash = resume)]
async fn in_each(
    State(pools): State<Pools>,
    attempt: Attempt,
    intent: String,
) -> Result<(), Failed> {
    let sqlx08 = attempt.step_in("sqlx08", &pools.sqlx08, async |tx| {
        Ok::<_, Failed>(query08(INSERT).bind(&intent).execute(tx).await.map(drop)?)
    });
    sqlx08.await?;
    let deadpool = attempt.step_in("deadpool", &pools.deadpool, async |tx| {
        Ok::<_, Failed>(
            tx.execute(&tx.prepare_cached(INSERT).await?, &[&intent])
                .await?,
        )
    });
    deadpool.await?;
    let diesel = attempt.step_in("diesel", &pools.diesel, async |tx| {
        Ok::<_, Failed>(
            tx.transaction(async |tx| insert_with_diesel(tx, &intent).await)
                .await?,
        )
    });
    diesel.await?;
    let sea_orm = attempt.step_in("sea_orm", &pools.sea_orm, async |tx| {
        let insert = sea_orm::Statement::from_sql_and_values(
            tx.get_database_backend(),
            INSERT,
            [(&intent).into()],
        );
        Ok(tx.execute_raw(insert).await.map(drop)?)
    });
    sea_orm.await
}

#[tokio::test]
async fn a_handler_borrows_its_parameters_in_each_library() {
    let (_postgres, url) = with_orders(&[]).await;
    let pools = Pools {
        sqlx08: sqlx08(&url, 1, 100),
        deadpool: deadpool(&url, 1),
        diesel: diesel(&url, 1),
        sea_orm: sea_orm(&url, 1).await,
    };
    for idem in [Idempotency::memory(), Idempotency::memory()] {
        idem.resume("each", in_each, pools.clone());
        let router = Router::new()
            .route("/", post(in_each))
            .layer(idem.layer())
            .with_state(pools.clone());
        Server::start(router)
            .await
            .post("/", "k")
            .body("text/plain", "mug")
            .await
            .is("200");
    }
    assert_eq!(sql(&url, "SELECT intent FROM orders").await, ["mug"; 4]);
}

#[tokio::test]
async fn a_savepoint_that_fails_or_is_dropped_does_not_pass_for_a_commit() {
    let (_postgres, url) = with_orders(&[]).await;
    let (idem, sqlx08, diesel) = (Idempotency::memory(), sqlx08(&url, 1, 100), diesel(&url, 1));
    let in_sqlx08 = idem.once("jobs", "sqlx08", &(), async move |attempt| {
        let step = attempt.step_in("order", &sqlx08, async |tx| {
            query08(INSERT).bind("k").execute(&mut *tx).await?;
            query08("SELECT 1 / 0").execute(&mut *tx).await.unwrap_err();
            tx.begin().await.unwrap_err();
            Ok::<_, BoxError>(())
        });
        step.await
    });
    assert!(
        in_sqlx08
            .await
            .unwrap_err()
            .to_string()
            .contains("no longer open")
    );
    let sea_orm = sea_orm(&url, 1).await;
    let in_sea_orm = idem.once("jobs", "sea_orm", &(), async move |attempt| {
        let step = attempt.step_in("order", &sea_orm, async |tx| {
            tx.execute_unprepared("INSERT INTO orders VALUES ('k', ''); SELECT 1 / 0")
                .await
                .unwrap_err();
            for _ in 0..2 {
                _ = sea_orm::TransactionTrait::begin(tx).await;
            }
            Ok::<_, BoxError>(())
        });
        step.await
    });
    assert!(
        in_sea_orm
            .await
            .unwrap_err()
            .to_string()
            .contains("no longer open")
    );
    let in_diesel = idem.once("jobs", "diesel", &(), async move |attempt| {
        let step = attempt.step_in("order", &diesel, async |tx| {
            insert_with_diesel(tx, "k").await?;
            let (reached, is_reached) = tokio::sync::oneshot::channel();
            let inner = tx.transaction(async |_| {
                _ = reached.send(());
                std::future::pending::<diesel::QueryResult<()>>().await
            });
            futures_util::future::select(Box::pin(inner), is_reached).await;
            Ok::<_, BoxError>(())
        });
        step.await
    });
    assert!(
        in_diesel
            .await
            .unwrap_err()
            .to_string()
            .contains("was left open")
    );
    assert_eq!(
        sql(
            &url,
            "SELECT intent FROM orders UNION ALL SELECT 'row' FROM idem_steps"
        )
        .await,
        [""; 0]
    );
}

#[tokio::test]
async fn a_deadlock_that_is_swallowed_on_mariadb_is_no_success() {
    let mariadb = MariaDb::start(&[]).await;
    let (idem, db, probe) = (
        Idempotency::memory(),
        mysql(&mariadb.url(), 3).await,
        Probe::holding(),
    );
    db.execute("CREATE TABLE stock (id INT PRIMARY KEY, taken INT); INSERT INTO stock VALUES (1, 0), (2, 0)")
        .await
        .unwrap();
    let take = |one: i32, other: i32| {
        let (db, probe) = (db.clone(), probe.clone());
        let job = idem.once("jobs", one, &(), async move |attempt| {
            let step = attempt.step_in("take", &db, async |tx| {
                let update =
                    |id| sqlx::query("UPDATE stock SET taken = taken + 1 WHERE id = ?").bind(id);
                update(one).execute(&mut *tx).await?;
                probe.run().await;
                _ = update(other).execute(tx).await;
                Ok::<_, BoxError>(())
            });
            step.await
        });
        tokio::spawn(job.into_future())
    };
    let both = [take(1, 2), take(2, 1)];
    probe.started(2).await;
    probe.release_all();
    let errors: Vec<_> = futures_util::future::join_all(both)
        .await
        .into_iter()
        .filter_map(|job| job.unwrap().err())
        .collect();
    assert!(
        matches!(&errors[..], [error] if error.to_string().contains("own_code_ended_its_transaction")),
        "{errors:?}"
    );
    assert_eq!(
        sqlx::query_scalar::<_, i32>("SELECT taken FROM stock")
            .fetch_all(&db)
            .await
            .unwrap(),
        [1, 1]
    );
}

#[tokio::test]
async fn a_body_that_is_dropped_while_mariadb_prepares_leaves_its_pool_whole() {
    let mariadb = MariaDb::start(&[]).await;
    let options = MySqlPoolOptions::new()
        .max_connections(1)
        .acquire_timeout(Duration::from_secs(20));
    let (proxy, attempt) = (Proxy::to(mariadb.port).await, Attempt::unguarded());
    let db = options
        .connect(
            &mariadb
                .url()
                .replace(&mariadb.port.to_string(), &proxy.port.to_string()),
        )
        .await
        .unwrap();
    let (sent, was_sent) = tokio::sync::oneshot::channel();
    let step = attempt.step_in("order", &db, async |tx| {
        _ = sent.send(());
        Ok::<_, BoxError>(
            sqlx::query("SELECT ?")
                .bind(1)
                .execute(tx)
                .await
                .map(drop)?,
        )
    });
    // The proxy runs on this thread, so no answer has come.
    tokio::select! {
        biased;
        ended = step => panic!("{ended:?}"),
        _ = was_sent => {}
    }
    db.execute("SELECT 1").await.unwrap();
}
