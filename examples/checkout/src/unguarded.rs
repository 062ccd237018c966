//! The checkout without idem, for the page to show what goes wrong. Do not copy this one.

use axum::{
    Json,
    extract::State,
    http::{HeaderMap, StatusCode},
};
use idem_runtime::Attempt;

use crate::{
    Shop, auth::User, error::ShopError, orders::Order, payments::Intent, simulation::Card,
    stock::Cart,
};

pub async fn checkout(
    user: User,
    State(shop): State<Shop>,
    headers: HeaderMap,
    test_card: Card,
    Json(cart): Json<Cart>,
) -> Result<(StatusCode, Json<Order>), ShopError> {
    // This attempt has no store, so its steps are plain transactions, and its keys are new each time.
    let attempt = Attempt::unguarded();
    // Only the books read the client's key.
    let purchase = headers.get("idempotency-key");
    let purchase = purchase.and_then(|key| key.to_str().ok());
    let metadata = purchase.map(|key| ("purchase".into(), key.into()));

    let reserve = async |tx: &mut _| cart.reserve(tx, &user, purchase).await;
    let hold = attempt.step_in("reserve", &shop.db, reserve).await?;
    let gateway = &shop.payments.0;
    let created = gateway.create(None, &user.id, hold.cents, metadata.into_iter().collect());
    let gateway::Intent { id, cents, .. } = created.await?;
    let intent = Intent { id, cents };

    let key = attempt.downstream_key("confirm");
    let refusal = match shop.payments.confirm(key, &intent, test_card).await {
        Ok(None) => None,
        // Nothing here can wait for a buyer.
        Ok(Some(_)) => Some(ShopError::NotConfirmed),
        Err(ShopError::Declined) => Some(ShopError::Declined),
        Err(error) => return Err(error),
    };
    if let Some(refusal) = refusal {
        shop.payments.void(&intent.id).await?;
        let release = async |tx: &mut _| hold.release(tx).await;
        attempt.step_in("release", &shop.db, release).await?;
        return Err(refusal);
    }
    test_card.spoil_order(&attempt)?;
    let place = async |tx: &mut _| Order::place(tx, hold, &intent).await;
    let order = attempt.step_in("order", &shop.db, place).await?;
    Ok((StatusCode::CREATED, Json(order)))
}
