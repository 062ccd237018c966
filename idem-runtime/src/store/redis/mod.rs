//! The Redis store, and the ways to connect it.
//!
//! A call goes from [`records`] or [`index`] to the [`topology`], which picks a server, and over
//! that server's [`link`].

mod call;
mod check;
mod cluster;
mod dial;
mod flight;
mod health;
mod index;
mod link;
mod records;
mod scan;
mod scripts;
mod sentinel;
mod topology;
pub(crate) mod url;

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize},
    },
};

use futures_util::TryFutureExt;

use self::{
    dial::{Credentials, Replicas, Terms},
    topology::Topology,
    url::{Address, Safeguards},
};
use super::{
    ConnectError,
    opening::{Role, patiently, vet},
};

/// Keeps records in Redis 7.0 or later, or Valkey: one server, a Cluster, or behind Sentinel.
///
/// It keeps one connection to each primary, and replaces it when it breaks. Clones share them.
///
#[doc = include_str!("../../reference/redis.md")]
#[derive(Clone)]
pub struct RedisStore {
    topology: Arc<Topology>,
    address: Arc<Address>,
    safeguards: Safeguards,
    /// How many of its connections wait for replicas.
    waiting: Arc<AtomicUsize>,
    credentials: Option<Credentials>,
    /// Whether the server has refused a script for two keys, as a proxy for several shards does.
    keeps_keys_apart: Arc<AtomicBool>,
    /// Whether the server has `SET .. IFEQ`, as Valkey 8.1 and Redis 8.4 do.
    has_conditional_set: Arc<AtomicBool>,
}

impl RedisStore {
    /// Connects to one of the Redis URLs that [`Idempotency::connect`](crate::Idempotency::connect)
    /// lists.
    ///
    /// # Errors
    ///
    /// If the URL is malformed, or a first request could not be served: the server is away, too old
    /// or a replica, refuses this user a command, or has too few replicas. Also if it may evict
    /// records.
    pub async fn connect(url: &str) -> Result<Self, ConnectError> {
        Self::open(url, Role::Application).await
    }

    /// As [`connect`](Self::connect), for a user whose password is a token that expires, as with
    /// IAM on AWS or Entra on Azure. `credentials` is called before each new connection to a data
    /// node, and gives a user and a password.
    ///
    /// ```no_run
    /// use axum::BoxError;
    /// use idem_runtime::store::RedisStore;
    /// # async fn fresh_token() -> Result<String, BoxError> { Ok(String::new()) }
    ///
    /// # async fn connect() -> Result<(), BoxError> {
    /// let credentials = || async { Ok::<_, BoxError>(("shop".to_owned(), fresh_token().await?)) };
    /// let store = RedisStore::connect_with_credentials("rediss://cache.example:6380", credentials).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// Requests wait for it, so it should keep a token that is still good. A connection that the
    /// server closes, or whose user it no longer knows, is replaced.
    ///
    /// # Errors
    ///
    /// As for [`connect`](Self::connect), or if `credentials` fails or takes over 10 seconds.
    pub async fn connect_with_credentials<F, E>(
        url: &str,
        credentials: impl Fn() -> F + Send + Sync + 'static,
    ) -> Result<Self, ConnectError>
    where
        F: Future<Output = Result<(String, String), E>> + Send + 'static,
        E: Into<axum::BoxError> + 'static,
    {
        let (address, safeguards) = url::parse(url)?;
        let credentials: Credentials =
            Arc::new(move || Box::pin(credentials().map_err(Into::into)));
        Self::at(address, safeguards, Some(credentials))
            .vetted()
            .await
    }

    /// Connects with the address, credentials and certificates of the application's own client. For
    /// a Cluster, give it a client for any one node.
    ///
    /// # Errors
    ///
    /// As for [`connect`](Self::connect).
    pub async fn from_client(client: &redis::Client) -> Result<Self, ConnectError> {
        Self::at(
            Address::Single(client.get_connection_info().clone()),
            Safeguards::default(),
            None,
        )
        .vetted()
        .await
    }

    /// Has every write wait for this many replicas, in place of those that are online. It is
    /// `?replicas=N` in a URL.
    ///
    /// While fewer confirm, new keys are refused, however long that lasts. With 0, no write waits.
    ///
    /// # Errors
    ///
    /// If fewer confirm a write now, or if the server has no WAIT.
    pub async fn with_replicas(self, replicas: u16) -> Result<Self, ConnectError> {
        let safeguards = Safeguards {
            replicas: Replicas::Exactly(replicas),
            ..self.safeguards
        };
        Self::at(
            Arc::unwrap_or_clone(self.address),
            safeguards,
            self.credentials,
        )
        .vetted()
        .await
    }

    pub(super) async fn open(url: &str, role: Role) -> Result<Self, ConnectError> {
        let (address, safeguards) = url::parse(url)?;
        let store = Self::at(address, safeguards, None);
        if role == Role::Operator {
            Ok(store)
        } else {
            store.vetted().await
        }
    }

    fn at(address: Address, safeguards: Safeguards, credentials: Option<Credentials>) -> Self {
        let waiting = Arc::<AtomicUsize>::default();
        let terms = Terms {
            replicas: safeguards.replicas,
            waiting: waiting.clone(),
            credentials: credentials.clone(),
            name: address.name(),
        };
        let topology = Arc::new(Topology::new(address.clone(), terms));
        Self {
            topology,
            address: Arc::new(address),
            safeguards,
            waiting,
            credentials,
            keeps_keys_apart: Arc::default(),
            has_conditional_set: Arc::default(),
        }
    }

    async fn vetted(self) -> Result<Self, ConnectError> {
        let examination = patiently(Box::pin(self.examine())).await?;
        for finding in examination.passing {
            tracing::warn!("{}", finding.message);
        }
        vet(examination.findings)?;
        Ok(self)
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore").finish_non_exhaustive()
    }
}
