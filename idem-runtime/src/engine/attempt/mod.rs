//! What a handler can do from inside its claim.

mod bar;
mod direction;
mod error;
mod row;
mod step_in;
mod steps;
#[cfg_attr(not(any(feature = "postgres", feature = "sqlite")), expect(dead_code))]
mod transaction;
mod undo;

use std::{
    fmt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering},
    },
};

use parking_lot::Mutex;

pub(crate) use self::direction::Direction;
pub use self::error::AttemptError;
pub(super) use self::undo::Undo;
use super::{Engine, owner::Owner, probe::note, telemetry::Route};
use crate::{
    format::{id::RecordId, record::Record},
    protocol::code::Code,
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
/// # async fn charge(key: &str, cents: u64) -> Result<String, StatusCode> { Ok(String::new()) }
///
/// #[idempotent(scope = global, on_crash = rerun)]
/// async fn pay(attempt: Attempt, Json(cents): Json<u64>) -> Result<String, StatusCode> {
///     let key = attempt.downstream_key("charge");
///     let receipt = attempt.step("charge", charge(&key, cents)).await?;
///     Ok(receipt)
/// }
/// ```
///
/// Extractors run before the claim, so an `Attempt` is empty until the handler's body starts. A plain
/// route beneath an `#[idempotent]` middleware may take it too, and gets the middleware's.
#[derive(Clone)]
pub struct Attempt(Arc<Shared>);

#[derive(Default)]
struct Shared {
    claimed: OnceLock<Claimed>,
    /// That of the middleware above. An extractor cannot know whether its route has an attribute of its
    /// own, so this one stands in unless that starts.
    outer: Option<Attempt>,
    /// Whether dropping the attempt's future now could strand a claim, or leave undos unrun.
    must_run_on: AtomicBool,
    activity: Mutex<Activity>,
}

#[derive(Clone, Default)]
struct Claimed {
    /// `None` for [`Attempt::unguarded`].
    engine: Option<Arc<Engine>>,
    /// `None` for an `optional` request with no key.
    owner: Option<Arc<Owner>>,
    /// Worked out when first asked for, since most handlers never ask.
    description: OnceLock<Description>,
}

#[derive(Clone)]
struct Description {
    id: RecordId,
    key: Option<Box<str>>,
    number: u32,
}

#[derive(Default)]
struct Activity {
    steps: Vec<steps::Asked>,
    undos: Vec<Undo>,
    direction: Direction,
    transaction: transaction::Slot,
    stage: Stage,
    is_interrupted: bool,
    /// Whether it has ended, and its request will go on with no client.
    is_resuming: bool,
}

#[derive(Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Running,
    Returned,
    Closed,
}

impl Attempt {
    /// An attempt with no key and no store, for calling the function that `unguarded = name` emits. Steps
    /// just run, undos are dropped, and downstream keys are its own. It has no [transaction](AttemptError::NoTransaction).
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
        let attempt = Self(Arc::new(Shared { claimed: Claimed::default().into(), ..Shared::default() }));
        attempt.set_direction(Direction::Forward);
        attempt
    }

    /// The idempotency key. `None` for an `optional` request that came without one.
    #[must_use]
    pub fn key(&self) -> Option<&str> {
        self.description()?.key.as_deref()
    }

    /// The id of the key's record, as logs and the `idem` command show it. `None` with no key.
    #[must_use]
    pub fn record_id(&self) -> Option<RecordId> {
        self.owner().map(|owner| owner.id)
    }

    /// 1 for a key's first run, 2 for the run after one failure or crash, and so on.
    #[must_use]
    pub fn number(&self) -> u32 {
        self.description().map_or(1, |description| description.number)
    }

    /// Whether [`resume`](crate::Idempotency::resume) started this attempt, so that no client will see its
    /// response unless it retries.
    #[must_use]
    pub fn is_resumed(&self) -> bool {
        self.owner().is_some_and(|owner| matches!(owner.route, Route::Resumed))
    }

    /// An idempotency key to pass to another service, shaped as a UUID.
    ///
    /// It is the same on every attempt, and differs for every `name`, scope and key. It comes back if a
    /// client reuses its key after `ttl`. A request with no key gets one of its own.
    #[must_use]
    pub fn downstream_key(&self, name: &str) -> String {
        let id = self.description().map_or_else(
            || {
                tracing::error!("{}; this downstream key is random", AttemptError::NotGuarded);
                RecordId::random()
            },
            |description| description.id,
        );
        id.downstream_key(name)
    }

    pub(crate) fn new() -> Self {
        Self(Arc::default())
    }

    pub(crate) fn beneath(outer: Option<Self>) -> Self {
        Self(Arc::new(Shared { outer, ..Shared::default() }))
    }

    /// Whether a middleware above has claimed a key for this request.
    pub(crate) fn is_beneath_a_key(&self) -> bool {
        self.0.outer.as_ref().is_some_and(|outer| outer.owner().is_some())
    }

    /// What a handler's call acts on, from its start to its end.
    fn current(&self) -> &Self {
        self.0.outer.as_ref().filter(|_| !self.is_started()).map_or(self, Self::current)
    }

    /// Whether a step, an undo or the transaction has ended in an [`AttemptError`].
    pub(super) fn is_interrupted(&self) -> bool {
        self.0.activity.lock().is_interrupted
    }

    pub(crate) fn is_resuming(&self) -> bool {
        self.0.activity.lock().is_resuming
    }

    pub(super) fn set_resuming(&self) {
        self.0.activity.lock().is_resuming = true;
    }

    pub(super) fn start(&self, engine: &Arc<Engine>, owner: Option<Arc<Owner>>) {
        // With no key there is no claim, but a handler that may give undos must get to them, and they to their end.
        if owner.is_none() && self.0.activity.lock().direction == Direction::Forward {
            self.set_must_run_on(true);
        }
        self.0.claimed.get_or_init(|| Claimed {
            engine: Some(engine.clone()),
            owner,
            description: OnceLock::new(),
        });
    }

    /// Refuses further work, and yields the transaction. Dropping that rolls it back.
    pub(super) fn close(&self) -> Option<Result<Box<dyn OpenTransaction>, StoreError>> {
        let mut activity = self.0.activity.lock();
        activity.stage = Stage::Closed;
        activity.transaction.take()
    }

    /// Returns whether there is a transaction. None may be opened from now on, because the response
    /// may start to reach the client.
    pub(super) fn note_return(&self) -> bool {
        let mut activity = self.0.activity.lock();
        activity.stage = Stage::Returned;
        activity.transaction.is_used()
    }

    pub(crate) fn is_started(&self) -> bool {
        self.0.claimed.get().is_some()
    }

    /// Whether retries are kept waiting for this attempt.
    pub(crate) fn holds_key(&self) -> bool {
        self.is_started() && self.owner().is_some_and(Owner::is_running)
    }

    pub(super) fn set_must_run_on(&self, must_run_on: bool) {
        self.0.must_run_on.store(must_run_on, Ordering::Release);
    }

    pub(super) fn must_run_on(&self) -> bool {
        self.0.must_run_on.load(Ordering::Acquire)
    }

    pub(super) fn owner(&self) -> Option<&Owner> {
        self.current().0.claimed.get()?.owner.as_deref()
    }

    #[cfg(feature = "testing")]
    fn engine(&self) -> Option<&Engine> {
        self.current().0.claimed.get()?.engine.as_deref()
    }

    fn description(&self) -> Option<&Description> {
        let claimed = self.current().0.claimed.get()?;
        Some(claimed.description.get_or_init(|| {
            let record = claimed.owner.as_ref().map(|owner| owner.record());
            let progress = record.as_ref().and_then(Record::progress);
            Description {
                id: self.record_id().unwrap_or_else(RecordId::random),
                key: progress.map(|progress| progress.key.into()),
                number: progress.map_or(1, |progress| progress.attempt),
            }
        }))
    }

    /// The claim and the activity, if this attempt may still do work.
    fn active(&self) -> Result<(&Claimed, parking_lot::MutexGuard<'_, Activity>), AttemptError> {
        let claimed = self.0.claimed.get().ok_or(AttemptError::NotGuarded)?;
        let activity = self.0.activity.lock();
        if activity.stage != Stage::Running {
            Err(AttemptError::Finished)
        } else if claimed.owner.as_ref().is_some_and(|owner| owner.ownership.lock().lost.is_some()) {
            Err(AttemptError::LeaseLost)
        } else {
            Ok((claimed, activity))
        }
    }

    /// Notes that the handler is being given `error`, after which its response is not final.
    fn report(&self, error: AttemptError) -> AttemptError {
        // That is how a search for undos is meant to end.
        if matches!(error, AttemptError::Undoing)
            && self.current().0.activity.lock().direction == Direction::Searching
        {
            return error;
        }
        if let Some(owner) = self.owner().filter(|_| error.code() == Code::Misconfigured) {
            owner.ownership.lock().is_misconfigured = true;
        }
        self.current().0.activity.lock().is_interrupted = true;
        self.log(error)
    }

    /// Logs an error on its way out, since a handler's `?` often keeps only a status.
    fn log(&self, error: AttemptError) -> AttemptError {
        let cause = std::error::Error::source(&error).filter(|_| matches!(error, AttemptError::Store(_)));
        let record_id = self.record_id().map(tracing::field::display);
        tracing::error!(record_id, cause = cause.map(tracing::field::display), "{error}");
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
    written.map_err(AttemptError::Store)?.then_some(()).ok_or(AttemptError::LeaseLost)
}

impl fmt::Debug for Attempt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Attempt")
            .field("record_id", &self.record_id())
            .field("number", &self.number())
            .finish()
    }
}
