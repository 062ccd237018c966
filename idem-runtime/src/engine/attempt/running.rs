//! One step, from its first poll to its result. [`effect`](super::effect) keeps its books.

use std::{sync::Arc, time::Duration};

use parking_lot::MappedMutexGuard;
use serde::{Serialize, de::DeserializeOwned};
use tokio::time::{sleep, timeout};
use tracing::Instrument;

use super::{
    Attempt, AttemptError, Direction, Part,
    future::Opening,
    list::{AskedStep, TOO_LARGE},
    owner::Owner,
    row::Rows,
    still_holds,
};
use crate::{
    engine::probe::{crash_point, note},
    format::record::{Cover, Line},
    json::saved::{self, ADVICE},
    protocol::{books::Way, ownership::Unsaved, undo::StepResult},
};

/// How long a search for undos waits for the handler's other branches to get to their steps.
const SEARCH_PATIENCE: Duration = Duration::from_secs(5);

tokio::task_local! {
    /// The step whose future is being polled: its attempt's address, and its place there.
    static OUTER: (usize, usize);
}

/// A step's result, with its JSON.
pub(super) type Encoded<T> = (T, serde_json::Result<Vec<u8>>);

impl Attempt {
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

impl Opening<'_> {
    /// Adds the step and its undo to the attempt's list, where [`RunningStep::named`] finds it.
    pub fn add_to_list(mut self) -> Result<(), AttemptError> {
        let listed = self.list();
        listed.map_err(|error| self.attempt.report(error))
    }

    fn list(&mut self) -> Result<(), AttemptError> {
        let attempt = self.attempt.current();
        let mut state = attempt.state_for_work()?;
        if self.undo.is_some() {
            attempt.check_undo(&mut state, self.name)?;
        }
        if self.way == Way::Look {
            attempt.check_early(&state)?;
        }
        let work = attempt.work_in(&mut state);
        if work.transaction.is_used() && attempt.part == Part::Handler {
            return Err(AttemptError::StepInTransaction);
        }
        let cover = match attempt.part {
            Part::Handler => self.cover,
            Part::Undo(_) => Cover::InUndo,
        };
        let kind = (self.way, cover);
        (work.list).begin(self.name, kind, attempt.part, attempt.outer_step())?;
        if self.undo.is_some() {
            let closure = self.undo.take_if(|_| attempt.runs_undos());
            work.list.add_undo(self.name, closure);
        }
        Ok(())
    }
}

pub(super) struct RunningStep<'a> {
    pub attempt: &'a Attempt,
    pub owner: Option<Owner<'a>>,
    pub name: &'a str,
    /// Its place in the attempt's list.
    pub place: usize,
}

impl<'a> RunningStep<'a> {
    /// The step that has just been added to the list.
    pub fn named(attempt: &'a Attempt, name: &'a str) -> Result<Self, AttemptError> {
        let place = attempt.work().list.place_of(name);
        Ok(Self {
            attempt,
            owner: attempt.owner(),
            name,
            place: place.ok_or(AttemptError::Finished)?,
        })
    }

    /// Returns the saved result, or else awaits `future` and saves that one. The inner error is the
    /// step's own.
    pub async fn run<T: DeserializeOwned, E>(
        &self,
        future: impl Future<Output = Result<Result<Encoded<T>, E>, AttemptError>>,
    ) -> Result<Result<T, E>, AttemptError> {
        let report = |error| self.attempt.report(error);
        let saved = self.attempt.work().list.saved(self.name);
        self.update_books(saved.is_some());
        if self.attempt.is_searching() {
            let found = Box::pin(self.search(saved.as_deref())).await;
            return found.map(Ok).map_err(report);
        }
        if let Some(json) = saved {
            return self.skip(&json).map(Ok).map_err(report);
        }
        let span = self.start().await.map_err(report)?;
        let future = OUTER.scope((self.attempt.address(), self.place), future);
        let result = crash_point!(self.attempt.engine(), Step(self.name.into()), future, {
            // The tester plays the other service's own error here. idem would not see that, so this
            // is not reported.
            let lost = AttemptError::Store(crate::store::StoreError::lost_in_test());
            Err(self.attempt.log(lost))
        })
        .instrument(span)
        .await;
        let has_failed = !matches!(result, Ok(Ok(_)));
        let is_own_error = matches!(result, Ok(Err(_)));
        (self.attempt.work().list).answer(self.place, has_failed, is_own_error);
        if has_failed {
            note!(self.attempt.engine(), StepFailed(self.name.into()));
        }
        let (value, encoded) = match result? {
            Ok(ran) => ran,
            Err(error) => return Ok(Err(error)),
        };
        self.save(encoded).await.map_err(report)?;
        self.listed().result = StepResult::Given;
        Ok(Ok(value))
    }

    /// A step in a search for undos. It does not run, and has a result only if it is saved, or is a
    /// `step_in` that has committed.
    async fn search<T: DeserializeOwned>(&self, saved: Option<&[u8]>) -> Result<T, AttemptError> {
        let error = match saved {
            Some(json) => match self.skip(json) {
                Ok(value) => return Ok(value),
                Err(error) => error,
            },
            None => match self.attempt.bar(self.place).await? {
                Some(json) => return self.give(&json),
                None => self.deny(),
            },
        };
        // In a `try_join!`, this error drops the other branches, which must give their undos first.
        let others = async {
            tokio::task::yield_now().await;
            while self.attempt.work().list.has_steps_ahead() {
                sleep(Duration::from_millis(10)).await;
            }
        };
        _ = timeout(SEARCH_PATIENCE, others).await;
        Err(error)
    }

    /// Keeps the database of a `step_in`, if the request may come to be undone.
    pub fn keep_database(&self, database: impl FnOnce() -> Arc<dyn Rows>) {
        let may_be_undone = self.attempt.state().direction != Direction::OneWay;
        if may_be_undone && self.attempt.part == Part::Handler && self.owner.is_some() {
            let database = database();
            self.listed().database = Some(database);
        }
    }

    /// Takes the attempt's lock.
    pub fn listed(&self) -> MappedMutexGuard<'a, AskedStep> {
        MappedMutexGuard::map(self.attempt.work(), |work| &mut work.list.steps[self.place])
    }

    pub fn encoded<T: Serialize + DeserializeOwned>(&self, value: T) -> Encoded<T> {
        let saved = saved::encode(&value);
        if !saved.as_ref().is_ok_and(|saved| saved.comes_back) {
            let record_id = self.attempt.record_id().map(tracing::field::display);
            let name = self.name;
            tracing::error!(
                record_id,
                "the result of step {name:?} does not read back as it was, so no retry can use it: {ADVICE}"
            );
        }
        (value, saved.map(|saved| saved.bytes))
    }

    pub fn decode<T: DeserializeOwned>(&self, json: &[u8]) -> Result<T, AttemptError> {
        saved::decode(json).map_err(|source| AttemptError::Decode {
            name: self.name.to_owned(),
            source,
        })
    }

    fn skip<T: DeserializeOwned>(&self, json: &[u8]) -> Result<T, AttemptError> {
        let value = self.give(json)?;
        note!(self.attempt.engine(), Skipped(self.name.into()));
        Ok(value)
    }

    /// Makes the step's result from what an earlier run of it left.
    fn give<T: DeserializeOwned>(&self, json: &[u8]) -> Result<T, AttemptError> {
        let value = if json == TOO_LARGE {
            Err(self.too_large())
        } else {
            self.decode(json)
        };
        let value = value.inspect_err(|_| self.note_unreadable())?;
        self.listed().result = StepResult::Given;
        Ok(value)
    }

    /// A step starts only if the record can at least say that it ran, has what must be there before
    /// it, and no successor can have run it. Returns the span to run it in.
    async fn start(&self) -> Result<tracing::Span, AttemptError> {
        self.check_room()?;
        let deadline = self.deadline();
        self.check_time(deadline)?;
        let (span, must_write) = self.announce();
        let confirms = |owner: &Owner<'_>| must_write || !owner.surely_holds();
        if let Some(owner) = self.owner.filter(confirms) {
            still_holds(Box::pin(owner.confirm()).await)?;
            // A store that is in trouble takes many seconds over that.
            self.check_time(deadline)?;
        }
        let mut listed = self.listed();
        listed.unsaved = Some(Unsaved::Dropped);
        // A `step_in` can do no harm until its commit is sent.
        listed.is_harmless &= listed.way == Way::Database;
        Ok(span)
    }

    /// Keeps room for a result, so that no step beside this one takes it before the save.
    pub fn reserve(&self, json: &[u8]) -> Result<(), AttemptError> {
        (self.attempt.work().list).reserve(self.place, Some(json.len()));
        self.check_room()
    }

    fn check_room(&self) -> Result<(), AttemptError> {
        let Some(owner) = self.owner else {
            return Ok(());
        };
        let kept_free = self.attempt.work().list.room_to_keep();
        let fits =
            owner.ownership().latest().size() + kept_free <= owner.engine.store.room_for_steps();
        fits.then_some(()).ok_or_else(|| self.too_large())
    }

    fn too_large(&self) -> AttemptError {
        AttemptError::StepTooLarge {
            name: self.name.to_owned(),
        }
    }

    async fn save(&self, encoded: serde_json::Result<Vec<u8>>) -> Result<(), AttemptError> {
        // A result that cannot be encoded is saved as nothing, which no later attempt can decode.
        // That stops it there, where leaving the step out would run it again.
        let fits = self.add_result(encoded.as_deref().unwrap_or_default());
        let Some(owner) = self.owner else {
            return Ok(());
        };
        let saved = match encoded {
            _ if !fits => Err(self.too_large()),
            Ok(_) => Ok(()),
            Err(source) => Err(AttemptError::Encode {
                name: self.name.to_owned(),
                source,
            }),
        };
        if saved.is_err() {
            self.note_unreadable();
        }
        if matches!(self.listed().way, Way::Step | Way::Look) {
            owner.ownership().flush();
            still_holds(owner.save().await)?;
        } else {
            self.attempt.save_soon(owner);
        }
        saved
    }

    /// Returns whether the result fits. If it does not, the record still says that the step ran.
    fn add_result(&self, json: &[u8]) -> bool {
        let mut state = self.attempt.state();
        let work = self.attempt.work_in(&mut state);
        work.note_progress();
        let list = &mut work.list;
        list.reserve(self.place, None);
        list.books.add(Line::Result(self.name));
        let nested = list.keep_result(self.place, json);
        let kept_free = list.room_to_keep();
        let Some(owner) = self.owner else {
            return true;
        };

        let room = owner.engine.store.room_for_steps();
        let room_for_result = room.saturating_sub(kept_free);
        #[cfg(feature = "testing")]
        let room_for_result = match &owner.engine.probe {
            Some(probe) if probe.spoils_result(self.name) => 0,
            _ => room_for_result,
        };
        let ownership = owner.ownership_in(&mut state);
        let fits = ownership.add_step(self.name, json, &nested, room_for_result);
        if !fits {
            ownership.add_step(self.name, TOO_LARGE, &[], room);
        }
        fits
    }
}

impl Drop for RunningStep<'_> {
    fn drop(&mut self) {
        let mut state = self.attempt.state();
        let list = &mut self.attempt.work_in(&mut state).list;
        list.end(self.place);
        if list.steps[self.place].is_harmless {
            self.attempt.strike_out(&mut state, self.place);
        }
        if !self.attempt.work_in(&mut state).sleepers.is_empty() {
            state.wake_driver();
        }
    }
}
