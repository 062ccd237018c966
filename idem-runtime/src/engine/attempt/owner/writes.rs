//! An owner's fenced writes: steps, renewals and the ending.

use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::Owner;
use crate::{
    engine::{moment::Moment, telemetry},
    format::{
        record::{Record, Revision},
        write::Write,
    },
    protocol::{ending::Ending, ownership::Written},
    store::{IndexChange, StoreError, WriteResult},
    task::Backoff,
};

/// How many deadlines a step waits for the store. Its effect has happened, so patience is cheaper
/// than another attempt.
const STEP_PATIENCE: u32 = 5;
/// How long a save waits for the one before it, whose future the handler may have stopped polling.
const LONGEST_TURN: Duration = Duration::from_millis(500);
/// A lease may be shorter than a round trip, and then no confirmation is ever fresh.
const MOST_CONFIRMATIONS: usize = 3;

/// What came of a write, and whether the index was changed with it.
struct Sent {
    written: Written,
    has_changed_index: bool,
}

impl Owner<'_> {
    /// Writes the record again, to find out whether a lease that may have lapsed is lost.
    /// `Ok(false)` means that it is.
    pub async fn confirm(self) -> Result<bool, StoreError> {
        for _ in 0..MOST_CONFIRMATIONS {
            self.ownership().confirm();
            let holds = self.save().await?;
            if !holds || self.surely_holds() {
                return Ok(holds);
            }
        }
        Ok(true)
    }

    /// Makes sure that the store has all that was added, and that the lease holds. `Ok(false)`
    /// means that it is lost.
    pub async fn save_all(self) -> Result<bool, StoreError> {
        if !self.surely_holds() {
            return self.confirm().await;
        }
        self.ownership().flush();
        self.save().await
    }

    /// Makes sure that the store has every write that was asked for. `Ok(false)` means that the
    /// lease is lost.
    pub async fn save(self) -> Result<bool, StoreError> {
        let give_up = Instant::now() + self.engine.store.deadline * STEP_PATIENCE;
        let mut backoff = Backoff::up_to(Duration::from_millis(250));
        let needed = self.ownership().wanted().revision();
        loop {
            // A save that need not wait sets no timer, and does not yield to the steps beside it.
            let queue = &self.queues().saving;
            let saving = match queue.try_lock() {
                Ok(saving) => Some(saving),
                Err(_) => timeout(LONGEST_TURN, queue.lock()).await.ok(),
            };
            // The save before this one may have taken its steps along.
            if self.ownership().replaced_by(needed).is_none() {
                return Ok(true);
            }
            let wanted = self.ownership().wanted().clone();
            // Boxed, since each of many steps that wait for a save would otherwise carry its size.
            let sent = Box::pin(self.write(&wanted, self.policy.life_while_started(), None)).await;
            drop(saving);
            match sent.map(|sent| sent.written) {
                Ok(Written::Ours(ours)) => return Ok(ours.revision() != self.token.last()),
                Ok(Written::Theirs(_) | Written::Vanished) => return Ok(false),
                Err(error) if Instant::now() >= give_up => return Err(error),
                Err(_) => backoff.pause().await,
            }
        }
    }

    /// Extends the lease. `Ok(false)` means that there is nothing left to renew.
    pub async fn renew(self) -> Result<bool, StoreError> {
        let _renewing = self.queues().renewing.lock().await;
        let to_renew = || {
            let lease = self.lease();
            (!lease.has_let_go && !lease.is_lost()).then(|| lease.ownership.stored().clone())
        };
        while let Some(record) = to_renew() {
            let sent = Moment::now();
            if self
                .engine
                .store
                .renew(self.id, &record, self.policy.life_while_started())
                .await?
            {
                // A renewal after a lapse proves nothing: a rival may be about to take over this
                // very revision.
                if self.surely_holds() {
                    self.lease().confirmed = sent;
                }
                return Ok(true);
            }
            // A step may have moved the record on. `explain_refusal` adopts that revision, and the
            // next turn renews it.
            if to_renew().is_none()
                || self
                    .explain_refusal(self.token.last(), record.revision())
                    .await?
                    .is_some()
            {
                break;
            }
        }
        Ok(false)
    }

    /// The write that ends this attempt.
    pub fn ending(self, ending: Ending<'_>) -> Write {
        // Only a failure records how long it took, so a success need not read the clock.
        let elapsed = if ending.final_status().is_some() {
            Duration::ZERO
        } else {
            self.claimed.instant.elapsed()
        };
        let write = ending.write(&self.ownership(), self.policy, elapsed);
        match ending {
            Ending::Completed(response) if !self.engine.store.has_room_for(&write.record) => {
                tracing::warn!(record_id = %self.id, "a response is more than the store's record holds, and is not stored");
                self.ending(Ending::NotStored(response.status))
            }
            _ => write,
        }
    }

    /// Sends the write that ends this attempt.
    pub async fn finish(self, ending: &Write) -> Result<Written, StoreError> {
        let Write { record, life, .. } = ending;
        self.lease().has_ended = true;
        let change = self
            .listing
            .as_ref()
            .and_then(|listing| listing.change_for(record, self.is_undoing()));
        let mut sent = self.write(record, *life, change.as_ref()).await?;
        let has_vanished = matches!(sent.written, Written::Vanished);
        if let Some(restore) = has_vanished
            .then(|| self.ownership().restore(ending))
            .flatten()
        {
            if self.engine.store.write(self.id, &restore).await? {
                sent.written = Written::Ours(record.clone());
            } else {
                sent = self.write(record, *life, change.as_ref()).await?;
            }
        }
        self.let_go();
        if let Written::Ours(ending) = &sent.written {
            self.settle(ending, sent.has_changed_index).await;
        }
        Ok(sent.written)
    }

    /// Reports `ending`, which the store has, and brings the index into line with it if its write
    /// has not.
    pub async fn settle(self, ending: &Record, has_changed_index: bool) {
        telemetry::warn_if_half_done(self.id, ending);
        let Some(listing) = &self.listing else { return };
        let was_undoing = self.is_undoing();
        listing.report(ending, was_undoing);
        if !has_changed_index && let Some(change) = listing.change_for(ending, was_undoing) {
            Box::pin(listing.apply(change)).await;
        }
    }

    /// Writes `record` over the latest that the store is known to have, with `change` if the store
    /// can do both at once.
    async fn write(
        self,
        record: &Record,
        life: Duration,
        change: Option<&IndexChange>,
    ) -> Result<Sent, StoreError> {
        let store = &self.engine.store;
        let alone = |written| {
            Ok(Sent {
                written,
                has_changed_index: false,
            })
        };
        loop {
            let Some(old) = self.ownership().replaced_by(record.revision()).cloned() else {
                return alone(Written::Ours(record.clone()));
            };
            // No step follows an ending, so an ending need not read the clocks.
            let sent = (record.revision() != self.token.last()).then(Moment::now);
            let mut with_index = None;
            if let Some(change) = change {
                let write = Write {
                    expected: Some(old.revision()),
                    record: record.clone(),
                    life,
                };
                with_index = store.write_with_index(self.id, &write, change).await?;
            }
            let is_accepted = match &with_index {
                Some(result) => matches!(result, WriteResult::Accepted),
                None => store.follow(self.id, &old, record, life).await?,
            };
            if is_accepted {
                if let Some(sent) = sent {
                    let mut lease = self.lease();
                    lease.confirmed = sent;
                    lease.ownership.accepted(record);
                }
                return Ok(Sent {
                    written: Written::Ours(record.clone()),
                    has_changed_index: with_index.is_some(),
                });
            }
            if let Some(written) =
                Box::pin(self.explain_refusal(record.revision(), old.revision())).await?
            {
                return alone(written);
            }
        }
    }

    /// Finds out why a write that expected `expected` was refused. `None` means: write again.
    async fn explain_refusal(
        self,
        writing: Revision,
        expected: Revision,
    ) -> Result<Option<Written>, StoreError> {
        let found = self.engine.store.read(self.id).await?;
        if found
            .as_ref()
            .is_some_and(|found| found.record.revision() == expected)
        {
            return Err(StoreError::new(
                "the store refused a write over the revision that it holds",
            ));
        }
        let mut lease = self.lease();
        let had_lost = lease.is_lost();
        let written = lease.ownership.refused(writing, expected, found);
        let is_newly_lost = !had_lost && lease.is_lost();
        drop(lease);
        if is_newly_lost {
            telemetry::lease_lost(self.id);
        }
        Ok(written)
    }
}
