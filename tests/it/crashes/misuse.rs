//! A crash test that tests nothing fails, and every failure says why.

use std::{panic::AssertUnwindSafe, process::Command};

use axum::{Router, body::Body, extract::State, http::StatusCode, routing::post};
use futures_util::FutureExt;
use idem_runtime::{Attempt, Idempotency, idempotent, testing::crashes};

use super::{World, request, routes};

type Done = Result<(), StatusCode>;

/// `test` must panic, with all of `words`.
async fn fails(test: impl Future<Output = ()>, words: &[&str]) {
    let panic = AssertUnwindSafe(test)
        .catch_unwind()
        .await
        .expect_err("the crash test passed");
    let said = panic
        .downcast_ref::<String>()
        .map(String::as_str)
        .or(panic.downcast_ref().copied())
        .unwrap();
    assert!(words.iter().all(|word| said.contains(word)), "{said}");
}

async fn every_turn(
    routes: impl Fn(&Idempotency) -> Router,
    request: fn() -> axum::http::Request<Body>,
) {
    for crash in crashes() {
        crash.run(&routes, request()).await;
    }
}

#[idempotent(scope = global, on_crash = resume)]
async fn pay(State(world): State<World>, attempt: Attempt) -> Done {
    attempt
        .step(
            "charge",
            world.call("charge", &attempt.downstream_key("charge")),
        )
        .await?;
    attempt
        .step("mail", world.call_with_no_key("mail"))
        .await
        .map(drop)
}

#[idempotent(scope = global, optional)]
async fn optional() {}

fn keyless() -> axum::http::Request<Body> {
    axum::http::Request::post("/pay")
        .body(Body::empty())
        .unwrap()
}

#[tokio::test]
async fn a_request_that_reaches_no_guarded_handler_fails() {
    let (world, never) = (World::default(), "never reached a guarded handler");
    fails(
        every_turn(|idem| Router::new().layer(idem.layer()), request),
        &[never, "404", "path"],
    )
    .await;
    let plain = || Router::new().route("/pay", post(async || ()));
    fails(
        every_turn(|idem| plain().layer(idem.layer()), request),
        &[never, "#[idempotent]"],
    )
    .await;
    fails(
        every_turn(routes!(resume pay, world), keyless),
        &[never, "Idempotency-Key"],
    )
    .await;
    fails(
        every_turn(routes!(optional, ()), keyless),
        &[never, "`optional`", "send one"],
    )
    .await;

    let bare = || Router::new().route("/pay", post(optional));
    fails(every_turn(|_| bare(), request), &[never, "layer()"]).await;
    let other = Idempotency::memory();
    fails(
        every_turn(|_| bare().layer(other.layer()), request),
        &[never, "which the crash test gives it"],
    )
    .await;
    fails(
        every_turn(routes!(pay, world), request),
        &[never, "resume("],
    )
    .await;
}

#[tokio::test]
async fn a_turn_that_runs_nothing_fails() {
    fails(
        async { _ = crashes().count() },
        &["turn 1", "crash.run(..).await"],
    )
    .await;
    let skips_one = async {
        for (turn, crash) in crashes().enumerate() {
            if turn != 2 {
                crash.run(routes!(optional, ()), request()).await;
            }
        }
    };
    fails(skips_one, &["turn 3", "crash.run(..).await"]).await;

    let first = || crashes().next().unwrap();
    fails(
        async { first().run_job(async |_| ()).await },
        &["nothing was tested", "`once`"],
    )
    .await;
    let twice = async {
        let crash = first();
        crash.run(routes!(optional, ()), request()).await;
        crash.run(routes!(optional, ()), request()).await;
    };
    fails(twice, &["runs one request"]).await;
}

#[idempotent(scope = global)]
async fn hangs(attempt: Attempt) -> Done {
    attempt.step("charge", std::future::pending()).await
}

#[idempotent(scope = global)]
async fn loops(attempt: Attempt) -> Done {
    for poll in 0_u64.. {
        _ = attempt
            .step(&poll.to_string(), async {
                Done::Err(StatusCode::TOO_EARLY)
            })
            .await;
    }
    Ok(())
}

#[idempotent(scope = global, on_crash = resume)]
async fn panics_with_no_client(attempt: Attempt) {
    assert!(!attempt.is_resumed());
}

#[idempotent(scope = global, on_crash = resume)]
async fn never_succeeds(attempt: Attempt) -> Done {
    attempt
        .step("charge", async { Err(StatusCode::BAD_GATEWAY) })
        .await
}

#[tokio::test]
async fn a_request_that_never_ends_fails() {
    let never = "the request never ends";
    fails(every_turn(routes!(loops, ()), request), &[never, "a loop"]).await;
    fails(
        every_turn(routes!(resume panics_with_no_client, ()), request),
        &[never, "panics"],
    )
    .await;
    fails(
        every_turn(routes!(hangs, ()), request),
        &[never, "a mock that never answers"],
    )
    .await;
}

#[tokio::test]
async fn a_request_that_always_fails_is_given_up_and_returns_its_failure() {
    let crash = crashes().next().unwrap();
    let response = crash
        .run(routes!(resume never_succeeds, ()), request())
        .await;
    assert_eq!(response.status(), StatusCode::BAD_GATEWAY);
    assert!(format!("{crash:#}").contains("gave up"), "{crash:#}");
}

#[idempotent(scope = global)]
async fn transacts(attempt: Attempt) -> Done {
    Ok(attempt.transaction::<sqlx::Sqlite>().await.map(drop)?)
}

#[tokio::test]
async fn a_transaction_on_memory_fails() {
    fails(
        every_turn(routes!(transacts, ()), request),
        &["crash.on(store)"],
    )
    .await;
}

#[tokio::test]
#[ignore = "it is meant to fail, and the next test runs it"]
async fn one_mail() {
    for crash in crashes() {
        let world = World::default();
        crash.run(routes!(resume pay, world), request()).await;
        assert_eq!(world.count("mail"), 1);
    }
}

#[test]
fn the_manual_shows_a_failure_as_it_is_and_its_turn_runs_alone() {
    let output = |only: Option<&str>| {
        let mut test = Command::new(std::env::current_exe().unwrap());
        test.args(["--ignored", "crashes::misuse::one_mail"])
            .envs(only.map(|turn| ("IDEM_CRASH", turn)));
        test.env("RUST_BACKTRACE", "0")
            .env_remove("RUST_TEST_NOCAPTURE");
        String::from_utf8(test.output().unwrap().stdout)
            .unwrap()
            .replace("crashes::misuse::", "")
    };
    let manual = include_str!("../../../docs/guides/testing.md");
    let shown = manual
        .split("```text\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    let turn = shown
        .split("IDEM_CRASH=")
        .nth(1)
        .unwrap()
        .split(' ')
        .next()
        .unwrap();
    for output in [output(None), output(Some(turn))] {
        assert!(
            shown
                .lines()
                .all(|line| output.contains(&format!("{line}\n"))),
            "{output}"
        );
    }
    assert!(output(Some("2")).contains("1 passed"));
    assert!(output(Some("999")).contains("this test has turns 1 to"));
    assert!(output(Some("x")).contains("must be the number of a turn"));
}
