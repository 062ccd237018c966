//! Databases that earlier shops wrote, with payments that they had yet to finish.

use axum::{Json, Router, extract::State, http::StatusCode, routing::post};
use idem_runtime::{Attempt, Idempotency, idempotent};
use idem_tests::{Server, shop::sql, until};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sqlx::SqlitePool;
use tempfile::TempDir;

use crate::{MUG, Shop};

const BOOKS: &str = "
    CREATE TABLE products (sku TEXT PRIMARY KEY, name TEXT NOT NULL, cents INTEGER NOT NULL, stock INTEGER NOT NULL);
    CREATE TABLE orders (id INTEGER PRIMARY KEY, customer TEXT NOT NULL, charge TEXT NOT NULL UNIQUE, cents INTEGER NOT NULL, refunded INTEGER NOT NULL DEFAULT 0);
    CREATE TABLE order_lines (order_id INTEGER NOT NULL REFERENCES orders, sku TEXT NOT NULL REFERENCES products, quantity INTEGER NOT NULL, PRIMARY KEY (order_id, sku));
    CREATE TABLE outbox (order_id INTEGER NOT NULL REFERENCES orders, event TEXT NOT NULL, PRIMARY KEY (order_id, event));
    CREATE TABLE gateway_ledger (id TEXT PRIMARY KEY, key TEXT NOT NULL UNIQUE, customer TEXT NOT NULL, cents INTEGER NOT NULL, refund_key TEXT);
    CREATE TABLE holds (id INTEGER PRIMARY KEY, customer TEXT NOT NULL, purchase_key TEXT, charge_key TEXT NOT NULL, state TEXT NOT NULL DEFAULT 'held');
    CREATE TABLE hold_lines (hold_id INTEGER NOT NULL REFERENCES holds, sku TEXT NOT NULL REFERENCES products, quantity INTEGER NOT NULL, PRIMARY KEY (hold_id, sku));
    INSERT INTO products VALUES ('mug', 'Enamel mug', 1400, 9999);
    INSERT INTO orders VALUES (1, 'alice', 'ch_1', 1400, 0);
    INSERT INTO order_lines VALUES (1, 'mug', 1);
    INSERT INTO gateway_ledger VALUES ('ch_1', 'one', 'alice', 1400, NULL)";

/// An extractor that is saved as that shop's user, or as its card.
#[derive(Serialize, Deserialize)]
struct Saved<const IS_USER: bool>(Value);

impl<S: Sync, const IS_USER: bool> axum::extract::FromRequestParts<S> for Saved<IS_USER> {
    type Rejection = ();

    async fn from_request_parts(parts: &mut axum::http::request::Parts, _: &S) -> Result<Self, ()> {
        let key = parts.headers["idempotency-key"].to_str().unwrap();
        Ok(Self(match (IS_USER, key.starts_with("unwritable")) {
            (true, _) => json!({ "id": "alice" }),
            (false, true) => json!("Unwritable"),
            (false, false) => json!("Fail"),
        }))
    }
}

/// It has the parameters, steps and undos of those shops' handlers. Its key says how far it gets.
#[idempotent(ttl = "24h", scope = "alice", on_crash = resume, on_give_up = undo, lease = "5s")]
async fn earlier(
    _: Saved<true>,
    State(db): State<SqlitePool>,
    attempt: Attempt,
    _: Saved<false>,
    _: Json<Value>,
) -> Result<(), StatusCode> {
    let (fate, key) = (attempt.key().unwrap(), attempt.downstream_key("charge"));
    let outage = StatusCode::INTERNAL_SERVER_ERROR;
    if fate == "before holds" {
        attempt
            .step("price", async { Ok::<_, StatusCode>(1400) })
            .await?;
    } else {
        let reserve = async |tx: &mut sqlx::SqliteConnection| {
            let reserve =
                "INSERT INTO holds (customer, purchase_key, charge_key) VALUES ('alice', ?, '');
                INSERT INTO hold_lines VALUES (last_insert_rowid(), 'mug', 1);
                UPDATE products SET stock = stock - 1; SELECT max(id) FROM holds";
            let id: i64 = sqlx::query_scalar(reserve)
                .bind(fate)
                .fetch_one(tx)
                .await
                .unwrap();
            Ok::<_, StatusCode>(json!({ "id": id, "cents": 1400 }))
        };
        attempt.step_in("reserve", &db, reserve).await?;
        attempt.undo("put back", async move |_| Err::<(), _>(outage))?;
        attempt.undo("refund", async move |_| Err::<(), _>(outage))?;
    }
    let charge = async {
        if fate == "not charged" {
            return Err(outage);
        }
        let charge =
            sqlx::query("INSERT OR IGNORE INTO gateway_ledger VALUES (?, ?, 'alice', 1400, NULL)");
        charge.bind(fate).bind(&key).execute(&db).await.unwrap();
        let charge = json!({ "id": fate, "cents": 1400, "card": "Fail" });
        (fate != "answer lost").then_some(charge).ok_or(outage)
    };
    attempt.step("charge", charge).await?;
    Err(match fate {
        "half undone" => StatusCode::UNPROCESSABLE_ENTITY,
        _ => outage,
    })
}

async fn after_the_upgrade(fates: &[&str]) -> Shop {
    let folder = TempDir::new().unwrap();
    let url = format!("sqlite://{}/checkout.db?mode=rwc", folder.path().display());
    sql(&url, BOOKS).await;
    let store = idem_tests::connect(&url).await;
    let idem = Idempotency::builder(store).program("checkout").build();
    let db = SqlitePool::connect(&url).await.unwrap();
    idem.resume("checkout", earlier, db.clone());
    // It resumes nothing from here on, but still serves.
    idem.shutdown().await;
    let routes = Router::new().route("/checkout", post(earlier));
    let server = Server::start(routes.layer(idem.layer()).with_state(db)).await;
    for fate in fates {
        assert!(server.post("/checkout", fate).json(MUG).await.status >= 422);
    }
    Shop::open_in(folder, "").await
}

#[tokio::test]
async fn waiting_payments_are_finished_with_no_second_charge() {
    let fates = ["before holds", "charged", "answer lost", "not charged"];
    let shop = after_the_upgrade(&fates).await;
    shop.books_come_to("5 5 4 5").await;
    for fate in &fates[..3] {
        assert_eq!(shop.replay(fate).await.json()["charge"], *fate);
    }
    shop.post("/orders/1/refund", "t").await.is("200");
    assert_eq!(shop.books().await, "5 5 4 4");
}

#[tokio::test]
async fn those_that_fail_are_refunded_whether_or_not_their_client_is_back() {
    let shop = after_the_upgrade(&["unwritable", "unwritable, retried", "half undone"]).await;
    // It may get there before the resumer, and its own card then counts.
    let retry = shop.pay("unwritable, retried");
    retry.header("X-Simulate", "unwritable").await;
    let kept = "SELECT id FROM gateway_ledger WHERE refund_key IS NULL";
    until("they are undone", async || {
        shop.sql(kept).await == ["ch_1"] && shop.books().await == "4 1 0 1"
    })
    .await;
}
