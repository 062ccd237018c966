//! Steps that commit with the application's own writes. Their row in its database decides, and not
//! the lease.

use std::{marker::PhantomData, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    Attempt, AttemptError, Direction, Halt,
    future::{InDatabase, Step},
    owner::Owner,
    row::{failed, locate},
    running::{Encoded, RunningStep},
};
use crate::{
    database::{
        Database,
        error::Fault,
        handle::Handle,
        table::{NewRow, Table},
        transaction::Transaction,
    },
    engine::{
        probe::{crash_point, note},
        telemetry,
    },
    format::{
        record::Cover,
        row::{self, BARRED, RowId, UNDOING},
    },
    json::saved,
    protocol::{books::Way, undo::StepResult},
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
    /// A step that writes is an effect: give it an [`undo`](Step::undo), or say that it
    /// [`needs_no_undo`](Step::needs_no_undo), if the request can fail after it.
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
    pub fn step_in<'a, D, How, T, E>(
        &'a self,
        name: &'a str,
        db: &'a dyn Handle<D, How>,
        body: impl AsyncFnOnce(&mut D::Connection) -> Result<T, E>,
    ) -> Step<'a, InDatabase<'a, D, T>, impl Future<Output = Result<Result<T, E>, AttemptError>>>
    where
        D: Database,
        T: Serialize + DeserializeOwned,
    {
        self.step_in_database(name, db.database(), body)
    }

    pub(super) fn step_in_database<'a, D, T, E>(
        &'a self,
        name: &'a str,
        db: &'a D,
        body: impl AsyncFnOnce(&mut D::Connection) -> Result<T, E>,
    ) -> Step<'a, InDatabase<'a, D, T>, impl Future<Output = Result<Result<T, E>, AttemptError>>>
    where
        D: Database,
        T: Serialize + DeserializeOwned,
    {
        let run = async move {
            let step = RunningStep::named(self.current(), name)?;
            step.keep_database(|| Arc::new(db.clone()));
            let run = async {
                let ran = match step.owner {
                    Some(owner) => Box::pin(step.with_row(owner, db, body)).await,
                    None => Box::pin(step.without_row(db, body)).await,
                };
                ran.map_err(|error| self.report(error))
            };
            step.run(run).await
        };
        Step::new(self, name, Way::Database, InDatabase(db, PhantomData), run)
    }
}

impl RunningStep<'_> {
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
                self.listed().is_harmless = false;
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
        if self.listed().cover == Cover::Nothing {
            let watched = transaction.watch_for_writes().await;
            watched.map_err(|fault| self.failed(fault))?;
        }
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
                if let Some(earlier) = row.look().await? {
                    return row.open(&earlier).map(Ok);
                }
                // With `resume`, what an earlier attempt has left in doubt is settled by a bar.
                let is_one_way = self.attempt.state().direction == Direction::OneWay;
                self.listed().is_harmless |= is_one_way;
                Ok(Err(error))
            }
        }
    }

    /// A step that has only read is no effect.
    fn note_commit(&self, has_written: bool) {
        if !has_written && self.listed().cover == Cover::Nothing {
            (self.attempt).strike_out(&mut self.attempt.state(), self.place);
        }
    }

    fn failed(&self, fault: Fault) -> AttemptError {
        failed(self.name, fault)
    }
}

/// One step's row.
struct StepRow<'a, D> {
    step: &'a RunningStep<'a>,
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
        step.listed().is_harmless = stored == BARRED;
        if stored == BARRED {
            step.listed().result = StepResult::Barred;
            step.attempt.state().halt = Some(Halt::Undone);
            return Err(AttemptError::Undoing);
        }
        if stored == UNDOING {
            step.attempt.state().halt = Some(Halt::Undoing);
            return Err(AttemptError::Undoing);
        }
        let (stored, has_written) = row::result(stored);
        step.note_commit(has_written);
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
        // Its own undo could never run without the result, and nothing has happened yet.
        let encoded = encoded.and_then(|json| {
            let needs_it = step.listed().cover == Cover::Undo;
            if needs_it {
                saved::check(&json).map(|()| json)
            } else {
                Ok(json)
            }
        });
        let (json, result) = match self.prepare(encoded).await {
            Ok(prepared) => prepared,
            Err(error) => {
                transaction.rollback().await;
                return Err(error);
            }
        };
        let commit = async {
            step.listed().is_harmless = false;
            let row = NewRow {
                id: *id,
                result: &result,
                ttl: owner.policy.ttl,
                age: Some(owner.age()),
            };
            table.commit(transaction, row).await
        };
        let commit = crash_point!(&**owner.engine, Commit(Some(step.name.into())), commit, {
            Err(Fault::Commit(
                axum::BoxError::from(crate::store::StoreError::lost_in_test()).into(),
            ))
        });
        let committed = commit.await;
        self.may_be_own |= matches!(committed, Err(Fault::Commit(_)));
        let has_written = committed.map_err(|fault| self.step.failed(fault))?;
        self.step.note_commit(has_written);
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
