//! The round trips that the manual states for each way of using idem, counted on the wire.

use std::{convert::Infallible, future::ready, time::Duration};

use axum::{
    Router,
    extract::{Path, Request, State},
    http::StatusCode,
    middleware::{Next, from_fn},
    response::Response,
    routing::post,
};
use idem_runtime::{Attempt, Idempotency, idempotent};
use idem_tests::{Postgres, Proxy, Redis, Server};
use sqlx::SqlitePool;

#[idempotent(scope = global, on_crash = rerun)]
async fn plain(Path(count): Path<u8>, attempt: Attempt) -> Result<(), StatusCode> {
    for step in 0..count {
        attempt
            .step(&step.to_string(), async { Ok::<_, StatusCode>(step) })
            .await?;
    }
    Ok(())
}

#[idempotent(scope = global, on_crash = resume)]
async fn resumable(Path(count): Path<u8>, attempt: Attempt) -> Result<(), StatusCode> {
    for step in 0..count {
        let key = attempt.downstream_key(&step.to_string());
        attempt
            .step(&step.to_string(), async { Ok::<_, StatusCode>(key) })
            .await?;
        attempt.undo(&format!("undo {step}"), async |_| Ok::<_, StatusCode>(()))?;
    }
    Ok(())
}

#[idempotent(scope = global, on_crash = resume)]
async fn calls(attempt: Attempt) -> Result<(), StatusCode> {
    let send = |key| ready(Ok::<String, StatusCode>(key));
    attempt
        .call("hold", send)
        .undo(move |key, _| send(key))
        .await?;
    attempt
        .call("charge", send)
        .undo(move |key, _| send(key))
        .await?;
    attempt.call("ship", send).await.map(drop)
}

#[idempotent(scope = global, on_crash = rerun)]
async fn in_database(State(db): State<SqlitePool>, attempt: Attempt) -> Result<(), StatusCode> {
    attempt.step_in("write", &db, async |_| Ok(())).await
}

#[idempotent(scope = global)]
async fn guard(request: Request, next: Next) -> Response {
    next.run(request).await
}

/// Of a first request, and of a replay.
fn stated(way: &str) -> Vec<usize> {
    let manual = include_str!("../../../docs/stores/README.md");
    let row = manual
        .lines()
        .find_map(|line| line.strip_prefix(&format!("| {way} | ")))
        .unwrap();
    row.split('|')
        .filter_map(|cell| cell.trim().parse().ok())
        .collect()
}

/// The pause of a quiet service, after which a connection is no longer taken on trust.
const QUIET: Duration = Duration::from_millis(600);

/// In a round, first requests and replays take turns, with pauses and without, and each must have
/// the stated count.
///
/// A round may be repeated, since a connection's first use of a statement prepares it, and a sweep
/// may fall in it.
async fn assert_counts(proxy: &Proxy, way: &str, send: impl AsyncFn(String, &str)) {
    let mut rounds = Vec::new();
    for round in 0..4 {
        let mut counts = Vec::new();
        for (key, pause) in [Duration::ZERO, Duration::ZERO, QUIET]
            .into_iter()
            .enumerate()
        {
            for verdict in ["200", "200 replayed"] {
                tokio::time::sleep(pause).await;
                let before = proxy.requests();
                send(format!("{round} {key}"), verdict).await;
                counts.push(proxy.requests() - before);
            }
        }
        if counts == stated(way).repeat(3) {
            return;
        }
        rounds.push(counts);
    }
    panic!("{way}: {rounds:?}");
}

async fn is_as_stated(url: &str, proxy: &Proxy) {
    let (idem, folder) = (
        Idempotency::connect(url).await.unwrap(),
        tempfile::tempdir().unwrap(),
    );
    let db = SqlitePool::connect(&format!("sqlite://{}/db?mode=rwc", folder.path().display()))
        .await
        .unwrap();
    idem.resume("resumable", resumable, ());
    idem.resume("calls", calls, ());
    // This stops the looks for due requests, which no request waits for, but which would be
    // counted.
    idem.shutdown().await;
    let routes = Router::new()
        .route("/beneath", post(async || ()).route_layer(from_fn(guard)))
        .route("/plain/{steps}", post(plain))
        .route("/resume/{steps}", post(resumable))
        .route("/calls", post(calls))
        .route("/in", post(in_database));
    let server = Server::start(routes.layer(idem.layer()).with_state(db)).await;
    for (way, path) in [
        ("The attribute", "/plain/0"),
        ("A middleware", "/beneath"),
        ("`resume`", "/resume/0"),
        ("Three steps", "/plain/3"),
        (
            "Three steps with downstream keys, and an undo after each",
            "/resume/3",
        ),
        ("Three calls, two of them with undos", "/calls"),
        ("One `step_in`", "/in"),
    ] {
        let send = async |key, verdict: &str| {
            server
                .post(path, &format!("{path} {key}"))
                .await
                .is(verdict);
        };
        assert_counts(proxy, way, send).await;
    }
    let job = async |key: String, _: &str| {
        idem.once("jobs", &key, &(), async |_| Ok::<_, Infallible>(()))
            .await
            .unwrap();
    };
    assert_counts(proxy, "`once`", job).await;
}

#[tokio::test]
async fn on_redis() {
    let redis = Redis::start("").await;
    let proxy = Proxy::to(redis.port).await;
    is_as_stated(
        &redis
            .url()
            .replace(&redis.port.to_string(), &proxy.port.to_string()),
        &proxy,
    )
    .await;
}

#[tokio::test]
async fn on_postgres() {
    let postgres = Postgres::start(&[]).await;
    let (proxy, url) = postgres.proxied().await;
    is_as_stated(&url, &proxy).await;
}
