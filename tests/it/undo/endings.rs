//! Which endings have a request undone, and what its client then gets.

use std::time::Duration;

use axum::{
    Router,
    extract::{Path, State},
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::post,
};
use idem_runtime::{Attempt, Idempotency, Outcome, idempotent, testing::crashes};
use idem_tests::{Backend, Faulty, Kind, Logs, Op, on_stores};
use metrics_exporter_prometheus::PrometheusBuilder;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::{ALL_UNDONE, Shop, ask, completed, gives_up, pay, pay_unguarded, resumption};
use crate::{
    crashes::{request, routes},
    support::{id, state},
};

on_stores!(all: a_declined_card_puts_the_stock_back_for_good, what_cannot_ship_is_refunded_with_no_client);

async fn a_declined_card_puts_the_stock_back_for_good(backend: Backend) {
    let shop = Shop::failing(&[("charge", 402)]);
    let app = shop.open(&backend.idem());
    let refusal = ask(&app, "/pay", "k").await.is("402");
    assert_eq!(
        (shop.effects(), refusal.headers.get("idempotent-resuming")),
        (vec!["reserve", "put back"], None)
    );
    shop.mend("charge");
    ask(&app, "/pay", "k").await.is("402 replayed");
    assert_eq!(shop.calls("handler"), 1);
}

async fn what_cannot_ship_is_refunded_with_no_client(backend: Backend) {
    let (shop, idem) = (Shop::failing(&[("ship", 503)]), backend.idem());
    let app = shop.open(&idem);
    ask(&app, "/gives-up", "k").await.is("503");
    assert_eq!(shop.effects(), ["reserve", "charge"]);
    completed(&idem, "k").await;
    shop.mend("ship");
    let reply = ask(&app, "/gives-up", "k").await;
    assert_eq!(
        (reply.status, &reply.json()["code"]),
        (410, &"request_undone".into())
    );
    assert_eq!(shop.effects(), ALL_UNDONE);
}

#[tokio::test]
async fn at_every_point_of_a_refused_checkout_the_books_end_as_they_began() {
    let mut stories = Vec::new();
    for crash in crashes() {
        let shop = Shop::failing(&[("ship", 422)]);
        let response = crash.run(routes!(resume pay, shop), request()).await;
        assert_eq!(
            (response.status().as_u16(), shop.effects()),
            (422, ALL_UNDONE.into())
        );
        stories.push(crash.to_string());
    }
    for point in [
        "before the decision to undo was stored; the client was gone",
        "after the decision to undo was stored; the process was only paused",
        "after undo \"refund\" ran, before it was saved; the client was gone",
        "undo \"refund\" was saved, but the answer was lost",
        "after step \"put back\" ran, before it was saved; the client retried",
    ] {
        assert!(
            stories.iter().any(|story| story.contains(point)),
            "{point} is not among {stories:#?}"
        );
    }
}

#[tokio::test]
async fn one_that_is_given_up_does_too_unless_an_effect_never_gets_to_its_undo() {
    let mut half_done = Vec::new();
    for crash in crashes()
        .expect_half_done("reserve")
        .expect_half_done("charge")
        .expect_half_done("ship")
    {
        let shop = Shop::failing(&[("ship", 503)]);
        let response = crash.run(routes!(resume gives_up, shop), request()).await;
        if crash.is_half_done() {
            half_done.push(crash.to_string());
        } else {
            assert_eq!(
                (response.status().as_u16(), shop.effects()),
                (410, ALL_UNDONE.into())
            );
        }
    }
    let count = |starts: &[&str]| {
        let is_one = |story: &&String| starts.iter().any(|start| story.starts_with(start));
        half_done.iter().filter(is_one).count()
    };
    // No answers, no save, and a forgotten key, with the undo still to come.
    for name in ["reserve", "charge"] {
        let ran = format!("step {name:?} ran");
        assert_eq!(count(&[&ran, &format!("after {ran}")]), 3);
    }
    // After any of these crashes, the record cannot say that "ship" took no key and shipped nothing.
    let in_ship = [
        "after step \"charge\" was saved",
        "before step \"ship\" ran",
        "after step \"ship\" ran",
        "before the failure was stored",
    ];
    assert_eq!(half_done.len(), 6 + count(&in_ship), "{half_done:#?}");
}

#[tokio::test]
async fn the_crash_tester_fails_an_undo_whose_effect_is_in_no_step() {
    #[idempotent(scope = global, on_crash = resume)]
    async fn careless(State(shop): State<Shop>, attempt: Attempt) -> Result<(), StatusCode> {
        attempt.undo("refund", async move |_| shop.check("refund"))?;
        Err(StatusCode::CONFLICT)
    }
    let mut twice = Vec::new();
    for crash in crashes() {
        let shop = Shop::default();
        crash.run(routes!(resume careless, shop), request()).await;
        twice.extend((shop.calls("refund") > 1).then(|| crash.to_string()));
    }
    assert!(
        twice
            .contains(&"after undo \"refund\" ran, before it was saved; the client retried".into()),
        "{twice:?}"
    );
}

/// What a response has beside its status.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
enum How {
    Plain,
    Final,
    Retryable,
    Unknown,
    Forget,
    /// The handler says `Forget` after an undo, but before any step.
    EarlyForget,
    /// The body is beyond `max_response`.
    Large,
}

#[idempotent(scope = global, on_crash = resume, cache = "200, 409, 501", max_response = "1KiB")]
async fn ends(
    State(shop): State<Shop>,
    attempt: Attempt,
    Path((how, status)): Path<(How, u16)>,
) -> Result<Response, StatusCode> {
    let status = StatusCode::from_u16(status).unwrap();
    if how == How::EarlyForget {
        attempt.undo("cancel", async move |_| shop.check("cancel"))?;
        return Ok((Outcome::Forget, status).into_response());
    }
    shop.step_with(&attempt, "reserve", "put back").await?;
    Ok(match how {
        How::Final => (Outcome::Final, status).into_response(),
        How::Retryable => (Outcome::Retryable, status).into_response(),
        How::Unknown => (Outcome::Unknown, status).into_response(),
        How::Forget | How::EarlyForget => (Outcome::Forget, status).into_response(),
        How::Large => (status, "x".repeat(2000)).into_response(),
        How::Plain => status.into_response(),
    })
}

#[tokio::test]
async fn only_a_failure_for_good_runs_the_undos() {
    for (how, status, is_undone, again) in [
        (How::Plain, 200, false, "200 replayed"),
        (How::Plain, 201, false, "201"),
        (How::Plain, 503, false, "503"),
        (How::Unknown, 402, false, "402"),
        (How::Forget, 503, false, "503"),
        (How::Plain, 402, true, "402 replayed"),
        (How::Plain, 409, true, "409 replayed"),
        (How::Plain, 501, true, "501 replayed"),
        (How::Final, 500, true, "500 replayed"),
        (How::Retryable, 503, false, "503"),
        (How::Retryable, 402, false, "402"),
        (How::Retryable, 200, false, "200"),
        (How::Plain, 408, false, "408"),
        (How::Plain, 429, false, "429"),
        (How::Forget, 422, true, "422 replayed"),
        (How::Large, 402, true, "410 replayed"),
        (How::EarlyForget, 400, false, "400"),
    ] {
        let shop = Shop::default();
        let idem = Idempotency::memory();
        let path = format!("/{how:?}/{status}");
        idem.resume("ends", ends, shop.clone());
        idem.shutdown().await;
        let app = Router::new()
            .route("/{how}/{status}", post(ends))
            .layer(idem.layer())
            .with_state(shop.clone());
        let reply = ask(&app, &path, "k").await.is(&status.to_string());
        assert_eq!(reply.body.len(), if how == How::Large { 2000 } else { 0 });
        assert_eq!(
            shop.calls("put back") + shop.calls("cancel"),
            usize::from(is_undone),
            "{path}"
        );
        assert_eq!(state(&idem, "k").await.is_none(), how == How::EarlyForget);
        let again_got = ask(&app, &path, "k").await;
        assert_eq!(
            (
                again_got.status.to_string(),
                again_got.headers.contains_key("idempotent-replayed")
            ),
            (again[..3].into(), again.len() > 3),
            "{path}"
        );
    }
}

#[tokio::test]
async fn with_no_key_undos_run_after_any_failure_and_unguarded_they_are_dropped() {
    for status in [422, 503] {
        let shop = Shop::failing(&[("ship", status)]);
        assert_eq!(
            ask(&shop.open(&Idempotency::memory()), "/pay", "")
                .await
                .status,
            status
        );
        assert_eq!(shop.effects(), ALL_UNDONE);
    }
    let (logs, shop) = (
        Logs::capture(),
        Shop::failing(&[("ship", 422), ("refund", 503)]),
    );
    ask(&shop.open(&Idempotency::memory()), "/pay", "")
        .await
        .is("422");
    assert_eq!(
        (
            shop.calls("put back"),
            logs.count("ERROR", &["left half undone"])
        ),
        (0, 1)
    );

    let shop = Shop::failing(&[("ship", 422)]);
    assert!(
        pay_unguarded(State(shop.clone()), Attempt::unguarded())
            .await
            .is_err()
    );
    assert_eq!(shop.effects(), ["reserve", "charge"]);
}

#[tokio::test]
async fn a_success_makes_no_call_for_its_undos() {
    let backend = Backend::start(Kind::Memory).await;
    let store = Faulty::over(&backend.store).with_index();
    ask(
        &Shop::default().open(&Idempotency::builder(store.clone()).build()),
        "/pay",
        "k",
    )
    .await
    .is("201");
    // The claim, and then three steps and the response.
    assert_eq!([Op::Insert, Op::Replace].map(|op| store.calls(op)), [1, 4]);
}

/// The manual says what then happens.
#[tokio::test]
async fn if_the_store_loses_the_record_of_an_undone_request_its_retry_runs_as_new() {
    let shop = Shop::failing(&[("charge", 402)]);
    ask(&shop.open(&Idempotency::memory()), "/pay", "k")
        .await
        .is("402");
    ask(&shop.open(&Idempotency::memory()), "/pay", "k")
        .await
        .is("402");
    assert_eq!(shop.effects(), ["reserve", "put back"]);
    shop.mend("charge");
    ask(&shop.open(&Idempotency::memory()), "/pay", "k")
        .await
        .is("201");
    assert_eq!(shop.effects(), ["reserve", "put back", "charge", "ship"]);
}

#[tokio::test(start_paused = true)]
async fn it_is_in_the_logs_and_the_metrics_and_has_the_applications_shape() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let (logs, backend, shop) = (
        Logs::capture(),
        Backend::start(Kind::Memory).await,
        Shop::failing(&[("ship", 503), ("put back", 502)]),
    );
    let shape = |rejection: &idem_runtime::Rejection| {
        (rejection.status(), rejection.code().as_str()).into_response()
    };
    let idem = backend.builder().render_rejection(shape).build();
    let app = shop.open(&idem);
    ask(&app, "/gives-up", "k").await.is("503");
    while shop.calls("put back") == 0 {
        sleep(Duration::from_millis(100)).await;
    }
    // With no refusal to give, it is not over until it is undone.
    assert!(resumption(&idem, "k").await.is_undoing);
    ask(&app, "/gives-up", "k").await.says("in_progress");
    shop.mend("put back");
    completed(&idem, "k").await;
    ask(&app, "/gives-up", "k").await.says("request_undone");

    let record = id(&idem, "k").to_string();
    assert_eq!(
        logs.count(
            "WARN",
            &[
                &record,
                "gave up resuming a request, which is now to be undone"
            ]
        ),
        1
    );
    assert_eq!(
        logs.count(
            "WARN",
            &[
                &record,
                "an undo failed",
                "undo=\"put back\"",
                "error=\"502\""
            ]
        ),
        1
    );
    assert_eq!(
        [["an undo is done"], ["undid a request"]].map(|words| logs.count("INFO", &words)),
        [2, 1]
    );
    let metrics = recorder.handle().render();
    for line in [
        "idem_undos_total{outcome=\"done\"} 2",
        "idem_undos_total{outcome=\"failed\"} 1",
        "idem_undone_total 1",
        "idem_resumed_total{name=\"gives up\",outcome=\"given_up\"} 0",
        "idem_resumed_total{name=\"gives up\",outcome=\"undoing\"} 1",
        "idem_resumed_total{name=\"gives up\",outcome=\"undone\"} 1",
    ] {
        assert!(metrics.contains(line), "{line} is not in:\n{metrics}");
    }
}
