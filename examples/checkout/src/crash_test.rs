//! Wherever a checkout crashes, the books balance: the customer has paid once for one order, or has
//! paid nothing.

use axum::{body::Body, http::Request};
use gateway::Gateway;
use idem_runtime::testing::crashes;
use tempfile::TempDir;

use crate::{Shop, routes};

/// Charges that were kept, intents that a buyer could still pay, orders, and mugs off the shelf.
const BOOKS: &str = "SELECT (SELECT count(*) FROM gateway_ledger WHERE refund_key IS NULL),
    (SELECT count(*) FROM gateway_intents WHERE intent ->> 'status' = 'requires_action'),
    (SELECT count(*) FROM orders), 10000 - stock FROM products WHERE sku = 'mug'";

/// `buyer` is what the bank is told, if it asks and is told anything.
async fn always_ends(simulation: Option<&str>, buyer: Option<bool>, expected: u16) {
    for crash in crashes() {
        let folder = TempDir::new().unwrap();
        let shop = Shop::open(folder.path().join("shop.db")).await.unwrap();
        if let Some(approves) = buyer {
            answer_the_bank(&shop, approves).await;
        }

        let response = crash.run(|idem| routes(idem, &shop), two_mugs(simulation));
        let status = response.await.status();

        // After an outage that outlasts every attempt, the checkout is taken back.
        let turn = crash.to_string();
        let outages = ["all its answers", "could not be saved", "had forgotten"];
        let is_outage = outages.iter().any(|outage| turn.contains(outage));
        assert!(status == expected || is_outage && status == 410, "{status}");

        let sold = i64::from(status == 201);
        let books = sqlx::query_as(BOOKS).fetch_one(&shop.db).await;
        assert_eq!((sold, 0_i64, sold, 2 * sold), books.unwrap());
        let mails = sqlx::query_scalar("SELECT count(*) FROM mails").fetch_one(&shop.db);
        let mails: i64 = mails.await.unwrap();
        assert!(mails == sold || crash.is_half_done() && mails == 0);
    }
}

async fn answer_the_bank(shop: &Shop, approves: bool) {
    let bank = Gateway::open(shop.db.clone()).await.unwrap();
    shop.payments.0.on_webhook(move |_| {
        let bank = bank.clone();
        async move {
            for intent in bank.list("alice").await.unwrap() {
                _ = bank.authenticate(&intent.id, approves).await;
            }
        }
    });
}

fn two_mugs(simulation: Option<&str>) -> Request<Body> {
    let mut request = Request::post("/checkout")
        .header("Authorization", "Bearer alice")
        .header("Idempotency-Key", "order-1")
        .header("Content-Type", "application/json");
    if let Some(simulation) = simulation {
        request = request.header("X-Simulate", simulation);
    }
    request
        .body(Body::from(r#"{"items":[{"sku":"mug","quantity":2}]}"#))
        .unwrap()
}

#[tokio::test]
async fn a_good_card_is_charged_once_for_one_order() {
    always_ends(None, None, 201).await;
}

#[tokio::test]
async fn a_declined_card_puts_the_stock_back() {
    always_ends(Some("decline"), None, 402).await;
}

#[tokio::test]
async fn an_order_that_cannot_be_written_is_refunded() {
    always_ends(Some("unwritable"), None, 422).await;
}

#[tokio::test]
async fn a_buyer_who_approves_gets_an_order_though_the_gateway_answers_500() {
    always_ends(Some("challenge, error"), Some(true), 201).await;
}

#[tokio::test]
async fn a_buyer_who_walks_away_can_no_longer_pay() {
    always_ends(Some("challenge"), None, 402).await;
}
