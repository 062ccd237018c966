//! Cluster, Sentinel and TLS.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use idem_runtime::{
    Idempotency,
    store::{self, RedisStore, conformance},
};
use idem_tests::{
    Certificates, Cluster, Probe, Redis, Sentinels, Server, Signal,
    shop::{App, Ledger},
    until,
};

use crate::support::{app_binary, serve};

/// Enough keys to reach every node.
async fn buy(server: &Server, batch: &str, verdict: &str) {
    for key in 0..30 {
        server.retry("/pay", &format!("{{{batch}}}{key}")).await.is(verdict);
    }
}

#[tokio::test]
async fn a_cluster_conforms_and_spreads_keys_with_braces() {
    let cluster = Cluster::start(None).await;
    let server = serve(&Idempotency::connect(&cluster.url()).await.unwrap(), &Probe::default()).await;
    buy(&server, "same-tag", "201").await;
    buy(&server, "same-tag", "201 replayed").await;
    for primary in &cluster.0[..3] {
        assert!(primary.run::<usize>("DBSIZE").await > 0);
    }
    let client = redis::cluster::ClusterClient::new([cluster.0[0].url()]).unwrap();
    conformance::run(RedisStore::from_cluster_client(&client).await.unwrap()).await;
}

#[tokio::test]
async fn a_clusters_acl_user_needs_only_the_documented_rights() {
    let manual = include_str!("../../docs/stores.md");
    let user = manual.lines().find_map(|line| line.strip_prefix("user idem on")).unwrap();
    let more = manual.split("on a Cluster also `").nth(1).unwrap().split('`').next().unwrap();
    let cluster = Cluster::start(None).await;
    for node in &cluster.0 {
        node.run::<()>(&format!("ACL SETUSER idem on{user} {more}")).await;
    }
    let store = store::connect(&cluster.url().replace("://", "://idem:password@")).await.unwrap();
    conformance::run(store).await;
    for node in &cluster.0 {
        let denied: Vec<std::collections::HashMap<String, redis::Value>> = node.run("ACL LOG").await;
        // The client announces its name, and does not mind a refusal.
        assert!(denied.iter().all(|entry| format!("{:?}", entry["object"]).contains("client")), "{denied:?}");
    }
}

#[tokio::test]
async fn a_cluster_is_resharded_under_load() {
    let (cluster, probe, done) = (Cluster::start(None).await, Probe::default(), AtomicBool::new(false));
    let server = serve(&Idempotency::connect(&cluster.url()).await.unwrap(), &probe).await;
    buy(&server, "0", "201").await;
    let load = async {
        let mut batches = 1;
        while !done.load(SeqCst) && batches < 500 {
            buy(&server, &batches.to_string(), "201").await;
            buy(&server, "0", "201 replayed").await;
            batches += 1;
        }
        batches
    };
    let reshard = async {
        for (from, to) in [(0, 1), (1, 2), (2, 0)] {
            for key in cluster.0[from].run::<Vec<String>>("KEYS *").await.iter().take(40) {
                let slot = cluster.0[from].run(&format!("CLUSTER KEYSLOT {key}")).await;
                if cluster.0[from].run::<usize>(&format!("CLUSTER COUNTKEYSINSLOT {slot}")).await > 0 {
                    cluster.move_slot(slot, from, to).await;
                }
            }
        }
        done.store(true, SeqCst);
    };
    let (batches, ()) = tokio::join!(load, reshard);
    for batch in 0..batches {
        buy(&server, &batch.to_string(), "201 replayed").await;
    }
    assert_eq!(probe.runs(), batches * 30);
}

#[tokio::test]
async fn a_cluster_fails_over_from_a_dead_or_a_frozen_primary() {
    for signal in [Signal::KILL, Signal::STOP] {
        let (mut cluster, probe) = (Cluster::start(None).await, Probe::default());
        let server = serve(&Idempotency::connect(&cluster.url()).await.unwrap(), &probe).await;
        buy(&server, "before", "201").await;
        cluster.0[0].is_replicated().await;
        cluster.0[0].process.signal(signal);
        buy(&server, "after", "201").await;
        buy(&server, "before", "201 replayed").await;
        buy(&server, "after", "201 replayed").await;
        assert_eq!(probe.runs(), 60);
    }
}

#[tokio::test]
async fn sentinel_is_followed_when_the_primary_dies() {
    let (mut group, probe) = (Sentinels::start(None).await, Probe::holding());
    let store = store::connect(&group.url()).await.unwrap();
    conformance::run(store.clone()).await;
    let server = serve(&Idempotency::builder(store).build(), &probe).await;
    let running = server.post("/pay", "running").spawn();
    probe.started(1).await;
    group.primary.is_replicated().await;
    group.primary.process.stop();

    probe.release_all();
    running.await.unwrap().is("201");
    server.retry("/pay", "after").await.is("201").says("run 2");
    server.retry("/pay", "running").await.is("201 replayed").says("run 1");
}

#[tokio::test]
async fn sentinel_is_followed_while_the_old_primary_still_takes_writes() {
    let (mut group, logs) = (Sentinels::start(None).await, idem_tests::Logs::capture());
    group.sentinels[0].process.stop();
    let server = serve(&Idempotency::connect(&group.url()).await.unwrap(), &Probe::default()).await;
    let failover = redis::cmd("SENTINEL").arg("FAILOVER").arg("shop").clone();
    until("a failover starts", async || group.sentinels[1].try_run::<()>(&failover).await.is_ok()).await;
    until("it is followed", async || logs.text().contains("following a Redis failover")).await;
    server.retry("/pay", "k").await.is("201");
    assert_eq!(group.replica.run::<usize>("DBSIZE").await, 1);
}

#[tokio::test]
async fn tls_reaches_every_topology_and_checks_its_certificates() {
    let (certificates, ledger) =
        (Certificates::generate(), Ledger::start(|_| Box::pin(async { true })).await);
    let (redis, cluster, group) = tokio::join!(
        Redis::start_with_tls("", &certificates),
        Cluster::start(Some(&certificates)),
        Sentinels::start(Some(&certificates))
    );
    for url in [
        format!("rediss://127.0.0.1:{}", redis.tls_port),
        format!("rediss+cluster://127.0.0.1:{}", cluster.0[0].tls_port),
        format!("rediss+sentinel://127.0.0.1:{}/shop", group.sentinels[0].tls_port),
    ] {
        let untrusted = Idempotency::connect(&url).await.unwrap_err().to_string();
        assert!(untrusted.contains("UnknownIssuer"), "{untrusted}");

        let mut command = app_binary();
        command.env("SSL_CERT_FILE", certificates.file("ca.crt"));
        let app = App::start(command, &url, &ledger).await;
        for key in ["a", "b", "c", "d", "e", "f"] {
            app.client.retry("/charge/1", key).await.is("201");
            app.client.retry("/charge/1", key).await.is("201 replayed");
        }
    }
}
