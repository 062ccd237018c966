//! Few connections, given back when idle, and none trusted for long.

use std::{
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::Duration,
};

use axum::{Router, extract::State, routing::post};
use futures_util::future::{join_all, try_join_all};
use idem_runtime::{Idempotency, idempotent, store::PostgresStore};
use idem_tests::{Postgres, Probe, Server, shop::sql, until};
use sqlx::{Connection, PgConnection, postgres::PgPoolOptions};

use crate::{
    attempts::transactions,
    support::{serve, serve_routes, unhurried},
};

async fn burst(server: &Server, path: &str, batch: &str, size: usize) {
    join_all(
        (0..size).map(async |key| server.post(path, &format!("{batch}-{key}")).await.is("201")),
    )
    .await;
}

pub async fn connections(postgres: &Postgres, condition: &str) -> usize {
    let others = "SELECT '' FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()";
    sql(&postgres.url(), &format!("{others} AND {condition}"))
        .await
        .len()
}

#[tokio::test]
async fn it_opens_few_and_an_idle_store_gives_them_back_and_does_not_sweep() {
    let postgres = Postgres::start(&["log_statement=all"]).await;
    let named = |name: &str| format!("{}?application_name={name}", postgres.url());
    let usual = transactions::serve(
        &postgres.url(),
        &unhurried(&named("usual")).await,
        &Probe::default(),
    )
    .await;
    let plain = serve(&unhurried(&named("plain")).await, &Probe::default()).await;
    let one = PostgresStore::connect(&named("one"))
        .await
        .unwrap()
        .with_connections(1);
    let one = serve(
        &Idempotency::builder(one)
            .store_deadline(Duration::from_secs(20))
            .build(),
        &Probe::default(),
    )
    .await;
    for (server, path, name, most) in [
        (&plain, "/pay", "plain", 2),
        (&one, "/pay", "one", 1),
        (&usual, "/order", "usual", 8),
    ] {
        burst(server, path, name, 100).await;
        let name = format!("application_name = '{name}'");
        until("the spare ones are closed", async || {
            connections(&postgres, &name).await <= most
        })
        .await;
        assert!(connections(&postgres, &name).await > 0);
    }
    until("every connection is closed", async || {
        connections(&postgres, "true").await == 0
    })
    .await;
    burst(&usual, "/order", "later", 10).await;
}

#[tokio::test]
async fn an_idle_store_has_swept_once_when_it_gives_back_its_connection() {
    let postgres = Postgres::start(&["log_statement=all"]).await;
    let _idem = unhurried(&postgres.url()).await;
    until("the connection is closed", async || {
        connections(&postgres, "true").await == 0
    })
    .await;
    assert_eq!(
        postgres
            .process
            .output()
            .matches("DELETE FROM idem_records")
            .count(),
        1
    );
}

#[tokio::test]
async fn requests_queue_for_the_connections_that_can_be_had() {
    let postgres = Postgres::start(&[]).await;
    let url = postgres.url().replace("idem@", "app@");
    sql(
        &postgres.url(),
        "CREATE ROLE app LOGIN; GRANT ALL ON SCHEMA public TO app",
    )
    .await;
    let idem = unhurried(&url).await;
    let (plain, orders) = (
        serve(&idem, &Probe::default()).await,
        transactions::serve(&url, &idem, &Probe::default()).await,
    );

    sql(&postgres.url(), "ALTER ROLE app CONNECTION LIMIT 4").await;
    burst(&orders, "/order", "four", 60).await;

    // The application's own queries have every one, and then let one go.
    let terminate =
        "SELECT pg_terminate_backend(pid, 5000)::text FROM pg_stat_activity WHERE usename = 'app'";
    sql(
        &postgres.url(),
        &format!("ALTER ROLE app CONNECTION LIMIT 1; {terminate}"),
    )
    .await;
    let hog = PgConnection::connect(&url).await.unwrap();
    let refused = || {
        postgres
            .process
            .output()
            .matches("too many connections")
            .count()
    };
    let (before, release) = (refused(), hog.close());
    let release = async {
        until("the store is refused", async || refused() > before + 4).await;
        release.await.unwrap();
    };
    tokio::join!(burst(&plain, "/pay", "one", 100), release);
}

/// The URL of a role that may have four connections.
async fn limited(postgres: &Postgres) -> String {
    sql(
        &postgres.url(),
        "CREATE ROLE app LOGIN CONNECTION LIMIT 4; GRANT ALL ON SCHEMA public TO app",
    )
    .await;
    postgres.url().replace("idem@", "app@")
}

#[tokio::test]
async fn steady_load_at_the_limit_passes_over_no_transaction() {
    let postgres = Postgres::start(&[]).await;
    let (url, behind) = (limited(&postgres).await, AtomicUsize::new(16));
    let pool = PgPoolOptions::new()
        .max_connections(6)
        .acquire_timeout(Duration::from_secs(4))
        .connect_lazy(&url);
    let idem = Idempotency::builder(PostgresStore::from_pool(pool.unwrap()).await.unwrap());
    let idem = idem.store_deadline(Duration::from_secs(20)).build();
    let server = transactions::serve(&url, &idem, &Probe::default()).await;
    join_all((0..16).map(async |client| {
        for key in (0..5000).take_while(|_| behind.load(SeqCst) > 0) {
            server
                .post("/order", &format!("{client}-{key}"))
                .await
                .is("201");
            behind.fetch_sub(usize::from(key == 30), SeqCst);
        }
    }))
    .await;
}

#[tokio::test]
async fn the_store_gets_a_connection_back_from_a_pool_that_has_taken_them_all() {
    let postgres = Postgres::start(&[]).await;
    let pool = PgPoolOptions::new()
        .max_connections(4)
        .connect_lazy(&limited(&postgres).await)
        .unwrap();
    let idem = Idempotency::builder(PostgresStore::from_pool(pool.clone()).await.unwrap());
    let server = serve(
        &idem.store_deadline(Duration::from_secs(20)).build(),
        &Probe::default(),
    )
    .await;
    // The fourth comes once the store has given back its own.
    drop(try_join_all((0..4).map(|_| pool.acquire())).await.unwrap());
    burst(&server, "/pay", "k", 20).await;
}

#[tokio::test]
async fn a_connection_is_kept_from_one_renewal_to_the_next() {
    #[idempotent(scope = global, lease = "42s")]
    async fn slow(State(probe): State<Probe>) {
        probe.run().await;
    }
    let (postgres, probe) = (
        Postgres::start(&["log_connections=on"]).await,
        Probe::holding(),
    );
    let store = PostgresStore::connect(&format!("{}?application_name=app", postgres.url()))
        .await
        .unwrap();
    let idem =
        Idempotency::builder(store.with_connections(1)).store_deadline(Duration::from_secs(20));
    let server = serve_routes(Router::new().route("/", post(slow)), &idem.build(), &probe).await;
    let request = server.post("/", "k").spawn();
    probe.started(1).await;
    let dialled = || {
        postgres
            .process
            .output()
            .matches("application_name=app")
            .count()
    };
    let (before, renewed) = (
        dialled(),
        "SELECT id FROM idem_records WHERE updated_at > created_at",
    );
    until("the lease is renewed", async || {
        !sql(&postgres.url(), renewed).await.is_empty()
    })
    .await;
    assert_eq!(dialled(), before);
    probe.release_all();
    request.await.unwrap().is("200");
}

#[tokio::test]
async fn flows_that_a_nat_has_forgotten_cost_no_request() {
    let postgres = Postgres::start(&[]).await;
    for tested in [true, false] {
        let (proxy, url) = postgres.proxied().await;
        let pool = PgPoolOptions::new()
            .test_before_acquire(tested)
            .max_connections(4)
            .connect(&url)
            .await
            .unwrap();
        // Longer than the client waits, so a request that used a dead connection would never end.
        let idem = Idempotency::builder(PostgresStore::from_pool(pool).await.unwrap())
            .store_deadline(Duration::from_mins(5));
        let server = transactions::serve(&postgres.url(), &idem.build(), &Probe::default()).await;
        burst(&server, "/order", &format!("before-{tested}"), 20).await;
        let recent = "state_change > now() - interval '1 s'";
        until("a quiet spell", async || {
            connections(&postgres, recent).await == 0
        })
        .await;
        proxy.silence();
        burst(&server, "/order", &format!("after-{tested}"), 10).await;
    }
}

#[tokio::test]
async fn transactions_heal_after_the_name_has_led_to_a_standby() {
    let postgres = Postgres::start(&[]).await;
    let (proxy, url) = postgres.proxied().await;
    let pool = PgPoolOptions::new()
        .max_connections(4)
        .connect(&url)
        .await
        .unwrap();
    let idem = Idempotency::builder(PostgresStore::from_pool(pool.clone()).await.unwrap());
    let server = transactions::serve(
        &postgres.url(),
        &idem.store_deadline(Duration::from_secs(20)).build(),
        &Probe::default(),
    )
    .await;
    let standby = postgres.standby().await;

    proxy.point_at(standby.port);
    proxy.cut();
    server
        .post("/order", "during")
        .await
        .is("503 store_unavailable");
    server
        .request("POST", "/order")
        .await
        .is("503 store_unavailable");
    // The application's own queries fill the pool with connections to the standby.
    drop(try_join_all((0..4).map(|_| pool.acquire())).await.unwrap());
    proxy.point_at(postgres.port);

    server.retry("/order", "during").await.is("201");
    for key in 0..10 {
        server.post("/order", &key.to_string()).await.is("201");
    }
    assert_eq!(transactions::orders(&postgres.url()).await, 11);
}
