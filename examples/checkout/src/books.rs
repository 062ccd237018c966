//! The shop's database, and the transaction that an order is written in.

use idem_runtime::Attempt;
use sqlx::{
    Sqlite, SqliteConnection, SqlitePool,
    sqlite::{SqliteConnectOptions, SqliteJournalMode},
};

use crate::error::ShopError;

pub async fn open(file: &str) -> sqlx::Result<SqlitePool> {
    let options = SqliteConnectOptions::new()
        .filename(file)
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal);
    let pool = SqlitePool::connect_with(options).await?;
    sqlx::raw_sql(include_str!("schema.sql")).execute(&pool).await?;
    Ok(pool)
}

#[derive(Clone)]
pub struct Books {
    pub pool: SqlitePool,
    holds_the_keys: bool,
}

/// A real shop knows its store, and needs only one of these.
pub enum Entry {
    /// idem commits it together with the stored response.
    Shared(idem_runtime::Transaction<Sqlite>),
    /// The keys are elsewhere, so a crash can fall between this commit and the stored response.
    /// Unique constraints make the next attempt's writes do nothing.
    Own(sqlx::Transaction<'static, Sqlite>),
}

impl Books {
    pub fn new(pool: SqlitePool, holds_the_keys: bool) -> Self {
        Self { pool, holds_the_keys }
    }

    pub async fn begin(&self, attempt: Option<&Attempt>) -> Result<Entry, ShopError> {
        Ok(match attempt.filter(|_| self.holds_the_keys) {
            Some(attempt) => Entry::Shared(attempt.transaction().await?),
            None => Entry::Own(self.pool.begin_with("BEGIN IMMEDIATE").await?),
        })
    }
}

impl Entry {
    pub fn connection(&mut self) -> &mut SqliteConnection {
        match self {
            Self::Shared(transaction) => transaction,
            Self::Own(transaction) => transaction,
        }
    }

    pub async fn finish(self) -> sqlx::Result<()> {
        match self {
            Self::Shared(_) => Ok(()),
            Self::Own(transaction) => transaction.commit().await,
        }
    }
}
