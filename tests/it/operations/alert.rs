//! The alert finds what is unfinished, without the responses of what is not.

use std::time::Duration;

use futures_util::{TryStreamExt, future::join_all};
use idem_runtime::{
    Idempotency,
    admin::State,
    store::{Record, Store},
};
use idem_tests::{Backend, Kind, Redis, connect, on_stores, shop::sql};

use super::command::{idem as command, idem_with_keys};
use crate::support::{id, unhurried};

on_stores!(all: it_lists_every_unfinished_record_and_no_other);
on_stores!(sql: it_reads_a_long_table_to_its_end);
on_stores!(shared: it_fails_if_it_cannot_read_an_unfinished_record);

/// Each job that is not `done` leaves its outcome unknown.
async fn run_jobs(idem: &Idempotency, count: usize, is_done: bool) {
    let result = is_done.then(|| "a response".repeat(100)).ok_or(());
    let keys: Vec<_> = (0..count).map(|key| (key, u8::from(is_done))).collect();
    for keys in keys.chunks(20) {
        let job = |key| {
            let result = result.clone();
            idem.once("jobs", key, &(), async move |_| result)
                .into_future()
        };
        for ran in join_all(keys.iter().map(job)).await {
            assert_eq!(ran.is_ok(), is_done);
        }
    }
}

async fn it_lists_every_unfinished_record_and_no_other(backend: Backend) {
    let idem = backend.idem();
    run_jobs(&idem, 30, true).await;
    run_jobs(&idem, 230, false).await;
    idem.status("alice", "closed")
        .close_if_absent()
        .await
        .unwrap();
    let found = idem.admin().unfinished().try_concat().await.unwrap();
    assert!(found.iter().all(|report| report.state == State::Unknown));
    assert_eq!(found.len(), 230);
}

/// Fills the table with more completed rows than one statement reads.
async fn lengthen(backend: &Backend) {
    run_jobs(&backend.idem(), 1, true).await;
    let padding = if backend.kind == Kind::Postgres {
        "repeat('x', 1500)"
    } else {
        "''"
    };
    let fill = format!(
        "WITH RECURSIVE copies (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM copies WHERE n < 25000)
        INSERT INTO idem_records (id, state, path, created_at, updated_at, expires_at, revision, record)
        SELECT 'copy ' || n, state, {padding}, created_at, updated_at, expires_at, revision, record FROM idem_records, copies"
    );
    sql(&backend.url, &fill).await;
}

async fn it_reads_a_long_table_to_its_end(backend: Backend) {
    let idem = backend.idem();
    lengthen(&backend).await;
    run_jobs(&idem, 40, false).await;
    assert_eq!(
        idem.admin().unfinished().try_concat().await.unwrap().len(),
        40
    );
}

#[tokio::test]
async fn on_postgres_it_misses_nothing_when_the_table_is_rewritten_under_it() {
    let backend = Backend::start(Kind::Postgres).await;
    let (store, url, id) = (&backend.store, &backend.url, id(&backend.idem(), "k"));
    lengthen(&backend).await;
    // A smaller record could fill a gap in an early block.
    let damaged = Record::from_bytes(&[b'x'; 1700]);
    let inserted = store.insert(id, &damaged, Duration::from_hours(1));
    inserted.await.unwrap();

    let (mut found, mut next) = store.scan_unfinished(None).await.unwrap();
    assert!(found.is_empty() && next.is_some());
    sql(url, "DELETE FROM idem_records WHERE state = 'completed'").await;
    sql(url, "VACUUM FULL idem_records").await;
    while next.is_some() {
        let page = store.scan_unfinished(next).await.unwrap();
        found.extend(page.0);
        next = page.1;
    }
    assert_eq!(found, [id]);
}

async fn it_fails_if_it_cannot_read_an_unfinished_record(backend: Backend) {
    let (idem, url) = (
        backend.builder().encrypt_with([7; 32]).build(),
        &backend.url,
    );
    let alert = "list --state unknown";
    run_jobs(&idem, 1, true).await;
    assert_eq!(command(url, alert).await.0, 0);

    run_jobs(&idem, 1, false).await;
    let (code, listed, errors) = command(url, alert).await;
    assert_eq!((code, &*listed), (1, ""));
    assert!(
        errors.contains("1 unfinished records cannot be read"),
        "{errors}"
    );
    let with_the_key = async || idem_with_keys(url, &"07".repeat(32), alert).await;
    assert!(matches!(with_the_key().await, (0, listed, _) if listed.lines().count() == 1));

    let damaged = Record::from_bytes(b"damaged");
    let inserted = backend
        .store
        .insert(id(&idem, "k"), &damaged, Duration::from_hours(1));
    inserted.await.unwrap();
    assert_eq!(with_the_key().await.0, 1);
}

#[tokio::test]
async fn on_redis_it_fetches_no_response_and_goes_through_every_page() {
    let redis = Redis::start("").await;
    let idem = unhurried(&redis.url()).await;
    run_jobs(&idem, 1200, true).await;
    run_jobs(&idem, 20, false).await;
    let admin = Idempotency::builder(connect(&redis.url()).await)
        .build()
        .admin();
    redis.run::<()>("CONFIG RESETSTAT").await;
    assert_eq!(admin.unfinished().try_concat().await.unwrap().len(), 20);
    let sent: usize = redis
        .info("total_net_output_bytes")
        .await
        .unwrap()
        .parse()
        .unwrap();
    assert!(sent < 1200 * 100, "{sent}");
}
