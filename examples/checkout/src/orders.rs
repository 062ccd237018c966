//! Orders.

use serde::{Deserialize, Serialize};
use sqlx::{Row, SqliteConnection, SqlitePool, sqlite::SqliteRow};

use crate::{auth::User, error::ShopError, payments::Intent, stock::Hold};

#[derive(Serialize, Deserialize)]
pub struct Order {
    pub id: i64,
    pub charge: String,
    cents: i64,
    pub refunded: bool,
}

impl Order {
    /// Turns a hold that is paid for into an order.
    pub async fn place(
        tx: &mut SqliteConnection,
        hold: Hold,
        intent: &Intent,
    ) -> Result<Self, ShopError> {
        // A gateway may remember a key for longer than idem's `ttl`, and give an old intent again.
        let earlier = sqlx::query("SELECT * FROM orders WHERE charge = ?").bind(&intent.id);
        if let Some(row) = earlier.fetch_optional(&mut *tx).await? {
            hold.release(tx).await?;
            return Ok(Self::read(&row)?);
        }

        let customer = hold.sell(tx).await?;
        let insert = sqlx::query(
            "INSERT INTO orders (customer, charge, cents) VALUES (?, ?, ?) RETURNING *",
        );
        let insert = insert.bind(customer).bind(&intent.id).bind(intent.cents);
        let order = Self::read(&insert.fetch_one(&mut *tx).await?)?;
        let lines =
            "INSERT INTO order_lines SELECT ?, sku, quantity FROM hold_lines WHERE hold_id = ?";
        sqlx::query(lines)
            .bind(order.id)
            .bind(hold.id)
            .execute(&mut *tx)
            .await?;
        Ok(order)
    }

    pub async fn find(db: &SqlitePool, user: &User, id: i64) -> Result<Self, ShopError> {
        let find = sqlx::query("SELECT * FROM orders WHERE id = ? AND customer = ?")
            .bind(id)
            .bind(&user.id);
        Ok(Self::read(
            &find
                .fetch_optional(db)
                .await?
                .ok_or(ShopError::NoSuchOrder)?,
        )?)
    }

    pub async fn all(db: &SqlitePool, user: &User) -> sqlx::Result<Vec<Self>> {
        let list =
            sqlx::query("SELECT * FROM orders WHERE customer = ? ORDER BY id").bind(&user.id);
        list.fetch_all(db).await?.iter().map(Self::read).collect()
    }

    /// Marks it refunded and restocks it, unless that has been done.
    pub async fn refund(self, tx: &mut SqliteConnection) -> Result<Self, ShopError> {
        let mark = sqlx::query("UPDATE orders SET refunded = 1 WHERE id = ? AND NOT refunded")
            .bind(self.id);
        if mark.execute(&mut *tx).await?.rows_affected() == 1 {
            let restock = "UPDATE products SET stock = stock + quantity FROM order_lines l WHERE l.sku = products.sku AND order_id = ?";
            sqlx::query(restock).bind(self.id).execute(&mut *tx).await?;
        }
        Ok(Self {
            refunded: true,
            ..self
        })
    }

    fn read(row: &SqliteRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.try_get("id")?,
            charge: row.try_get("charge")?,
            cents: row.try_get("cents")?,
            refunded: row.try_get("refunded")?,
        })
    }
}
