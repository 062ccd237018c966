//! What the page reads: the shop's books, beside the gateway's.

use axum::{Json, extract::State};
use gateway::{Intent, Status};
use serde_json::{Value, json};

use crate::{Shop, auth::User, error::ShopError, orders::Order};

/// The user's purchases and orders, and what the gateway says that they were charged.
pub async fn of_user(user: User, State(shop): State<Shop>) -> Result<Json<Value>, ShopError> {
    // Each is read before what leads to it, so that no order shows without its charge.
    let mailed = "SELECT id FROM orders JOIN mails ON order_id = id WHERE customer = ? AND is_sent";
    let mailed = sqlx::query_scalar(mailed).bind(&user.id);
    let mailed: Vec<i64> = mailed.fetch_all(&shop.db).await?;
    let holds = "SELECT purchase_key, state FROM holds WHERE customer = ? ORDER BY id";
    let holds = sqlx::query_as(holds).bind(&user.id);
    let holds: Vec<(Option<String>, String)> = holds.fetch_all(&shop.db).await?;
    let orders = Order::all(&shop.db, &user).await?;
    let intents = shop.payments.0.list(&user.id).await?;

    let hold = |(key, state)| json!({ "key": key, "state": state });
    let charge = |it: &Intent| json!({ "id": it.id, "key": it.metadata.get("purchase"), "cents": it.cents, "refunded": it.is_refunded });
    let charges = intents.iter().filter(|it| it.status == Status::Succeeded);
    Ok(Json(json!({
        "orders": orders,
        "mailed": mailed,
        "charges": charges.map(charge).collect::<Vec<_>>(),
        "holds": holds.into_iter().map(hold).collect::<Vec<_>>(),
    })))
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
