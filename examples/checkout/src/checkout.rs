//! Taking a payment: all of it happens, or none.

use axum::{Json, extract::State, http::StatusCode};
use idem_runtime::{Attempt, idempotent};

use crate::{Shop, auth::User, error::ShopError, orders::Order, simulation::Card, stock::Cart};

/// After a crash at any line the shop finishes this by itself, on any store. If it cannot, it takes
/// it back.
#[idempotent(ttl = "24h", scope = user, on_crash = resume, on_give_up = undo, lease = "5s")]
pub async fn checkout(
    user: User,
    State(shop): State<Shop>,
    attempt: Attempt,
    test_card: Card,
    Json(cart): Json<Cart>,
) -> Result<(StatusCode, Json<Order>), ShopError> {
    // The gateway gets this key on every attempt, so it charges once.
    let key = attempt.downstream_key("charge");

    let reserve = async |tx: &mut _| cart.reserve(tx, &user, attempt.key(), &key).await;
    let hold = attempt.step_in("reserve", &shop.db, reserve).await?;
    let db = shop.db.clone();
    attempt.undo("put back", async move |attempt| {
        attempt
            .step_in("release", &db, async |tx| hold.release(tx).await)
            .await
    })?;

    // A charge whose answer is lost may have happened, so its undo comes first.
    let (gateway, charge_key) = (shop.gateway.clone(), key.clone());
    attempt.undo("refund", async move |attempt| {
        attempt.step("cancel", gateway.cancel(&charge_key)).await
    })?;
    let charge = attempt
        .step(
            "charge",
            shop.gateway.charge(&key, &user, test_card, hold.cents),
        )
        .await?;

    let place = async |tx: &mut _| Order::place(tx, hold, &charge, &attempt).await;
    Ok((
        StatusCode::CREATED,
        Json(attempt.step_in("order", &shop.db, place).await?),
    ))
}
