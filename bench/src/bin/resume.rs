//! How soon peers finish what a killed process left, and what it costs to look for that.

use std::{
    process::Command,
    time::{Duration, Instant},
};

use axum::{
    Router,
    body::Body,
    extract::State,
    http::{Request, StatusCode},
    routing::post,
};
use futures_util::{StreamExt, stream};
use idem_bench::spread;
use idem_runtime::{
    Attempt, Global, Idempotency, RecordId, admin, idempotent,
    store::{self, Queue, Record, Store},
};
use idem_tests::{Backend, Kind, Process, until};
use tokio::sync::watch;
use tower::ServiceExt;

const LEASE: Duration = Duration::from_secs(3);
const ROUNDS: usize = 5;
const KILLED: usize = 50;

/// Counts the attempts that have been resumed.
type Resumed = watch::Sender<usize>;

/// It does as its key says, unless it is resumed.
#[idempotent(scope = global, lease = LEASE, on_crash = resume)]
async fn pay(State(resumed): State<Resumed>, attempt: Attempt) -> Result<(), StatusCode> {
    attempt
        .step("charge", async { Ok::<_, StatusCode>(()) })
        .await?;
    match attempt.key().and_then(|key| key.split(' ').next()) {
        _ if attempt.is_resumed() => resumed.send_modify(|count| *count += 1),
        Some("hang") => {
            println!("charged");
            std::future::pending().await
        }
        _ => {}
    }
    Ok(())
}

fn start(idem: &Idempotency, resumed: &Resumed) -> Router {
    idem.resume("pay", pay, resumed.clone());
    Router::new()
        .route("/", post(pay))
        .layer(idem.layer())
        .with_state(resumed.clone())
}

async fn send(app: &Router, key: String) -> StatusCode {
    let request = Request::post("/")
        .header("Idempotency-Key", key)
        .body(Body::empty())
        .unwrap();
    app.clone().oneshot(request).await.unwrap().status()
}

/// Seconds from the kill until all are stored, less the lease.
async fn after_a_kill(backend: &Backend) -> Vec<f64> {
    let (resumed, mut times) = (Resumed::default(), Vec::new());
    let peers = [
        Idempotency::connect(&backend.url).await.unwrap(),
        Idempotency::connect(&backend.url).await.unwrap(),
    ];
    peers.iter().for_each(|peer| drop(start(peer, &resumed)));
    for round in 0..ROUNDS {
        let mut doomed = Process::spawn(
            Command::new(std::env::current_exe().unwrap()).args([&backend.url, &round.to_string()]),
        );
        until("all are charged", async || {
            doomed.output().lines().count() == KILLED
        })
        .await;
        doomed.stop();
        let (since, admin) = (Instant::now(), peers[0].admin());
        for key in 0..KILLED {
            let id = admin
                .record_id("", Global, format!("hang {round} {key}"))
                .unwrap();
            until("it is stored", async || {
                admin.inspect(id).await.unwrap().unwrap().state == admin::State::Completed
            })
            .await;
        }
        times.push(since.elapsed().as_secs_f64() - LEASE.as_secs_f64());
    }
    assert_eq!(*resumed.borrow(), ROUNDS * KILLED);
    for peer in peers {
        peer.shutdown().await;
    }
    times
}

/// The time of a look for due work beside 1,000,000 records, against beside none.
async fn looking(kind: Kind, queue: Queue) -> Vec<f64> {
    let (empty, full) = (Backend::start(kind).await, Backend::start(kind).await);
    let record = Record::from_bytes(&[1; 60]);
    let insert = async |n: u128| {
        let id = RecordId::from_bytes(
            n.wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835)
                .to_be_bytes(),
        );
        assert_eq!(
            full.store
                .insert(id, &record, Duration::from_hours(1))
                .await
                .unwrap(),
            None
        );
    };
    stream::iter(0..1_000_000)
        .for_each_concurrent(1024, insert)
        .await;
    let time = async |backend: &Backend| {
        let since = Instant::now();
        for _ in 0..1000 {
            assert_eq!(
                backend
                    .store
                    .index()
                    .unwrap()
                    .due(queue, 256)
                    .await
                    .unwrap(),
                []
            );
        }
        since.elapsed().as_secs_f64()
    };
    let mut ratios = Vec::new();
    for _ in 0..3 * ROUNDS {
        ratios.push(time(&full).await / time(&empty).await);
    }
    ratios
}

#[tokio::main]
async fn main() {
    // This is the process to be killed.
    if let [_, url, round] = &std::env::args().collect::<Vec<_>>()[..] {
        let app = start(
            &Idempotency::builder(store::connect(url).await.unwrap()).build(),
            &Resumed::default(),
        );
        return stream::iter(0..KILLED)
            .for_each_concurrent(None, async |key| {
                _ = send(&app, format!("hang {round} {key}")).await
            })
            .await;
    }
    println!(
        "| Store | {KILLED} killed: seconds beyond the lease | A look, 1,000,000 against none |"
    );
    println!("|---|---|---|");
    for kind in [Kind::Redis, Kind::Postgres, Kind::Sqlite] {
        let killed = spread(after_a_kill(&Backend::start(kind).await).await, 2);
        let looking = spread(looking(kind, Queue::from_bytes([1; 16])).await, 2);
        println!("| {kind:?} | {killed} | {looking} |");
    }
}
