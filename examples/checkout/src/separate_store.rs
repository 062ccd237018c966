//! The two handlers as you write them when the keys are not in your database: in Redis, say.
//!
//! Each commits a transaction of its own, so a crash can fall between that commit and the stored
//! response. The next attempt then finds its writes made, and changes nothing.

use axum::{
    Json, Router,
    extract::{Path, State},
    http::StatusCode,
    routing::post,
};
use idem_runtime::{Attempt, Idempotency, idempotent};

use crate::{
    Shop,
    auth::User,
    error::ShopError,
    gateway::Simulate,
    orders::{Cart, Order},
};

pub fn routes(idem: &Idempotency, shop: &Shop) -> Router {
    idem.resume("checkout", checkout, shop.clone());
    Router::new()
        .route("/checkout", post(checkout))
        .route("/orders/{order}/refund", post(refund))
        .layer(idem.layer())
        .with_state(shop.clone())
}

#[idempotent(ttl = "24h", scope = user, on_crash = resume, lease = "5s")]
async fn checkout(
    user: User,
    State(shop): State<Shop>,
    attempt: Attempt,
    simulate: Simulate,
    Json(cart): Json<Cart>,
) -> Result<(StatusCode, Json<Order>), ShopError> {
    let total = attempt.step("price", cart.price(&shop.db)).await?;
    let key = attempt.downstream_key("charge");
    let charge = attempt.step("charge", shop.gateway.charge(&key, &user, total, simulate)).await?;
    simulate.outage(attempt.is_resumed())?;

    // A unique constraint allows one order for each charge.
    let mut tx = shop.db.begin_with("BEGIN IMMEDIATE").await?;
    let order = cart.place(&mut tx, &user, &charge, attempt.is_resumed()).await?;
    tx.commit().await?;
    Ok((StatusCode::CREATED, Json(order)))
}

#[idempotent(ttl = "7d", scope = (user, order_id), on_crash = rerun, lease = "5s")]
async fn refund(
    user: User,
    State(shop): State<Shop>,
    attempt: Attempt,
    Path(order_id): Path<i64>,
) -> Result<Json<Order>, ShopError> {
    let order = Order::find(&shop.db, &user, order_id).await?;
    let key = attempt.downstream_key("refund");
    attempt.step("refund", shop.gateway.refund(&key, &order.charge)).await?;

    // An order that is marked as refunded is not restocked again.
    let mut tx = shop.db.begin_with("BEGIN IMMEDIATE").await?;
    let order = order.refund(&mut tx).await?;
    tx.commit().await?;
    Ok(Json(order))
}
