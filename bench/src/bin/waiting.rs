//! What requests cost that are in a `wait_until`: the heap, the rate of live requests beside them,
//! and the time from a wake to its look.
//!
//! Looks grow rarer with a wait's age, so the requests arrive evenly, and are left to age in real
//! time.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{Router, extract::State, http::StatusCode, routing::post, serve::ListenerExt};
use clap::Parser;
use futures_util::{StreamExt, future::join_all, stream};
use idem_bench::{live_rate, request, spread, with_idem, wrk};
use idem_runtime::{Attempt, Global, Idempotency, idempotent};
use idem_tests::{Backend, Kind, Postgres, Process};
use peak_alloc::PeakAlloc;
use tokio::{
    net::TcpListener,
    sync::watch,
    time::{Instant, sleep, sleep_until},
};
use tower::ServiceExt;

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

/// The mean time between the looks of an old wait.
const PERIOD: Duration = Duration::from_secs(270);
const WAKES: u64 = 31;

#[derive(Parser)]
struct Args {
    #[arg(long, default_value_t = 100_000)]
    waiting: u32,
    #[arg(long, default_value_t = 15)]
    rounds: usize,
}

#[derive(Clone, Default)]
struct Looks {
    count: Arc<AtomicU64>,
    /// A key that has been woken, until its look clears it.
    woken: watch::Sender<Option<String>>,
}

#[idempotent(scope = global, on_crash = resume)]
async fn pay(State(looks): State<Looks>, attempt: Attempt) -> Result<(), StatusCode> {
    let charge = attempt.call("charge", async |_| Ok::<_, StatusCode>(()));
    charge.needs_no_undo().await?;
    attempt.reply(StatusCode::ACCEPTED).await?;
    let look = async || {
        looks.count.fetch_add(1, Relaxed);
        let is_ours = |key: &mut String| Some(&**key) == attempt.key();
        (looks.woken).send_if_modified(|woken| woken.take_if(is_ours).is_some());
        Ok(None::<()>)
    };
    let limit = Duration::from_hours(24);
    attempt.wait_until("paid", limit, look).await.map(drop)
}

async fn resumer(url: &str, looks: &Looks) -> Idempotency {
    let idem = Idempotency::connect(url).await.unwrap();
    idem.resume("pay", pay, looks.clone());
    idem
}

/// Returns once the youngest request is as old as a pause gets long.
async fn pile_up(idem: &Idempotency, looks: &Looks, waiting: u32) {
    let app = Router::new().route("/pay", post(pay)).layer(idem.layer());
    let (app, start) = (app.with_state(looks.clone()), Instant::now());
    let send = async |key| {
        sleep_until(start + PERIOD * key / waiting).await;
        while app
            .clone()
            .oneshot(request(key.into()))
            .await
            .unwrap()
            .status()
            != 202
        {}
    };
    stream::iter(0..waiting).for_each_concurrent(64, send).await;
    sleep(PERIOD).await;
}

/// Returns once a new resumer has worked off the looks that fell due before it began.
async fn caught_up(looks: &Looks, waiting: u32) {
    let usual = f64::from(waiting) / PERIOD.as_secs_f64();
    loop {
        let before = looks.count.load(Relaxed);
        sleep(Duration::from_millis(500)).await;
        if ((looks.count.load(Relaxed) - before) as f64) < usual * 1.5 {
            return;
        }
    }
}

/// In seconds, from a process that resumes nothing to one that does.
async fn wakes(url: &str, looks: &Looks) -> Vec<f64> {
    let other = Idempotency::connect(url).await.unwrap();
    let mut seconds = Vec::new();
    for key in 0..WAKES {
        let request = request(key);
        let key = request.headers()["idempotency-key"].to_str().unwrap();
        // The wakes fall at every point between two of the resumer's looks at its index.
        sleep(Duration::from_millis(13) * seconds.len() as u32).await;
        looks.woken.send_replace(Some(key.into()));
        let since = Instant::now();
        let id = other.admin().record_id("", Global, key).unwrap();
        other.wake(id).await.unwrap();
        let mut woken = looks.woken.subscribe();
        woken.wait_for(Option::is_none).await.unwrap();
        seconds.push(since.elapsed().as_secs_f64());
    }
    seconds
}

/// For each round, the looks in a second and the rate of live requests against that with none.
async fn beside_live_requests(url: &str, looks: &Looks, args: &Args) -> Vec<(f64, f64)> {
    let live = Idempotency::connect(url).await.unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = format!("http://{}/", listener.local_addr().unwrap());
    let listener = listener.tap_io(|socket| _ = socket.set_nodelay(true));
    let server = tokio::spawn(axum::serve(listener, with_idem(&live)).into_future());
    let _load = Process::spawn(&mut wrk(&address, 64, 600, 0));
    // The first second opens connections.
    live_rate().await;
    let (mut before, mut rounds) = (live_rate().await, Vec::new());
    for _ in 0..args.rounds {
        let idem = resumer(url, looks).await;
        caught_up(looks, args.waiting).await;
        let looked = looks.count.load(Relaxed);
        let beside = live_rate().await;
        let looked = looks.count.load(Relaxed) - looked;
        idem.shutdown().await;
        let after = live_rate().await;
        rounds.push((looked as f64, beside / f64::midpoint(before, after)));
        before = after;
    }
    server.abort();
    rounds
}

#[tokio::main]
async fn main() {
    let args = Args::parse();
    let (redis, postgres) =
        tokio::join!(Backend::start(Kind::Redis), Postgres::start(&["fsync=on"]));
    let stores = [("Redis", redis.url.clone()), ("Postgres", postgres.url())];
    let looks = Looks::default();
    let fleet = join_all(stores.iter().map(|(_, url)| resumer(url, &looks))).await;
    let before = HEAP.current_usage();
    join_all(fleet.iter().map(|idem| pile_up(idem, &looks, args.waiting))).await;
    let grown = HEAP.current_usage().saturating_sub(before);
    join_all(fleet.iter().map(Idempotency::shutdown)).await;
    println!(
        "With {} waiting on each store, the heap has grown by {} kB.",
        args.waiting,
        grown / 1000
    );

    println!("| Store | Looks a second | Live requests beside them | From a wake to its look, s |");
    println!("|---|---|---|---|");
    for (name, url) in &stores {
        let idem = resumer(url, &looks).await;
        caught_up(&looks, args.waiting).await;
        let wakes = spread(wakes(url, &looks).await, 2);
        idem.shutdown().await;
        let rounds = beside_live_requests(url, &looks, &args).await;
        let looked = spread(rounds.iter().map(|(looked, _)| *looked), 0);
        let kept = spread(rounds.iter().map(|(_, kept)| *kept), 2);
        println!("| {name} | {looked} | {kept} | {wakes} |");
    }
}
