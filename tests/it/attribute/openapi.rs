//! The generated OpenAPI documents.

use aide::axum::{
    ApiRouter,
    routing::{get, post, post_with},
};
use axum::{Json, extract::Path};
use idem_runtime::{
    Attempt, AttemptError, Global, Idempotency, Rejection, idempotent,
    openapi::{Interim, KeyHeader, Rejections},
    status::Status,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::OpenApi;

#[derive(Deserialize, utoipa::ToSchema, schemars::JsonSchema)]
struct Cart {
    id: u32,
}

#[derive(Serialize, utoipa::ToSchema, schemars::JsonSchema)]
struct Receipt {
    order: u32,
}

#[idempotent(scope = global)]
#[utoipa::path(post, path = "/pay", responses((status = 200, body = Receipt)))]
async fn pay(_attempt: Attempt, Json(cart): Json<Cart>) -> Result<Json<Receipt>, AttemptError> {
    Ok(Json(Receipt { order: cart.id }))
}

#[utoipa::path(post, path = "/below", params(KeyHeader), responses(Rejections, (status = 200, body = Receipt)))]
#[idempotent(scope = global)]
async fn below(Json(cart): Json<Cart>) -> Json<Receipt> {
    Json(Receipt { order: cart.id })
}

#[idempotent(scope = shop, header = "X-A-Rather-Long-Delivery-Id", optional)]
#[utoipa::path(post, path = "/hook/{shop}", params(("shop" = u32, Path)), responses((status = 409, description = "mine")))]
async fn hook(Path(shop): Path<u32>) {}

#[idempotent(scope = global, key = cart.id)]
#[utoipa::path(post, path = "/keyed", responses(Interim))]
async fn keyed(Json(cart): Json<Cart>) {}

#[utoipa::path(get, path = "/status", responses(Status))]
async fn status() -> Result<Status, Rejection> {
    Idempotency::memory().status(Global, "k").await
}

fn headers(operation: &Value) -> Vec<Value> {
    let parameters = operation["parameters"].as_array().into_iter().flatten();
    parameters
        .filter(|p| p["in"] == "header")
        .map(|p| json!([p["name"], p["required"] == true]))
        .collect()
}

fn check(document: &Value, paths: &[&str]) {
    for path in paths {
        let operation = &document["paths"][path]["post"];
        let schema = |of: &Value, kind: &str| of["content"][kind]["schema"].clone();
        assert_eq!(
            schema(&operation["requestBody"], "application/json")["$ref"],
            "#/components/schemas/Cart",
            "{document:#}"
        );
        assert_eq!(
            schema(&operation["responses"]["200"], "application/json")["$ref"],
            "#/components/schemas/Receipt"
        );
        assert_eq!(headers(operation), [json!(["Idempotency-Key", true])]);
        for (status, codes) in [
            ("400", json!(["key_missing", "key_invalid", "key_reused"])),
            ("409", json!(["in_progress"])),
            (
                "410",
                json!(["response_not_stored", "request_undone", "key_closed"]),
            ),
            ("413", json!(["request_too_large"])),
            ("500", json!(["outcome_unknown", "misconfigured"])),
            ("503", json!(["store_unavailable"])),
        ] {
            let response = &operation["responses"][status];
            assert_eq!(
                schema(response, "application/problem+json")["properties"]["code"]["enum"],
                codes,
                "{status} in {operation:#}"
            );
            assert_eq!(
                response["headers"]["Retry-After"].is_object(),
                matches!(status, "409" | "503")
            );
        }
    }
    assert_eq!(
        headers(&document["paths"]["/hook/{shop}"]["post"]),
        [json!(["X-A-Rather-Long-Delivery-Id", false])]
    );
    assert!(headers(&document["paths"]["/keyed"]["post"]).is_empty());
    assert!(document["paths"]["/keyed"]["post"]["responses"]["409"].is_object());
    let status = &document["paths"]["/status"]["get"]["responses"];
    for responses in [status, &document["paths"]["/keyed"]["post"]["responses"]] {
        assert!(responses["202"]["headers"]["Idempotent-Resuming"].is_object());
    }
    assert!(status["404"].to_string().contains("key_unknown"));
}

#[test]
fn utoipa_keeps_the_schemas_and_gains_the_header_and_the_rejections() {
    #[derive(OpenApi)]
    #[openapi(paths(pay, below, hook, keyed, status))]
    struct Api;
    let document = serde_json::to_value(Api::openapi()).unwrap();
    check(&document, &["/pay", "/below"]);
    assert_eq!(
        document["paths"]["/hook/{shop}"]["post"]["responses"]["409"]["description"],
        "mine"
    );
}

#[test]
fn aide_keeps_the_schemas_and_gains_the_header_and_the_rejections() {
    aide::generate::on_error(|error| panic!("{error}"));
    let mut document = aide::openapi::OpenApi::default();
    let router = ApiRouter::<()>::new()
        .api_route("/pay", post(pay))
        .api_route("/below", post(below));
    _ = router
        .api_route("/hook/{shop}", post(hook))
        .api_route(
            "/keyed",
            post_with(keyed, |it| it.id("keyed").response::<202, Interim>()),
        )
        .api_route("/status", get(status))
        .finish_api(&mut document);
    check(
        &serde_json::to_value(document).unwrap(),
        &["/pay", "/below"],
    );
}
