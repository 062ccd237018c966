//! What the alert costs beside 1,000,000 completed records.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt, stream};
use idem_bench::{
    Way, request, spread,
    turns::{Load, Server},
    with_idem,
};
use idem_runtime::{
    Idempotency, RecordId,
    admin::Admin,
    store::{AnyStore, Store},
};
use idem_tests::{Backend, Kind, Redis, connect};
use tower::ServiceExt;

const RECORDS: u128 = 1_000_000;

/// With copies of one real record.
async fn fill(store: &AnyStore) -> Admin {
    let idem = Idempotency::builder(store.clone()).build();
    with_idem(&idem).oneshot(request(0)).await.unwrap();
    let (_, first) = store.scan(None).await.unwrap().records.remove(0);
    let insert = async |n: u128| {
        let id = n.wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835);
        let id = RecordId::from_bytes(id.to_be_bytes());
        let inserted = store.insert(id, &first.record, Duration::from_hours(1));
        assert_eq!(inserted.await.unwrap(), None);
    };
    stream::iter(1..RECORDS)
        .for_each_concurrent(1024, insert)
        .await;
    idem.admin()
}

async fn seconds(admin: &Admin) -> f64 {
    let since = Instant::now();
    admin.unfinished().try_concat().await.unwrap();
    since.elapsed().as_secs_f64()
}

async fn bytes_sent(redis: &Redis) -> f64 {
    let sent = redis.info("total_net_output_bytes").await;
    sent.unwrap().parse().unwrap()
}

#[tokio::main]
async fn main() {
    for kind in [Kind::Postgres, Kind::Sqlite] {
        let backend = Backend::start(kind).await;
        let admin = fill(&backend.store).await;
        let mut times = Vec::new();
        for _ in 0..7 {
            times.push(seconds(&admin).await);
        }
        println!("{kind:?}: {} s", spread(times, 2));
    }

    let redis = Redis::start("").await;
    let admin = fill(&connect(&redis.url()).await).await;
    let before = bytes_sent(&redis).await;
    let took = seconds(&admin).await;
    let bytes = (bytes_sent(&redis).await - before) / RECORDS as f64;
    println!("Redis: {took:.1} s, and {bytes:.0} bytes from the server for each record");

    let mut server = Server::start("server", Way::Idem, &redis.url(), "", Load::First).await;
    let mut ratios = Vec::new();
    for round in 0..15 {
        let mut rates = [0.0; 2];
        for has_alert in [round % 2 == 0, round % 2 == 1] {
            let admin = admin.clone();
            let alert = has_alert.then(|| tokio::spawn(async move { seconds(&admin).await }));
            rates[usize::from(has_alert)] = server.turn().await.per_second;
            if let Some(alert) = alert {
                assert!(!alert.is_finished());
                alert.abort();
            }
        }
        ratios.push(rates[1] / rates[0]);
    }
    println!("Redis, live requests beside it: {}", spread(ratios, 2));
}
