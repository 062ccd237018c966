//! A SIMULATED payment gateway: no money moves, and it needs no server or account.
//!
//! It follows what Stripe documents:
//!
//! - A payment is an [`Intent`], which is created, confirmed, and then cancelled or refunded by its
//!   id. Nothing can be found or cancelled by its idempotency key.
//! - A key's first answer is replayed, even an error, until the key is forgotten a day later. A key
//!   that is in use, or that comes with another request, is refused.
//! - The bank may ask the buyer to confirm, as 3-D Secure does.
//! - Each change is sent as a signed [`Webhook`], which may be early, late, doubled or lost.
//!
//! A test [`Card`] says which of these a payment meets.

#![expect(
    clippy::missing_errors_doc,
    reason = "`Error` says when each call fails"
)]

mod card;
mod intent;
mod keys;
mod webhook;

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};
use sqlx::SqlitePool;

pub use self::{
    card::{Answer, Bank, Card, Delivery},
    intent::{Intent, Status},
    webhook::{SECRET, Webhook},
};
use self::{intent::Request, webhook::Endpoint};

/// Its tables are its own, and no transaction of its caller covers them.
#[derive(Clone)]
pub struct Gateway {
    db: SqlitePool,
    endpoint: Arc<Endpoint>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Error {
    #[error("the card was declined")]
    CardDeclined,
    #[error("the first request with this key is still running")]
    KeyInUse,
    #[error("this key was used for another request")]
    KeyReused,
    #[error("the intent's status does not allow this")]
    UnexpectedState,
    #[error("the payment has been refunded already")]
    AlreadyRefunded,
    #[error("there is no such intent")]
    NoSuchIntent,
    /// The request may have had its effect.
    #[error("the gateway failed")]
    Internal,
    /// The request may have had its effect.
    #[error("the gateway did not answer")]
    NoAnswer,
}

impl From<sqlx::Error> for Error {
    fn from(_: sqlx::Error) -> Self {
        Self::Internal
    }
}

impl From<serde_json::Error> for Error {
    fn from(_: serde_json::Error) -> Self {
        Self::Internal
    }
}

impl Gateway {
    pub async fn open(db: SqlitePool) -> sqlx::Result<Self> {
        let schema = sqlx::raw_sql(include_str!("schema.sql"));
        schema.execute(&db).await?;
        let endpoint = Arc::default();
        Ok(Self { db, endpoint })
    }

    /// Moves no money. Every webhook about the intent has its `metadata`.
    pub async fn create(
        &self,
        key: Option<&str>,
        customer: &str,
        cents: i64,
        metadata: BTreeMap<String, String>,
    ) -> Result<Intent, Error> {
        let request = Request::Create {
            customer,
            cents,
            metadata,
        };
        self.answer(key, request).await
    }

    /// Charges the card, unless its bank declines or asks the buyer first.
    pub async fn confirm(&self, key: Option<&str>, id: &str, card: Card) -> Result<Intent, Error> {
        self.answer(key, Request::Confirm { id, card }).await
    }

    /// Keeps an intent from ever succeeding. It is too late for one that has.
    pub async fn cancel(&self, key: Option<&str>, id: &str) -> Result<Intent, Error> {
        self.answer(key, Request::Cancel { id }).await
    }

    /// Gives back all the money of an intent that has succeeded.
    pub async fn refund(&self, key: Option<&str>, id: &str) -> Result<Intent, Error> {
        self.answer(key, Request::Refund { id }).await
    }

    /// What the buyer tells the bank that has asked.
    pub async fn authenticate(&self, id: &str, approves: bool) -> Result<Intent, Error> {
        let request = Request::Authenticate { id, approves };
        self.answer(None, request).await
    }

    pub async fn retrieve(&self, id: &str) -> Result<Intent, Error> {
        Intent::read(&mut *self.db.acquire().await?, id).await
    }

    /// A customer's intents, oldest first.
    pub async fn list(&self, customer: &str) -> Result<Vec<Intent>, Error> {
        let list = "SELECT intent FROM gateway_intents WHERE customer = ? ORDER BY rowid";
        let list = sqlx::query_scalar(list).bind(customer);
        let rows: Vec<String> = list.fetch_all(&self.db).await?;
        let decode = |json: &String| Ok(serde_json::from_str(json)?);
        rows.iter().map(decode).collect()
    }
}

#[cfg(test)]
mod tests;
