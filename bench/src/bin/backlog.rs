//! How fast one process finishes requests that are all due, by itself and beside live ones.

use std::time::Instant;

use axum::{Router, extract::State, http::StatusCode, routing::post, serve::ListenerExt};
use clap::Parser;
use futures_util::{StreamExt, stream};
use idem_bench::{live_rate, request, runs, spread, with_idem, wrk};
use idem_runtime::{Attempt, Idempotency, idempotent};
use idem_tests::{Backend, Kind, Postgres, Process};
use tokio::{net::TcpListener, sync::watch};
use tower::ServiceExt;

const BACKLOG: u64 = 10_000;

#[derive(Parser)]
struct Args {
    #[arg(long, default_value_t = 5)]
    rounds: usize,
}

/// Counts the attempts that have been resumed.
type Resumed = watch::Sender<u64>;

#[idempotent(scope = global, on_crash = resume)]
async fn pay(State(resumed): State<Resumed>, attempt: Attempt) -> Result<(), StatusCode> {
    attempt
        .step("charge", async { Ok::<_, StatusCode>(()) })
        .await?;
    if !attempt.is_resumed() {
        return Err(StatusCode::BAD_GATEWAY);
    }
    resumed.send_if_modified(|count| {
        *count += 1;
        *count == BACKLOG
    });
    Ok(())
}

async fn pile_up(url: &str, first_key: u64) {
    let idem = Idempotency::connect(url).await.unwrap();
    idem.resume("pay", pay, Resumed::default());
    idem.shutdown().await;
    let app = Router::new()
        .route("/pay", post(pay))
        .layer(idem.layer())
        .with_state(Resumed::default());
    let fail = async |key| {
        assert_eq!(
            app.clone().oneshot(request(key)).await.unwrap().status(),
            502
        )
    };
    stream::iter(first_key..first_key + BACKLOG)
        .for_each_concurrent(64, fail)
        .await;
}

/// The backlog's requests a second, and live ones meanwhile.
async fn work_off(idem: &Idempotency) -> (f64, f64) {
    let (resumed, before, since) = (Resumed::default(), runs(), Instant::now());
    idem.resume("pay", pay, resumed.clone());
    resumed
        .subscribe()
        .wait_for(|count| *count >= BACKLOG)
        .await
        .unwrap();
    let (seconds, live) = (since.elapsed().as_secs_f64(), runs() - before);
    (BACKLOG as f64 / seconds, live as f64 / seconds)
}

/// Live requests a second. Against that: the backlog by itself, the backlog beside them, and they
/// beside it.
async fn round(url: &str) -> [f64; 4] {
    pile_up(url, 0).await;
    let idem = Idempotency::connect(url).await.unwrap();
    let (alone, _) = work_off(&idem).await;
    idem.shutdown().await;

    pile_up(url, BACKLOG).await;
    let (idem, listener) = (
        Idempotency::connect(url).await.unwrap(),
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
    );
    let address = format!("http://{}/", listener.local_addr().unwrap());
    let serve = axum::serve(
        listener.tap_io(|socket| _ = socket.set_nodelay(true)),
        with_idem(&idem),
    );
    let (server, load) = (
        tokio::spawn(serve.into_future()),
        Process::spawn(&mut wrk(&address, 64, 300, 0)),
    );
    // The first second opens connections.
    live_rate().await;
    let (before, (beside, live), after) =
        (live_rate().await, work_off(&idem).await, live_rate().await);
    drop(load);
    server.abort();
    idem.shutdown().await;
    let usual = f64::midpoint(before, after);
    [usual, alone / usual, beside / usual, live / usual]
}

#[tokio::main]
async fn main() {
    let Args { rounds } = Args::parse();
    println!(
        "| Store | Live requests a second | The backlog by itself | Beside live requests | Those, meanwhile |"
    );
    println!("|---|---|---|---|---|");
    for kind in [Kind::Redis, Kind::Postgres, Kind::Sqlite] {
        let mut all = Vec::new();
        for _ in 0..rounds {
            all.push(if kind == Kind::Postgres {
                round(&Postgres::start(&["fsync=on"]).await.url()).await
            } else {
                round(&Backend::start(kind).await.url).await
            });
        }
        let column = |at: usize| {
            spread(
                all.iter().map(|round| round[at]),
                if at == 0 { 0 } else { 2 },
            )
        };
        println!("| {kind:?} | {} |", [0, 1, 2, 3].map(column).join(" | "));
    }
}
