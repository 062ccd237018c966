//! Today's code finishes the requests of a release that has `resume`, and that release leaves today's alone.

use std::process::Command;

use idem_runtime::{Global, admin::State};
use idem_tests::{Backend, Client, Process, free_port, on_stores, until};

on_stores!(in_format_1: today_finishes_the_releases_requests, the_release_leaves_todays_alone);

const TODAY: &str = env!("CARGO_BIN_EXE_resumer");

fn release() -> String {
    std::env::var("RELEASED_RESUMER").expect("`tests/run released` builds the release, and names it")
}

async fn the_release_leaves_todays_alone(backend: Backend) {
    let (failing, stopped) = start(&backend, TODAY, true).await;
    failing.post("/order/todays", "todays").await.is("502");
    drop(stopped);
    let (failing, stopped) = start(&backend, &release(), true).await;
    failing.post("/order/later", "later").await.is("502");
    drop(stopped);

    // Its resumer has been through the queue by the time that it has finished a later request.
    let (client, process) = start(&backend, &release(), false).await;
    until("it is finished", async || client.request("GET", "/state/later").await.text() == "Completed").await;
    client.request("GET", "/state/todays").await.says("Unreadable");
    client.post("/order/todays", "todays").await.is("503 store_unavailable");

    let (today, _process) = start(&backend, TODAY, false).await;
    until("it is finished", async || today.request("GET", "/state/todays").await.text() == "Completed").await;
    assert!(!process.output().contains("charged todays"));
}

async fn start(backend: &Backend, program: &str, fails: bool) -> (Client, Process) {
    let (port, mut command) = (free_port(), Command::new(program));
    command.env("IDEM_URL", &backend.url).env("PORT", port.to_string()).envs(fails.then_some(("FAILS", "1")));
    (Client::new(port), Process::spawn(&mut command).listening(port).await)
}

/// The requests fail in the release, and today's operator retries one of them.
async fn today_finishes_the_releases_requests(backend: Backend) {
    let (keys, admin) = (["waiting", "retried"], backend.builder().prefix("shop").build().admin());
    let id = |key| admin.record_id("", Global, key).unwrap();
    let (client, process) = start(&backend, &release(), true).await;
    for key in keys {
        client.post(&format!("/order/{key}"), key).await.is("502");
    }
    let mut printed = process.output();
    drop(process);
    until("no lease holds", async || admin.retry(id("retried")).await.is_ok()).await;

    let (client, process) = start(&backend, TODAY, false).await;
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
