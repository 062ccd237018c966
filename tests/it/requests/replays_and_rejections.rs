//! One request, and every rejection.

use std::time::Duration;

use axum::{Json, Router, extract::State, http::StatusCode, routing::post};
use futures_util::future::join_all;
use idem_runtime::{Idempotency, admin, idempotent};
use idem_tests::{Backend, Logs, Probe, Server, on_stores, until};
use serde_json::{Value, json};

use crate::support::{
    becomes, renewed, routes,
    script::{End::*, first_run},
    serve, serve_routes,
};

on_stores!(all:
    a_hundred_simultaneous_duplicates_run_once,
    a_changed_request_is_refused_and_the_original_still_replays,
    users_never_see_each_others_responses,
    a_retry_runs_only_after_a_failure_that_says_nothing_happened,
    a_ttl_shorter_than_the_handler_does_not_free_the_key,
    a_handler_whose_client_leaves_runs_to_its_end,
);

async fn a_hundred_simultaneous_duplicates_run_once(backend: Backend) {
    let probe = Probe::holding();
    let server = serve(&backend.idem(), &probe).await;
    let calls: Vec<_> = (0..100).map(|_| server.post("/pay", "k").spawn()).collect();
    until("99 are answered", async || {
        calls.iter().filter(|call| call.is_finished()).count() == 99
    })
    .await;
    probe.release_all();

    let (ran, refused): (Vec<_>, Vec<_>) = join_all(calls)
        .await
        .into_iter()
        .flatten()
        .partition(|reply| reply.status == 201);
    assert_eq!((ran.len(), refused.len(), probe.runs()), (1, 99, 1));
    for reply in refused {
        assert_eq!(reply.is("409 in_progress").headers["retry-after"], "1");
    }
    server
        .post("/pay", "k")
        .await
        .is("201 replayed")
        .says("run 1");
}

async fn a_changed_request_is_refused_and_the_original_still_replays(backend: Backend) {
    let probe = Probe::default();
    let server = serve(&backend.idem(), &probe).await;
    server.post("/pay", "k").json("1").await.is("201");
    server
        .post("/pay", "k")
        .json("2")
        .await
        .is("400 key_reused");
    server
        .post("/other", "k")
        .json("1")
        .await
        .is("400 key_reused");
    server
        .post("/pay?a=1", "k")
        .json("1")
        .await
        .is("400 key_reused");
    server
        .request("PUT", "/pay")
        .header("idempotency-key", "k")
        .json("1")
        .await
        .is("400 key_reused");
    server
        .post("/pay", "k")
        .json("1")
        .await
        .is("201 replayed")
        .says("run 1");
    server
        .post("/refunds", "k")
        .json("1")
        .await
        .is("201")
        .says("run 2");
    server
        .post("/pay", "K")
        .json("1")
        .await
        .is("201")
        .says("run 3");
}

async fn users_never_see_each_others_responses(backend: Backend) {
    let probe = Probe::default();
    let server = serve(&backend.idem(), &probe).await;
    for verdict in ["201", "201 replayed"] {
        for (user, run) in [("alice", "run 1"), ("bob", "run 2"), ("global", "run 3")] {
            server
                .post("/mine", "k")
                .header("user", user)
                .await
                .is(verdict)
                .says(run);
        }
    }
    server.post("/pay", "k").await.is("201").says("run 4");
    let other_application = serve(&backend.builder().prefix("other").build(), &probe).await;
    other_application
        .post("/pay", "k")
        .await
        .is("201")
        .says("run 5");
}

async fn a_retry_runs_only_after_a_failure_that_says_nothing_happened(backend: Backend) {
    for (ref path, first, second) in [
        (first_run("/pay", Status(500)), "500", "500 outcome_unknown"),
        (first_run("/pay", Status(408)), "408", "500 outcome_unknown"),
        (first_run("/pay", Status(425)), "425", "201"),
        (first_run("/pay", Status(429)), "429", "201"),
        (first_run("/pay", SaysRetryable(502)), "502", "201"),
        (first_run("/retries", Status(500)), "500", "201"),
        (
            first_run("/retries", Status(408)),
            "408",
            "500 outcome_unknown",
        ),
        (
            first_run("/retries", SaysUnknown(504)),
            "504",
            "500 outcome_unknown",
        ),
        (first_run("/all_but_503", Status(503)), "503", "201"),
        (
            first_run("/all_but_503", Status(502)),
            "502",
            "502 replayed",
        ),
        (first_run("/reruns", Status(500)), "500", "201"),
        (first_run("/reruns", Status(408)), "408", "201"),
        (first_run("/pay", Status(402)), "402", "201"),
        ("/pay".into(), "201", "201 replayed"),
        (first_run("/declines", Status(402)), "402", "402 replayed"),
        (
            first_run("/declines", Status(500)),
            "500",
            "500 outcome_unknown",
        ),
        (first_run("/all", Status(500)), "500", "500 replayed"),
        (first_run("/pay", SaysFinal(402)), "402", "402 replayed"),
        (first_run("/all", SaysRetryable(202)), "202", "201"),
        (
            first_run("/all", SaysUnknown(504)),
            "504",
            "500 outcome_unknown",
        ),
        (first_run("/reruns", SaysUnknown(504)), "504", "201"),
    ] {
        let probe = Probe::default();
        let server = serve(&backend.idem(), &probe).await;
        server.post(path, path).await.is(first);
        server
            .post(path, path)
            .json("{}")
            .await
            .is("400 key_reused");
        server.post(path, path).await.is(second);
        assert_eq!(probe.runs(), if second == "201" { 2 } else { 1 }, "{path}");
    }
}

async fn a_ttl_shorter_than_the_handler_does_not_free_the_key(backend: Backend) {
    let (idem, probe) = (backend.idem(), Probe::holding());
    let server = serve(&idem, &probe).await;
    let first = server.post("/brief", "k").spawn();
    probe.started(1).await;
    renewed(&idem, "k", 4).await;
    server.post("/brief", "k").await.is("409 in_progress");
    probe.release_all();
    first.await.unwrap().is("201");

    becomes(&idem, "k", None).await;
    server
        .post("/brief", "k")
        .json("{}")
        .await
        .is("201")
        .says("run 2");
}

async fn a_handler_whose_client_leaves_runs_to_its_end(backend: Backend) {
    let (idem, probe) = (backend.idem(), Probe::holding());
    let server = serve(&idem, &probe).await;
    let first = server.post("/pay", "k").spawn();
    probe.started(1).await;
    first.abort();
    server.serving(0).await;
    server.post("/pay", "k").await.is("409 in_progress");
    probe.release_all();
    becomes(&idem, "k", Some(admin::State::Completed)).await;
    server
        .post("/pay", "k")
        .await
        .is("201 replayed")
        .says("run 1");
}

#[tokio::test]
async fn a_missing_or_invalid_key_runs_nothing() {
    let probe = Probe::default();
    let server = serve(&Idempotency::memory(), &probe).await;
    let problem = server
        .request("POST", "/pay")
        .await
        .is("400 key_missing")
        .json();
    assert_eq!(
        (&problem["type"], &problem["title"], &problem["status"]),
        (&json!("about:blank"), &json!("Bad Request"), &json!(400))
    );
    assert!(
        problem["detail"]
            .as_str()
            .unwrap()
            .contains("Idempotency-Key")
    );
    for key in [
        "",
        "undefined",
        "null",
        "[object Object]",
        "\"open",
        "a\tb",
        &"k".repeat(256),
    ] {
        server.post("/pay", key).await.is("400 key_invalid");
        server.post("/optional", key).await.is("400 key_invalid");
    }
    server
        .post("/pay", "a")
        .header("idempotency-key", "b")
        .await
        .is("400 key_invalid");
    assert!(
        server
            .post("/webhook", "k")
            .await
            .is("400 key_missing")
            .text()
            .contains("webhook-id")
    );
    assert_eq!(probe.runs(), 0);

    for verdict in ["201", "201 replayed"] {
        server
            .request("POST", "/webhook")
            .header("Webhook-Id", "k")
            .await
            .is(verdict);
    }
}

#[tokio::test]
async fn an_optional_request_with_no_key_stores_nothing() {
    let store = idem_runtime::store::MemoryStore::new();
    let server = serve(
        &Idempotency::builder(store.clone()).build(),
        &Probe::default(),
    )
    .await;
    server
        .request("POST", "/optional")
        .await
        .is("201")
        .says("run 1");
    server
        .request("POST", "/optional")
        .await
        .is("201")
        .says("run 2");
    assert_eq!(store.used(), 0);
    server.post("/optional", "k").await.is("201").says("run 3");
    server
        .post("/optional", "k")
        .await
        .is("201 replayed")
        .says("run 3");
}

#[tokio::test]
async fn extractors_answer_first_and_leave_the_key_free() {
    #[idempotent(scope = global)]
    async fn typed(Json(number): Json<u8>) -> String {
        number.to_string()
    }
    let server = serve_routes(
        routes().route("/typed", post(typed)),
        &Idempotency::memory(),
        &Probe::default(),
    )
    .await;
    server
        .request("POST", "/pay")
        .header("user", "nobody")
        .await
        .is("401");
    server
        .post("/pay", "a")
        .header("user", "nobody")
        .await
        .is("401");
    server.post("/pay", "a").await.is("201");
    server
        .post("/pay", "a")
        .header("user", "nobody")
        .await
        .is("401");
    server.request("POST", "/typed").json("?").await.is("400");
    server.post("/typed", "b").json("256").await.is("422");
    server
        .post("/typed", "b")
        .json("7")
        .await
        .is("200")
        .says("7");
}

#[tokio::test]
async fn a_misconfigured_handler_does_not_run_and_the_log_names_the_fix() {
    #[idempotent(scope = global, ttl = Duration::ZERO)]
    async fn timeless(State(probe): State<Probe>) {
        probe.run().await;
    }
    let (logs, probe) = (Logs::capture(), Probe::default());
    let no_layer = Server::start(routes().with_state(probe.clone())).await;
    no_layer.post("/pay", "k").await.is("500 misconfigured");
    no_layer
        .request("POST", "/optional")
        .await
        .is("500 misconfigured");
    logs.assert_has(".layer(idem.layer())");

    let server = serve_routes(
        routes().route("/timeless", post(timeless)),
        &Idempotency::memory(),
        &probe,
    )
    .await;
    server
        .post("/mine", "k")
        .header("user", "")
        .await
        .is("500 misconfigured");
    logs.assert_has("the scope is empty");
    server.post("/timeless", "k").await.is("500 misconfigured");
    logs.assert_has("longer than zero");
    assert_eq!(probe.runs(), 0);
}

#[tokio::test]
async fn an_expression_can_be_the_key_or_stand_for_the_body() {
    #[idempotent(scope = global, key = event["id"].as_str(), fingerprint = (event["total"], 1))]
    async fn event(State(probe): State<Probe>, Json(event): Json<Value>) -> String {
        probe.run().await.to_string()
    }
    let server = serve_routes(
        Router::new().route("/", post(event)),
        &Idempotency::memory(),
        &Probe::default(),
    )
    .await;
    let send = |body| server.post("/", "ignored").json(body);
    send(r#"{"id":"a","total":5,"sent":1}"#)
        .await
        .is("200")
        .says("1");
    send(r#"{"id":"a","total":5.0,"sent":2}"#)
        .await
        .is("200 replayed")
        .says("1");
    send(r#"{"id":"a","total":6}"#).await.is("400 key_reused");
    send(r#"{"id":"b","total":5}"#).await.is("200").says("2");
    send(r#"{"total":5}"#).await.is("400 key_missing");
    send(r#"{"id":""}"#).await.is("400 key_invalid");
}

#[tokio::test]
async fn rejections_take_the_applications_shape() {
    let idem = Idempotency::builder(idem_runtime::store::MemoryStore::new())
        .key_reused_status(StatusCode::UNPROCESSABLE_ENTITY)
        .render_rejection(|rejection| {
            (
                rejection.status(),
                Json(json!({ "error": rejection.code().as_str() })),
            )
        })
        .build();
    let probe = Probe::holding();
    let server = serve(&idem, &probe).await;
    let _first = server.post("/pay", "k").spawn();
    probe.started(1).await;
    server
        .post("/other", "k")
        .await
        .is("422")
        .says(r#"{"error":"key_reused"}"#);
    let busy = server.post("/pay", "k").await.is("409");
    assert_eq!(
        (busy.text(), &busy.headers["retry-after"]),
        (r#"{"error":"in_progress"}"#, &"1".parse().unwrap())
    );
}

#[tokio::test]
async fn the_advice_for_a_type_that_is_no_scope_compiles_and_shares_nothing() {
    #[derive(serde::Deserialize)]
    struct Account {
        id: u64,
    }
    #[idempotent(scope = user.as_ref().ok_or(StatusCode::UNAUTHORIZED)?.id)]
    async fn maybe(Json(user): Json<Option<Account>>) -> Result<(), StatusCode> {
        Ok(())
    }
    #[idempotent(scope = id.to_string())]
    async fn text(Json(id): Json<char>) {}
    #[idempotent(scope = address)]
    async fn address(Json(address): Json<std::net::IpAddr>) {}

    let routes = Router::new()
        .route("/maybe", post(maybe))
        .route("/text", post(text))
        .route("/address", post(address));
    let server = serve_routes(routes, &Idempotency::memory(), &Probe::default()).await;
    server.post("/maybe", "k").json("null").await.is("401");
    for verdict in ["200", "200 replayed"] {
        for (path, body) in [
            ("/maybe", r#"{"id":1}"#),
            ("/maybe", r#"{"id":2}"#),
            ("/text", r#""a""#),
            ("/address", r#""192.0.2.1""#),
            ("/address", r#""2001:db8::1""#),
        ] {
            server.post(path, "k").json(body).await.is(verdict);
        }
    }
}
