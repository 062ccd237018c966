//! Wherever a checkout crashes, the books balance: the customer has paid once for one order, or has
//! paid nothing.

use axum::{body::Body, http::Request};
use idem_runtime::testing::crashes;
use tempfile::TempDir;

use crate::{Shop, routes};

/// What the customer was told in the end, and then what the books say.
#[derive(Debug, PartialEq)]
struct Ending {
    status: u16,
    charges_kept: i64,
    orders: i64,
    mugs_taken: i64,
}

/// After an outage that outlasts every attempt, the checkout is taken back.
const GIVEN_UP: Ending = Ending {
    status: 410,
    charges_kept: 0,
    orders: 0,
    mugs_taken: 0,
};

async fn always_ends(simulation: Option<&str>, expected: Ending) {
    for crash in crashes() {
        let folder = TempDir::new().unwrap();
        let shop = Shop::open(folder.path().join("shop.db")).await.unwrap();

        let response = crash
            .run(|idem| routes(idem, &shop), two_mugs(simulation))
            .await;

        let books = "SELECT (SELECT count(*) FROM gateway_ledger WHERE refund_key IS NULL), (SELECT count(*) FROM orders),
            10000 - stock FROM products WHERE sku = 'mug'";
        let (charges_kept, orders, mugs_taken) =
            sqlx::query_as(books).fetch_one(&shop.db).await.unwrap();
        let ending = Ending {
            status: response.status().as_u16(),
            charges_kept,
            orders,
            mugs_taken,
        };
        let turn = crash.to_string();
        let outages = ["all its answers", "could not be saved", "had forgotten"];
        let is_outage = outages.iter().any(|outage| turn.contains(outage));
        assert!(
            ending == expected || is_outage && ending == GIVEN_UP,
            "{ending:?}"
        );
    }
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
    always_ends(
        None,
        Ending {
            status: 201,
            charges_kept: 1,
            orders: 1,
            mugs_taken: 2,
        },
    )
    .await;
}

#[tokio::test]
async fn a_declined_card_puts_the_stock_back() {
    always_ends(
        Some("decline"),
        Ending {
            status: 402,
            charges_kept: 0,
            orders: 0,
            mugs_taken: 0,
        },
    )
    .await;
}

#[tokio::test]
async fn an_order_that_cannot_be_written_is_refunded() {
    always_ends(
        Some("unwritable"),
        Ending {
            status: 422,
            charges_kept: 0,
            orders: 0,
            mugs_taken: 0,
        },
    )
    .await;
}
