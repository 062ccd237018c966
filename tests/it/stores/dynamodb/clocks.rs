//! Processes whose clocks disagree.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use aws_smithy_async::time::TimeSource;
use idem_runtime::{
    RecordId,
    admin::State,
    store::{DynamoDbStore, Queue, Record, Severity, Store, Topic},
};
use idem_tests::{
    Dynalite, Logs, Probe, Server,
    aws::{
        Front,
        dynamodb::{call, config},
    },
    until,
};
use serde_json::json;

use super::{store, unhurried};
use crate::{
    support::script::{End::Held, Play::NoStep, SUCCESS, Till, register, router, scripted},
    support::{serve, state},
};

const SECOND: Duration = Duration::from_secs(1);
const MILLISECOND: Duration = Duration::from_millis(1);

/// It stands still, so that a test can put it on the very millisecond.
#[derive(Debug, Clone)]
pub struct Clock(Arc<Mutex<SystemTime>>);

impl Clock {
    pub fn at(time: SystemTime) -> Self {
        Self(Arc::new(Mutex::new(time)))
    }

    pub fn set(&self, time: SystemTime) {
        *self.0.lock().unwrap() = time;
    }

    pub async fn store(&self, port: u16) -> DynamoDbStore {
        store(config(port).time_source(self.clone())).await
    }
}

impl TimeSource for Clock {
    fn now(&self) -> SystemTime {
        *self.0.lock().unwrap()
    }
}

#[tokio::test]
async fn a_fast_clock_takes_over_no_lease_within_the_skew() {
    let (dynalite, start) = (Dynalite::start(&[]).await, SystemTime::now());
    for (key, skew) in [
        ("default", None),
        ("wide", Some(SECOND * 20)),
        ("none", Some(Duration::ZERO)),
    ] {
        let (fast, probe) = (Clock::at(start), Probe::holding());
        let slow = Clock::at(start).store(dynalite.port).await;
        let owner = serve(
            &unhurried(skew.into_iter().fold(slow, DynamoDbStore::with_clock_skew)),
            &probe,
        )
        .await;
        let rival = serve(&unhurried(fast.store(dynalite.port).await), &probe).await;
        let first = owner.post("/reruns", key).spawn();
        probe.started(1).await;

        // The last millisecond of a lease of one second, by a clock that is ahead by all that is
        // allowed.
        let lapse = start + SECOND + skew.unwrap_or(SECOND);
        fast.set(lapse - MILLISECOND);
        rival.post("/reruns", key).await.is("409 in_progress");

        // Beyond that, the owner is fenced like one that was paused.
        fast.set(lapse);
        probe.release(2);
        rival.post("/reruns", key).await.is("201").says("run 2");
        probe.release_all();
        first.await.unwrap().is("201 replayed").says("run 2");
    }
}

#[tokio::test]
async fn a_fast_clock_finds_no_entry_due_and_resumes_nothing_within_the_skew() {
    let (front, start, till) = (Front::start().await, SystemTime::now(), Till::holding());
    let (slow, fast) = (
        Clock::at(start),
        Clock::at(start + SECOND * 4 - MILLISECOND),
    );
    let owner = unhurried(slow.store(front.port()).await);
    let server = Server::start(router(&owner, &till)).await;
    let _first = server
        .post(&scripted("/leased", &[NoStep(Held(201)), SUCCESS]), "k")
        .spawn();
    till.probe.started(1).await;

    let store = fast.store(front.port()).await;
    let entries = front
        .calls()
        .into_iter()
        .filter(|(action, _)| action == "BatchWriteItem");
    let shards: Vec<_> = entries
        .map(|(_, body)| body["RequestItems"]["idem"][0]["PutRequest"]["Item"]["pk"]["S"].clone())
        .collect();
    assert!(!shards.is_empty());
    for shard in shards {
        let queue =
            Queue::from_bytes(hex::FromHex::from_hex(&shard.as_str().unwrap()[1..33]).unwrap());
        assert_eq!(store.index().unwrap().due(queue, 9).await.unwrap(), []);
    }

    let peer = unhurried(store);
    register(&peer, &till);
    assert_eq!(state(&peer, "k").await, Some(State::InProgress));
    fast.set(start + SECOND * 4);
    until("the peer resumes it", async || till.times("k").len() == 2).await;
}

#[tokio::test]
async fn an_expired_item_is_absent_at_once_and_is_left_to_dynamodb_to_delete() {
    let (dynalite, start, probe) = (
        Dynalite::start(&[]).await,
        SystemTime::now(),
        Probe::default(),
    );
    let clock = Clock::at(start);
    let idem = unhurried(clock.store(dynalite.port).await);
    let server = serve(&idem, &probe).await;
    server.post("/pay", "k").await.is("201");
    // The whole `ttl`, by a clock that is ahead by all that is allowed.
    let expiry = start + Duration::from_hours(24) + SECOND;
    clock.set(expiry - MILLISECOND);
    server.post("/pay", "k").await.is("201 replayed");
    clock.set(expiry);
    assert_eq!(state(&idem, "k").await, None);
    assert_eq!(call(&dynalite.url(), "Scan", json!({})).await["Count"], 1);
    server.post("/pay", "k").await.is("201").says("run 2");
}

#[tokio::test]
async fn a_delayed_renewal_does_not_shorten_the_lease() {
    let (dynalite, start) = (Dynalite::start(&[]).await, SystemTime::now());
    let clock = Clock::at(start);
    let (store, id, record) = (
        clock.store(dynalite.port).await,
        RecordId::from_bytes([1; 16]),
        Record::from_bytes(&[1; 40]),
    );
    store.insert(id, &record, SECOND * 30).await.unwrap();
    clock.set(start - SECOND * 10);
    assert!(store.renew(id, &record, SECOND * 30).await.unwrap());
    assert_eq!(
        store.read(id).await.unwrap().unwrap().remaining,
        SECOND * 40
    );
}

#[tokio::test]
async fn a_wrong_clock_is_reported_at_start_up_and_by_check() {
    let (logs, dynalite) = (Logs::capture(), Dynalite::start(&[]).await);
    let severity = async |store: DynamoDbStore| {
        store
            .check()
            .await
            .unwrap()
            .into_iter()
            .find(|finding| finding.topic == Topic::Clock)
            .unwrap()
            .severity
    };
    assert_eq!(
        severity(store(config(dynalite.port)).await).await,
        Severity::Ok
    );
    let (now, off) = (SystemTime::now(), Duration::from_mins(2));
    for (time, side) in [(now + off, "ahead of"), (now - off, "behind")] {
        let store = Clock::at(time).store(dynalite.port).await;
        assert_eq!(logs.count("WARN", &["clock", side]), 1);
        assert_eq!(severity(store.clone()).await, Severity::Warning);
        assert_eq!(severity(store.with_clock_skew(off * 4)).await, Severity::Ok);
    }
}
