//! The Postgres store.

mod database;
mod dialect;
mod looks;
mod read_only;
mod session;
mod setup;
mod statements;
mod transaction;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use parking_lot::Mutex;
use sqlx::{
    PgPool,
    postgres::{PgConnectOptions, PgPoolOptions, PgSslMode},
};
use tokio::sync::OnceCell;

use self::{database::Database, looks::Looks, session::PgSession};
use super::{
    connections::{Connections, IDLE_LIMIT},
    table::Table,
};
use crate::store::{ConnectError, any::forward_store, opening::Role};

/// One for a group of claims, and one for a group of outcomes.
const OWN_CONNECTIONS: usize = 2;
/// For handlers' transactions, if the store is made from a URL.
const POOL_SIZE: u32 = 6;

/// Keeps records in the Postgres table `idem_records`, and lends handlers a
/// [transaction](crate::Attempt::transaction) that commits with their response.
///
/// Requests that arrive together share a statement and a commit. For these it opens up to two
/// connections beside the pool, which is for transactions, and closes them when idle. Clones share
/// them.
///
#[doc = include_str!("../../../reference/postgres.md")]
#[derive(Clone)]
pub struct PostgresStore(Arc<Table<Database>>);

forward_store!(PostgresStore);

impl PostgresStore {
    /// The table's DDL, for teams that run their own migrations. The store runs it only if the
    /// table is missing, so its user then needs no right to create one.
    pub const SCHEMA: &str = statements::SCHEMA;

    /// Connects to a `postgres://` URL, and creates the table if it is missing. Handlers'
    /// transactions come from a pool of six.
    ///
    /// # Errors
    ///
    /// If the URL is malformed, the server is away or a standby, the table is wrong or cannot be
    /// created, or the role lacks a right to it.
    pub async fn connect(url: &str) -> Result<Self, ConnectError> {
        Self::open(url, Role::Application).await
    }

    /// Uses the application's own pool for handlers' transactions, and that pool's settings for the
    /// store's own connections.
    ///
    /// # Errors
    ///
    /// As for [`connect`](Self::connect).
    pub async fn from_pool(pool: PgPool) -> Result<Self, ConnectError> {
        Self::start(pool, Role::Application).await
    }

    /// Sets how many connections of its own the store and its clones may open: two by default, and
    /// at least one. More help when the database is far away, or its commits are slow.
    #[must_use]
    pub fn with_connections(self, connections: usize) -> Self {
        self.0.dialect.own.set_limit(connections.max(1));
        self
    }

    /// Lets the store's writes have the database's `synchronous_commit = off`, which it otherwise
    /// overrides. They are then faster, but a crash of the database forgets the last of them, and
    /// those requests can run twice.
    #[must_use]
    pub fn allow_synchronous_commit_off(self) -> Self {
        self.0.dialect.is_durable.store(false, Relaxed);
        self.0.dialect.own.start_afresh();
        self
    }

    pub(crate) async fn open(url: &str, role: Role) -> Result<Self, ConnectError> {
        let options: PgConnectOptions = url.parse().map_err(|_| {
            ConnectError::InvalidUrl("expected `postgres://user:password@host:port/database`")
        })?;
        if !cfg!(feature = "tls")
            && !matches!(
                options.get_ssl_mode(),
                PgSslMode::Disable | PgSslMode::Allow | PgSslMode::Prefer
            )
        {
            return Err(ConnectError::FeatureOff("tls"));
        }
        let pool = PgPoolOptions::new()
            .max_connections(POOL_SIZE)
            .idle_timeout(IDLE_LIMIT / 2);
        Self::start(pool.connect_lazy_with(options), role).await
    }

    async fn start(pool: PgPool, role: Role) -> Result<Self, ConnectError> {
        let settings = pool.clone();
        let is_durable = Arc::new(AtomicBool::new(true));
        let durable = is_durable.clone();
        let dial =
            move |has_none| PgSession::dial(settings.clone(), has_none, durable.load(Relaxed));
        let database = Arc::new(Database {
            pool,
            own: Connections::new(OWN_CONNECTIONS, dial),
            is_durable,
            looks: Looks::default(),
            swept_to: 0.into(),
            in_transaction: Mutex::default(),
            restore: OnceCell::new(),
            overdue: tokio::sync::Mutex::default(),
        });
        Ok(Self(Table::open(database, role).await?))
    }
}
