//! Work that many callers need and one task does, so that no caller's deadline cancels it.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep_until},
};

pub(super) struct Flight {
    /// The least time from one start to the next.
    gap: Duration,
    /// When the latest work started, and a channel that closes when it ends.
    latest: Mutex<Option<(Instant, watch::Receiver<()>)>>,
}

impl Flight {
    pub fn at_most_every(gap: Duration) -> Self {
        Self {
            gap,
            latest: Mutex::default(),
        }
    }

    /// Starts `work` unless some is under way. The result need not be awaited.
    pub fn join<W>(&self, work: W) -> impl Future<Output = ()> + use<W>
    where
        W: Future<Output = ()> + Send + 'static,
    {
        let mut latest = self.latest.lock();
        let mut ended = match &*latest {
            Some((_, ended)) if ended.has_changed().is_ok() => ended.clone(),
            _ => {
                let now = Instant::now();
                let (running, ended) = watch::channel(());
                let start = latest
                    .as_ref()
                    .map_or(now, |(start, _)| now.max(*start + self.gap));
                *latest = Some((start, ended.clone()));
                tokio::spawn(async move {
                    if start > now {
                        sleep_until(start).await;
                    }
                    work.await;
                    drop(running);
                });
                ended
            }
        };
        async move { _ = ended.changed().await }
    }
}
