//! What idem adds to a reserve, charge and order checkout, with its store a millisecond away.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use axum::{Router, extract::State, http::StatusCode, routing::post};
use idem_bench::{request, spread, steps};
use idem_runtime::{Attempt, Idempotency, idempotent};
use idem_tests::{Postgres, Redis, shop::sql};
use sqlx::{PgPool, postgres::PgPoolOptions};
use tower::ServiceExt;

const DISTANCE: Duration = Duration::from_millis(1);
const ROUNDS: u64 = 15;
const REQUESTS: u64 = 51;

static REPLIES: AtomicU32 = AtomicU32::new(0);

#[idempotent(scope = global, on_crash = resume, on_give_up = undo, unguarded = unguarded)]
async fn checkout(State(db): State<PgPool>, attempt: Attempt) -> Result<StatusCode, StatusCode> {
    let gateway = || async { Ok::<_, StatusCode>(7) };
    attempt
        .step_in("reserve", &db, async |tx| steps::write(tx, "held").await)
        .await?;
    let pool = db.clone();
    attempt.undo("put back", async move |attempt| {
        attempt
            .step_in("release", &pool, async |tx| {
                steps::write(tx, "released").await
            })
            .await
    })?;
    attempt.undo("refund", async move |attempt| {
        attempt.step("cancel", gateway()).await
    })?;
    attempt.step("charge", gateway()).await?;
    attempt
        .step_in("order", &db, async |tx| steps::write(tx, "sold").await)
        .await?;
    Ok(StatusCode::CREATED)
}

async fn bare(db: State<PgPool>) -> Result<StatusCode, StatusCode> {
    unguarded(db, Attempt::unguarded()).await
}

/// `url` by a way that holds each reply. It has threads, since tokio's timers are too coarse for
/// that.
fn far(url: &str, port: u16) -> String {
    let carry = |mut from: TcpStream, mut to: TcpStream, are_replies: bool| {
        let mut buffer = vec![0; 1 << 16];
        to.set_nodelay(true).unwrap();
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            if are_replies {
                REPLIES.fetch_add(1, Relaxed);
                thread::sleep(DISTANCE);
            }
            _ = to.write_all(&buffer[..len]);
        }
    };
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = url.replace(
        &port.to_string(),
        &listener.local_addr().unwrap().port().to_string(),
    );
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let server = TcpStream::connect(("127.0.0.1", port)).unwrap();
            let back = (server.try_clone().unwrap(), client.try_clone().unwrap());
            thread::spawn(move || carry(back.0, back.1, true));
            thread::spawn(move || carry(client, server, false));
        }
    });
    url
}

/// The median request's milliseconds, and the fewest round trips. Others include work that no
/// request waits for.
async fn time(app: &Router, round: u64) -> (f64, f64) {
    let (mut times, mut trips) = (Vec::new(), u32::MAX);
    for key in round * REQUESTS..(round + 1) * REQUESTS {
        let (before, since) = (REPLIES.load(Relaxed), Instant::now());
        assert_eq!(
            app.clone().oneshot(request(key)).await.unwrap().status(),
            201
        );
        times.push(since.elapsed());
        trips = trips.min(REPLIES.load(Relaxed) - before);
    }
    times.sort();
    (times[times.len() / 2].as_secs_f64() * 1e3, trips.into())
}

#[tokio::main]
async fn main() {
    println!(
        "| Store | Round trips | Without idem, ms | Added, ms | A replay's round trips | A replay, ms |"
    );
    println!("|---|---|---|---|---|---|");
    for name in ["Redis", "Postgres"] {
        let (redis, postgres) = (Redis::start("").await, Postgres::start(&["fsync=on"]).await);
        sql(&postgres.url(), steps::TABLE).await;
        let db = PgPoolOptions::new()
            .test_before_acquire(false)
            .connect(&postgres.url())
            .await
            .unwrap();
        let url = if name == "Redis" {
            far(&redis.url(), redis.port)
        } else {
            far(&postgres.url(), postgres.port)
        };
        let idem = Idempotency::connect(&url).await.unwrap();
        idem.resume("checkout", checkout, db.clone());
        let guarded = Router::new()
            .route("/pay", post(checkout))
            .layer(idem.layer())
            .with_state(db.clone());
        let bare = Router::new().route("/pay", post(bare)).with_state(db);

        let mut all = Vec::new();
        for round in 0..ROUNDS {
            let (without, first, replay) = (
                time(&bare, round).await,
                time(&guarded, round).await,
                time(&guarded, round).await,
            );
            all.push([first.1, without.0, first.0 - without.0, replay.1, replay.0]);
        }
        let column = |(at, digits): (usize, _)| spread(all.iter().map(|round| round[at]), digits);
        println!(
            "| {name} | {} |",
            [(0, 0), (1, 1), (2, 1), (3, 0), (4, 1)]
                .map(column)
                .join(" | ")
        );
        idem.shutdown().await;
    }
}
