//! The holder of a claim, and its fenced writes: renewals, steps and the last one.

mod leases;
mod moment;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

pub(super) use self::{leases::Leases, moment::Moment};
use super::{
    Engine,
    index::Listing,
    intent::Intent,
    telemetry::{self, Route},
};
use crate::{
    format::{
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
    store::StoreError,
    task::Backoff,
};

/// How many deadlines a step waits for the store. Its effect has happened, so patience is cheaper
/// than another attempt.
const STEP_PATIENCE: u32 = 5;
/// How long a save waits for the one before it, whose future the handler may have stopped polling.
const LONGEST_TURN: Duration = Duration::from_millis(500);
/// A lease may be shorter than a round trip, and then no confirmation is ever fresh.
const MOST_CONFIRMATIONS: usize = 3;

/// Its lease is renewed until [`let_go`](Self::let_go).
pub(super) struct Owner {
    pub engine: Arc<Engine>,
    pub id: RecordId,
    pub token: Token,
    pub policy: Policy,
    pub route: Route,
    /// Whether its claim may have replaced a record.
    pub took_over: bool,
    /// Whether its handler has `resume`.
    pub is_resumable: bool,
    pub ownership: Mutex<Ownership>,
    /// When its claim was sent.
    claimed: Moment,
    /// When the latest write was sent that showed nobody to have taken over.
    confirmed: Mutex<Moment>,
    /// Whether its ending has been sent.
    has_ended: AtomicBool,
    has_let_go: AtomicBool,
    /// With `resume`, until the ending is stored.
    listing: Mutex<Option<Box<Listing>>>,
    /// Held while steps are being saved, since two saves would refuse each other.
    saving: tokio::sync::Mutex<()>,
    /// Held while a renewal is in flight.
    pub renewing: tokio::sync::Mutex<()>,
}

impl Owner {
    pub fn new(
        engine: &Arc<Engine>,
        intent: &Intent<'_>,
        ownership: Ownership,
        claimed: Moment,
        took_over: bool,
        listing: Option<Box<Listing>>,
    ) -> Arc<Self> {
        let owner = Arc::new(Self {
            engine: engine.clone(),
            id: intent.id,
            token: ownership.token(),
            policy: intent.request.policy,
            route: intent.route.clone(),
            took_over,
            is_resumable: intent.resume.is_some(),
            ownership: ownership.into(),
            claimed,
            confirmed: claimed.into(),
            has_ended: false.into(),
            has_let_go: false.into(),
            listing: listing.into(),
            saving: tokio::sync::Mutex::new(()),
            renewing: tokio::sync::Mutex::new(()),
        });
        engine.leases.keep(&owner);
        owner
    }

    /// The started record, with every step so far.
    pub fn record(&self) -> Record {
        self.ownership.lock().wanted().clone()
    }

    pub fn is_running(&self) -> bool {
        !self.has_ended.load(SeqCst) && !self.has_let_go.load(SeqCst)
    }

    /// Stops renewing the lease, and wakes the duplicates that wait for it.
    pub fn let_go(&self) {
        self.has_let_go.store(true, SeqCst);
        self.engine.leases.remove(self.token);
        self.engine.waiters.wake(self.id);
    }

    pub fn surely_holds(&self) -> bool {
        #[cfg(feature = "testing")]
        if self.engine.probe.as_ref().is_some_and(|probe| probe.has_slept()) {
            return false;
        }
        surely_holds(self.policy.lease, self.confirmed.lock().elapsed())
    }

    /// Finds out whether a lease that may have lapsed is lost, as [`save`](Self::save) says it.
    pub async fn confirm(&self) -> Result<bool, StoreError> {
        for _ in 0..MOST_CONFIRMATIONS {
            self.ownership.lock().confirm();
            let holds = self.save().await?;
            if !holds || self.surely_holds() {
                return Ok(holds);
            }
        }
        Ok(true)
    }

    /// As [`confirm`](Self::confirm), for an owner whose open transaction could hold up a write. A rival may still be
    /// about to take over.
    pub async fn has_key(&self) -> Result<bool, StoreError> {
        if self.ownership.lock().lost.is_some() {
            return Ok(false);
        }
        if self.surely_holds() {
            return Ok(true);
        }
        Ok(self
            .engine
            .store
            .read(self.id)
            .await?
            .is_some_and(|found| found.record.revision().owner == self.token))
    }

    /// How long ago the request began, for telling its own rows from those of an earlier use of its key.
    pub fn age(&self) -> Duration {
        let record = self.record();
        let progress = record.progress().unwrap_or_default();
        age_at_claim(&progress).saturating_add(self.claimed.elapsed())
    }

    fn life(&self) -> Duration {
        self.ownership.lock().life(self.policy.lease)
    }

    /// Makes sure that the store has every step so far. `Ok(false)` means that the lease is lost.
    pub async fn save(&self) -> Result<bool, StoreError> {
        let give_up = Instant::now() + self.engine.store.deadline * STEP_PATIENCE;
        let mut backoff = Backoff::up_to(Duration::from_millis(250));
        let needed = self.record();
        loop {
            let saving = timeout(LONGEST_TURN, self.saving.lock()).await;
            // The save before it may have taken this one's steps along.
            if self.ownership.lock().replaced_by(&needed).is_none() {
                return Ok(true);
            }
            let written = self.write(&self.record(), self.life()).await;
            drop(saving);
            match written {
                Ok(written) => {
                    return Ok(
                        matches!(written, Written::Ours(ours) if ours.revision() != self.token.last()),
                    );
                }
                Err(error) if Instant::now() >= give_up => return Err(error),
                Err(_) => backoff.pause().await,
            }
        }
    }

    /// Extends the lease. `Ok(false)` means that there is nothing left to renew.
    async fn renew(&self) -> Result<bool, StoreError> {
        let _renewing = self.renewing.lock().await;
        while !self.has_let_go.load(SeqCst) && self.ownership.lock().lost.is_none() {
            let record = self.ownership.lock().stored().clone();
            let sent = Moment::now();
            if self.engine.store.renew(self.id, &record, self.life()).await? {
                // After a lapse, a rival may be about to take over this very revision.
                if self.surely_holds() {
                    *self.confirmed.lock() = sent;
                }
                return Ok(true);
            }
            // A step may have moved the record on. `look` adopts it, and the next turn renews that.
            if self.has_let_go.load(SeqCst)
                || self.look(self.token.last(), record.revision()).await?.is_some()
            {
                break;
            }
        }
        Ok(false)
    }

    /// The write that ends this attempt.
    pub fn ending(&self, ending: Ending<'_>) -> Write {
        // Only a failure asks how long it took.
        let elapsed =
            if ending.final_status().is_some() { Duration::ZERO } else { self.claimed.instant.elapsed() };
        let write = ending.write(&self.ownership.lock(), self.policy, elapsed);
        match ending {
            Ending::Completed(response) if !self.engine.store.has_room_for(&write.record) => {
                tracing::warn!(record_id = %self.id, "a response is more than the store's record holds, and is not stored");
                self.ending(Ending::NotStored(response.status))
            }
            _ => write,
        }
    }

    /// Sends the write that ends this attempt.
    pub async fn finish(&self, Write { record, life, .. }: &Write) -> Result<Written, StoreError> {
        self.has_ended.store(true, SeqCst);
        let mut written = self.write(record, *life).await?;
        if matches!(written, Written::Vanished) && self.ownership.lock().may_insert() {
            written = match self.engine.store.insert(self.id, record, *life).await? {
                None => Written::Ours(record.clone()),
                Some(_) => self.write(record, *life).await?,
            };
        }
        self.let_go();
        if let Written::Ours(ending) = &written {
            self.settle(ending).await;
        }
        Ok(written)
    }

    /// Brings the index into line with `ending`, which the store has.
    pub async fn settle(&self, ending: &Record) {
        let listing = self.listing.lock().take();
        if let Some(listing) = listing {
            Box::pin(listing.settle(ending, self.record().is_undoing())).await;
        }
    }

    async fn write(&self, record: &Record, life: Duration) -> Result<Written, StoreError> {
        loop {
            let Some(old) = self.ownership.lock().replaced_by(record).cloned() else {
                return Ok(Written::Ours(record.clone()));
            };
            // No step follows an ending, so that need not read the clocks.
            let sent = (record.revision() != self.token.last()).then(Moment::now);
            if self.engine.store.follow(self.id, &old, record, life).await? {
                if let Some(sent) = sent {
                    *self.confirmed.lock() = sent;
                }
                self.ownership.lock().accepted(record);
                return Ok(Written::Ours(record.clone()));
            }
            if let Some(written) = self.look(record.revision(), old.revision()).await? {
                return Ok(written);
            }
        }
    }

    /// Finds out why a write that expected `expected` was refused. `None` means: write again.
    async fn look(&self, writing: Revision, expected: Revision) -> Result<Option<Written>, StoreError> {
        let found = self.engine.store.read(self.id).await?;
        if found.as_ref().is_some_and(|found| found.record.revision() == expected) {
            return Err(StoreError::new("the store refused a write over the revision that it holds"));
        }
        let mut ownership = self.ownership.lock();
        let (had_lost, written) = (ownership.lost.is_some(), ownership.refused(writing, expected, found));
        if !had_lost && ownership.lost.is_some() {
            telemetry::lease_lost(self.id);
        }
        Ok(written)
    }
}
