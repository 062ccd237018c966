//! The SQLite store.

mod database;
mod group;
mod session;
mod statements;
mod transaction;
mod writer;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use sqlx::{SqlitePool, sqlite::SqliteConnectOptions};

use self::{database::Database, session::SqliteSession, writer::Writer};
use super::{connections::Connections, table::Table};
use crate::store::{ConnectError, StoreError, any::forward_store, opening::Role};

/// Enough for replays and renewals to pass a group and a sweep that wait for the write lock.
const OWN_CONNECTIONS: usize = 4;

/// Keeps records in the table `idem_records` of a SQLite file, and lends handlers a
/// [transaction](crate::Attempt::transaction) that commits with their response.
///
/// Requests that arrive together share a commit, and several processes on one machine may share the
/// file. It is put in WAL mode, and leases are kept beside it in a file whose name ends in
/// `-leases`. Clones share their connections.
///
/// The table has the columns of the Postgres store's, with times in milliseconds since 1970 by the
/// machine's clock. A handler's transaction sets a commit hook on its connection, in place of any
/// that you set there.
#[derive(Clone)]
pub struct SqliteStore(Arc<Table<Database>>);

forward_store!(SqliteStore);

impl SqliteStore {
    /// The table's DDL, for teams that run their own migrations.
    pub const SCHEMA: &str = statements::SCHEMA;

    /// Opens a `sqlite://path` URL, and creates the file and the table if they are missing.
    ///
    /// # Errors
    ///
    /// If the URL is malformed or names no file, or the file or its table cannot be used.
    pub async fn connect(url: &str) -> Result<Self, ConnectError> {
        Self::open(url, Role::Application).await
    }

    /// Uses the application's own pool for handlers' transactions, and opens the same file for the
    /// store's own connections.
    ///
    /// With a pool of one, the store queues for that connection and writes between the
    /// application's transactions, so those seldom need `BEGIN IMMEDIATE`. But an extractor may
    /// hold the connection through a claim. So the store goes ahead without it after 0.6 s with no
    /// commit, or 10 s in all, and sooner each time that this recurs.
    ///
    /// # Errors
    ///
    /// As for [`connect`](Self::connect).
    pub async fn from_pool(pool: SqlitePool) -> Result<Self, ConnectError> {
        Self::start(pool, Role::Application).await
    }

    pub(crate) async fn open(url: &str, role: Role) -> Result<Self, ConnectError> {
        let options: SqliteConnectOptions = url
            .parse()
            .map_err(|_| ConnectError::InvalidUrl("expected `sqlite://path`"))?;
        Self::start(
            SqlitePool::connect_lazy_with(options.create_if_missing(role == Role::Application)),
            role,
        )
        .await
    }

    async fn start(pool: SqlitePool, role: Role) -> Result<Self, ConnectError> {
        let file = sqlx::query_scalar("SELECT file FROM pragma_database_list WHERE name = 'main'");
        let file: String = file
            .fetch_one(&pool)
            .await
            .map_err(|error| unopened(&pool, error))?;
        if file.is_empty() {
            return Err(ConnectError::InvalidUrl(
                "the SQLite store needs a file: for a store in memory, use `memory:`",
            ));
        }
        let options = (*pool.connect_options()).clone();
        let own = Connections::new(OWN_CONNECTIONS, move |_| {
            SqliteSession::dial(options.clone(), file.clone())
        });
        let database = Database {
            pool,
            own,
            writer: Writer::new(),
            latest_key_was_new: false.into(),
        };
        Ok(Self(Table::open(Arc::new(database), role).await?))
    }
}

#[derive(Debug, thiserror::Error)]
#[error("unable to open the SQLite file {path:?}: {}", cause.map_or_else(|| source.to_string(), String::from))]
struct Unopened {
    path: PathBuf,
    cause: Option<&'static str>,
    source: sqlx::Error,
}

/// SQLite's own error names no file, and is the same for each of these causes.
fn unopened(pool: &SqlitePool, source: sqlx::Error) -> StoreError {
    let given = pool.connect_options().get_filename().to_owned();
    let path = std::path::absolute(&given).unwrap_or(given);
    let is_missing = |path: &Path| matches!(path.try_exists(), Ok(false));
    let causes = [
        (
            path.parent().is_some_and(is_missing),
            "it does not exist, and nor does its folder",
        ),
        (is_missing(&path), "it does not exist"),
        (path.is_dir(), "it is a folder"),
    ];
    let cause = causes
        .into_iter()
        .find_map(|(holds, cause)| holds.then_some(cause));
    StoreError::not_applied(Unopened {
        path,
        cause,
        source,
    })
}
