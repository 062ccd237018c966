//! What the page reads: the shop's books, beside the gateway's.

use axum::{Json, extract::State};
use serde_json::{Value, json};

use crate::{Shop, auth::User, error::ShopError, orders::Order};

/// The user's purchases and orders, and what the gateway says that they were charged.
pub async fn of_user(user: User, State(shop): State<Shop>) -> Result<Json<Value>, ShopError> {
    // A hold is the last thing to be settled, so what is read after it shows how.
    let holds = "SELECT purchase_key, charge_key, state FROM holds WHERE customer = ? ORDER BY id";
    let holds: Vec<(Option<String>, String, String)> = sqlx::query_as(holds)
        .bind(&user.id)
        .fetch_all(&shop.db)
        .await?;
    let orders = Order::all(&shop.db, &user).await?;
    let resumed = "SELECT id FROM orders JOIN outbox ON order_id = id WHERE customer = ? AND event = 'resumed'";
    let resumed: Vec<i64> = sqlx::query_scalar(resumed)
        .bind(&user.id)
        .fetch_all(&shop.db)
        .await?;
    let ledger = shop.gateway.ledger(&user).await?;

    let hold = |(key, charge_key, state)| {
        let charge = ledger
            .iter()
            .find(|entry| entry.key == charge_key)
            .map(|entry| &entry.id);
        json!({ "key": key, "state": state, "charge": charge })
    };
    let holds: Vec<_> = holds.into_iter().map(hold).collect();
    Ok(Json(
        json!({ "orders": orders, "resumed": resumed, "charges": ledger, "holds": holds }),
    ))
}

pub async fn products(State(shop): State<Shop>) -> Result<Json<Value>, ShopError> {
    let products = "SELECT sku, name, cents, stock,
        (SELECT coalesce(sum(quantity), 0) FROM holds JOIN hold_lines l ON hold_id = id WHERE state = 'held' AND l.sku = p.sku),
        (SELECT coalesce(sum(quantity), 0) FROM orders JOIN order_lines l ON order_id = id WHERE NOT refunded AND l.sku = p.sku)
        FROM products p ORDER BY rowid";
    let rows: Vec<(String, String, i64, i64, i64, i64)> =
        sqlx::query_as(products).fetch_all(&shop.db).await?;
    let product = |(sku, name, cents, stock, held, sold)| json!({ "sku": sku, "name": name, "cents": cents, "stock": stock, "held": held, "sold": sold });
    Ok(Json(rows.into_iter().map(product).collect()))
}
