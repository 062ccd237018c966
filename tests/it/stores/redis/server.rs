//! One Redis, and all that goes wrong with it.

use std::time::Duration;

use futures_util::future::join_all;
use idem_runtime::{
    Idempotency, RecordId,
    admin::State::Completed,
    store::{Record, RedisStore, Store, conformance},
};
use idem_tests::{Logs, Probe, Proxy, Redis, Server};

use crate::support::{becomes, serve};

async fn through_proxy(redis: &Redis, probe: &Probe) -> (Proxy, Idempotency, Server) {
    let proxy = Proxy::to(redis.port).await;
    let idem = Idempotency::connect(&format!("redis://127.0.0.1:{}", proxy.port))
        .await
        .unwrap();
    let server = serve(&idem, probe).await;
    (proxy, idem, server)
}

#[tokio::test]
async fn a_first_request_takes_two_round_trips_and_a_replay_one() {
    let redis = Redis::start("").await;
    let (proxy, _, server) = through_proxy(&redis, &Probe::default()).await;
    let before = proxy.requests();
    server.post("/mine", "k-1").await.is("201");
    assert_eq!(proxy.requests() - before, 2);
    server.post("/mine", "k-1").await.is("201 replayed");
    assert_eq!(proxy.requests() - before, 3);
    // The key's name is a stored format.
    assert_eq!(
        redis.run::<Vec<String>>("KEYS *").await,
        ["idem:_-R27xRTX1S7FhP8hjHMxg"]
    );
}

#[tokio::test]
async fn an_absent_redis_runs_nothing_and_a_restart_heals() {
    let (mut redis, probe) = (
        Redis::start("appendonly yes\nappendfsync always").await,
        Probe::default(),
    );
    let server = serve(&Idempotency::connect(&redis.url()).await.unwrap(), &probe).await;
    server.post("/pay", "before").await.is("201");
    redis.process.stop();
    for key in ["before", "during"] {
        server.post("/pay", key).await.is("503 store_unavailable");
    }
    assert_eq!(probe.runs(), 1);
    redis.restart().await;
    server.retry("/pay", "during").await.is("201").says("run 2");
    server
        .post("/pay", "before")
        .await
        .is("201 replayed")
        .says("run 1");
}

#[tokio::test]
async fn a_response_is_stored_after_a_restart_that_lost_its_claim() {
    let (mut redis, probe) = (Redis::start("").await, Probe::holding());
    let server = serve(&Idempotency::connect(&redis.url()).await.unwrap(), &probe).await;
    let first = server.post("/pay", "k").spawn();
    probe.started(1).await;
    redis.restart().await;
    probe.release_all();
    first.await.unwrap().is("201");
    server
        .post("/pay", "k")
        .await
        .is("201 replayed")
        .says("run 1");
}

#[tokio::test]
async fn a_flushed_script_cache_or_a_cut_connection_costs_no_request() {
    let redis = Redis::start("").await;
    let (proxy, _, server) = through_proxy(&redis, &Probe::default()).await;
    redis.run::<()>("SCRIPT FLUSH").await;
    server.post("/pay", "k").await.is("201");
    proxy.cut();
    server.post("/pay", "k").await.is("201 replayed");
}

#[tokio::test]
async fn a_silently_dead_connection_is_replaced() {
    let redis = Redis::start("").await;
    let (proxy, _, server) = through_proxy(&redis, &Probe::default()).await;
    proxy.silence();
    server.post("/pay", "k").await.is("503 store_unavailable");
    server.post("/pay", "k").await.is("201").says("run 1");
}

#[tokio::test]
async fn lost_replies_neither_lock_a_key_nor_lose_a_response() {
    let (redis, probe) = (Redis::start("").await, Probe::holding());
    let (proxy, idem, server) = through_proxy(&redis, &probe).await;
    proxy.lose_replies(true);
    server.post("/pay", "k").await.is("503 store_unavailable");
    assert_eq!((redis.run::<usize>("DBSIZE").await, probe.runs()), (1, 0));
    proxy.lose_replies(false);
    idem.shutdown().await;

    let first = server.post("/pay", "k").spawn();
    probe.started(1).await;
    proxy.lose_replies(true);
    probe.release_all();
    first.await.unwrap().is("201");
    proxy.lose_replies(false);
    server
        .retry("/pay", "k")
        .await
        .is("201 replayed")
        .says("run 1");
}

#[tokio::test]
async fn a_demoted_primary_is_left_for_the_new_one() {
    let old = Redis::start("").await;
    let new = Redis::start(&format!("replicaof 127.0.0.1 {}", old.port)).await;
    let (proxy, _, server) = through_proxy(&old, &Probe::default()).await;
    server.post("/pay", "before").await.is("201");
    old.is_replicated_to(1).await;
    new.run::<()>("REPLICAOF NO ONE").await;
    old.run::<()>(&format!("REPLICAOF 127.0.0.1 {}", new.port))
        .await;
    server
        .post("/pay", "after")
        .await
        .is("503 store_unavailable");
    proxy.point_at(new.port);
    server.post("/pay", "after").await.is("201");
    server.post("/pay", "before").await.is("201 replayed");
}

#[tokio::test]
async fn a_full_redis_refuses_claims_and_still_completes_and_replays() {
    let (redis, probe) = (Redis::start("").await, Probe::holding());
    let (_proxy, idem, server) = through_proxy(&redis, &probe).await;
    let running = server.post("/pay", "running").spawn();
    probe.started(1).await;
    redis.run::<()>("CONFIG SET maxmemory 1").await;
    redis.run::<()>("SCRIPT FLUSH").await;
    server.post("/pay", "new").await.is("503 store_unavailable");
    server.post("/pay", "running").await.is("409 in_progress");
    probe.release_all();
    running.await.unwrap().is("201");
    becomes(&idem, "running", Some(Completed)).await;
    server.post("/pay", "running").await.is("201 replayed");
    assert_eq!(probe.runs(), 1);
}

#[tokio::test]
async fn calls_that_are_sent_together_each_get_their_own_answer() {
    let (redis, life) = (Redis::start("").await, Duration::from_mins(5));
    let store = RedisStore::connect(&redis.url()).await.unwrap();
    let (id, record) = (
        |n| RecordId::from_bytes([n; 16]),
        |n| Record::from_bytes(&[n; 20]),
    );
    for n in (0..60).filter(|n| n % 3 != 0) {
        store.insert(id(n), &record(n), life).await.unwrap();
    }
    redis.run::<()>("CONFIG SET maxmemory 1").await;
    redis.run::<()>("SCRIPT FLUSH").await;
    let call = async |n| match n % 3 {
        0 => assert!(
            store
                .insert(id(n), &record(n), life)
                .await
                .unwrap_err()
                .to_string()
                .contains("full")
        ),
        1 => assert_eq!(store.read(id(n)).await.unwrap().unwrap().record, record(n)),
        _ => assert!(store.renew(id(n), &record(n), life).await.unwrap()),
    };
    join_all((0..60).map(call)).await;
}

#[tokio::test]
async fn a_server_that_may_evict_is_refused_even_where_config_is_blocked() {
    let logs = Logs::capture();
    Idempotency::connect(&Redis::start("maxmemory 64mb").await.url())
        .await
        .unwrap();
    assert!(!logs.text().contains("maxmemory-policy"));
    Idempotency::connect(&Redis::start("maxmemory-policy allkeys-lru").await.url())
        .await
        .unwrap();
    assert_eq!(
        logs.count("WARN", &["allkeys-lru", "once it is given a maxmemory"]),
        1
    );

    let redis =
        Redis::start("maxmemory 64mb\nmaxmemory-policy volatile-lru\nrename-command CONFIG \"\"")
            .await;
    let refusal = crate::support::refusal(&redis.url()).await;
    assert!(
        ["volatile-lru", "noeviction", "?eviction=allow"]
            .iter()
            .all(|word| refusal.contains(word)),
        "{refusal}"
    );
    Idempotency::connect(&format!("{}?eviction=allow", redis.url()))
        .await
        .unwrap();
    assert_eq!(logs.count("WARN", &["maxmemory-policy is volatile-lru"]), 1);
}

#[tokio::test]
async fn an_acl_user_needs_only_the_documented_rights_and_its_password_is_never_shown() {
    let rights = include_str!("../../../../docs/stores/redis.md")
        .lines()
        .find(|line| line.starts_with("user idem on"))
        .unwrap();
    let config = format!(
        "{}\nuser noscripts on >hunter2 ~* +@all -@scripting",
        rights.replace(">password", ">hunter2@")
    );
    let (logs, redis) = (Logs::capture(), Redis::start(&config).await);
    let url = |credentials: &str| format!("redis://{credentials}@127.0.0.1:{}/2", redis.port);
    let store = RedisStore::connect(&url("idem:hunter2%40")).await.unwrap();
    conformance::run(store.clone()).await;

    let mut shown = format!("{store:?}");
    for credentials in ["idem:hunter2", "noscripts:hunter2"] {
        let error = Idempotency::connect(&url(credentials)).await.unwrap_err();
        shown = format!("{shown} {error} {error:?}");
    }
    let server = serve(&Idempotency::builder(store).build(), &Probe::default()).await;
    redis.run::<()>("ACL DELUSER idem").await;
    shown += server
        .post("/pay", "k")
        .await
        .is("503 store_unavailable")
        .text();
    logs.assert_has("the store cannot answer");
    assert!(!(shown + &logs.text()).contains("hunter2"));
}

#[tokio::test]
async fn the_applications_own_client_serves() {
    let redis = Redis::start("").await;
    let store = RedisStore::from_client(&redis::Client::open(redis.url()).unwrap())
        .await
        .unwrap();
    let server = serve(
        &Idempotency::builder(store)
            .store_deadline(Duration::from_secs(20))
            .build(),
        &Probe::default(),
    )
    .await;
    server.post("/pay", "k").await.is("201");
    server.post("/pay", "k").await.is("201 replayed");
}
