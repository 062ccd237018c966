//! Other attributes, routers and layers around an annotated handler.

use std::time::Duration;

use axum::{
    Json, Router,
    extract::{Request, State},
    handler::Handler,
    http::StatusCode,
    response::Response,
    routing::post,
};
use axum_extra::routing::{RouterExt, TypedPath};
use idem_runtime::{Attempt, Idempotency, idempotent};
use idem_tests::{Logs, Probe, Server};
use serde::Deserialize;
use tower_http::{compression::CompressionLayer, timeout::TimeoutLayer};

use crate::support::{User, routes, serve_routes};

#[axum::debug_handler]
#[tracing::instrument(skip(user, probe))]
#[idempotent(scope = user)]
async fn below_both(user: User, State(probe): State<Probe>) -> String {
    tracing::info!("in the body");
    probe.run().await.to_string()
}

#[idempotent(scope = user)]
#[tracing::instrument(skip(user, probe))]
#[axum::debug_handler]
async fn above_both(user: User, State(probe): State<Probe>) -> String {
    tracing::info!("in the body");
    probe.run().await.to_string()
}

#[tracing::instrument(skip(body), err(Debug))]
#[idempotent(scope = global, key = body)]
#[axum::debug_handler]
async fn between(Json(body): Json<u8>) -> Result<impl axum::response::IntoResponse, StatusCode> {
    body.checked_sub(1).map(Json).ok_or(StatusCode::BAD_REQUEST)
}

#[idempotent(scope = global)]
#[axum::debug_handler]
#[tracing::instrument]
async fn no_parameters() {}

#[derive(TypedPath, Deserialize)]
#[typed_path("/orders/{id}")]
struct OrderPath {
    id: u32,
}

#[derive(TypedPath, Deserialize)]
#[typed_path("/carts/{id}")]
struct CartPath {
    id: u32,
}

#[idempotent(scope = id)]
async fn path_alone(OrderPath { id }: OrderPath) -> String {
    id.to_string()
}

#[idempotent(scope = path.id)]
async fn path_first(path: CartPath, body: String) -> String {
    body
}

#[tokio::test]
async fn attributes_compose_in_either_order_and_typed_paths_route() {
    let logs = Logs::capture();
    let routes = Router::new()
        .route("/below", post(below_both))
        .route("/above", post(above_both))
        .route("/between", post(between))
        .route("/none", post(no_parameters))
        .typed_post(path_alone)
        .typed_post(path_first);
    let server = serve_routes(
        Router::new().nest("/v1", routes),
        &Idempotency::memory(),
        &Probe::default(),
    )
    .await;
    for (path, text) in [
        ("below", "1"),
        ("above", "2"),
        ("between", "6"),
        ("none", ""),
        ("orders/5", "5"),
        ("carts/5", "7"),
    ] {
        for verdict in ["200", "200 replayed"] {
            server
                .post(&format!("/v1/{path}"), path)
                .json("7")
                .await
                .is(verdict)
                .says(text);
        }
    }
    logs.assert_has("below_both: it::attribute::other_layers: in the body");
    logs.assert_has("above_both: it::attribute::other_layers: in the body");
}

#[tokio::test]
async fn each_client_gets_the_encoding_that_it_asked_for() {
    let compression = CompressionLayer::new()
        .compress_when(tower_http::compression::predicate::SizeAbove::new(0));
    let server = serve_routes(
        routes().layer(compression),
        &Idempotency::memory(),
        &Probe::default(),
    )
    .await;
    let gzipped = || server.post("/pay", "k").header("accept-encoding", "gzip");
    let first = gzipped().await.is("201");
    assert_eq!(first.headers["content-encoding"], "gzip");
    assert_eq!(gzipped().await.is("201 replayed").body, first.body);
    server
        .post("/pay", "k")
        .await
        .is("201 replayed")
        .says("run 1");
}

#[tokio::test]
async fn a_timeout_layer_answers_and_the_handler_runs_on_in_its_span() {
    let (logs, probe) = (Logs::capture(), Probe::holding());
    let in_span = axum::middleware::from_fn(|request, next: axum::middleware::Next| {
        tracing::Instrument::instrument(next.run(request), tracing::info_span!("request"))
    });
    let timeout =
        TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, Duration::from_millis(50));
    let app = routes()
        .layer(Idempotency::memory().layer())
        .layer(in_span)
        .layer(timeout);
    let server = Server::start(app.with_state(probe.clone())).await;
    server.post("/pay", "k").await.is("504");
    probe.release_all();
    server
        .retry("/pay", "k")
        .await
        .is("201 replayed")
        .says("run 1");
    assert_eq!(
        logs.count(
            "INFO",
            &["request:attempt{", "idempotent request outcome=\"ran\""]
        ),
        1
    );
}

#[tokio::test]
async fn a_handler_may_pass_its_request_on_to_another() {
    #[idempotent(scope = global, namespace = "inner")]
    async fn inner(State(probe): State<Probe>, attempt: Attempt) -> Result<String, StatusCode> {
        attempt
            .step("a", async { Ok(probe.run().await.to_string()) })
            .await
    }
    #[idempotent(scope = global, on_crash = rerun)]
    async fn outer(
        State(probe): State<Probe>,
        attempt: Attempt,
        request: Request,
    ) -> Result<Response, StatusCode> {
        let response = inner.call(request, probe).await;
        attempt.step("a", async { Ok::<_, StatusCode>(()) }).await?;
        if attempt.number() == 1 {
            Err(StatusCode::BAD_GATEWAY)
        } else {
            Ok(response)
        }
    }
    let probe = Probe::default();
    let server = serve_routes(
        Router::new().route("/", post(outer)),
        &Idempotency::memory(),
        &probe,
    )
    .await;
    server.post("/", "k").await.is("502");
    server.post("/", "k").await.says("1");
    assert_eq!(probe.runs(), 1);
}
