//! Undos: how a handler says to take back what it has done.

use std::fmt::Debug;

use bytes::Bytes;
use futures_util::FutureExt;

use super::{
    Attempt, AttemptError, AttemptState, Direction, Part, Stage,
    list::{Undo, UndoClosure},
};
use crate::{
    format::record::{Cover, Line, Mark, Record, State},
    protocol::{
        books::{Books, Uncovered, Way},
        returned::{Failure, Returned},
        undo::{StepResult, plan},
    },
};

impl Attempt {
    /// Gives an undo that names no effect. Prefer [`Step::undo`](super::Step::undo), with which
    /// idem knows whether there is anything to take back. It runs nothing yet, and needs `on_crash
    /// = resume`.
    ///
    /// It runs whenever the request is undone, in its place among the others, so put its effects in
    /// steps whose names no other step of the request has. idem counts it for the nearest effect
    /// before it that is done and has no undo, or else for the next. Only an undo that comes before
    /// its effect covers one that is in doubt.
    ///
    /// # Errors
    ///
    /// If the handler lacks `resume`, the name was used for an undo already, or this is inside a
    /// step or an undo.
    pub fn undo<F, T, E>(
        &self,
        name: &str,
        undo: impl FnOnce(Self) -> F + Send + 'static,
    ) -> Result<(), AttemptError>
    where
        F: Future<Output = Result<T, E>> + Send + 'static,
        E: Debug,
    {
        let closure: UndoClosure = Box::new(|attempt, _| {
            Box::pin(
                undo(attempt).map(|result| result.map(drop).map_err(|error| format!("{error:?}"))),
            )
        });
        let mut closure = Some(closure);
        let added = self.current().add_undo(name, &mut closure);
        added.map_err(|error| self.report(error))
    }

    /// `closure` is left to the caller to drop, since it may not be dropped under the lock.
    fn add_undo(&self, name: &str, closure: &mut Option<UndoClosure>) -> Result<(), AttemptError> {
        let mut state = self.state_for_work()?;
        self.check_undo(&mut state, name)?;
        // Otherwise this undo would count for a later effect.
        if let Some(place) = self.work_in(&mut state).list.latest_without_books() {
            self.enter_effect(&mut state, place, State::Done);
        }
        let list = &mut self.work_in(&mut state).list;
        if list.add_undo(name, closure.take_if(|_| self.runs_undos())) {
            list.has_new_undo = true;
            self.enter(&mut state, Mark::Undo(name));
        }
        Ok(())
    }

    /// An unguarded attempt never does.
    pub(super) fn runs_undos(&self) -> bool {
        self.engine().is_some()
    }

    /// Whether an undo of this name may be given here.
    pub(super) fn check_undo(
        &self,
        state: &mut AttemptState,
        name: &str,
    ) -> Result<(), AttemptError> {
        if self.part != Part::Handler {
            Err(AttemptError::UndoInsideUndo(name.to_owned()))
        } else if state.direction == Direction::OneWay {
            Err(AttemptError::UndoNeedsResume(name.to_owned()))
        } else if self.outer_step().is_some() {
            Err(AttemptError::UndoInsideStep(name.to_owned()))
        } else if self.work_in(state).list.has_given(name) {
            Err(AttemptError::DuplicateUndo(name.to_owned()))
        } else {
            Ok(())
        }
    }

    /// The JSON of a step's result, for its own undo.
    pub(super) fn result_of(&self, step: &str) -> Option<Bytes> {
        self.work().list.saved(step)
    }

    /// Whether this is the name of a call that has an undo of its own.
    pub(in crate::engine) fn is_undo_of_a_call(&self, undo: &str) -> bool {
        let list = &self.work().list;
        let step = list.place_of(undo).map(|place| &list.steps[place]);
        step.is_some_and(|step| (step.way, step.cover) == (Way::Call, Cover::Undo))
    }

    /// Whether this is the undo of a `step_in` whose result it can never have, and effects may stand.
    pub(in crate::engine) fn may_pass_over(&self, undo: &str) -> bool {
        let list = &self.work().list;
        let step = list.place_of(undo).map(|place| &list.steps[place]);
        let unreadable = (Way::Database, Cover::Undo, StepResult::Unreadable);
        step.is_some_and(|step| (step.way, step.cover, step.result) == unreadable)
            && list.books.uncovered == Uncovered::MayStand
    }

    pub(in crate::engine) fn was_dropped(&self, step: &str) -> bool {
        self.work().list.was_dropped(step)
    }

    /// Notes that the record now has the decision to undo.
    pub(in crate::engine) fn note_decision(&self) {
        let list = &mut self.work().list;
        list.books.add(Line::Mark(Mark::Decision(None)));
        list.too_late = None;
        list.deferred = None;
    }

    /// Notes that the undo of this name is done.
    pub(in crate::engine) fn note_undone(&self, name: &str) {
        self.enter(&mut self.state(), Mark::Undone(name));
    }

    /// What `read` makes of the books, if the handler has asked for anything.
    pub(in crate::engine) fn books<T>(&self, read: impl FnOnce(&Books) -> T) -> Option<T> {
        Some(read(&self.state().work.as_ref()?.list.books))
    }

    pub(in crate::engine) fn has_undos(&self) -> bool {
        self.books(Books::has_undos).unwrap_or(false)
    }

    /// A closure may hold this very attempt, which would never be freed. So whoever ends the
    /// attempt must take them.
    pub(in crate::engine) fn take_undos(&self) -> Vec<Undo> {
        self.state()
            .work
            .as_mut()
            .map(|work| std::mem::take(&mut work.list.undos))
            .unwrap_or_default()
    }

    /// The undos to run, in order. The handler has `returned`, or has panicked.
    pub(in crate::engine) fn undos_to_run(
        &self,
        undoing: &Record,
        returned: Option<Returned>,
    ) -> Result<Vec<Undo>, Failure> {
        let is_search = self.is_searching();
        let list = &mut self.work().list;
        let places = plan(undoing, &list.trail(returned, is_search))?;
        let take = |place| {
            let given: &mut Undo = &mut list.undos[place];
            Undo {
                name: given.name.clone(),
                place,
                closure: given.closure.take(),
            }
        };
        Ok(places.into_iter().map(take).collect())
    }

    /// Lets the undo at `place`, and nothing else, start steps. Returns the attempt to give it.
    pub(in crate::engine) fn begin_undo(&self, place: usize) -> Self {
        let part = Part::Undo(place);
        let mut state = self.state();
        state.stage = Stage::Running(part);
        self.work_in(&mut state).list.begin_undo();
        Self {
            cell: self.cell.clone(),
            part,
        }
    }
}
