//! The gateway over HTTP, in Stripe's wire format.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    Form, Json, Router,
    extract::{Path, State},
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use gateway::{Answer, Bank, Card, Delivery, Error, Gateway, Intent};
use serde_json::{Value, json};
use tokio::sync::watch;

type Fields = BTreeMap<String, String>;

#[derive(Clone)]
pub struct Wire {
    pub gateway: Gateway,
    /// While this is true, each request that changes an existing intent has its effect, and then hangs.
    pub is_hanging: Arc<watch::Sender<bool>>,
}

impl Wire {
    pub fn routes(&self) -> Router {
        Router::new()
            .route("/v1/payment_intents", post(create))
            .route("/v1/payment_intents/{id}", get(retrieve))
            .route("/v1/payment_intents/{id}/confirm", post(confirm))
            .route("/v1/payment_intents/{id}/cancel", post(cancel))
            .route("/v1/refunds", post(refund))
            .with_state(self.clone())
    }

    async fn after_any_hang(&self, answer: Result<Value, Error>) -> Response {
        _ = self.is_hanging.subscribe().wait_for(|it| !it).await;
        respond(answer)
    }
}

fn key(headers: &HeaderMap) -> Option<&str> {
    assert_eq!(headers["authorization"], "Bearer sk_test_dummy");
    headers.get("idempotency-key")?.to_str().ok()
}

async fn create(
    State(wire): State<Wire>,
    headers: HeaderMap,
    Form(fields): Form<Fields>,
) -> Response {
    let metadata = fields.iter().filter_map(|(name, value)| {
        let name = name.strip_prefix("metadata[")?.strip_suffix(']')?;
        Some((name.to_owned(), value.clone()))
    });
    let cents = fields["amount"].parse().unwrap();
    let created = wire
        .gateway
        .create(key(&headers), "", cents, metadata.collect());
    respond(created.await.map(|intent| intent.to_wire()))
}

async fn retrieve(State(wire): State<Wire>, Path(id): Path<String>) -> Response {
    respond(wire.gateway.retrieve(&id).await.map(|it| it.to_wire()))
}

async fn confirm(
    State(wire): State<Wire>,
    Path(id): Path<String>,
    headers: HeaderMap,
    Form(fields): Form<Fields>,
) -> Response {
    let mut card = Card::default();
    for part in fields["payment_method"].split(' ') {
        match part {
            "pm_card_visa" => {}
            "pm_card_chargeDeclined" => card.bank = Bank::Declines,
            "pm_card_threeDSecure2Required" => card.bank = Bank::Asks,
            "unanswered" => card.answer = Answer::Lost,
            "failing" => card.answer = Answer::Failure,
            "doubled" => card.webhooks = Delivery::Doubled,
            "lost" => card.webhooks = Delivery::Lost,
            _ => {
                return refusal(
                    StatusCode::BAD_REQUEST,
                    "invalid_request_error",
                    "resource_missing",
                );
            }
        }
    }
    let confirmed = wire.gateway.confirm(key(&headers), &id, card).await;
    wire.after_any_hang(confirmed.map(|it| it.to_wire())).await
}

async fn cancel(State(wire): State<Wire>, Path(id): Path<String>, headers: HeaderMap) -> Response {
    let cancelled = wire.gateway.cancel(key(&headers), &id).await;
    wire.after_any_hang(cancelled.map(|it| it.to_wire())).await
}

async fn refund(
    State(wire): State<Wire>,
    headers: HeaderMap,
    Form(fields): Form<Fields>,
) -> Response {
    let refunded = wire
        .gateway
        .refund(key(&headers), &fields["payment_intent"]);
    let refund = |it: Intent| json!({ "id": "re_1", "object": "refund", "amount": it.cents, "created": 0, "currency": "usd", "status": "succeeded" });
    wire.after_any_hang(refunded.await.map(refund)).await
}

fn respond(answer: Result<Value, Error>) -> Response {
    let invalid = |code| (StatusCode::BAD_REQUEST, "invalid_request_error", code);
    let (status, kind, code) = match answer {
        Ok(object) => return Json(object).into_response(),
        // It is a proxy's, and so is not JSON.
        Err(Error::NoAnswer) => return StatusCode::GATEWAY_TIMEOUT.into_response(),
        Err(Error::CardDeclined) => (StatusCode::PAYMENT_REQUIRED, "card_error", "card_declined"),
        Err(Error::KeyInUse) => (
            StatusCode::CONFLICT,
            "invalid_request_error",
            "idempotency_key_in_use",
        ),
        Err(Error::KeyReused) => (StatusCode::BAD_REQUEST, "idempotency_error", ""),
        Err(Error::UnexpectedState) => invalid("payment_intent_unexpected_state"),
        Err(Error::AlreadyRefunded) => invalid("charge_already_refunded"),
        Err(Error::NoSuchIntent) => (
            StatusCode::NOT_FOUND,
            "invalid_request_error",
            "resource_missing",
        ),
        Err(Error::Internal) => (StatusCode::INTERNAL_SERVER_ERROR, "api_error", ""),
    };
    refusal(status, kind, code)
}

fn refusal(status: StatusCode, kind: &str, code: &str) -> Response {
    let code = Some(code).filter(|code| !code.is_empty());
    (
        status,
        Json(json!({ "error": { "type": kind, "code": code } })),
    )
        .into_response()
}
