//! Writes that the store did not confirm, retried in the background within a bound.

use std::{sync::Arc, time::Duration};

use tokio::{runtime::Handle, sync::Semaphore, time::Instant};
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use super::{
    Engine,
    attempt::{Attempt, Owner},
    telemetry::Counted,
};
use crate::{
    format::{id::RecordId, record::Token},
    protocol::policy::Policy,
    store::StoreError,
    task::Backoff,
};

/// Endings may hold this many KiB between them, each counting for its size and its task.
const ENDING_KIB: usize = 128 * 1024;
const TASK_KIB: usize = 4;
/// An outage leaves a claim to give back for every request. They have a budget apart, so as not to
/// crowd out endings.
const GIVE_BACKS: usize = 16 * 1024;
const AT_ONCE: usize = 4;
const SLOWEST_RETRY: Duration = Duration::from_millis(500);
/// How long shutdown waits for a store that is away.
const DRAIN_LIMIT: Duration = Duration::from_secs(30);

/// What keeps a key in progress while its write is pending.
pub(super) enum Held {
    /// For an ending of this many bytes. Its lease is renewed until this is dropped.
    Lease(Attempt, usize),
    /// For a claim that is being given back.
    Claim(Arc<Engine>, Token),
}

impl Drop for Held {
    fn drop(&mut self) {
        match self {
            Self::Lease(attempt, _) => attempt.owner().into_iter().for_each(Owner::let_go),
            Self::Claim(engine, token) => engine.leases.remove(*token),
        }
    }
}

pub(super) struct Pending {
    /// How long a write may keep its key in progress.
    hold_limit: Duration,
    tasks: TaskTracker,
    endings: Budget,
    give_backs: Budget,
}

#[derive(Clone)]
struct Budget {
    room: Arc<Semaphore>,
    /// Thousands of retries at once would keep a store that has just come back from serving anyone.
    turns: Arc<Semaphore>,
}

impl Pending {
    pub fn new(hold_limit: Duration) -> Self {
        let budget = |room| Budget {
            room: Semaphore::new(room).into(),
            turns: Semaphore::new(AT_ONCE).into(),
        };
        Self {
            hold_limit,
            tasks: TaskTracker::new(),
            endings: budget(ENDING_KIB),
            give_backs: budget(GIVE_BACKS),
        }
    }

    /// Calls `send` until it succeeds, or a lease and a `ttl` have passed since it stopped holding
    /// its key.
    pub fn retry<F>(
        &self,
        id: RecordId,
        policy: Policy,
        held: Held,
        send: impl Fn() -> F + Send + 'static,
    ) where
        F: Future<Output = Result<(), StoreError>> + Send,
    {
        let (Budget { room, turns }, size) = match &held {
            Held::Lease(_, bytes) => (self.endings.clone(), TASK_KIB + bytes / 1024),
            Held::Claim(..) => (self.give_backs.clone(), 1),
        };
        let room = u32::try_from(size)
            .ok()
            .and_then(|size| room.try_acquire_many_owned(size).ok());
        let (Some(room), Ok(runtime)) = (room, Handle::try_current()) else {
            tracing::error!(record_id = %id, "no room to retry a write: the key's outcome may be unknown");
            return;
        };

        let mut held = Some(held);
        let since = Instant::now();
        let hold_limit = self.hold_limit;
        let counted = Counted::pending_write();
        let retry = async move {
            let _held_until_the_end = (room, counted);
            let mut backoff = Backoff::up_to(SLOWEST_RETRY);
            loop {
                let turn = turns.acquire().await;
                let Err(error) = send().await else { return };
                drop(turn);
                // A write that the store will never take must not keep its key in progress.
                held.take_if(|_| since.elapsed() > hold_limit);
                if since.elapsed() > hold_limit + policy.lease + policy.ttl {
                    return tracing::error!(record_id = %id, %error, "gave up on a write");
                }
                backoff.pause().await;
            }
        };
        self.tasks.spawn_on(retry.in_current_span(), &runtime);
    }

    pub async fn drain(&self) {
        self.tasks.close();
        if tokio::time::timeout(DRAIN_LIMIT, self.tasks.wait())
            .await
            .is_err()
        {
            let writes = self.tasks.len();
            tracing::error!(
                writes,
                "shutting down with writes pending: their outcomes will be unknown"
            );
        }
    }
}
