//! Claim, run, settle. Nothing in here knows about HTTP.
//!
//! Start with [`machine`], which makes every decision. [`claim`] gets a key, [`Run`] carries an
//! attempt to its end, and [`owner`] makes the fenced writes in between.

mod claim;
mod detach;
mod give_back;
mod leases;
mod machine;
#[cfg(test)]
mod model;
mod owner;
mod pending;
mod run;
mod timed;
mod waiters;

use std::time::Duration;

use tokio_util::task::TaskTracker;

pub(crate) use self::{
    claim::{Claim, Intent},
    detach::Detachable,
    owner::{Owner, Unsaved},
    run::{Ending, Run, Verdict},
    timed::Timed,
};

pub(crate) struct Engine {
    pub store: Timed,
    pub prefix: String,
    /// How long an attempt may run on once nobody is waiting for it.
    pub detach_limit: Duration,
    /// Attempts in flight, whether or not their caller is still there.
    pub attempts: TaskTracker,
    leases: leases::Leases,
    waiters: waiters::Waiters,
    pending: pending::Pending,
}

impl Engine {
    pub fn new(store: Timed, prefix: String, detach_limit: Duration) -> Self {
        Self {
            store,
            prefix,
            detach_limit,
            attempts: TaskTracker::new(),
            leases: leases::Leases::default(),
            waiters: waiters::Waiters::default(),
            pending: pending::Pending::default(),
        }
    }

    pub async fn shutdown(&self) {
        self.attempts.close();
        self.attempts.wait().await;
        self.pending.drain().await;
    }
}

/// Pauses that double up to a limit, with jitter so that processes do not fall into step.
pub(crate) struct Backoff {
    next: Duration,
    limit: Duration,
}

impl Backoff {
    pub fn up_to(limit: Duration) -> Self {
        Self { next: limit.min(Duration::from_millis(10)), limit }
    }

    pub async fn pause(&mut self) {
        tokio::time::sleep(self.next.mul_f64(rand::random_range(0.75..=1.0))).await;
        self.next = self.limit.min(self.next * 2);
    }
}
