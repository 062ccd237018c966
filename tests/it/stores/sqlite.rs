//! SQLite's one file and one writer, shared with the application and with other processes.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use axum::{
    Extension, Router,
    extract::FromRequestParts,
    http::{StatusCode, request::Parts},
    routing::post,
};
use futures_util::{StreamExt, future::join_all, stream};
use idem_runtime::{Attempt, AttemptError, Idempotency, idempotent, store::SqliteStore};
use idem_tests::{Backend, Kind, Probe, Server, shop::sql, until};
use sqlx::{Sqlite, SqlitePool, pool::PoolConnection, sqlite::SqlitePoolOptions};

use crate::support::{id, refusal, serve, serve_routes, unhurried};

/// The application's own transaction, which SQLite fails if anybody writes between its two
/// statements.
#[idempotent(scope = global)]
async fn count(Extension(pool): Extension<SqlitePool>) -> Result<StatusCode, String> {
    let work = async {
        let mut tx = pool.begin().await?;
        let before: i64 = sqlx::query_scalar("SELECT n FROM counter")
            .fetch_one(&mut *tx)
            .await?;
        tokio::time::sleep(Duration::from_millis(20)).await;
        sqlx::query("UPDATE counter SET n = ?")
            .bind(before + 1)
            .execute(&mut *tx)
            .await?;
        tx.commit().await
    };
    work.await
        .map(|()| StatusCode::CREATED)
        .map_err(|error| error.to_string())
}

/// Has the pool's connection from before the claim.
struct Held(PoolConnection<Sqlite>);

impl<S: Sync> FromRequestParts<S> for Held {
    type Rejection = ();

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ()> {
        Ok(Self(
            parts
                .extensions
                .get::<SqlitePool>()
                .unwrap()
                .acquire()
                .await
                .unwrap(),
        ))
    }
}

#[idempotent(scope = global)]
async fn holding(attempt: Attempt, Held(mut connection): Held) -> Result<StatusCode, AttemptError> {
    attempt
        .step("first", async { Ok::<_, AttemptError>(()) })
        .await?;
    sqlx::query("UPDATE counter SET n = n + 1")
        .execute(&mut *connection)
        .await
        .unwrap();
    Ok(StatusCode::CREATED)
}

#[idempotent(scope = global)]
async fn short(attempt: Attempt) -> Result<StatusCode, AttemptError> {
    let mut tx = attempt.transaction::<Sqlite>().await?;
    sqlx::query("UPDATE counter SET n = n + 1")
        .execute(&mut *tx)
        .await
        .unwrap();
    tokio::time::sleep(Duration::from_millis(10)).await;
    Ok(StatusCode::CREATED)
}

async fn with_a_pool_of_one(backend: &Backend) -> Server {
    sql(
        &backend.url,
        "CREATE TABLE IF NOT EXISTS counter AS SELECT 0 AS n",
    )
    .await;
    let pool = SqlitePoolOptions::new()
        .max_connections(1)
        .connect(&backend.url)
        .await
        .unwrap();
    let store = SqliteStore::from_pool(pool.clone()).await.unwrap();
    let idem = Idempotency::builder(store).build();
    let routes = Router::new()
        .route("/count", post(count))
        .route("/holding", post(holding))
        .route("/short", post(short));
    serve_routes(routes.layer(Extension(pool)), &idem, &Probe::default()).await
}

async fn hundred(server: &Server, paths: &[&str]) {
    let send = async |key: usize| {
        server
            .post(paths[key % paths.len()], &key.to_string())
            .await
            .is("201")
    };
    stream::iter(0..100)
        .map(send)
        .buffer_unordered(10)
        .count()
        .await;
}

#[tokio::test]
async fn no_write_of_ours_falls_inside_a_transaction_of_a_pool_of_one() {
    let backend = Backend::start(Kind::Sqlite).await;
    hundred(
        &with_a_pool_of_one(&backend).await,
        &["/count", "/count", "/short"],
    )
    .await;
    assert_eq!(
        sql(&backend.url, "SELECT n || '' FROM counter").await,
        ["100"]
    );
}

#[tokio::test]
async fn claims_wait_out_the_backlog_of_a_pool_of_one() {
    let backend = Backend::start(Kind::Sqlite).await;
    let server = with_a_pool_of_one(&backend).await;
    let send = async |key: usize| server.post("/count", &key.to_string()).await.is("201");
    stream::iter(0..150)
        .map(send)
        .buffer_unordered(80)
        .count()
        .await;
}

#[tokio::test]
async fn commits_of_other_processes_keep_no_claim_waiting_for_its_own_extractor() {
    let backend = Backend::start(Kind::Sqlite).await;
    let server = with_a_pool_of_one(&backend).await;
    let (other, request) = (
        serve(&unhurried(&backend.url).await, &Probe::default()).await,
        server.post("/holding", "k").spawn(),
    );
    until("it is answered", async || {
        other
            .post("/pay", &fastrand::u64(..).to_string())
            .await
            .is("201");
        request.is_finished()
    })
    .await;
    request.await.unwrap().is("201");
}

#[tokio::test]
async fn a_row_that_was_edited_by_hand_fails_alone() {
    let backend = Backend::start(Kind::Sqlite).await;
    let idem = unhurried(&backend.url).await;
    let server = serve(&idem, &Probe::default()).await;
    server.post("/pay", "bad").await.is("201");
    sql(&backend.url, "UPDATE idem_records SET record = 7").await;
    server.post("/pay", "good").await.is("201");
    let admin = idem.admin();
    let (bad, good) = tokio::join!(
        admin.inspect(id(&idem, "bad")),
        admin.inspect(id(&idem, "good"))
    );
    assert_eq!(
        bad.unwrap().unwrap().unreadable,
        Some(idem_runtime::admin::Unreadable::Damaged)
    );
    assert!(good.unwrap().is_some());
}

#[tokio::test]
async fn an_extractor_may_hold_the_only_connection_through_the_claim() {
    let backend = Backend::start(Kind::Sqlite).await;
    hundred(&with_a_pool_of_one(&backend).await, &["/holding"]).await;
    assert_eq!(
        sql(&backend.url, "SELECT n || '' FROM counter").await,
        ["100"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn short_transactions_starve_no_other_process() {
    let (backend, done) = (Backend::start(Kind::Sqlite).await, AtomicBool::new(false));
    let busy = with_a_pool_of_one(&backend).await;
    let other = serve(
        &Idempotency::connect(&backend.url).await.unwrap(),
        &Probe::default(),
    )
    .await;
    let pool = SqlitePoolOptions::new()
        .acquire_timeout(Duration::from_secs(2))
        .connect_lazy(&backend.url);
    let idem = Idempotency::builder(SqliteStore::from_pool(pool.unwrap()).await.unwrap()).build();
    let rival = serve_routes(
        Router::new().route("/short", post(short)),
        &idem,
        &Probe::default(),
    )
    .await;
    let load = join_all((0..16).map(async |client| {
        for key in (0..1000).take_while(|_| !done.load(SeqCst)) {
            busy.post("/short", &format!("{client}-{key}"))
                .await
                .is("201");
        }
    }));
    let neighbours = async {
        for key in 0..30 {
            other.post("/pay", &key.to_string()).await.is("201");
            rival
                .post("/short", &format!("rival-{key}"))
                .await
                .is("201");
        }
        // One that knows nothing of idem, and has SQLite's usual patience of five seconds.
        sql(&backend.url, "UPDATE counter SET n = n").await;
        done.store(true, SeqCst);
    };
    tokio::join!(load, neighbours);
}

#[tokio::test]
async fn a_file_that_cannot_be_written_is_refused() {
    let backend = Backend::start(Kind::Sqlite).await;
    unhurried(&backend.url).await;
    let refusal = refusal(&format!("{}?mode=ro", backend.url)).await;
    assert!(refusal.contains("the file cannot be written"), "{refusal}");
}

#[tokio::test]
async fn sqlite_is_created_safely_by_several_instances_and_keeps_its_keys() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("sqlite://{}/new.db", folder.path().display());
    let instances = futures_util::future::try_join_all((0..8).map(|_| Idempotency::connect(&url)))
        .await
        .unwrap();
    serve(&instances[0], &Probe::default())
        .await
        .post("/pay", "k")
        .await
        .is("201");
    drop(instances);
    assert_eq!(sql(&url, "PRAGMA journal_mode").await, ["wal"]);
    serve(
        &Idempotency::connect(&url).await.unwrap(),
        &Probe::default(),
    )
    .await
    .post("/pay", "k")
    .await
    .is("201 replayed");
}
