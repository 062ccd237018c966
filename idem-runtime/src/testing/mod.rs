//! Shows whether a handler is safe to crash, in one loop under `cargo test`.
//!
//! ```
//! use std::{collections::HashSet, sync::{Arc, Mutex}};
//!
//! use axum::{Router, body::Body, extract::State, http::{Request, StatusCode}, routing::post};
//! use idem_runtime::{Attempt, Idempotency, idempotent, testing::crashes};
//!
//! /// As a real one does, this gateway charges once for each key.
//! type Gateway = Arc<Mutex<HashSet<String>>>;
//!
//! #[idempotent(scope = global, on_crash = resume)]
//! async fn pay(State(gateway): State<Gateway>, attempt: Attempt) -> Result<StatusCode, StatusCode> {
//!     let key = attempt.downstream_key("charge");
//!     attempt.step("charge", async { Ok::<_, StatusCode>(gateway.lock().unwrap().insert(key)) }).await?;
//!     Ok(StatusCode::CREATED)
//! }
//!
//! fn routes(idem: &Idempotency, gateway: Gateway) -> Router {
//!     idem.resume("pay", pay, gateway.clone());
//!     Router::new().route("/pay", post(pay)).layer(idem.layer()).with_state(gateway)
//! }
//!
//! # #[tokio::main] async fn main() {
//! for crash in crashes() {
//!     let gateway = Gateway::default();
//!     let request = Request::post("/pay").header("Idempotency-Key", "k").body(Body::empty()).unwrap();
//!     let response = crash.run(|idem| routes(idem, gateway.clone()), request).await;
//!     assert_eq!((response.status(), gateway.lock().unwrap().len()), (StatusCode::CREATED, 1));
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
mod stage;
mod store;
mod story;

use std::{env, fmt, sync::Arc, thread};

use axum::{
    Router,
    body::{Body, Bytes, to_bytes},
    http::{Request, Response},
};
use tower_service::Service;

pub use self::adapter::check_adapter;
use self::{
    director::direct,
    plan::{Mishap, Survey},
    stage::Stage,
};
use crate::{
    engine::probe::{Note, Probe},
    idempotency::Idempotency,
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
}

impl Crash {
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
    /// seconds, if the last retry panics, or if this turn has already run.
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
        direct(&self.stage, send, Some).await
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
        direct(
            &self.stage,
            |idem, _| async move { deliver(&idem).await },
            |_| None,
        )
        .await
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
