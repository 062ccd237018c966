//! Why the guide says to fetch the sender's present state outside any step.

use std::sync::{Arc, Mutex};

use axum::{Router, extract::State, http::StatusCode, routing::post};
use idem_runtime::{Attempt, Idempotency, idempotent};
use idem_tests::Server;

#[derive(Default)]
struct Subscription {
    at_the_sender: String,
    our_copy: String,
    is_database_up: bool,
}

type Shared = Arc<Mutex<Subscription>>;

fn fetch(subscription: &Shared) -> String {
    subscription.lock().unwrap().at_the_sender.clone()
}

fn write(subscription: &Shared, state: String) -> Result<(), StatusCode> {
    let mut subscription = subscription.lock().unwrap();
    if !subscription.is_database_up {
        return Err(StatusCode::SERVICE_UNAVAILABLE);
    }
    subscription.our_copy = state;
    Ok(())
}

#[idempotent(scope = global, on_crash = rerun)]
async fn outside(State(subscription): State<Shared>) -> Result<(), StatusCode> {
    write(&subscription, fetch(&subscription))
}

#[idempotent(scope = global, on_crash = rerun)]
async fn inside(State(subscription): State<Shared>, attempt: Attempt) -> Result<(), StatusCode> {
    let state = async { Ok::<_, StatusCode>(fetch(&subscription)) };
    write(&subscription, attempt.step("fetch", state).await?)
}

#[tokio::test]
async fn a_redelivery_restores_an_old_state_only_if_a_step_fetched_it() {
    for (handler, expected) in [(post(outside), "cancelled"), (post(inside), "active")] {
        let subscription = Shared::default();
        let routes = Router::new()
            .route("/", handler)
            .layer(Idempotency::memory().layer());
        let server = Server::start(routes.with_state(subscription.clone())).await;

        subscription.lock().unwrap().at_the_sender = "active".into();
        server.post("/", "first").await.is("503");
        subscription.lock().unwrap().is_database_up = true;
        subscription.lock().unwrap().at_the_sender = "cancelled".into();
        server.post("/", "second").await.is("200");
        server.post("/", "first").await.is("200");
        assert_eq!(subscription.lock().unwrap().our_copy, expected);
    }
}
