//! Deletes expired rows, and leaves an idle database to sleep.
//!
//! Expired rows count as absent at once, so a late sweep costs only space.

use std::{
    fmt::Display,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

/// Between sweeps while the store is in use, since the database is awake then anyway.
const PERIOD: Duration = Duration::from_secs(12);
/// Each sweep of an idle store doubles the wait for the next, up to this.
const LONGEST_REST: Duration = Duration::from_hours(24);
/// Between the batches of one sweep.
const BREATH: Duration = Duration::from_millis(10);

/// It sweeps until it is dropped.
pub(crate) struct Sweeper {
    used: Arc<AtomicBool>,
    _task: AbortOnDropHandle<()>,
}

impl Sweeper {
    /// `batch` deletes some of `what`, and returns whether there may be more.
    pub fn start<F, E>(what: &'static str, batch: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<bool, E>> + Send,
        E: Display,
    {
        let used = Arc::<AtomicBool>::default();
        let seen = used.clone();
        let task = tokio::spawn(async move { keep_sweeping(seen, || sweep(what, &batch)).await });
        Self {
            used,
            _task: AbortOnDropHandle::new(task),
        }
    }

    pub fn note_use(&self) {
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
    }
}

async fn keep_sweeping<F: Future<Output = ()>>(used: Arc<AtomicBool>, sweep: impl Fn() -> F) {
    let mut rest = PERIOD;
    loop {
        sweep().await;
        let since = Instant::now();
        loop {
            sleep(PERIOD).await;
            // Use does not shorten the rest, or one request an hour would wake the database ten
            // times.
            if used.swap(false, Relaxed) {
                break;
            }
            if since.elapsed() >= rest {
                rest = LONGEST_REST.min(rest * 2);
                break;
            }
        }
    }
}

async fn sweep<F: Future<Output = Result<bool, impl Display>>>(what: &str, batch: impl Fn() -> F) {
    let warn = |error| {
        tracing::warn!(%error, "could not sweep {what}; trying again later");
        false
    };
    while batch().await.unwrap_or_else(warn) {
        sleep(BREATH).await;
    }
}

#[cfg(test)]
#[tokio::test(start_paused = true)]
async fn an_idle_store_is_swept_ever_less_and_a_used_one_soon() {
    let used = Arc::<AtomicBool>::default();
    let sweeps = Arc::new(parking_lot::Mutex::new(Vec::new()));
    let start = Instant::now();
    let seen = sweeps.clone();
    tokio::spawn(keep_sweeping(used.clone(), move || {
        seen.lock().push(start.elapsed().as_secs());
        std::future::ready(())
    }));
    sleep(Duration::from_secs(400)).await;
    used.store(true, Relaxed);
    sleep(Duration::from_secs(400)).await;
    assert_eq!(*sweeps.lock(), [0, 12, 36, 84, 180, 372, 408, 792]);
}
