//! Duplicates that wait for the first attempt: woken at once by an owner in this process, and by
//! one poller for each key otherwise.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use foldhash::HashMap;
use futures_util::future::select;
use parking_lot::Mutex;
use tokio::{sync::watch, time::Instant};

use crate::{
    format::id::RecordId, protocol::standing::Standing, store::timed::TimedStore, task::Backoff,
};

const SLOWEST_POLL: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Waiters {
    rooms: Mutex<HashMap<RecordId, Arc<Room>>>,
    /// How many are waiting. While it is zero, an ending need not take the lock.
    count: AtomicUsize,
}

struct Room {
    changes: watch::Sender<()>,
    /// The one waiter that holds this polls the store for all who wait on the key.
    poller: tokio::sync::Mutex<Backoff>,
}

pub(super) struct Waiter<'a> {
    waiters: &'a Waiters,
    id: RecordId,
    room: Arc<Room>,
    changes: Option<watch::Receiver<()>>,
    until: Instant,
}

impl Waiters {
    pub fn join(&self, id: RecordId, patience: Duration) -> Waiter<'_> {
        self.count.fetch_add(1, Ordering::SeqCst);
        let mut rooms = self.rooms.lock();
        let room = rooms.entry(id).or_insert_with(|| {
            Arc::new(Room {
                changes: watch::Sender::new(()),
                poller: Backoff::up_to(SLOWEST_POLL).into(),
            })
        });
        let changes = Some(room.changes.subscribe());
        Waiter {
            waiters: self,
            id,
            room: room.clone(),
            changes,
            until: Instant::now() + patience,
        }
    }

    pub fn wake(&self, id: RecordId) {
        if self.count.load(Ordering::SeqCst) > 0
            && let Some(room) = self.rooms.lock().get(&id)
        {
            room.changes.send_replace(());
        }
    }
}

impl Waiter<'_> {
    /// Waits until the key is worth claiming again. `false` means that time ran out first.
    pub async fn changed(&mut self, store: &TimedStore) -> bool {
        let Some(changes) = self
            .changes
            .as_mut()
            .filter(|_| Instant::now() < self.until)
        else {
            return false;
        };
        let woken = pin!(changes.changed());
        let polled = pin!(self.room.poll(self.id, store));
        tokio::time::timeout_at(self.until, select(woken, polled))
            .await
            .is_ok()
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut rooms = self.waiters.rooms.lock();
        self.changes = None;
        if self.room.changes.receiver_count() == 0 {
            rooms.remove(&self.id);
        }
        self.waiters.count.fetch_sub(1, Ordering::SeqCst);
    }
}

impl Room {
    /// Announces each time that the key has a reply, or no live owner. It never returns.
    async fn poll(&self, id: RecordId, store: &TimedStore) {
        let mut backoff = self.poller.lock().await;
        loop {
            backoff.pause().await;
            // The owner may well outlast an outage, so an error is no reason to stop waiting.
            let Ok(found) = store.read(id).await else {
                continue;
            };
            let contents = found
                .as_ref()
                .and_then(|it| Some((it.record.decode().ok()?, it.remaining)));
            let is_silent = contents.is_some_and(|(contents, remaining)| {
                matches!(Standing::of(&contents, remaining), Standing::Running(_))
                    && (contents.is_undoing() || contents.steps().replies().next().is_none())
            });
            if !is_silent {
                self.changes.send_replace(());
            }
        }
    }
}
