//! Callers of a handler with `#[idempotent]`.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use axum::{Router, extract::State, http::StatusCode, routing::post};
use futures_util::future::join_all;
use idem_runtime::{Attempt, Idempotency, client::RequestBuilderExt, idempotent, testing::crashes};
use idem_tests::{
    Client, Probe, Proxy, Redis, Server,
    shop::{App, Ledger, Point},
    until,
};

use super::{Caller, http};
use crate::support::app_binary;

/// Both the lease and the callers' deadline are the defaults.
#[tokio::test]
async fn through_a_killed_server_and_a_lost_answer_reqwest_and_chromium_get_every_order() {
    let (redis, probe) = (Redis::start("").await, Probe::holding());
    let held = probe.clone();
    let ledger = Ledger::start(move |event| {
        let probe = held.clone();
        Box::pin(async move { event.point != Point::AfterSteps || probe.run().await > 0 })
    })
    .await;
    let mut app = App::start(app_binary(), &redis.url(), &ledger).await;
    let proxy = Proxy::to(app.client.port).await;
    let front = Client::new(proxy.port);
    // A browser opens only six connections to one server.
    let callers = [
        (Caller::Reqwest, 0..20),
        (Caller::in_browser(&front.url("/")).await, 20..25),
    ];

    let call = async |caller: &Caller, intent: usize| {
        let ending = caller
            .post(
                &front.url(&format!("/leased/{intent}")),
                &intent.to_string(),
                None,
            )
            .await;
        assert!(
            ending.starts_with("answer 201") && ending.contains("attempt 2"),
            "{ending}"
        );
        let effects =
            [Point::Charged, Point::BeforeCommit].map(|at| ledger.effects(at, &intent.to_string()));
        assert_eq!(effects, [1, 1]);
    };
    let calls = callers
        .iter()
        .flat_map(|(caller, intents)| intents.clone().map(|intent| call(caller, intent)));
    let faults = async {
        probe.started(25).await;
        app.crash();
        probe.started(50).await;
        proxy.silence();
        probe.release_all();
        let is_ordered =
            |intent: usize| ledger.effects(Point::BeforeCommit, &intent.to_string()) == 1;
        until("every order is written", async || (0..25).all(is_ordered)).await;
        proxy.cut();
    };
    tokio::join!(join_all(calls), faults);
}

#[idempotent(scope = global)]
async fn pay(State(charges): State<Arc<AtomicUsize>>) -> String {
    format!("charge {}", charges.fetch_add(1, SeqCst) + 1)
}

#[idempotent(scope = global, on_crash = resume)]
async fn checkout(State(payments): State<String>, attempt: Attempt) -> Result<String, StatusCode> {
    let charge = async |key: String| {
        let sent = http().post(payments).idempotent(key).send().await;
        let response = sent.or(Err(StatusCode::BAD_GATEWAY))?;
        response.text().await.or(Err(StatusCode::BAD_GATEWAY))
    };
    attempt.call("charge", charge).await
}

#[tokio::test]
async fn one_service_calls_another_once_wherever_it_crashes() {
    for crash in crashes().expect_half_done("charge") {
        let charges = Arc::<AtomicUsize>::default();
        let payments = Router::new()
            .route("/pay", post(pay))
            .layer(Idempotency::memory().layer());
        let payments = Server::start(payments.with_state(charges.clone())).await;
        let routes = |idem: &Idempotency| {
            idem.resume("checkout", checkout, payments.url("/pay"));
            Router::new()
                .route("/", post(checkout))
                .layer(idem.layer())
                .with_state(payments.url("/pay"))
        };
        let request = axum::http::Request::post("/").header("Idempotency-Key", "k");
        let response = crash
            .run(routes, request.body(axum::body::Body::empty()).unwrap())
            .await;
        assert_eq!(charges.load(SeqCst), 1);
        // No attempt finishes a request whose charge cannot be saved, or whose key is forgotten.
        if !crash.is_half_done() {
            assert_eq!(response.body(), "charge 1");
        }
    }
}
