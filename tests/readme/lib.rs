//! The types that the README's checkout takes for the reader's own, on SQLite and on mocks.

#![expect(
    clippy::missing_errors_doc,
    clippy::missing_panics_doc,
    reason = "it stands in for an application"
)]

use std::sync::Arc;

use axum::{
    body::Body,
    extract::FromRequestParts,
    http::{Request, StatusCode, request::Parts},
};
use idem_runtime::{Scope, testing::Service};
use serde::{Deserialize, Serialize};
use sqlx::{SqliteConnection, SqlitePool};
use tempfile::TempDir;

type Result<T> = std::result::Result<T, StatusCode>;

#[derive(Clone)]
pub struct Shop {
    pub db: SqlitePool,
    pub gateway: Gateway,
    pub mail: Mail,
    _folder: Arc<TempDir>,
}

impl Shop {
    /// Its bank asks the buyer, who approves.
    pub async fn with_mocks() -> Self {
        let folder = TempDir::new().unwrap();
        let url = format!("sqlite://{}/shop.db?mode=rwc", folder.path().display());
        let db = SqlitePool::connect(&url).await.unwrap();
        let schema = "PRAGMA journal_mode = WAL; CREATE TABLE holds (id INTEGER PRIMARY KEY, is_sold INTEGER)";
        sqlx::raw_sql(schema).execute(&db).await.unwrap();
        Self {
            db,
            gateway: Gateway(Service::asking(Some(true))),
            mail: Mail(Service::new()),
            _folder: folder.into(),
        }
    }

    /// The mugs that are off the shelf, the charges that were kept, and the orders.
    pub async fn books(&self) -> [usize; 3] {
        let holds = sqlx::query_scalar("SELECT is_sold FROM holds").fetch_all(&self.db);
        let holds: Vec<bool> = holds.await.unwrap();
        let orders = holds.iter().filter(|is_sold| **is_sold).count();
        [holds.len(), self.gateway.0.effects(), orders]
    }
}

#[must_use]
pub fn one_mug() -> Request<Body> {
    let request = Request::post("/checkout").header("Idempotency-Key", "k");
    let request = request.header("Content-Type", "application/json");
    request.body(Body::from(r#"{"card":"visa"}"#)).unwrap()
}

#[derive(Serialize, Deserialize)]
pub struct User(u64);

impl Scope for User {
    fn scope(&self) -> impl Scope {
        self.0
    }
}

impl<S: Sync> FromRequestParts<S> for User {
    type Rejection = StatusCode;

    async fn from_request_parts(_: &mut Parts, _: &S) -> Result<Self> {
        Ok(Self(1))
    }
}

#[derive(Serialize, Deserialize)]
pub struct Cart {
    pub card: String,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Hold(i64);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Order(i64);

impl Cart {
    pub async fn reserve(&self, tx: &mut SqliteConnection) -> Result<Hold> {
        let reserve = "INSERT INTO holds (is_sold) VALUES (?) RETURNING id";
        write(tx, reserve, 0).await.map(Hold)
    }
}

impl Hold {
    pub async fn release(self, tx: &mut SqliteConnection) -> Result<i64> {
        write(tx, "DELETE FROM holds WHERE id = ? RETURNING id", self.0).await
    }

    pub async fn sell(self, tx: &mut SqliteConnection) -> Result<Order> {
        let update = "UPDATE holds SET is_sold = 1 WHERE id = ? RETURNING id";
        write(tx, update, self.0).await.map(Order)
    }
}

async fn write(tx: &mut SqliteConnection, sql: &'static str, value: i64) -> Result<i64> {
    let written = sqlx::query_scalar(sql).bind(value).fetch_one(tx).await;
    written.or(Err(StatusCode::SERVICE_UNAVAILABLE))
}

#[derive(Clone)]
pub struct Gateway(Service);

impl Gateway {
    pub async fn create(&self, key: String, hold: Hold) -> Result<usize> {
        Ok(self.0.create(key, hold).await?)
    }

    /// Returns where the buyer must answer the bank.
    pub async fn confirm(&self, key: String, intent: usize, card: &str) -> Result<Option<String>> {
        self.0.confirm(key, intent).await?;
        Ok(Some(format!("https://{card}.example/{intent}")))
    }

    pub async fn outcome(&self, intent: usize) -> Result<Option<bool>> {
        Ok(self.0.outcome(intent).await?)
    }

    pub async fn void(&self, key: String, intent: usize) -> Result<usize> {
        Ok(self.0.cancel(key, intent).await?)
    }
}

#[derive(Clone)]
pub struct Mail(Service);

impl Mail {
    pub async fn send(&self, key: String, order: Order) -> Result<usize> {
        Ok(self.0.send(key, order).await?)
    }
}
