//! A SIMULATED payment gateway: no money moves.
//!
//! It behaves as a real one does. It keeps its own ledger, outside the shop's transactions, and
//! answers a repeated idempotency key with the first result.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::SqlitePool;

use crate::{
    auth::User,
    error::ShopError,
    simulation::{Card, Event},
};

#[derive(Clone)]
pub struct Gateway(SqlitePool);

#[derive(Serialize, Deserialize)]
pub struct Charge {
    pub id: String,
    pub cents: i64,
    #[serde(default)]
    pub card: Card,
}

/// A line of the ledger.
#[derive(Serialize)]
pub struct Entry {
    pub id: String,
    #[serde(skip)]
    pub key: String,
    cents: i64,
    refunded: bool,
}

impl Gateway {
    pub async fn open(pool: SqlitePool) -> sqlx::Result<Self> {
        let tables = "CREATE TABLE IF NOT EXISTS gateway_ledger (
            id TEXT PRIMARY KEY, key TEXT NOT NULL UNIQUE, customer TEXT NOT NULL, cents INTEGER NOT NULL, refund_key TEXT);
            CREATE TABLE IF NOT EXISTS gateway_cancelled (key TEXT PRIMARY KEY)";
        sqlx::raw_sql(tables).execute(&pool).await?;
        Ok(Self(pool))
    }

    pub async fn charge(
        &self,
        key: &str,
        user: &User,
        card: Card,
        cents: i64,
    ) -> Result<Charge, ShopError> {
        if !card.has(Event::Decline) {
            let insert = "INSERT OR IGNORE INTO gateway_ledger SELECT 'ch_' || lower(hex(randomblob(8))), ?1, ?2, ?3, NULL
                WHERE ?1 NOT IN gateway_cancelled";
            let inserted = sqlx::query(insert)
                .bind(key)
                .bind(&user.id)
                .bind(cents)
                .execute(&self.0)
                .await?;
            if card.has(Event::Timeout) && inserted.rows_affected() == 1 {
                return Err(ShopError::GatewayTimeout);
            }
        }
        if card.has(Event::Slow) {
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
        let find =
            "SELECT id, cents FROM gateway_ledger WHERE key = ? AND key NOT IN gateway_cancelled";
        let found = sqlx::query_as(find)
            .bind(key)
            .fetch_optional(&self.0)
            .await?;
        found
            .map(|(id, cents)| Charge { id, cents, card })
            .ok_or(ShopError::Declined)
    }

    /// Refunds the charge with this key if there is one, and declines any that comes later.
    pub async fn cancel(&self, key: &str) -> Result<(), ShopError> {
        sqlx::query("INSERT OR IGNORE INTO gateway_cancelled VALUES (?)")
            .bind(key)
            .execute(&self.0)
            .await?;
        let refund =
            "UPDATE gateway_ledger SET refund_key = key WHERE key = ? AND refund_key IS NULL";
        sqlx::query(refund).bind(key).execute(&self.0).await?;
        Ok(())
    }

    pub async fn refund(&self, key: &str, charge: &str) -> Result<(), ShopError> {
        let refund = "UPDATE gateway_ledger SET refund_key = ?1 WHERE id = ?2 AND coalesce(refund_key, ?1) = ?1";
        let refunded = sqlx::query(refund)
            .bind(key)
            .bind(charge)
            .execute(&self.0)
            .await?
            .rows_affected()
            == 1;
        if refunded {
            Ok(())
        } else {
            Err(ShopError::AlreadyRefunded)
        }
    }

    pub async fn ledger(&self, user: &User) -> sqlx::Result<Vec<Entry>> {
        let list = "SELECT id, key, cents, refund_key IS NOT NULL FROM gateway_ledger WHERE customer = ? ORDER BY rowid";
        let rows = sqlx::query_as(list)
            .bind(&user.id)
            .fetch_all(&self.0)
            .await?;
        Ok(rows
            .into_iter()
            .map(|(id, key, cents, refunded)| Entry {
                id,
                key,
                cents,
                refunded,
            })
            .collect())
    }
}
