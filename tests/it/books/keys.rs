//! A downstream key belongs to one request.

use axum::{
    Router,
    extract::State,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use idem_runtime::{Attempt, Idempotency, Outcome, idempotent};
use idem_tests::{Backend, on_stores};

use super::{Answer::Status, Outside, app, patient};
use crate::{
    support::{becomes, report},
    undo::ask,
};

on_stores!(all: a_key_that_is_new_again_has_new_downstream_keys);

async fn charge(outside: &Outside, attempt: &Attempt) -> Result<(), StatusCode> {
    let charge = attempt.call("charge", |key| outside.call("charge", key));
    charge.await.map(drop)
}

#[idempotent(scope = global, ttl = "300ms")]
async fn brief(State(outside): State<Outside>, attempt: Attempt) -> Result<(), StatusCode> {
    charge(&outside, &attempt).await
}

#[idempotent(scope = global, on_crash = resume, ttl = "36500d")]
async fn forgets(State(outside): State<Outside>, attempt: Attempt) -> Response {
    let charged = charge(&outside, &attempt).await;
    charged
        .map_err(|status| (Outcome::Forget, status))
        .into_response()
}

fn open(idem: &Idempotency, outside: &Outside) -> Router {
    app!(idem, outside, [brief], resume[forgets])
}

async fn a_key_that_is_new_again_has_new_downstream_keys(backend: Backend) {
    let idem = patient(&backend);
    let outside = Outside::default();
    let app = open(&idem, &outside);
    for _ in 0..2 {
        ask(&app, "/brief", "k").await.is("200");
        becomes(&idem, "k", None).await;
    }
    // The same card is declined twice, and so is another. Then the first is accepted.
    outside.set("charge", Status(402));
    for path in ["/forgets?card=1", "/forgets?card=1", "/forgets?card=2"] {
        ask(&app, path, "f").await.is("402");
    }
    outside.mend("charge");
    ask(&app, "/forgets?card=1", "f").await.is("200");

    let mut keys = outside.keys("charge");
    assert_eq!(keys[5], report(&idem, "f").await.downstream_key("charge"));
    keys.sort();
    keys.dedup();
    assert_eq!(keys.len(), 6);
}

#[tokio::test]
async fn a_request_whose_record_is_lost_keeps_its_downstream_keys() {
    let outside = Outside::default();
    for path in ["/forgets?card=1", "/forgets?card=1", "/forgets?card=2"] {
        ask(&open(&Idempotency::memory(), &outside), path, "k")
            .await
            .is("200");
    }
    let keys = outside.keys("charge");
    assert!(keys[0] == keys[1] && keys[1] != keys[2], "{keys:?}");
}
