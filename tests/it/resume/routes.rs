//! A request is resumed only by its own program, and only with its own route's state.

use std::time::Duration;

use axum::{Router, extract::State, response::IntoResponse, routing::post};
use idem_runtime::{
    Attempt, Idempotency, Outcome,
    admin::State::{Completed, Waiting},
    idempotent,
};
use idem_tests::{Backend, Kind, Logs};
use tokio::time::sleep;

use crate::support::{becomes, report, script::ask, state};

/// Its first attempt does not end.
#[idempotent(scope = global, on_crash = resume)]
async fn book(State(mode): State<&'static str>, attempt: Attempt) -> impl IntoResponse {
    ((!attempt.is_resumed()).then_some(Outcome::Unknown), mode)
}

#[idempotent(scope = global, on_crash = resume)]
async fn stateless() {}

fn both(idem: &Idempotency) -> Router {
    let routes = |mode| {
        Router::new()
            .route("/book", post(book))
            .route("/other", post(stateless))
            .with_state(mode)
    };
    Router::new()
        .nest("/live", routes("live"))
        .nest("/sandbox", routes("sandbox"))
        .layer(idem.layer())
}

async fn booked_in(idem: &Idempotency, key: &str) -> String {
    becomes(idem, key, Some(Completed)).await;
    String::from_utf8(report(idem, key).await.response.unwrap().body().to_vec()).unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_second_route_is_refused_and_the_first_is_resumed_with_its_own_state() {
    for (first, second) in [("live", "sandbox"), ("sandbox", "live")] {
        let (logs, idem) = (Logs::capture(), Idempotency::memory());
        idem.resume("book", book, "live");
        idem.resume("stateless", stateless, ());
        let app = both(&idem);
        for (mode, status) in [(first, 200), (second, 500)] {
            assert_eq!(
                ask(&app, &format!("/{mode}/book"), mode).await,
                Some(status)
            );
            assert_eq!(
                ask(&app, &format!("/{mode}/other"), &format!("other {mode}")).await,
                Some(200)
            );
        }
        assert_eq!(
            (booked_in(&idem, first).await, state(&idem, second).await),
            (first.into(), None)
        );
        assert_eq!(
            logs.count("ERROR", &[&format!("idem.resume_on(\"/{second}/book\"")]),
            1
        );
    }
}

#[tokio::test(start_paused = true)]
async fn each_route_that_is_named_has_its_own_state_in_any_process() {
    let backend = Backend::start(Kind::Memory).await;
    let register = |idem: &Idempotency| {
        for mode in ["live", "sandbox"] {
            idem.resume_on(&format!("/{mode}/book"), mode, book, mode);
        }
    };
    let idem = backend.idem();
    register(&idem);
    idem.shutdown().await;
    let app = both(&idem).route("/third", post(book).with_state("third").layer(idem.layer()));
    for (path, key, status) in [
        ("/sandbox/book", "sandbox", 200),
        ("/live/book", "live", 200),
        ("/third", "third", 500),
    ] {
        assert_eq!(ask(&app, path, key).await, Some(status));
    }
    register(&backend.idem());
    assert_eq!(
        [
            booked_in(&idem, "sandbox").await,
            booked_in(&idem, "live").await
        ],
        ["sandbox", "live"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_process_that_serves_one_route_leaves_the_requests_of_another() {
    let (logs, backend) = (Logs::capture(), Backend::start(Kind::Memory).await);
    let [live, sandbox] = [backend.idem(), backend.idem()];
    for (idem, mode) in [(&live, "live"), (&sandbox, "sandbox")] {
        idem.resume("book", book, "live");
        sandbox.shutdown().await;
        ask(&both(idem), &format!("/{mode}/book"), mode).await;
    }
    sleep(Duration::from_secs(10)).await;
    assert_eq!(
        (
            booked_in(&live, "live").await,
            state(&live, "sandbox").await
        ),
        ("live".into(), Some(Waiting))
    );
    assert_eq!(
        logs.count(
            "WARN",
            &["cannot be resumed here", "other_route", "`resume_on`"]
        ),
        1
    );

    live.shutdown().await;
    for (names, wanted) in [(["book", "new"], Waiting), (["new", "book"], Completed)] {
        let cured = backend.idem();
        cured.resume_on("/live/book", names[0], book, "live");
        cured.resume_on("/sandbox/book", names[1], book, "sandbox");
        sleep(Duration::from_secs(10)).await;
        assert_eq!(state(&live, "sandbox").await, Some(wanted));
        cured.shutdown().await;
    }
    assert_eq!(booked_in(&live, "sandbox").await, "sandbox");
}

#[tokio::test(start_paused = true)]
async fn two_programs_with_no_prefix_leave_each_others_requests() {
    let (logs, backend) = (Logs::capture(), Backend::start(Kind::Memory).await);
    let shop = backend.idem();
    shop.resume("checkout", book, "live");
    shop.shutdown().await;
    ask(&both(&shop), "/live/book", "k").await;
    // That is the name of this crate.
    assert_eq!(
        report(&shop, "k").await.attempt.unwrap().program.as_deref(),
        Some("it")
    );

    backend
        .builder()
        .program("tickets")
        .build()
        .resume("checkout", book, "tickets");
    sleep(Duration::from_secs(10)).await;
    assert_eq!(state(&shop, "k").await, Some(Waiting));
    assert_eq!(
        logs.count(
            "WARN",
            &[
                "cannot be resumed here",
                "other_program",
                "`Builder::program`"
            ]
        ),
        1
    );
    backend
        .builder()
        .program("it")
        .build()
        .resume("checkout", book, "live");
    assert_eq!(booked_in(&shop, "k").await, "live");
}
