//! A handler's transaction, from its loan to its commit.

use futures_util::future::BoxFuture;
use sqlx::Database;

use crate::{
    format::{
        id::RecordId,
        write::{Commit, Write},
    },
    store::{OpenTransaction, StoreError},
};

pub(crate) struct Open<DB: Database> {
    pub transaction: sqlx::Transaction<'static, DB>,
    id: Option<RecordId>,
    /// Dropped after the transaction.
    guard: Box<dyn Guard<DB>>,
}

/// What a dialect holds while a transaction is open.
pub(super) trait Guard<DB: Database>: Send + Sync {
    /// Readies the transaction for its commit, with the write that ends the attempt if there is
    /// one.
    fn complete<'a>(
        &'a self,
        connection: &'a mut DB::Connection,
        write: Option<(RecordId, Write)>,
    ) -> BoxFuture<'a, sqlx::Result<Commit>>;

    /// Whether the database failed a commit for what the handler did, and not for a cause that may
    /// pass.
    fn is_refusal(&self, error: &sqlx::Error) -> bool;
}

impl<DB: Database> Open<DB> {
    pub(super) fn boxed(
        transaction: sqlx::Transaction<'static, DB>,
        id: Option<RecordId>,
        guard: impl Guard<DB> + 'static,
    ) -> Box<dyn OpenTransaction> {
        Box::new(Self {
            transaction,
            id,
            guard: Box::new(guard),
        })
    }
}

impl<DB: Database> OpenTransaction for Open<DB> {
    fn commit(
        self: Box<Self>,
        write: Option<Write>,
    ) -> BoxFuture<'static, Result<Commit, StoreError>> {
        Box::pin(async move {
            let Self {
                guard,
                mut transaction,
                id,
            } = *self;
            let failed = |error, otherwise: fn(sqlx::Error) -> StoreError| {
                if guard.is_refusal(&error) {
                    StoreError::for_good(error)
                } else {
                    otherwise(error)
                }
            };
            let commit = guard.complete(&mut transaction, id.zip(write)).await;
            let commit = commit.map_err(|error| failed(error, StoreError::not_applied))?;
            if matches!(commit, Commit::Whole | Commit::ReadOnly) {
                transaction
                    .commit()
                    .await
                    .map_err(|error| failed(error, StoreError::new))?;
            }
            Ok(commit)
        })
    }
}
