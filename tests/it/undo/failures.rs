//! When an undo fails, cannot be found, or cannot be decided on.

use std::time::Duration;

use axum::{Router, extract::State, http::StatusCode, routing::post};
use idem_runtime::{
    Attempt, Idempotency,
    admin::{Ended, State as Standing},
    idempotent,
    testing::crashes,
};
use idem_tests::{Backend, Fault, Faulty, Kind, Logs, Op, on_stores, until};
use tokio::time::sleep;

use super::{ALL_UNDONE, Shop, ask, completed, given_up, resumption};
use crate::{
    crashes::{request, routes},
    support::{id, state},
};

on_stores!(all: an_undo_that_fails_is_finished_with_no_client_and_holds_nobody_up);

async fn an_undo_that_fails_is_finished_with_no_client_and_holds_nobody_up(backend: Backend) {
    let (shop, idem) = (
        Shop::failing(&[("ship", 422), ("put back", 503)]),
        backend.idem(),
    );
    let app = shop.open(&idem);
    // Nothing resumes it here, so it stays as the first attempt leaves it.
    idem.shutdown().await;
    let refusal = ask(&app, "/pay", "k").await.is("422");
    assert_eq!(refusal.headers.get("idempotent-resuming"), None);
    shop.mend("ship");
    ask(&app, "/pay", "k").await.is("422 replayed");
    assert_eq!(shop.effects(), ["reserve", "charge", "refund"]);
    ask(&app, "/brief", "k").await.is("400 key_reused");
    ask(&app, "/pay", "other").await.is("201");

    drop(shop.open(&backend.idem()));
    until("it has failed again", async || shop.calls("put back") == 2).await;
    shop.mend("put back");
    completed(&idem, "k").await;
    assert_eq!(
        shop.effects()[3..],
        ["reserve", "charge", "ship", "put back"]
    );
    assert_eq!([shop.calls("refund"), shop.calls("ship")], [1, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_refusal_is_withheld_until_its_decision_is_stored() {
    #[idempotent(scope = global, on_crash = resume)]
    async fn unlucky(
        State((shop, store)): State<(Shop, Faulty)>,
        attempt: Attempt,
    ) -> Result<(), StatusCode> {
        shop.step_with(&attempt, "reserve", "put back").await?;
        if !attempt.is_resumed() {
            store.set(Op::Replace, Fault::Fails);
        }
        shop.step(&attempt, "charge").await
    }
    let (backend, shop) = (
        Backend::start(Kind::Memory).await,
        Shop::failing(&[("charge", 402)]),
    );
    let store = Faulty::over(&backend.store).with_index();
    let (idem, shared) = (
        Idempotency::builder(store.clone()).build(),
        (shop.clone(), store.clone()),
    );
    idem.resume("unlucky", unlucky, shared.clone());
    let app = Router::new()
        .route("/", post(unlucky))
        .layer(idem.layer())
        .with_state(shared);
    ask(&app, "/", "k").await.is("503 store_unavailable");
    assert_eq!(shop.effects(), ["reserve"]);
    shop.mend("charge");
    store.set(Op::Replace, Fault::None);
    completed(&idem, "k").await;
    ask(&app, "/", "k").await.is("402 replayed");
    assert_eq!(shop.effects(), ["reserve", "put back"]);
}

#[tokio::test(start_paused = true)]
async fn an_undo_that_the_handler_does_not_reach_is_an_operators_case() {
    // A refusal outside any step is taken at its word, and a 5xx may pass.
    for (status, tries) in [(404, 1), (503, 20)] {
        let (logs, idem, shop) = (
            Logs::capture(),
            Idempotency::memory(),
            Shop::failing(&[("ship", 503)]),
        );
        let app = shop.open(&idem);
        ask(&app, "/brief", "k").await.is("503");
        given_up(&idem, "k").await;
        shop.0
            .lock()
            .unwrap()
            .failing
            .insert("handler", StatusCode::from_u16(status).unwrap());
        idem.admin().undo(id(&idem, "k")).await.unwrap();
        super::all_tries().await;
        assert_eq!(given_up(&idem, "k").await, Some(Ended::UndoMissing));
        assert_eq!(resumption(&idem, "k").await.tries, tries);
        assert_eq!(
            (
                shop.effects().len(),
                logs.count("WARN", &["gave up undoing", "an undo is missing"])
            ),
            (2, 1)
        );
        ask(&app, "/brief", "k").await.is("409 in_progress");

        shop.mend("handler");
        idem.admin().retry(id(&idem, "k")).await.unwrap();
        completed(&idem, "k").await;
        assert_eq!(shop.effects(), ALL_UNDONE);
    }
}

#[tokio::test(start_paused = true)]
async fn a_later_attempt_that_refuses_before_its_undos_still_has_them_run() {
    let (backend, shop) = (
        Backend::start(Kind::Memory).await,
        Shop::failing(&[("ship", 503)]),
    );
    let idem = backend.idem();
    let app = shop.open(&idem);
    idem.shutdown().await;
    ask(&app, "/pay", "k").await.is("503");
    shop.0
        .lock()
        .unwrap()
        .failing
        .insert("handler", StatusCode::FORBIDDEN);
    ask(&app, "/pay", "k").await.is("403");
    assert_eq!(resumption(&idem, "k").await.ended, Some(Ended::UndoMissing));
    shop.mend("handler");
    shop.mend("ship");
    drop(shop.open(&backend.idem()));
    completed(&idem, "k").await;
    ask(&app, "/pay", "k").await.is("403 replayed");
    assert_eq!(shop.effects(), ALL_UNDONE);
}

#[tokio::test(start_paused = true)]
async fn with_no_undo_a_request_is_given_up_as_ever() {
    let (idem, shop) = (Idempotency::memory(), Shop::failing(&[("reserve", 503)]));
    ask(&shop.open(&idem), "/gives-up", "k").await.is("503");
    assert_eq!(given_up(&idem, "k").await, Some(Ended::Returned(503)));
    assert!(!resumption(&idem, "k").await.is_undoing);
}

#[tokio::test(start_paused = true)]
async fn undos_that_a_crash_kept_from_the_record_are_found_and_a_panic_stops_none() {
    #[idempotent(scope = global, on_crash = resume, on_give_up = undo, ttl = "5s", lease = "1s")]
    async fn dies(State((shop, store)): State<(Shop, Faulty)>, attempt: Attempt) {
        shop.step_with(&attempt, "reserve", "put back")
            .await
            .unwrap();
        let panics = async move |_| {
            if shop.check("panics").is_ok() && shop.calls("panics") == 1 {
                panic!("in an undo")
            } else {
                Ok::<_, ()>(())
            }
        };
        attempt.undo("panics once", panics).unwrap();
        if attempt.number() == 1 {
            store.cut_off();
            std::future::pending::<()>().await;
        }
        let charge = attempt.step("charge", async { Ok::<_, StatusCode>(()) });
        charge.await.unwrap();
    }
    let (backend, shop) = (Backend::start(Kind::Memory).await, Shop::default());
    let store = Faulty::over(&backend.store).with_index();
    let (mortal, shared) = (
        Idempotency::builder(store.clone()).build(),
        (shop.clone(), store),
    );
    mortal.resume("dies", dies, shared.clone());
    let app = Router::new()
        .route("/", post(dies))
        .layer(mortal.layer())
        .with_state(shared.clone());
    tokio::spawn(async move { ask(&app, "/", "k").await });
    sleep(Duration::from_mins(1)).await;

    // It has had its time, but needs no operator unless no process comes to undo it.
    let idem = backend.idem();
    assert_eq!(
        (state(&idem, "k").await, resumption(&idem, "k").await.undos),
        (Some(Standing::Waiting), vec![])
    );
    sleep(Duration::from_mins(2)).await;
    assert_eq!(state(&idem, "k").await, Some(Standing::Unknown));
    assert!(resumption(&idem, "k").await.overdue.is_some());
    idem.resume("dies", dies, shared);
    completed(&idem, "k").await;
    assert_eq!(
        (shop.effects(), shop.calls("panics")),
        (vec!["reserve", "put back"], 2)
    );
}

#[tokio::test]
async fn the_undos_of_steps_that_ran_side_by_side_are_found_again() {
    #[idempotent(scope = global, on_crash = resume)]
    async fn both(State(shop): State<Shop>, attempt: Attempt) -> Result<(), StatusCode> {
        let (reserved, has_reserved) = tokio::sync::oneshot::channel();
        let charge = attempt.step("charge", async {
            has_reserved.await.map_or(Ok(()), |()| shop.check("charge"))
        });
        let reserve = async {
            shop.step_with(&attempt, "reserve", "put back")
                .await
                .map(|()| reserved.send(()))
        };
        futures_util::future::try_join(charge, reserve)
            .await
            .map(drop)
    }
    for crash in crashes() {
        let shop = Shop::failing(&[("charge", 402)]);
        let response = crash.run(routes!(resume both, shop), request()).await;
        assert_eq!(
            (response.status().as_u16(), shop.effects()),
            (402, vec!["reserve", "put back"])
        );
    }
}

#[tokio::test]
async fn undos_keep_the_order_in_which_they_were_first_given() {
    #[idempotent(scope = global, on_crash = resume)]
    async fn crosswise(State(shop): State<Shop>, attempt: Attempt) -> Result<(), StatusCode> {
        let (reserved, has_reserved) = tokio::sync::oneshot::channel();
        let charge = async {
            attempt
                .step("wait", async {
                    has_reserved.await.or(Err(StatusCode::BAD_GATEWAY))
                })
                .await?;
            shop.step_with(&attempt, "charge", "refund").await
        };
        let reserve = async {
            shop.step_with(&attempt, "reserve", "put back")
                .await
                .map(|()| reserved.send(()))
        };
        futures_util::future::try_join(charge, reserve)
            .await
            .and(Err(StatusCode::CONFLICT))
    }
    for crash in crashes() {
        let shop = Shop::default();
        let response = crash.run(routes!(resume crosswise, shop), request()).await;
        assert_eq!(
            (response.status().as_u16(), shop.effects()),
            (409, ALL_UNDONE.into())
        );
    }
}
