//! What idem adds to a checkout up to its final reply, with its store a millisecond away.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use axum::{Router, extract::State, http::StatusCode, routing::post};
use idem_bench::{request, spread, steps};
use idem_runtime::{Attempt, Global, Idempotency, idempotent};
use idem_tests::{Postgres, Redis, shop::sql};
use redis::{AsyncTypedCommands, aio::MultiplexedConnection};
use sqlx::{Connection, PgConnection, PgPool, postgres::PgPoolOptions};
use tower::ServiceExt;

const DISTANCE: Duration = Duration::from_millis(1);
const ROUNDS: u64 = 15;
const REQUESTS: u64 = 31;

static REPLIES: AtomicU32 = AtomicU32::new(0);

#[idempotent(scope = global, on_crash = resume, on_give_up = undo)]
async fn checkout(State(db): State<PgPool>, attempt: Attempt) -> Result<StatusCode, StatusCode> {
    let service = async |_key| Ok::<_, StatusCode>(7);
    attempt
        .step_in("reserve", &db, async |tx| steps::write(tx, "held").await)
        .undo(async |tx, _| steps::write(tx, "released").await)
        .await?;
    attempt.call("intent", service).needs_no_undo().await?;
    let confirm = attempt.call("confirm", service);
    confirm.undo(move |key, _| service(key)).await?;
    let order = async |tx: &mut _| steps::write(tx, "sold").await;
    attempt.step_in("order", &db, order).await?;
    attempt.reply(StatusCode::CREATED).await?;
    attempt.call("receipt", service).await?;
    Ok(StatusCode::CREATED)
}

/// The same two transactions with no idem, each with as many statements as a `step_in` gives it.
async fn transactions(db: &PgPool, statements: [usize; 2]) {
    for count in statements {
        let mut tx = db.begin().await.unwrap();
        for _ in 0..count {
            steps::write(&mut tx, "held").await.unwrap();
        }
        tx.commit().await.unwrap();
    }
}

/// One small write, as plainly as its client can send it.
enum Plain {
    Redis(MultiplexedConnection),
    Postgres(PgConnection),
}

impl Plain {
    async fn write(&mut self) {
        match self {
            Self::Redis(redis) => redis.set("plain", "write").await.unwrap(),
            Self::Postgres(db) => _ = steps::write(db, "plain").await.unwrap(),
        }
    }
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

/// The median's milliseconds, and the fewest round trips. Others include work that no client waits
/// for. `between` is not timed.
async fn time(mut work: impl AsyncFnMut(u64), between: impl AsyncFn(u64)) -> (f64, u32) {
    let (mut times, mut trips) = (Vec::new(), u32::MAX);
    for request in 0..REQUESTS {
        let (before, since) = (REPLIES.load(Relaxed), Instant::now());
        work(request).await;
        times.push(since.elapsed());
        trips = trips.min(REPLIES.load(Relaxed) - before);
        between(request).await;
    }
    times.sort();
    (times[times.len() / 2].as_secs_f64() * 1e3, trips)
}

#[tokio::main]
async fn main() {
    println!(
        "| Store | Round trips | Without idem, ms | Added, ms | Of that, in the database | Round trips' own time | The rest against that |"
    );
    println!("|---|---|---|---|---|---|---|");
    for name in ["Redis", "Postgres"] {
        let (redis, postgres) = (Redis::start("").await, Postgres::start(&["fsync=on"]).await);
        sql(&postgres.url(), steps::TABLE).await;
        let db = PgPoolOptions::new().test_before_acquire(false);
        let db = db.connect(&postgres.url()).await.unwrap();
        let (url, mut plain) = if name == "Redis" {
            let url = far(&redis.url(), redis.port);
            let client = redis::Client::open(&*url).unwrap();
            let connection = client.get_multiplexed_async_connection().await;
            (url, Plain::Redis(connection.unwrap()))
        } else {
            let url = far(&postgres.url(), postgres.port);
            let connection = PgConnection::connect(&url).await;
            (url, Plain::Postgres(connection.unwrap()))
        };
        let idem = Idempotency::connect(&url).await.unwrap();
        idem.resume("checkout", checkout, db.clone());
        let app = Router::new().route("/pay", post(checkout));
        let app = app.layer(idem.layer()).with_state(db.clone());

        let mut all = Vec::new();
        for first in (0..ROUNDS).map(|round| round * REQUESTS) {
            let pay = async |key| {
                let response = app.clone().oneshot(request(first + key)).await;
                assert_eq!(response.unwrap().status(), 201);
            };
            // What follows one reply must not hold up the next request.
            let mailed = async |key| {
                let key = request(first + key).headers()["idempotency-key"].clone();
                let id = idem.admin().record_id("", Global, key.to_str().unwrap());
                let id = id.unwrap();
                while idem
                    .admin()
                    .inspect(id)
                    .await
                    .unwrap()
                    .unwrap()
                    .response
                    .is_none()
                {}
            };
            let at_once = async |_| {};
            let (guarded, trips) = time(pay, mailed).await;
            let (without, _) = time(async |_| transactions(&db, [1, 1]).await, at_once).await;
            let (with_rows, _) = time(async |_| transactions(&db, [2, 2]).await, at_once).await;
            let (one_trip, _) = time(async |_| plain.write().await, at_once).await;
            let own_time = one_trip * f64::from(trips);
            all.push([
                trips.into(),
                without,
                guarded - without,
                with_rows - without,
                own_time,
                (guarded - with_rows) / own_time,
            ]);
        }
        let column = |(at, digits): (usize, _)| spread(all.iter().map(|round| round[at]), digits);
        let columns = [(0, 0), (1, 1), (2, 1), (3, 1), (4, 1), (5, 2)].map(column);
        println!("| {name} | {} |", columns.join(" | "));
        idem.shutdown().await;
    }
}
