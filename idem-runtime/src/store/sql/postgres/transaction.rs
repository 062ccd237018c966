//! Lends a handler a Postgres transaction, and writes its record there.

use std::{any::TypeId, future::pending, pin::pin, sync::Arc, time::Duration};

use futures_util::future::{BoxFuture, select};
use sqlx::{AssertSqlSafe, Executor, PgConnection, PgPool, Postgres, Row, pool::PoolConnection};
use tokio::time::{sleep, timeout};

use super::{database::Database, session::SqlState, statements};
use crate::{
    format::{id::RecordId, write::Commit},
    store::{
        OpenTransaction, Revision, StoreError,
        sql::{
            columns::Columns,
            dialect::Write,
            transaction::{Guard, Open},
            tries::persist,
        },
        transactions::Lender,
    },
};

/// How long an idle connection of the pool has to show that it is alive.
const PATIENCE: Duration = Duration::from_millis(250);

/// Makes the SQL that undoes whatever a handler has set that bears on our write.
///
/// Deferred triggers fire first, while the handler's settings hold. The savepoint fails if the
/// transaction has. The idle timeout frees the row if the process is paused before its COMMIT.
/// `synchronous_commit` is set even if it stays the same, so that no reload changes it meanwhile.
const RESTORE: &str = "
    SELECT format($$
        SET LOCAL statement_timeout = 0; SAVEPOINT idem; RELEASE idem; SET CONSTRAINTS ALL IMMEDIATE;
        SET LOCAL SESSION AUTHORIZATION DEFAULT; SET LOCAL role = %L; SET LOCAL search_path = pg_catalog, %I, pg_temp;
        SET LOCAL row_security = on; SET LOCAL lock_timeout = '5s'; SET LOCAL idle_in_transaction_session_timeout = '5s';
        SELECT current_setting('transaction_read_only') = 'on' AND txid_current_if_assigned() IS NULL,
            set_config('synchronous_commit', CASE WHEN current_setting('synchronous_commit') IN ('off', 'local')
                THEN %L ELSE current_setting('synchronous_commit') END, true)
        $$, current_setting('role'), nspname,
        coalesce(nullif(current_setting('synchronous_commit'), 'off'), current_setting('idem.synchronous_commit', true), 'on'))
    FROM pg_class t JOIN pg_namespace n ON n.oid = relnamespace WHERE t.oid = 'idem_records'::regclass";

impl Database {
    /// The SQL that brings a transaction back to the store's own settings.
    async fn restore(&self) -> Result<Arc<str>, StoreError> {
        let ask = || self.fetch(sqlx::query(RESTORE), |row| row.try_get::<String, _>(0));
        self.restore
            .get_or_try_init(async || Ok(persist(ask).await?.concat().into()))
            .await
            .cloned()
    }
}

impl Lender for Arc<Database> {
    fn database(&self) -> TypeId {
        TypeId::of::<Postgres>()
    }

    fn connecting(&self, so_far: Duration) -> Duration {
        self.own.connecting(so_far)
    }

    fn begin(
        &self,
        id: Option<RecordId>,
    ) -> BoxFuture<'_, Result<Box<dyn OpenTransaction>, StoreError>> {
        Box::pin(async move {
            let patience = self.pool.options().get_acquire_timeout();
            let open = async {
                let restore = self.restore().await?;
                let transaction = begin(self).await?;
                Ok(Open::boxed(
                    transaction,
                    id,
                    InTransaction::new(self.clone(), id, restore),
                ))
            };
            timeout(patience, open)
                .await
                .map_err(|_| StoreError::timed_out(patience))?
        })
    }
}

/// Any of the pool's connections may be dead, or lead to a standby since a failover.
async fn begin(database: &Database) -> Result<sqlx::Transaction<'static, Postgres>, StoreError> {
    let pool = &database.pool;
    let mut spare = pool.size();
    loop {
        let mut connection = acquire_in_turn(database)
            .await
            .map_err(StoreError::not_applied)?;
        // SHOW takes no snapshot, so the handler can still choose its isolation level.
        let test = async {
            connection
                .fetch_one("SHOW transaction_read_only")
                .await?
                .try_get::<String, _>(0)
        };
        // A pool that tests its connections has just done so, and a pooler may keep this one
        // waiting.
        let patience = if pool.options().get_test_before_acquire() || spare == 0 {
            Duration::MAX
        } else {
            PATIENCE
        };
        let error = match timeout(patience, test).await {
            Ok(Ok(read_only)) if read_only == "off" => {
                return sqlx::Transaction::begin(connection, None)
                    .await
                    .map_err(StoreError::not_applied);
            }
            Ok(Ok(_)) => StoreError::not_applied("the database is a standby, or read-only"),
            Ok(Err(error)) => StoreError::not_applied(error),
            Err(_) => StoreError::timed_out(patience),
        };
        drop(connection.detach());
        spare = spare.checked_sub(1).ok_or(error)?;
    }
}

/// While a caller dials a full server, the pool hands each connection that comes back to a later
/// one.
async fn acquire_in_turn(database: &Database) -> sqlx::Result<PoolConnection<Postgres>> {
    drop(database.overdue.lock().await);
    let hold_back = async {
        sleep(PATIENCE / 2).await;
        let _overdue = database.overdue.lock().await;
        pending().await
    };
    select(pin!(acquire(&database.pool)), pin!(hold_back))
        .await
        .factor_first()
        .0
}

/// A pool waits out its whole timeout on an idle connection that a NAT has forgotten, and on a
/// server that has none to spare, even once others are free. Starting again gets past both.
async fn acquire(pool: &PgPool) -> sqlx::Result<PoolConnection<Postgres>> {
    loop {
        let had_idle = pool.num_idle() > 0;
        let mut acquire = pin!(pool.acquire());
        loop {
            match timeout(PATIENCE, &mut acquire).await {
                Ok(connection) => return connection,
                Err(_) if had_idle || pool.num_idle() > 0 => break,
                Err(_) => {}
            }
        }
    }
}

/// Sends a key's renewals to the second row for as long as it lives.
struct InTransaction {
    database: Arc<Database>,
    id: Option<RecordId>,
    restore: Arc<str>,
}

impl InTransaction {
    fn new(database: Arc<Database>, id: Option<RecordId>, restore: Arc<str>) -> Self {
        if let Some(id) = id {
            *database.in_transaction.lock().entry(id).or_default() += 1;
        }
        Self {
            database,
            id,
            restore,
        }
    }

    async fn write(
        &self,
        connection: &mut PgConnection,
        write: Option<(RecordId, Write)>,
    ) -> sqlx::Result<Commit> {
        let Some((id, write)) = &write else {
            // After a failed statement, COMMIT rolls back and reports success. This reports the
            // failure.
            return connection
                .execute("SAVEPOINT idem")
                .await
                .map(|_| Commit::Whole);
        };
        if connection
            .fetch_one(AssertSqlSafe(self.restore.clone()))
            .await?
            .try_get(0)?
        {
            return Ok(Commit::ReadOnly);
        }
        let columns = Columns::of(write);
        let complete = sqlx::query_scalar(statements::COMPLETE)
            .persistent(false)
            .bind(id.to_string())
            .bind(columns.state)
            .bind(columns.status)
            .bind(columns.life)
            .bind(write.record.revision().to_bytes())
            .bind(write.record.as_bytes())
            .bind(write.expected.map(Revision::to_bytes));
        Ok(
            if complete.fetch_optional(connection).await? == Some(true) {
                Commit::Whole
            } else {
                Commit::Fenced
            },
        )
    }
}

impl Guard<Postgres> for InTransaction {
    fn complete<'a>(
        &'a self,
        connection: &'a mut PgConnection,
        write: Option<(RecordId, Write)>,
    ) -> BoxFuture<'a, sqlx::Result<Commit>> {
        Box::pin(async move {
            match self.write(connection, write).await {
                Err(error) if SqlState::of(&error) == SqlState::NoTransaction => {
                    Ok(Commit::Aborted)
                }
                commit => commit,
            }
        })
    }

    /// Bad data, a constraint, a write in a read-only transaction, a deferred trigger's error or a
    /// missing right.
    fn is_refusal(&self, error: &sqlx::Error) -> bool {
        let code = error
            .as_database_error()
            .and_then(sqlx::error::DatabaseError::code);
        // A handler's own `RAISE` may have any code, so these are the classes that pass.
        let passing = [
            "08", "25P03", "25P04", "26", "40", "42P05", "53", "55", "57", "58", "XX",
        ];
        code.is_some_and(|code| !passing.iter().any(|class| code.starts_with(class)))
    }
}

impl Drop for InTransaction {
    fn drop(&mut self) {
        let mut open = self.database.in_transaction.lock();
        if let Some(id) = self.id
            && let Some(count @ 2..) = open.remove(&id)
        {
            open.insert(id, count - 1);
        }
    }
}
