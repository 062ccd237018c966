//! `wait_until`: a step that ends its attempt, if its look finds nothing.

use std::{
    task::{Context, Poll},
    time::Duration,
};

use serde::{Serialize, de::DeserializeOwned};
use tokio::{sync::oneshot, time::Instant};

use super::{
    Attempt, AttemptError, Stage,
    future::{Plain, Step},
    owner::Owner,
    running::RunningStep,
};
use crate::{
    engine::telemetry::{self, Waited},
    format::record::{Mark, Wait},
    protocol::{books::Way, wait},
};

/// A wait whose look has found nothing.
pub(super) struct Sleeper {
    /// When its next look is due.
    due: Instant,
    /// It is closed if the handler has dropped the wait. Dropping it ends a wait that the handler
    /// has left in a task of its own.
    alive: oneshot::Sender<()>,
}

impl Attempt {
    /// Waits for something outside, such as a payment that the bank has yet to confirm. It needs
    /// `on_crash = resume`.
    ///
    /// `look` asks whoever knows. Its `Some` is saved as a step's result is. If it finds `None`,
    /// the attempt ends here, and idem looks again later by resuming the handler. After `limit` it
    /// looks a last time, and returns `Ok(None)`, which is saved too.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// use axum::{extract::Path, http::StatusCode};
    /// use idem_runtime::{Attempt, idempotent};
    /// # async fn verdict(claim: u64) -> Result<Option<bool>, StatusCode> { Ok(None) }
    ///
    /// #[idempotent(scope = global, on_crash = resume)]
    /// async fn expense(attempt: Attempt, Path(claim): Path<u64>) -> Result<&'static str, StatusCode> {
    ///     attempt.reply(StatusCode::ACCEPTED).await?;
    ///     match attempt.wait_until("approved", Duration::from_hours(72), || verdict(claim)).await? {
    ///         Some(true) => Ok("approved"),
    ///         Some(false) | None => Err(StatusCode::FORBIDDEN),
    ///     }
    /// }
    /// ```
    ///
    #[doc = include_str!("../../reference/wait.md")]
    ///
    /// # Errors
    ///
    /// Those of [`step`](Self::step). Also if the handler lacks `resume`, this is inside a step or
    /// an undo, or the look finds nothing in a request that has no key.
    pub fn wait_until<'a, T, E, F>(
        &'a self,
        name: &'a str,
        limit: Duration,
        look: impl FnOnce() -> F,
    ) -> Step<'a, Plain, impl Future<Output = Result<Result<Option<T>, E>, AttemptError>>>
    where
        F: IntoFuture<Output = Result<Option<T>, E>>,
        T: Serialize + DeserializeOwned,
    {
        let run = async move {
            let step = RunningStep::named(self.current(), name)?;
            let looked = async {
                let waiting = step.owner.map(|owner| Waiting::begin(owner, name, limit));
                let found = match look().await {
                    Ok(found) => found,
                    Err(error) => return Ok(Err(error)),
                };
                if found.is_none() {
                    step.after_empty_look(waiting).await?;
                }
                if let Some(Waiting { owner, .. }) = waiting {
                    let waited = found.as_ref().map_or(Waited::Expired, |_| Waited::Found);
                    telemetry::waited(owner.id, name, waited);
                }
                Ok(Ok(step.encoded(found)))
            };
            step.run(looked).await
        };
        Step::new(self, name, Way::Look, Plain, run)
    }

    /// Ready once all that the handler has under way is waits, with the pause until the first of
    /// their next looks. The handler can start nothing from then on.
    pub(in crate::engine) fn poll_asleep(&self, cx: &Context<'_>) -> Poll<Duration> {
        let mut state = self.state();
        state.driver = Some(cx.waker().clone());
        let Some(work) = &mut state.work else {
            return Poll::Pending;
        };
        work.sleepers.retain(|sleeper| !sleeper.alive.is_closed());
        let due = work.sleepers.iter().map(|sleeper| sleeper.due).min();
        let Some(due) = due.filter(|_| work.list.open_steps() == work.sleepers.len()) else {
            return Poll::Pending;
        };
        state.stage = Stage::Returned;
        // A record keeps whole milliseconds, and must not fall due just short of a limit.
        Poll::Ready(due.saturating_duration_since(Instant::now()) + Duration::from_millis(2))
    }
}

/// A wait in a request that has a key, as it stood when its look began.
#[derive(Clone, Copy)]
struct Waiting<'a> {
    owner: Owner<'a>,
    wait: Wait<'a>,
    is_new: bool,
    is_last_look: bool,
}

impl<'a> Waiting<'a> {
    fn begin(owner: Owner<'a>, name: &'a str, limit: Duration) -> Self {
        let age = owner.age();
        let (wait, is_new) = wait::begin(owner.claim.steps(), name, limit, age);
        Self {
            owner,
            wait,
            is_new,
            is_last_look: wait::is_last_look(wait, age),
        }
    }
}

impl RunningStep<'_> {
    /// Returns `Ok` if the wait is over. Otherwise the attempt ends, and drops this future.
    async fn after_empty_look(&self, waiting: Option<Waiting<'_>>) -> Result<(), AttemptError> {
        let attempt = self.attempt;
        let waiting = match waiting {
            None if attempt.engine().is_some() => {
                return Err(attempt.report(AttemptError::WaitNeedsKey));
            }
            Some(waiting) if !waiting.is_last_look => waiting,
            _ => return Ok(()),
        };
        let owner = waiting.owner;
        let due = Instant::now() + wait::pause(waiting.wait, owner.age(), owner.token);
        let (alive, ended) = oneshot::channel();
        {
            let state = &mut *(attempt.state_for_work()).map_err(|error| attempt.report(error))?;
            if waiting.is_new {
                attempt.enter(state, Mark::Wait(waiting.wait));
            }
            let work = attempt.work_in(state);
            work.list.steps[self.place].unsaved = None;
            work.sleepers.push(Sleeper { due, alive });
            state.wake_driver();
        }
        if waiting.is_new {
            telemetry::waited(owner.id, self.name, Waited::Began);
        }
        // Only a task of the handler's own gets further, and nothing has gone wrong then.
        _ = ended.await;
        Err(AttemptError::Finished)
    }
}
