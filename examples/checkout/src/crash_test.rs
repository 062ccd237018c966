//! Wherever a checkout crashes, the customer pays once and gets one order.

use axum::{
    Router,
    body::Body,
    http::{Request, StatusCode},
};
use idem_runtime::{Idempotency, store::SqliteStore, testing::crashes};
use tempfile::TempDir;

use crate::{Shop, gateway::Gateway, open_database, routes, separate_store};

fn two_mugs() -> Request<Body> {
    let request = Request::post("/checkout")
        .header("Authorization", "Bearer alice")
        .header("Idempotency-Key", "order-1")
        .header("Content-Type", "application/json");
    request.body(Body::from(r#"{"items":[{"sku":"mug","quantity":2}]}"#)).unwrap()
}

async fn the_books_balance(routes: fn(&Idempotency, &Shop) -> Router) {
    for crash in crashes() {
        let folder = TempDir::new().unwrap();
        let db = open_database(folder.path().join("shop.db").to_str().unwrap()).await.unwrap();
        let shop = Shop { gateway: Gateway::open(db.clone()).await.unwrap(), db: db.clone() };
        let store = SqliteStore::from_pool(db.clone()).await.unwrap();

        let response = crash.on(store).run(|idem| routes(idem, &shop), two_mugs()).await;

        let books = "SELECT (SELECT count(*) FROM gateway_ledger), (SELECT count(*) FROM orders), stock FROM products WHERE sku = 'mug'";
        let (charges, orders, stock): (i64, i64, i64) = sqlx::query_as(books).fetch_one(&db).await.unwrap();
        assert_eq!((response.status(), charges, orders, stock), (StatusCode::CREATED, 1, 1, 9998));
    }
}

#[tokio::test]
async fn with_the_keys_in_the_shops_database() {
    the_books_balance(routes).await;
}

#[tokio::test]
async fn with_the_keys_elsewhere() {
    the_books_balance(separate_store::routes).await;
}
