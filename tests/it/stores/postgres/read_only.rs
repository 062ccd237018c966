//! A database that takes no writes, as in maintenance or with a full quota.

use axum::{Router, extract::State, routing::post};
use futures_util::future::{join, join_all};
use idem_runtime::{Idempotency, idempotent};
use idem_tests::{PgBouncer, Postgres, Probe, Server, shop::sql, until};

use crate::support::{serve_routes, unhurried};

const PATHS: [&str; 2] = ["/plain", "/resumable"];

#[idempotent(scope = global)]
async fn plain(State(probe): State<Probe>) {
    probe.run().await;
}

#[idempotent(scope = global, on_crash = resume)]
async fn resumable(State(probe): State<Probe>) {
    probe.run().await;
}

async fn serve(idem: &Idempotency, probe: &Probe) -> Server {
    idem.resume("resumable", resumable, probe.clone());
    let routes = Router::new()
        .route(PATHS[0], post(plain))
        .route(PATHS[1], post(resumable));
    serve_routes(routes, idem, probe).await
}

/// Sends ten keys to each handler, all at once.
async fn send(server: &Server, batch: &str, verdict: &str) {
    let ask = async |number: usize| {
        let key = format!("{batch}-{number}");
        server.post(PATHS[number % 2], &key).await.is(verdict);
    };
    join_all((0..20).map(ask)).await;
}

async fn set_read_only(postgres: &Postgres, value: &str) {
    super::reload(postgres, "default_transaction_read_only", value).await;
}

/// `take_writes` is told whether the server is to take any.
async fn replays_without_writes(url: &str, take_writes: impl AsyncFn(bool)) {
    let probe = Probe::default();
    let server = serve(&unhurried(url).await, &probe).await;
    send(&server, "old", "200").await;

    take_writes(false).await;
    send(&server, "old", "200 replayed").await;
    // New keys share their statements with the replays.
    let refused = send(&server, "new", "503 store_unavailable");
    join(refused, send(&server, "old", "200 replayed")).await;
    assert_eq!(probe.runs(), 20);

    take_writes(true).await;
    for number in 0..20 {
        let key = format!("new-{number}");
        server.retry(PATHS[number % 2], &key).await.is("200");
    }
    assert_eq!(probe.runs(), 40);
}

#[tokio::test]
async fn replays_go_on_while_it_is_read_only() {
    for is_pooled in [false, true] {
        let postgres = Postgres::start(&[]).await;
        let bouncer = PgBouncer::start(&postgres).await;
        let url = if is_pooled {
            bouncer.url()
        } else {
            postgres.url()
        };
        let take_writes = async |takes| {
            set_read_only(&postgres, if takes { "off" } else { "on" }).await;
        };
        replays_without_writes(&url, take_writes).await;
    }
}

#[tokio::test]
async fn replays_go_on_while_insert_is_revoked() {
    let postgres = Postgres::start(&[]).await;
    let role = "CREATE ROLE app LOGIN; GRANT ALL ON SCHEMA public TO app";
    sql(&postgres.url(), role).await;
    let take_writes = async |takes| {
        let change = if takes {
            "GRANT INSERT ON idem_records TO app"
        } else {
            "REVOKE INSERT ON idem_records FROM app"
        };
        sql(&postgres.url(), change).await;
    };
    replays_without_writes(&postgres.url().replace("idem@", "app@"), take_writes).await;
}

#[tokio::test]
async fn a_replay_still_takes_one_round_trip() {
    let postgres = Postgres::start(&[]).await;
    let (proxy, url) = postgres.proxied().await;
    let server = serve(&unhurried(&url).await, &Probe::default()).await;
    send(&server, "old", "200").await;
    set_read_only(&postgres, "on").await;
    for (path, key) in PATHS.into_iter().zip(["old-0", "old-1"]) {
        // A connection's first replay finds out, and a look at the index may fall in another.
        until("five replays take five round trips", async || {
            let before = proxy.requests();
            for _ in 0..5 {
                server.post(path, key).await.is("200 replayed");
            }
            proxy.requests() - before == 5
        })
        .await;
    }
}

#[tokio::test]
async fn a_standby_replays_what_has_ended_and_does_not_speak_of_the_rest() {
    let (postgres, probe) = (Postgres::start(&[]).await, Probe::holding());
    let (proxy, url) = postgres.proxied().await;
    let server = serve(&unhurried(&url).await, &probe).await;
    probe.release(1);
    server.post("/plain", "ended").await.is("200");
    let _running = server.post("/plain", "running").spawn();
    probe.started(2).await;

    let standby = postgres.standby().await;
    proxy.point_at(standby.port);
    proxy.cut();
    server.retry("/plain", "ended").await.is("200 replayed");
    let unheard = server.post("/plain", "running").await;
    unheard.is("503 store_unavailable");
}
