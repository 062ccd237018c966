//! Sends each call to the primary of its slot, over one link for each node.
//!
//! The crate's Cluster client is not used for this. While it refreshes its slots it holds every
//! command and waits for every node, so one frozen node stops all the others. It also sends ASKING
//! apart from its command, learns nothing from CLUSTERDOWN, and has no connection to spare for
//! WAIT.

mod slots;

use std::{pin::pin, sync::Arc, time::Duration};

use foldhash::HashMap;
use futures_util::{
    StreamExt,
    future::{Either, select},
    stream::FuturesUnordered,
};
use parking_lot::RwLock;
use rand::seq::SliceRandom;
use redis::{ConnectionInfo, ServerErrorKind, Value};
use tokio::time::{sleep, timeout};

pub(super) use self::slots::Slots;
use super::{
    call::{Call, CallError, Cause, To},
    dial::{Node, Terms},
    flight::Flight,
    link::Link,
};

/// The least time between two refreshes, and how long a call runs before it asks for one.
const REFRESH_GAP: Duration = Duration::from_millis(100);
/// How long a node has to give its slots before the next is asked as well.
const STAGGER: Duration = Duration::from_millis(50);
const PATIENCE: Duration = Duration::from_secs(3);
const MOST_HOPS: usize = 16;

pub(super) struct Cluster {
    /// The credentials and TLS settings of every node.
    settings: ConnectionInfo,
    seeds: Vec<Node>,
    terms: Terms,
    map: RwLock<Map>,
    refreshing: Flight,
}

#[derive(Default)]
struct Map {
    slots: Slots,
    links: HashMap<Node, Arc<Link>>,
    /// Why the latest refresh failed, if it did.
    failure: Option<Cause>,
    /// The latest to fail a call. If it is cut off from the others, it still names itself as a
    /// primary.
    suspect: Option<Node>,
}

impl Cluster {
    /// It connects at its first call.
    pub fn new(settings: ConnectionInfo, seeds: Vec<Node>, terms: Terms) -> Arc<Self> {
        let refreshing = Flight::at_most_every(REFRESH_GAP);
        Arc::new(Self {
            settings,
            seeds,
            terms,
            map: RwLock::default(),
            refreshing,
        })
    }

    pub async fn call(self: &Arc<Self>, call: &Call<'_>) -> Result<Value, CallError> {
        let slot = call.to.slot();
        let mut in_doubt = false;
        let mut redirect = None;
        for hop in 0..MOST_HOPS {
            let primary = self
                .primary(slot)
                .await
                .map_err(|failure| failure.after(in_doubt))?;
            let (link, asking) = redirect.take().unwrap_or_else(|| (primary.clone(), false));
            let call = Call { asking, ..*call };
            // A frozen primary never fails a call, so its successor is looked for meanwhile.
            let failure =
                match select(pin!(link.call(&call)), pin!(self.replaced(slot, &primary))).await {
                    Either::Left((Ok(value), _)) => return Ok(value),
                    Either::Left((Err(failure), _)) => failure.after(in_doubt),
                    Either::Right(_) => {
                        in_doubt = true;
                        continue;
                    }
                };
            in_doubt = failure.in_doubt;

            if let Some(node) = failure
                .refusal()
                .and_then(|error| slots::redirect(error, &host(&link)))
            {
                let asking = failure.is(ServerErrorKind::Ask);
                if hop >= 3 {
                    // Two nodes point at each other until they have gossiped.
                    self.refresh().await;
                } else if !asking {
                    drop(self.refresh());
                }
                redirect = Some((self.link(&node), asking));
                continue;
            }
            if !failure.blames_node() {
                return Err(failure);
            }
            self.map.write().suspect = Node::of(&link.info);
            let refresh = self.refresh();
            // It may last for hours, so nobody waits for a refresh to hear of it.
            if matches!(failure.cause, Cause::TooFewReplicas { .. }) {
                return Err(failure);
            }
            refresh.await;
            if self.still_serves(&primary, slot) {
                return Err(failure);
            }
        }
        Err(CallError {
            cause: Cause::Disputed(slot),
            in_doubt,
        })
    }

    /// The slots as they are now.
    pub async fn slots(self: &Arc<Self>) -> Result<Slots, CallError> {
        self.refresh().await;
        let map = self.map.read();
        map.failure
            .clone()
            .map_or_else(|| Ok(map.slots.clone()), |cause| Err(cause.not_applied()))
    }

    async fn primary(self: &Arc<Self>, slot: u16) -> Result<Arc<Link>, CallError> {
        if let Some(link) = self.known_primary(slot) {
            return Ok(link);
        }
        let slots = self.slots().await?;
        Ok(self.link(
            slots
                .primary(slot)
                .ok_or(Cause::Unassigned(slot).not_applied())?,
        ))
    }

    fn known_primary(&self, slot: u16) -> Option<Arc<Link>> {
        let map = self.map.read();
        map.links.get(map.slots.primary(slot)?).cloned()
    }

    fn still_serves(&self, link: &Arc<Link>, slot: u16) -> bool {
        self.known_primary(slot)
            .is_none_or(|now| Arc::ptr_eq(&now, link))
    }

    async fn replaced(self: &Arc<Self>, slot: u16, primary: &Arc<Link>) {
        sleep(REFRESH_GAP).await;
        while self.still_serves(primary, slot) {
            self.refresh().await;
        }
    }

    fn link(&self, node: &Node) -> Arc<Link> {
        let new = || Link::new(node.with(&self.settings), self.terms.clone());
        self.map
            .write()
            .links
            .entry(node.clone())
            .or_insert_with(new)
            .clone()
    }

    fn refresh(self: &Arc<Self>) -> impl Future<Output = ()> + use<> {
        let cluster = self.clone();
        self.refreshing.join(async move {
            match cluster.ask_around().await {
                Ok(slots) => cluster.adopt(slots),
                Err(cause) => cluster.map.write().failure = Some(cause),
            }
        })
    }

    fn adopt(&self, slots: Slots) {
        let links = slots
            .nodes()
            .chain(&self.seeds)
            .map(|node| (node.clone(), self.link(node)))
            .collect();
        *self.map.write() = Map {
            slots,
            links,
            failure: None,
            suspect: None,
        };
    }

    /// The first answer that assigns every slot or, failing that, the one that assigns most.
    async fn ask_around(&self) -> Result<Slots, Cause> {
        let mut nodes: Vec<_> = self
            .map
            .read()
            .slots
            .primaries()
            .map(|(_, node)| node.clone())
            .collect();
        // A stale node must not have the first word every time.
        nodes.shuffle(&mut rand::rng());
        for node in self.map.read().slots.nodes().chain(&self.seeds) {
            if !nodes.contains(node) {
                nodes.push(node.clone());
            }
        }
        let suspect = self.map.read().suspect.clone();
        nodes.sort_by_key(|node| Some(node) == suspect.as_ref());

        let mut nodes = nodes.into_iter();
        let mut asking = FuturesUnordered::new();
        let mut best: Result<Slots, Cause> = Err(Cause::Silent);
        loop {
            asking.extend(nodes.next().map(|node| self.ask(node)));
            best = match (timeout(STAGGER, asking.next()).await, best) {
                (Ok(None), best) => return best,
                (Ok(Some(Ok(slots))), _) if slots.unassigned() == 0 => return Ok(slots),
                (Ok(Some(Ok(slots))), Ok(best)) if slots.unassigned() < best.unassigned() => {
                    Ok(slots)
                }
                (Ok(Some(answer)), Err(_)) => answer,
                (_, best) => best,
            };
        }
    }

    async fn ask(&self, node: Node) -> Result<Slots, Cause> {
        let link = self.link(&node);
        let call = Call::new(&[b"CLUSTER", b"SLOTS"], To::Slot(0));
        match timeout(PATIENCE, link.call(&call))
            .await
            .map_err(|_| Cause::Silent)?
        {
            // A node that has been taken out of the Cluster knows nothing, and must not make us
            // forget.
            Ok(reply) => Some(Slots::parse(&reply, &node.host))
                .filter(|slots| slots.nodes().next().is_some())
                .ok_or(Cause::NoSlots),
            Err(failure)
                if failure
                    .cause
                    .to_string()
                    .contains("cluster support disabled") =>
            {
                Err(Cause::NotACluster)
            }
            Err(failure) => Err(failure.cause),
        }
    }
}

fn host(link: &Link) -> String {
    Node::of(&link.info)
        .map(|node| node.host)
        .unwrap_or_default()
}
