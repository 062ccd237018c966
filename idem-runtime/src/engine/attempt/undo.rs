//! Undos: how a handler says to take back what it has done.

use std::fmt::Debug;

use futures_util::FutureExt;

use super::{
    Attempt, AttemptError, Direction, Part, Stage,
    list::{Undo, UndoClosure},
};
use crate::{
    format::record::Record,
    protocol::{
        returned::{Failure, Returned},
        undo::plan,
    },
};

impl Attempt {
    /// Says how to take back what the handler has done so far. It runs nothing yet, and needs
    /// `on_crash = resume`.
    ///
    /// ```
    /// use axum::{Json, http::StatusCode};
    /// use idem_runtime::{Attempt, idempotent};
    /// # async fn hold(key: &str, seat: u32) -> Result<u64, StatusCode> { Ok(1) }
    /// # async fn free(hold: u64) -> Result<(), StatusCode> { Ok(()) }
    /// # async fn charge(key: &str) -> Result<String, StatusCode> { Ok(String::new()) }
    ///
    /// #[idempotent(scope = global, on_crash = resume)]
    /// async fn book(attempt: Attempt, Json(seat): Json<u32>) -> Result<String, StatusCode> {
    ///     let hold = attempt.step("hold", hold(&attempt.downstream_key("hold"), seat)).await?;
    ///     attempt.undo("free the seat", async move |attempt| attempt.step("free", free(hold)).await)?;
    ///     // A 402 from here frees the seat.
    ///     attempt.step("charge", charge(&attempt.downstream_key("charge"))).await
    /// }
    /// ```
    ///
    /// | The request | Its undos |
    /// |---|---|
    /// | Succeeds | Are dropped |
    /// | Fails, and will be resumed | Wait |
    /// | Fails with [`Outcome::Retryable`](crate::Outcome::Retryable), or a status in `retry` | Wait for its client's retry. After 15 minutes with none, an operator is shown the request |
    /// | Fails for good: a 4xx other than 408, 425 and 429, or a final 5xx | Run, last first. The response becomes final, whatever `cache` says |
    /// | Is given up | Wait for [`Admin::undo`](crate::admin::Admin::undo), or run at once with `on_give_up = undo`. Retries then get `request_undone` |
    ///
    /// Once idem has decided to undo a request, it never goes forward again. An undo that fails or
    /// is cut off runs again, in any process, so put its effects in steps, whose names no other
    /// step of the request has. To find the undo again idem runs the handler from its first line: a
    /// saved step returns its result, and any other returns [`AttemptError::Undoing`]. Code outside
    /// steps does run again.
    ///
    /// A call whose answer never came may have had its effect. To cover that, give the undo
    /// *before* the step, and have it cancel by the [downstream key](Self::downstream_key). A
    /// [`step_in`](Self::step_in) never needs that.
    ///
    /// With `optional` and no key, the handler runs on if its client leaves, and undos run after
    /// any failure but a panic or [`Outcome::Unknown`](crate::Outcome::Unknown). Nothing tries one
    /// again, so idem logs an error if any is left.
    ///
    #[doc = include_str!("../../reference/undo.md")]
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
        let closure: UndoClosure = Box::new(|attempt| {
            Box::pin(
                undo(attempt).map(|result| result.map(drop).map_err(|error| format!("{error:?}"))),
            )
        });
        // An unguarded attempt never runs its undos.
        let closure = self.engine().is_some().then_some(closure);
        self.current()
            .add_undo(name, closure)
            .map_err(|error| self.report(error))
    }

    fn add_undo(&self, name: &str, closure: Option<UndoClosure>) -> Result<(), AttemptError> {
        let mut state = self.state_for_work()?;
        if self.part != Part::Handler {
            return Err(AttemptError::UndoInsideUndo(name.to_owned()));
        }
        if state.direction == Direction::OneWay {
            return Err(AttemptError::UndoNeedsResume(name.to_owned()));
        }
        if self.outer_step().is_some() {
            return Err(AttemptError::UndoInsideStep(name.to_owned()));
        }
        let list = &mut self.work_in(&mut state).list;
        if list.has_given(name) {
            return Err(AttemptError::DuplicateUndo(name.to_owned()));
        }
        let is_new = list.add_undo(name, closure);
        if let Some(owner) = self.owner().filter(|_| is_new) {
            owner.ownership_in(&mut state).add_undo(name);
        }
        Ok(())
    }

    pub(in crate::engine) fn has_undos(&self) -> bool {
        self.state()
            .work
            .as_ref()
            .is_some_and(|work| !work.list.undos.is_empty())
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
