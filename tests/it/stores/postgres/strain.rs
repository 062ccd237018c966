//! A database whose standby is absent, that is being dumped, or is far away.

use std::time::Duration;

use axum::{Router, http::StatusCode, routing::post};
use idem_runtime::{Attempt, Idempotency, admin::State, idempotent};
use idem_tests::{PgBouncer, Postgres, Probe, Server, connect, eventually, shop::sql, until};
use sqlx::{Connection, Executor, PgConnection};

use super::connections::connections;
use crate::support::{becomes, id, serve, unhurried};

async fn require_standby(postgres: &Postgres, name: &str) {
    sql(
        &postgres.url(),
        &format!("ALTER SYSTEM SET synchronous_standby_names = '{name}'"),
    )
    .await;
    sql(&postgres.url(), "SELECT pg_reload_conf()::text").await;
}

#[tokio::test]
async fn an_absent_standby_costs_no_more_connections_and_its_return_mends_everything() {
    for is_pooled in [false, true] {
        let postgres = Postgres::start(&[]).await;
        let bouncer = if is_pooled {
            Some(PgBouncer::start(&postgres).await)
        } else {
            None
        };
        let store = connect(&bouncer.as_ref().map_or(postgres.url(), PgBouncer::url)).await;
        let (idem, probe) = (
            Idempotency::builder(store)
                .store_deadline(Duration::from_millis(400))
                .build(),
            Probe::default(),
        );
        let (server, mut keys) = (
            serve(&idem, &probe).await,
            (0..).map(|key: u32| key.to_string()),
        );
        require_standby(&postgres, "absent").await;
        let waiting = async || connections(&postgres, "wait_event = 'SyncRep'").await;
        until("both connections wait", async || {
            server.post("/pay", &keys.next().unwrap()).await;
            waiting().await >= 2
        })
        .await;
        let (runs, refused): (_, Vec<_>) = (probe.runs(), keys.take(6).collect());
        for key in &refused {
            server.post("/pay", key).await.is("503 store_unavailable");
        }
        assert_eq!((waiting().await, probe.runs()), (2, runs));
        until("no other is open", async || {
            is_pooled || connections(&postgres, "true").await == 2
        })
        .await;

        require_standby(&postgres, "").await;
        for key in &refused {
            until("it is served", async || {
                server.post("/pay", key).await.status == 201
            })
            .await;
        }
        assert_eq!(probe.runs(), runs + refused.len());
    }
}

#[idempotent(scope = global, on_crash = resume)]
async fn fails_once(attempt: Attempt) -> Result<(), StatusCode> {
    attempt
        .step("charge", async {
            attempt
                .is_resumed()
                .then_some(())
                .ok_or(StatusCode::BAD_GATEWAY)
        })
        .await
}

#[tokio::test]
async fn beside_a_long_snapshot_looks_stay_short_and_find_everything() {
    const REMOVED: u64 = 300_000;
    let postgres = Postgres::start(&["log_statement=all"]).await;
    let (url, idem) = (postgres.url(), unhurried(&postgres.url()).await);
    let mut dump = PgConnection::connect(&url).await.unwrap();
    dump.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM idem_records")
        .await
        .unwrap();
    let serve = async |idem: &Idempotency| {
        idem.resume("pay", fails_once, ());
        Server::start(
            Router::new()
                .route("/", post(fails_once))
                .layer(idem.layer()),
        )
        .await
    };
    let first = serve(&idem).await;
    idem.shutdown().await;
    first.post("/", "old").await.is("502");
    // Its entry is filed as an earlier release would have, so only the slices can find it.
    let removed = format!(
        "UPDATE idem_records SET expires_at = expires_at - interval '1 day' WHERE state = 'index';
        INSERT INTO idem_records (id, state, created_at, updated_at, lease_until, expires_at, revision, record)
        SELECT (SELECT left(id, 33) FROM idem_records WHERE id LIKE '~%{}%' LIMIT 1) || md5(n::text), 'removed', now(), now(), now(),
            now() + interval '1753199 hours', '', '' FROM generate_series(1, {REMOVED}) n;
        DELETE FROM idem_records WHERE state = 'removed'",
        id(&idem, "old")
    );
    sql(&url, &removed).await;
    let held = format!(
        "UPDATE idem_records SET lease_until = now() + interval '1 day' WHERE id LIKE '~%{}%'",
        id(&idem, "old")
    );
    sql(&url, &held).await;

    let idem = unhurried(&url).await;
    let server = serve(&idem).await;
    let narrow_looks = || {
        postgres
            .process
            .output()
            .matches("left(id, 33) = ANY")
            .count()
    };
    until("the looks have narrowed", async || narrow_looks() >= 3).await;
    let read = "SELECT idx_tup_read::text FROM pg_stat_user_indexes WHERE indexrelname = 'idem_records_pkey'";
    let read = async || sql(&url, read).await[0].parse::<u64>().unwrap();
    let (before, looks) = (
        eventually("it is counted", async || {
            Some(read().await).filter(|read| *read > REMOVED)
        })
        .await,
        narrow_looks(),
    );
    server.post("/", "new").await.is("502");
    becomes(&idem, "new", Some(State::Completed)).await;
    until("it has looked again", async || narrow_looks() >= looks + 8).await;
    let each = (read().await - before) / (narrow_looks() - looks) as u64;
    assert!(each < REMOVED / 2, "{each} rows a look");

    sql(&url, &held.replace("+ interval", "- interval")).await;
    dump.close().await.unwrap();
    becomes(&idem, "old", Some(State::Completed)).await;
}

#[tokio::test]
async fn an_idle_process_makes_one_look_for_all_its_handlers() {
    let postgres = Postgres::start(&["log_statement=all"]).await;
    let idem = unhurried(&postgres.url()).await;
    (0..12).for_each(|name| idem.resume(&name.to_string(), fails_once, ()));
    // Each look logs the bounds of its queues. The directory has a look of its own every 3 seconds.
    let queues = || {
        let output = postgres.process.output();
        output
            .lines()
            .filter(|line| line.contains("$3 = '256'"))
            .map(|line| line.matches("0000,").count() + 1)
            .collect::<Vec<_>>()
    };
    until("it has looked a few times", async || queues().len() >= 6).await;
    assert!(
        queues().iter().filter(|queues| **queues >= 12).count() >= 3,
        "{:?}",
        queues()
    );
}

#[tokio::test]
async fn the_time_to_reach_a_distant_database_does_not_count_against_a_request() {
    let postgres = Postgres::start(&[]).await;
    let (proxy, url) = postgres.proxied().await;
    drop(connect(&postgres.url()).await);
    proxy.delay(Duration::from_millis(200));
    let store = connect(&url).await;
    let server = serve(&Idempotency::builder(store).build(), &Probe::default()).await;
    proxy.cut();
    server.post("/pay", "k").await.is("201");
}
