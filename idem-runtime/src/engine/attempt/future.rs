//! The future of a step, and how an effect is given its undo.

use std::{
    fmt::{self, Debug},
    marker::PhantomData,
    pin::Pin,
    task::{Context, Poll},
};

use futures_util::{FutureExt, future::BoxFuture};
use serde::de::DeserializeOwned;

use super::{Attempt, AttemptError, list::UndoClosure};
use crate::{
    database::Database,
    format::{downstream::undo_step, record::Cover},
    json::saved,
    protocol::books::Way,
};

pin_project_lite::pin_project! {
    /// What [`call`](Attempt::call), [`step_in`](Attempt::step_in) and [`step`](Attempt::step)
    /// return: a future of the step's `Result`. Before you await one of the first two, say what is
    /// to become of its effect if the request fails.
    #[must_use = "a step does nothing until it is awaited"]
    pub struct Step<'a, Kind, F> {
        kind: Kind,
        // Taken by the first poll.
        opening: Option<Opening<'a>>,
        #[pin]
        run: F,
    }
}

/// All that is known of a step before it is polled.
pub(super) struct Opening<'a> {
    pub attempt: &'a Attempt,
    pub name: &'a str,
    pub way: Way,
    pub cover: Cover,
    pub undo: Option<UndoClosure>,
}

/// The kind of a step that takes no undo, or has had its word on that.
pub struct Plain;

/// The kind of a `call` whose result is a `T`.
pub struct Call<T>(pub(super) PhantomData<fn() -> T>);

/// The kind of a `step_in` whose result is a `T`.
pub struct InDatabase<'a, D, T>(pub(super) &'a D, pub(super) PhantomData<fn() -> T>);

/// An error type that a step can have.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the error of a step, since it cannot hold an `AttemptError`",
    label = "this step fails with `{Self}`",
    note = "a step can also fail in idem, as when the store is away, so its error type needs `From<AttemptError>`",
    note = "convert the error inside the step, as in `async {{ Ok::<_, YourError>(future.await?) }}`, to a type of yours that has that `From`, or to `axum::BoxError`"
)]
pub trait StepError {
    fn of(error: AttemptError) -> Self;
}

#[diagnostic::do_not_recommend]
impl<E: From<AttemptError>> StepError for E {
    fn of(error: AttemptError) -> Self {
        error.into()
    }
}

impl<'a, Kind, F> Step<'a, Kind, F> {
    pub(super) fn new(attempt: &'a Attempt, name: &'a str, way: Way, kind: Kind, run: F) -> Self {
        let opening = Some(Opening {
            attempt,
            name,
            way,
            cover: Cover::Nothing,
            undo: None,
        });
        Self { kind, opening, run }
    }

    fn covered(self, cover: Cover, undo: Option<UndoClosure>) -> Step<'a, Plain, F> {
        let opening = self.opening.map(|opening| Opening {
            cover,
            undo,
            ..opening
        });
        Step {
            kind: Plain,
            opening,
            run: self.run,
        }
    }
}

// `E` is bounded only here. A bound on the methods that make a step would be checked again for the
// `await`, and so make three errors of one mistake.
impl<Kind, F, T, E> Future for Step<'_, Kind, F>
where
    F: Future<Output = Result<Result<T, E>, AttemptError>>,
    E: StepError,
{
    type Output = Result<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let ran = match this.opening.take().map(Opening::add_to_list) {
            Some(Err(error)) => Poll::Ready(Err(error)),
            _ => this.run.poll(cx),
        };
        ran.map(|ran| ran.unwrap_or_else(|error| Err(E::of(error))))
    }
}

impl<Kind, F> Debug for Step<'_, Kind, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Step").finish_non_exhaustive()
    }
}

impl<'a, T, F> Step<'a, Call<T>, F> {
    /// Says how to take the call back, should the request fail for good. It needs `on_crash =
    /// resume`.
    ///
    /// `undo` gets a downstream key of its own. It also gets `Some` of the call's result, or `None`
    /// if idem has no result: the call may have happened, may not have, or may be about to. So
    /// cancel by an id that an earlier call has given you. It does not run if the call's own error
    /// was the request's refusal. If it fails it runs again, with the same key.
    pub fn undo<U, R, E>(
        self,
        undo: impl FnOnce(String, Option<T>) -> U + Send + 'static,
    ) -> Step<'a, Plain, F>
    where
        T: DeserializeOwned + 'static,
        U: Future<Output = Result<R, E>> + Send + 'static,
        E: Debug,
    {
        let closure: UndoClosure = Box::new(|attempt, effect| {
            Box::pin(async move {
                let call = |key| {
                    let json = attempt.result_of(&effect);
                    let result = json.and_then(|json| saved::decode(&json).ok());
                    undo(key, result).map(UndoError::of_result)
                };
                let undone = attempt.call(&undo_step(&effect), call).await;
                undone.map_err(|UndoError(text)| text)
            })
        });
        self.covered(Cover::Undo, Some(closure))
    }

    /// Says that the call's effect may stand in a request that fails, as an unconfirmed payment
    /// intent may.
    pub fn needs_no_undo(self) -> Step<'a, Plain, F> {
        self.covered(Cover::NeedsNoUndo, None)
    }
}

impl<'a, D: Database, T, F> Step<'a, InDatabase<'_, D, T>, F> {
    /// Says how to take the step's writes back, should the request fail for good. It needs
    /// `on_crash = resume`.
    ///
    /// `undo` gets a transaction of the same database, and the step's result. It commits exactly
    /// once, and only if the step has committed.
    pub fn undo<U, R, E>(self, undo: U) -> Step<'a, Plain, F>
    where
        T: DeserializeOwned + 'static,
        U: AsyncFnOnce(&mut D::Connection, T) -> Result<R, E> + Send + 'static,
        U: for<'c> SendUndo<'c, D::Connection, T>,
    {
        let db = self.kind.0.clone();
        let closure: UndoClosure = Box::new(|attempt, effect| {
            Box::pin(async move {
                let json = attempt.result_of(&effect).unwrap_or_default();
                let body = async |tx: &mut D::Connection| {
                    let undoing = saved::decode(&json).map(|result| undo.call(tx, result));
                    let source = |source| AttemptError::Decode {
                        name: effect.to_string(),
                        source,
                    };
                    undoing.map_err(source)?.await
                };
                let name = undo_step(&effect);
                let undone = attempt.step_in_database(&name, &db, body).await;
                undone.map_err(|UndoError(text)| text)
            })
        });
        self.covered(Cover::Undo, Some(closure))
    }

    /// Says that the step's writes may stand in a request that fails, as a line in a log may.
    pub fn needs_no_undo(self) -> Step<'a, Plain, F> {
        self.covered(Cover::NeedsNoUndo, None)
    }
}

/// An async closure whose future is `Send`, which `AsyncFnOnce` has no way to say.
pub trait SendUndo<'c, Connection, T> {
    fn call(self, tx: &'c mut Connection, result: T) -> BoxFuture<'c, Result<(), UndoError>>;
}

impl<'c, Connection: 'c, T, U, F, R, E> SendUndo<'c, Connection, T> for U
where
    U: FnOnce(&'c mut Connection, T) -> F,
    F: Future<Output = Result<R, E>> + Send + 'c,
    E: Debug,
{
    fn call(self, tx: &'c mut Connection, result: T) -> BoxFuture<'c, Result<(), UndoError>> {
        let undoing = self(tx, result);
        Box::pin(async { UndoError::of_result(undoing.await) })
    }
}

/// An undo's own error as `Debug` writes it, or one of idem's.
pub struct UndoError(String);

impl UndoError {
    fn of_result<R>(result: Result<R, impl Debug>) -> Result<(), Self> {
        result.map(drop).map_err(|error| Self(format!("{error:?}")))
    }
}

impl From<AttemptError> for UndoError {
    fn from(error: AttemptError) -> Self {
        Self(error.to_string())
    }
}
