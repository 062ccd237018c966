//! Writes that the store did not confirm, retried in the background within a bound.

use std::{sync::Arc, time::Duration};

use foldhash::HashSet;
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore},
    time::Instant,
};
use tokio_util::task::TaskTracker;

use super::{Backoff, Engine, Owner, give_back::GiveBack};
use crate::{
    record::{Record, Token},
    store::StoreError,
    telemetry::Counted,
};

/// Outcomes may hold this many KiB between them, each counting for its size and its task.
const OUTCOME_KIB: usize = 128 * 1024;
const TASK_KIB: usize = 4;
/// An outage makes one of these for every request, so they are kept from crowding out outcomes.
const GIVE_BACKS: usize = 16 * 1024;
const AT_ONCE: usize = 4;
const SLOWEST_RETRY: Duration = Duration::from_millis(500);
/// How long shutdown waits for a store that is away.
const DRAIN_LIMIT: Duration = Duration::from_secs(30);

pub(super) enum Write {
    Outcome(Arc<Owner>, Record),
    GiveBack(GiveBack),
}

pub(super) struct Pending {
    tasks: TaskTracker,
    outcomes: Queue,
    give_backs: Queue,
    /// The attempts whose writes are here.
    tokens: Mutex<HashSet<Token>>,
}

struct Queue {
    room: Arc<Semaphore>,
    /// Thousands of retries at once would keep a store that has just come back from serving anyone.
    turns: Semaphore,
}

impl Default for Pending {
    fn default() -> Self {
        let queue = |room| Queue { room: Arc::new(Semaphore::new(room)), turns: Semaphore::new(AT_ONCE) };
        Self {
            tasks: TaskTracker::new(),
            outcomes: queue(OUTCOME_KIB),
            give_backs: queue(GIVE_BACKS),
            tokens: Mutex::default(),
        }
    }
}

impl Pending {
    /// Whether this process is about to say how the attempt ended, whatever became of its lease.
    pub fn has(&self, token: Token) -> bool {
        self.tokens.lock().contains(&token)
    }

    fn queue(&self, write: &Write) -> &Queue {
        match write {
            Write::Outcome(..) => &self.outcomes,
            Write::GiveBack(_) => &self.give_backs,
        }
    }

    pub async fn drain(&self) {
        self.tasks.close();
        if tokio::time::timeout(DRAIN_LIMIT, self.tasks.wait()).await.is_err() {
            let writes = self.tasks.len();
            tracing::error!(writes, "shutting down with writes pending: their outcomes will be unknown");
        }
    }
}

impl Engine {
    pub(super) fn retry_in_background(self: &Arc<Self>, write: Write) {
        let (id, token, policy, size) = match &write {
            Write::GiveBack(claim) => (claim.id, claim.token, claim.policy, 1),
            Write::Outcome(owner, record) => {
                (owner.id, owner.token, owner.policy, TASK_KIB + record.as_bytes().len() / 1024)
            }
        };
        let room = self.pending.queue(&write).room.clone();
        let permit = u32::try_from(size).ok().and_then(|size| room.try_acquire_many_owned(size).ok());
        let (Some(permit), Ok(runtime)) = (permit, Handle::try_current()) else {
            tracing::error!(record_id = %id, "no room to retry a write: the key's outcome may be unknown");
            return;
        };

        self.pending.tokens.lock().insert(token);
        let (entry, since) = (
            Entry { engine: self.clone(), token, _held: (permit, Counted::pending_write()) },
            Instant::now(),
        );
        let retry = async move {
            let mut backoff = Backoff::up_to(SLOWEST_RETRY);
            while let Err(error) = entry.engine.try_write(&write).await {
                // A write that the store will never take must not keep its key in progress.
                if since.elapsed() > entry.engine.detach_limit {
                    entry.let_go();
                    write.stop_renewing();
                }
                if since.elapsed() > entry.engine.detach_limit + policy.started_life() {
                    return tracing::error!(record_id = %id, %error, "gave up on a write");
                }
                backoff.pause().await;
            }
        };
        self.pending.tasks.spawn_on(retry, &runtime);
    }

    async fn try_write(&self, write: &Write) -> Result<(), StoreError> {
        let _turn = self.pending.queue(write).turns.acquire().await;
        match write {
            Write::GiveBack(claim) => claim.write(self).await,
            Write::Outcome(owner, record) => owner.finish(record).await.map(drop),
        }
    }
}

/// A write's place in the queue.
struct Entry {
    engine: Arc<Engine>,
    token: Token,
    _held: (OwnedSemaphorePermit, Counted),
}

impl Entry {
    fn let_go(&self) {
        self.engine.pending.tokens.lock().remove(&self.token);
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.let_go();
    }
}

impl Write {
    fn stop_renewing(&self) {
        if let Self::Outcome(owner, _) = self {
            owner.stop_renewing();
        }
    }
}

impl Drop for Write {
    fn drop(&mut self) {
        self.stop_renewing();
    }
}
