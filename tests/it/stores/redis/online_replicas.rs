//! With no `replicas` in the URL, a write waits for those that its primary reports as online.

use idem_runtime::Idempotency;
use idem_tests::{Cluster, Logs, Probe, Proxy, Redis, Sentinels, Server, Setup, until};

use super::replicas::{fail_over_to_a_replica_that_is_behind, pair};
use crate::support::{buy, buy_at_once, id, serve, unhurried};

on_both!(
    a_failover_runs_no_key_twice,
    a_replica_that_joins_is_waited_for_and_one_that_has_gone_is_not,
    a_primary_that_was_dialled_as_a_replica_is_waited_on,
    it_holds_behind_sentinel,
    it_holds_in_a_cluster,
);

async fn shop(url: &str, probe: &Probe) -> Server {
    serve(&Idempotency::connect(url).await.unwrap(), probe).await
}

async fn a_failover_runs_no_key_twice(setup: Setup<'_>) {
    let ([mut primary, replica], probe) = (pair(setup).await, Probe::default());
    let name = Proxy::to(primary.port).await;
    let server = shop(&format!("redis://127.0.0.1:{}", name.port), &probe).await;
    buy(&server, "before", "201").await;
    replica.cut_replication().await;
    buy_at_once(&server, "during", "503 store_unavailable").await;

    primary.process.stop();
    replica.run::<()>("REPLICAOF NO ONE").await;
    name.point_at(replica.port);
    buy(&server, "before", "201 replayed").await;
    buy(&server, "during", "201").await;
    assert_eq!(probe.runs(), 60);
}

async fn a_replica_that_joins_is_waited_for_and_one_that_has_gone_is_not(setup: Setup<'_>) {
    let (primary, logs) = (setup.start().await, Logs::capture());
    let server = serve(&unhurried(&primary.url()).await, &Probe::default()).await;
    let waits_for_a_new_key = async || {
        primary.run::<()>("CONFIG RESETSTAT").await;
        server
            .post("/pay", &fastrand::u64(..).to_string())
            .await
            .is("201");
        primary.info("cmdstat_wait").await.is_some()
    };
    let mut replica = setup
        .start_with(&format!("replicaof 127.0.0.1 {}", primary.port))
        .await;
    until("writes wait", waits_for_a_new_key).await;
    replica.process.stop();
    until("writes no longer wait", async || {
        !waits_for_a_new_key().await
    })
    .await;
    assert_eq!(logs.count("WARN", &["a Redis replica has gone"]), 1);
}

async fn a_primary_that_was_dialled_as_a_replica_is_waited_on(setup: Setup<'_>) {
    let ([primary, replica], logs) = (pair(setup).await, Logs::capture());
    let idem = unhurried(&primary.url()).await;
    primary
        .run::<()>(&format!("REPLICAOF 127.0.0.1 {}", idem_tests::free_port()))
        .await;
    primary.run::<()>("CLIENT KILL TYPE normal").await;
    until("it is dialled again", async || {
        idem.admin().inspect(id(&idem, "k")).await.is_ok()
    })
    .await;

    primary.run::<()>("REPLICAOF NO ONE").await;
    replica
        .reports("INFO replication", "master_link_status:up")
        .await;
    primary.is_replicated_to(1).await;
    primary.run::<()>("CONFIG RESETSTAT").await;
    buy(&serve(&idem, &Probe::default()).await, "", "201").await;
    assert!(
        primary.info("cmdstat_wait").await.is_some()
            && !logs.text().contains("does not allow WAIT")
    );
}

async fn it_holds_behind_sentinel(setup: Setup<'_>) {
    let (mut group, probe) = (Sentinels::start(setup, 1).await, Probe::default());
    group.hurry().await;
    let server = shop(&group.url(), &probe).await;
    fail_over_to_a_replica_that_is_behind(&mut group, &server).await;
    buy(&server, "during", "201").await;
    assert_eq!(probe.runs(), 60);
}

async fn it_holds_in_a_cluster(setup: Setup<'_>) {
    let (cluster, probe) = (Cluster::replicated(setup).await, Probe::default());
    let server = shop(&cluster.url(), &probe).await;
    buy(&server, "before", "201").await;
    for replica in &cluster.0[3..] {
        replica.cut_replication().await;
    }
    buy_at_once(&server, "during", "503 store_unavailable").await;
    buy_at_once(&server, "before", "201 replayed").await;
    assert_eq!(probe.runs(), 30);
}

#[tokio::test]
async fn a_server_with_no_replica_and_a_url_that_opts_out_pay_nothing() {
    let ([primary, replica], alone) = (pair(Setup::PLAIN).await, Redis::start("").await);
    for (redis, query) in [(&alone, ""), (&primary, "?replicas=0")] {
        let server = shop(&(redis.url() + query), &Probe::default()).await;
        replica.cut_replication().await;
        redis.run::<()>("CONFIG RESETSTAT").await;
        buy(&server, "", "201").await;
        assert_eq!(
            [
                redis.info("cmdstat_wait").await,
                redis.info("cmdstat_get").await
            ],
            [None, None]
        );
    }
}

#[tokio::test]
async fn a_server_without_wait_connects_with_a_warning() {
    let setup = Setup {
        config: "rename-command WAIT \"\"",
        ..Setup::PLAIN
    };
    let ([primary, _replica], alone) = (pair(setup).await, setup.start().await);
    for (url, warnings) in [
        (primary.url(), 1),
        (alone.url(), 1),
        (primary.url() + "?replicas=0", 0),
    ] {
        let logs = Logs::capture();
        buy(&shop(&url, &Probe::default()).await, &url, "201").await;
        assert_eq!(
            logs.count("WARN", &["does not allow WAIT", "?replicas=0"]),
            warnings,
            "{url}"
        );
    }
}
