//! Which resumed attempts may run at once.

use std::{future::pending, pin::pin, sync::Arc, time::Duration};

use futures_util::future::{Either, select};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit},
    time::{Instant, sleep, timeout, timeout_at},
};

/// How long requests wait for a turn before they are looked at without one.
pub(super) const PATIENCE: Duration = Duration::from_secs(1);
/// How long an attempt runs alone. One that hangs must not hold up every other request that has
/// been in a crash.
const LONGEST_ISOLATION: Duration = Duration::from_secs(10);
const LOOKS: usize = 8;

/// What all of a process's handlers share.
pub(super) struct Turns {
    limit: usize,
    runs: Arc<Semaphore>,
    looks: Arc<Semaphore>,
    isolation: Semaphore,
}

/// One handler's part of the turns.
pub(super) struct Share {
    /// Counts the handler's running attempts: each holds a clone.
    running: Arc<()>,
    /// A turn beyond the limit, for when other handlers' attempts hang.
    spare: Arc<Semaphore>,
    /// Set when a batch did not get its turns. It is cleared when a usual turn comes, or nothing is
    /// due.
    pub is_shut_out: bool,
}

/// A permit to read one due request, and perhaps to run it.
pub(super) struct Turn {
    _permit: OwnedSemaphorePermit,
    running: Option<Arc<()>>,
}

impl Turn {
    pub fn may_run(&self) -> bool {
        self.running.is_some()
    }
}

impl Share {
    pub fn new() -> Self {
        Self {
            running: Arc::default(),
            spare: Arc::new(Semaphore::new(1)),
            is_shut_out: false,
        }
    }
}

impl Turns {
    pub fn new(limit: usize) -> Self {
        let limit = limit.clamp(1, Semaphore::MAX_PERMITS);
        let runs = Arc::new(Semaphore::new(limit));
        let looks = Arc::new(Semaphore::new(LOOKS));
        Self {
            limit,
            runs,
            looks,
            isolation: Semaphore::new(1),
        }
    }

    /// A turn to run or, if none comes by `deadline`, one to look: giving up must never wait for
    /// running.
    pub async fn next(&self, share: &mut Share, deadline: Instant) -> Option<Turn> {
        let running = Arc::strong_count(&share.running) - 1;
        let may_exceed = share.is_shut_out && running * 2 < self.limit;
        let extra = async {
            if !may_exceed {
                pending::<()>().await;
            }
            share.spare.clone().acquire_owned().await
        };
        let usual = pin!(self.runs.clone().acquire_owned());
        let extra = pin!(extra);
        Some(match timeout_at(deadline, select(usual, extra)).await {
            Ok(either) => {
                share.is_shut_out &= matches!(either, Either::Right(_));
                Turn {
                    _permit: either.factor_first().0.ok()?,
                    running: Some(share.running.clone()),
                }
            }
            Err(_) => Turn {
                _permit: self.looks.clone().acquire_owned().await.ok()?,
                running: None,
            },
        })
    }

    /// Runs the attempts of requests that have been in a crash one at a time, so that the next
    /// crash points to its cause. `None` if this one's turn did not come.
    pub async fn isolate<T>(&self, attempt: impl Future<Output = T>) -> Option<T> {
        let alone: SemaphorePermit<'_> = timeout(PATIENCE, self.isolation.acquire())
            .await
            .ok()?
            .ok()?;
        Some(holding(alone, LONGEST_ISOLATION, attempt).await)
    }
}

/// Keeps `permit` while `work` runs, and for no longer than `limit`.
pub(super) async fn holding<T>(
    permit: impl Send,
    limit: Duration,
    work: impl Future<Output = T>,
) -> T {
    let limit = async move {
        sleep(limit).await;
        drop(permit);
        pending().await
    };
    select(pin!(work), pin!(limit)).await.factor_first().0
}
