//! Opens connections, with the settings that the client leaves off.

use std::time::Duration;

use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, ErrorKind, RedisResult, Value,
    aio::{ConnectionLike, MultiplexedConnection},
    cluster::ClusterClient,
    cluster_async::ClusterConnection,
    cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr},
    io::tcp::{TcpSettings, socket2::TcpKeepalive},
};

use super::{batch::Batcher, sentinel::Sentinels, url::Address};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// For a whole Cluster, some of whose nodes may not answer.
const DIAL_TIMEOUT: Duration = Duration::from_secs(8);

pub(super) enum Target {
    Single(ConnectionInfo),
    Cluster(ClusterClient),
    Sentinel(Sentinels),
}

pub(super) enum Connection {
    Single(Batcher, ConnectionAddr),
    Cluster(ClusterConnection),
}

impl Target {
    pub fn new(address: Address) -> RedisResult<Self> {
        #[cfg(feature = "tls")]
        if address.uses_tls() {
            // The client panics without a provider. One that the application has installed stays.
            #[allow(deprecated, reason = "ring is what sqlx uses, and it builds without cmake")]
            let _ = rustls::crypto::ring::default_provider().install_default();
        }
        Ok(match address {
            Address::Single(info) => Self::Single(info),
            Address::Sentinel { sentinels, name, primary } => {
                Self::Sentinel(Sentinels::new(sentinels, name, primary))
            }
            // The client's own waits between retries start above the store's deadline.
            Address::Cluster(nodes) => Self::Cluster(
                ClusterClient::builder(nodes)
                    .tcp_settings(tuned(TcpSettings::default()))
                    .connection_timeout(CONNECT_TIMEOUT / 2)
                    .retries(5)
                    .min_retry_wait(5)
                    .max_retry_wait(50)
                    .build()?,
            ),
        })
    }

    pub async fn dial(&self) -> RedisResult<Connection> {
        let dial = async {
            let info = match self {
                Self::Cluster(client) => return client.get_async_connection().await.map(Connection::Cluster),
                Self::Single(info) => info.clone(),
                Self::Sentinel(sentinels) => sentinels.primary().await?,
            };
            let address = info.addr().clone();
            Ok(Connection::Single(Batcher::new(single(info).await?), address))
        };
        let timed_out = |_| Err((ErrorKind::Io, "timed out while connecting").into());
        tokio::time::timeout(DIAL_TIMEOUT, dial).await.unwrap_or_else(timed_out)
    }
}

#[cfg(feature = "tls")]
impl Address {
    fn uses_tls(&self) -> bool {
        let first = match self {
            Self::Single(info) | Self::Sentinel { primary: info, .. } => Some(info),
            Self::Cluster(nodes) => nodes.first(),
        };
        first.is_some_and(|info| matches!(info.addr(), ConnectionAddr::TcpTls { .. }))
    }
}

pub(super) async fn single(info: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
    let tcp = tuned(info.tcp_settings().clone());
    // The engine has the deadline for replies. A second timer on every call would only cost.
    let config =
        AsyncConnectionConfig::new().set_connection_timeout(Some(CONNECT_TIMEOUT)).set_response_timeout(None);
    Client::open(info.set_tcp_settings(tcp))?.get_multiplexed_async_connection_with_config(&config).await
}

fn tuned(tcp: TcpSettings) -> TcpSettings {
    let keepalive =
        tcp.keepalive().cloned().unwrap_or_else(|| TcpKeepalive::new().with_time(Duration::from_secs(15)));
    tcp.set_nodelay(true).set_keepalive(keepalive)
}

impl Connection {
    /// Sends a command to the node that has its key or, on a Cluster, to the primary of `slot`.
    pub async fn send(&self, command: Cmd, slot: Option<u16>) -> RedisResult<Value> {
        match (self, slot) {
            (Self::Single(batcher, _), _) => batcher.send(command).await,
            (Self::Cluster(connection), None) => {
                Box::pin(async { connection.clone().req_packed_command(&command).await }).await
            }
            (Self::Cluster(connection), Some(slot)) => {
                let node = SingleNodeRoutingInfo::SpecificNode(Route::new(slot, SlotAddr::Master));
                Box::pin(async {
                    connection.clone().route_command(command, RoutingInfo::SingleNode(node)).await
                })
                .await
            }
        }?
        .extract_error()
    }
}
