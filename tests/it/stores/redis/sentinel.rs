//! A primary behind Sentinel, as it dies or is replaced.

use std::time::Duration;

use idem_runtime::{
    Idempotency,
    store::{self, conformance},
};
use idem_tests::{Logs, Probe, Proxy, Sentinels, Setup, Signal, until};

use crate::support::{buy_at_once, refusal, serve, unhurried};

on_both!(a_distant_leader_never_leads_back_to_the_old_primary);

#[tokio::test]
async fn it_is_followed_when_the_primary_dies() {
    let (mut group, probe) = (Sentinels::start(Setup::PLAIN, 1).await, Probe::holding());
    let store = store::connect(&group.url()).await.unwrap();
    conformance::run(store.clone()).await;
    let server = serve(&Idempotency::builder(store).build(), &probe).await;
    let running = server.post("/pay", "running").spawn();
    probe.started(1).await;
    group.servers[0].is_replicated_to(1).await;
    group.servers[0].process.stop();

    probe.release_all();
    running.await.unwrap().is("201");
    server.retry("/pay", "after").await.is("201").says("run 2");
    server
        .retry("/pay", "running")
        .await
        .is("201 replayed")
        .says("run 1");
}

#[tokio::test]
async fn it_is_followed_while_the_old_primary_still_takes_writes() {
    let (mut group, logs) = (Sentinels::start(Setup::PLAIN, 1).await, Logs::capture());
    group.sentinels[0].process.stop();
    let server = serve(
        &Idempotency::connect(&group.url()).await.unwrap(),
        &Probe::default(),
    )
    .await;
    group.fail_over(1).await;
    until("it is followed", async || {
        logs.text().contains("following a Redis failover")
    })
    .await;
    server.retry("/pay", "k").await.is("201");
    assert_eq!(group.servers[1].run::<usize>("DBSIZE").await, 1);
}

/// The leader answers last, and for a while pairs the new epoch with the old address.
async fn a_distant_leader_never_leads_back_to_the_old_primary(setup: Setup<'_>) {
    let (group, probe) = (Sentinels::start(setup, 2).await, Probe::default());
    let distant = Proxy::to(group.sentinels[0].port).await;
    distant.delay(Duration::from_millis(5));
    let url = Sentinels::url_for([
        distant.port,
        group.sentinels[1].port,
        group.sentinels[2].port,
    ]);
    let server = serve(&unhurried(&url).await, &probe).await;

    group.fail_over(0).await;
    let new = group.primary_other_than(Some(0)).await;
    let mut pace = tokio::time::interval(Duration::from_millis(20));
    for key in 0..80 {
        pace.tick().await;
        server.post("/pay", &key.to_string()).await.is("201");
    }
    assert_eq!(group.servers[new].run::<usize>("DBSIZE").await, 80);
    for key in 0..80 {
        server
            .post("/pay", &key.to_string())
            .await
            .is("201 replayed");
    }
}

#[tokio::test]
async fn a_leader_that_will_not_name_the_new_primary_is_waited_for() {
    let (group, probe) = (Sentinels::start(Setup::PLAIN, 2).await, Probe::default());
    group.sentinels[0]
        .run::<()>("ACL SETUSER watcher -sentinel|get-master-addr-by-name")
        .await;
    let server = serve(
        &unhurried(&Sentinels::url_for([group.sentinels[0].port])).await,
        &probe,
    )
    .await;
    group.fail_over(0).await;
    let refused = async || {
        !group.sentinels[0]
            .run::<Vec<redis::Value>>("ACL LOG")
            .await
            .is_empty()
    };
    group.sentinels[0].run::<()>("ACL LOG RESET").await;
    until("the question is refused", refused).await;

    buy_at_once(&server, "k", "201").await;
    let new = group.primary_other_than(Some(0)).await;
    assert_eq!(
        group.servers[new].run::<usize>("DBSIZE").await,
        probe.runs()
    );
}

#[tokio::test]
async fn calls_wait_while_a_replica_is_being_promoted() {
    let (group, probe) = (Sentinels::start(Setup::PLAIN, 1).await, Probe::default());
    let leader = Proxy::to(group.sentinels[0].port).await;
    let server = serve(&unhurried(&Sentinels::url_for([leader.port])).await, &probe).await;
    // The promotion waits in the replica's socket for as long as the test likes.
    group.servers[1].run::<()>("CLIENT PAUSE 1500 ALL").await;
    group.fail_over(0).await;
    let asked = leader.requests();
    until("the failover has been heard of", async || {
        leader.requests() >= asked + 2
    })
    .await;

    buy_at_once(&server, "k", "201").await;
    assert_eq!(group.servers[0].run::<usize>("DBSIZE").await, 0);
    assert_eq!(group.servers[1].run::<usize>("DBSIZE").await, probe.runs());
}

#[tokio::test]
async fn frozen_or_dead_sentinels_cost_no_request() {
    let mut group = Sentinels::start(Setup::PLAIN, 1).await;
    group.sentinels[0].process.signal(Signal::STOP);
    let server = serve(
        &Idempotency::connect(&group.url()).await.unwrap(),
        &Probe::default(),
    )
    .await;
    buy_at_once(&server, "one frozen", "201").await;
    group.sentinels[1].process.stop();
    group.sentinels[2].process.signal(Signal::STOP);
    group.servers[0].run::<()>("CLIENT KILL TYPE normal").await;
    buy_at_once(&server, "none left", "201").await;
}

#[tokio::test]
async fn a_mistaken_url_is_refused_with_its_cause() {
    let group = Sentinels::start(Setup::PLAIN, 1).await;
    for (url, cause) in [
        (group.sentinels[0].url(), "write redis+sentinel://"),
        (group.url().replace("/shop", "/shoe"), "No such master"),
        (group.servers[1].url(), "this Redis is a replica"),
        (
            format!("{}&replicas=2", group.url()),
            "fewer replicas than `replicas=2`",
        ),
    ] {
        let refusal = refusal(&url).await;
        assert!(refusal.contains(cause), "{refusal}");
    }
}
