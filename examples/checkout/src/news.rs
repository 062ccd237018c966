//! How the page and the gateway's webhooks reach a checkout that is under way.

use axum::{
    extract::{Path, State},
    http::{HeaderMap, StatusCode},
};
use gateway::Webhook;
use idem_runtime::{Idempotency, Rejection, status::Status};

use crate::auth::User;

/// Says where a purchase stands, and runs nothing.
pub async fn status(
    user: User,
    State(idem): State<Idempotency>,
    Path(key): Path<String>,
) -> Result<Status, Rejection> {
    idem.status(user, key).await
}

/// As `status`, but a 404 is proof: a request that is still on its way will be refused.
pub async fn close(
    user: User,
    State(idem): State<Idempotency>,
    Path(key): Path<String>,
) -> Result<Status, Rejection> {
    idem.status(user, key).close_if_absent().await
}

/// A webhook only says when to look at the gateway, so it may come early, twice or never.
pub async fn webhook(
    State(idem): State<Idempotency>,
    headers: HeaderMap,
    body: String,
) -> Result<(), StatusCode> {
    let signature = headers.get("stripe-signature");
    let signature = signature.and_then(|value| value.to_str().ok());
    let signature = signature.unwrap_or_default().into();
    let metadata = Webhook { signature, body }.verify();
    let metadata = metadata.ok_or(StatusCode::BAD_REQUEST)?;
    if let Some(record) = metadata.get("record").and_then(|id| id.parse().ok()) {
        idem.wake(record).await?;
    }
    Ok(())
}
