//! `replicas`, on Redis 7.0 and on Valkey, whose WAIT succeeds at once after a command that changed
//! nothing.

use std::time::Duration;

use axum::{Router, extract::State, http::StatusCode, routing::post};
use idem_runtime::{
    Attempt, Idempotency, RecordId,
    admin::State::Completed,
    idempotent,
    store::{self, Record, RedisStore, Store, conformance},
};
use idem_tests::{Cluster, Logs, Probe, Proxy, Redis, Sentinels, Server, Setup, until};
use tokio::time::timeout;

use crate::support::{
    becomes, buy, buy_at_once, id, refusal, renewed,
    script::{End::Status, first_run},
    serve, serve_routes, unhurried,
};

on_both!(
    it_conforms,
    no_key_runs_twice_when_a_lagging_replica_is_promoted,
    an_unconfirmed_claim_is_given_back_and_holds_up_no_replay,
    a_write_that_finds_itself_still_waits,
    steps_and_outcomes_wait_and_leases_do_not,
    it_holds_behind_sentinel,
    it_holds_in_a_cluster,
);

const LIFE: Duration = Duration::from_mins(5);

pub(super) async fn pair(setup: Setup<'_>) -> [Redis; 2] {
    setup.replicated(1).await.try_into().ok().unwrap()
}

fn waiting(port: u16) -> String {
    format!("valkey://127.0.0.1:{port}?replicas=1")
}

async fn is_waiting(primary: &Redis) {
    until("a WAIT blocks", async || {
        primary.info("blocked_clients").await.unwrap() != "0"
    })
    .await;
}

async fn it_conforms(setup: Setup<'_>) {
    let [primary, _replica] = pair(setup).await;
    let store = RedisStore::from_client(&redis::Client::open(primary.url()).unwrap())
        .await
        .unwrap();
    conformance::run(store.with_replicas(1).await.unwrap()).await;
    assert!(primary.info("cmdstat_wait").await.is_some());
}

async fn no_key_runs_twice_when_a_lagging_replica_is_promoted(setup: Setup<'_>) {
    let ([mut primary, replica], probe) = (pair(setup).await, Probe::default());
    let name = Proxy::to(primary.port).await;
    let server = serve(
        &Idempotency::connect(&waiting(name.port)).await.unwrap(),
        &probe,
    )
    .await;
    buy(&server, "before", "201").await;
    replica.cut_replication().await;
    buy_at_once(&server, "during", "503 store_unavailable").await;
    assert_eq!(probe.runs(), 30);

    primary.process.stop();
    replica.run::<()>("REPLICAOF NO ONE").await;
    let _next = setup
        .start_with(&format!("replicaof 127.0.0.1 {}", replica.port))
        .await;
    name.point_at(replica.port);
    buy(&server, "before", "201 replayed").await;
    buy(&server, "during", "201").await;
    assert_eq!(probe.runs(), 60);
}

async fn an_unconfirmed_claim_is_given_back_and_holds_up_no_replay(setup: Setup<'_>) {
    let ([primary, replica], probe, logs) = (pair(setup).await, Probe::default(), Logs::capture());
    let hasty = Idempotency::connect(&waiting(primary.port)).await.unwrap();
    let (hasty, slow) = (
        serve(&hasty, &probe).await,
        serve(&unhurried(&waiting(primary.port)).await, &probe).await,
    );
    slow.post("/pay", "old").await.is("201");
    replica.cut_replication().await;

    let held = slow.post("/pay", "held").spawn();
    is_waiting(&primary).await;
    slow.post("/pay", "old").await.is("201 replayed");
    slow.post("/pay", "held").await.is("409 in_progress");
    hasty
        .post("/pay", "refused")
        .await
        .is("503 store_unavailable");
    until("the cause is logged", async || {
        logs.text().contains("too few Redis replicas")
    })
    .await;
    hasty.post("/pay", "old").await.is("201 replayed");
    assert!(!held.is_finished() && probe.runs() == 1);

    replica.mend_replication().await;
    held.await.unwrap().is("201");
    slow.retry("/pay", "refused").await.is("201").says("run 3");
}

/// The first sending's reply was lost, so nothing shows that a replica has it.
async fn a_write_that_finds_itself_still_waits(setup: Setup<'_>) {
    let [primary, replica] = pair(setup).await;
    let (id, first, second) = (
        RecordId::from_bytes([1; 16]),
        Record::from_bytes(&[1; 20]),
        Record::from_bytes(&[2; 20]),
    );
    let direct = RedisStore::connect(&format!("{}?replicas=0", primary.url()))
        .await
        .unwrap();
    let connect = async || RedisStore::connect(&waiting(primary.port)).await.unwrap();
    let (inserts, replaces, renews) = (connect().await, connect().await, connect().await);
    let soon = Duration::from_millis(300);
    replica.cut_replication().await;

    direct.insert(id, &first, LIFE).await.unwrap();
    assert!(
        timeout(soon, inserts.insert(id, &first, LIFE))
            .await
            .is_err()
    );
    assert!(
        direct
            .replace(id, first.revision(), &second, LIFE)
            .await
            .unwrap()
    );
    assert!(
        timeout(soon, replaces.replace(id, first.revision(), &second, LIFE))
            .await
            .is_err()
    );
    assert!(timeout(soon, renews.renew(id, &first, LIFE)).await.is_err());
    assert_eq!(direct.read(id).await.unwrap().unwrap().record, second);
}

async fn steps_and_outcomes_wait_and_leases_do_not(setup: Setup<'_>) {
    #[idempotent(scope = global, lease = "1s")]
    async fn stepped(
        State(probe): State<Probe>,
        attempt: Attempt,
    ) -> Result<StatusCode, StatusCode> {
        attempt
            .step("charge", async { Ok::<_, StatusCode>(probe.run().await) })
            .await?;
        probe.run().await;
        Ok(StatusCode::CREATED)
    }
    let ([primary, replica], probe) = (pair(setup).await, Probe::holding());
    let idem = unhurried(&waiting(primary.port)).await;
    let server = serve_routes(Router::new().route("/", post(stepped)), &idem, &probe).await;
    let request = server.post("/", "k").spawn();
    probe.started(1).await;

    replica.cut_replication().await;
    renewed(&idem, "k", 3).await;
    probe.release(1);
    is_waiting(&primary).await;
    assert_eq!(probe.runs(), 1);
    replica.mend_replication().await;
    probe.started(2).await;

    replica.cut_replication().await;
    probe.release(2);
    becomes(&idem, "k", Some(Completed)).await;
    is_waiting(&primary).await;
    assert!(!request.is_finished());
    replica.mend_replication().await;
    request.await.unwrap().is("201");
}

/// The keys of `during` are refused meanwhile, and are left for the caller to send again.
pub async fn fail_over_to_a_replica_that_is_behind(group: &mut Sentinels, server: &Server) {
    buy(server, "before", "201").await;
    group.servers[1].cut_replication().await;
    buy_at_once(server, "during", "503 store_unavailable").await;
    group.servers[0].process.stop();
    group.primary_other_than(Some(0)).await;
    buy(server, "before", "201 replayed").await;
}

async fn it_holds_behind_sentinel(setup: Setup<'_>) {
    let (mut group, probe) = (Sentinels::start(setup, 1).await, Probe::default());
    group.hurry().await;
    let server = serve(
        &Idempotency::connect(&format!("{}&replicas=1", group.url()))
            .await
            .unwrap(),
        &probe,
    )
    .await;
    fail_over_to_a_replica_that_is_behind(&mut group, &server).await;
    group.servers[0].restart().await;
    buy(&server, "during", "201").await;
    assert_eq!(probe.runs(), 60);
}

async fn it_holds_in_a_cluster(setup: Setup<'_>) {
    let (mut cluster, probe) = (Cluster::replicated(setup).await, Probe::default());
    let server = serve(
        &Idempotency::connect(&format!("{}?replicas=1", cluster.url()))
            .await
            .unwrap(),
        &probe,
    )
    .await;
    buy(&server, "before", "201").await;
    cluster.0[3].cut_replication().await;
    let keys: Vec<_> = (0..30).map(|key| key.to_string()).collect();
    let first = futures_util::future::join_all(
        keys.iter()
            .map(|key| server.post("/pay", key).into_future()),
    )
    .await;
    let ran = first.iter().filter(|reply| reply.status == 201).count();
    assert!(
        (1..30).contains(&ran) && probe.runs() == 30 + ran,
        "only one shard is short of a replica"
    );

    cluster.0[0].process.stop();
    cluster.0[3]
        .reports("INFO replication", "role:master")
        .await;
    cluster.0[0].restart().await;
    buy(&server, "before", "201 replayed").await;
    for (key, first) in keys.iter().zip(first) {
        server.retry("/pay", key).await.is(if first.status == 201 {
            "201 replayed"
        } else {
            "201"
        });
    }
    assert_eq!(probe.runs(), 60);
}

#[tokio::test]
async fn writes_that_wait_together_share_one_wait() {
    let [primary, _replica] = pair(Setup::PLAIN).await;
    let store = store::connect(&waiting(primary.port)).await.unwrap();
    primary.run::<()>("CONFIG RESETSTAT").await;
    let insert = async |n| {
        store
            .insert(
                RecordId::from_bytes([n; 16]),
                &Record::from_bytes(&[n; 20]),
                LIFE,
            )
            .await
    };
    assert!(
        futures_util::future::try_join_all((0..100).map(insert))
            .await
            .unwrap()
            .iter()
            .all(Option::is_none)
    );
    let stats = primary.info("cmdstat_wait").await.unwrap();
    assert!(
        stats
            .split(['=', ','])
            .nth(1)
            .unwrap()
            .parse::<u32>()
            .unwrap()
            < 25,
        "{stats}"
    );
}

/// Each would wait in a bounded queue to be given back, for as long as the replica is away.
#[tokio::test]
async fn no_claim_is_written_while_a_replica_is_known_to_be_missing() {
    let ([primary, replica], probe, logs) =
        (pair(Setup::PLAIN).await, Probe::default(), Logs::capture());
    let idem = Idempotency::connect(&waiting(primary.port)).await.unwrap();
    let server = serve(&idem, &probe).await;
    let path = first_run("/pay", Status(402));
    server.retry(&path, "failed").await.is("402");
    replica.cut_replication().await;
    server
        .post("/pay", "in doubt")
        .await
        .is("503 store_unavailable");
    until("the replica is missed", async || {
        logs.text().contains("too few Redis replicas")
    })
    .await;

    let store = RedisStore::connect(&primary.url()).await.unwrap();
    let failed = async || {
        store
            .read(id(&idem, "failed"))
            .await
            .unwrap()
            .unwrap()
            .record
    };
    let before = failed().await;
    server
        .post(&path, "failed")
        .await
        .is("503 store_unavailable");
    assert_eq!(failed().await, before);

    // The stall outlasts a new connection.
    let clients = async || primary.run::<String>("CLIENT LIST TYPE normal").await;
    let (first, keys) = (clients().await, primary.run::<usize>("DBSIZE").await);
    let oldest = format!("{} ", first.split(' ').next().unwrap());
    until("the primary is dialled again", async || {
        server
            .post("/pay", &fastrand::u64(..).to_string())
            .await
            .is("503 store_unavailable");
        !clients().await.contains(&oldest)
    })
    .await;
    buy_at_once(&server, "later", "503 store_unavailable").await;
    assert_eq!(primary.run::<usize>("DBSIZE").await, keys);

    replica.mend_replication().await;
    buy(&server, "later", "201").await;
}

#[tokio::test]
async fn a_server_without_wait_is_refused() {
    let [primary, _replica] = pair(Setup {
        config: "rename-command WAIT \"\"",
        ..Setup::PLAIN
    })
    .await;
    assert!(
        refusal(&waiting(primary.port))
            .await
            .contains("Redis refuses WAIT")
    );
}
