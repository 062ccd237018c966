//! `status`, and closing a key.

use std::time::Duration;

use axum::{
    Router,
    extract::Path,
    http::StatusCode,
    response::IntoResponse,
    routing::{get, post},
};
use futures_util::future::join_all;
use idem_runtime::{
    Attempt, Code, Global, Idempotency,
    admin::{self, AdminError},
    idempotent,
    status::State,
};
use idem_tests::{Backend, Probe, Server, on_stores};

use super::{Shop, asleep};
use crate::{
    books::{Answer::Status, patient},
    support::{
        User, becomes, id, report, routes,
        script::{End, first_run},
    },
    undo::{ask, completed, given_up},
};

on_stores!(all: a_key_is_either_closed_or_run_however_the_two_race);

async fn serve(idem: &Idempotency, probe: &Probe) -> Server {
    let same = idem.clone();
    let status = async move |user: User, Path(key): Path<String>| same.status(user, key).await;
    let routes: Router<Probe> = routes().route("/status/{key}", get(status));
    crate::support::serve_routes(routes, idem, probe).await
}

async fn state_of(idem: &Idempotency, key: &str) -> State {
    idem.status(Global, key).await.unwrap().state()
}

async fn close(idem: &Idempotency, key: &str) -> State {
    let status = idem.status(Global, key).close_if_absent();
    status.await.unwrap().state()
}

async fn a_key_is_either_closed_or_run_however_the_two_race(backend: Backend) {
    let (idem, probe) = (patient(&backend), Probe::default());
    let server = serve(&idem, &probe).await;
    let race = async |turn: usize| {
        let key = turn.to_string();
        let late = async {
            if turn % 2 == 1 {
                server.request("GET", "/status/0").await;
            }
            close(&idem, &key).await
        };
        let (reply, state) = tokio::join!(server.post("/pay", &key).into_future(), late);
        let is_closed = state == State::Closed;
        reply.is(if is_closed { "410 key_closed" } else { "201" });
        assert!(is_closed || matches!(state, State::InProgress | State::Answered));
        usize::from(!is_closed)
    };
    let ran: usize = join_all((0..16).map(race)).await.into_iter().sum();
    assert_eq!(probe.runs(), ran);

    for _ in 0..2 {
        assert_eq!(close(&idem, "k").await, State::Closed);
    }
    for (path, key) in [("/pay", "k"), ("/reruns", "k, k"), ("/pay", "\"k, k\"")] {
        server.post(path, key).await.is("410 key_closed");
    }
    let closed = report(&idem, "k").await;
    assert_eq!(closed.state, admin::State::Closed);
    assert!(closed.expires_in > Duration::from_hours(30 * 24 - 1));
    let released = idem.admin().force().release(id(&idem, "k")).await;
    assert!(matches!(released, Err(AdminError::Closed)));
    assert_eq!(probe.runs(), ran);
}

#[tokio::test]
async fn it_shows_a_response_only_to_its_own_scope_and_runs_nothing() {
    let (idem, probe) = (Idempotency::memory(), Probe::holding());
    let server = serve(&idem, &probe).await;
    let asks = async |user| {
        let reply = server
            .request("GET", "/status/k")
            .header("user", user)
            .await;
        assert_eq!(reply.headers["cache-control"], "no-store");
        reply
    };
    asks("alice").await.is("404 key_unknown");
    let first = server.post("/mine", "k").spawn();
    probe.started(1).await;
    asks("alice").await.is("409 in_progress");
    probe.release_all();
    first.await.unwrap().is("201");
    asks("alice").await.is("201 replayed").says("run 1");
    asks("bob").await.is("404 key_unknown");
    assert_eq!(
        (state_of(&idem, "k").await, probe.runs()),
        (State::Absent, 1)
    );

    idem.status("bob", "k").close_if_absent().await.unwrap();
    server.post("/mine", "k").await.is("201 replayed");
    server.post("/refunds", "k").await.is("201");
    let refund = idem.status(Global, "k").namespace("refunds").await;
    assert_eq!(refund.unwrap().state(), State::Answered);
    for (scope, key, code) in [
        ("", "k", Code::Misconfigured),
        ("bob", "", Code::KeyInvalid),
    ] {
        assert_eq!(idem.status(scope, key).await.unwrap_err().code(), code);
    }
}

#[tokio::test]
async fn only_a_failure_that_has_done_nothing_counts_as_absent() {
    for (route, end, expected) in [
        ("/pay", End::Status(402), State::Failed),
        ("/pay", End::SaysRetryable(502), State::Failed),
        ("/pay", End::SaysForget(422), State::Absent),
        ("/pay", End::Status(500), State::Unknown),
        ("/reruns", End::Status(500), State::Unknown),
        ("/declines", End::Status(402), State::Answered),
        ("/declines", End::Status(303), State::Unknown),
    ] {
        let idem = Idempotency::memory();
        let server = serve(&idem, &Probe::default()).await;
        let path = first_run(route, end);
        server.post(&path, "k").await;
        assert_eq!(state_of(&idem, "k").await, expected, "{path}");
        let closes = matches!(expected, State::Failed | State::Absent);
        assert_eq!(close(&idem, "k").await == State::Closed, closes, "{path}");
        assert_eq!(
            server.post(&path, "k").await.status == 410,
            closes,
            "{path}"
        );
    }
}

#[tokio::test]
async fn a_refusal_does_not_clear_an_earlier_error() {
    #[idempotent(scope = global, on_crash = rerun)]
    async fn pay(attempt: Attempt, Path(first): Path<u16>) -> StatusCode {
        StatusCode::from_u16(if attempt.number() == 1 { first } else { 409 }).unwrap()
    }
    let idem = Idempotency::memory();
    let app = Router::new()
        .route("/{first}", post(pay))
        .layer(idem.layer());
    for (path, expected) in [("/500", State::Unknown), ("/402", State::Failed)] {
        for _ in 0..3 {
            ask(&app, path, path).await;
            assert_eq!(state_of(&idem, path).await, expected);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn while_an_undo_keeps_failing_it_gives_the_refusal() {
    let (idem, shop) = (Idempotency::memory(), Shop::default());
    shop.outside.set("refund", Status(503));
    shop.decide(false);
    ask(&shop.open(&idem), "/confirms", "k").await.is("202");
    becomes(&idem, "k", Some(admin::State::Waiting)).await;
    let status = idem.status(Global, "k").await.unwrap();
    assert_eq!(
        status.into_response().status(),
        StatusCode::PAYMENT_REQUIRED
    );
}

#[tokio::test(start_paused = true)]
async fn it_follows_a_request_through_its_replies_without_making_it_look() {
    let (idem, shop) = (Idempotency::memory(), Shop::default());
    shop.outside.set("mail", Status(422));
    let app = shop.open(&idem);
    let told = async || {
        let status = idem.status(Global, "k").close_if_absent().await.unwrap();
        (status.state(), status.into_response().status().as_u16())
    };
    ask(&app, "/confirms", "k").await.is("202");
    asleep(&idem, "k", 1).await;
    assert_eq!(
        (told().await, shop.looks.runs()),
        ((State::InProgress, 202), 1)
    );
    shop.decide(true);
    given_up(&idem, "k").await;
    assert_eq!(told().await, (State::Answered, 200));
    idem.admin().resolve(id(&idem, "k"), ()).await.unwrap();
    completed(&idem, "k").await;
    assert_eq!(told().await, (State::Answered, 200));
}
