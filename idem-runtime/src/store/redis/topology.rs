//! Takes a call to whichever server must have it.

use std::sync::{Arc, OnceLock};

use redis::{FromRedisValue, Value};

use super::{
    call::{Call, CallError, Cause, To},
    cluster::{Cluster, Slots},
    dial::{Node, Terms},
    link::Link,
    scripts::key,
    sentinel::Sentinel,
    url::Address,
};
use crate::format::id::RecordId;

pub(super) enum Topology {
    /// One address. If it ever points to another node, it is the seed of a Cluster from then on.
    Server(Arc<Link>, OnceLock<Arc<Cluster>>),
    Sentinel(Box<Sentinel>),
    Cluster(Arc<Cluster>),
}

impl Topology {
    pub fn new(address: Address, terms: Terms) -> Self {
        match address {
            Address::Single(info) => Self::Server(Link::new(info, terms), OnceLock::new()),
            Address::Sentinel(group) => Self::Sentinel(Box::new(Sentinel::new(group, terms))),
            Address::Cluster(first, others) => {
                let seeds = std::iter::once(&first)
                    .chain(&others)
                    .filter_map(Node::of)
                    .collect();
                Self::Cluster(Cluster::new(first, seeds, terms))
            }
        }
    }

    pub async fn call<T: FromRedisValue>(&self, call: Call<'_>) -> Result<T, CallError> {
        T::from_redis_value(self.send(&call).await?).map_err(|_| Cause::Malformed.in_doubt())
    }

    // Calls to a Cluster or through Sentinel are boxed, so that a call to one server does not carry
    // their size.
    async fn send(&self, call: &Call<'_>) -> Result<Value, CallError> {
        let (cluster, in_doubt) = match self {
            Self::Server(link, cluster) => match cluster.get() {
                Some(cluster) => (cluster, false),
                None => match link.call(call).await {
                    Err(failure)
                        if failure
                            .refusal()
                            .is_some_and(|error| error.redirect_node().is_some()) =>
                    {
                        (cluster.get_or_init(|| seeded_by(link)), failure.in_doubt)
                    }
                    result => return result,
                },
            },
            Self::Cluster(cluster) => (cluster, false),
            Self::Sentinel(sentinel) => return Box::pin(sentinel.call(call)).await,
        };
        Box::pin(cluster.call(call))
            .await
            .map_err(|failure| failure.after(in_doubt))
    }

    /// Whether every key is behind one connection, as far as is known.
    pub fn is_one_server(&self) -> bool {
        match self {
            Self::Server(_, cluster) => cluster.get().is_none(),
            Self::Sentinel(_) => true,
            Self::Cluster(_) => false,
        }
    }

    /// The primary of a Cluster's only shard never redirects, and yet its replica may succeed it.
    /// It is routed to as a Cluster if that works, which behind a proxy it may not.
    pub async fn follow_only_shard(&self) {
        let Self::Server(link, cluster) = self else {
            return;
        };
        let candidate = seeded_by(link);
        let key = key(RecordId::random());
        if cluster.get().is_none()
            && candidate
                .slots()
                .await
                .is_ok_and(|slots| slots.has_replicas())
            && candidate
                .call(&Call::new(&[b"GET", &key], To::Key(&key)))
                .await
                .is_ok()
        {
            _ = cluster.set(candidate);
        }
    }

    /// `None` unless it is a Cluster.
    pub async fn slots(&self) -> Result<Option<Slots>, CallError> {
        let cluster = match self {
            Self::Server(_, cluster) => cluster.get(),
            Self::Sentinel(_) => None,
            Self::Cluster(cluster) => Some(cluster),
        };
        match cluster {
            Some(cluster) => cluster.slots().await.map(Some),
            None => Ok(None),
        }
    }
}

fn seeded_by(link: &Link) -> Arc<Cluster> {
    Cluster::new(
        link.info.clone(),
        Node::of(&link.info).into_iter().collect(),
        link.terms.clone(),
    )
}
