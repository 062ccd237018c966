//! A Cluster, as it is resharded, shrinks, idles and loses nodes.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use futures_util::{TryStreamExt, future::join_all};
use idem_runtime::{
    Idempotency,
    store::{self, RedisStore, Severity, conformance},
};
use idem_tests::{Cluster, Flavour, Logs, Probe, Redis, Server, Setup, Signal, free_port, until};

use crate::support::{buy, buy_at_once, refusal, serve, slot_of, unhurried};

fn own_client(cluster: &Cluster) -> redis::Client {
    redis::Client::open(cluster.0[0].url()).unwrap()
}

/// One application for each way to connect.
async fn every_way(cluster: &Cluster, probe: &Probe) -> Vec<Server> {
    let mut servers = Vec::new();
    for url in [cluster.url(), cluster.0[0].url()] {
        servers.push(serve(&Idempotency::connect(&url).await.unwrap(), probe).await);
    }
    let store = RedisStore::from_client(&own_client(cluster)).await.unwrap();
    servers.push(serve(&Idempotency::builder(store).build(), probe).await);
    servers
}

#[tokio::test]
async fn it_conforms_and_spreads_keys_with_braces() {
    let cluster = Cluster::start(Setup::PLAIN).await;
    let store = store::connect(&cluster.url()).await.unwrap();
    let server = serve(
        &Idempotency::builder(store.clone()).build(),
        &Probe::default(),
    )
    .await;
    buy(&server, "same-tag", "201").await;
    buy(&server, "same-tag", "201 replayed").await;
    for primary in &cluster.0[..3] {
        assert!(primary.run::<usize>("DBSIZE").await > 0);
    }
    conformance::run(store).await;
    conformance::run(
        RedisStore::from_client(&own_client(&cluster))
            .await
            .unwrap(),
    )
    .await;
}

#[tokio::test]
async fn an_acl_user_needs_only_the_documented_rights() {
    let manual = include_str!("../../../../docs/stores/redis.md");
    let user = manual
        .lines()
        .find_map(|line| line.strip_prefix("user idem on"))
        .unwrap();
    let more = manual
        .split("on a Cluster also `")
        .nth(1)
        .unwrap()
        .split('`')
        .next()
        .unwrap();
    let cluster = Cluster::replicated(Setup::PLAIN).await;
    for node in &cluster.0 {
        node.run::<()>(&format!("ACL SETUSER idem on{user} {more}"))
            .await;
    }
    let url = cluster.url().replace("://", "://idem:password@");
    conformance::run(store::connect(&format!("{url}?replicas=1")).await.unwrap()).await;
    for node in &cluster.0 {
        let denied: Vec<std::collections::HashMap<String, redis::Value>> =
            node.run("ACL LOG").await;
        // The client announces its name, and does not mind a refusal.
        assert!(
            denied
                .iter()
                .all(|entry| format!("{:?}", entry["object"]).contains("client")),
            "{denied:?}"
        );
    }
}

#[tokio::test]
async fn a_plain_url_for_any_one_node_reaches_them_all() {
    let (cluster, probe) = (Cluster::start(Setup::PLAIN).await, Probe::default());
    for (index, node) in cluster.0.iter().enumerate() {
        let idem = unhurried(&node.url()).await;
        buy_at_once(
            &serve(&idem, &probe).await,
            "k",
            if index == 0 { "201" } else { "201 replayed" },
        )
        .await;
        let operator =
            Idempotency::builder(store::connect_existing(&node.url()).await.unwrap()).build();
        for idem in [idem, operator] {
            assert_eq!(
                idem.admin().list().try_concat().await.unwrap().len(),
                probe.runs()
            );
        }
    }
}

#[tokio::test]
async fn a_plain_url_follows_the_failover_of_an_only_shard() {
    let mut cluster = Cluster::shaped(Setup::PLAIN, &["0 16383"], &[0]).await;
    // A replica is listed only once it has had a write.
    cluster.0[0].run::<()>("SET a b").await;
    let slots = async || {
        format!(
            "{:?}",
            cluster.0[0].run::<redis::Value>("CLUSTER SLOTS").await
        )
    };
    until("the replica is listed", async || {
        slots().await.contains(&format!("({})", cluster.0[1].port))
    })
    .await;
    let server = serve(
        &Idempotency::connect(&cluster.0[0].url()).await.unwrap(),
        &Probe::default(),
    )
    .await;
    cluster.0[0].process.stop();
    cluster.0[1].run::<()>("CLUSTER FAILOVER TAKEOVER").await;
    buy(&server, "k", "201").await;
}

#[tokio::test]
async fn a_valkey_node_that_is_cut_off_is_not_believed_about_its_own_slots() {
    let setup = Setup {
        config: "enable-debug-command yes",
        ..Setup::of(Flavour::Valkey)
    };
    let (cluster, probe, mut servers) = (Cluster::start(setup).await, Probe::default(), Vec::new());
    for _ in 0..12 {
        servers.push(serve(&unhurried(&cluster.url()).await, &probe).await);
    }
    cluster.0[0]
        .run::<()>("DEBUG DROP-CLUSTER-PACKET-FILTER -2")
        .await;
    cluster.0[3].run::<()>("CLUSTER FAILOVER TAKEOVER").await;
    cluster.0[0]
        .reports("CLUSTER INFO", "cluster_state:fail")
        .await;
    let successor = cluster.id(3).await;
    for node in &cluster.0[1..] {
        until("the successor is known", async || {
            let nodes: String = node.run("CLUSTER NODES").await;
            nodes
                .lines()
                .any(|line| line.starts_with(&successor) && line.ends_with("0-5460"))
        })
        .await;
        node.reports("CLUSTER INFO", "cluster_state:ok").await;
    }
    for (index, server) in servers.iter().enumerate() {
        buy_at_once(server, &index.to_string(), "201").await;
    }
}

#[tokio::test]
async fn a_primary_that_is_removed_while_the_application_idles_costs_no_request() {
    for shut_down in [false, true] {
        let slots = ["0 5460", "5461 10922", "10923 15359", "15360 16383"];
        let setup = Setup {
            config: "cluster-allow-replica-migration no",
            ..Setup::PLAIN
        };
        let (mut cluster, probe) = (Cluster::shaped(setup, &slots, &[]).await, Probe::default());
        let servers = every_way(&cluster, &probe).await;
        buy_at_once(&servers[0], "before", "201").await;
        assert!(cluster.0[3].run::<usize>("DBSIZE").await > 0);

        cluster.reshard(1024, 3, 0).await;
        cluster.settles(0).await;
        cluster.manage("del-node", &cluster.id(3).await).await;
        if shut_down {
            cluster.0[3].process.stop();
        }
        for (index, server) in servers.iter().enumerate() {
            buy_at_once(server, "before", "201 replayed").await;
            buy_at_once(server, &format!("after-{index}"), "201").await;
        }
    }
}

#[tokio::test]
async fn connections_that_the_nodes_closed_cost_no_request() {
    let cluster = Cluster::start(Setup {
        config: "timeout 1",
        ..Setup::PLAIN
    })
    .await;
    let servers = every_way(&cluster, &Probe::default()).await;
    for node in &cluster.0[..3] {
        let alone = async || {
            node.run::<String>("CLIENT LIST TYPE normal")
                .await
                .lines()
                .count()
                == 1
        };
        until("the node closes its idle connections", alone).await;
    }
    for (index, server) in servers.iter().enumerate() {
        buy_at_once(server, &index.to_string(), "201").await;
    }
}

#[tokio::test]
async fn keys_in_slots_that_are_moving_are_served_beside_other_traffic() {
    let (cluster, probe) = (Cluster::replicated(Setup::PLAIN).await, Probe::default());
    for (batch, query) in [("plain", ""), ("waiting", "?replicas=1")] {
        let idem = unhurried(&format!("{}{query}", cluster.url())).await;
        let (server, keys) = (
            serve(&idem, &probe).await,
            (0..300).map(|n| format!("{batch}-{n}")).collect::<Vec<_>>(),
        );
        for key in &keys {
            let slot = slot_of(&cluster.0[0], &idem, key).await;
            if slot <= 5460 {
                cluster.open_slot(slot, 0, 1).await;
            }
        }
        for verdict in ["201", "201 replayed"] {
            join_all(
                keys.iter()
                    .map(async |key| server.post("/pay", key).await.is(verdict)),
            )
            .await;
        }
    }
    assert_eq!(
        (probe.runs(), cluster.0[0].run::<usize>("DBSIZE").await),
        (600, 0)
    );
}

#[tokio::test]
async fn every_request_is_served_during_a_reshard() {
    let (cluster, probe, done) = (
        Cluster::start(Setup::PLAIN).await,
        Probe::default(),
        AtomicBool::new(false),
    );
    let server = serve(&unhurried(&cluster.url()).await, &probe).await;
    buy_at_once(&server, "0", "201").await;
    let (each, mut batches) = (probe.runs(), 1);
    let load = async {
        while !done.load(SeqCst) && batches < 500 {
            buy_at_once(&server, &batches.to_string(), "201").await;
            buy_at_once(&server, "0", "201 replayed").await;
            batches += 1;
        }
    };
    let reshard = async {
        for (from, to) in [(0, 1), (1, 2), (2, 0)] {
            cluster.reshard(400, from, to).await;
            cluster.settles(1).await;
        }
        done.store(true, SeqCst);
    };
    tokio::join!(load, reshard);
    for batch in 0..batches {
        buy_at_once(&server, &batch.to_string(), "201 replayed").await;
    }
    assert_eq!(probe.runs(), batches * each);
}

#[tokio::test]
async fn it_fails_over_from_a_dead_or_a_frozen_primary() {
    for signal in [Signal::KILL, Signal::STOP] {
        let (mut cluster, probe) = (Cluster::start(Setup::PLAIN).await, Probe::default());
        let server = serve(&Idempotency::connect(&cluster.url()).await.unwrap(), &probe).await;
        buy(&server, "before", "201").await;
        cluster.0[0].is_replicated_to(1).await;
        cluster.0[0].process.signal(signal);
        buy(&server, "after", "201").await;
        buy(&server, "before", "201 replayed").await;
        buy(&server, "after", "201 replayed").await;
        assert_eq!(probe.runs(), 60);
    }
}

#[tokio::test]
async fn a_dead_or_frozen_node_costs_only_its_own_keys_even_at_start_up() {
    for signal in [Signal::KILL, Signal::STOP] {
        let setup = Setup {
            config: "cluster-require-full-coverage no",
            ..Setup::PLAIN
        };
        let (mut cluster, logs) = (Cluster::start(setup).await, Logs::capture());
        let before = Idempotency::connect(&cluster.url()).await.unwrap();
        // It is a seed, and has no replica.
        cluster.0[1].process.signal(signal);
        cluster.0[0].reports("CLUSTER NODES", "fail").await;
        let after = Idempotency::connect(&cluster.url()).await.unwrap();
        let sick = format!("the Cluster's node 127.0.0.1:{}", cluster.0[1].port);
        logs.assert_has(&sick);
        let findings = Idempotency::builder(store::connect(&cluster.url()).await.unwrap())
            .store_deadline(Duration::from_secs(20))
            .build()
            .admin()
            .check()
            .await;
        assert!(
            findings
                .iter()
                .any(|found| found.severity == Severity::Error && found.message.contains(&sick)),
            "{signal:?}: {findings:?}"
        );

        for (batch, idem) in [before, after].iter().enumerate() {
            let server = serve(idem, &Probe::default()).await;
            for round in 0..2 {
                let ask = async |n| {
                    let key = format!("{batch}-{round}-{n}");
                    let healthy =
                        !(5461..=10922).contains(&slot_of(&cluster.0[0], idem, &key).await);
                    server.post("/pay", &key).await.is(if healthy {
                        "201"
                    } else {
                        "503 store_unavailable"
                    });
                };
                join_all((0..30).map(ask)).await;
            }
        }
    }
}

#[tokio::test]
async fn a_frozen_node_that_no_other_has_noticed_keeps_no_application_from_starting() {
    let mut cluster = Cluster::start(Setup::PLAIN).await;
    for node in &cluster.0 {
        node.run::<()>("CONFIG SET cluster-node-timeout 600000")
            .await;
    }
    cluster.0[2].process.signal(Signal::STOP);
    let logs = Logs::capture();
    Idempotency::connect(&cluster.url()).await.unwrap();
    logs.assert_has(&format!(
        "the Cluster's node 127.0.0.1:{}",
        cluster.0[2].port
    ));
}

#[tokio::test]
async fn a_set_up_that_cannot_serve_every_key_is_refused_with_its_cause() {
    assert!(
        refusal(&Redis::start("").await.url().replace("://", "+cluster://"))
            .await
            .contains("write redis://")
    );
    let lone = Redis::start(&format!(
        "cluster-enabled yes\ncluster-port {}",
        free_port()
    ))
    .await;
    assert!(refusal(&lone.url()).await.contains("Hash slot not served"));
    assert!(
        refusal(&lone.url().replace("://", "+cluster://"))
            .await
            .contains("knows of no slots")
    );
    let setup = Setup {
        config: "cluster-require-full-coverage no",
        ..Setup::PLAIN
    };
    let holed = Cluster::shaped(setup, &["0 8000", "8001 16380"], &[]).await;
    assert!(
        refusal(&holed.url())
            .await
            .contains("serves 3 of its slots")
    );

    let mut cluster = Cluster::start(Setup::PLAIN).await;
    let last = format!("the Cluster's node 127.0.0.1:{}", cluster.0[2].port);
    let short = refusal(&format!("{}?replicas=1", cluster.url())).await;
    assert!(
        short.contains("the Cluster's node") && short.contains("fewer replicas"),
        "{short}"
    );
    cluster.0[2].run::<()>("ACL SETUSER default -evalsha").await;
    for url in [cluster.url(), cluster.0[0].url()] {
        let denied = refusal(&url).await;
        assert!(
            denied.contains(&last) && denied.contains("evalsha"),
            "{denied}"
        );
    }
    // As when a node in a container announces the port that it has inside.
    let nowhere = free_port();
    cluster.0[2]
        .run::<()>(&format!("CONFIG SET cluster-announce-port {nowhere}"))
        .await;
    for node in &cluster.0 {
        node.reports("CLUSTER NODES", &format!(":{nowhere}@")).await;
    }
    // A dead node with no slots is no excuse.
    cluster.0[3].process.stop();
    cluster.0[0].reports("CLUSTER NODES", "fail").await;
    assert!(
        refusal(&cluster.url())
            .await
            .contains(&format!("127.0.0.1:{nowhere}: it cannot be reached"))
    );
}

#[tokio::test]
async fn new_keys_are_refused_while_the_cluster_is_down() {
    let mut cluster = Cluster::start(Setup::PLAIN).await;
    let store = RedisStore::from_client(&own_client(&cluster))
        .await
        .unwrap();
    let (probe, idem) = (Probe::default(), Idempotency::builder(store).build());
    let server = serve(&idem, &probe).await;
    cluster.0[1].process.stop();
    cluster.0[0]
        .reports("CLUSTER INFO", "cluster_state:fail")
        .await;
    cluster.0[2]
        .reports("CLUSTER INFO", "cluster_state:fail")
        .await;
    buy_at_once(&server, "k", "503 store_unavailable").await;
    assert_eq!(probe.runs(), 0);
}
