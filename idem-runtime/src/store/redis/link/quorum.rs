//! How many replicas the writes to one primary wait for.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use redis::Cmd;
use tokio::time::Instant;

use crate::store::redis::{dial::Replicas, health::Info};

/// A primary that is about to be replaced often loses its replicas first. So one that has gone is
/// still waited for this long.
const GRACE: Duration = Duration::from_secs(5);
/// A count that is older than this says nothing of the present.
const LONGEST_GAP: Duration = Duration::from_secs(2);

pub(super) const COUNT: [&[u8]; 2] = [b"INFO", b"replication"];

/// It outlasts the connections to its primary.
pub(super) struct Quorum {
    replicas: Replicas,
    count: Mutex<Count>,
    /// Whether replicas were missing when they were last waited for.
    is_short: AtomicBool,
}

struct Count {
    wanted: u16,
    asked: Instant,
    /// Since when the primary has reported fewer.
    fewer_since: Option<Instant>,
    heard: Instant,
}

impl Quorum {
    pub fn new(replicas: Replicas) -> Self {
        let wanted = if let Replicas::Exactly(wanted) = replicas {
            wanted
        } else {
            0
        };
        let count = Count {
            wanted,
            asked: Instant::now(),
            fewer_since: None,
            heard: Instant::now(),
        };
        Self {
            replicas,
            count: count.into(),
            is_short: false.into(),
        }
    }

    pub fn wanted(&self) -> u16 {
        self.count.lock().wanted
    }

    /// Whether the caller is to ask the primary for its replicas, since nobody has for `period`.
    /// After an idle time every caller is, until one has its answer.
    pub fn is_time_to_count(&self, period: Duration) -> bool {
        self.replicas == Replicas::Online && {
            let mut count = self.count.lock();
            let now = Instant::now();
            let is_time = now.duration_since(count.asked) >= period
                || now.duration_since(count.heard) > LONGEST_GAP;
            if is_time {
                count.asked = now;
            }
            is_time
        }
    }

    /// Takes the reply to [`COUNT`], or `None` if that was refused, which leaves the count as it
    /// is.
    pub fn hear(&self, info: Option<&Info>) {
        let mut count = self.count.lock();
        let now = Instant::now();
        if now.duration_since(std::mem::replace(&mut count.heard, now)) > LONGEST_GAP {
            count.fewer_since = None;
        }
        let Some(online) = info.map(Info::online_replicas) else {
            return;
        };
        if online < count.wanted {
            if now.duration_since(*count.fewer_since.get_or_insert(now)) < GRACE {
                return;
            }
            tracing::warn!(
                online,
                "a Redis replica has gone, so writes no longer wait for it"
            );
        }
        (count.wanted, count.fewer_since) = (online, None);
    }

    pub fn is_short(&self) -> bool {
        self.is_short.load(Relaxed)
    }

    /// Returns whether that is news.
    pub fn set_short(&self, is_short: bool) -> bool {
        self.is_short.swap(is_short, Relaxed) != is_short
    }
}

pub(super) fn count_command() -> Cmd {
    Cmd::new().arg(&COUNT).take()
}

#[cfg(test)]
#[tokio::test(start_paused = true)]
async fn after_an_idle_time_every_write_counts_until_one_has_its_answer() {
    let quorum = Quorum::new(Replicas::Online);
    let period = Duration::from_secs(1);
    let two_writes = || {
        [
            quorum.is_time_to_count(period),
            quorum.is_time_to_count(period),
        ]
    };
    tokio::time::advance(period).await;
    assert_eq!(two_writes(), [true, false]);
    tokio::time::advance(Duration::from_hours(1)).await;
    assert_eq!(two_writes(), [true, true]);
    quorum.hear(None);
    assert_eq!(two_writes(), [false, false]);
}
