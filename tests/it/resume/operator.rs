//! What an operator sees of a request that no process finishes, and `retry`.

use std::time::Duration;

use axum::http::StatusCode;
use futures_util::{StreamExt, stream};
use idem_runtime::{
    Idempotency,
    admin::{AdminError, Ended, State},
    store::Store,
};
use idem_tests::{Backend, Fault, Faulty, Kind, Logs, Op, on_stores, until};
use serde_json::json;
use tokio::time::{advance, sleep};

use crate::{
    operations::command::{idem as command, json_lines},
    support::{
        backlog, becomes, count, id, report,
        script::{
            End::*,
            Play::{FailedStep, NoStep, SavedStep},
            SUCCESS, Till, as_saved, ask, register, router, scripted, send, stopped,
            without_history,
        },
        state,
    },
};

on_stores!(shared: the_command_retries_one_or_all_and_says_what_release_drops);

#[tokio::test(start_paused = true)]
async fn what_was_given_up_is_kept_for_30_days_and_retry_finishes_it() {
    let (backend, till) = (Backend::start(Kind::Memory).await, Till::default());
    let idem = backend.idem();
    let app = router(&idem, &till);
    let path = scripted(
        "/instant",
        &[
            SavedStep(Status(500)),
            NoStep(Status(500)),
            NoStep(Status(500)),
            SUCCESS,
        ],
    );
    for key in ["retried", "released", "resolved", "left"] {
        ask(&app, &path, key).await;
    }
    sleep(Duration::from_secs(9)).await;
    idem.shutdown().await;
    advance(Duration::from_hours(29 * 24)).await;
    let kept = report(&idem, "retried").await;
    let (saved, last) = (kept.resumption.unwrap(), kept.attempt.unwrap());
    assert_eq!(
        (kept.state, saved.ended, saved.overdue),
        (State::Unknown, Some(Ended::Returned(500)), None)
    );
    assert_eq!(
        (saved.parameters.len(), last.steps.len(), last.number),
        (1, 1, 3)
    );
    assert!(saved.first_started_at <= last.started_at);

    // Once it is settled, it has its own `ttl` again.
    idem.admin()
        .force()
        .release(id(&idem, "released"))
        .await
        .unwrap();
    idem.admin()
        .resolve(id(&idem, "resolved"), StatusCode::ACCEPTED)
        .await
        .unwrap();
    for key in ["released", "resolved"] {
        assert_eq!(report(&idem, key).await.expires_in, Duration::from_secs(1));
    }
    // It is owed a try, however long that takes.
    idem.admin().retry(id(&idem, "retried")).await.unwrap();
    assert_eq!(state(&idem, "retried").await, Some(State::Waiting));
    advance(Duration::from_hours(25)).await;
    assert_eq!(
        [state(&idem, "retried").await, state(&idem, "left").await],
        [Some(State::Unknown), None]
    );
    register(&backend.idem(), &till);
    becomes(&idem, "retried", Some(State::Completed)).await;
}

#[tokio::test(start_paused = true)]
async fn a_request_whose_entry_was_lost_is_overdue_until_it_is_retried() {
    let (backend, till) = (Backend::start(Kind::Memory).await, Till::default());
    let idem = backend.idem();
    ask(
        &stopped(&idem, &till).await,
        &scripted("/pay", &[SavedStep(Status(500)), SUCCESS]),
        "k",
    )
    .await;
    // Its records, and an index that has nothing.
    let after = Backend::start(Kind::Memory).await;
    let stored = backend.store.read(id(&idem, "k")).await.unwrap().unwrap();
    after
        .store
        .insert(id(&idem, "k"), &stored.record, stored.remaining)
        .await
        .unwrap();
    let idem = after.idem();
    register(&idem, &till);
    sleep(Duration::from_secs(119)).await;
    assert_eq!(state(&idem, "k").await, Some(State::Waiting));
    sleep(Duration::from_secs(2)).await;
    let overdue = report(&idem, "k").await;
    assert_eq!(
        (
            overdue.state,
            overdue.resumption.unwrap().overdue.unwrap().as_secs()
        ),
        (State::Unknown, 121)
    );

    // A retry that fails half way says so, and the alert comes back.
    let store = Faulty::over(&after.store).with_index();
    store.set(Op::Put, Fault::Fails);
    let failed = Idempotency::builder(store)
        .build()
        .admin()
        .retry(id(&idem, "k"))
        .await;
    assert!(matches!(failed, Err(AdminError::Store(_))));
    sleep(Duration::from_secs(121)).await;
    assert_eq!(state(&idem, "k").await, Some(State::Unknown));
    for _ in 0..2 {
        idem.admin().retry(id(&idem, "k")).await.unwrap();
    }
    sleep(Duration::from_secs(9)).await;
    assert_eq!(
        (state(&idem, "k").await, till.times("k").len()),
        (Some(State::Completed), 2)
    );
}

#[tokio::test(start_paused = true)]
async fn retry_changes_nothing_that_it_cannot_run() {
    let (idem, till) = (Idempotency::memory(), Till::default());
    let app = router(&idem, &till);
    for (key, play) in [
        ("paid", SUCCESS),
        ("declined", NoStep(Status(402))),
        ("hung", NoStep(Hang)),
    ] {
        send(&app, &scripted("/pay", &[play]), key);
    }
    sleep(Duration::from_secs(1)).await;
    let retry = async |key| idem.admin().retry(id(&idem, key)).await.unwrap_err();
    assert!(matches!(
        [
            retry("paid").await,
            retry("declined").await,
            retry("hung").await,
            retry("absent").await
        ],
        [
            AdminError::AlreadyCompleted,
            AdminError::NotResumable,
            AdminError::OwnerAlive,
            AdminError::NotFound
        ]
    ));
}

#[tokio::test(start_paused = true)]
async fn a_report_says_how_the_last_attempt_ended() {
    let (idem, till) = (Idempotency::memory(), Till::default());
    let app = router(&idem, &till);
    for (key, first) in [
        ("hung", NoStep(Hang)),
        ("panicked", NoStep(Panic)),
        ("failed", FailedStep(Status(502))),
        ("cut off", NoStep(SaysUnknown(504))),
    ] {
        send(&app, &scripted("/pay", &[first, NoStep(Hang)]), key);
    }
    sleep(Duration::from_secs(1)).await;
    let ended = async |key| report(&idem, key).await.resumption.unwrap().ended;
    assert_eq!(
        [
            ended("hung").await,
            ended("panicked").await,
            ended("failed").await
        ],
        [None, Some(Ended::Panicked), Some(Ended::Returned(502))]
    );
    sleep(Duration::from_mins(6)).await;
    assert_eq!(ended("cut off").await, Some(Ended::CutOff));
}

#[tokio::test]
async fn every_line_of_every_attempt_has_the_record_its_name_and_its_number() {
    #[idem_runtime::idempotent(scope = global, on_crash = resume)]
    async fn chatty(attempt: idem_runtime::Attempt) -> Result<(), StatusCode> {
        attempt
            .step("charge", async { Ok::<_, StatusCode>(()) })
            .await?;
        tracing::info!("the handler's own");
        attempt
            .is_resumed()
            .then_some(())
            .ok_or(StatusCode::BAD_GATEWAY)
    }
    let (logs, idem) = (Logs::capture(), Idempotency::memory());
    idem.resume("chatty", chatty, ());
    ask(
        &axum::Router::new()
            .route("/", axum::routing::post(chatty))
            .layer(idem.layer()),
        "/",
        "k",
    )
    .await;
    becomes(&idem, "k", Some(State::Completed)).await;
    for number in [1, 2] {
        let span = format!(
            "attempt{{record_id={} name=\"chatty\" attempt={number}}}",
            id(&idem, "k")
        );
        assert_eq!(
            logs.count("INFO", &[&span, "the handler's own"]),
            1,
            "{}",
            logs.text()
        );
    }
}

async fn the_command_retries_one_or_all_and_says_what_release_drops(backend: Backend) {
    let (till, url) = (Till::default(), &backend.url);
    let (idem, other) = (backend.idem(), backend.builder().prefix("other").build());
    let (app, others_app) = (stopped(&idem, &till).await, stopped(&other, &till).await);
    let script = [FailedStep(Status(502)), SUCCESS];
    for (app, name, key) in [
        (&app, "pay", "a"),
        (&app, "pay", "b"),
        (&app, "hourly", "c"),
        (&others_app, "pay", "d"),
    ] {
        ask(app, &scripted(&format!("/{name}"), &script), key).await;
    }
    let shown = json_lines(url, "inspect --global --key a").await.remove(0);
    assert_eq!(
        [&shown["ended"], &shown["first_started_at"]],
        [&json!("returned 502"), &shown["started_at"]]
    );

    let (code, _, said) = command(url, "release --global --key b").await;
    assert!(
        code == 1 && said.contains("retry or undo it, or release it with --force"),
        "{said}"
    );
    let (code, _, said) = command(url, "release --global --key b --force").await;
    assert!(
        code == 0 && said.contains(&format!("parameter {}", as_saved(&script))),
        "{said}"
    );
    for (args, code, says) in [
        ("retry --global --key b", 1, "no saved parameters"),
        ("retry", 2, "required"),
        ("retry --all --global --key a", 2, "cannot be used"),
        ("retry --name pay --global --key a", 2, "cannot be used"),
        (
            "retry --all --name hourly",
            0,
            "retried 1 of 4 unfinished records",
        ),
        (
            "retry --all --prefix mistyped",
            1,
            "left 3 with another prefix",
        ),
        ("retry --all", 0, "left 1 with another prefix"),
    ] {
        let (exit, _, said) = command(url, args).await;
        assert!(exit == code && said.contains(says), "{args}: {said}");
    }
    assert_eq!(report(&other, "d").await.resumption.unwrap().tries, 1);
    // The record says whose it is.
    let retried = json_lines(url, &format!("retry {}", id(&other, "d")))
        .await
        .remove(0);
    assert_eq!(
        [&retried["state"], &retried["tries"]],
        [&json!("waiting"), &json!(0)]
    );
    register(&backend.idem(), &till);
    register(&backend.builder().prefix("other").build(), &till);
    until("three have completed", async || {
        count(&idem, State::Completed).await == 3
    })
    .await;
    assert_eq!(
        ["a", "b", "c", "d"].map(|key| till.times(key).len()),
        [2, 1, 2, 2]
    );
}

#[tokio::test]
async fn after_an_outage_one_command_finishes_the_backlog() {
    let (backend, till) = (Backend::start(Kind::Redis).await, Till::default());
    let (idem, all) = (backend.idem(), backlog(10_000));
    let app = stopped(&idem, &till).await;
    let path = scripted("/instant", &[FailedStep(Status(502)), SUCCESS]);
    let fail = async |key: usize| assert_eq!(ask(&app, &path, &key.to_string()).await, Some(502));
    stream::iter(0..all).for_each_concurrent(200, fail).await;
    becomes(&idem, &(all - 1).to_string(), Some(State::Unknown)).await;
    until("all have had their time", async || {
        count(&idem, State::Unknown).await == all
    })
    .await;

    let (code, output, progress) = command(&backend.url, "retry --all").await;
    assert_eq!(
        (code, &*output, progress.lines().last()),
        (
            0,
            "",
            Some(&*format!("retried {all} of {all} unfinished records"))
        )
    );
    register(&backend.idem(), &till);
    until("all have run again", async || till.attempts() == 2 * all).await;
    until("none is left", async || {
        count(&idem, State::Unknown).await + count(&idem, State::InProgress).await == 0
    })
    .await;
}

#[tokio::test]
async fn the_command_shows_what_is_overdue_and_says_when_it_guesses_a_prefix() {
    let backend = Backend::start(Kind::Redis).await;
    let (idem, url) = (backend.idem(), &backend.url);
    ask(
        &stopped(&idem, &Till::default()).await,
        &scripted("/pay", &[SavedStep(Status(500))]),
        "late",
    )
    .await;
    // The time that it has left is the only clock.
    let (late, old) = (id(&idem, "late"), id(&idem, "k"));
    let stored = backend.store.read(late).await.unwrap().unwrap();
    let life = stored.remaining.saturating_sub(Duration::from_mins(10));
    assert!(
        backend
            .store
            .renew(late, &stored.record, life)
            .await
            .unwrap()
    );
    let shown = json_lines(url, "list --state unknown").await.remove(0);
    assert!(
        (600..660).contains(&shown["overdue_seconds"].as_u64().unwrap()),
        "{shown}"
    );

    backend
        .store
        .insert(old, &without_history(), Duration::from_mins(1))
        .await
        .unwrap();
    let (code, _, said) = command(url, "retry --all").await;
    assert!(
        code == 0 && said.contains("wrote 1 of them") && said.contains("retried 2 of 2"),
        "{said}"
    );
}
