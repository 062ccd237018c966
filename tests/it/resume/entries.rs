//! A request's entry in the index comes and goes with its record.

use std::time::Duration;

use axum::{Router, extract::State, http::StatusCode, routing::post};
use idem_runtime::{
    Idempotency, idempotent,
    store::{AnyStore, MemoryStore, Store},
};
use idem_tests::{
    Backend, Cluster, Fault, Faulty, Kind, Op, Postgres, Probe, Server, Setup, on_stores,
    shop::sql, until,
};
use redis::Commands;
use tokio::time::sleep;

use crate::support::{id, script::ask, serve_routes, state, unhurried};

on_stores!(in_format_1: an_entry_is_written_and_removed_with_its_record);

#[idempotent(scope = global, on_crash = resume)]
async fn pay(State(probe): State<Probe>) -> StatusCode {
    probe.run().await;
    StatusCode::CREATED
}

/// Nothing looks for due requests, so the index has only what requests have put there.
async fn serve(idem: &Idempotency, probe: &Probe) -> Server {
    idem.resume("pay", pay, probe.clone());
    idem.shutdown().await;
    serve_routes(Router::new().route("/", post(pay)), idem, probe).await
}

async fn entries(backend: &Backend) -> usize {
    if backend.kind != Kind::Redis {
        return sql(
            &backend.url,
            "SELECT id FROM idem_records WHERE state = 'index'",
        )
        .await
        .len();
    }
    let mut redis = redis::Client::open(&*backend.url).unwrap();
    let queues: Vec<String> = redis.keys("idem:due:*").unwrap();
    queues
        .iter()
        .map(|queue| redis.zcard::<_, usize>(queue).unwrap())
        .sum()
}

async fn an_entry_is_written_and_removed_with_its_record(backend: Backend) {
    let probe = Probe::holding();
    let server = serve(&backend.idem(), &probe).await;
    let first = server.post("/", "k").spawn();
    probe.started(1).await;
    assert_eq!(entries(&backend).await, 1);
    server.post("/", "k").await.is("409 in_progress");
    assert_eq!(entries(&backend).await, 1);

    probe.release_all();
    first.await.unwrap().is("201");
    for key in ["a", "b", "c"] {
        for verdict in ["201", "201 replayed"] {
            server.post("/", key).await.is(verdict);
            assert_eq!(entries(&backend).await, 0);
        }
    }
}

#[tokio::test]
async fn a_role_that_cannot_remove_entries_still_stores_its_endings() {
    let postgres = Postgres::start(&[]).await;
    unhurried(&postgres.url()).await;
    sql(
        &postgres.url(),
        "CREATE ROLE app LOGIN; GRANT SELECT, INSERT, UPDATE ON idem_records TO app",
    )
    .await;
    let server = serve(
        &unhurried(&postgres.url().replace("idem@", "app@")).await,
        &Probe::default(),
    )
    .await;
    server.post("/", "k").await.is("201");
    server.post("/", "k").await.is("201 replayed");
}

/// It never redirects, as a proxy for several shards does not, but it refuses a script for two
/// keys.
#[tokio::test]
async fn a_server_that_keeps_keys_apart_gets_two_writes() {
    let cluster = Cluster::shaped(Setup::PLAIN, &["0 16383"], &[]).await;
    let node = &cluster.0[0];
    let probe = Probe::holding();
    let server = serve(&unhurried(&node.url()).await, &probe).await;
    let queues = async || node.run::<Vec<String>>("KEYS idem:due:*").await.len();

    let first = server.post("/", "k").spawn();
    probe.started(1).await;
    assert_eq!(queues().await, 1);
    probe.release_all();
    first.await.unwrap().is("201");
    server.post("/", "k").await.is("201 replayed");
    until("the entry is removed", async || queues().await == 0).await;
}

#[idempotent(scope = global, on_crash = resume)]
async fn refuses(State(probe): State<Probe>) -> (idem_runtime::Outcome, StatusCode) {
    probe.run().await;
    (
        idem_runtime::Outcome::Retryable,
        StatusCode::PAYMENT_REQUIRED,
    )
}

/// A process on a store that writes a claim and its entry apart.
fn process(records: &AnyStore, probe: &Probe) -> (Faulty, Idempotency, Router) {
    let store = Faulty::over(records).with_index();
    let idem = Idempotency::builder(store.clone()).build();
    idem.resume("refuses", refuses, probe.clone());
    let app = Router::new()
        .route("/", post(refuses))
        .layer(idem.layer())
        .with_state(probe.clone());
    (store, idem, app)
}

#[tokio::test(start_paused = true)]
async fn a_claim_cannot_land_once_a_peer_has_removed_its_entry() {
    // The bytes of a claim, from a store of their own.
    let elsewhere = AnyStore::new(MemoryStore::new());
    let held = Probe::holding();
    let (_, idem, app) = process(&elsewhere, &held);
    let id = id(&idem, "k");
    tokio::spawn(async move { ask(&app, "/", "k").await });
    held.started(1).await;
    let claim = elsewhere.read(id).await.unwrap().unwrap();

    for follows_a_failure in [false, true] {
        let records = AnyStore::new(MemoryStore::new());
        let (dying, _, app) = process(&records, &Probe::default());
        if follows_a_failure {
            assert_eq!(ask(&app, "/", "k").await, Some(402));
        }
        let expected = records
            .read(id)
            .await
            .unwrap()
            .map(|found| found.record.revision());
        let (peer_store, peer, _) = process(&records, &Probe::default());
        let before = state(&peer, "k").await;

        // The process dies with its entry put, and its claim on the wire.
        dying.set(
            if follows_a_failure {
                Op::Replace
            } else {
                Op::Insert
            },
            Fault::Hangs,
        );
        tokio::spawn(async move { ask(&app, "/", "k").await });
        sleep(Duration::from_millis(500)).await;
        dying.cut_off();
        sleep(Duration::from_mins(1)).await;
        assert_eq!(peer_store.calls(Op::Remove), 1);

        let has_landed = match expected {
            None => records
                .insert(id, &claim.record, claim.remaining)
                .await
                .unwrap()
                .is_none(),
            Some(old) => records
                .replace(id, old, &claim.record, claim.remaining)
                .await
                .unwrap(),
        };
        assert!(!has_landed, "after a failure: {follows_a_failure}");
        assert_eq!(state(&peer, "k").await, before);
    }
}

#[tokio::test(start_paused = true)]
async fn an_ending_is_stored_though_a_peer_found_its_record_lost() {
    let records = AnyStore::new(MemoryStore::new());
    let probe = Probe::holding();
    let start = || {
        let idem = Idempotency::builder(Faulty::over(&records).with_index()).build();
        idem.resume("pay", pay, probe.clone());
        idem
    };
    let idem = start();
    let _peer = start();
    let app = Router::new()
        .route("/", post(pay))
        .layer(idem.layer())
        .with_state(probe.clone());
    let first = tokio::spawn({
        let app = app.clone();
        async move { ask(&app, "/", "k").await }
    });
    probe.started(1).await;

    // The store loses the record, and keeps its entry.
    let id = id(&idem, "k");
    let claim = records.read(id).await.unwrap().unwrap().record;
    assert!(
        records
            .renew(id, &claim, Duration::from_millis(1))
            .await
            .unwrap()
    );
    sleep(Duration::from_secs(45)).await;
    assert!(
        records.read(id).await.unwrap().is_some(),
        "a resumer has barred late claims"
    );

    probe.release_all();
    assert_eq!(first.await.unwrap(), Some(201));
    assert_eq!(ask(&app, "/", "k").await, Some(201));
    assert_eq!(probe.runs(), 1);
}
