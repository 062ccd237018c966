//! Lends a handler a SQLite transaction, and writes its record there.

use std::{
    any::TypeId,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use futures_util::future::BoxFuture;
use sqlx::{
    AssertSqlSafe, Executor, SqlSafeStr, Sqlite, SqliteConnection, Transaction,
    pool::PoolConnection,
};
use tokio::time::Instant;

use super::{
    database::Database,
    session::{BUSY_TIMEOUT, SqliteSession},
    statements,
    writer::{Place, Turn, is_of_one},
};
use crate::{
    format::{id::RecordId, write::Commit},
    store::{
        OpenTransaction, StoreError,
        sql::{
            columns::Columns,
            connections::Session,
            dialect::{SqlFault, Write},
            transaction::{Guard, Open},
        },
        transactions::Lender,
    },
};

impl Lender for Arc<Database> {
    fn database(&self) -> TypeId {
        TypeId::of::<Sqlite>()
    }

    fn queueing(&self) -> Duration {
        if is_of_one(&self.pool) {
            self.pool.options().get_acquire_timeout()
        } else {
            Duration::ZERO
        }
    }

    fn begin(
        &self,
        id: Option<RecordId>,
    ) -> BoxFuture<'_, Result<Box<dyn OpenTransaction>, StoreError>> {
        Box::pin(async move {
            let patience = self.pool.options().get_acquire_timeout();
            let open = tokio::time::timeout(patience, begin(self, id)).await;
            open.map_err(|_| StoreError::timed_out(patience))?
                .map_err(StoreError::not_applied)
        })
    }
}

async fn begin(
    database: &Database,
    id: Option<RecordId>,
) -> sqlx::Result<Box<dyn OpenTransaction>> {
    let place = database.writer.queue_transaction().await;
    loop {
        // The connection comes first: whoever holds the pool's last one may need the lock.
        let connection = database.pool.acquire().await?;
        let mut turn = database.writer.turn().await;
        turn.let_others_in(place.waited).await;
        // A task of its own, so that the connection always gets its timeout back.
        let mut transaction = match tokio::spawn(lock(connection))
            .await
            .map_err(|_| sqlx::Error::WorkerCrashed)?
        {
            Err(error) if is_busy(&error) => continue,
            transaction => transaction?,
        };

        let locked = Locked {
            may_commit: Arc::default(),
            _turn: turn,
            _place: place,
        };
        let may_commit = locked.may_commit.clone();
        transaction
            .lock_handle()
            .await?
            .set_commit_hook(move || may_commit.load(SeqCst));
        return Ok(Open::boxed(transaction, id, locked));
    }
}

/// With its own timeout the connection would ask ever more rarely, and miss the gaps that a busy
/// process leaves.
async fn lock(
    mut connection: PoolConnection<Sqlite>,
) -> sqlx::Result<Transaction<'static, Sqlite>> {
    let set_timeout = |millis: u128| format!("PRAGMA busy_timeout = {millis}");
    let usual: u32 = sqlx::query_scalar("PRAGMA busy_timeout")
        .fetch_one(&mut *connection)
        .await?;
    let since = Instant::now();
    let restore = set_timeout(usual.into());
    connection
        .execute(AssertSqlSafe(set_timeout(BUSY_TIMEOUT.as_millis())))
        .await?;
    while let Err(error) = connection.execute("BEGIN IMMEDIATE").await {
        if !is_busy(&error) || since.elapsed().as_millis() > usual.into() {
            connection.execute(AssertSqlSafe(restore)).await?;
            return Err(error);
        }
    }
    let adopt = AssertSqlSafe(format!("{restore}; SAVEPOINT idem"));
    Transaction::begin(connection, Some(adopt.into_sql_str())).await
}

fn is_busy(error: &sqlx::Error) -> bool {
    SqliteSession::fault(error) == SqlFault::Busy
}

struct Locked {
    /// Some errors make SQLite roll back by itself, and the handler's later writes would then each
    /// commit alone. Until this is set, a hook turns every commit into a rollback.
    may_commit: Arc<AtomicBool>,
    _turn: Turn,
    _place: Place,
}

impl Guard<Sqlite> for Locked {
    fn complete<'a>(
        &'a self,
        connection: &'a mut SqliteConnection,
        write: Option<(RecordId, Write)>,
    ) -> BoxFuture<'a, sqlx::Result<Commit>> {
        Box::pin(async move {
            // The savepoint went with the transaction, if that has ended.
            match connection
                .execute("PRAGMA query_only = OFF; RELEASE idem")
                .await
            {
                Err(error) if SqliteSession::fault(&error) == SqlFault::Refused => {
                    return Ok(Commit::Aborted);
                }
                released => released?,
            };
            self.may_commit.store(true, SeqCst);
            let Some((id, write)) = write else {
                return Ok(Commit::Whole);
            };
            let Columns {
                state,
                status,
                life,
                ..
            } = Columns::of(&write);
            let complete = sqlx::query(statements::COMPLETE)
                .bind(id.to_string())
                .bind(state)
                .bind(status)
                .bind(life)
                .bind(&write.record.revision().to_bytes()[..])
                .bind(write.record.as_bytes())
                .bind(write.expected.map(|revision| revision.to_bytes().to_vec()));
            Ok(if connection.execute(complete).await?.rows_affected() > 0 {
                Commit::Whole
            } else {
                Commit::Fenced
            })
        })
    }

    /// A deferred foreign key is all that SQLite checks at a commit.
    fn is_refusal(&self, error: &sqlx::Error) -> bool {
        error
            .as_database_error()
            .is_some_and(sqlx::error::DatabaseError::is_foreign_key_violation)
    }
}

/// The hook stays on the connection as it goes back to the pool, so it must let everything pass.
impl Drop for Locked {
    fn drop(&mut self) {
        self.may_commit.store(true, SeqCst);
    }
}
