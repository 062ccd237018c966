//! An attempt's entry in the index, from its claim until its ending is stored.
//!
//! Once a handler has started, its request has an entry for as long as it may need resuming. Most
//! of idem's own stores change the entry in the very write that changes the record. With any other
//! store, a handler starts only behind an entry that nobody can have judged before the claim
//! landed. And an entry is removed only if its claim was lost, or by someone who has since seen
//! that the request is not waiting, or has put a fresh one.

mod writer;

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

pub(crate) use self::writer::QueueWriter;
use super::telemetry;
use crate::{
    format::{id::RecordId, record::Record, write::Write},
    protocol::due::Resumed,
    store::{Entry, IndexChange, StoreError, WriteResult, timed::TimedStore},
};

pub(super) struct Listing {
    queue: Arc<QueueWriter>,
    entry: Entry,
    origin: EntryOrigin,
    lease: Duration,
    /// Whether no client asked for the attempt.
    is_resumed: bool,
}

/// How the entry came to be in the index.
#[derive(Clone, Copy, PartialEq, Eq)]
enum EntryOrigin {
    NotPut,
    /// It was put by itself, no earlier than this.
    Put(Instant),
    /// It is an earlier attempt's, and has fallen due.
    Found,
    /// It is in the index if the claim is in the store.
    WithClaim,
}

impl Listing {
    /// For a client's claim.
    pub fn fresh(queue: &Arc<QueueWriter>, id: RecordId, lease: Duration) -> Self {
        Self {
            origin: EntryOrigin::NotPut,
            is_resumed: false,
            ..Self::found(queue, Entry::fresh(id), lease)
        }
    }

    /// For a resumed attempt, to which `entry` has led.
    pub fn found(queue: &Arc<QueueWriter>, entry: Entry, lease: Duration) -> Self {
        Self {
            queue: queue.clone(),
            entry,
            origin: EntryOrigin::Found,
            lease,
            is_resumed: true,
        }
    }

    /// Sends a write that claims the key, so that the claim is never in the store without an entry.
    pub async fn claim(
        &mut self,
        store: &TimedStore,
        write: &Write,
    ) -> Result<WriteResult, StoreError> {
        let id = self.entry.id();
        let (listed, unlisted) = self.next_entry();
        let change = IndexChange {
            queue: self.queue.queue,
            list: Some((listed, self.delay())),
            unlist: unlisted,
        };
        if let Some(result) = store.write_with_index(id, write, &change).await? {
            self.entry = listed;
            self.origin = EntryOrigin::WithClaim;
            return Ok(result);
        }
        if !self.is_resumed && (self.origin == EntryOrigin::WithClaim || self.may_be_gone()) {
            self.put().await.map_err(StoreError::not_applied)?;
        }
        store.send(id, write).await
    }

    /// Call once the claim has landed, and before the handler starts.
    pub async fn confirm(&mut self) -> Result<(), StoreError> {
        if self.may_be_gone() {
            self.put().await
        } else {
            Ok(())
        }
    }

    /// Puts an entry that is due when a lease from now lapses, in place of any that the attempt
    /// had.
    pub async fn put(&mut self) -> Result<(), StoreError> {
        let since = Instant::now();
        let (listed, unlisted) = self.next_entry();
        self.queue.put(listed, self.delay()).await?;
        if let Some(old) = unlisted {
            drop(self.queue.remove(old));
        }
        self.entry = listed;
        self.origin = EntryOrigin::Put(since);
        Ok(())
    }

    /// For a claim that was lost.
    pub fn withdraw(&self) {
        if let EntryOrigin::Put(_) = self.origin {
            drop(self.queue.remove(self.entry));
        }
    }

    /// What becomes of the entry once `ending` is stored, over a record that `was_undoing` or not.
    pub fn change_for(&self, ending: &Record, was_undoing: bool) -> Option<IndexChange> {
        let resumed = Resumed::of(&ending.decode().ok()?, was_undoing);
        // The next try gets a fresh entry, since a peer that saw the lease hold may be about to put
        // the old one off.
        let entry = || match resumed {
            Resumed::Waiting(_) => Entry::asleep(self.entry.id(), ending.revision().owner),
            _ => Entry::fresh(self.entry.id()),
        };
        let list = resumed.pause().map(|pause| (entry(), pause));
        Some(IndexChange {
            queue: self.queue.queue,
            list,
            unlist: Some(self.entry),
        })
    }

    /// Makes a change that could not go with its ending.
    pub async fn apply(&self, change: IndexChange) {
        if let Some((entry, pause)) = change.list
            && let Err(error) = self.queue.put(entry, pause).await
        {
            tracing::warn!(record_id = %entry.id(), %error, "could not list a failure, so its next try may be a lease late");
        } else {
            drop(self.queue.remove(self.entry));
        }
    }

    /// Logs and counts a stored ending, unless its client has heard all there is to say.
    pub fn report(&self, ending: &Record, was_undoing: bool) {
        let Ok(resumed) = ending
            .decode()
            .map(|ending| Resumed::of(&ending, was_undoing))
        else {
            return;
        };
        if self.is_resumed || matches!(resumed, Resumed::GivenUp { .. } | Resumed::Undoing) {
            telemetry::resumed(&self.queue.name, self.entry.id(), resumed);
        }
    }

    /// Whether a peer may have found the entry due with nothing behind it, and so may remove it.
    fn may_be_gone(&self) -> bool {
        match self.origin {
            EntryOrigin::NotPut | EntryOrigin::Found => true,
            EntryOrigin::Put(since) => since.elapsed() >= self.lease / 2,
            EntryOrigin::WithClaim => false,
        }
    }

    /// The entry to put next, and the one that it replaces. A peer may be about to remove that one.
    fn next_entry(&self) -> (Entry, Option<Entry>) {
        match self.origin {
            EntryOrigin::NotPut | EntryOrigin::WithClaim => (self.entry, None),
            EntryOrigin::Put(_) | EntryOrigin::Found => {
                (Entry::fresh(self.entry.id()), Some(self.entry))
            }
        }
    }

    fn delay(&self) -> Duration {
        self.lease + self.queue.clock_skew
    }
}
