//! Steps that commit with the application's own writes. Their row in its database decides, and not
//! the lease.

use std::sync::Arc;

use serde::{Serialize, de::DeserializeOwned};

use super::{
    Attempt, AttemptError,
    list::StepKind,
    owner::Owner,
    row::{failed, locate},
    steps::{Encoded, Step},
};
use crate::{
    database::{Database, error::Fault, handle::Handle, table::Table, transaction::Transaction},
    engine::{
        probe::{crash_point, note},
        telemetry,
    },
    format::row::{BARRED, RowId},
};

/// A result with its JSON, or the body's own error.
type Ran<T, E> = Result<Encoded<T>, E>;

impl Attempt {
    /// A [`step`](Self::step) whose `body` runs in a transaction of your database. It commits on
    /// `Ok` and rolls back on `Err`, and its writes happen exactly once, with any store. `db` is a
    /// reference to your pool, or to a pointer to it such as an `Arc`, and
    /// [`database`](crate::database) lists the libraries.
    ///
    /// ```
    /// # #[cfg(feature = "postgres")] mod example {
    /// use axum::BoxError;
    /// use idem_runtime::{Attempt, sqlx::{self, PgPool}};
    ///
    /// async fn reserve(attempt: &Attempt, db: &PgPool, product: i64) -> Result<i64, BoxError> {
    ///     attempt.step_in("reserve", db, async |tx| {
    ///         let sql = "UPDATE stock SET free = free - 1 WHERE product = $1 RETURNING free";
    ///         Ok(sqlx::query_scalar(sql).bind(product).fetch_one(tx).await?)
    ///     }).await
    /// }
    /// # }
    /// ```
    ///
    /// A row in the table `idem_steps` commits with the writes, and holds the result. Any other
    /// attempt at the same request gets that result, even if the store has lost its record, until
    /// `ttl` has passed since the commit. A request that is unfinished keeps its rows for longer.
    ///
    /// `body` may run more than once, though only one run commits. So it must have no effect
    /// outside `tx`, and must not commit or roll back itself; a savepoint is fine. With no key, it
    /// runs in a plain transaction. If the compiler cannot tell its error type, end it with
    /// `Ok::<_, YourError>(value)`.
    ///
    /// # Errors
    ///
    /// The body's own error, unless an earlier run turns out to have committed. Otherwise an
    /// [`AttemptError`] converted into it: those of `step`, or
    /// [`Database`](AttemptError::Database). A result that cannot be saved is rolled back.
    pub async fn step_in<D, How, T, E>(
        &self,
        name: &str,
        db: &dyn Handle<D, How>,
        body: impl AsyncFnOnce(&mut D::Connection) -> Result<T, E>,
    ) -> Result<T, E>
    where
        D: Database,
        T: Serialize + DeserializeOwned,
        E: From<AttemptError>,
    {
        let step = Step::begin(self.current(), name, StepKind::InDatabase)
            .map_err(|error| self.report(error))?;
        let db = db.database();
        step.keep_database(|| Arc::new(db.clone()));
        let run = async {
            let ran = match step.owner {
                Some(owner) => Box::pin(step.with_row(owner, db, body)).await,
                None => Box::pin(step.without_row(db, body)).await,
            };
            ran.unwrap_or_else(|error| Err(self.report(error).into()))
        };
        step.run(run).await
    }
}

impl Step<'_> {
    async fn without_row<D: Database, T: Serialize + DeserializeOwned, E>(
        &self,
        db: &D,
        body: impl AsyncFnOnce(&mut D::Connection) -> Result<T, E>,
    ) -> Result<Ran<T, E>, AttemptError> {
        let mut transaction = Transaction::for_step(db)
            .await
            .map_err(|fault| self.failed(fault))?;
        match body(transaction.connection()).await {
            Ok(value) => {
                transaction
                    .commit_alone()
                    .await
                    .map_err(|fault| self.failed(fault))?;
                Ok(Ok(self.encoded(value)))
            }
            Err(error) => {
                transaction.rollback().await;
                Ok(Err(error))
            }
        }
    }

    async fn with_row<D: Database, T: Serialize + DeserializeOwned, E>(
        &self,
        owner: Owner<'_>,
        db: &D,
        body: impl AsyncFnOnce(&mut D::Connection) -> Result<T, E>,
    ) -> Result<Ran<T, E>, AttemptError> {
        let (table, id) = locate(owner, db, self.name)
            .await
            .map_err(|fault| self.failed(fault))?;
        let mut row = StepRow {
            step: self,
            owner,
            table,
            id,
            may_be_own: owner.took_over,
        };
        // A first attempt finds a row only if the store has lost its record, so it does not look
        // before it writes.
        if owner.took_over
            && let Some(earlier) = row.look().await?
        {
            return row.open(&earlier).map(Ok);
        }

        let mut transaction = Transaction::for_step(db)
            .await
            .map_err(|fault| self.failed(fault))?;
        match body(transaction.connection()).await {
            Ok(value) => match row.commit(transaction, value).await {
                Ok(committed) => Ok(Ok(committed)),
                // A rival may have got there first, or only the commit's answer may be lost.
                Err(error) => row
                    .open(&row.look().await.ok().flatten().ok_or(error)?)
                    .map(Ok),
            },
            Err(error) => {
                transaction.rollback().await;
                // The body may have failed on the writes of its own earlier run, so its error
                // counts only if none committed.
                row.look()
                    .await?
                    .map_or(Ok(Err(error)), |earlier| row.open(&earlier).map(Ok))
            }
        }
    }

    fn failed(&self, fault: Fault) -> AttemptError {
        failed(self.name, fault)
    }
}

/// One step's row.
struct StepRow<'a, D> {
    step: &'a Step<'a>,
    owner: Owner<'a>,
    table: Table<'a, D>,
    id: RowId,
    /// Whether the store knows of an earlier attempt, or the answer to this one's commit was lost.
    may_be_own: bool,
}

impl<D: Database> StepRow<'_, D> {
    /// The row's contents, if a run of this step has committed.
    async fn look(&self) -> Result<Option<Vec<u8>>, AttemptError> {
        self.table
            .look(self.id, || self.owner.age())
            .await
            .map_err(|fault| self.step.failed(fault))
    }

    fn open<T: DeserializeOwned>(&self, stored: &[u8]) -> Result<Encoded<T>, AttemptError> {
        let Self {
            step, owner, id, ..
        } = self;
        if stored == BARRED {
            return Err(AttemptError::Undoing);
        }
        let json = owner
            .engine
            .store
            .keys
            .open_row(*id, stored)
            .map_err(|why| step.failed(why.into()))?;
        if !self.may_be_own {
            telemetry::row_found(&owner.route, owner.id, step.name);
        }
        note!(&**owner.engine, Found(step.name.into()));
        Ok((step.decode(&json)?, Ok(json)))
    }

    async fn commit<T: Serialize + DeserializeOwned>(
        &mut self,
        transaction: Transaction<D>,
        value: T,
    ) -> Result<Encoded<T>, AttemptError> {
        let Self {
            step,
            owner,
            table,
            id,
            ..
        } = &*self;
        let (value, encoded) = step.encoded(value);
        let (json, result) = match self.prepare(encoded).await {
            Ok(prepared) => prepared,
            Err(error) => {
                transaction.rollback().await;
                return Err(error);
            }
        };
        let commit = async {
            table
                .commit(transaction, (*id, &result), owner.policy.ttl, owner.age())
                .await
        };
        let commit = crash_point!(&**owner.engine, Commit(Some(step.name.into())), commit, {
            Err(Fault::Commit(
                axum::BoxError::from(crate::store::StoreError::lost_in_test()).into(),
            ))
        });
        let committed = commit.await;
        self.may_be_own |= matches!(committed, Err(Fault::Commit(_)));
        committed.map_err(|fault| self.step.failed(fault))?;
        Ok((value, Ok(json)))
    }

    /// The JSON and what the row is to hold, if this attempt may commit them.
    async fn prepare(
        &self,
        encoded: serde_json::Result<Vec<u8>>,
    ) -> Result<(Vec<u8>, Vec<u8>), AttemptError> {
        let Self {
            step, owner, id, ..
        } = self;
        let json = encoded.map_err(|source| AttemptError::Encode {
            name: step.name.to_owned(),
            source,
        })?;
        step.reserve(&json)?;
        // A successor may have ended the request without this step. No row would then stop this
        // commit, so the lease must.
        super::still_holds(owner.has_key().await)?;
        let result = owner
            .engine
            .store
            .keys
            .seal_row(*id, &json, &owner.claim)
            .map_err(AttemptError::Store)?;
        Ok((json, result))
    }
}
