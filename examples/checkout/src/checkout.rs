//! Taking a payment: all of it happens, or none.

use std::time::Duration;

use axum::{Json, extract::State, http::StatusCode};
use idem_runtime::{Attempt, idempotent};

use crate::{
    Shop, auth::User, earlier, error::ShopError, orders::Order, simulation::Card, stock::Cart,
};

/// How long a buyer has to answer the bank. A real shop gives half an hour.
const PATIENCE: Duration = Duration::from_secs(30);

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
    let hold = attempt
        .step_in("reserve", &shop.db, async |tx| {
            cart.reserve(tx, &user, attempt.key()).await
        })
        .undo(async |tx, hold| hold.release(tx).await)
        .await?;
    earlier::keep_undos(&attempt, &shop, &user, hold)?; // A new shop needs no such line.

    // An intent moves no money until it is confirmed, and gives the undo an id to cancel or refund.
    let intent = attempt
        .call("charge", |key| {
            shop.payments.create(key, &user, hold, &attempt)
        })
        .needs_no_undo()
        .await?;
    let (payments, id) = (shop.payments.clone(), intent.id.clone());
    let challenge = attempt
        .call("confirm", |key| {
            shop.payments.confirm(key, &intent, test_card)
        })
        .undo(async move |_, _| payments.void(&id).await)
        .await?;

    // The bank asks the buyer, as in 3-D Secure. A refusal voids the intent, and puts the stock back.
    if let Some(challenge) = challenge {
        attempt
            .reply((StatusCode::ACCEPTED, Json(challenge)))
            .await?;
        match attempt
            .wait_until("paid", PATIENCE, || shop.payments.outcome(&intent))
            .await?
        {
            Some(true) => {}
            Some(false) => return Err(ShopError::NotConfirmed),
            None => return Err(ShopError::Abandoned),
        }
    }

    let place = async |tx: &mut _| {
        test_card.spoil_order(&attempt)?; // SIMULATED
        Order::place(tx, hold, &intent).await
    };
    let order = attempt.step_in("order", &shop.db, place).await?;
    // The customer does not wait for the mail.
    attempt.reply((StatusCode::CREATED, Json(&order))).await?;
    attempt
        .call("receipt", |key| shop.mail.send(key, &order, test_card))
        .await?;
    Ok((StatusCode::CREATED, Json(order)))
}
