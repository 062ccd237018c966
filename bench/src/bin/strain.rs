//! A store that is slower than its callers, a database that is being dumped, and one that is far
//! away.

use std::time::{Duration, Instant};

use axum::{
    Router,
    body::Body,
    http::{Request, StatusCode},
    routing::post,
};
use futures_util::{TryStreamExt, future::join_all};
use idem_bench::spread;
use idem_runtime::{Attempt, Global, Idempotency, admin::State, idempotent};
use idem_tests::{Backend, Faulty, Kind, Load, Postgres, connect, shop::sql, until};
use sqlx::{Connection, Executor, PgConnection};
use tokio::time::sleep;
use tower::ServiceExt;

const ROUNDS: usize = 3;
const SECOND: Duration = Duration::from_secs(1);
/// What a slow store takes over each call, so that it serves 250 first requests a second.
const EACH_CALL: Duration = Duration::from_millis(2);
/// So many clients keep it busy, and the most of them still meet their deadline.
const PEAK_CLIENTS: [usize; 2] = [25, 250];

#[idempotent(scope = global)]
async fn quick() {}

#[idempotent(scope = global, lease = "3s", on_crash = rerun)]
async fn slow() {
    sleep(SECOND * 12).await;
}

#[idempotent(scope = global, on_crash = rerun)]
async fn commits(attempt: Attempt) -> Result<(), StatusCode> {
    Ok(attempt.transaction::<sqlx::Postgres>().await.map(drop)?)
}

#[idempotent(scope = global, on_crash = resume)]
async fn fails_once(attempt: Attempt) -> Result<(), StatusCode> {
    attempt
        .step("charge", async {
            attempt
                .is_resumed()
                .then_some(())
                .ok_or(StatusCode::BAD_GATEWAY)
        })
        .await
}

fn routes(idem: &Idempotency) -> Router {
    let routes = Router::new()
        .route("/quick", post(quick))
        .route("/slow", post(slow));
    routes
        .route("/commits", post(commits))
        .route("/fails", post(fails_once))
        .layer(idem.layer())
}

async fn ask(app: Router, path: &str, key: String) -> StatusCode {
    app.oneshot(
        Request::post(path)
            .header("Idempotency-Key", key)
            .body(Body::empty())
            .unwrap(),
    )
    .await
    .unwrap()
    .status()
}

async fn rate(app: &Router, clients: usize) -> f64 {
    let load = Load::start(app, "/quick", clients);
    sleep(SECOND * 3).await;
    load.count(SECOND * 4).await[0] as f64 / 4.0
}

/// The most leases that are seen to have lapsed, and so could be taken over, while `work` goes on.
async fn lapsed_during<T>(
    backend: &Backend,
    keys: usize,
    work: impl Future<Output = T>,
) -> (T, usize) {
    let (admin, mut most) = (
        Idempotency::builder(connect(&backend.url).await)
            .store_deadline(SECOND * 30)
            .build()
            .admin(),
        0,
    );
    let watch = async {
        loop {
            sleep(SECOND / 2).await;
            let inspect = |key| admin.inspect(admin.record_id("", Global, key).unwrap());
            let reports: Vec<_> =
                futures_util::stream::FuturesUnordered::from_iter((0..keys).map(inspect))
                    .try_collect()
                    .await
                    .unwrap();
            most = most.max(
                reports
                    .iter()
                    .flatten()
                    .filter(|report| report.state == State::Unknown)
                    .count(),
            );
        }
    };
    let output = tokio::select! { output = work => output, () = watch => unreachable!() };
    (output, most)
}

async fn overload() {
    println!(
        "| Store | Slowed: 2,500 clients against the peak | Leases lapsed | Of 3,000 slow handlers, leases lapsed |\n|---|---|---|---|"
    );
    for kind in [Kind::Redis, Kind::Postgres, Kind::Sqlite] {
        let mut slowed = Vec::new();
        let mut lapsed = 0;
        let mut lapsed_of_many = 0;
        for _ in 0..ROUNDS {
            let backend = Backend::start(kind).await;
            let app = routes(
                &Idempotency::builder(Faulty::over(&backend.store).taking(EACH_CALL)).build(),
            );
            let peak = rate(&app, PEAK_CLIENTS[0])
                .await
                .max(rate(&app, PEAK_CLIENTS[1]).await);
            sleep(SECOND).await;
            (0..20).for_each(|key| drop(tokio::spawn(ask(app.clone(), "/slow", key.to_string()))));
            sleep(SECOND / 2).await;
            let (rate_beyond, seen) =
                lapsed_during(&backend, 20, rate(&app, PEAK_CLIENTS[1] * 10)).await;
            slowed.push(rate_beyond / peak);
            lapsed += seen;

            let backend = Backend::start(kind).await;
            let app = routes(&Idempotency::builder(backend.store.clone()).build());
            let handlers = join_all(
                (0..3000).map(|key| tokio::spawn(ask(app.clone(), "/slow", key.to_string()))),
            );
            lapsed_of_many += lapsed_during(&backend, 3000, handlers).await.1;
        }
        println!(
            "| {kind:?} | {} | {lapsed} | {lapsed_of_many} |",
            spread(slowed, 2)
        );
    }
}

async fn snapshot() {
    let (mut ratios, mut seconds) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let postgres = Postgres::start(&["fsync=on"]).await;
        let (url, idem) = (
            postgres.url(),
            Idempotency::connect(&postgres.url()).await.unwrap(),
        );
        let mut dump = PgConnection::connect(&url).await.unwrap();
        dump.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM idem_records")
            .await
            .unwrap();
        // The name of the queue is in the id of any entry.
        let (app, failing) = (routes(&idem), Idempotency::connect(&url).await.unwrap());
        failing.resume("pay", fails_once, ());
        failing.shutdown().await;
        ask(routes(&failing), "/fails", "first".into()).await;
        let id = idem.admin().record_id("", Global, "first").unwrap();
        let removed = format!(
            "INSERT INTO idem_records (id, state, created_at, updated_at, lease_until, expires_at, revision, record)
            SELECT (SELECT left(id, 33) FROM idem_records WHERE id LIKE '~%{id}%' LIMIT 1) || md5(n::text), 'removed', now(), now(), now(),
                now() + interval '1753200 hours', '', '' FROM generate_series(1, 1000000) n;
            DELETE FROM idem_records WHERE state = 'removed'"
        );
        sql(&url, &removed).await;
        sql(&url, "CHECKPOINT").await;

        let alone = rate(&app, 50).await;
        idem.resume("pay", fails_once, ());
        ratios.push(rate(&app, 50).await / alone);
        let (since, id) = (
            Instant::now(),
            idem.admin().record_id("", Global, "k").unwrap(),
        );
        ask(app, "/fails", "k".into()).await;
        until("it is resumed", async || {
            idem.admin().inspect(id).await.unwrap().unwrap().state == State::Completed
        })
        .await;
        seconds.push(since.elapsed().as_secs_f64());
        idem.shutdown().await;
    }
    println!(
        "Beside 1,000,000 removed entries, live requests with looks against none: {}",
        spread(ratios, 2)
    );
    println!("Seconds until a failure is resumed: {}", spread(seconds, 1));
}

async fn distance() {
    let postgres = Postgres::start(&[]).await;
    drop(connect(&postgres.url()).await);
    let (proxy, url) = postgres.proxied().await;
    proxy.delay(Duration::from_millis(200));
    let idem = Idempotency::connect(&url).await.unwrap();
    let report = async |what: &str, path, clients| {
        let [served, refused] = Load::start(&routes(&idem), path, clients)
            .count(SECOND * 20)
            .await;
        println!("200 ms away, {what}: {served} served, and {refused} refused");
    };
    sleep(SECOND * 27).await;
    report("6 clients after 27 idle seconds", "/quick", 6).await;
    sleep(SECOND * 27).await;
    report("6 clients with `transaction()`, likewise", "/commits", 6).await;
    (0..12).for_each(|name| idem.resume(&name.to_string(), fails_once, ()));
    report("6 clients beside 12 idle handlers", "/quick", 6).await;
    report("50 clients beside them", "/quick", 50).await;
}

#[tokio::main]
async fn main() {
    let wants = |part| std::env::args().nth(1).is_none_or(|only| only == part);
    if wants("overload") {
        overload().await;
    }
    if wants("snapshot") {
        snapshot().await;
    }
    if wants("distance") {
        distance().await;
    }
}
