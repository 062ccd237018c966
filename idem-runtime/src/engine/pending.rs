//! Writes that the store did not confirm, retried in the background within a bound.

use std::{sync::Arc, time::Duration};

use tokio::{runtime::Handle, sync::Semaphore, time::Instant};
use tokio_util::task::TaskTracker;

use super::{Backoff, Engine, Owner, give_back::GiveBack};
use crate::{record::Record, telemetry::Counted};

/// Outcomes may hold this many KiB between them, each counting for its size and its task.
const OUTCOME_KIB: usize = 128 * 1024;
const TASK_KIB: usize = 4;
/// An outage makes one of these for every request, so they are kept from crowding out outcomes.
const GIVE_BACKS: usize = 16 * 1024;
const SLOWEST_RETRY: Duration = Duration::from_millis(500);
/// How long shutdown waits for a store that is away.
const DRAIN_LIMIT: Duration = Duration::from_secs(30);

pub(super) enum Write {
    Outcome(Arc<Owner>, Record),
    GiveBack(GiveBack),
}

pub(super) struct Pending {
    tasks: TaskTracker,
    outcomes: Arc<Semaphore>,
    give_backs: Arc<Semaphore>,
}

impl Default for Pending {
    fn default() -> Self {
        Self {
            tasks: TaskTracker::new(),
            outcomes: Arc::new(Semaphore::new(OUTCOME_KIB)),
            give_backs: Arc::new(Semaphore::new(GIVE_BACKS)),
        }
    }
}

impl Pending {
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
        let (id, policy, room, size) = match &write {
            Write::GiveBack(claim) => (claim.id, claim.policy, &self.pending.give_backs, 1),
            Write::Outcome(owner, record) => {
                (owner.id, owner.policy, &self.pending.outcomes, TASK_KIB + record.as_bytes().len() / 1024)
            }
        };
        let permit = u32::try_from(size).ok().and_then(|size| room.clone().try_acquire_many_owned(size).ok());
        let (Some(permit), Ok(runtime)) = (permit, Handle::try_current()) else {
            tracing::error!(record_id = %id, "no room to retry a write: the key's outcome may be unknown");
            return;
        };

        let (engine, counted, since) = (self.clone(), Counted::pending_write(), Instant::now());
        let retry = async move {
            let _held = (permit, counted);
            let mut backoff = Backoff::up_to(SLOWEST_RETRY);
            loop {
                let result = match &write {
                    Write::GiveBack(claim) => claim.write(&engine).await,
                    Write::Outcome(owner, record) => {
                        // A write that the store will never take must not keep its key in progress.
                        if since.elapsed() > engine.detach_limit {
                            owner.stop_renewing();
                        }
                        owner.finish(record).await.map(drop)
                    }
                };
                match result {
                    Ok(()) => return,
                    Err(error) if since.elapsed() > policy.started_life() + engine.detach_limit => {
                        return tracing::error!(record_id = %id, %error, "gave up on a write");
                    }
                    Err(_) => backoff.pause().await,
                }
            }
        };
        self.pending.tasks.spawn_on(retry, &runtime);
    }
}

impl Drop for Write {
    fn drop(&mut self) {
        if let Self::Outcome(owner, _) = self {
            owner.stop_renewing();
        }
    }
}
