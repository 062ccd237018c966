//! A database that the shop wrote before it had holds, with a payment that it had yet to finish.

use axum::{Json, Router, http::StatusCode, routing::post};
use idem_runtime::{Attempt, Idempotency, idempotent};
use idem_tests::{Server, shop::sql, until};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{MUG, Shop};

const EARLIER_BOOKS: &str = "
    CREATE TABLE products (sku TEXT PRIMARY KEY, name TEXT NOT NULL, cents INTEGER NOT NULL, stock INTEGER NOT NULL);
    CREATE TABLE orders (id INTEGER PRIMARY KEY, customer TEXT NOT NULL, charge TEXT NOT NULL UNIQUE, cents INTEGER NOT NULL, refunded INTEGER NOT NULL DEFAULT 0);
    CREATE TABLE order_lines (order_id INTEGER NOT NULL REFERENCES orders, sku TEXT NOT NULL REFERENCES products, quantity INTEGER NOT NULL, PRIMARY KEY (order_id, sku));
    CREATE TABLE outbox (order_id INTEGER NOT NULL REFERENCES orders, event TEXT NOT NULL, PRIMARY KEY (order_id, event));
    CREATE TABLE gateway_ledger (id TEXT PRIMARY KEY, key TEXT NOT NULL UNIQUE, customer TEXT NOT NULL, cents INTEGER NOT NULL, refund_key TEXT);
    INSERT INTO products VALUES ('mug', 'Enamel mug', 1400, 9999);
    INSERT INTO orders VALUES (1, 'alice', 'ch_1', 1400, 0);
    INSERT INTO order_lines VALUES (1, 'mug', 1);
    INSERT INTO outbox VALUES (1, 'placed');
    INSERT INTO gateway_ledger VALUES ('ch_1', 'one', 'alice', 1400, NULL), ('ch_2', 'two', 'alice', 1400, NULL)";

/// An extractor that is saved as this JSON.
#[derive(Serialize, Deserialize)]
struct Saved<const IS_USER: bool>(Value);

impl<S: Sync, const IS_USER: bool> axum::extract::FromRequestParts<S> for Saved<IS_USER> {
    type Rejection = ();

    async fn from_request_parts(_: &mut axum::http::request::Parts, _: &S) -> Result<Self, ()> {
        Ok(Self(if IS_USER {
            json!({ "id": "alice" })
        } else {
            json!("Fail")
        }))
    }
}

/// It has the parameters and the steps of that shop's handler, and never gets as far as the order.
#[idempotent(ttl = "24h", scope = "alice", on_crash = resume, lease = "5s")]
async fn earlier(
    _: Saved<true>,
    attempt: Attempt,
    _: Saved<false>,
    _: Json<Value>,
) -> Result<(), StatusCode> {
    attempt
        .step("price", async { Ok::<_, StatusCode>(1400) })
        .await?;
    let charge = json!({ "id": "ch_2", "cents": 1400, "refunded": false });
    attempt
        .step("charge", async { Ok::<_, StatusCode>(charge) })
        .await?;
    Err(StatusCode::INTERNAL_SERVER_ERROR)
}

#[tokio::test]
async fn it_opens_and_its_waiting_payment_is_finished() {
    let folder = TempDir::new().unwrap();
    let url = format!("sqlite://{}/checkout.db?mode=rwc", folder.path().display());
    sql(&url, EARLIER_BOOKS).await;
    let idem = Idempotency::builder(idem_tests::connect(&url).await)
        .program("checkout")
        .build();
    idem.resume("checkout", earlier, ());
    let server = Server::start(
        Router::new()
            .route("/checkout", post(earlier))
            .layer(idem.layer()),
    )
    .await;
    server
        .post("/checkout", "waiting")
        .json(MUG)
        .await
        .is("500");
    idem.shutdown().await;

    let shop = Shop::open_in(folder, "").await;
    until("the payment is resumed", async || {
        shop.books().await == "2 2 2 2"
    })
    .await;
    assert_eq!(
        shop.replay("waiting").await.json(),
        json!({ "id": 2, "charge": "ch_2", "cents": 1400, "refunded": false })
    );
    shop.post("/orders/1/refund", "t").await.is("200");
    assert_eq!(shop.books().await, "2 2 3 1");
}
