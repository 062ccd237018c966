//! Giving a payment back.

use axum::{
    Json,
    extract::{Path, State},
};
use idem_runtime::{Attempt, idempotent};

use crate::{Shop, auth::User, error::ShopError, orders::Order};

/// Support may retry days later, and may use one key, such as a ticket's number, for several
/// orders.
#[idempotent(ttl = "7d", scope = (user, order_id), on_crash = rerun, lease = "5s", downstream_ttl = "7d")]
pub async fn refund(
    user: User,
    State(shop): State<Shop>,
    attempt: Attempt,
    Path(order_id): Path<i64>,
) -> Result<Json<Order>, ShopError> {
    let order = Order::find(&shop.db, &user, order_id).await?;
    // On a later attempt, this very request may have refunded it.
    if order.refunded && attempt.number() == 1 {
        return Err(ShopError::AlreadyRefunded);
    }
    let refund = |_| shop.payments.void(&order.charge);
    attempt.call("refund", refund).await?;
    Ok(Json(
        attempt
            .step_in("restock", &shop.db, async |tx| order.refund(tx).await)
            .await?,
    ))
}
