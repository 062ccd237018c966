//! An attempt's entry in the index, from before its claim until its ending is stored.
//!
//! Once a handler has started, its request has an entry for as long as it may need resuming. A handler
//! starts only behind an entry that nobody can have judged before the claim landed. And an entry is
//! removed only if its claim was lost, or by someone who has since seen that the request is not waiting, or
//! has put a fresh one.

mod writer;

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

pub(crate) use self::writer::QueueWriter;
use super::telemetry;
use crate::{
    format::{id::RecordId, record::Record},
    protocol::due::Resumed,
    store::{Entry, Listed, StoreError},
};

pub(super) struct Listing {
    queue: Arc<QueueWriter>,
    entry: Entry,
    lease: Duration,
    since: Instant,
    /// Whether no client asked for the attempt.
    is_resumed: bool,
}

impl Listing {
    /// For a client's claim. It must be put no later than that.
    pub fn fresh(queue: &Arc<QueueWriter>, id: RecordId, lease: Duration) -> Self {
        Self { is_resumed: false, ..Self::found(queue, Entry::fresh(id), lease) }
    }

    pub fn listed(&self) -> Listed {
        Listed { queue: self.queue.queue, entry: self.entry, delay: self.lease + self.queue.clock_skew }
    }

    pub async fn put(&self) -> Result<(), StoreError> {
        self.queue.put(self.entry, self.listed().delay).await
    }

    /// For a resumed attempt, to which `entry` has led.
    pub fn found(queue: &Arc<QueueWriter>, entry: Entry, lease: Duration) -> Self {
        Self { queue: queue.clone(), entry, lease, since: Instant::now(), is_resumed: true }
    }

    /// Call once the claim has landed. If the entry may have been due before that, a peer may have found
    /// nothing behind it, and be about to remove it.
    pub async fn confirm(&mut self) -> Result<(), StoreError> {
        if self.is_resumed || self.since.elapsed() >= self.lease / 2 {
            self.replace(self.listed().delay).await?;
        }
        Ok(())
    }

    pub fn remove(self) {
        drop(self.queue.remove(self.entry));
    }

    async fn replace(&mut self, delay: Duration) -> Result<(), StoreError> {
        let fresh = Entry::fresh(self.entry.id());
        self.queue.put(fresh, delay).await?;
        drop(self.queue.remove(std::mem::replace(&mut self.entry, fresh)));
        Ok(())
    }

    /// Call once `ending` is stored, over a record that `was_undoing` or not.
    pub async fn settle(mut self, ending: &Record, was_undoing: bool) {
        let Ok(resumed) = ending.decode().map(|ending| Resumed::of(&ending, was_undoing)) else { return };
        let id = self.entry.id();
        if self.is_resumed || matches!(resumed, Resumed::GivenUp { .. } | Resumed::Undoing) {
            telemetry::resumed(&self.queue.name, id, resumed);
        }
        let Some(pause) = resumed.pause() else { return self.remove() };
        // A fresh entry, since a peer that saw the lease hold may be about to put the old one off.
        if let Err(error) = self.replace(pause).await {
            tracing::warn!(record_id = %id, %error, "could not list a failure, so its next try may be a lease late");
        }
    }
}
