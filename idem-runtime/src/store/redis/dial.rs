//! Opens a connection, with the settings that the client leaves off.

use std::{
    net::SocketAddr,
    sync::{Arc, atomic::AtomicUsize},
    time::Duration,
};

use axum::BoxError;
use futures_util::future::BoxFuture;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, RedisFuture,
    aio::MultiplexedConnection,
    io::{AsyncDNSResolver, tcp::socket2::TcpKeepalive},
};
use tokio::time::timeout;

use super::call::Cause;

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const CREDENTIALS_TIMEOUT: Duration = Duration::from_secs(10);
/// Sooner than any NAT or load balancer forgets an idle flow.
const KEEPALIVE: Duration = Duration::from_secs(15);

/// Gives a user and a password.
pub(super) type Credentials =
    Arc<dyn Fn() -> BoxFuture<'static, Result<(String, String), BoxError>> + Send + Sync>;

/// How many replicas must confirm a write.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) enum Replicas {
    /// Those that the primary reports as online.
    #[default]
    Online,
    Exactly(u16),
}

impl Replicas {
    pub const NONE: Self = Self::Exactly(0);
}

/// What holds for every connection to a data node.
#[derive(Clone, Default)]
pub(super) struct Terms {
    pub replicas: Replicas,
    /// How many of the store's connections wait for replicas.
    pub waiting: Arc<AtomicUsize>,
    pub credentials: Option<Credentials>,
    /// The host that the application named.
    pub name: Option<Arc<str>>,
}

/// A server's address, as a sentinel or a Cluster gives it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Node {
    pub host: String,
    pub port: u16,
}

impl Node {
    /// `None` for a Unix socket.
    pub fn of(info: &ConnectionInfo) -> Option<Self> {
        match info.addr() {
            ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
                Some(Self {
                    host: host.clone(),
                    port: *port,
                })
            }
            _ => None,
        }
    }

    /// `None` if its host is a name.
    pub fn address(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.host.parse().ok()?, self.port))
    }

    /// The credentials, database and TLS settings of `info`, at this address.
    pub fn with(&self, info: &ConnectionInfo) -> ConnectionInfo {
        let mut address = info.addr().clone();
        match &mut address {
            ConnectionAddr::TcpTls { host, port, .. } => {
                (*host, *port) = (self.host.clone(), self.port);
            }
            plain => *plain = ConnectionAddr::Tcp(self.host.clone(), self.port),
        }
        info.clone().set_addr(address)
    }
}

impl std::fmt::Display for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.host.escape_debug(), self.port)
    }
}

/// For an address that a Cluster or a sentinel has announced, and a certificate that has only
/// names, the name that the application gave stands in.
pub(super) async fn dial(
    info: &ConnectionInfo,
    terms: &Terms,
) -> Result<MultiplexedConnection, Cause> {
    let tcp = info.tcp_settings().clone();
    let keepalive = tcp
        .keepalive()
        .cloned()
        .unwrap_or_else(|| TcpKeepalive::new().with_time(KEEPALIVE));
    let mut info = info
        .clone()
        .set_tcp_settings(tcp.set_nodelay(true).set_keepalive(keepalive));
    if let Some(credentials) = &terms.credentials {
        let given = timeout(CREDENTIALS_TIMEOUT, credentials())
            .await
            .unwrap_or_else(|late| Err(late.into()));
        let (user, password) = given.map_err(|error| Cause::NoCredentials(error.into()))?;
        let settings = info
            .redis_settings()
            .clone()
            .set_username(user)
            .set_password(password);
        info = info.set_redis_settings(settings);
    }
    // The engine has the deadline for replies. A second timer on every call would only cost.
    let config = || {
        AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(None)
    };
    let dialled = open(info.clone(), config()).await;
    match (
        &dialled,
        Node::of(&info).and_then(|node| node.address()),
        &terms.name,
    ) {
        (Err(Cause::Misnamed(_)), Some(address), Some(name)) => {
            let named = Node {
                host: name.to_string(),
                port: address.port(),
            }
            .with(&info);
            open(named, config().set_dns_resolver(Pinned(address))).await
        }
        _ => dialled,
    }
}

async fn open(
    info: ConnectionInfo,
    config: AsyncConnectionConfig,
) -> Result<MultiplexedConnection, Cause> {
    // The client panics without a provider.
    #[cfg(feature = "tls")]
    if matches!(info.addr(), ConnectionAddr::TcpTls { .. }) {
        crate::store::tls::install_provider();
    }
    let client = Client::open(info).map_err(Cause::of_dial)?;
    client
        .get_multiplexed_async_connection_with_config(&config)
        .await
        .map_err(Cause::of_dial)
}

/// Resolves any name to one address.
struct Pinned(SocketAddr);

impl AsyncDNSResolver for Pinned {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        _: &'b str,
        _: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        Box::pin(async { Ok(Box::new(std::iter::once(self.0)) as _) })
    }
}
