//! A release that has `resume`, and today's code, finish each other's requests.

use std::process::Command;

use axum::{
    Router,
    extract::{Path, State as Shared},
    http::StatusCode,
    routing::post,
};
use idem_runtime::{Attempt, Global, admin::State, idempotent};
use idem_tests::{Backend, Client, Process, Server, free_port, on_stores, until};

on_stores!(in_format_1: today_finishes_the_releases_requests, the_release_finishes_todays, the_release_runs_nothing_that_is_being_undone);

const TODAY: &str = env!("CARGO_BIN_EXE_resumer");

fn release() -> String {
    std::env::var("RELEASED_RESUMER").expect("`tests/run released` builds the release, and names it")
}

async fn today_finishes_the_releases_requests(backend: Backend) {
    hand_over(&backend, &release(), TODAY).await;
}

async fn the_release_finishes_todays(backend: Backend) {
    hand_over(&backend, TODAY, &release()).await;
}

/// The release's own handler, but refused, and with an undo that may fail.
#[idempotent(scope = global, lease = "1s", on_crash = resume)]
async fn order(
    Shared(undo): Shared<Result<(), ()>>,
    attempt: Attempt,
    Path(_): Path<String>,
) -> Result<(), StatusCode> {
    attempt.undo("refund", async move |_| undo)?;
    Err(StatusCode::PAYMENT_REQUIRED)
}

async fn the_release_runs_nothing_that_is_being_undone(backend: Backend) {
    let idem = backend.builder().prefix("shop").build();
    idem.resume("order", order, Err(()));
    idem.shutdown().await;
    let routes = Router::new().route("/order/{cart}", post(order)).layer(idem.layer());
    Server::start(routes.clone().with_state(Err(()))).await.post("/order/half", "half").await.is("402");
    Server::start(routes.with_state(Ok(()))).await.post("/order/whole", "whole").await.is("402");

    let (client, process) = start(&backend, &release(), false).await;
    client.post("/order/half", "half").await.is("503 store_unavailable");
    client.post("/order/whole", "whole").await.is("402 replayed");
    // Its resumer has been through the queue by the time that it has finished a later request.
    let (failing, stopped) = start(&backend, &release(), true).await;
    failing.post("/order/later", "later").await.is("502");
    drop(stopped);
    until("it is finished", async || client.request("GET", "/state/later").await.text() == "Completed").await;
    client.request("GET", "/state/half").await.says("Unreadable");

    let today = backend.builder().prefix("shop").build();
    today.resume("order", order, Ok(()));
    until("today's has undone it", async || client.post("/order/half", "half").await.status == 402).await;
    assert!(!process.output().contains("charged half"));
}

async fn start(backend: &Backend, program: &str, fails: bool) -> (Client, Process) {
    let (port, mut command) = (free_port(), Command::new(program));
    command.env("IDEM_URL", &backend.url).env("PORT", port.to_string()).envs(fails.then_some(("FAILS", "1")));
    (Client::new(port), Process::spawn(&mut command).listening(port).await)
}

/// The requests go from one program to the other and back, failing, and today's operator retries one of them.
async fn hand_over(backend: &Backend, first: &str, second: &str) {
    let (keys, admin) = (["waiting", "retried"], backend.builder().prefix("shop").build().admin());
    let id = |key| admin.record_id("", Global, key).unwrap();
    let mut printed = String::new();
    for (turn, program) in [first, second, first].into_iter().enumerate() {
        let (client, process) = start(backend, program, true).await;
        for key in keys {
            // A client's retry starts the count again, which keeps the pauses short.
            let is_failure = async || client.post(&format!("/order/{key}"), key).await.status == 502;
            until("it fails", is_failure).await;
            let state = async || client.request("GET", &format!("/state/{key}")).await.text() == "Waiting";
            until(&format!("it waits in turn {turn}"), state).await;
        }
        printed += &process.output();
    }
    until("no lease holds", async || admin.retry(id("retried")).await.is_ok()).await;

    let (client, process) = start(backend, second, false).await;
    for key in keys {
        until("it is finished", async || {
            admin.inspect(id(key)).await.unwrap().unwrap().state == State::Completed
        })
        .await;
        client.post(&format!("/order/{key}"), key).await.is("200 replayed").says(&format!("{key} true"));
    }
    printed += &process.output();
    assert_eq!(printed.matches("charged").count(), 2, "{printed}");
}
