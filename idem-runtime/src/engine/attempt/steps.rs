//! Steps: results that a later attempt gets back without running them.

use std::{pin::pin, sync::Arc};

use futures_util::{FutureExt, TryFutureExt, future::lazy};
use serde::{Serialize, de::DeserializeOwned};

use super::{Attempt, AttemptError, Direction, bar::Bars, still_holds};
use crate::{
    engine::{
        owner::Owner,
        probe::{crash_point, note},
        telemetry,
    },
    json::read_back::{ADVICE, reads_back},
    protocol::{ownership::Unsaved, undo::Met},
};

/// What is saved for a result that does not fit. It is not JSON, so no later attempt takes it for one.
const TOO_LARGE: &[u8] = b"too large";
/// The most that this mark adds to a record, beside the step's name.
const MARK_LEN: usize = TOO_LARGE.len() + 6;
/// Left free for the next attempt's claim, whose parameters may be a little longer.
const SPARE: usize = 512;

tokio::task_local! {
    /// The step whose future is being polled: its attempt's address, and its place there.
    static OUTER: (usize, usize);
}

/// A step that a handler has asked for.
pub(super) struct Asked {
    pub name: Box<str>,
    pub met: Met,
    /// That of a `step_in` which may have to be barred.
    pub database: Option<Arc<dyn Bars>>,
    /// How many undos the handler had given before it.
    pub undos_before: usize,
    /// The step that asked for it.
    outer: Option<usize>,
    /// Whether its call has yet to return or be dropped.
    is_open: bool,
    unsaved: Option<Unsaved>,
    kind: Kind,
    /// The room in the record that its result is sure of, and has yet to take.
    reserved: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Plain,
    InDatabase,
}

/// A step's result, with its JSON.
pub(super) type Encoded<T> = (T, serde_json::Result<Vec<u8>>);

impl Asked {
    pub fn is_open(&self) -> bool {
        self.is_open
    }
}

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
    /// already, the transaction is open, the saved value does not decode, the result does not fit the
    /// store's record, the store is away, or another attempt has taken over. For a future whose error type
    /// is not yours, write `async { Ok::<_, MyError>(future.await?) }`.
    pub async fn step<T, E>(&self, name: &str, future: impl IntoFuture<Output = Result<T, E>>) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned,
        E: From<AttemptError>,
    {
        let step = Step::begin(self.current(), name, Kind::Plain).map_err(|error| self.report(error))?;
        // An async block would hold the future twice, and so make every handler's larger.
        let future = pin!(lazy(|_| future.into_future()).flatten().map_ok(|value| step.encoded(value)));
        step.run(future).await
    }

    /// Tells `owner` of the steps that have no result, as its attempt fails.
    pub(in crate::engine) fn account_for_unsaved(&self, owner: &Owner) {
        let worst = self.worst_unsaved();
        owner.ownership.lock().unsaved = worst;
        let steps = &self.0.activity.lock().steps;
        for step in steps.iter().filter(|step| step.unsaved == Some(Unsaved::Dropped)) {
            telemetry::step_dropped(&owner.route, owner.id, &step.name);
        }
    }

    pub(in crate::engine) fn worst_unsaved(&self) -> Option<Unsaved> {
        self.0.activity.lock().steps.iter().filter_map(|step| step.unsaved).max()
    }

    /// Warns of what an earlier attempt did and this one has not heard of, as it completes.
    pub(in crate::engine) fn account_for_saved(&self, owner: &Owner) {
        let record = owner.record();
        let saved = record.steps();
        for (name, _) in saved.iter() {
            let was_asked = self.0.activity.lock().steps.iter().any(|asked| *asked.name == *name);
            if !was_asked && saved.nested().all(|nested| nested != name) {
                telemetry::step_passed_over(&owner.route, owner.id, name);
            }
        }
    }

    /// The place of the step of this attempt's that is being polled.
    pub(super) fn outer_step(&self) -> Option<usize> {
        OUTER.try_with(|&(of, at)| (of == self.address()).then_some(at)).ok().flatten()
    }

    fn address(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }
}

/// A step that is running.
pub(super) struct Step<'a> {
    attempt: &'a Attempt,
    pub owner: Option<&'a Owner>,
    pub name: &'a str,
    /// Its place among the attempt's.
    at: usize,
}

impl<'a> Step<'a> {
    pub fn begin(attempt: &'a Attempt, name: &'a str, kind: Kind) -> Result<Self, AttemptError> {
        let (claimed, mut activity) = attempt.active()?;
        if activity.transaction.is_used() {
            return Err(AttemptError::StepInTransaction);
        }
        if activity.steps.iter().any(|asked| *asked.name == *name) || activity.direction.has_taken(name) {
            return Err(AttemptError::DuplicateStep(name.to_owned()));
        }
        let outer = attempt.outer_step();
        if outer.is_some_and(|outer| activity.steps[outer].kind == Kind::InDatabase) {
            return Err(AttemptError::InsideStepIn(name.to_owned()));
        }
        let (at, undos_before) = (activity.steps.len(), activity.undos.len());
        activity.steps.push(Asked {
            name: name.into(),
            met: Met::Nothing,
            database: None,
            undos_before,
            outer,
            is_open: true,
            unsaved: None,
            kind,
            reserved: 0,
        });
        Ok(Self { attempt, owner: claimed.owner.as_deref(), name, at })
    }

    /// Returns the saved result, or else awaits `future` and saves that one.
    pub async fn run<T, E>(&self, future: impl Future<Output = Result<Encoded<T>, E>>) -> Result<T, E>
    where
        T: DeserializeOwned,
        E: From<AttemptError>,
    {
        let report = |error| self.attempt.report(error);
        if let Some(saved) = self.saved().map_err(report)? {
            note!(self.attempt.engine(), Skipped(self.name.into()));
            return Ok(saved);
        }
        if self.attempt.0.activity.lock().direction == Direction::Searching {
            return Ok(Box::pin(self.search()).await.map_err(report)?);
        }
        self.start().await.map_err(report)?;
        let future = OUTER.scope((self.attempt.address(), self.at), future);
        let result = crash_point!(self.attempt.engine(), Step(self.name.into()), future, {
            // This stands for the other service's own error, which idem would know nothing of.
            Err(self.attempt.log(AttemptError::Store(crate::store::StoreError::lost_in_test())).into())
        })
        .await;
        self.set_unsaved(result.is_err().then_some(Unsaved::Failed));
        let (value, encoded) = result.inspect_err(|_| {
            note!(self.attempt.engine(), StepFailed(self.name.into()));
        })?;
        self.save(encoded).await.map_err(report)?;
        self.set_met(Met::Result);
        Ok(value)
    }

    /// With no way forward, only a `step_in` that has committed has a result.
    async fn search<T: DeserializeOwned>(&self) -> Result<T, AttemptError> {
        self.attempt.bar(self.at).await?;
        if let Some(saved) = self.saved()? {
            return Ok(saved);
        }
        if self.attempt.0.activity.lock().steps[self.at].kind == Kind::Plain {
            self.set_met(Met::Denied);
        }
        // The error may drop the steps beside this one, so those that are saved must first get to their undos.
        tokio::task::yield_now().await;
        Err(AttemptError::Undoing)
    }

    /// Keeps `database`, if the request may come to be undone.
    pub fn may_need(&self, database: impl FnOnce() -> Arc<dyn Bars>) {
        let mut activity = self.attempt.0.activity.lock();
        if matches!(activity.direction, Direction::Forward | Direction::Searching) {
            activity.steps[self.at].database = self.owner.map(|_| database());
        }
    }

    fn set_met(&self, met: Met) {
        self.attempt.0.activity.lock().steps[self.at].met = met;
    }

    pub fn encoded<T: Serialize + DeserializeOwned>(&self, value: T) -> Encoded<T> {
        let encoded = serde_json::to_vec(&value);
        if !encoded.as_ref().is_ok_and(|json| reads_back(&value, json)) {
            let (record_id, name) = (self.attempt.record_id().map(tracing::field::display), self.name);
            tracing::error!(
                record_id,
                "the result of step {name:?} does not read back from JSON, so no retry can use it: {ADVICE}"
            );
        }
        (value, encoded)
    }

    pub fn decode<T: DeserializeOwned>(&self, json: &[u8]) -> Result<T, AttemptError> {
        serde_json::from_slice(json)
            .map_err(|source| AttemptError::Decode { name: self.name.to_owned(), source })
    }

    fn saved<T: DeserializeOwned>(&self) -> Result<Option<T>, AttemptError> {
        let record = self.owner.map(Owner::record);
        match record.as_ref().and_then(|record| record.steps().get(self.name)) {
            None => Ok(None),
            Some(TOO_LARGE) => Err(self.too_large()),
            Some(value) => self.decode(value).map(Some).inspect(|_| self.set_met(Met::Result)),
        }
    }

    /// A step starts only if the record can at least say that it ran, and no successor can have run it.
    async fn start(&self) -> Result<(), AttemptError> {
        self.check_room()?;
        // A request that has had to be taken over may be given up, and then its undos must be on record.
        let must_write = |owner: &&Owner| {
            !owner.surely_holds() || owner.took_over && owner.ownership.lock().has_new_undos()
        };
        if let Some(owner) = self.owner.filter(must_write) {
            still_holds(Box::pin(owner.confirm()).await)?;
        }
        self.set_unsaved(Some(Unsaved::Dropped));
        Ok(())
    }

    /// Keeps room for a result, so that no step beside this one takes it before the save.
    pub fn reserve(&self, json: &[u8]) -> Result<(), AttemptError> {
        self.set_reserved(self.name.len() + json.len() + MARK_LEN);
        self.check_room()
    }

    fn set_reserved(&self, bytes: usize) {
        self.attempt.0.activity.lock().steps[self.at].reserved = bytes;
    }

    fn check_room(&self) -> Result<(), AttemptError> {
        let fits = |owner: &Owner| {
            owner.record().as_bytes().len() + self.spare() <= owner.engine.store.room_for_steps()
        };
        self.owner.is_none_or(fits).then_some(()).ok_or_else(|| self.too_large())
    }

    /// The room to keep free, so that the same holds for every step that may be running.
    fn spare(&self) -> usize {
        let activity = self.attempt.0.activity.lock();
        let steps = activity.steps.iter().map(|asked| asked.name.len() + MARK_LEN + asked.reserved);
        // An undo has two marks.
        SPARE + steps.chain(activity.undos.iter().map(|undo| 2 * (undo.name.len() + MARK_LEN))).sum::<usize>()
    }

    fn set_unsaved(&self, unsaved: Option<Unsaved>) {
        self.attempt.0.activity.lock().steps[self.at].unsaved = unsaved;
    }

    /// The names of the steps that it has asked for, at any depth.
    fn nested(&self) -> Vec<Box<str>> {
        let steps = &self.attempt.0.activity.lock().steps;
        let is_inside =
            |step: &&Asked| std::iter::successors(step.outer, |at| steps[*at].outer).any(|at| at == self.at);
        steps[self.at..].iter().filter(is_inside).map(|step| step.name.clone()).collect()
    }

    fn too_large(&self) -> AttemptError {
        AttemptError::StepTooLarge { name: self.name.to_owned() }
    }

    async fn save(&self, encoded: serde_json::Result<Vec<u8>>) -> Result<(), AttemptError> {
        let Some(owner) = self.owner else { return Ok(()) };
        // A result that cannot be encoded is saved as nothing, which no later attempt can decode.
        // That stops it there, where leaving the step out would run it again.
        let (json, room) = (encoded.as_deref().unwrap_or_default(), owner.engine.store.room_for_steps());
        self.set_reserved(0);
        let (spare, nested) = (self.spare(), self.nested());
        let fits = owner.ownership.lock().add_step(self.name, json, &nested, room.saturating_sub(spare));
        if !fits {
            owner.ownership.lock().add_step(self.name, TOO_LARGE, &[], room);
        }
        still_holds(owner.save().await)?;
        if !fits {
            return Err(self.too_large());
        }
        encoded.map(drop).map_err(|source| AttemptError::Encode { name: self.name.to_owned(), source })
    }
}

impl Drop for Step<'_> {
    fn drop(&mut self) {
        let asked = &mut self.attempt.0.activity.lock().steps[self.at];
        (asked.is_open, asked.reserved) = (false, 0);
    }
}
