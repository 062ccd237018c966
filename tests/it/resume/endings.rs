//! Which endings are resumed, when, and how often.

use std::time::Duration;

use axum::{
    Router,
    extract::Path,
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::post,
};
use idem_runtime::{
    Attempt, Idempotency, Outcome,
    admin::{AdminError, State as Standing},
    idempotent,
};
use idem_tests::{Backend, Fault, Faulty, Kind, Logs, Op, Server, on_stores, shop::sql, until};
use metrics_exporter_prometheus::PrometheusBuilder;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::support::{
    becomes, id, renewed, report,
    script::{
        End::*,
        Play::{self, DroppedStep, FailedStep, NoStep, SavedStep},
        SUCCESS, Till, ask, mortal, register, router, scripted, send,
    },
    state,
};

on_stores!(all: what_may_be_paid_for_is_resumed_and_a_refusal_is_not, a_slow_owner_is_left_alone);

async fn what_may_be_paid_for_is_resumed_and_a_refusal_is_not(backend: Backend) {
    let (idem, till) = (backend.idem(), Till::default());
    let server = Server::start(router(&idem, &till)).await;
    let refused: &[&[Play]] = &[
        &[NoStep(Status(402))],
        &[SavedStep(Status(402))],
        &[SavedStep(SaysRetryable(502))],
        &[NoStep(Status(500))],
        &[SavedStep(SaysFinal(402))],
        &[FailedStep(Status(402))],
        &[FailedStep(SaysRetryable(502))],
        &[DroppedStep(Status(409))],
        &[NoStep(Status(408))],
        &[NoStep(Status(429))],
        &[SavedStep(SaysRetryable(429))],
    ];
    let resumed: &[&[Play]] = &[
        &[NoStep(Panic), SUCCESS],
        &[NoStep(SaysUnknown(504)), SUCCESS],
        &[SavedStep(Status(500)), SUCCESS],
        &[FailedStep(Status(502)), SUCCESS],
        &[DroppedStep(Status(504)), SUCCESS],
        &[SavedStep(ReturnsAttemptError), SUCCESS],
        &[SavedStep(MapsAttemptErrorTo(409)), SUCCESS],
        &[SavedStep(IgnoresAttemptError(402)), SUCCESS],
        &[DroppedStep(Status(408)), SUCCESS],
        &[SavedStep(Status(429)), SUCCESS],
        &[FailedStep(Status(425)), SUCCESS],
        // The second attempts have no step, but the first may have charged.
        &[NoStep(SaysUnknown(504)), NoStep(Status(500)), SUCCESS],
        &[FailedStep(Status(502)), NoStep(Status(500)), SUCCESS],
        &[SavedStep(Status(500)), NoStep(SaysForget(503)), SUCCESS],
    ];
    let cases = refused
        .iter()
        .map(|script| (script, false))
        .chain(resumed.iter().map(|script| (script, true)));
    for (script, is_resumed) in cases {
        let path = scripted("/pay", script);
        let Ok(reply) = server.post(&path, &path).send().await else {
            continue;
        };
        let marks = ["idempotent-resuming", "retry-after"]
            .map(|name| reply.headers.get(name).map(|value| value.to_str().unwrap()));
        assert_eq!(
            marks,
            if is_resumed {
                [Some("true"), Some("1")]
            } else {
                [None; 2]
            },
            "{script:?}"
        );
    }
    for script in resumed {
        let path = scripted("/pay", script);
        becomes(&idem, &path, Some(Standing::Completed)).await;
        let attempts = script.len();
        server
            .post(&path, &path)
            .await
            .is("201 replayed")
            .says(&format!("attempt {attempts}, resumed true"));
        assert_eq!(
            (
                till.times(&path).len(),
                report(&idem, &path).await.resumption
            ),
            (attempts, None)
        );
    }
    for script in refused {
        let path = scripted("/pay", script);
        assert_eq!(
            (
                till.times(&path).len(),
                report(&idem, &path).await.resumption
            ),
            (1, None),
            "{script:?}"
        );
    }
    let declined = scripted("/pay", &[NoStep(Status(402))]);
    server
        .post(&declined, &declined)
        .await
        .is("402")
        .says("attempt 2, resumed false");
}

#[tokio::test(start_paused = true)]
async fn a_retryable_failure_that_no_client_saw_or_that_follows_a_crash_is_shown_to_an_operator() {
    let (idem, till) = (Idempotency::memory(), Till::default());
    let app = router(&idem, &till);
    let paths = [
        scripted(
            "/brief",
            &[SavedStep(Status(500)), NoStep(SaysRetryable(502)), SUCCESS],
        ),
        scripted(
            "/brief",
            &[
                NoStep(SaysUnknown(504)),
                NoStep(SaysRetryable(502)),
                SUCCESS,
            ],
        ),
    ];
    for path in &paths {
        ask(&app, path, path).await;
    }
    sleep(Duration::from_mins(16)).await;
    for path in &paths {
        assert_eq!(
            (state(&idem, path).await, till.times(path).len()),
            (Some(Standing::Unknown), 2)
        );
        idem.admin().retry(id(&idem, path)).await.unwrap();
        becomes(&idem, path, Some(Standing::Completed)).await;
    }
}

#[tokio::test]
async fn a_refusal_that_may_carry_an_attempt_error_is_not_sent_for_a_request_that_goes_on() {
    let app = router(&Idempotency::memory(), &Till::default());
    let path = scripted("/pay", &[SavedStep(IgnoresAttemptError(402)), SUCCESS]);
    assert_eq!(ask(&app, &path, "k").await, Some(503));
}

async fn a_slow_owner_is_left_alone(backend: Backend) {
    let (idem, till) = (backend.idem(), Till::holding());
    let server = Server::start(router(&idem, &till)).await;
    register(&backend.idem(), &till);
    let first = server
        .post(&scripted("/leased", &[NoStep(Held(201))]), "first")
        .spawn();
    let held = scripted("/leased", &[NoStep(SaysUnknown(504)), NoStep(Held(201))]);
    server.post(&held, "resumed").await.is("504");
    till.probe.started(2).await;
    renewed(&idem, "resumed", 4).await;
    server.post(&held, "resumed").await.is("409 in_progress");
    till.probe.release_all();
    first.await.unwrap().is("201");
    server.retry(&held, "resumed").await.is("201 replayed");
    assert_eq!(till.probe.runs(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_always_panics_backs_off_delays_no_other_and_is_given_up() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let (logs, idem, till) = (Logs::capture(), Idempotency::memory(), Till::default());
    let app = router(&idem, &till);
    let failing = scripted("/pay", &[NoStep(Panic)]);
    assert_eq!(ask(&app, &failing, "k").await, None);
    sleep(Duration::from_secs(20)).await;
    let waiting = report(&idem, "k").await;
    let resumption = waiting.resumption.unwrap();
    assert_eq!(
        (waiting.state, &*resumption.name, resumption.tries),
        (Standing::Waiting, "pay", 5)
    );
    assert!((5..16).contains(&resumption.next_try_in.unwrap().as_secs()));
    ask(
        &app,
        &scripted("/pay", &[NoStep(SaysUnknown(504)), SUCCESS]),
        "other",
    )
    .await;
    sleep(Duration::from_secs(1)).await;
    assert_eq!(state(&idem, "other").await, Some(Standing::Completed));

    sleep(Duration::from_hours(2)).await;
    let times = till.times("k");
    assert_eq!(times.len(), 20);
    for (pair, full) in times.windows(2).zip(
        [0, 2, 4, 8, 16, 32, 64, 128, 256]
            .into_iter()
            .chain([300; 10]),
    ) {
        let (pause, full) = ((pair[1] - pair[0]).as_secs_f64(), f64::from(full));
        assert!(
            (full * 0.8 - 0.001..full + 1.0).contains(&pause),
            "{pause} for {full}"
        );
    }
    let unknown = report(&idem, "k").await;
    assert_eq!(
        (unknown.state, unknown.resumption.unwrap().next_try_in),
        (Standing::Unknown, None)
    );
    assert_eq!(
        logs.count("WARN", &["gave up resuming", &id(&idem, "k").to_string()]),
        1
    );
    for (outcome, count) in [("retrying", 18), ("given_up", 1), ("completed", 1)] {
        let line = format!(r#"idem_resumed_total{{name="pay",outcome="{outcome}"}} {count}"#);
        assert!(
            recorder
                .handle()
                .render()
                .lines()
                .any(|shown| shown == line),
            "{line}"
        );
    }

    // A client that returns may still try, and starts the count again.
    ask(&app, &failing, "k").await;
    assert_eq!(report(&idem, "k").await.state, Standing::Waiting);
}

#[tokio::test(start_paused = true)]
async fn it_gives_up_before_the_first_try_is_a_ttl_old() {
    let (logs, idem, till) = (Logs::capture(), Idempotency::memory(), Till::default());
    ask(
        &router(&idem, &till),
        &scripted("/brief", &[SavedStep(Status(500))]),
        "k",
    )
    .await;
    sleep(Duration::from_secs(61)).await;
    let times = till.times("k");
    assert!(times.len() >= 6 && times[times.len() - 1] - times[0] < Duration::from_secs(61));
    assert_eq!(
        (state(&idem, "k").await, logs.count("WARN", &["gave up"])),
        (Some(Standing::Unknown), 1)
    );
}

#[tokio::test(start_paused = true)]
async fn a_crash_is_resumed_though_its_lease_outlasts_its_ttl() {
    let (till, backend) = (Till::default(), Backend::start(Kind::Memory).await);
    send(
        &mortal(&backend, &till).1,
        &scripted("/instant", &[SavedStep(Crash), SUCCESS]),
        "k",
    );
    register(&backend.idem(), &till);
    becomes(&backend.idem(), "k", Some(Standing::Completed)).await;
    let times = till.times("k");
    assert_eq!((times.len(), (times[1] - times[0]).as_secs()), (2, 30));
}

#[tokio::test(start_paused = true)]
async fn a_first_attempt_that_outlasts_its_ttl_is_resumed() {
    let (idem, till) = (Idempotency::memory(), Till::holding());
    send(
        &router(&idem, &till),
        &scripted("/brief", &[SavedStep(Held(502)), SUCCESS]),
        "k",
    );
    sleep(Duration::from_mins(2)).await;
    till.probe.release_all();
    becomes(&idem, "k", Some(Standing::Completed)).await;
}

#[tokio::test(start_paused = true)]
async fn an_error_of_idems_is_final_only_if_the_handler_says_so() {
    #[derive(Debug, Serialize, Deserialize)]
    enum ErrorAs {
        Status,
        Response,
        FinalResponse,
    }
    #[idempotent(scope = global, on_crash = resume, cache = "all")]
    async fn order(
        attempt: Attempt,
        Path((error_as, has_later_step)): Path<(ErrorAs, bool)>,
    ) -> Result<Response, StatusCode> {
        let step = async |name| attempt.step(name, async { Ok::<_, StatusCode>(()) }).await;
        step("charge").await?;
        if attempt.is_resumed() {
            return Ok(StatusCode::CREATED.into_response());
        }
        let error = attempt.transaction::<sqlx::Postgres>().await.unwrap_err();
        if has_later_step {
            step("tell support").await?;
        }
        match error_as {
            ErrorAs::Status => Err(error.into()),
            ErrorAs::Response => Ok(error.into()),
            ErrorAs::FinalResponse => Ok((Outcome::Final, error).into_response()),
        }
    }
    let (idem, till) = (Idempotency::memory(), Till::default());
    idem.resume("order", order, ());
    let app = router(&idem, &till).route(
        "/order/{error_as}/{has_later_step}",
        post(order).layer(idem.layer()),
    );
    let error_last = |error_as: ErrorAs| format!("/order/{error_as:?}/false");
    let step_last = |error_as: ErrorAs| format!("/order/{error_as:?}/true");
    for (path, stored) in [
        (error_last(ErrorAs::Status), 201),
        (step_last(ErrorAs::Status), 201),
        (error_last(ErrorAs::Response), 201),
        (step_last(ErrorAs::Response), 201),
        (error_last(ErrorAs::FinalResponse), 500),
        (scripted("/all", &[SavedStep(Status(500)), SUCCESS]), 500),
    ] {
        assert_eq!(ask(&app, &path, &path).await, Some(500));
        sleep(Duration::from_secs(2)).await;
        assert_eq!(
            report(&idem, &path).await.response.unwrap().status(),
            stored,
            "{path}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_detach_limit_ends_a_resumed_attempt_too() {
    let (idem, till) = (Idempotency::memory(), Till::default());
    let path = scripted("/pay", &[NoStep(SaysUnknown(504)), NoStep(Hang), SUCCESS]);
    ask(&router(&idem, &till), &path, "k").await;
    sleep(Duration::from_secs(305)).await;
    assert_eq!(
        (state(&idem, "k").await, till.times("k").len()),
        (Some(Standing::Completed), 3)
    );
}

#[tokio::test(start_paused = true)]
async fn a_refusal_that_nobody_sees_is_a_warning_and_is_never_tried_again() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let (logs, idem, till) = (Logs::capture(), Idempotency::memory(), Till::default());
    let app = router(&idem, &till);
    let scripts: [&[Play]; 3] = [
        &[NoStep(Status(402))],
        &[SavedStep(Status(500)), NoStep(Status(402))],
        &[SavedStep(Status(500)), NoStep(SaysFinal(402))],
    ];
    let paths = scripts.map(|script| scripted("/pay", script));
    for path in &paths {
        ask(&app, path, path).await;
    }
    sleep(Duration::from_mins(10)).await;
    for (path, attempts) in paths.iter().zip([1, 2, 2]) {
        let warnings = logs.count(
            "WARN",
            &["refused", "status=402", &id(&idem, path).to_string()],
        );
        assert_eq!(
            (till.times(path).len(), warnings),
            (attempts, attempts - 1),
            "{path}"
        );
    }
    assert!(
        recorder
            .handle()
            .render()
            .contains(r#"idem_resumed_total{name="pay",outcome="refused"} 2"#)
    );
}

#[tokio::test(start_paused = true)]
async fn an_operator_may_settle_what_is_waiting() {
    let (idem, till) = (Idempotency::memory(), Till::default());
    let app = router(&idem, &till);
    let path = scripted("/pay", &[SavedStep(Status(500))]);
    for key in ["released", "resolved"] {
        ask(&app, &path, key).await;
    }
    assert!(matches!(
        idem.admin().release(id(&idem, "released")).await,
        Err(AdminError::Resumable)
    ));
    idem.admin()
        .force()
        .release(id(&idem, "released"))
        .await
        .unwrap();
    idem.admin()
        .resolve(id(&idem, "resolved"), StatusCode::ACCEPTED)
        .await
        .unwrap();
    let attempts = || [till.times("released"), till.times("resolved")];
    let before = attempts();
    sleep(Duration::from_mins(1)).await;
    assert_eq!(
        (attempts(), report(&idem, "released").await.resumption),
        (before, None)
    );
    assert_eq!(ask(&app, &path, "resolved").await, Some(202));
}

#[tokio::test]
async fn a_takeover_whose_write_is_repeated_or_unanswered_runs_once() {
    for fault in [Fault::Repeats, Fault::LosesReply] {
        let (backend, till) = (Backend::start(Kind::Memory).await, Till::default());
        let (idem, store) = (backend.idem(), Faulty::over(&backend.store).with_index());
        let app = router(&idem, &till);
        idem.shutdown().await;
        ask(
            &app,
            &scripted("/pay", &[NoStep(SaysUnknown(504)), SUCCESS]),
            "k",
        )
        .await;
        store.set(Op::Replace, fault);
        register(&Idempotency::builder(store.clone()).build(), &till);
        until("it is taken over", async || store.calls(Op::Replace) > 0).await;
        store.set(Op::Replace, Fault::None);
        becomes(&idem, "k", Some(Standing::Completed)).await;
        assert_eq!(till.times("k").len(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_counts_against_the_limit_until_it_is_stored() {
    let (idem, till) = (
        Backend::start(Kind::Memory)
            .await
            .builder()
            .resume_limit(1)
            .build(),
        Till::holding(),
    );
    let app = router(&idem, &till);
    for key in ["one", "other"] {
        ask(
            &app,
            &scripted("/pay", &[NoStep(SaysUnknown(504)), NoStep(HeldStream)]),
            key,
        )
        .await;
    }
    sleep(Duration::from_secs(9)).await;
    assert_eq!(till.probe.runs(), 1);
    till.probe.release_all();
    for key in ["one", "other"] {
        becomes(&idem, key, Some(Standing::Completed)).await;
    }
}

#[tokio::test]
async fn a_failed_commit_is_resumed_unless_it_was_a_refusals() {
    #[idempotent(scope = global, on_crash = resume, cache = "2xx, 402")]
    async fn order(attempt: Attempt, Path(status): Path<u16>) -> Result<StatusCode, StatusCode> {
        let mut tx = attempt.transaction::<sqlx::Postgres>().await?;
        let insert =
            sqlx::query("INSERT INTO once VALUES (1), ($1)").bind(i64::from(attempt.number()));
        insert.execute(&mut *tx).await.unwrap();
        Ok(status.try_into().unwrap())
    }
    let backend = Backend::start(Kind::Postgres).await;
    sql(
        &backend.url,
        "CREATE TABLE once (n bigint UNIQUE DEFERRABLE INITIALLY DEFERRED)",
    )
    .await;
    let idem = backend.idem();
    idem.resume("order", order, ());
    let app = Router::new()
        .route("/{status}", post(order))
        .layer(idem.layer());
    let server = Server::start(app).await;
    for (path, key, is_resumed) in [("/402", "declined", false), ("/201", "paid", true)] {
        let reply = server.post(path, key).await.is("503 store_unavailable");
        assert_eq!(
            reply.headers.contains_key("idempotent-resuming"),
            is_resumed
        );
    }
    becomes(&idem, "paid", Some(Standing::Completed)).await;
    let declined = report(&idem, "declined").await;
    assert_eq!(
        (
            declined.state,
            declined.attempt.unwrap().number,
            declined.resumption
        ),
        (Standing::Unknown, 1, None)
    );
}
