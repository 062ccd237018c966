//! Each mistake with `reply` or `wait_until` is an error that names it.

use std::time::Duration;

use axum::{Router, body::Body, extract::Path, http::StatusCode, routing::post};
use futures_util::stream;
use idem_runtime::{Attempt, AttemptError, Outcome, idempotent};
use idem_tests::{Backend, Kind, Logs};

use crate::{books::patient, support::report, undo::ask};

async fn wait(attempt: &Attempt) -> Result<(), AttemptError> {
    let wait = attempt.wait_until("w", Duration::MAX, async || Ok(Some(())));
    wait.await.map(drop)
}

async fn err(attempt: Attempt, mistake: &str) -> Result<(), AttemptError> {
    match mistake {
        "refusal" => attempt.reply(StatusCode::PAYMENT_REQUIRED).await,
        "retryable" => attempt.reply((Outcome::Retryable, "later")).await,
        "after-an-error" => {
            _ = tokio::join!(wait(&attempt), wait(&attempt));
            attempt.reply("fine").await
        }
        "stream" => {
            let endless = stream::pending::<Result<String, String>>();
            attempt.reply(Body::from_stream(endless)).await
        }
        "large" => attempt.reply("x".repeat(2000)).await,
        "twice" => attempt.reply("one").await.and(attempt.reply("two").await),
        "reply-in-step" => attempt.step("s", attempt.reply("fine")).await,
        "wait-in-step" => attempt.step("s", wait(&attempt)).await,
        "in-transaction" => {
            let _tx = attempt.transaction::<sqlx::Sqlite>().await?;
            attempt.reply("fine").await
        }
        "reply" => attempt.reply("fine").await,
        _ => wait(&attempt).await,
    }
}

#[idempotent(scope = global, on_crash = resume, max_response = "1KiB")]
async fn resumed(attempt: Attempt, Path(mistake): Path<String>) -> Result<(), AttemptError> {
    err(attempt, &mistake).await
}

#[idempotent(scope = global, on_crash = rerun)]
async fn rerun(attempt: Attempt, Path(mistake): Path<String>) -> Result<(), AttemptError> {
    err(attempt, &mistake).await
}

#[tokio::test]
async fn each_mistake_is_named_and_its_reply_is_neither_stored_nor_sent() {
    let (logs, backend) = (Logs::capture(), Backend::start(Kind::Sqlite).await);
    let idem = patient(&backend);
    idem.resume("resumed", resumed, ());
    let app = Router::new()
        .route("/resumed/{mistake}", post(resumed))
        .route("/rerun/{mistake}", post(rerun))
        .layer(idem.layer());
    // No attempt is resumed from here on, so each error is logged once.
    idem.shutdown().await;
    for (path, words) in [
        ("/resumed/refusal", "a reply must be a success"),
        ("/resumed/retryable", "a reply must be a success"),
        ("/resumed/after-an-error", "cannot follow an `AttemptError`"),
        ("/resumed/stream", "cannot be a stream"),
        ("/resumed/large", "over `max_response`"),
        ("/resumed/reply-in-step", "cannot be inside a step"),
        ("/resumed/wait-in-step", "cannot be inside a step"),
        ("/resumed/in-transaction", "cannot overlap"),
        ("/rerun/reply", "need `on_crash = resume`"),
        ("/rerun/wait", "need `on_crash = resume`"),
    ] {
        let before = logs.count("ERROR", &[words]);
        ask(&app, path, path).await.is("500 misconfigured");
        assert_eq!(logs.count("ERROR", &[words]), before + 1, "{path}");
        assert!(report(&idem, path).await.reply.is_none(), "{path}");
    }

    ask(&app, "/resumed/twice", "k").await.is("200").says("one");
    idem.shutdown().await;
    assert_eq!(logs.count("ERROR", &["has its final reply"]), 1);
    ask(&app, "/resumed/twice", "k")
        .await
        .is("200 replayed")
        .says("one");
}
