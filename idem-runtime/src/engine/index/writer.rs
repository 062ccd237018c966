//! Writes to one handler's queue in the index. Those that come together share a call to the store.

use std::{
    collections::BTreeMap,
    pin::pin,
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use tokio::sync::{mpsc, oneshot};

use crate::store::{Entry, MOST_ENTRIES, Queue, StoreError, timed::TimedStore};

/// No request waits for a removal, so removals are gathered for this long and share a call.
const GATHERING: Duration = Duration::from_millis(100);

type Done = oneshot::Sender<Result<(), Arc<StoreError>>>;

/// Writes to one handler's queue through two tasks, which end when it is dropped.
pub(crate) struct QueueWriter {
    pub name: Box<str>,
    pub queue: Queue,
    /// A guess at the next key, for a store that lists a claim in a write of its own.
    pub latest_key_was_new: AtomicBool,
    pub(super) clock_skew: Duration,
    store: TimedStore,
    puts: mpsc::UnboundedSender<(Entry, Duration, Done)>,
    removals: mpsc::UnboundedSender<(Entry, Done)>,
}

impl QueueWriter {
    pub fn start(store: &TimedStore, prefix: &str, name: &str) -> Arc<Self> {
        let queue = Queue::derive(prefix, name);
        let (puts, to_put) = mpsc::unbounded_channel();
        let (removals, to_remove) = mpsc::unbounded_channel();
        tokio::spawn(keep_putting(store.clone(), queue, to_put));
        tokio::spawn(keep_removing(store.clone(), queue, to_remove));
        Arc::new(Self {
            name: name.into(),
            queue,
            latest_key_was_new: true.into(),
            clock_skew: store.clock_skew,
            store: store.clone(),
            puts,
            removals,
        })
    }

    /// Makes `entry` due after `delay`.
    pub async fn put(&self, entry: Entry, delay: Duration) -> Result<(), StoreError> {
        let (done, reply) = oneshot::channel();
        _ = self.puts.send((entry, delay, done));
        self.store
            .wait(self.store.deadline, pin!(confirmed(reply)))
            .await
    }

    /// Removes `entry`, whether or not the result is awaited.
    pub fn remove(&self, entry: Entry) -> impl Future<Output = Result<(), StoreError>> + use<> {
        let (done, reply) = oneshot::channel();
        _ = self.removals.send((entry, done));
        confirmed(reply)
    }
}

async fn confirmed(
    reply: oneshot::Receiver<Result<(), Arc<StoreError>>>,
) -> Result<(), StoreError> {
    let reply = reply
        .await
        .map_err(|_| StoreError::new("the runtime in which `resume` was called has ended"))?;
    reply.map_err(StoreError::new)
}

async fn keep_putting(
    store: TimedStore,
    queue: Queue,
    mut puts: mpsc::UnboundedReceiver<(Entry, Duration, Done)>,
) {
    let mut batch = Vec::new();
    while puts.recv_many(&mut batch, MOST_ENTRIES).await > 0 {
        batch.retain(|(.., done)| !done.is_closed());
        let entries: BTreeMap<_, _> = batch
            .iter()
            .map(|(entry, delay, _)| (*entry, *delay))
            .collect();
        if !entries.is_empty() {
            let result = store
                .put(queue, &Vec::from_iter(entries))
                .await
                .map_err(Arc::new);
            batch
                .drain(..)
                .for_each(|(.., done)| _ = done.send(result.clone()));
        }
    }
}

async fn keep_removing(
    store: TimedStore,
    queue: Queue,
    mut removals: mpsc::UnboundedReceiver<(Entry, Done)>,
) {
    let mut batch = Vec::new();
    while removals.recv_many(&mut batch, MOST_ENTRIES).await > 0 {
        let mut entries: Vec<_> = batch.iter().map(|(entry, _)| *entry).collect();
        entries.sort_unstable();
        entries.dedup();
        let result = store.remove(queue, &entries).await.map_err(Arc::new);
        if let Err(error) = &result {
            tracing::warn!(%error, "could not remove finished requests from the index; trying again when they are due");
        }
        batch
            .drain(..)
            .for_each(|(_, done)| _ = done.send(result.clone()));
        if removals.len() < MOST_ENTRIES {
            tokio::time::sleep(GATHERING).await;
        }
    }
}
