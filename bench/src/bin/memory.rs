//! The memory store as it grows and as it expires, and an upload, called through a router with no
//! socket.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use axum::{Router, body::Body, http::Request, routing::post};
use futures_util::{StreamExt, stream};
use idem_bench::{request, runs, spread, with_idem};
use idem_runtime::{
    Idempotency, RecordId, idempotent,
    store::{MemoryStore, Record, Store},
};
use tower::ServiceExt;

const RESPONSE_BYTES: f64 = 200.0;
const BATCH: u64 = 10_000;

fn resident_bytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").expect("this benchmark needs Linux");
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))
        .unwrap();
    line.trim().trim_end_matches(" kB").parse::<f64>().unwrap() * 1024.0
}

/// Returns requests a second.
async fn send(app: &Router, keys: impl Iterator<Item = u64>) -> f64 {
    let (since, mut sent) = (Instant::now(), 0.0);
    for key in keys {
        assert_eq!(
            app.clone().oneshot(request(key)).await.unwrap().status(),
            201
        );
        sent += 1.0;
    }
    sent / since.elapsed().as_secs_f64()
}

async fn filled(records: u64) -> Router {
    let (app, before) = (
        with_idem(&Idempotency::memory()).with_state(()),
        resident_bytes(),
    );
    send(&app, 0..records).await;
    println!(
        "{records} records: {:.0} resident bytes each, beyond the response",
        (resident_bytes() - before) / records as f64 - RESPONSE_BYTES
    );
    app
}

async fn growth() {
    let stores = [
        (100_000, filled(100_000).await),
        (1_000_000, filled(1_000_000).await),
    ];
    let (mut first, mut replay) = (Vec::new(), Vec::new());
    for round in 0..7 {
        let mut rates = Vec::new();
        for (records, app) in &stores {
            let (before, keys) = (runs(), round * BATCH..(round + 1) * BATCH);
            let replays = send(app, keys.clone().map(|key| key * 7919 % records)).await;
            rates.push((send(app, keys.map(|key| records + key)).await, replays));
            assert_eq!(runs() - before, BATCH);
        }
        first.push(rates[1].0 / rates[0].0);
        replay.push(rates[1].1 / rates[0].1);
    }
    println!(
        "throughput at 1,000,000 against 100,000: first {}, replay {}",
        spread(first, 2),
        spread(replay, 2)
    );
}

async fn expiry() {
    let store = MemoryStore::new();
    let id = |n: u64| RecordId::from_bytes(u128::from(n).to_le_bytes());
    // All of a batch expires at one moment, which is the most work that a sweep can have.
    let fill = async |ids: Range<u64>| {
        let end = Instant::now() + Duration::from_secs(3);
        for n in ids {
            store
                .insert(id(n), &Record::from_bytes(&[1; 236]), end - Instant::now())
                .await
                .unwrap();
        }
        resident_bytes()
    };
    let (empty, once) = (resident_bytes(), fill(0..1_000_000).await);
    let (mut slowest, mut n) = (Duration::ZERO, 0);
    while store.used() > 0 {
        let since = Instant::now();
        store.read(id(n)).await.unwrap();
        (slowest, n) = (slowest.max(since.elapsed()), n + 1);
    }
    println!("slowest read while 1,000,000 records are swept: {slowest:.1?}");
    let twice = fill(1_000_000..2_000_000).await;
    println!(
        "memory after filling it again, against the first time: {:.2}",
        (twice - empty) / (once - empty)
    );
}

/// 200 MB, to a handler whose `fingerprint` stands for them.
async fn upload() {
    #[idempotent(scope = global, fingerprint = ())]
    async fn receive(body: Body) {
        let (mut chunks, mut len, mut most) = (body.into_data_stream(), 0, 0_f64);
        while let Some(chunk) = chunks.next().await {
            (len, most) = (len + chunk.unwrap().len(), most.max(resident_bytes()));
        }
        println!(
            "most resident memory during an upload of {} MB: {:.1} MiB",
            len / 1_000_000,
            most / 1_048_576.0
        );
    }
    let app = Router::new()
        .route("/", post(receive))
        .layer(Idempotency::memory().layer());
    let chunks = stream::repeat_with(|| Ok::<_, String>(vec![1_u8; 100_000])).take(2000);
    let request = Request::post("/")
        .header("Idempotency-Key", "k")
        .body(Body::from_stream(chunks));
    assert_eq!(app.oneshot(request.unwrap()).await.unwrap().status(), 200);
}

/// Each part needs a heap of its own.
#[tokio::main]
async fn main() {
    match std::env::args().nth(1).as_deref() {
        Some("growth") => growth().await,
        Some("expiry") => expiry().await,
        Some("upload") => upload().await,
        _ => panic!("name a part: growth, expiry or upload"),
    }
}
