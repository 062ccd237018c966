//! Taking a payment.

use axum::{Json, extract::State, http::StatusCode};
use idem_runtime::{Attempt, idempotent};

use crate::{
    Shop,
    auth::User,
    error::ShopError,
    gateway::Simulate,
    orders::{Cart, Order},
};

/// Safe to run again after a crash at any line: each effect is behind a key, or in the transaction.
#[idempotent(ttl = "24h", scope = user, on_crash = rerun, lease = "5s")]
pub async fn checkout(
    user: User,
    State(shop): State<Shop>,
    attempt: Attempt,
    simulate: Simulate,
    Json(cart): Json<Cart>,
) -> Result<(StatusCode, Json<Order>), ShopError> {
    // A step, so that a later attempt cannot find a new price, or no stock, for what is paid for.
    let total = attempt.step("price", cart.price(&shop.books)).await?;

    // The step spares the gateway a second call. The key covers a crash before the step is saved.
    let key = attempt.downstream_key("charge");
    let charge = attempt.step("charge", shop.gateway.charge(&key, &user, total, simulate)).await?;

    let mut entry = shop.books.begin(Some(&attempt)).await?;
    let order = cart.place(entry.connection(), &user, &charge).await?;
    entry.finish().await?;
    Ok((StatusCode::CREATED, Json(order)))
}

/// The same without idem, for the page to show a double charge. Do not copy this one.
pub async fn unguarded(
    user: User,
    State(shop): State<Shop>,
    simulate: Simulate,
    Json(cart): Json<Cart>,
) -> Result<(StatusCode, Json<Order>), ShopError> {
    let total = cart.price(&shop.books).await?;
    let charge = shop.gateway.charge(&uuid::Uuid::new_v4().to_string(), &user, total, simulate).await?;

    let mut entry = shop.books.begin(None).await?;
    let order = cart.place(entry.connection(), &user, &charge).await?;
    entry.finish().await?;
    Ok((StatusCode::CREATED, Json(order)))
}
