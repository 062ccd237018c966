//! One attempt: the object that holds all of its changing state, behind one lock.
//!
//! The handler's [`Attempt`], the lease's renewals, the request's body and the ending all point to
//! the same [`AttemptCell`]. [`owner`] makes its writes to the store, and [`list`] has its steps
//! and undos.

mod bar;
mod effect;
mod error;
pub(crate) mod future;
mod identity;
mod list;
mod owner;
mod reply;
mod row;
mod running;
mod step_in;
mod steps;
#[cfg_attr(not(any(feature = "postgres", feature = "sqlite")), expect(dead_code))]
mod transaction;
mod undo;
mod wait;

use std::{
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicBool, Ordering},
    },
    task::Waker,
};

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use tokio::time::Instant;

pub use self::{error::AttemptError, future::Step};
use self::{list::StepList, owner::LeaseState, transaction::TransactionSlot};
pub(super) use self::{
    list::Undo,
    owner::{Owner, WonKey},
};
use super::{Engine, probe::note};
use crate::{
    format::id::RecordId,
    protocol::{code::Code, reply::Replies},
    store::{OpenTransaction, StoreError},
};

/// One run of a handler or a job: its key, its steps, its undos and its transaction.
///
/// Take it as a parameter of an [`#[idempotent]`](crate::idempotent) handler. With it a handler can
/// say `on_crash = rerun`, and finish by itself after a crash with each effect happening once:
///
/// ```
/// use axum::{Json, http::StatusCode};
/// use idem_runtime::{Attempt, idempotent};
/// # async fn charge(key: String, cents: u64) -> Result<String, StatusCode> { Ok(String::new()) }
///
/// #[idempotent(scope = global, on_crash = rerun)]
/// async fn pay(attempt: Attempt, Json(cents): Json<u64>) -> Result<String, StatusCode> {
///     attempt.call("charge", |key| charge(key, cents)).await
/// }
/// ```
///
/// Extractors run before the claim, so an `Attempt` is empty until the handler's body starts. A
/// plain route beneath an `#[idempotent]` middleware may take it too, and gets the middleware's.
#[derive(Clone)]
pub struct Attempt {
    cell: Arc<AttemptCell>,
    part: Part,
}

/// The one allocation of an attempt. `Caller` is what its entry point keeps under the same lock:
/// for a request, the options and the copy of the body. The engine sees that only as `dyn Send`.
pub(crate) struct AttemptCell<Caller: ?Sized = dyn Send> {
    /// Set just before the handler's body starts.
    start: OnceLock<Start>,
    /// The attempt of the middleware above. An extractor cannot know whether its route has an
    /// attribute of its own, so the middleware's attempt stands in for this one unless this one
    /// starts.
    outer: Option<Attempt>,
    /// Whether dropping the attempt's future now could strand a claim, or leave undos unrun. Every
    /// poll reads it, so it is outside the lock.
    must_run_on: AtomicBool,
    /// No step, undo or closure of the application's may run or be dropped while this is held: it
    /// may use the attempt.
    state: Mutex<AttemptState<Caller>>,
}

struct Start {
    /// `None` for [`Attempt::unguarded`].
    engine: Option<Arc<Engine>>,
    /// `None` for an `optional` request with no key.
    key: Option<WonKey>,
}

#[derive(Default)]
struct AttemptState<Caller: ?Sized = dyn Send> {
    stage: Stage,
    direction: Direction,
    /// Whether the handler has been given an [`AttemptError`].
    is_interrupted: bool,
    /// Whether the attempt has ended, and its request will go on with no client.
    is_resuming: bool,
    /// Whether the handler has taken its attempt, without which it has no steps.
    is_taken: bool,
    halt: Option<Halt>,
    lease: Option<LeaseState>,
    /// The task that polls a handler with `resume`. Another may reply, wait or end a step.
    driver: Option<Waker>,
    /// Made on first use, so that a plain request pays nothing for it.
    work: Option<Box<Work>>,
    caller: Caller,
}

impl AttemptState {
    fn wake_driver(&self) {
        self.driver.iter().for_each(Waker::wake_by_ref);
    }
}

/// Why a request must not go forward, whatever its handler makes of the error that says so.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Halt {
    /// An effect has been in doubt for longer than `downstream_ttl`.
    TooLate,
    /// A row says that the request was undone.
    Undone,
    /// A row says that the request was being undone.
    Undoing,
}

/// What a handler has asked its attempt for.
#[derive(Default)]
struct Work {
    list: StepList,
    transaction: TransactionSlot,
    /// For a request with no key, what its downstream keys are made from.
    random_id: Option<RecordId>,
    replies: Replies,
    unsent: Option<reply::Unsent>,
    sleepers: Vec<wait::Sleeper>,
    /// When a request that has replied last showed that it is at work, and does not hang.
    progress_at: Option<Instant>,
}

impl Work {
    fn note_progress(&mut self) {
        self.progress_at = self.replies.has_any.then(Instant::now);
    }
}

/// Whose [`Attempt`] it is. Each undo gets its own, so that a task which has kept an earlier one
/// can add nothing.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Handler,
    /// The undo that has this place among those that the handler gave.
    Undo(usize),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Only this part may start work.
    Running(Part),
    /// The handler has returned, and its transaction has yet to be committed.
    Returned,
    Closed,
}

impl Default for Stage {
    fn default() -> Self {
        Self::Running(Part::Handler)
    }
}

/// What the handler is run for.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Direction {
    /// A handler without `resume`, or a job. It cannot give undos.
    #[default]
    OneWay,
    Forward,
    /// The handler runs only so that its undos are found again.
    Searching,
}

/// An attempt that a lease's renewal does not keep in memory.
pub(super) struct WeakAttempt(Weak<AttemptCell>);

impl WeakAttempt {
    pub fn upgrade(&self) -> Option<Attempt> {
        Some(Attempt {
            cell: self.0.upgrade()?,
            part: Part::Handler,
        })
    }
}

impl<Caller: Default + Send + 'static> AttemptCell<Caller> {
    pub fn beneath(outer: Option<Attempt>) -> Arc<Self> {
        Arc::new(Self {
            start: OnceLock::new(),
            outer,
            must_run_on: false.into(),
            state: Mutex::default(),
        })
    }

    pub fn attempt(self: &Arc<Self>) -> Attempt {
        Attempt {
            cell: self.clone(),
            part: Part::Handler,
        }
    }

    /// Takes the attempt's lock.
    pub fn caller(&self) -> MappedMutexGuard<'_, Caller> {
        MutexGuard::map(self.state.lock(), |state| &mut state.caller)
    }
}

impl Attempt {
    /// An attempt with no key and no store, for calling the function that `unguarded = name` emits.
    /// Steps just run, undos are dropped, and downstream keys are its own. It has no
    /// [transaction](AttemptError::NoTransaction).
    ///
    /// ```
    /// use axum::http::StatusCode;
    /// use idem_runtime::{Attempt, idempotent};
    ///
    /// #[idempotent(scope = global, on_crash = rerun, unguarded = total_unguarded)]
    /// async fn total(attempt: Attempt) -> Result<String, StatusCode> {
    ///     attempt.step("price", async { Ok(String::from("14.00")) }).await
    /// }
    ///
    /// # #[tokio::main] async fn main() {
    /// assert_eq!(total_unguarded(Attempt::unguarded()).await.unwrap(), "14.00");
    /// # }
    /// ```
    #[must_use]
    pub fn unguarded() -> Self {
        let attempt = Self::new();
        attempt.cell.start.get_or_init(|| Start {
            engine: None,
            key: None,
        });
        attempt.set_direction(Direction::Forward);
        attempt
    }

    pub(crate) fn new() -> Self {
        AttemptCell::<()>::beneath(None).attempt()
    }

    /// Lets the handler's body use this attempt, and keeps the lease of `key` alive.
    pub(super) fn start(&self, engine: &Arc<Engine>, key: Option<WonKey>) {
        // With no key there is no claim to strand, but a hang-up must still not keep a handler from
        // its undos.
        if key.is_none() && self.state().direction == Direction::Forward {
            self.set_must_run_on(true);
        }
        _ = self.cell.start.set(Start {
            engine: Some(engine.clone()),
            key,
        });
        if let Some(owner) = self.owner() {
            engine
                .leases
                .keep_alive(owner, WeakAttempt(Arc::downgrade(&self.cell)));
        }
    }

    /// Returns whether there is a transaction. None may be opened from now on, because the response
    /// may start to reach the client.
    pub(super) fn note_return(&self) -> bool {
        let mut state = self.state();
        state.stage = Stage::Returned;
        state
            .work
            .as_ref()
            .is_some_and(|work| work.transaction.is_used())
    }

    /// Refuses further work, and yields the transaction. Dropping that rolls it back.
    pub(super) fn close(&self) -> Option<Result<Box<dyn OpenTransaction>, StoreError>> {
        let mut state = self.state();
        state.stage = Stage::Closed;
        state.driver = None;
        let work = state.work.as_mut()?;
        work.sleepers.clear();
        work.transaction.take()
    }

    /// From when `detach_limit` counts, if that is later than when its caller left.
    pub(super) fn progress_at(&self) -> Option<Instant> {
        self.state().work.as_ref()?.progress_at
    }

    fn is_started(&self) -> bool {
        self.cell.start.get().is_some()
    }

    /// Whether a middleware above has claimed a key for this request.
    pub(crate) fn is_beneath_a_key(&self) -> bool {
        self.cell
            .outer
            .as_ref()
            .is_some_and(|outer| outer.owner().is_some())
    }

    /// Whether retries are kept waiting for this attempt.
    pub(crate) fn holds_key(&self) -> bool {
        self.is_started() && self.owner().is_some_and(Owner::is_running)
    }

    pub(super) fn is_interrupted(&self) -> bool {
        self.state().is_interrupted
    }

    pub(super) fn halt(&self) -> Option<Halt> {
        self.state().halt
    }

    pub(crate) fn is_resuming(&self) -> bool {
        self.state().is_resuming
    }

    pub(super) fn set_resuming(&self) {
        self.state().is_resuming = true;
    }

    pub(crate) fn set_direction(&self, direction: Direction) {
        self.state().direction = direction;
    }

    pub(super) fn set_must_run_on(&self, must_run_on: bool) {
        self.cell.must_run_on.store(must_run_on, Ordering::Release);
    }

    pub(super) fn must_run_on(&self) -> bool {
        self.cell.must_run_on.load(Ordering::Acquire)
    }

    /// `None` until a key has been won.
    pub(super) fn owner(&self) -> Option<Owner<'_>> {
        let attempt = self.current();
        let start = attempt.cell.start.get()?;
        Some(Owner::new(
            attempt,
            start.engine.as_ref()?,
            start.key.as_ref()?,
        ))
    }

    pub(super) fn engine(&self) -> Option<&Engine> {
        self.current().cell.start.get()?.engine.as_deref()
    }

    /// The attempt that a handler's calls act on: its own, or else that of the middleware above.
    fn current(&self) -> &Self {
        self.cell
            .outer
            .as_ref()
            .filter(|_| !self.is_started())
            .map_or(self, Self::current)
    }

    fn state(&self) -> MutexGuard<'_, AttemptState> {
        self.cell.state.lock()
    }

    /// The state, if this part of the attempt may still start work.
    fn state_for_work(&self) -> Result<MutexGuard<'_, AttemptState>, AttemptError> {
        let state = self.state();
        if !self.is_started() {
            Err(AttemptError::NotGuarded)
        } else if state.stage != Stage::Running(self.part) {
            Err(AttemptError::Finished)
        } else if state.lease.as_ref().is_some_and(LeaseState::is_lost) {
            Err(AttemptError::LeaseLost)
        } else {
            Ok(state)
        }
    }

    fn work(&self) -> MappedMutexGuard<'_, Work> {
        MutexGuard::map(self.state(), |state| self.work_in(state))
    }

    fn work_in<'a>(&self, state: &'a mut AttemptState) -> &'a mut Work {
        state.work.get_or_insert_with(|| {
            let claim = self.owner().map(|owner| owner.claim.clone());
            Box::new(Work {
                list: claim.as_ref().map(StepList::of).unwrap_or_default(),
                replies: claim.map_or_else(Replies::default, |claim| Replies::of(claim.steps())),
                ..Work::default()
            })
        })
    }

    /// Whether this is a handler that runs only so that its undos are found again.
    fn is_searching(&self) -> bool {
        self.part == Part::Handler && self.state().direction == Direction::Searching
    }

    /// Notes that the application is being given `error`. The handler's response is then not final.
    fn report(&self, error: AttemptError) -> AttemptError {
        let attempt = self.current();
        // A search for undos is meant to end with this error.
        if matches!(error, AttemptError::Undoing) && attempt.is_searching() {
            return error;
        }
        if let Some(owner) = attempt
            .owner()
            .filter(|_| error.code() == Code::Misconfigured)
        {
            owner.ownership().is_misconfigured = true;
        }
        attempt.state().is_interrupted |= attempt.part == Part::Handler;
        self.log(error)
    }

    /// Logs an error on its way out, since a handler's `?` often keeps only a status.
    fn log(&self, error: AttemptError) -> AttemptError {
        let cause =
            std::error::Error::source(&error).filter(|_| matches!(error, AttemptError::Store(_)));
        let record_id = self.record_id().map(tracing::field::display);
        tracing::error!(
            record_id,
            cause = cause.map(tracing::field::display),
            "{error}"
        );
        note!(
            self.engine(),
            Error {
                text: error.to_string(),
                lacks_transaction: matches!(error, AttemptError::NoTransaction)
            }
        );
        error
    }
}

/// What an owner's write means for the step or the transaction that waited for it.
fn still_holds(written: Result<bool, StoreError>) -> Result<(), AttemptError> {
    written
        .map_err(AttemptError::Store)?
        .then_some(())
        .ok_or(AttemptError::LeaseLost)
}
