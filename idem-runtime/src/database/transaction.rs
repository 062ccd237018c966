//! One transaction in the application's database.

use axum::BoxError;
use futures_util::future::BoxFuture;

use super::{
    Database, Dialect, Value,
    error::Fault,
    statements::{RESTORE_ROLE, Statements},
};
use crate::{format::row, task::RunOn};

/// The place of the result among the values of [`Statements::insert`].
const RESULT: usize = 3;

/// Dropping it rolls it back.
pub(crate) struct Transaction<D: Database> {
    open: D::Transaction,
    dialect: Dialect,
    /// If its row is to say whether it wrote anything: what the dialect's count of writes was.
    watched: Option<i64>,
}

impl<D: Database> Transaction<D> {
    pub async fn for_step(db: &D) -> Result<Self, Fault> {
        Self::begin(db, db.dialect().opening())
            .await
            .map_err(|error| Fault::Begin(error.into()))
    }

    /// For statements of idem's own.
    pub(super) async fn own(db: &D, opening: Option<&'static str>) -> Result<Self, Fault> {
        Self::begin(db, opening)
            .await
            .map_err(|error| Fault::Begin(error.into()))
    }

    async fn begin(db: &D, opening: Option<&'static str>) -> Result<Self, BoxError> {
        let dialect = db.dialect();
        let db = db.clone();
        let mut transaction = Self::of(to_its_end(async move { db.begin().await }).await?, dialect);
        if let Some(opening) = opening {
            transaction.batch(opening).await?;
        }
        Ok(transaction)
    }

    pub(super) fn of(open: D::Transaction, dialect: Dialect) -> Self {
        Self {
            open,
            dialect,
            watched: None,
        }
    }

    /// Has the row say so if nothing is written from now on.
    pub async fn watch_for_writes(&mut self) -> Result<(), Fault> {
        let count = self.count_of_writes().await;
        self.watched = Some(count.map_err(|error| Fault::Begin(error.into()))?);
        Ok(())
    }

    async fn count_of_writes(&mut self) -> Result<i64, BoxError> {
        let Some(count) = self.dialect.count_of_writes() else {
            return Ok(0);
        };
        Ok(self.query(count, &[]).await?.pop().map_or(0, |row| row.1))
    }

    pub fn connection(&mut self) -> &mut D::Connection {
        &mut self.open
    }

    pub(super) async fn query(
        &mut self,
        sql: &'static str,
        values: &[Value<'_>],
    ) -> Result<Vec<(Vec<u8>, i64)>, BoxError> {
        D::query(self.connection(), sql, values).await
    }

    pub(super) async fn batch(&mut self, sql: &'static str) -> Result<(), BoxError> {
        D::batch(self.connection(), sql).await
    }

    /// A rollback that fails has lost its connection, which ends the transaction too.
    pub async fn rollback(self) {
        _ = to_its_end(D::rollback(self.open)).await;
    }

    /// Commits if `done` is `Ok`, and otherwise rolls back.
    pub(super) async fn end<T>(self, done: Result<T, BoxError>) -> Result<T, BoxError> {
        if done.is_ok() {
            to_its_end(D::commit(self.open)).await?;
        } else {
            self.rollback().await;
        }
        done
    }

    /// Commits a step that has no key, and so no row.
    pub async fn commit_alone(mut self) -> Result<(), Fault> {
        let is_open = self.check_open().await;
        self.end(is_open)
            .await
            .map_err(|error| Fault::Commit(error.into()))
    }

    /// Commits a step with its row, whose `values` are those of `statements.insert`. Returns whether
    /// the step may have written anything else.
    pub(super) async fn commit_with_row(
        mut self,
        statements: &'static Statements,
        may_have_weaker_role: bool,
        values: [Value<'_>; 5],
        result: &[u8],
    ) -> Result<bool, Fault> {
        let insert = async {
            let bodys_role = match &statements.take_role {
                Some(take_role) if may_have_weaker_role => self.query(take_role, &[]).await?.pop(),
                _ => None,
            };
            let inserted = self.insert(statements, values, result).await?;
            // Deferred triggers run at the commit, and must have what the body has left them.
            if let Some((role, _)) = bodys_role {
                self.query(RESTORE_ROLE, &[Value::Bytes(&role)]).await?;
            }
            Ok::<_, BoxError>(inserted)
        };
        let fault = match insert.await {
            Ok(Some(has_written)) => {
                let committed = self.end(Ok(has_written)).await;
                return committed.map_err(|error| Fault::Commit(error.into()));
            }
            Ok(None) => Fault::Rival,
            Err(error) => Fault::Insert(error.into()),
        };
        self.rollback().await;
        Err(fault)
    }

    /// `None` if a row that counts is in the way.
    async fn insert(
        &mut self,
        statements: &'static Statements,
        values: [Value<'_>; 5],
        result: &[u8],
    ) -> Result<Option<bool>, BoxError> {
        if let Some(insert_and_commit) = &statements.insert_and_commit {
            self.query(&statements.insert, &values).await?;
            return self.batch(insert_and_commit).await.map(|()| Some(true));
        }
        // There the insert vouches for a transaction that has written, which saves the check's
        // round trip.
        if self.dialect == Dialect::Postgres
            && !self.query(&statements.insert, &values).await?.is_empty()
        {
            return Ok(Some(true));
        }
        self.check_open().await?;
        let has_written = match self.watched {
            Some(before) => before != self.count_of_writes().await?,
            None => true,
        };
        let read_only = (!has_written).then(|| row::read_only(result));
        let mut values = values;
        values[RESULT] = Value::Bytes(read_only.as_deref().unwrap_or(result));
        let inserted = self.query(&statements.insert, &values).await?;
        Ok((!inserted.is_empty()).then_some(has_written))
    }

    async fn check_open(&mut self) -> Result<(), BoxError> {
        self.batch(self.dialect.still_open())
            .await
            .map_err(|error| Fault::Ended(error.into()).into())
    }
}

/// If this is dropped, `future` goes on in a task. Several libraries lose count of their
/// transactions otherwise, and put a connection back in the pool with one open.
fn to_its_end<T: 'static>(
    future: impl Future<Output = T> + Send + 'static,
) -> RunOn<BoxFuture<'static, T>> {
    RunOn::new(Box::pin(future))
}
