//! The application's own Cluster client. It keeps its settings to itself, so it does the routing.
//!
//! It waits over a second between its retries, and never leaves a node that has left the Cluster.
//! So a call that is slow or fails is also sent on a new connection, which reads the slots afresh.

use std::{pin::pin, sync::Arc, time::Duration};

use futures_util::future::{Either, select};
use parking_lot::Mutex;
use redis::{
    Value,
    cluster::ClusterClient,
    cluster_async::ClusterConnection,
    cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr},
};
use tokio::time::timeout;

use crate::store::redis::{
    call::{Call, CallError, Cause},
    flight::Flight,
};

const SLOW: Duration = Duration::from_millis(250);
/// For a whole Cluster, some of whose nodes may not answer.
const DIAL_TIMEOUT: Duration = Duration::from_secs(8);

pub(in crate::store::redis) struct OwnClient {
    client: ClusterClient,
    connection: Mutex<ClusterConnection>,
    dialling: Flight,
}

impl OwnClient {
    pub async fn connect(client: ClusterClient) -> Result<Arc<Self>, CallError> {
        let connection = Mutex::new(dial(&client).await?);
        Ok(Arc::new(Self { client, connection, dialling: Flight::at_most_every(SLOW) }))
    }

    pub async fn call(self: &Arc<Self>, call: &Call<'_>) -> Result<Value, CallError> {
        let again = async {
            self.redial().await;
            self.send(call).await
        };
        let (mut first, again) = (pin!(self.send(call)), pin!(again));
        match timeout(SLOW, &mut first).await {
            Ok(Err(failure)) if failure.blames_node() => again.await,
            Ok(result) => result,
            Err(_) => match select(first, again).await {
                Either::Left((Err(_), again)) => again.await,
                Either::Left((result, _)) | Either::Right((result, _)) => result,
            },
        }
    }

    async fn send(&self, call: &Call<'_>) -> Result<Value, CallError> {
        let primary = SingleNodeRoutingInfo::SpecificNode(Route::new(call.to.slot(), SlotAddr::Master));
        let mut connection = self.connection.lock().clone();
        let reply = connection.route_command(call.command(), RoutingInfo::SingleNode(primary)).await;
        // The client repeats commands itself, so a refusal may follow a success.
        reply.and_then(Value::extract_error).map_err(|error| CallError::from(error).after(true))
    }

    /// The old connection serves the healthy nodes until a new one is ready.
    fn redial(self: &Arc<Self>) -> impl Future<Output = ()> + use<> {
        let own = self.clone();
        self.dialling.join(async move {
            if let Ok(connection) = dial(&own.client).await {
                *own.connection.lock() = connection;
            }
        })
    }
}

async fn dial(client: &ClusterClient) -> Result<ClusterConnection, CallError> {
    let dialled = timeout(DIAL_TIMEOUT, client.get_async_connection()).await.map_err(|_| Cause::Silent);
    dialled.and_then(|dialled| dialled.map_err(Cause::Connection)).map_err(Cause::not_applied)
}
