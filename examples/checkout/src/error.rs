//! Every way in which a request fails. A 4xx takes a checkout back, and after a 5xx the shop goes
//! on with it.

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use idem_runtime::AttemptError;
use serde_json::json;

use crate::simulation::EVENTS;

#[derive(Debug, thiserror::Error)]
pub enum ShopError {
    #[error("send `Authorization: Bearer alice`; in this demo any name signs in")]
    SignedOut,
    #[error("a cart has 1 to 50 lines, each for another product and with a quantity of at least 1")]
    BadCart,
    #[error("X-Simulate is one or two of {}", EVENTS.map(|(name, _)| name).join(", "))]
    BadSimulation,
    #[error("{0:?} is not for sale in that quantity")]
    Unavailable(String),
    #[error("you have no such order")]
    NoSuchOrder,
    #[error("the order has been refunded already")]
    AlreadyRefunded,
    #[error("the card was declined")]
    Declined,
    #[error("the payment was refused at the bank")]
    NotConfirmed,
    #[error("nobody answered the bank in time")]
    Abandoned,
    #[error("the bank is not asking about this payment")]
    NotAsked,
    #[error("{0}; retry with the same key")]
    Gateway(#[from] gateway::Error),
    #[error("the simulated mail server is down")]
    MailDown,
    #[error("the shop had a simulated failure after the charge")]
    Outage,
    #[error("the order could not be written")]
    Unwritable,
    #[error("the database is unavailable; retry with the same key")]
    Database(#[from] sqlx::Error),
    #[error(transparent)]
    Attempt(#[from] AttemptError),
}

impl IntoResponse for ShopError {
    fn into_response(self) -> Response {
        let detail = self.to_string();
        let (status, code) = match self {
            Self::SignedOut => (StatusCode::UNAUTHORIZED, "signed_out"),
            Self::BadCart => (StatusCode::UNPROCESSABLE_ENTITY, "bad_cart"),
            Self::BadSimulation => (StatusCode::BAD_REQUEST, "bad_simulation"),
            Self::Unavailable(_) => (StatusCode::UNPROCESSABLE_ENTITY, "unavailable"),
            Self::NoSuchOrder => (StatusCode::NOT_FOUND, "no_such_order"),
            Self::AlreadyRefunded => (StatusCode::UNPROCESSABLE_ENTITY, "already_refunded"),
            Self::Declined => (StatusCode::PAYMENT_REQUIRED, "declined"),
            Self::NotConfirmed => (StatusCode::PAYMENT_REQUIRED, "not_confirmed"),
            Self::Abandoned => (StatusCode::PAYMENT_REQUIRED, "abandoned"),
            Self::NotAsked => (StatusCode::CONFLICT, "not_asked"),
            Self::Gateway(_) => (StatusCode::SERVICE_UNAVAILABLE, "gateway"),
            Self::MailDown => (StatusCode::SERVICE_UNAVAILABLE, "mail_down"),
            Self::Outage => (StatusCode::INTERNAL_SERVER_ERROR, "outage"),
            Self::Unwritable => (StatusCode::UNPROCESSABLE_ENTITY, "unwritable"),
            Self::Database(error) => {
                tracing::error!(%error, "a query failed");
                (StatusCode::SERVICE_UNAVAILABLE, "database")
            }
            Self::Attempt(error) => return error.into_response(),
        };
        (status, Json(json!({ "code": code, "detail": detail }))).into_response()
    }
}
