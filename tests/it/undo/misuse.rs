//! Each mistake has an error that names it.

use axum::{
    BoxError, Router,
    extract::{Path, State},
    http::StatusCode,
    routing::post,
};
use idem_runtime::{Attempt, AttemptError, Idempotency, idempotent};
use idem_tests::Logs;
use serde::{Deserialize, Serialize};

use super::{Shop, ask};

#[derive(Debug, Serialize, Deserialize)]
enum Mistake {
    NameUsedTwice,
    InsideAStep,
    InsideAnUndo,
    TheHandlersStep,
    TheHandlersAttempt,
    TheHandlersTransaction,
    AnotherUndosStep,
}

fn nothing(attempt: &Attempt, name: &str) -> Result<(), AttemptError> {
    attempt.undo(name, async |_| Ok::<_, ()>(()))
}

#[idempotent(scope = global, on_crash = resume, ttl = "5s")]
async fn mistaken(
    State(shop): State<Shop>,
    attempt: Attempt,
    Path(mistake): Path<Mistake>,
) -> Result<(), StatusCode> {
    shop.step(&attempt, "reserve").await?;
    let kept = attempt.clone();
    match mistake {
        Mistake::NameUsedTwice => nothing(&attempt, "a").and_then(|()| nothing(&attempt, "a"))?,
        Mistake::InsideAStep => {
            attempt
                .step("outer", async { nothing(&attempt, "a") })
                .await?;
        }
        Mistake::InsideAnUndo => attempt.undo("outer", async |attempt| nothing(&attempt, "a"))?,
        Mistake::TheHandlersStep => {
            attempt.undo("a", async move |attempt| {
                shop.step(&attempt, "reserve").await
            })?;
        }
        Mistake::TheHandlersAttempt => {
            attempt.undo("a", async move |_| shop.step(&kept, "ship").await)?;
        }
        Mistake::TheHandlersTransaction => {
            attempt.undo("a", async |attempt| {
                attempt.transaction::<sqlx::Sqlite>().await.map(drop)
            })?;
        }
        Mistake::AnotherUndosStep => {
            for name in ["a", "b"] {
                let shop = shop.clone();
                attempt.undo(name, async move |attempt| {
                    shop.step(&attempt, "put back").await
                })?;
            }
        }
    }
    Err(StatusCode::PAYMENT_REQUIRED)
}

#[tokio::test(start_paused = true)]
async fn an_undo_in_the_wrong_place_says_so_on_every_try() {
    for (mistake, status, says) in [
        (
            Mistake::NameUsedTwice,
            500,
            "the undo name \"a\" is used twice",
        ),
        (Mistake::InsideAStep, 500, "undo \"a\" is inside a step"),
        (Mistake::InsideAnUndo, 402, "undo \"a\" is inside an undo"),
        (
            Mistake::TheHandlersStep,
            402,
            "the step name \"reserve\" is used twice",
        ),
        (
            Mistake::TheHandlersAttempt,
            402,
            "used after its handler returned",
        ),
        (
            Mistake::TheHandlersTransaction,
            402,
            "an undo cannot have the handler's transaction",
        ),
        (
            Mistake::AnotherUndosStep,
            402,
            "the step name \"put back\" is used twice",
        ),
    ] {
        let (logs, idem, shop) = (Logs::capture(), Idempotency::memory(), Shop::default());
        idem.resume("mistaken", mistaken, shop.clone());
        let app = Router::new()
            .route("/{mistake}", post(mistaken))
            .layer(idem.layer())
            .with_state(shop);
        assert_eq!(
            ask(&app, &format!("/{mistake:?}"), "k").await.status,
            status,
            "{mistake:?}"
        );
        super::all_tries().await;
        super::given_up(&idem, "k").await;
        // Only going forward ends with `ttl`.
        assert_eq!(
            logs.count("ERROR", &[says]),
            if status == 500 { 3 } else { 20 },
            "{}",
            logs.text()
        );
    }
}

#[tokio::test]
async fn without_resume_an_undo_is_an_error() {
    #[idempotent(scope = global, on_crash = rerun)]
    async fn reruns(attempt: Attempt) -> Result<(), AttemptError> {
        nothing(&attempt, "a")
    }
    let (logs, idem) = (Logs::capture(), Idempotency::memory());
    ask(
        &Router::new().route("/", post(reruns)).layer(idem.layer()),
        "/",
        "k",
    )
    .await
    .is("500 misconfigured");
    let job = idem.once("jobs", "k", &(), async |attempt: Attempt| {
        Ok::<_, BoxError>(nothing(&attempt, "a")?)
    });
    assert!(job.await.is_err());
    assert_eq!(
        logs.count("ERROR", &["undo \"a\" needs `on_crash = resume`"]),
        2
    );
}

#[tokio::test]
async fn an_undo_that_holds_its_attempt_is_dropped_with_a_success() {
    #[idempotent(scope = global, on_crash = resume)]
    async fn holds(
        State(witness): State<std::sync::Arc<()>>,
        attempt: Attempt,
    ) -> Result<(), AttemptError> {
        let kept = attempt.clone();
        attempt.undo("a", async move |_| Ok::<_, ()>((witness, kept)))
    }
    let (idem, witness) = (Idempotency::memory(), std::sync::Arc::new(()));
    idem.resume("holds", holds, witness.clone());
    let app = Router::new()
        .route("/", post(holds))
        .layer(idem.layer())
        .with_state(witness.clone());
    let mut counts = Vec::new();
    for key in ["a", "b"] {
        ask(&app, "/", key).await.is("200");
        counts.push(std::sync::Arc::strong_count(&witness));
    }
    assert_eq!(counts[0], counts[1]);
}
