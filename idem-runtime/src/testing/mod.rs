//! Shows whether a handler is safe to crash, in one loop under `cargo test`.
//!
//! ```
//! use axum::{Router, body::Body, extract::State, http::Request, routing::post};
//! use idem_runtime::{Attempt, Idempotency, idempotent};
//! use idem_runtime::testing::{Service, ServiceError, crashes};
//!
//! #[idempotent(scope = global, on_crash = resume, on_give_up = undo)]
//! async fn pay(State(gateway): State<Service>, attempt: Attempt) -> Result<(), ServiceError> {
//!     let id = attempt.call("intent", |key| gateway.create(key, 500)).needs_no_undo().await?;
//!     let same = gateway.clone();
//!     let confirm = attempt.call("confirm", |key| gateway.confirm(key, id));
//!     confirm.undo(move |key, _| same.cancel(key, id)).await?;
//!     Ok(())
//! }
//!
//! fn routes(idem: &Idempotency, gateway: Service) -> Router {
//!     idem.resume("pay", pay, gateway.clone());
//!     Router::new().route("/pay", post(pay)).layer(idem.layer()).with_state(gateway)
//! }
//!
//! # #[tokio::main] async fn main() {
//! for crash in crashes() {
//!     let gateway = Service::new();
//!     let request = Request::post("/pay").header("Idempotency-Key", "k").body(Body::empty()).unwrap();
//!     let response = crash.run(|idem| routes(idem, gateway.clone()), request).await;
//!     assert_eq!(gateway.effects(), usize::from(response.status().is_success()));
//! }
//! # }
//! ```

// `plan` lists the crashes. A turn's `stage` has its crash happen, to a `process` whose `store`
// keeps a clock of its own. The `director` starts one process after another until the request has
// ended, and `story` tells what they did.
mod adapter;
mod director;
mod plan;
mod process;
mod service;
mod stage;
mod store;
mod story;

use std::{env, fmt, sync::Arc, thread};

use axum::{
    Router,
    body::{Body, Bytes, to_bytes},
    http::{Request, Response},
};
use tower_service::Service as _;

pub use self::{
    adapter::check_adapter,
    service::{Service, ServiceError},
};
use self::{
    director::direct,
    plan::{Fault, Mishap, Survey},
    stage::Stage,
};
use crate::{
    engine::probe::{Note, Probe},
    idempotency::Idempotency,
    protocol::half_done::{Cure, HalfDone},
    store::{AnyStore, Store},
};

/// The environment variable that picks one turn.
const ONLY: &str = "IDEM_CRASH";
/// A stream with no end must not fill the memory.
const LONGEST_RESPONSE: usize = 256 << 20;

/// Every way in which one request can crash, in the same order each time.
///
/// The first turn has no crash, and finds the steps, commits and writes to the store. At each of
/// those, later turns have the process die or be paused, both before and after, and have the answer
/// be lost. After each fault the client retries, and with `on_crash = resume` there is also a turn
/// in which it is gone.
///
/// | There is also a turn in which | For |
/// |---|---|
/// | An effect happens and all its answers are lost, until the request is given up | Each `call`, and each step with a downstream key |
/// | An effect's result cannot be saved | Each `call`. Also each such step, if it uses a [`Service`] or its handler has `on_give_up = undo` |
/// | The process dies after an effect, and the retry comes after `downstream_ttl` | The same |
/// | An effect happens, and its service answers 500 | Each effect that uses a `Service` |
/// | A step has its effect, and is still running when the rest of the handler refuses the request | Each step, if the first turn ends in a 4xx |
///
/// With `on_crash = refuse` only the last of these is played. A turn that ends half done panics,
/// unless the test [expects that](Crashes::expect_half_done), or one of the first four has struck
/// after a final [`reply`](crate::Attempt::reply).
///
/// No real time passes in a [`wait_until`](crate::Attempt::wait_until). It gets four looks, and
/// then its last.
///
/// `IDEM_CRASH=7 cargo test name` runs only the first turn and the seventh.
///
/// # Panics
///
/// If `IDEM_CRASH` names no turn, or a turn calls neither [`Crash::run`] nor [`Crash::run_job`].
pub fn crashes() -> Crashes {
    let only = env::var_os(ONLY).map(|turn| {
        let number = turn.to_str().and_then(|turn| turn.parse().ok());
        number.unwrap_or_else(|| panic!("{ONLY} must be the number of a turn"))
    });
    let test = thread::current()
        .name()
        .filter(|name| *name != "main")
        .map(Arc::from);
    Crashes {
        only,
        test,
        latest: None,
        plan: None,
        expected: Vec::new(),
    }
}

/// The turns of a crash test. Made by [`crashes`].
#[must_use = "a crash test does nothing until it is looped over"]
pub struct Crashes {
    only: Option<usize>,
    test: Option<Arc<str>>,
    /// The turn that was handed out last, and its number.
    latest: Option<(usize, Arc<Stage>)>,
    /// What the first turn has found, and the crashes for that.
    plan: Option<(Arc<Survey>, Vec<Mishap>)>,
    /// The effects that may be left standing.
    expected: Vec<String>,
}

impl Crashes {
    /// Lets a turn end half done because of the effect of this name. Use it for what nothing can
    /// take back, such as a payout, and which is so an operator's case after a long outage.
    pub fn expect_half_done(mut self, effect: &str) -> Self {
        self.expected.push(effect.into());
        self
    }
}

impl Iterator for Crashes {
    type Item = Crash;

    #[track_caller]
    fn next(&mut self) -> Option<Crash> {
        let (number, turns, stage) = if let Some((done, stage)) = &self.latest {
            assert!(
                stage.has_ended(),
                "turn {done} of the crash test did not run the request to its end: call `crash.run(..).await` in every turn, before taking the next"
            );
            let (survey, mishaps) = self.plan.get_or_insert_with(|| {
                let survey = stage.survey();
                let mishaps = survey.mishaps();
                (Arc::new(survey), mishaps)
            });
            let turns = mishaps.len() + 1;
            let number = self.only.unwrap_or(done + 1);
            assert!(
                self.only.is_none_or(|only| (1..=turns).contains(&only)),
                "{ONLY} is {number}, but this test has turns 1 to {turns}"
            );
            let mishap = mishaps.get(number.checked_sub(2).filter(|_| number > *done)?)?;
            (
                number,
                Some(turns),
                Stage::new(Some(mishap.clone()), survey.clone()),
            )
        } else {
            (1, None, Stage::new(None, Arc::default()))
        };
        self.latest = Some((number, stage.clone()));
        Some(Crash {
            stage,
            number,
            turns,
            test: self.test.clone(),
            expected: self.expected.clone(),
        })
    }
}

impl fmt::Debug for Crashes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Crashes").finish_non_exhaustive()
    }
}

/// One turn of a crash test.
///
/// It displays as the crash in plain words, and with `{:#}` also as what each process did. A panic
/// in its turn, such as a failed assertion, is followed by all that on standard error.
pub struct Crash {
    stage: Arc<Stage>,
    number: usize,
    /// `None` in the first turn, which finds out.
    turns: Option<usize>,
    test: Option<Arc<str>>,
    expected: Vec<String>,
}

impl Crash {
    /// Whether this turn has ended half done, as its test [expects](Crashes::expect_half_done) that
    /// some may, or with the work after a final reply left to an operator.
    #[must_use]
    pub fn is_half_done(&self) -> bool {
        !self.stage.state().half_done.is_empty()
    }

    /// Keeps this turn's records in `store`, and not in memory, as a handler that calls
    /// `transaction()` needs.
    ///
    /// Each turn has a prefix of its own, so turns and tests may share a store.
    pub fn on(&self, store: impl Store) -> &Self {
        self.stage.use_store(AnyStore::new(store));
        self
    }

    /// Sends `request`, has the crash, lets the request come to its end, and returns what a last
    /// retry gets.
    ///
    /// `routes` is called for each process that is played. It must add the layer of the
    /// [`Idempotency`] that it is given, and call [`resume`](Idempotency::resume) on it for each
    /// handler that has that option.
    ///
    /// If the client was gone, and the crash has led to a failure that the first turn never saw, a
    /// retry could hide that. So none is sent, and that failure is returned.
    ///
    /// A process that has died runs no destructors either, unless another then waits for 200 ms, as
    /// it would for a lock. Then the dead process's futures are dropped. In the same case, a paused
    /// process wakes early.
    ///
    /// # Panics
    ///
    /// If the request reaches no guarded handler, cannot be resumed, or makes no progress for 10
    /// seconds, if it ends half done, if the last retry panics, or if this turn has already run.
    pub async fn run(
        &self,
        routes: impl Fn(&Idempotency) -> Router,
        request: Request<Body>,
    ) -> Response<Bytes> {
        let (parts, body) = request.into_parts();
        let request = Request::from_parts(parts, read(body, "request").await);
        let send = |idem: Idempotency, process: Arc<dyn Probe>| {
            let mut app = routes(&idem);
            let request = request.clone().map(Body::from);
            async move {
                let Ok(response) = app.call(request).await;
                let (parts, body) = response.into_parts();
                let response = Response::from_parts(parts, read(body, "response").await);
                process.note(Note::Responded(response.clone()));
                response
            }
        };
        let response = direct(&self.stage, send, Some).await;
        self.check_books(Self::cure_for_a_handler);
        response
    }

    /// As [`run`](Self::run), for a job. `deliver` calls [`once`](Idempotency::once), and is called
    /// again for each redelivery. What the last of them returns is returned.
    ///
    /// ```
    /// use idem_runtime::{Attempt, AttemptError, OnCrash, testing::crashes};
    ///
    /// async fn invoice(attempt: Attempt) -> Result<u32, AttemptError> {
    ///     attempt.step("number", async { Ok(1001) }).await
    /// }
    ///
    /// # #[tokio::main] async fn main() {
    /// for crash in crashes() {
    ///     let last = crash.run_job(async |idem| idem.once("invoices", "m-1", &(), invoice).on_crash(OnCrash::Rerun).await);
    ///     assert_eq!(last.await.unwrap(), 1001);
    /// }
    /// # }
    /// ```
    ///
    /// # Panics
    ///
    /// As [`run`](Self::run) does.
    pub async fn run_job<R>(&self, deliver: impl AsyncFn(&Idempotency) -> R) -> R {
        let deliver = &deliver;
        let deliver = |idem, _| async move { deliver(&idem).await };
        let result = direct(&self.stage, deliver, |_| None).await;
        self.check_books(|_| {
            "that effect has or may have happened, and the job has not finished. A job has no undos, so say `.needs_no_undo()` if the effect may stand"
        });
        result
    }

    fn check_books(&self, advice: fn(Cure) -> &'static str) {
        let false_refusal = self.stage.state().false_refusal.clone();
        if let Some(effect) = false_refusal {
            panic!(
                "the request is half done, because of {effect:?}: that effect has happened, but the handler made a refusal of its error, so idem takes it that it has not. Answer a timeout or a 5xx from another service with a 5xx"
            );
        }
        // No handler can do more about an outage after its final reply than have it shown.
        let is_outage = |it: Mishap| it.fault.lasts() || it.fault == Fault::Forgotten;
        if self.stage.struck().is_some_and(is_outage) && self.stage.state().has_final_reply {
            return;
        }
        let left = self.stage.state().half_done.clone();
        let unexpected = left.iter().find(|it| !self.expected.contains(&it.effect));
        if let Some(HalfDone { effect, cure }) = unexpected {
            let cure = advice(*cure);
            panic!(
                "the request is half done, because of {effect:?}: {cure}. If this is meant to be an operator's case, write `crashes().expect_half_done({effect:?})`"
            );
        }
    }

    fn cure_for_a_handler(cure: Cure) -> &'static str {
        match cure {
            Cure::GiveAnUndo => {
                "the request has failed, and nothing takes that effect back. Give it `.undo(..)`, or `.needs_no_undo()` if it may stand. A free-standing undo must come before an effect whose answer can be lost"
            }
            Cure::FixTheUndo | Cure::LookForAStep => {
                "its undo has not run. The handler must get to it again when it is run with its saved steps, so keep checks inside steps, and the undo must succeed"
            }
            Cure::FinishTheRest => {
                "its client has a final reply, and the rest of the handler keeps failing"
            }
            Cure::Look | Cure::Finish | Cure::SettleByHand => {
                "that effect has or may have happened, and the request can be neither finished nor undone. Give each effect `.undo(..)` or `.needs_no_undo()`, and the handler `on_crash = resume, on_give_up = undo`"
            }
        }
    }
}

async fn read(body: Body, of: &str) -> Bytes {
    to_bytes(body, LONGEST_RESPONSE)
        .await
        .unwrap_or_else(|error| panic!("the {of}'s body cannot be read: {error}"))
}

impl fmt::Display for Crash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let crash = self.stage.crash();
        if !f.alternate() {
            return f.write_str(&crash);
        }
        let number = self.number;
        let turns = self
            .turns
            .map(|turns| format!(" of {turns}"))
            .unwrap_or_default();
        let test = self
            .test
            .as_ref()
            .map(|test| format!(" {test}"))
            .unwrap_or_default();
        writeln!(f, "In turn {number}{turns}: {crash}")?;
        f.write_str(&self.stage.story())?;
        write!(
            f,
            "To run this turn alone: {ONLY}={number} cargo test{test}"
        )
    }
}

impl fmt::Debug for Crash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Crash({self})")
    }
}

impl Drop for Crash {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("\n{self:#}\n");
        }
        self.stage.clear();
    }
}
