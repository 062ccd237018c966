//! The checkout without idem, for the page to show a double charge. Do not copy this one.

use axum::{
    Json,
    extract::State,
    http::{HeaderMap, StatusCode},
};
use idem_runtime::Attempt;

use crate::{Shop, auth::User, error::ShopError, orders::Order, simulation::Card, stock::Cart};

pub async fn checkout(
    user: User,
    State(shop): State<Shop>,
    headers: HeaderMap,
    test_card: Card,
    Json(cart): Json<Cart>,
) -> Result<(StatusCode, Json<Order>), ShopError> {
    // This attempt has no store, so its steps are plain transactions, and its key for the gateway
    // is new each time.
    let attempt = Attempt::unguarded();
    let key = attempt.downstream_key("charge");
    let purchase = headers
        .get("idempotency-key")
        .and_then(|key| key.to_str().ok());

    let reserve = async |tx: &mut _| cart.reserve(tx, &user, purchase, &key).await;
    let hold = attempt.step_in("reserve", &shop.db, reserve).await?;
    let charge = shop
        .gateway
        .charge(&key, &user, test_card, hold.cents)
        .await;
    if let Err(ShopError::Declined) = charge {
        attempt
            .step_in("release", &shop.db, async |tx| hold.release(tx).await)
            .await?;
    }
    let charge = charge?;
    let place = async |tx: &mut _| Order::place(tx, hold, &charge, &attempt).await;
    Ok((
        StatusCode::CREATED,
        Json(attempt.step_in("order", &shop.db, place).await?),
    ))
}
