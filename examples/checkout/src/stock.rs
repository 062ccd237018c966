//! Carts, and the stock that is held for them.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use sqlx::SqliteConnection;

use crate::{auth::User, error::ShopError};

#[derive(Serialize, Deserialize)]
pub struct Cart {
    items: Vec<Line>,
}

#[derive(Serialize, Deserialize)]
struct Line {
    sku: String,
    quantity: u16,
}

/// Stock that has left the shelf, at a fixed price, until it is sold or released.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Hold {
    pub id: i64,
    pub cents: i64,
    /// A hold that an earlier shop saved lacks this.
    #[serde(default)]
    pub is_for_an_intent: bool,
}

impl Cart {
    /// The hold notes the customer's key, so that the books can match it to its purchase.
    pub async fn reserve(
        &self,
        tx: &mut SqliteConnection,
        user: &User,
        purchase_key: Option<&str>,
    ) -> Result<Hold, ShopError> {
        let products: HashSet<_> = self
            .items
            .iter()
            .filter(|line| line.quantity > 0)
            .map(|line| &line.sku)
            .collect();
        if products.len() != self.items.len() || !(1..=50).contains(&products.len()) {
            return Err(ShopError::BadCart);
        }
        let hold = sqlx::query("INSERT INTO holds (customer, purchase_key) VALUES (?, ?)");
        let hold = hold.bind(&user.id).bind(purchase_key);
        let (id, mut cents) = (hold.execute(&mut *tx).await?.last_insert_rowid(), 0);
        for Line { sku, quantity } in &self.items {
            let take = "UPDATE products SET stock = stock - ?2 WHERE sku = ?1 AND stock >= ?2 RETURNING cents * ?2";
            let price: Option<i64> = sqlx::query_scalar(take)
                .bind(sku)
                .bind(quantity)
                .fetch_optional(&mut *tx)
                .await?;
            cents += price.ok_or_else(|| ShopError::Unavailable(sku.clone()))?;
            let line = sqlx::query("INSERT INTO hold_lines VALUES (?, ?, ?)");
            line.bind(id)
                .bind(sku)
                .bind(quantity)
                .execute(&mut *tx)
                .await?;
        }
        Ok(Hold {
            id,
            cents,
            is_for_an_intent: true,
        })
    }
}

impl Hold {
    /// Puts the stock back, if it is still held.
    pub async fn release(self, tx: &mut SqliteConnection) -> Result<(), ShopError> {
        let release =
            sqlx::query("UPDATE holds SET state = 'released' WHERE id = ? AND state = 'held'");
        if release
            .bind(self.id)
            .execute(&mut *tx)
            .await?
            .rows_affected()
            == 1
        {
            let restock = "UPDATE products SET stock = stock + quantity FROM hold_lines l WHERE l.sku = products.sku AND hold_id = ?";
            sqlx::query(restock).bind(self.id).execute(tx).await?;
        }
        Ok(())
    }

    /// Returns whose it was. A hold that has been released is no longer for sale.
    pub async fn sell(self, tx: &mut SqliteConnection) -> Result<String, ShopError> {
        let update =
            "UPDATE holds SET state = 'sold' WHERE id = ? AND state = 'held' RETURNING customer";
        sqlx::query_scalar(update)
            .bind(self.id)
            .fetch_optional(tx)
            .await?
            .ok_or(ShopError::Unwritable)
    }
}
