//! Looks for due requests, with one call to the store for all of a process's handlers.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::future::join_all;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, timeout},
};

use super::{BATCH, resumer::Resumer};
use crate::{
    engine::Engine,
    protocol::due::RECOVERY,
    store::{Entry, Queue, StoreError},
};

const POLL: Duration = Duration::from_millis(400);
/// The most entries that a look reads beyond a batch, to get past those that this process is seeing
/// to.
const MOST_PASSED: u16 = 2048;

/// What makes the poller look at once, and not after its pause.
pub(super) enum News {
    Registered(Arc<Resumer>),
    /// A handler has started a full batch, or this process has made a request due.
    MayHaveMore,
}

type Found = Result<Vec<(Entry, Duration)>, StoreError>;

struct PolledQueue {
    resumer: Arc<Resumer>,
    was_away: bool,
    rests_until: Instant,
}

pub(super) async fn poll(
    engine: Arc<Engine>,
    sender: mpsc::UnboundedSender<News>,
    mut news: mpsc::UnboundedReceiver<News>,
) {
    let mut all = Vec::<PolledQueue>::new();
    loop {
        let rests = all.iter().map(|watched| {
            watched
                .rests_until
                .saturating_duration_since(Instant::now())
        });
        let pause = rests
            .filter(|rest| !rest.is_zero())
            .fold(POLL, Duration::min);
        let first = timeout(pause, news.recv()).await.ok().flatten();
        for news in first
            .into_iter()
            .chain(std::iter::from_fn(|| news.try_recv().ok()))
        {
            if let News::Registered(resumer) = news {
                all.push(PolledQueue {
                    resumer,
                    was_away: false,
                    rests_until: Instant::now(),
                });
            }
        }
        let rested = all
            .iter_mut()
            .filter(|watched| watched.rests_until <= Instant::now());
        let ready: Vec<_> = rested
            .filter_map(|watched| {
                Some((
                    watched.resumer.share.clone().try_lock_owned().ok()?,
                    watched,
                ))
            })
            .collect();
        let queues: Vec<_> = ready
            .iter()
            .map(|(_, watched)| watched.resumer.queue.queue)
            .collect();
        // Entries that this process is seeing to are still due, and would fill the batch. So the
        // look asks for more.
        let busy = ready
            .iter()
            .map(|(_, watched)| watched.resumer.busy())
            .max()
            .unwrap_or(0);
        let limit = BATCH + u16::try_from(busy).map_or(MOST_PASSED, |busy| busy.min(MOST_PASSED));
        for ((mut share, watched), found) in
            ready.into_iter().zip(look(&engine, &queues, limit).await)
        {
            let Some(due) = watched.trust(found) else {
                continue;
            };
            if due.is_empty() {
                share.is_shut_out = false;
                continue;
            }
            let resumer = watched.resumer.clone();
            let sender = sender.clone();
            let is_full = due.len() >= BATCH.into();
            let counter = engine.clone();
            engine.until_shutdown(async move {
                let since = Instant::now();
                let before = counter.live_claims.load(Relaxed);
                let had_new = resumer.start(&mut share, due).await;
                if is_full {
                    let live = counter.live_claims.load(Relaxed).wrapping_sub(before);
                    sleep(if had_new {
                        rest(since.elapsed(), live)
                    } else {
                        POLL / 4
                    })
                    .await;
                    drop(share);
                    _ = sender.send(News::MayHaveMore);
                }
            });
        }
    }
}

/// The pause after a full batch, which keeps a backlog from starving clients. It is as long as the
/// batch `took` if a batch's worth of `live` requests came meanwhile, and shorter if fewer did.
fn rest(took: Duration, live: u32) -> Duration {
    let batch = u32::from(BATCH);
    took.min(POLL / 2) * live.min(batch) / batch
}

async fn look(engine: &Engine, queues: &[Queue], limit: u16) -> Vec<Found> {
    if queues.len() > 1
        && let Ok(all) = engine.store.due_in(queues, limit).await
    {
        return all.into_iter().map(Ok).collect();
    }
    // One shard of a Cluster may be away, and must not stop the queues of the others.
    join_all(queues.iter().map(|queue| engine.store.due(*queue, limit))).await
}

impl PolledQueue {
    /// The due entries, or `None` during an outage and for the first look after it. Live owners
    /// look crashed until they have renewed their leases.
    fn trust(&mut self, found: Found) -> Option<Vec<(Entry, Duration)>> {
        match (std::mem::replace(&mut self.was_away, found.is_err()), found) {
            (false, Ok(due)) => return Some(due),
            (false, Err(error)) => {
                tracing::warn!(name = self.resumer.queue.name, %error, "cannot look for requests to resume; trying again");
            }
            (true, _) => {}
        }
        self.rests_until = Instant::now() + RECOVERY;
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backlog_rests_only_for_live_requests_and_never_for_long() {
        let took = Duration::from_millis(8);
        assert_eq!(
            [0, u32::from(BATCH) / 2, u32::MAX].map(|live| rest(took, live)),
            [Duration::ZERO, took / 2, took]
        );
        assert!(rest(Duration::MAX, u32::MAX) < POLL);
    }
}
