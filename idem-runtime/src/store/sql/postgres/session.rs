//! One of the store's own connections, straight to the server or through a pooler.

use std::{pin::pin, time::Duration};

use futures_util::future::select;
use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection, Executor, FromRow, PgConnection, PgPool, Postgres,
    Row, SqlSafeStr,
    pool::PoolConnection,
    postgres::{PgArguments, PgRow},
    query::Query,
};
use tokio::time::{Instant, timeout};

use super::statements::{SETTINGS, UPDATE, UPDATE_LONE};
use crate::store::sql::{
    connections::{Backend, Session},
    dialect::SqlFault,
};

/// Whether the server got a parameter from our own start-up packet, how old its process is, and
/// whether it has the table. A pooler opens its connections itself, and drops that parameter or
/// SETs it.
const ORIGIN: &str = "
    SELECT (SELECT source = 'client' FROM pg_settings WHERE name = 'extra_float_digits'),
        (SELECT extract(epoch FROM clock_timestamp() - backend_start)::float8 FROM pg_stat_get_activity(pg_backend_pid())),
        to_regclass('idem_records') IS NOT NULL, pg_backend_pid()";

/// So that the server notices within a minute that this machine has gone, and not after two hours.
const KEEPALIVE: &str =
    "SET tcp_keepalives_idle = 30; SET tcp_keepalives_interval = 10; SET tcp_keepalives_count = 3";

/// Any role may see these, and a commit holds its locks until a standby has confirmed it.
const IS_AT_WORK: &str = "SELECT FROM pg_locks WHERE pid = $1 AND pid <> pg_backend_pid() LIMIT 1";

const POOL_PATIENCE: Duration = Duration::from_millis(500);

pub(super) struct PgSession {
    connection: PgConnection,
    /// If the server's session is ours alone, it keeps settings and prepared statements, and a
    /// statement is one round trip. Behind a pooler, only a transaction holds on to one session.
    direct: bool,
    /// Behind a pooler, it is known only within a transaction.
    backend: Option<i32>,
    is_durable: bool,
    /// Whether the server took no writes when it was last sent a claim.
    pub has_refused_a_claim: bool,
}

/// Gives the process's id, and tells each write whether it may commit with `synchronous_commit =
/// off`.
fn durability(is_durable: bool, is_local: bool) -> String {
    let least = if is_durable { "on" } else { "off" };
    format!("SELECT pg_backend_pid(), set_config('idem.synchronous_commit', '{least}', {is_local})")
}

impl PgSession {
    /// Connects with the settings that `pool` has now, which may hold rotated credentials.
    ///
    /// If the server is full and the store has no connection, it takes one of the pool's, which
    /// would otherwise keep them all for minutes.
    pub async fn dial(pool: PgPool, has_none: bool, is_durable: bool) -> sqlx::Result<Self> {
        let since = Instant::now();
        let options = (*pool.connect_options())
            .clone()
            .disable_statement_logging();
        let single = pool
            .options()
            .clone()
            .min_connections(0)
            .idle_timeout(None)
            .max_lifetime(None);
        let mut connection = match connect(single.connect_lazy_with(options)).await {
            Err(full) if has_none && Self::fault(&full) == SqlFault::Busy && pool.size() > 0 => {
                timeout(POOL_PATIENCE, pool.acquire())
                    .await
                    .ok()
                    .and_then(Result::ok)
                    .ok_or(full)?
                    .detach()
            }
            connection => connection?,
        };

        let (from_us, age, has_table, backend) =
            match sqlx::raw_sql(ORIGIN).fetch_one(&mut connection).await {
                Ok(row) => <(Option<bool>, Option<f64>, bool, Option<i32>)>::from_row(&row)?,
                Err(error) if Self::fault(&error) == SqlFault::Refused => (None, None, false, None),
                Err(error) => return Err(error),
            };
        let direct =
            from_us == Some(true) && age.is_none_or(|age| age <= since.elapsed().as_secs_f64());
        if direct {
            let (settings, durability) = (SETTINGS.join("; SET "), durability(is_durable, false));
            let set = format!(
                "SET default_transaction_isolation = 'read committed'; SET {settings}; {KEEPALIVE}; {durability}"
            );
            connection.execute(AssertSqlSafe(set)).await?;
        }
        // So that a step or an outcome, whose effect has happened, lands with the first packet that
        // is sent.
        if direct && has_table {
            for update in [UPDATE_LONE, UPDATE] {
                _ = connection.prepare(update.into_sql_str()).await;
            }
        }
        Ok(Self {
            connection,
            direct,
            backend: backend.filter(|_| direct),
            is_durable,
            has_refused_a_claim: false,
        })
    }

    /// Runs one statement in a transaction of its own.
    pub async fn fetch(
        &mut self,
        query: Query<'static, Postgres, PgArguments>,
    ) -> sqlx::Result<Vec<PgRow>> {
        if self.direct {
            return self.connection.fetch_all(query).await;
        }
        // The timeout frees the rows if this process is paused before its COMMIT.
        let begin = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '5s'; SET LOCAL {}; {}",
            SETTINGS.join("; SET LOCAL "),
            durability(self.is_durable, true)
        );
        self.backend = None;
        let rows = match self.connection.fetch_all(AssertSqlSafe(begin)).await {
            Ok(rows) => {
                self.backend = rows.first().and_then(|row| row.try_get(0).ok());
                self.connection.fetch_all(query.persistent(false)).await
            }
            Err(error) => Err(error),
        };
        match &rows {
            Ok(_) => _ = self.connection.execute("COMMIT").await?,
            Err(error) if SqlState::of(error) == SqlState::Disconnected => {}
            Err(_) => _ = self.connection.execute("ROLLBACK").await?,
        }
        rows
    }
}

/// Connects through a pool, which runs the application's `after_connect`. A pool keeps trying a
/// server that is down or full, and never says why, so if it is slow a plain connection asks.
async fn connect(pool: PgPool) -> sqlx::Result<PgConnection> {
    let refusal = async {
        tokio::time::sleep(Duration::from_millis(100)).await;
        pool.connect_options().connect().await?.close().await?;
        std::future::pending().await
    };
    select(pin!(pool.acquire()), pin!(refusal))
        .await
        .factor_first()
        .0
        .map(PoolConnection::detach)
}

impl Session for PgSession {
    type Connection = PgConnection;

    fn connection(&mut self) -> &mut PgConnection {
        &mut self.connection
    }

    fn into_connection(self) -> PgConnection {
        self.connection
    }

    fn backend(&self) -> Option<Backend> {
        self.backend.map(|id| Backend {
            id,
            is_reusable: self.direct,
        })
    }

    async fn is_at_work(&mut self, backend: Backend) -> sqlx::Result<bool> {
        match self.fetch(sqlx::query(IS_AT_WORK).bind(backend.id)).await {
            // A server that will not say must not cost the store a connection for good.
            Err(error) if Self::fault(&error) == SqlFault::Refused => Ok(false),
            locks => Ok(!locks?.is_empty()),
        }
    }

    fn fault(error: &sqlx::Error) -> SqlFault {
        match SqlState::of(error) {
            SqlState::LockTimeout | SqlState::Deadlock => SqlFault::Locked,
            SqlState::TooManyConnections => SqlFault::Busy,
            SqlState::Disconnected | SqlState::ReadOnly => SqlFault::Broken,
            SqlState::Denied | SqlState::NoTransaction | SqlState::Other => SqlFault::Refused,
        }
    }
}

/// The SQLSTATEs that matter here.
#[derive(PartialEq, Eq)]
pub(super) enum SqlState {
    LockTimeout,
    Deadlock,
    TooManyConnections,
    Disconnected,
    /// As when a primary has become a standby.
    ReadOnly,
    /// The role lacks a right.
    Denied,
    /// It has failed, or has ended.
    NoTransaction,
    Other,
}

impl SqlState {
    pub fn of(error: &sqlx::Error) -> Self {
        match error
            .as_database_error()
            .and_then(sqlx::error::DatabaseError::code)
            .as_deref()
        {
            Some("55P03") => Self::LockTimeout,
            Some("40P01") => Self::Deadlock,
            Some("53300") => Self::TooManyConnections,
            Some("25006") => Self::ReadOnly,
            Some("42501") => Self::Denied,
            Some("25P01" | "25P02") => Self::NoTransaction,
            Some(code)
                if !(code.starts_with("08") || code.starts_with("57P") || code == "25P03") =>
            {
                Self::Other
            }
            _ => Self::Disconnected,
        }
    }
}
