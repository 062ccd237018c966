//! An attempt that has won its key, and its fenced writes: renewals, steps and the ending.

use std::{
    ops::Deref,
    sync::{Arc, OnceLock},
    time::Duration,
};

use parking_lot::{MappedMutexGuard, MutexGuard};
use tokio::time::{Instant, timeout};

use super::{Attempt, AttemptState};
use crate::{
    engine::{
        Engine,
        index::Listing,
        moment::Moment,
        telemetry::{self, Route},
    },
    format::{
        fingerprint::Fingerprint,
        id::RecordId,
        record::{Record, Revision, Token},
        write::Write,
    },
    protocol::{
        ending::Ending,
        ownership::{Ownership, Written, surely_holds},
        policy::Policy,
        rows::age_at_claim,
    },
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

/// What a claim has won. None of it changes afterwards.
pub(in crate::engine) struct WonKey {
    pub id: RecordId,
    pub token: Token,
    pub policy: Policy,
    pub route: Route,
    /// The record that the claim wrote, with the steps of earlier attempts.
    pub claim: Record,
    pub keyed_fingerprint: Fingerprint,
    /// When the claim was sent.
    pub claimed: Moment,
    /// Whether the claim may have replaced a record.
    pub took_over: bool,
    /// The time that the replaced record had left, if it had steps.
    pub inherited_life: Option<Duration>,
    /// The attempt's entry in the index, if its handler has `resume`.
    pub listing: Option<Box<Listing>>,
    /// Made on first use, which a quick request with no steps never gets to.
    pub write_queues: OnceLock<Box<WriteQueues>>,
}

/// Where an attempt's writes wait for each other. They guard no state.
#[derive(Default)]
pub(in crate::engine) struct WriteQueues {
    /// Two saves at once would refuse each other.
    saving: tokio::sync::Mutex<()>,
    renewing: tokio::sync::Mutex<()>,
}

/// What changes while an attempt holds its key.
pub(super) struct LeaseState {
    ownership: Ownership,
    /// When the latest write was sent that showed nobody to have taken over.
    confirmed: Moment,
    /// Whether the ending has been sent.
    has_ended: bool,
    has_let_go: bool,
    /// How long before its claim the request began. It is read from the record when a `step_in`
    /// first asks.
    age_at_claim: Option<Duration>,
}

impl LeaseState {
    pub fn is_lost(&self) -> bool {
        self.ownership.lost.is_some()
    }
}

/// A view of an attempt that has a key. Its lease is renewed until [`let_go`](Self::let_go).
#[derive(Clone, Copy)]
pub(in crate::engine) struct Owner<'a> {
    pub attempt: &'a Attempt,
    pub engine: &'a Arc<Engine>,
    key: &'a WonKey,
}

impl Deref for Owner<'_> {
    type Target = WonKey;

    fn deref(&self) -> &WonKey {
        self.key
    }
}

/// What came of a write, and whether the index was changed with it.
struct Sent {
    written: Written,
    has_changed_index: bool,
}

impl<'a> Owner<'a> {
    pub(super) fn new(attempt: &'a Attempt, engine: &'a Arc<Engine>, key: &'a WonKey) -> Self {
        Self {
            attempt,
            engine,
            key,
        }
    }

    /// Takes the attempt's lock.
    pub fn ownership(self) -> MappedMutexGuard<'a, Ownership> {
        MutexGuard::map(self.attempt.state(), |state| self.ownership_in(state))
    }

    pub(super) fn ownership_in(self, state: &mut AttemptState) -> &mut Ownership {
        &mut self.lease_in(state).ownership
    }

    fn lease(self) -> MappedMutexGuard<'a, LeaseState> {
        MutexGuard::map(self.attempt.state(), |state| self.lease_in(state))
    }

    fn lease_in(self, state: &mut AttemptState) -> &mut LeaseState {
        state.lease.get_or_insert_with(|| LeaseState {
            ownership: Ownership::new(
                self.claim.clone(),
                self.keyed_fingerprint,
                self.inherited_life,
            ),
            confirmed: self.claimed,
            has_ended: false,
            has_let_go: false,
            age_at_claim: None,
        })
    }

    fn queues(self) -> &'a WriteQueues {
        self.key.write_queues.get_or_init(Box::default)
    }

    /// Waits for any renewal that is in flight.
    pub(super) async fn wait_for_renewal(self) {
        drop(self.queues().renewing.lock().await);
    }

    pub fn is_running(self) -> bool {
        let lease = self.lease();
        !lease.has_ended && !lease.has_let_go
    }

    pub fn is_undoing(self) -> bool {
        self.ownership().wanted().is_undoing()
    }

    /// Stops renewing the lease, and wakes the duplicates that wait for it.
    pub fn let_go(self) {
        self.lease().has_let_go = true;
        self.engine.leases.remove(self.token);
        self.engine.waiters.wake(self.id);
    }

    pub fn surely_holds(self) -> bool {
        #[cfg(feature = "testing")]
        if self
            .engine
            .probe
            .as_ref()
            .is_some_and(|probe| probe.has_slept())
        {
            return false;
        }
        surely_holds(self.policy.lease, self.lease().confirmed.elapsed())
    }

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

    /// As [`confirm`](Self::confirm), but it only reads, since an open transaction could hold up a
    /// write. A rival may still be about to take over.
    pub async fn has_key(self) -> Result<bool, StoreError> {
        if self.lease().is_lost() {
            return Ok(false);
        }
        if self.surely_holds() {
            return Ok(true);
        }
        let found = self.engine.store.read(self.id).await?;
        Ok(found.is_some_and(|found| found.record.revision().owner == self.token))
    }

    /// How long ago the request began, for telling its own rows from those of an earlier use of its
    /// key.
    pub fn age(self) -> Duration {
        let read = || age_at_claim(&self.claim.progress().unwrap_or_default());
        self.lease()
            .age_at_claim
            .get_or_insert_with(read)
            .saturating_add(self.claimed.elapsed())
    }

    /// Makes sure that the store has every step so far. `Ok(false)` means that the lease is lost.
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
    pub async fn finish(self, Write { record, life, .. }: &Write) -> Result<Written, StoreError> {
        self.lease().has_ended = true;
        let change = self
            .listing
            .as_ref()
            .and_then(|listing| listing.change_for(record, self.is_undoing()));
        let mut sent = self.write(record, *life, change.as_ref()).await?;
        if matches!(sent.written, Written::Vanished) && self.ownership().may_insert() {
            match self.engine.store.insert(self.id, record, *life).await? {
                None => sent.written = Written::Ours(record.clone()),
                Some(_) => sent = self.write(record, *life, change.as_ref()).await?,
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
