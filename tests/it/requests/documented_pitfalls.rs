//! What the manual warns of, as it describes it.

use axum::{
    Extension, Json, Router,
    middleware::map_response,
    response::{IntoResponse, Redirect, Response},
    routing::post,
};
use idem_runtime::{Idempotency, idempotent};
use idem_tests::Probe;
use serde::{Deserialize, Serialize};

use crate::support::{routes, serve, serve_routes};

#[tokio::test]
async fn a_field_that_a_deploy_adds_changes_a_fingerprint() {
    #[derive(Serialize, Deserialize)]
    struct Old {
        cents: u64,
    }
    #[derive(Serialize, Deserialize)]
    struct New {
        cents: u64,
        coupon: Option<String>,
    }
    #[idempotent(scope = global, fingerprint = order)]
    async fn old(Json(order): Json<Old>) {}
    #[idempotent(scope = global, fingerprint = order)]
    async fn new(Json(order): Json<New>) {}

    let idem = Idempotency::memory();
    for (handler, verdict) in [(post(old), "200"), (post(new), "400 key_reused")] {
        let server =
            serve_routes(Router::new().route("/", handler), &idem, &Probe::default()).await;
        server
            .post("/", "k")
            .json(r#"{"cents":1}"#)
            .await
            .is(verdict);
    }
}

#[tokio::test]
async fn a_handler_on_any_method_guards_the_safe_ones_too() {
    let server = serve(&Idempotency::memory(), &Probe::default()).await;
    for method in ["GET", "OPTIONS"] {
        server.request(method, "/pay").await.is("400 key_missing");
    }
}

#[tokio::test]
async fn a_redirect_that_keeps_the_key_needs_a_namespace() {
    #[idempotent(scope = global)]
    async fn moved(to: String) -> Redirect {
        Redirect::temporary(&to)
    }
    let server = serve_routes(
        routes().route("/", post(moved)),
        &Idempotency::memory(),
        &Probe::default(),
    )
    .await;
    let follower = reqwest::Client::builder().no_proxy().build().unwrap();
    for (to, verdict) in [("/pay", "400 key_reused"), ("/refunds", "201")] {
        idem_tests::Call(follower.post(server.url("/")).body(to))
            .header("Idempotency-Key", to)
            .await
            .is(verdict);
    }
}

#[tokio::test]
async fn a_replay_has_a_credential_in_a_header_and_no_extension() {
    #[derive(Clone)]
    struct Billable;
    #[idempotent(scope = global)]
    async fn sign_up() -> impl IntoResponse {
        (Extension(Billable), [("x-api-token", "secret")], ())
    }
    let show = map_response(async |response: Response| {
        (
            [(
                "billable",
                response
                    .extensions()
                    .get::<Billable>()
                    .is_some()
                    .to_string(),
            )],
            response,
        )
    });
    let routes = Router::new().route("/", post(sign_up)).layer(show);
    let server = serve_routes(routes, &Idempotency::memory(), &Probe::default()).await;
    for billable in ["true", "false"] {
        let reply = server.post("/", "k").await;
        assert_eq!(
            [&reply.headers["billable"], &reply.headers["x-api-token"]],
            [billable, "secret"]
        );
    }
}
