//! The holder of a claim, and its fenced writes: renewals, steps and the last one.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;

use super::{
    Backoff, Engine, Intent,
    machine::{Standing, standing},
};
use crate::{
    RecordId,
    fingerprint::Fingerprint,
    policy::Policy,
    record::{Record, Revision, Token},
    store::{StoreError, Stored},
    telemetry,
};

/// How many deadlines a step waits for the store. Its effect has happened, so patience is cheaper
/// than another attempt.
const STEP_PATIENCE: u32 = 5;

pub(crate) struct Owner {
    pub engine: Arc<Engine>,
    pub id: RecordId,
    pub token: Token,
    pub fingerprint: Fingerprint,
    pub policy: Policy,
    ledger: Mutex<Ledger>,
    /// Held while a renewal is in flight.
    pub renewing: tokio::sync::Mutex<()>,
}

struct Ledger {
    /// The newest of our records that the store is known to have had.
    stored: Record,
    /// The started record with every step so far, saved or not.
    wanted: Record,
    lost: Option<Loss>,
    renewed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Loss {
    TakenOver,
    Vanished,
}

/// What became of a fenced write.
pub(super) enum Written {
    Ours,
    /// The store holds this write or a later one of ours, but did not say so at first.
    Found(Record),
    Theirs(Stored),
    /// The record expired, or the store lost it.
    Vanished,
}

/// Why the steps so far are not known to be in the store.
pub(crate) enum Unsaved {
    Fenced,
    Store(StoreError),
}

impl Owner {
    pub(super) fn new(engine: Arc<Engine>, intent: &Intent<'_>, record: Record) -> Arc<Self> {
        let owner = Arc::new(Self {
            engine,
            id: intent.id,
            token: record.revision().owner,
            fingerprint: intent.fingerprint,
            policy: intent.policy,
            ledger: Mutex::new(Ledger { stored: record.clone(), wanted: record, lost: None, renewed: true }),
            renewing: tokio::sync::Mutex::new(()),
        });
        owner.engine.leases.watch(&owner);
        owner
    }

    /// The started record, with every step so far.
    pub fn record(&self) -> Record {
        self.ledger.lock().wanted.clone()
    }

    pub fn is_fenced(&self) -> bool {
        self.ledger.lock().lost.is_some()
    }

    pub(super) fn stored_revision(&self) -> Revision {
        self.ledger.lock().stored.revision()
    }

    /// Notes a step's result. Even if [`save`](Self::save) then fails, the step goes with the
    /// record of the failure, so it cannot be lost while the key is free to run again.
    pub fn add_step(&self, name: &str, value: &[u8]) {
        let mut ledger = self.ledger.lock();
        ledger.wanted = ledger.wanted.with_step(name, value);
    }

    /// Makes sure that the store has every step so far.
    pub async fn save(&self) -> Result<(), Unsaved> {
        let give_up = tokio::time::Instant::now() + self.engine.store.deadline * STEP_PATIENCE;
        let mut backoff = Backoff::up_to(Duration::from_millis(250));
        loop {
            let wanted = self.record();
            if wanted.revision() == self.stored_revision() {
                return Ok(());
            }
            match self.write(&wanted, self.policy.started_life()).await {
                Ok(Written::Ours) => return Ok(()),
                Ok(Written::Found(found)) if found.revision() != self.token.last() => return Ok(()),
                Ok(_) => return Err(Unsaved::Fenced),
                Err(error) if tokio::time::Instant::now() >= give_up => return Err(Unsaved::Store(error)),
                Err(_) => backoff.pause().await,
            }
        }
    }

    /// Extends the lease. `Ok(false)` means that there is nothing left to renew.
    pub(super) async fn renew(&self) -> Result<bool, StoreError> {
        let _renewing = self.renewing.lock().await;
        loop {
            let record = {
                let ledger = self.ledger.lock();
                if !ledger.renewed || ledger.lost.is_some() {
                    return Ok(false);
                }
                ledger.stored.clone()
            };
            if self.engine.store.renew(self.id, &record, self.policy.started_life()).await? {
                return Ok(true);
            }
            if !self.ledger.lock().renewed {
                return Ok(false);
            }
            // A step may have moved the record on. `look` adopts it, and the next turn renews that.
            if self.look(self.token.last(), record.revision()).await?.is_some() {
                return Ok(false);
            }
        }
    }

    pub(super) fn stop_renewing(&self) {
        self.ledger.lock().renewed = false;
        self.engine.leases.forget(self.token);
    }

    /// Writes the record that ends this attempt.
    pub(super) async fn finish(&self, record: &Record) -> Result<Written, StoreError> {
        let mut written = self.write(record, self.policy.ttl).await?;
        // If the store lost the claim and nobody is known to have had the key since, the outcome
        // is still worth keeping: it stops a second run.
        if matches!(written, Written::Vanished) && self.ledger.lock().lost == Some(Loss::Vanished) {
            written = match self.engine.store.insert(self.id, record, self.policy.ttl).await? {
                None => Written::Ours,
                Some(_) => self.write(record, self.policy.ttl).await?,
            };
        }
        self.engine.waiters.wake(self.id);
        Ok(written)
    }

    async fn write(&self, record: &Record, life: Duration) -> Result<Written, StoreError> {
        loop {
            let expected = self.stored_revision();
            if standing(record.revision(), expected) == Standing::Written {
                return Ok(Written::Found(self.ledger.lock().stored.clone()));
            }
            if self.engine.store.replace(self.id, expected, record, life).await? {
                self.adopt(record);
                return Ok(Written::Ours);
            }
            if let Some(written) = self.look(record.revision(), expected).await? {
                return Ok(written);
            }
        }
    }

    /// Finds out why a write that expected `expected` was refused. `None` means: write again.
    async fn look(&self, writing: Revision, expected: Revision) -> Result<Option<Written>, StoreError> {
        let Some(found) = self.engine.store.read(self.id).await? else {
            self.lose(Loss::Vanished);
            return Ok(Some(Written::Vanished));
        };
        Ok(match standing(writing, found.record.revision()) {
            Standing::Fenced => {
                self.lose(Loss::TakenOver);
                Some(Written::Theirs(found))
            }
            Standing::Written => {
                self.adopt(&found.record);
                Some(Written::Found(found.record))
            }
            Standing::Behind if found.record.revision() == expected => {
                return Err(StoreError::new("the store refused a write over the revision that it holds"));
            }
            Standing::Behind => {
                let mut ledger = self.ledger.lock();
                // A store that failed over can also be behind what it acknowledged.
                if ledger.stored.revision() == expected {
                    ledger.stored = found.record;
                }
                None
            }
        })
    }

    fn adopt(&self, record: &Record) {
        let mut ledger = self.ledger.lock();
        if record.revision() == self.token.last() {
            ledger.renewed = false;
        } else if record.revision().sequence > ledger.stored.revision().sequence {
            ledger.stored = record.clone();
        }
    }

    fn lose(&self, loss: Loss) {
        let mut ledger = self.ledger.lock();
        if ledger.lost.is_none() {
            telemetry::lease_lost(self.id);
        }
        if ledger.lost != Some(Loss::TakenOver) {
            ledger.lost = Some(loss);
        }
    }
}
