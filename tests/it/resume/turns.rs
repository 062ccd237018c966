//! Requests that hang or crash, and what they cost the others.

use std::time::Duration;

use idem_runtime::{
    Idempotency,
    admin::{Ended, State},
    store::Store,
};
use idem_tests::{Backend, Kind, Logs};
use tokio::time::sleep;

use crate::support::{
    count, id, report,
    script::{
        End::*,
        Play::{NoStep, SavedStep},
        SUCCESS, Till, ask, mortal, register, router, scripted, send, stopped, without_history,
    },
    state,
};

#[tokio::test(start_paused = true)]
async fn one_handlers_hung_attempts_do_not_shut_another_out() {
    let (idem, till) = (Idempotency::memory(), Till::holding());
    let app = router(&idem, &till);
    let held = scripted("/pay", &[SavedStep(Status(500)), NoStep(Held(201))]);
    for key in 0..70 {
        ask(&app, &held, &format!("hung {key}")).await;
    }
    till.probe.started(64).await;
    // Only the first batch waits for a usual turn.
    for key in 0..1000 {
        ask(
            &app,
            &scripted("/hourly", &[SavedStep(Status(500)), SUCCESS]),
            &key.to_string(),
        )
        .await;
    }
    sleep(Duration::from_secs(3)).await;
    assert_eq!(
        (count(&idem, State::Completed).await, till.probe.runs()),
        (1000, 64)
    );
}

#[tokio::test(start_paused = true)]
async fn giving_up_does_not_wait_behind_hung_attempts() {
    let (logs, idem, till) = (Logs::capture(), Idempotency::memory(), Till::default());
    let app = router(&idem, &till);
    for key in 0..1000 {
        ask(
            &app,
            &scripted("/brief", &[SavedStep(Status(500)), NoStep(Hang)]),
            &key.to_string(),
        )
        .await;
    }
    sleep(Duration::from_secs(70)).await;
    assert_eq!(
        (
            logs.count("WARN", &["gave up"]),
            count(&idem, State::InProgress).await
        ),
        (936, 64)
    );
    sleep(Duration::from_mins(5)).await;
    assert_eq!(
        (
            logs.count("WARN", &["gave up"]),
            count(&idem, State::Unknown).await
        ),
        (1000, 1000)
    );
}

#[tokio::test(start_paused = true)]
async fn a_request_that_crashes_its_process_is_given_up_alone() {
    let (logs, backend, till) = (
        Logs::capture(),
        Backend::start(Kind::Memory).await,
        Till::default(),
    );
    let (idem, (_, app)) = (backend.idem(), mortal(&backend, &till));
    send(&app, &scripted("/pay", &[SavedStep(Crash)]), "guilty");
    for key in 0..20 {
        send(
            &app,
            &scripted(["/pay", "/hourly"][key % 2], &[SavedStep(Slow)]),
            &key.to_string(),
        );
    }
    for _ in 0..6 {
        sleep(Duration::from_mins(5)).await;
        drop(mortal(&backend, &till));
    }
    let guilty = report(&idem, "guilty").await;
    assert_eq!(
        (guilty.state, guilty.resumption.as_ref().unwrap().ended),
        (State::Unknown, Some(Ended::Crashed))
    );
    assert_eq!(
        (
            till.times("guilty").len(),
            count(&idem, State::Completed).await
        ),
        (4, 20)
    );
    let named = [
        "may be what crashes its process",
        &id(&idem, "guilty").to_string(),
        "name=\"pay\"",
    ];
    assert_eq!(
        [logs.count("WARN", &["gave up"]), logs.count("WARN", &named)],
        [1, 1]
    );

    // No attempt after a `retry` is a client's.
    idem.admin().retry(guilty.id).await.unwrap();
    for _ in 0..4 {
        sleep(Duration::from_mins(5)).await;
        drop(mortal(&backend, &till));
    }
    assert_eq!(
        (till.times("guilty").len(), state(&idem, "guilty").await),
        (7, Some(State::Unknown))
    );
}

#[tokio::test(start_paused = true)]
async fn only_crashes_in_a_row_count() {
    let (backend, till) = (Backend::start(Kind::Memory).await, Till::default());
    let path = scripted(
        "/pay",
        &[
            SavedStep(Crash),
            NoStep(Crash),
            NoStep(Crash),
            NoStep(Status(500)),
            NoStep(Crash),
            NoStep(Crash),
            SUCCESS,
        ],
    );
    send(&mortal(&backend, &till).1, &path, "k");
    for _ in 0..7 {
        sleep(Duration::from_mins(2)).await;
        drop(mortal(&backend, &till));
    }
    assert_eq!(state(&backend.idem(), "k").await, Some(State::Completed));
}

#[tokio::test(start_paused = true)]
async fn a_hung_attempt_is_not_alone_for_long() {
    let (backend, till) = (Backend::start(Kind::Memory).await, Till::holding());
    let app = stopped(&backend.idem(), &till).await;
    let path = scripted(
        "/leased",
        &[SavedStep(Status(500)), NoStep(Hang), NoStep(Held(201))],
    );
    for key in ["a", "b", "c"] {
        ask(&app, &path, key).await;
    }
    let (store, _) = mortal(&backend, &till);
    sleep(Duration::from_secs(1)).await;
    store.cut_off();
    register(&backend.idem(), &till);
    for (seconds, runs) in [(8, 1), (10, 2), (10, 3)] {
        sleep(Duration::from_secs(seconds)).await;
        assert_eq!(till.probe.runs(), runs);
    }
}

#[tokio::test(start_paused = true)]
async fn what_an_earlier_release_keeps_for_one_ttl_is_given_up_before_it_expires() {
    let (backend, till) = (Backend::start(Kind::Memory).await, Till::default());
    let idem = backend.builder().prefix("shop").resume_limit(1).build();
    let app = router(&idem, &till);
    let path = scripted("/brief", &[SavedStep(Status(500)), NoStep(Hang)]);
    ask(&app, &path, "hung").await;
    sleep(Duration::from_secs(1)).await;
    ask(&app, &path, "k").await;
    let (id, old) = (id(&idem, "k"), without_history());
    let revision = backend
        .store
        .read(id)
        .await
        .unwrap()
        .unwrap()
        .record
        .revision();
    assert!(
        backend
            .store
            .replace(id, revision, &old, Duration::from_mins(1))
            .await
            .unwrap()
    );
    sleep(Duration::from_mins(2)).await;
    let kept = report(&idem, "k").await;
    assert_eq!(
        (kept.state, kept.resumption.unwrap().prefix.as_deref()),
        (State::Unknown, Some("shop"))
    );
    assert!(kept.expires_in > Duration::from_hours(29 * 24) && till.times("k").len() == 1);
}
