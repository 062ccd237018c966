//! Plays one turn: a new process for each try, until the request has come to its end.

use std::{
    panic::{AssertUnwindSafe, resume_unwind},
    pin::{Pin, pin},
    sync::Arc,
    task::Poll,
    thread,
    time::{Duration, Instant},
};

use axum::{body::Bytes, response::Response};
use futures_util::{
    FutureExt,
    future::{Either, poll_fn, select},
};
use tokio::time::timeout;

use super::{
    plan::Fault,
    process::{Life, Process},
    stage::Stage,
    store::Watched,
    story::Role,
};
use crate::{
    engine::probe::{CAUSE, Point, Probe, gate},
    format::record::Wait,
    idempotency::Idempotency,
    protocol::{
        half_done::{Cure, HalfDone},
        standing::Standing,
    },
};

/// After this long with no progress, a process is taken to be waiting for a lock of the one that
/// has stopped.
const STALL: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(10);
/// A dead process may also hold a lock that only the test's assertions need.
const LAST_RITES: Duration = Duration::from_secs(1);
const MOST_RETRIES: usize = 3;
/// A wait gets the four looks that fall within this, and then its last.
const CLOSELY_WATCHED: Duration = Duration::from_secs(10);

/// `start` sets a process up, and returns the call that a client would make to it.
/// `in_place_of_retry` makes a result of a response that no client saw.
pub(super) async fn direct<R, F: Future<Output = R>>(
    stage: &Arc<Stage>,
    start: impl Fn(Idempotency, Arc<dyn Probe>) -> F,
    in_place_of_retry: fn(Response<Bytes>) -> Option<R>,
) -> R {
    assert!(
        stage.state().story.roles.is_empty(),
        "a turn of a crash test runs one request: take the next turn"
    );
    let begin = |role| {
        let process = Process::start(stage, role);
        // A call to the store takes as long as its process is stopped.
        let builder = Idempotency::builder(Watched::new(&process)).store_deadline(Duration::MAX);
        let idem = builder
            .prefix(&stage.prefix)
            .build_with(|engine| engine.probe = Some(process.clone()));
        let call = start(idem.clone(), process.clone());
        (
            process.clone(),
            Box::pin(errand(process, Resuming(idem), call)),
        )
    };
    let mut director = Director {
        stage,
        stopped: None,
        retries: 0,
        wants_retry: false,
        has_forgotten: false,
    };

    director.play_out(Role::First, begin).await;
    let mut half_done = director.half_done().await;
    if stage.struck().is_some_and(|mishap| mishap.fault.lasts()) {
        stage.state().has_recovered = true;
        director.play_out(Role::Retry, begin).await;
    }
    let result = match director.hidden_failure().await.and_then(in_place_of_retry) {
        Some(failure) => failure,
        None => director
            .wait(begin(Role::LastRetry).1)
            .await
            .expect("a client's call has a result")
            .unwrap_or_else(|panic| resume_unwind(panic)),
    };
    let standing = director.let_time_pass().await;
    let has_finished = matches!(standing, Standing::Completed | Standing::NotStored);
    // A request that only waited for a retry may have got to its end with the last one.
    half_done.retain(|left| left.cure != Cure::Finish || !has_finished);
    if half_done.is_empty() {
        half_done = director.half_done().await;
    }
    let crashed_at = stage.struck().map(|mishap| mishap.point.clone());
    let survey = stage.state().survey.clone();
    half_done.retain_mut(|left| match (left.cure, &crashed_at) {
        // `refuse` is the handler's own word that a crash is an operator's case.
        (Cure::Finish, Some(_)) => survey.reruns,
        // Unlike the record, the tester knows what the crash fell in.
        (Cure::LookForAStep, Some(Point::Step(name))) => {
            left.effect.clone_from(name);
            survey.effects.iter().any(|(effect, _)| effect == name)
        }
        (cure, _) => cure != Cure::LookForAStep,
    });
    stage.state().half_done = half_done;
    stage.state().has_ended = true;
    result
}

/// A process that is left behind must not go on looking for work.
struct Resuming(Idempotency);

impl Drop for Resuming {
    fn drop(&mut self) {
        self.0.0.engine.stop_resuming();
    }
}

/// All that one process does, with the writes that it leaves to the background. `None` if no
/// client's call came to an end.
async fn errand<F: Future>(
    process: Arc<Process>,
    idem: Resuming,
    call: F,
) -> Option<thread::Result<F::Output>> {
    let work = async {
        let mut result = None;
        if process.role == Role::Resumer {
            process.has_written.cancelled().await;
        } else {
            result = Some(
                CAUSE
                    .scope(process.cause.clone(), AssertUnwindSafe(call).catch_unwind())
                    .await,
            );
        }
        idem.0.shutdown().await;
        result
    };
    gate(Some(&*process), work).await?
}

type Errand<E> = Pin<Box<E>>;

struct Director<'a, E> {
    stage: &'a Arc<Stage>,
    /// The process that has died or was paused, with its errand until that ends.
    stopped: Option<(Arc<Process>, Option<Errand<E>>)>,
    retries: usize,
    /// Whether the latest try has left a client with cause to send another.
    wants_retry: bool,
    /// Whether `downstream_ttl` has been made to pass.
    has_forgotten: bool,
}

impl<R, E: Future<Output = Option<thread::Result<R>>>> Director<'_, E> {
    /// Plays one process after another, until the request is at rest.
    async fn play_out(&mut self, first: Role, begin: impl Fn(Role) -> (Arc<Process>, Errand<E>)) {
        let mut role = Some(first);
        while let Some(current) = role {
            self.play(begin(current)).await;
            role = self.next().await;
            if role.is_none() && self.wake().await {
                role = self.next().await;
            }
        }
    }

    async fn play(&mut self, (process, mut errand): (Arc<Process>, Errand<E>)) {
        let stage = self.stage;
        let had_struck = self.stage.state().has_struck;
        let ended = match self
            .wait(select(
                pin!(process.has_stopped.cancelled()),
                errand.as_mut(),
            ))
            .await
        {
            Either::Left(_) => None,
            Either::Right((result, _)) => Some(result),
        };
        if process.role == Role::First && stage.state().id.is_none() {
            if let Some(Some(Err(panic))) = ended {
                resume_unwind(panic);
            }
            panic!("{}", unguarded(&process));
        }
        // A slow answer that ends in a refusal gives a client no cause to retry.
        let was_struck = !had_struck && stage.struck().is_some_and(|it| it.fault != Fault::Slow);
        let was_refused = stage
            .state()
            .response
            .as_ref()
            .is_some_and(|last| !last.status().is_server_error());
        self.wants_retry = was_struck || process.has_written.is_cancelled() && !was_refused;
        if ended.is_none() {
            self.stopped = Some((process, Some(errand)));
        } else if self
            .stopped
            .as_ref()
            .is_some_and(|(woken, _)| woken.life() == Life::Running)
        {
            self.wake().await;
        }
    }

    /// Who tries next, if anybody does.
    async fn next(&mut self) -> Option<Role> {
        let standing = self.let_time_pass().await;
        if matches!(standing, Standing::Completed | Standing::NotStored) {
            None
        } else if self.wants_retry && self.retries < MOST_RETRIES && !self.stage.is_client_gone() {
            self.retries += 1;
            Some(Role::Retry)
        } else {
            matches!(standing, Standing::Waiting(_)).then_some(Role::Resumer)
        }
    }

    /// Every lease lapses, and every pause ends. Returns how the request then stands.
    async fn let_time_pass(&mut self) -> Standing {
        let stage = self.stage;
        let store = self.stage.store();
        let mut of_request = Standing::Vacant;
        let mut forgetting = Duration::ZERO;
        let forgets = stage
            .struck()
            .is_some_and(|it| it.fault == Fault::Forgotten);
        if forgets && !std::mem::replace(&mut self.has_forgotten, true) {
            // The effect began a moment of real time into its attempt.
            forgetting = stage.first.downstream_ttl + Duration::from_mins(1);
        }
        let ids: Vec<_> = stage.state().clock.keys().copied().collect();
        for id in ids {
            let found = self.wait(stage.read(&store, id)).await;
            let found = found
                .unwrap_or_else(|error| panic!("the crash test's store does not answer: {error}"));
            let Some((contents, mut left)) = found
                .as_ref()
                .and_then(|f| Some((f.record.decode().ok()?, f.remaining)))
            else {
                continue;
            };
            if let Standing::Running(lease) = Standing::of(&contents, left) {
                left = left.saturating_sub(lease);
            }
            if let Standing::Waiting(waiting) = Standing::of(&contents, left) {
                left = left.saturating_sub(waiting.pause_left);
            }
            if let Some(progress) = contents.progress().filter(|_| contents.is_asleep()) {
                let is_old = |wait: &Wait<'_>| progress.age > wait.since + CLOSELY_WATCHED;
                let old = progress.steps.open_waits().filter(is_old);
                let ends = old.map(|wait| wait.until).filter(|end| *end > progress.age);
                if let Some(end) = ends.min() {
                    left = left.min((progress.kept + progress.age).saturating_sub(end));
                }
            }
            // A record with no time left would count as permanent.
            left = left.saturating_sub(forgetting).max(Duration::from_secs(1));
            stage.state().clock.insert(id, (contents.revision, left));
            if stage.state().id == Some(id) {
                of_request = Standing::of(&contents, left);
                stage.state().has_final_reply = contents.steps().final_reply().is_some();
            }
        }
        of_request
    }

    /// What the request has left standing, if nothing is going to resume it.
    async fn half_done(&mut self) -> Vec<HalfDone> {
        let stage = self.stage;
        let Some(id) = stage.state().id else {
            return Vec::new();
        };
        let found = self.wait(stage.read(&stage.store(), id)).await;
        let found = found.ok().flatten();
        found.map_or_else(Vec::new, |found| HalfDone::of(&found.record))
    }

    /// Lets a paused process carry on to its end. Returns whether there was one.
    async fn wake(&mut self) -> bool {
        let alive = self
            .stopped
            .take_if(|(process, _)| matches!(process.life(), Life::Paused | Life::Running));
        let Some((process, errand)) = alive else {
            return false;
        };
        process.release();
        if let Some(errand) = errand {
            self.wait(errand).await;
        }
        true
    }

    /// The failure that the crash has led to with no client there, and that a retry might repair.
    async fn hidden_failure(&mut self) -> Option<Response<Bytes>> {
        let stage = self.stage;
        if !stage.is_client_gone()
            || stage.state().has_recovered
            || matches!(
                self.let_time_pass().await,
                Standing::Completed | Standing::NotStored
            )
            || stage.state().has_final_reply
        {
            return None;
        }
        stage
            .state()
            .survey
            .statuses
            .last()
            .filter(|status| !stage.first.statuses.contains(status))?;
        let response = stage.state().response.take();
        assert!(
            response.is_some(),
            "the request never ends: its handler panics whenever it is resumed"
        );
        response
    }

    /// Meanwhile it keeps the stopped process from holding the others up, and fails a test that has
    /// got stuck.
    async fn wait<T>(&mut self, future: impl Future<Output = T>) -> T {
        let stage = self.stage;
        let mut future = pin!(future);
        let mut seen = stage.progress();
        let mut since = Instant::now();
        loop {
            let both = poll_fn(|cx| {
                if let Some((_, errand)) = &mut self.stopped {
                    errand.take_if(|errand| matches!(errand.as_mut().poll(cx), Poll::Ready(_)));
                }
                future.as_mut().poll(cx)
            });
            let output = timeout(STALL, both).await;
            let dead_end = stage.state().dead_end.take();
            match (dead_end, output) {
                (Some(cause), _) => panic!("{cause}"),
                (None, Ok(output)) => return output,
                (None, Err(_)) if std::mem::replace(&mut seen, stage.progress()) != seen => {
                    since = Instant::now();
                }
                (None, Err(_)) => self
                    .stopped
                    .iter()
                    .for_each(|(process, _)| process.release()),
            }
            // This is the real clock, since a test may have paused Tokio's.
            assert!(
                since.elapsed() < PATIENCE,
                "the request never ends: nothing has happened for {PATIENCE:?}. Look for a mock that never answers, a lock that is never freed or a response with no end, after the last thing that is listed below"
            );
        }
    }
}

impl<E> Drop for Director<'_, E> {
    fn drop(&mut self) {
        let Some((process, errand)) = self.stopped.take() else {
            return;
        };
        // Its attempt is not dropped with its caller. It moves to a task, where it stays as it is
        // until it is buried.
        drop(errand);
        let burial = self.stage.burial.clone();
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                _ = timeout(LAST_RITES, burial.cancelled()).await;
                process.set_life(Life::Buried);
            });
        }
    }
}

/// Why the first process of a turn has claimed no key.
fn unguarded(process: &Process) -> String {
    let cause = process.cause.get().cloned().unwrap_or_else(|| {
        let cure = "check the request's path, method, headers and body, that the handler has #[idempotent], and that it uses the `Idempotency` which the crash test gives it";
        match &process.stage.state().response {
            Some(response) => {
                let body = response.body();
                let body = String::from_utf8_lossy(&body[..body.len().min(300)]);
                format!("it was answered {}, with {body:?}: {cure}", response.status())
            }
            None => "call `once` on the `Idempotency` that the crash test gives, and await it".into(),
        }
    });
    format!("the request never reached a guarded handler, so nothing was tested: {cause}")
}
