//! Keeps leases alive, at no cost in timers or tasks to an attempt that ends before one is due.
//!
//! New owners are only listed. One alarm for many of them looks for those that have grown old
//! enough, and gives each a task of its own. Renewal therefore does not depend on the handler's
//! future being polled.
//!
//! The list also says which attempts are alive here, so that a process never takes over from
//! itself.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use super::{
    attempt::{Owner, WeakAttempt},
    telemetry,
};
use crate::{format::record::Token, store::renewal_interval};

const SHARDS: usize = 16;

#[derive(Default)]
pub(super) struct Leases([Arc<Mutex<Shard>>; SHARDS]);

#[derive(Default)]
struct Shard {
    /// An attempt that has no renewing task yet comes with the time when it needs one.
    alive: HashMap<Token, Option<(WeakAttempt, Instant)>>,
    /// When the earliest sleeping alarm rings.
    alarm: Option<Instant>,
}

impl Leases {
    /// Counts an attempt as alive, from before its claim is sent until that is lost, given back or
    /// ended.
    pub fn add(&self, token: Token) {
        self.shard(token).lock().alive.insert(token, None);
    }

    pub fn has(&self, token: Token) -> bool {
        self.shard(token).lock().alive.contains_key(&token)
    }

    pub fn keep_alive(&self, owner: Owner<'_>, attempt: WeakAttempt) {
        let shard = self.shard(owner.token);
        let due = owner.claimed.instant + interval(owner).min(owner.engine.detach_limit);
        shard.lock().alive.insert(owner.token, Some((attempt, due)));
        Alarm::set(shard, due);
    }

    pub fn remove(&self, token: Token) {
        self.shard(token).lock().alive.remove(&token);
    }

    fn shard(&self, token: Token) -> &Arc<Mutex<Shard>> {
        &self.0[usize::from(token.0.to_le_bytes()[0]) % SHARDS]
    }
}

fn interval(owner: Owner<'_>) -> Duration {
    renewal_interval(owner.policy.lease)
}

struct Alarm {
    shard: Arc<Mutex<Shard>>,
    at: Instant,
}

impl Alarm {
    /// Makes sure that an alarm rings no later than `at`.
    fn set(shard: &Arc<Mutex<Shard>>, at: Instant) {
        {
            let mut shard = shard.lock();
            if shard.alarm.is_some_and(|alarm| alarm <= at) {
                return;
            }
            shard.alarm = Some(at);
        }
        spawn_for_any_worker(
            Self {
                shard: shard.clone(),
                at,
            }
            .ring(),
        );
    }

    async fn ring(self) {
        sleep_until(self.at).await;
        let shard = self.shard.clone();
        drop(self);

        let now = Instant::now();
        let (old, next) = {
            let alive = &mut shard.lock().alive;
            let old: Vec<_> = alive
                .values_mut()
                .filter_map(|young| young.take_if(|(_, due)| *due <= now))
                .collect();
            (old, alive.values().flatten().map(|(_, due)| *due).min())
        };
        for (attempt, _) in old {
            tokio::spawn(keep_renewing(attempt));
        }
        if let Some(next) = next {
            Self::set(&shard, next);
        }
    }
}

/// This also runs when the alarm's runtime shuts down. Otherwise another runtime would wait for a
/// dead alarm.
impl Drop for Alarm {
    fn drop(&mut self) {
        self.shard.lock().alarm.take_if(|at| *at == self.at);
    }
}

/// Tokio keeps the task that was spawned last in a slot that no other worker may take from, and the
/// handler that is about to start may block this worker. Only another task moves it out of there.
fn spawn_for_any_worker(task: impl Future<Output = ()> + Send + 'static) {
    tokio::spawn(task);
    tokio::spawn(std::future::ready(()));
}

/// Renews a lease until its attempt ends. A handler that hangs would hold its key unnoticed, so one
/// that outlasts `detach_limit` is logged.
async fn keep_renewing(weak: WeakAttempt) {
    let mut has_warned = false;
    while let Some(attempt) = weak.upgrade() {
        let Some(owner) = attempt.owner() else { return };
        let since = attempt.progress_at().unwrap_or(owner.claimed.instant);
        let warn_at = since + owner.engine.detach_limit;
        let is_due_a_warning = !has_warned && warn_at <= Instant::now();
        has_warned |= is_due_a_warning;
        if is_due_a_warning && owner.is_running() {
            telemetry::still_running(&owner.route, owner.id, owner.engine.detach_limit);
        }
        let pause = match owner.renew().await {
            Ok(true) => interval(owner),
            Ok(false) => return,
            Err(error) => {
                tracing::warn!(record_id = %owner.id, %error, "could not renew a lease");
                (interval(owner) / 4).min(Duration::from_millis(500))
            }
        };
        drop(attempt);
        let next = Instant::now() + pause;
        sleep_until(if has_warned { next } else { warn_at.min(next) }).await;
    }
}
