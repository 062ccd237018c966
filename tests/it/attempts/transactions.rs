//! The transaction that commits with the response.

use std::time::Duration;

use axum::{
    Extension, Router,
    body::Body,
    extract::{Query, State},
    http::StatusCode,
    response::Response,
    routing::post,
};
use futures_util::future::join_all;
use idem_runtime::{
    Attempt, AttemptError, Global, Idempotency, OnceError, admin, idempotent,
    store::{PostgresStore, SqliteStore},
};
use idem_tests::{Backend, Fault, Faulty, Kind, Op, Probe, Server, on_stores, shop::sql};
use sqlx::{Postgres, Sqlite, pool::PoolOptions};
use tower_http::catch_panic::CatchPanicLayer;

use crate::support::{
    becomes, renewed,
    script::{
        End::{Panic, SaysUnknown, Status},
        FirstRun, first_run,
    },
    serve_routes, state,
};

on_stores!(sql:
    only_a_final_response_commits,
    a_store_that_wraps_another_forwards_its_transactions,
    a_failed_commit_is_never_seen_as_a_success,
    a_full_pool_starves_no_renewal_and_no_replay,
    steps_come_before_the_transaction,
    none_opens_once_the_response_is_on_its_way,
);

/// Runs `statement` in the attempt's transaction.
pub async fn write(
    attempt: &Attempt,
    kind: Kind,
    statement: &'static str,
) -> Result<sqlx::Result<()>, AttemptError> {
    Ok(match kind {
        Kind::Sqlite => sqlx::raw_sql(statement)
            .execute(&mut *attempt.transaction::<Sqlite>().await?)
            .await
            .map(drop),
        _ => sqlx::raw_sql(statement)
            .execute(&mut *attempt.transaction::<Postgres>().await?)
            .await
            .map(drop),
    })
}

pub const ORDER: &str = "INSERT INTO orders (sku) VALUES ('mug')";

#[idempotent(scope = global, optional, lease = "1s", on_crash = rerun)]
async fn order(
    State(probe): State<Probe>,
    Extension(kind): Extension<Kind>,
    attempt: Attempt,
    Query(first): Query<FirstRun>,
) -> Result<Response, AttemptError> {
    write(&attempt, kind, ORDER).await?.unwrap();
    Ok(first.act(&probe).await)
}

/// Breaks a deferred constraint, which only COMMIT finds.
#[idempotent(scope = global, optional)]
async fn doomed(
    Extension(kind): Extension<Kind>,
    attempt: Attempt,
) -> Result<(StatusCode, Body), AttemptError> {
    write(
        &attempt,
        kind,
        "INSERT INTO orders (sku) VALUES ('unknown')",
    )
    .await?
    .unwrap();
    let later = async {
        (
            tokio::task::yield_now().await,
            Ok::<_, std::io::Error>("paid"),
        )
            .1
    };
    Ok((
        StatusCode::CREATED,
        Body::from_stream(futures_util::stream::once(later)),
    ))
}

/// Ignores an error that has cost it the transaction.
#[idempotent(scope = global, optional)]
async fn careless(
    Extension(kind): Extension<Kind>,
    attempt: Attempt,
) -> Result<StatusCode, AttemptError> {
    write(&attempt, kind, ORDER).await?.unwrap();
    write(
        &attempt,
        kind,
        "INSERT OR ROLLBACK INTO orders (sku) VALUES (NULL)",
    )
    .await?
    .unwrap_err();
    Ok(StatusCode::CREATED)
}

pub async fn serve(url: &str, idem: &Idempotency, probe: &Probe) -> Server {
    let tables = "CREATE TABLE IF NOT EXISTS products (sku TEXT PRIMARY KEY);
        INSERT INTO products VALUES ('mug') ON CONFLICT DO NOTHING;
        CREATE TABLE IF NOT EXISTS orders (sku TEXT NOT NULL REFERENCES products DEFERRABLE INITIALLY DEFERRED)";
    sql(url, tables).await;
    let kind = if url.starts_with("sqlite") {
        Kind::Sqlite
    } else {
        Kind::Postgres
    };
    let routes = Router::new()
        .route("/order", post(order))
        .route("/doomed", post(doomed))
        .route("/careless", post(careless));
    serve_routes(
        routes.layer(Extension(kind)).layer(CatchPanicLayer::new()),
        idem,
        probe,
    )
    .await
}

pub async fn orders(url: &str) -> usize {
    sql(url, "SELECT sku FROM orders").await.len()
}

async fn only_a_final_response_commits(backend: Backend) {
    for (before, (first, status)) in [
        (Status(500), "500"),
        (Status(402), "402"),
        (Panic, "500"),
        (SaysUnknown(504), "504"),
    ]
    .into_iter()
    .enumerate()
    {
        let server = serve(&backend.url, &backend.idem(), &Probe::default()).await;
        let path = first_run("/order", first);
        server.post(&path, &path).await.is(status);
        assert_eq!(orders(&backend.url).await, before);
        server.post(&path, &path).await.is("201");
        server.post(&path, &path).await.is("201 replayed");
        assert_eq!(orders(&backend.url).await, before + 1);
    }
    let server = serve(&backend.url, &backend.idem(), &Probe::default()).await;
    for (status, total) in [("500", 4), ("201", 5)] {
        server
            .request("POST", &first_run("/order", Status(500)))
            .await
            .is(status);
        assert_eq!(orders(&backend.url).await, total);
    }
}

async fn a_failed_commit_is_never_seen_as_a_success(backend: Backend) {
    let idem = backend.idem();
    let server = serve(&backend.url, &idem, &Probe::default()).await;
    for path in ["/doomed", "/careless"] {
        server.post(path, path).await.is("500 outcome_unknown");
        assert_eq!(state(&idem, path).await, Some(admin::State::Unknown));
        server.request("POST", path).await.is("500 outcome_unknown");
    }
    assert_eq!(orders(&backend.url).await, 0);
    server.post("/order", "k").await.is("201");
}

async fn a_full_pool_starves_no_renewal_and_no_replay(backend: Backend) {
    let builder = if backend.kind == Kind::Sqlite {
        Idempotency::builder(
            SqliteStore::from_pool(
                PoolOptions::new()
                    .max_connections(1)
                    .connect(&backend.url)
                    .await
                    .unwrap(),
            )
            .await
            .unwrap(),
        )
    } else {
        Idempotency::builder(
            PostgresStore::from_pool(
                PoolOptions::new()
                    .max_connections(1)
                    .connect(&backend.url)
                    .await
                    .unwrap(),
            )
            .await
            .unwrap(),
        )
    };
    let (idem, probe) = (
        builder.store_deadline(Duration::from_secs(30)).build(),
        Probe::holding(),
    );
    let server = serve(&backend.url, &idem, &probe).await;
    probe.release(1);
    server.post("/order", "done").await.is("201");

    let first = server.post("/order", "first").spawn();
    probe.started(2).await;
    let queued: Vec<_> = (0..20)
        .map(|key| server.post("/order", &key.to_string()).spawn())
        .collect();
    renewed(&idem, "first", 4).await;
    server.post("/order", "first").await.is("409 in_progress");
    server.post("/order", "done").await.is("201 replayed");

    probe.release_all();
    for reply in join_all(queued.into_iter().chain([first])).await {
        reply.unwrap().is("201");
    }
    assert_eq!((orders(&backend.url).await, probe.runs()), (22, 22));
    becomes(&idem, "first", Some(admin::State::Completed)).await;
}

async fn steps_come_before_the_transaction(backend: Backend) {
    let (idem, kind) = (backend.idem(), backend.kind);
    serve(&backend.url, &idem, &Probe::default()).await;
    let after = idem.once(Global, "after", &(), async move |attempt| {
        write(&attempt, kind, ORDER).await?.unwrap();
        attempt.step("late", async { Ok::<(), _>(()) }).await
    });
    let inside = idem.once(Global, "inside", &(), async move |attempt| {
        attempt
            .step("around", async {
                write(&attempt, kind, ORDER).await.map(drop)
            })
            .await
    });
    for job in [after, inside] {
        assert!(matches!(
            job.await,
            Err(OnceError::Failed(AttemptError::StepInTransaction))
        ));
    }
    assert_eq!(orders(&backend.url).await, 0);

    let before = idem.once(Global, "before", &(), async move |attempt| {
        attempt
            .step("early", async { Ok::<(), AttemptError>(()) })
            .await?;
        write(&attempt, kind, ORDER).await?.unwrap();
        write(&attempt, kind, ORDER).await.map(Result::unwrap)
    });
    before.await.unwrap();
    assert_eq!(orders(&backend.url).await, 2);
}

async fn none_opens_once_the_response_is_on_its_way(backend: Backend) {
    #[idempotent(scope = global)]
    async fn late(Extension(kind): Extension<Kind>, attempt: Attempt) -> Body {
        Body::from_stream(futures_util::stream::once(async move {
            let refused = matches!(
                write(&attempt, kind, ORDER).await,
                Err(AttemptError::Finished)
            );
            Ok::<_, std::io::Error>(if refused { "refused" } else { "opened" })
        }))
    }
    let routes = Router::new()
        .route("/", post(late))
        .layer(Extension(backend.kind));
    let server = serve_routes(routes, &backend.idem(), &Probe::default()).await;
    server.post("/", "k").await.is("200").says("refused");
}

async fn a_store_that_wraps_another_forwards_its_transactions(backend: Backend) {
    let store = Faulty::over(&backend.store);
    // The response can then reach the store only with the commit.
    store.set(Op::Replace, Fault::Fails);
    let idem = Idempotency::builder(store)
        .store_deadline(Duration::from_secs(20))
        .build();
    let server = serve(&backend.url, &idem, &Probe::default()).await;
    for verdict in ["201", "201 replayed"] {
        server.post("/order", "k").await.is(verdict);
    }
    assert_eq!(sql(&backend.url, "SELECT sku FROM orders").await, ["mug"]);
}
