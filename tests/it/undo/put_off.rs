//! Undos that have to wait, or whose client does not.

use std::time::Duration;

use axum::{
    Router,
    extract::{Path, State},
    http::StatusCode,
    routing::post,
};
use idem_runtime::{
    Attempt, Idempotency,
    admin::{
        Ended,
        State::{Failed, Unknown},
    },
    idempotent,
    store::MemoryStore,
};
use idem_tests::{Logs, Probe, until};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::{ALL_UNDONE, Shop, ask, completed, resumption};
use crate::support::{id, serve_routes, state};

#[tokio::test(start_paused = true)]
async fn a_retryable_failure_undoes_nothing_and_is_shown_if_its_client_never_returns() {
    #[idempotent(scope = global, on_crash = resume, on_give_up = undo, retry = "503")]
    async fn pay(State(shop): State<Shop>, attempt: Attempt) -> Result<StatusCode, StatusCode> {
        shop.sell(&attempt).await
    }
    for returns in [true, false] {
        let (idem, shop) = (Idempotency::memory(), Shop::failing(&[("ship", 503)]));
        idem.resume("pay", pay, shop.clone());
        let app = Router::new()
            .route("/", post(pay))
            .layer(idem.layer())
            .with_state(shop.clone());
        assert!(
            !ask(&app, "/", "k")
                .await
                .is("503")
                .headers
                .contains_key("idempotent-resuming")
        );
        for (minutes, shown) in [(14, Failed), (2, Unknown)] {
            sleep(Duration::from_mins(minutes)).await;
            assert_eq!(
                (state(&idem, "k").await, shop.calls("handler")),
                (Some(shown), 1)
            );
        }
        assert_eq!(
            resumption(&idem, "k").await.ended,
            Some(Ended::LeftToClient)
        );
        shop.mend("ship");
        if returns {
            ask(&app, "/", "k").await.is("201");
            assert_eq!(shop.effects(), ["reserve", "charge", "ship"]);
        } else {
            idem.admin().undo(id(&idem, "k")).await.unwrap();
            completed(&idem, "k").await;
            assert_eq!(shop.effects(), ALL_UNDONE);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn undos_outlast_a_short_ttl() {
    let (idem, shop) = (
        Idempotency::memory(),
        Shop::failing(&[("ship", 422), ("put back", 503)]),
    );
    ask(&shop.open(&idem), "/brief", "k").await.is("422");
    sleep(Duration::from_mins(10)).await;
    shop.mend("put back");
    sleep(Duration::from_mins(6)).await;
    assert_eq!(shop.effects(), ALL_UNDONE);
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Ending {
    Refuses,
    /// The handler succeeds, though it has had an `AttemptError`.
    SwallowsAnError,
}

/// The probe's first run is the handler's, and its second the undo's.
#[idempotent(scope = global, on_crash = resume, optional)]
async fn declined(
    State(probe): State<Probe>,
    attempt: Attempt,
    Path(ending): Path<Ending>,
) -> Result<(), StatusCode> {
    let own = probe.clone();
    attempt.undo("put back", async move |_| {
        Ok::<_, ()>((own.run().await, own.run().await))
    })?;
    probe.run().await;
    if ending == Ending::SwallowsAnError {
        attempt
            .undo("put back", async |_| Ok::<_, ()>(()))
            .unwrap_err();
        return Ok(());
    }
    Err(StatusCode::PAYMENT_REQUIRED)
}

#[tokio::test]
async fn with_no_key_a_hang_up_cuts_off_no_undo_and_the_limit_none_in_silence() {
    for (held, is_released) in [(1, true), (2, true), (1, false), (2, false)] {
        let (logs, probe) = (Logs::capture(), Probe::holding());
        let limit = if is_released {
            Duration::from_mins(1)
        } else {
            Duration::from_millis(50)
        };
        let idem = Idempotency::builder(MemoryStore::new())
            .detach_limit(limit)
            .build();
        idem.resume("declined", declined, probe.clone());
        let server = serve_routes(
            Router::new().route("/{ending}", post(declined)),
            &idem,
            &probe,
        )
        .await;
        let request = server
            .request("POST", &format!("/{:?}", Ending::Refuses))
            .spawn();
        probe.release(held - 1);
        probe.started(held).await;
        request.abort();
        server.serving(0).await;
        if is_released {
            probe.release_all();
            probe.started(3).await;
            idem.shutdown().await;
        }
        let errors = usize::from(!is_released);
        until("the log is right", async || {
            logs.count("ERROR", &["left half undone"]) == errors
        })
        .await;
    }
}

#[tokio::test]
async fn with_no_key_a_200_that_was_undone_for_an_attempt_error_is_withheld() {
    let (idem, probe) = (Idempotency::memory(), Probe::default());
    idem.resume("declined", declined, probe.clone());
    let server = serve_routes(
        Router::new().route("/{ending}", post(declined)),
        &idem,
        &probe,
    )
    .await;
    server
        .request("POST", &format!("/{:?}", Ending::SwallowsAnError))
        .await
        .is("410 request_undone");
    assert_eq!(probe.runs(), 3);
}
