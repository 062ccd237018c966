//! A release that has `resume`, and today's code, finish each other's requests.

use std::process::Command;

use idem_runtime::{Global, admin::State};
use idem_tests::{Backend, Client, Process, free_port, on_stores, until};

on_stores!(first_release: today_finishes_the_releases_requests, the_release_finishes_todays);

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
