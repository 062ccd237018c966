//! An attempt's transaction, as sqlx types.

use std::{
    any::{Any, TypeId},
    fmt,
    ops::{Deref, DerefMut},
};

use sqlx::Database;

use crate::{
    engine::attempt::{Attempt, AttemptError},
    store::sql::Open,
};

/// A handle to the transaction of an [`Attempt`]. Pass `&mut *tx` to a query.
///
/// It has no `commit`, and dropping it rolls nothing back: the handler's response decides.
pub struct Transaction<DB: Database> {
    /// `None` only while being dropped.
    open: Option<Box<Open<DB>>>,
    attempt: Attempt,
}

impl Attempt {
    /// Opens a transaction on the store's database, or returns the one already open.
    ///
    /// A final response is stored in the same commit as the handler's writes. [`sqlx`](crate::sqlx)
    /// is sqlx 0.9 without its macros.
    ///
    /// ```
    /// # #[cfg(feature = "postgres")] mod example {
    /// use axum::http::StatusCode;
    /// use idem_runtime::{Attempt, idempotent, sqlx::{self, Postgres}};
    ///
    /// #[idempotent(scope = global, on_crash = rerun)]
    /// async fn order(attempt: Attempt, sku: String) -> Result<StatusCode, StatusCode> {
    ///     let mut tx = attempt.transaction::<Postgres>().await?;
    ///     sqlx::query("INSERT INTO orders (sku) VALUES ($1)")
    ///         .bind(sku)
    ///         .execute(&mut *tx)
    ///         .await
    ///         .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    ///     Ok(StatusCode::CREATED)
    /// }
    /// # }
    /// ```
    ///
    #[doc = include_str!("reference/transaction.md")]
    ///
    /// # Errors
    ///
    /// If the store is not a `DB` store or is away, a step is running, another handle is alive,
    /// or another attempt has taken over.
    pub async fn transaction<DB: Database>(&self) -> Result<Transaction<DB>, AttemptError> {
        let (open, attempt) = self.lend(TypeId::of::<DB>()).await?;
        let open = (open as Box<dyn Any>)
            .downcast()
            .map_err(|_| AttemptError::NoTransaction)?;
        Ok(Transaction {
            open: Some(open),
            attempt,
        })
    }
}

impl<DB: Database> Drop for Transaction<DB> {
    fn drop(&mut self) {
        if let Some(open) = self.open.take() {
            self.attempt.take_back(open);
        }
    }
}

impl<DB: Database> Deref for Transaction<DB> {
    type Target = DB::Connection;

    fn deref(&self) -> &Self::Target {
        &self.open.as_ref().expect("taken only by drop").transaction
    }
}

impl<DB: Database> DerefMut for Transaction<DB> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.open.as_mut().expect("taken only by drop").transaction
    }
}

impl<DB: Database> fmt::Debug for Transaction<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction")
            .field("database", &DB::NAME)
            .finish_non_exhaustive()
    }
}
