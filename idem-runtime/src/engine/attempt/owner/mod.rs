//! An attempt that has won its key. [`writes`] has its fenced writes.

mod writes;

use std::{
    ops::Deref,
    sync::{Arc, OnceLock},
    time::Duration,
};

use parking_lot::{MappedMutexGuard, MutexGuard};

use super::{Attempt, AttemptState};
use crate::{
    engine::{Engine, index::Listing, moment::Moment, telemetry::Route},
    format::{
        fingerprint::Fingerprint,
        id::RecordId,
        record::{Record, Token},
    },
    protocol::{
        ownership::{Ownership, surely_holds},
        policy::Policy,
    },
    store::StoreError,
};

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
    /// How long before its claim the request began. It is read from the record when a step first
    /// asks.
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

    /// How long ago the request began.
    pub fn age(self) -> Duration {
        let read = || self.claim.progress().unwrap_or_default().age;
        self.lease()
            .age_at_claim
            .get_or_insert_with(read)
            .saturating_add(self.claimed.elapsed())
    }
}
