//! Which calls are made, and what comes of those that are repeated or throttled.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use axum::{extract::State as Shared, middleware::map_response_with_state, response::Response};
use futures_util::TryStreamExt;
use idem_runtime::{
    Idempotency, RecordId,
    admin::State,
    aws_sdk_dynamodb::config::{retry::RetryConfig, timeout::TimeoutConfig},
    store::{Entry, Queue, Record, Store, conformance},
};
use idem_tests::{
    Probe, Server,
    aws::{Front, Trouble, dynamodb::config},
    until,
};

use super::{store, unhurried};
use crate::{
    support::script::{
        End::{SaysUnknown, Status},
        Play::{NoStep, SavedStep},
        SUCCESS, Till, register, router, scripted,
    },
    support::{becomes, id, routes, serve, state},
};

/// Gives `trouble` to each `PutItem` whose number, from 0, `picks` says. Returns how many there
/// have been.
fn trouble_puts(front: &Front, trouble: Trouble, picks: fn(usize) -> bool) -> Arc<AtomicUsize> {
    let puts = Arc::new(AtomicUsize::new(0));
    let seen = puts.clone();
    front.script(move |action, _| {
        if action == "PutItem" && picks(seen.fetch_add(1, SeqCst)) {
            trouble
        } else {
            Trouble::None
        }
    });
    puts
}

#[tokio::test]
async fn a_first_request_is_two_calls_and_a_replay_one_or_on_the_emulator_two() {
    let front = Front::start().await;
    let server = serve(
        &unhurried(store(config(front.port())).await),
        &Probe::default(),
    )
    .await;
    front.calls();
    server.post("/pay", "k").await.is("201");
    assert_eq!(front.actions(), ["PutItem", "PutItem"]);
    server.post("/pay", "k").await.is("201 replayed");
    assert_eq!(front.actions(), ["PutItem"]);

    front.script(|_, _| Trouble::AsEmulated);
    server.post("/pay", "k").await.is("201 replayed");
    assert_eq!(front.actions(), ["PutItem", "GetItem"]);
}

#[tokio::test]
async fn a_duplicate_of_a_running_request_is_two_calls_or_one_in_its_own_process() {
    let (front, probe) = (Front::start().await, Probe::holding());
    let server = serve(&unhurried(store(config(front.port())).await), &probe).await;
    let peer = serve(&unhurried(store(config(front.port())).await), &probe).await;
    let _first = server.post("/pay", "k").spawn();
    probe.started(1).await;
    front.calls();
    peer.post("/pay", "k").await.is("409 in_progress");
    assert_eq!(front.actions(), ["PutItem", "GetItem"]);
    server.post("/pay", "k").await.is("409 in_progress");
    assert_eq!(front.actions(), ["PutItem"]);
}

#[tokio::test]
async fn it_conforms_when_a_failed_condition_returns_the_item() {
    let front = Front::start().await;
    conformance::run(store(config(front.port())).await).await;
}

#[tokio::test]
async fn every_read_is_consistent() {
    let front = Front::start().await;
    let idem = unhurried(store(config(front.port())).await);
    let path = scripted("/pay", &[NoStep(SaysUnknown(504)), SUCCESS]);
    Server::start(router(&idem, &Till::default()))
        .await
        .post(&path, "k")
        .await
        .is("504");
    becomes(&idem, "k", Some(State::Completed)).await;
    assert_eq!(idem.admin().list().try_concat().await.unwrap().len(), 1);
    let calls = front.calls();
    for read in ["GetItem", "Query", "Scan"] {
        let mut bodies = calls.iter().filter(|(action, _)| action == read).peekable();
        assert!(
            bodies.peek().is_some() && bodies.all(|(_, body)| body["ConsistentRead"] == true),
            "{read}"
        );
    }
}

#[tokio::test]
async fn a_write_that_the_sdk_repeats_is_its_own() {
    let front = Front::start().await;
    let (store, life) = (store(config(front.port())).await, Duration::from_mins(1));
    let puts = trouble_puts(&front, Trouble::AppliedAndFailed, |put| put % 2 == 0);
    let (id, [one, two, three]) = (
        RecordId::from_bytes([1; 16]),
        [1, 2, 3].map(|byte| Record::from_bytes(&[byte; 40])),
    );
    assert_eq!(store.insert(id, &one, life).await.unwrap(), None);
    assert!(store.renew(id, &one, life).await.unwrap());
    assert!(store.replace(id, one.revision(), &two, life).await.unwrap());
    assert!(store.replace_damaged(id, &two, &three, life).await.unwrap());
    // A rival's record is still a rival's.
    assert_eq!(store.insert(id, &one, life).await.unwrap(), Some(three));
    assert!(!store.replace(id, one.revision(), &two, life).await.unwrap());
    assert_eq!(puts.load(SeqCst), 12);

    let (idem, till) = (unhurried(store), Till::default());
    let server = Server::start(router(&idem, &till)).await;
    let path = scripted("/pay", &[SavedStep(Status(402)), SavedStep(Status(201))]);
    server.post(&path, "k").await.is("402");
    server.post(&path, "k").await.is("201");
    server
        .post(&path, "k")
        .await
        .is("201 replayed")
        .says("attempt 2, resumed false");
}

#[tokio::test]
async fn a_throttled_claim_is_store_unavailable_and_adds_no_load() {
    let (front, probe) = (Front::start().await, Probe::default());
    let idem = unhurried(store(config(front.port())).await);
    let server = serve(&idem, &probe).await;
    front.calls();
    trouble_puts(&front, Trouble::Throttled, |_| true);
    server.post("/pay", "k").await.is("503 store_unavailable");
    idem.shutdown().await;
    assert!(front.actions().iter().all(|action| action == "PutItem") && probe.runs() == 0);

    // Whatever the application's client would try, the deadline ends it.
    front.script(|_, _| Trouble::None);
    let endless =
        config(front.port()).retry_config(RetryConfig::standard().with_max_attempts(1000));
    let hurried = serve(&Idempotency::builder(store(endless).await).build(), &probe).await;
    trouble_puts(&front, Trouble::Throttled, |_| true);
    hurried.post("/pay", "j").await.is("503 store_unavailable");

    front.script(|_, _| Trouble::None);
    for key in ["k", "j"] {
        server.retry("/pay", key).await.is("201");
    }
}

#[tokio::test]
async fn a_claim_that_may_have_landed_is_given_back_whatever_the_last_attempt_says() {
    let (front, probe) = (Front::start().await, Probe::default());
    let limit = TimeoutConfig::builder()
        .operation_timeout(Duration::from_secs(3))
        .build();
    let idem = unhurried(store(config(front.port()).timeout_config(limit)).await);
    let server = serve(&idem, &probe).await;
    for first in [Trouble::AppliedAndFailed, Trouble::AppliedAndSilent] {
        let (key, mut troubles) = (format!("{first:?}"), [first].into_iter());
        front.script(move |_, _| troubles.next().unwrap_or(Trouble::Throttled));
        server.post("/pay", &key).await.is("503 store_unavailable");
        front.script(|_, _| Trouble::None);
        server.retry("/pay", &key).await.is("201");
    }
    assert_eq!(probe.runs(), 2);
}

#[tokio::test]
async fn a_response_whose_write_is_throttled_is_sent_and_then_stored() {
    let (front, probe) = (Front::start().await, Probe::default());
    let idem = unhurried(store(config(front.port())).await);
    let server = serve(&idem, &probe).await;
    let puts = trouble_puts(&front, Trouble::Throttled, |put| put > 0);
    server.post("/pay", "k").await.is("201").says("run 1");
    until("the write has been tried again", async || {
        puts.load(SeqCst) > 12
    })
    .await;
    assert_eq!(state(&idem, "k").await, Some(State::InProgress));
    front.script(|_, _| Trouble::None);
    server
        .retry("/pay", "k")
        .await
        .is("201 replayed")
        .says("run 1");
}

/// As the manual has it for Lambda, where nothing runs once the response has left.
#[tokio::test]
async fn a_bounded_shutdown_before_each_response_waits_for_its_write_and_never_loses_it() {
    let (front, probe) = (Front::start().await, Probe::default());
    let idem = unhurried(store(config(front.port())).await);
    let settle = async |Shared(idem): Shared<Idempotency>, response: Response| {
        _ = tokio::time::timeout(Duration::from_secs(5), idem.shutdown()).await;
        response
    };
    let app = routes()
        .layer(idem.layer())
        .layer(map_response_with_state(idem.clone(), settle));
    let server = Server::start(app.with_state(probe)).await;
    for key in ["first", "second"] {
        trouble_puts(&front, Trouble::Throttled, |put| (1..12).contains(&put));
        server.post("/pay", key).await.is("201");
        assert_eq!(state(&idem, key).await, Some(State::Completed));
    }
    let puts = trouble_puts(&front, Trouble::Throttled, |put| put > 0);
    server.post("/pay", "third").await.is("201");
    assert!(puts.load(SeqCst) > 5);
    // The process wakes for another invocation.
    front.script(|_, _| Trouble::None);
    server.retry("/pay", "third").await.is("201 replayed");
}

/// Else it would race the owner, whose ending has been throttled too.
#[tokio::test]
async fn a_throttled_takeover_is_not_tried_again_until_the_store_takes_writes() {
    let (front, till) = (Front::start().await, Till::default());
    let [owner, peer] = [
        store(config(front.port())).await,
        store(config(front.port())).await,
    ]
    .map(unhurried);
    let server = Server::start(router(&owner, &till)).await;
    owner.shutdown().await;
    server
        .post(&scripted("/pay", &[NoStep(SaysUnknown(504)), SUCCESS]), "k")
        .await
        .is("504");

    front.script(|action, _| {
        if ["PutItem", "BatchWriteItem"].contains(&action) {
            Trouble::Throttled
        } else {
            Trouble::None
        }
    });
    front.calls();
    register(&peer, &till);
    let (id, mut writes) = (id(&peer, "k").to_string(), Vec::new());
    until(
        "the entry has been put off three times, with four attempts each",
        async || {
            let own = front.calls().into_iter().filter(|(_, body)| {
                body.to_string().contains(&id) && !body.to_string().contains("DeleteRequest")
            });
            writes.extend(own.map(|(action, _)| action));
            writes
                .iter()
                .filter(|action| *action == "BatchWriteItem")
                .count()
                >= 12
        },
    )
    .await;
    assert!(
        writes.iter().filter(|action| *action == "PutItem").count() <= 8,
        "{writes:?}"
    );
    front.script(|_, _| Trouble::None);
    becomes(&peer, "k", Some(State::Completed)).await;
}

#[tokio::test]
async fn what_a_batch_leaves_unprocessed_is_sent_again_or_is_an_error() {
    let front = Front::start().await;
    let store = store(config(front.port())).await;
    let (index, queue) = (store.index().unwrap(), Queue::from_bytes([1; 16]));
    let entries: Vec<_> = (0..9)
        .map(|byte| (Entry::from_bytes([byte; 24]), Duration::ZERO))
        .collect();
    front.script(|action, _| {
        if action == "BatchWriteItem" {
            Trouble::Unprocessed
        } else {
            Trouble::None
        }
    });
    index.put(queue, &entries[..3]).await.unwrap();
    assert_eq!(index.due(queue, 99).await.unwrap().len(), 3);
    assert!(
        index
            .put(queue, &entries)
            .await
            .unwrap_err()
            .to_string()
            .contains("throttling")
    );
}

#[tokio::test]
async fn an_attempt_that_stalls_is_followed_by_another() {
    let (front, probe) = (Front::start().await, Probe::default());
    let idem = unhurried(store(config(front.port())).await);
    let server = serve(&idem, &probe).await;
    let puts = trouble_puts(&front, Trouble::AppliedAndSilent, |number| number % 2 == 0);
    server.post("/pay", "k").await.is("201");
    assert_eq!(
        (state(&idem, "k").await, probe.runs()),
        (Some(State::Completed), 1)
    );
    assert!(puts.load(SeqCst) >= 4);
}

#[tokio::test]
async fn a_write_to_the_index_that_stalls_is_followed_by_another() {
    let (front, writes) = (Front::start().await, AtomicUsize::new(0));
    let store = store(config(front.port())).await;
    let (index, queue) = (store.index().unwrap(), Queue::from_bytes([1; 16]));
    front.script(move |_, _| {
        if writes.fetch_add(1, SeqCst) == 0 {
            Trouble::AppliedAndSilent
        } else {
            Trouble::None
        }
    });
    front.calls();
    index
        .put(queue, &[(Entry::from_bytes([1; 24]), Duration::ZERO)])
        .await
        .unwrap();
    assert_eq!(front.actions(), ["BatchWriteItem"; 2]);
}

#[test]
#[allow(deprecated, reason = "applications still call it")]
fn with_two_providers_compiled_in_the_applications_own_tls_does_not_panic() {
    drop(Idempotency::memory());
    rustls::ClientConfig::builder();
}
