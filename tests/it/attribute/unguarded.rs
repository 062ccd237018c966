//! Calling a handler as a function.

use axum::{Json, Router, extract::State, http::StatusCode, routing::post};
use idem_runtime::{Attempt, AttemptError, Idempotency, idempotent};
use idem_tests::Probe;

use crate::support::serve_routes;

mod till {
    use super::{Attempt, Json, Probe, State, StatusCode, idempotent};

    /// `user` is only for the scope, which is no reason for a warning.
    #[idempotent(scope = user, on_crash = rerun, unguarded = pay_unguarded)]
    #[tracing::instrument(skip_all)]
    #[axum::debug_handler]
    pub async fn pay(
        State(probe): State<Probe>,
        attempt: Attempt,
        Json((user, cents)): Json<(u8, usize)>,
    ) -> Result<String, StatusCode> {
        let run = attempt
            .step("charge", async { Ok::<_, StatusCode>(probe.run().await) })
            .await?;
        Ok(format!("run {run} for {cents}"))
    }
}

#[idempotent(scope = global, on_crash = resume, unguarded = pay_twice_unguarded)]
async fn pay_twice(probe: State<Probe>, attempt: Attempt) -> Result<String, StatusCode> {
    let guarded = till::pay_unguarded(probe.clone(), attempt.clone(), Json((1, 5))).await?;
    let unguarded = till::pay_unguarded(probe, Attempt::unguarded(), Json((1, 6))).await?;
    if attempt.number() == 1 {
        Err(StatusCode::CONFLICT)
    } else {
        Ok(format!("{guarded}, {unguarded}"))
    }
}

struct Shop;

impl Shop {
    #[tracing::instrument]
    #[idempotent(scope = global, unguarded = open_unguarded)]
    #[expect(clippy::unused_async)]
    async fn open() -> &'static str {
        "open"
    }
}

#[tokio::test]
async fn the_copy_is_a_plain_function() {
    let probe = Probe::default();
    for expected in ["run 1 for 5", "run 2 for 5"] {
        assert_eq!(
            till::pay_unguarded(State(probe.clone()), Attempt::unguarded(), Json((1, 5)))
                .await
                .unwrap(),
            expected
        );
    }
    assert_eq!(Shop::open_unguarded().await, "open");
}

#[tokio::test]
async fn a_handler_lends_another_its_attempt_and_both_stay_guarded() {
    let (idem, probe) = (Idempotency::memory(), Probe::default());
    idem.resume("twice", pay_twice, probe.clone());
    let routes = Router::new()
        .route("/twice", post(pay_twice))
        .route("/pay", post(till::pay))
        .route("/open", post(Shop::open));
    let server = serve_routes(routes, &idem, &probe).await;
    server.post("/twice", "k").await.is("409");
    server
        .post("/twice", "k")
        .await
        .is("200")
        .says("run 1 for 5, run 3 for 6");
    for verdict in ["200", "200 replayed"] {
        server.post("/pay", "k").json("[1, 5]").await.is(verdict);
        server.post("/open", "j").await.is(verdict);
    }
}

#[tokio::test]
async fn an_unguarded_attempt_has_no_key_and_no_transaction() {
    let (one, other) = (Attempt::unguarded(), Attempt::unguarded());
    assert_eq!(
        (one.key(), one.record_id(), one.number(), one.is_resumed()),
        (None, None, 1, false)
    );
    assert_eq!(one.downstream_key("charge"), one.downstream_key("charge"));
    assert_ne!(one.downstream_key("charge"), other.downstream_key("charge"));
    assert!(matches!(
        one.transaction::<sqlx::Sqlite>().await,
        Err(AttemptError::NoTransaction)
    ));
}
