//! Steps: results that a later attempt gets back without running them.

use serde::{Serialize, de::DeserializeOwned};

use super::{Attempt, AttemptError, save_steps};
use crate::{
    engine::owner::Owner,
    format::read_back::{ADVICE, reads_back},
};

/// What is saved for a result that does not fit. It is not JSON, so no later attempt takes it for one.
const TOO_LARGE: &[u8] = b"too large";
/// The most that this mark adds to a record, beside the step's name.
const MARK_LEN: usize = TOO_LARGE.len() + 6;
/// Left free for the next attempt's claim, whose parameters may be a little longer.
const SPARE: usize = 512;

impl Attempt {
    /// Runs `future` and saves its `Ok` result in the record, as JSON. On a later attempt the saved
    /// result is returned, and `future` is not polled. An `Err` is not saved.
    ///
    /// Saved steps survive a retryable failure and a crash, and are dropped on completion. A crash
    /// can still fall between the effect and the save, so give the other service a
    /// [`downstream_key`](Self::downstream_key) too. With `optional` and no key, steps simply run.
    ///
    /// A result that would not come back from its JSON is logged as an error at once, since a later
    /// attempt would stop at it.
    ///
    /// # Errors
    ///
    /// The future's own error, or an [`AttemptError`] converted into it: if the name was used
    /// already, the transaction is open, the saved value does not decode, the result does not fit the
    /// store's record, the store is away, or another attempt has taken over. For a future whose error type
    /// is not yours, write `async { Ok::<_, MyError>(future.await?) }`.
    pub async fn step<T, E>(&self, name: &str, future: impl IntoFuture<Output = Result<T, E>>) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned,
        E: From<AttemptError>,
    {
        let step = Step::begin(self.current(), name).map_err(|error| self.report(error))?;
        if let Some(saved) = step.saved().map_err(|error| self.report(error))? {
            return Ok(saved);
        }
        step.check_room().map_err(|error| self.report(error))?;
        let value = future.await?;
        let encoded = serde_json::to_vec(&value);
        if !encoded.as_ref().is_ok_and(|json| reads_back(&value, json)) {
            let record_id = self.record_id().map(tracing::field::display);
            tracing::error!(
                record_id,
                "the result of step {name:?} does not read back from JSON, so no retry can use it: {ADVICE}"
            );
        }
        step.save(encoded).await.map_err(|error| self.report(error))?;
        Ok(value)
    }
}

/// A step that is running.
struct Step<'a> {
    attempt: &'a Attempt,
    owner: Option<&'a Owner>,
    name: &'a str,
}

impl<'a> Step<'a> {
    fn begin(attempt: &'a Attempt, name: &'a str) -> Result<Self, AttemptError> {
        let (claimed, mut activity) = attempt.active()?;
        if activity.transaction.is_used() {
            return Err(AttemptError::StepInTransaction);
        }
        if activity.steps_named.iter().any(|named| **named == *name) {
            return Err(AttemptError::DuplicateStep(name.to_owned()));
        }
        activity.steps_named.push(name.into());
        activity.steps_running += 1;
        Ok(Self { attempt, owner: claimed.owner.as_deref(), name })
    }

    fn saved<T: DeserializeOwned>(&self) -> Result<Option<T>, AttemptError> {
        let record = self.owner.map(Owner::record);
        let progress = record.as_ref().and_then(|record| record.decode().ok()?.progress());
        match progress.and_then(|progress| progress.steps.iter().find(|(name, _)| *name == self.name)) {
            None => Ok(None),
            Some((_, TOO_LARGE)) => Err(self.too_large()),
            Some((_, value)) => serde_json::from_slice(value)
                .map(Some)
                .map_err(|source| AttemptError::Decode { name: self.name.to_owned(), source }),
        }
    }

    /// A step starts only if the record can at least say that it ran.
    fn check_room(&self) -> Result<(), AttemptError> {
        let is_full =
            |owner: &Owner| owner.record().as_bytes().len() + self.spare() > owner.engine.store.room;
        if self.owner.is_some_and(is_full) { Err(self.too_large()) } else { Ok(()) }
    }

    /// The room to keep free, so that the same holds for every step that may be running.
    fn spare(&self) -> usize {
        let named = &self.attempt.0.activity.lock().steps_named;
        SPARE + named.iter().map(|name| name.len() + MARK_LEN).sum::<usize>()
    }

    fn too_large(&self) -> AttemptError {
        AttemptError::StepTooLarge { name: self.name.to_owned() }
    }

    async fn save(&self, encoded: serde_json::Result<Vec<u8>>) -> Result<(), AttemptError> {
        let Some(owner) = self.owner else { return Ok(()) };
        // A result that cannot be encoded is saved as nothing, which no later attempt can decode.
        // That stops it there, where leaving the step out would run it again.
        let (json, room) = (encoded.as_deref().unwrap_or_default(), owner.engine.store.room);
        let spare = self.spare();
        let fits = owner.ownership.lock().add_step(self.name, json, room.saturating_sub(spare));
        if !fits {
            owner.ownership.lock().add_step(self.name, TOO_LARGE, room);
        }
        save_steps(owner).await?;
        if !fits {
            return Err(self.too_large());
        }
        encoded.map(drop).map_err(|source| AttemptError::Encode { name: self.name.to_owned(), source })
    }
}

impl Drop for Step<'_> {
    fn drop(&mut self) {
        self.attempt.0.activity.lock().steps_running -= 1;
    }
}
