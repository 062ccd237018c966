//! What the Postgres and SQLite stores share.

mod columns;
mod connections;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "sqlite")]
mod sqlite;

use std::{
    any::Any,
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::future::BoxFuture;
use sqlx::Database;

#[cfg(feature = "postgres")]
pub use self::postgres::PostgresStore;
#[cfg(feature = "sqlite")]
pub use self::sqlite::SqliteStore;
use super::{Cursor, Finding, OpenTransaction, Page, Record, Revision, Severity, StoreError, Stored, Topic};
use crate::RecordId;

/// Small, so that a sweep never holds up a request for long.
const SWEEP_BATCH: usize = 500;
const SWEEP_PERIOD: Duration = Duration::from_secs(5);
const PAGE: usize = 200;

/// The write that ends an attempt, to be made inside its transaction.
struct Completion {
    id: RecordId,
    expected: Revision,
    record: Record,
    life: Duration,
}

/// Makes the write, if there is one, and returns whether the transaction may commit.
type Complete<DB> =
    for<'c> fn(&'c mut <DB as Database>::Connection, Option<Completion>) -> BoxFuture<'c, sqlx::Result<bool>>;

/// A handler's transaction.
pub(crate) struct Open<DB: Database> {
    pub transaction: sqlx::Transaction<'static, DB>,
    id: Option<RecordId>,
    complete: Complete<DB>,
    /// Whatever the store holds for as long as the transaction is open.
    held: Box<dyn Any + Send + Sync>,
}

impl<DB: Database> OpenTransaction for Open<DB> {
    fn commit(
        self: Box<Self>,
        completion: Option<(Revision, Record, Duration)>,
    ) -> BoxFuture<'static, Result<bool, StoreError>> {
        Box::pin(async move {
            let Self { held: _held, mut transaction, id, complete } = *self;
            let completion = id.zip(completion).map(|(id, (expected, record, life))| Completion {
                id,
                expected,
                record,
                life,
            });
            if !complete(&mut transaction, completion).await.map_err(StoreError::not_applied)? {
                return Ok(false);
            }
            transaction.commit().await.map(|()| true).map_err(StoreError::new)
        })
    }
}

/// Deletes expired rows for as long as the store is in use. `sweep` returns how many it deleted.
fn spawn_sweeper<S, F>(store: &Arc<S>, sweep: fn(Arc<S>) -> F)
where
    S: Send + Sync + 'static,
    F: Future<Output = Result<usize, StoreError>> + Send + 'static,
{
    let store: Weak<S> = Arc::downgrade(store);
    tokio::spawn(async move {
        while let Some(store) = store.upgrade() {
            let pause = match super::connect::patiently(sweep(store)).await {
                Ok(SWEEP_BATCH..) => Duration::from_millis(10),
                Ok(_) => SWEEP_PERIOD,
                Err(error) => {
                    tracing::warn!(%error, "could not sweep expired records; trying again later");
                    SWEEP_PERIOD
                }
            };
            tokio::time::sleep(pause).await;
        }
    });
}

fn stored(record: &[u8], remaining_millis: i64) -> Stored {
    Stored::new(Record::from_bytes(record), Duration::from_millis(remaining_millis.try_into().unwrap_or(0)))
}

/// Pages go by id. A cursor is the last id of the page before, as text.
fn page(rows: Vec<(String, Stored)>) -> Page {
    let next = rows.last().filter(|_| rows.len() == PAGE).map(|(id, _)| Cursor::from_bytes(id.as_bytes()));
    Page::new(rows.into_iter().filter_map(|(id, stored)| Some((id.parse().ok()?, stored))).collect(), next)
}

/// What came of selecting every column.
fn schema_finding<T>(selected: Result<T, StoreError>) -> Finding {
    match selected {
        Ok(_) => Finding::new(Topic::Schema, Severity::Ok, "the table idem_records has every column"),
        Err(error) => Finding::new(
            Topic::Schema,
            Severity::Error,
            format!("the table idem_records cannot be used: {error}"),
        ),
    }
}
