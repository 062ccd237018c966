//! The stores by themselves.

use std::time::Duration;

use idem_runtime::{
    Idempotency, RecordId,
    store::{self, ConnectError, MemoryStore, Record, Store, conformance},
};
use idem_tests::{Backend, Fault, Faulty, Kind, Op, Probe, free_port, on_stores, shop::sql, until};

use crate::support::{
    script::{End::Status, first_run},
    serve,
};

on_stores!(all: conforms);
on_stores!(sql: expired_rows_are_swept_by_a_task_that_survives_errors, an_operator_can_read_the_table, a_wrong_table_is_refused);

async fn conforms(backend: Backend) {
    conformance::run(backend.store.clone()).await;
}

#[tokio::test]
#[should_panic(expected = "`replace` accepts the revision that it holds")]
async fn the_conformance_suite_catches_a_wrong_store() {
    let store = Faulty::over(&Backend::start(Kind::Memory).await.store);
    store.set(Op::Replace, Fault::Repeats);
    conformance::run(store).await;
}

fn id(number: u128) -> RecordId {
    RecordId::from_bytes(number.to_le_bytes())
}

#[tokio::test(start_paused = true)]
async fn memory_frees_expired_records_unasked() {
    let store = MemoryStore::new();
    store
        .insert(
            id(0),
            &Record::from_bytes(b"stays"),
            Duration::from_hours(1),
        )
        .await
        .unwrap();
    let one = store.used();
    for number in 1..1000 {
        store
            .insert(
                id(number),
                &Record::from_bytes(b"goes"),
                Duration::from_secs(5),
            )
            .await
            .unwrap();
    }
    until("the records are freed", async || store.used() == one).await;
}

#[tokio::test]
async fn a_full_memory_store_refuses_new_keys_and_evicts_nothing() {
    let probe = Probe::holding();
    let server = serve(
        &Idempotency::builder(MemoryStore::with_capacity(2000)).build(),
        &probe,
    )
    .await;
    let running = server.post("/pay", "running").spawn();
    probe.started(1).await;
    (2..100).for_each(|run| probe.release(run));
    let mut accepted = 0;
    while server.post("/pay", &accepted.to_string()).await.verdict() != "503 store_unavailable" {
        accepted += 1;
        assert!(accepted < 50);
    }
    assert_eq!(probe.runs(), accepted + 1);
    probe.release_all();
    running.await.unwrap().is("201");
    for key in (0..accepted)
        .map(|key| key.to_string())
        .chain(["running".into()])
    {
        server.post("/pay", &key).await.is("201 replayed");
    }
}

async fn expired_rows_are_swept_by_a_task_that_survives_errors(backend: Backend) {
    let logs = idem_tests::Logs::capture();
    backend
        .store
        .insert(
            id(0),
            &Record::from_bytes(b"stays"),
            Duration::from_hours(1),
        )
        .await
        .unwrap();
    sql(&backend.url, "ALTER TABLE idem_records RENAME TO away").await;
    until("a sweep fails", async || {
        logs.text().contains("could not sweep")
    })
    .await;
    sql(&backend.url, "ALTER TABLE away RENAME TO idem_records").await;

    let record = Record::from_bytes(b"goes");
    futures_util::future::try_join_all((1..700).map(|n| {
        backend
            .store
            .insert(id(n), &record, Duration::from_millis(1))
    }))
    .await
    .unwrap();
    until("the rows are deleted", async || {
        sql(&backend.url, "SELECT id FROM idem_records").await == [id(0).to_string()]
    })
    .await;
}

async fn an_operator_can_read_the_table(backend: Backend) {
    let server = serve(&backend.idem(), &Probe::default()).await;
    server
        .post(&first_run("/mine", Status(402)), "a")
        .header("user", "secret-token")
        .await
        .is("402");
    server.post("/pay", "b").await.is("201");
    backend
        .idem()
        .once("s", "c", &(), async |_| Ok::<_, ()>(1))
        .namespace("'; --\0\\ñ")
        .await
        .unwrap();
    let rows = "SELECT state || ' ' || method || ' ' || path || ' ' || coalesce(status, 0) || ' ' || attempt FROM idem_records
        WHERE created_at <= updated_at AND updated_at < expires_at AND lease_until IS NULL ORDER BY created_at, state DESC, method";
    assert_eq!(
        sql(&backend.url, rows).await,
        [
            "failed POST /mine 0 1",
            "completed POST /pay 201 1",
            "completed once '; --%00\\%C3%B1 200 1"
        ]
    );
}

async fn a_wrong_table_is_refused(backend: Backend) {
    sql(&backend.url, "ALTER TABLE idem_records DROP COLUMN record").await;
    let error = store::connect(&backend.url).await.unwrap_err().to_string();
    assert!(
        error.contains("the table idem_records cannot be used"),
        "{error}"
    );
}

#[tokio::test]
async fn a_bad_url_names_its_fault_and_not_its_password() {
    let port = free_port();
    for (url, cause) in [
        (
            "mysql://:hunter2@127.0.0.1".to_owned(),
            "starts with memory:",
        ),
        ("hunter2".to_owned(), "starts with memory:"),
        ("sqlite::memory:".to_owned(), "needs a file"),
        (
            "postgres://u:hunter2@127.0.0.1:port".to_owned(),
            "not valid",
        ),
        (
            format!("postgres://u:hunter2@127.0.0.1:{port}/db"),
            "refused",
        ),
        (format!("redis://:hunter2@127.0.0.1:{port}"), "refused"),
        (
            format!("redis+cluster://:hunter2@127.0.0.1:{port}"),
            "cannot use the store",
        ),
        (
            format!("redis+sentinel://:hunter2@127.0.0.1:{port}/a?sentinel_password=hunter2"),
            "refused",
        ),
    ] {
        let error: ConnectError = Idempotency::connect(&url).await.unwrap_err();
        let text = format!("{error} {error:?}");
        assert!(
            text.contains(cause) && !text.contains("hunter2"),
            "{url}: {text}"
        );
    }
}
