//! Steps: results that a later attempt gets back without running them.

use std::{pin::pin, sync::Arc};

use foldhash::HashSet;
use futures_util::{FutureExt, TryFutureExt, future::lazy};
use parking_lot::MappedMutexGuard;
use serde::{Serialize, de::DeserializeOwned};

use super::{
    Attempt, AttemptError, Direction, Part,
    list::{AskedStep, StepKind, TOO_LARGE},
    owner::Owner,
    row::BarsRows,
    still_holds,
};
use crate::{
    engine::{
        probe::{crash_point, note},
        telemetry,
    },
    json::read_back::{ADVICE, reads_back},
    protocol::{ownership::Unsaved, undo::StepResult},
};

tokio::task_local! {
    /// The step whose future is being polled: its attempt's address, and its place there.
    static OUTER: (usize, usize);
}

/// A step's result, with its JSON.
pub(super) type Encoded<T> = (T, serde_json::Result<Vec<u8>>);

impl Attempt {
    /// Runs `future` and saves its `Ok` result in the record, as JSON. On a later attempt the saved
    /// result is returned, and `future` is not polled. An `Err` is not saved.
    ///
    /// Saved steps survive a retryable failure and a crash, and are dropped on completion. A crash
    /// can still fall between the effect and the save, so give the other service a
    /// [`downstream_key`](Self::downstream_key) too. With `optional` and no key, steps simply run.
    ///
    #[doc = include_str!("../../reference/step.md")]
    ///
    /// # Errors
    ///
    /// The future's own error, or an [`AttemptError`] converted into it: if the name was used
    /// already, the transaction is open, the saved value does not decode, the result does not fit
    /// the store's record, the store is away, or another attempt has taken over. For a future whose
    /// error type is not yours, write `async { Ok::<_, MyError>(future.await?) }`.
    pub async fn step<T, E>(
        &self,
        name: &str,
        future: impl IntoFuture<Output = Result<T, E>>,
    ) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned,
        E: From<AttemptError>,
    {
        let step = Step::begin(self.current(), name, StepKind::Plain)
            .map_err(|error| self.report(error))?;
        // An async block would hold the future twice, and so make every handler's larger.
        let future = pin!(
            lazy(|_| future.into_future())
                .flatten()
                .map_ok(|value| step.encoded(value))
        );
        step.run(future).await
    }

    /// Tells `owner` of the handler's steps that have no result, as its attempt fails.
    pub(in crate::engine) fn account_for_unsaved(&self, owner: Owner<'_>) {
        let worst = self.worst_unsaved();
        owner.ownership().unsaved = worst;
        if worst == Some(Unsaved::Dropped) {
            let is_dropped = |step: &&AskedStep| step.unsaved == worst;
            let dropped: Vec<_> = self
                .work()
                .list
                .handlers_steps()
                .filter(is_dropped)
                .map(|step| step.name.clone())
                .collect();
            for name in dropped {
                telemetry::step_dropped(&owner.route, owner.id, &name);
            }
        }
    }

    pub(in crate::engine) fn worst_unsaved(&self) -> Option<Unsaved> {
        self.state()
            .work
            .as_ref()?
            .list
            .handlers_steps()
            .filter_map(|step| step.unsaved)
            .max()
    }

    /// Warns of each step that an earlier attempt saved and this one never asked for, as it
    /// completes.
    pub(in crate::engine) fn account_for_saved(&self, owner: Owner<'_>) {
        let saved = owner.claim.steps();
        let nested: HashSet<_> = saved.nested().collect();
        for (name, _) in saved.iter().filter(|(name, _)| !nested.contains(name)) {
            if !self.work().list.has_asked_for(name) {
                telemetry::step_passed_over(&owner.route, owner.id, name);
            }
        }
    }

    /// The place of the step of this attempt's that is being polled.
    pub(super) fn outer_step(&self) -> Option<usize> {
        OUTER
            .try_with(|&(attempt, place)| (attempt == self.address()).then_some(place))
            .ok()
            .flatten()
    }

    fn address(&self) -> usize {
        Arc::as_ptr(&self.cell).addr()
    }
}

/// A step that is running.
pub(super) struct Step<'a> {
    attempt: &'a Attempt,
    pub owner: Option<Owner<'a>>,
    pub name: &'a str,
    /// Its place in the attempt's list.
    place: usize,
}

impl<'a> Step<'a> {
    pub fn begin(
        attempt: &'a Attempt,
        name: &'a str,
        kind: StepKind,
    ) -> Result<Self, AttemptError> {
        let mut state = attempt.state_for_work()?;
        let work = attempt.work_in(&mut state);
        if work.transaction.is_used() && attempt.part == Part::Handler {
            return Err(AttemptError::StepInTransaction);
        }
        let place = work
            .list
            .begin(name, kind, attempt.part, attempt.outer_step())?;
        Ok(Self {
            attempt,
            owner: attempt.owner(),
            name,
            place,
        })
    }

    /// Returns the saved result, or else awaits `future` and saves that one.
    pub async fn run<T, E>(
        &self,
        future: impl Future<Output = Result<Encoded<T>, E>>,
    ) -> Result<T, E>
    where
        T: DeserializeOwned,
        E: From<AttemptError>,
    {
        let report = |error| self.attempt.report(error);
        if let Some(saved) = self.saved().map_err(report)? {
            note!(self.attempt.engine(), Skipped(self.name.into()));
            return Ok(saved);
        }
        if self.attempt.is_searching() {
            return Ok(Box::pin(self.search()).await.map_err(report)?);
        }
        self.start().await.map_err(report)?;
        let future = OUTER.scope((self.attempt.address(), self.place), future);
        let result = crash_point!(self.attempt.engine(), Step(self.name.into()), future, {
            // The tester plays the other service's own error here. idem would not see that, so this
            // is not reported.
            Err(self
                .attempt
                .log(AttemptError::Store(crate::store::StoreError::lost_in_test()))
                .into())
        })
        .await;
        self.listed().unsaved = result.is_err().then_some(Unsaved::Failed);
        let (value, encoded) = result.inspect_err(|_| {
            note!(self.attempt.engine(), StepFailed(self.name.into()));
        })?;
        self.save(encoded).await.map_err(report)?;
        self.listed().result = StepResult::Given;
        Ok(value)
    }

    /// A step that is not saved, in a search for undos. It does not run, and has a result only if
    /// it is a `step_in` that has committed.
    async fn search<T: DeserializeOwned>(&self) -> Result<T, AttemptError> {
        if let Some(json) = self.attempt.bar(self.place).await? {
            return self.give(&json);
        }
        if self.listed().kind == StepKind::Plain {
            self.listed().result = StepResult::Denied;
        }
        // In a `try_join!`, this error drops the other branches. Yielding lets their saved steps
        // give their undos first.
        tokio::task::yield_now().await;
        Err(AttemptError::Undoing)
    }

    /// Keeps the database of a `step_in`, if the request may come to be undone.
    pub fn keep_database(&self, database: impl FnOnce() -> Arc<dyn BarsRows>) {
        let may_be_undone = self.attempt.state().direction != Direction::OneWay;
        if may_be_undone && self.attempt.part == Part::Handler && self.owner.is_some() {
            let database = database();
            self.listed().database = Some(database);
        }
    }

    /// Takes the attempt's lock.
    fn listed(&self) -> MappedMutexGuard<'a, AskedStep> {
        MappedMutexGuard::map(self.attempt.work(), |work| &mut work.list.steps[self.place])
    }

    pub fn encoded<T: Serialize + DeserializeOwned>(&self, value: T) -> Encoded<T> {
        let encoded = serde_json::to_vec(&value);
        if !encoded.as_ref().is_ok_and(|json| reads_back(&value, json)) {
            let record_id = self.attempt.record_id().map(tracing::field::display);
            let name = self.name;
            tracing::error!(
                record_id,
                "the result of step {name:?} does not read back from JSON, so no retry can use it: {ADVICE}"
            );
        }
        (value, encoded)
    }

    pub fn decode<T: DeserializeOwned>(&self, json: &[u8]) -> Result<T, AttemptError> {
        serde_json::from_slice(json).map_err(|source| AttemptError::Decode {
            name: self.name.to_owned(),
            source,
        })
    }

    fn saved<T: DeserializeOwned>(&self) -> Result<Option<T>, AttemptError> {
        let json = self.attempt.work().list.saved(self.name);
        json.map(|json| self.give(&json)).transpose()
    }

    /// Makes the step's result from what an earlier run of it left.
    fn give<T: DeserializeOwned>(&self, json: &[u8]) -> Result<T, AttemptError> {
        let value = if json == TOO_LARGE {
            Err(self.too_large())
        } else {
            self.decode(json)
        }?;
        self.listed().result = StepResult::Given;
        Ok(value)
    }

    /// A step starts only if the record can at least say that it ran, and no successor can have run
    /// it.
    async fn start(&self) -> Result<(), AttemptError> {
        self.check_room()?;
        // An attempt that took over may be the last before the request is given up, so its undos go
        // on record first.
        let must_write = |owner: &Owner<'_>| {
            !owner.surely_holds() || owner.took_over && owner.ownership().has_new_undos()
        };
        if let Some(owner) = self.owner.filter(must_write) {
            still_holds(Box::pin(owner.confirm()).await)?;
        }
        self.listed().unsaved = Some(Unsaved::Dropped);
        Ok(())
    }

    /// Keeps room for a result, so that no step beside this one takes it before the save.
    pub fn reserve(&self, json: &[u8]) -> Result<(), AttemptError> {
        self.attempt
            .work()
            .list
            .reserve(self.place, Some(json.len()));
        self.check_room()
    }

    fn check_room(&self) -> Result<(), AttemptError> {
        let Some(owner) = self.owner else {
            return Ok(());
        };
        let kept_free = self.attempt.work().list.room_to_keep();
        let fits =
            owner.ownership().wanted().size() + kept_free <= owner.engine.store.room_for_steps();
        fits.then_some(()).ok_or_else(|| self.too_large())
    }

    fn too_large(&self) -> AttemptError {
        AttemptError::StepTooLarge {
            name: self.name.to_owned(),
        }
    }

    async fn save(&self, encoded: serde_json::Result<Vec<u8>>) -> Result<(), AttemptError> {
        let Some(owner) = self.owner else {
            return Ok(());
        };
        // A result that cannot be encoded is saved as nothing, which no later attempt can decode.
        // That stops it there, where leaving the step out would run it again.
        let fits = self.add_to_record(owner, encoded.as_deref().unwrap_or_default());
        let encoded = encoded.map(drop);
        still_holds(owner.save().await)?;
        if !fits {
            return Err(self.too_large());
        }
        encoded.map_err(|source| AttemptError::Encode {
            name: self.name.to_owned(),
            source,
        })
    }

    /// Returns whether the result fits. If it does not, the record still says that the step ran.
    fn add_to_record(&self, owner: Owner<'_>, json: &[u8]) -> bool {
        let room = owner.engine.store.room_for_steps();
        let mut state = self.attempt.state();
        let list = &mut self.attempt.work_in(&mut state).list;
        list.reserve(self.place, None);
        list.steps[self.place].is_in_record = true;
        let nested = std::mem::take(&mut list.steps[self.place].nested);
        let room_for_result = room.saturating_sub(list.room_to_keep());

        let ownership = owner.ownership_in(&mut state);
        let fits = ownership.add_step(self.name, json, &nested, room_for_result);
        if !fits {
            ownership.add_step(self.name, TOO_LARGE, &[], room);
        }
        fits
    }
}

impl Drop for Step<'_> {
    fn drop(&mut self) {
        self.attempt.work().list.end(self.place);
    }
}
