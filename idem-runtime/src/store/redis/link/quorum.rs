//! How many replicas the writes to one primary wait for.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use redis::{Cmd, FromRedisValue, Value};
use tokio::time::Instant;

use crate::store::redis::{dial::Replicas, health::Info};

/// A primary that is about to be replaced often loses its replicas first. So one that has gone is still waited for this long.
const GRACE: Duration = Duration::from_secs(5);
/// After so long with no count, a replica may have come back and gone again.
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
        let wanted = if let Replicas::Exactly(wanted) = replicas { wanted } else { 0 };
        let count = Count { wanted, asked: Instant::now(), fewer_since: None, heard: Instant::now() };
        Self { replicas, count: count.into(), is_short: false.into() }
    }

    pub fn wanted(&self) -> u16 {
        self.count.lock().wanted
    }

    /// Whether the caller is to ask the primary for its replicas, since nobody has for `period`.
    pub fn is_time_to_count(&self, period: Duration) -> bool {
        self.replicas == Replicas::Online && {
            let (mut count, now) = (self.count.lock(), Instant::now());
            let is_time = now.duration_since(count.asked) >= period;
            if is_time {
                count.asked = now;
            }
            is_time
        }
    }

    /// Takes the reply to [`COUNT`]. A refusal changes nothing.
    pub fn hear(&self, reply: Value) {
        let Ok(online) = String::from_redis_value(reply).map(|text| Info(text).online_replicas()) else {
            return;
        };
        let (mut count, now) = (self.count.lock(), Instant::now());
        if now.duration_since(std::mem::replace(&mut count.heard, now)) > LONGEST_GAP {
            count.fewer_since = None;
        }
        if online < count.wanted {
            if now.duration_since(*count.fewer_since.get_or_insert(now)) < GRACE {
                return;
            }
            tracing::warn!(online, "a Redis replica has gone, so writes no longer wait for it");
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
