//! Undos: how a handler says to take back what it has done.

use std::{fmt::Debug, sync::Arc};

use futures_util::{FutureExt, future::BoxFuture};

use super::{Attempt, AttemptError, Direction, Shared, steps::Asked};
use crate::{
    format::record::Record,
    protocol::{
        returned::{Failure, Returned},
        undo::{Met, Trail, plan},
    },
};

/// Its error is the closure's own, as `Debug` writes it.
type Closure = Box<dyn FnOnce(Attempt) -> BoxFuture<'static, Result<(), String>> + Send>;

pub(in crate::engine) struct Undo {
    pub name: Box<str>,
    /// `None` once it can no longer run.
    pub closure: Option<Closure>,
}

impl Attempt {
    /// Says how to take back what the handler has done so far. It runs nothing yet, and needs `on_crash = resume`.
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
    /// Once idem has decided to undo a request, it never goes forward again. An undo that fails or is cut off runs again,
    /// in any process, so put its effects in steps, whose names no other step of the request has. To find the undo
    /// again idem runs the handler from its first line: a saved step returns its result, and any other returns
    /// [`AttemptError::Undoing`]. Code outside steps does run again.
    ///
    /// A call whose answer never came may have had its effect. To cover that, give the undo *before* the step, and have it
    /// cancel by the [downstream key](Self::downstream_key). A [`step_in`](Self::step_in) never needs that.
    ///
    /// With `optional` and no key, the handler runs on if its client leaves, and undos run after any failure but a panic or
    /// [`Outcome::Unknown`](crate::Outcome::Unknown). Nothing tries one again, so idem logs an error if any is left.
    ///
    #[doc = include_str!("../../reference/undo.md")]
    ///
    /// # Errors
    ///
    /// If the handler lacks `resume`, the name was used for an undo already, or this is inside a step or an undo.
    pub fn undo<F, T, E>(
        &self,
        name: &str,
        undo: impl FnOnce(Self) -> F + Send + 'static,
    ) -> Result<(), AttemptError>
    where
        F: Future<Output = Result<T, E>> + Send + 'static,
        E: Debug,
    {
        let closure: Closure = Box::new(|attempt| {
            Box::pin(undo(attempt).map(|result| result.map(drop).map_err(|error| format!("{error:?}"))))
        });
        self.current().add_undo(name, closure).map_err(|error| self.report(error))
    }

    fn add_undo(&self, name: &str, closure: Closure) -> Result<(), AttemptError> {
        let (claimed, mut activity) = self.active()?;
        let name = name.to_owned();
        match activity.direction {
            Direction::OneWay => return Err(AttemptError::UndoNeedsResume(name)),
            Direction::Undoing(_) => return Err(AttemptError::UndoInsideUndo(name)),
            _ if self.outer_step().is_some() => return Err(AttemptError::UndoInsideStep(name)),
            _ if activity.undos.iter().any(|undo| *undo.name == *name) => {
                return Err(AttemptError::DuplicateUndo(name));
            }
            Direction::Forward | Direction::Searching => {}
        }
        if let Some(owner) = &claimed.owner {
            owner.ownership.lock().add_undo(&name);
        }
        activity.undos.push(Undo { name: name.into(), closure: claimed.engine.is_some().then_some(closure) });
        Ok(())
    }

    pub(crate) fn set_direction(&self, direction: Direction) {
        self.0.activity.lock().direction = direction;
    }

    pub(in crate::engine) fn has_undos(&self) -> bool {
        !self.0.activity.lock().undos.is_empty()
    }

    /// A closure may hold this very attempt, so whoever ends it must take them.
    pub(in crate::engine) fn take_undos(&self) -> Vec<Undo> {
        std::mem::take(&mut self.0.activity.lock().undos)
    }

    /// The undos to run, in order. The handler has `returned`, or has panicked.
    pub(in crate::engine) fn undos_to_run(
        &self,
        undoing: &Record,
        returned: Option<Returned>,
    ) -> Result<Vec<Undo>, Failure> {
        let mut activity = self.0.activity.lock();
        let is_bare_commit = |step: &Asked| {
            step.database.is_some() && step.met == Met::Result && step.undos_before == activity.undos.len()
        };
        let trail = Trail {
            undos: activity.undos.iter().map(|undo| &*undo.name).collect(),
            steps: activity.steps.iter().map(|step| (&*step.name, step.met)).collect(),
            has_bare_commit: activity.steps.iter().any(is_bare_commit),
            returned,
            is_search: activity.direction == Direction::Searching,
        };
        let places = plan(undoing, &trail)?;
        let undos = &mut activity.undos;
        Ok(places
            .into_iter()
            .map(|at| Undo { name: undos[at].name.clone(), closure: undos[at].closure.take() })
            .collect())
    }

    /// What the next undo gets. It is not the handler's own, which a task may have kept.
    pub(in crate::engine) fn for_undo(&self) -> Self {
        let mut taken: Vec<_> = self.0.activity.lock().steps.iter().map(|step| step.name.clone()).collect();
        if let Some(owner) = self.owner() {
            taken.extend(owner.record().steps().before_next_undo().map(Into::into));
        }
        // With no key, the description has the only copy of the downstream keys' seed.
        self.description();
        let claimed = self.0.claimed.get().cloned().unwrap_or_default();
        let attempt = Self(Arc::new(Shared { claimed: claimed.into(), ..Shared::default() }));
        attempt.set_direction(Direction::Undoing(taken));
        attempt
    }
}
