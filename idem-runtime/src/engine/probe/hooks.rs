//! What the crash tester implements, and how the engine waits for it.

use std::{
    fmt,
    future::{pending, poll_fn},
    pin::pin,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::{Context, Poll, ready},
};

use axum::{
    body::{Bytes, to_bytes},
    response::Response,
};
use futures_util::future::BoxFuture;

use crate::protocol::{books::Way, policy::Policy};

/// One process, as the tester plays it.
pub(crate) trait Probe: Send + Sync {
    /// Pending while the process is stopped, and `false` once its futures are to be dropped.
    fn poll_running(&self, cx: &mut Context<'_>) -> Poll<bool>;

    /// A process that is paused here gets its answer when it wakes.
    fn reach<'a>(&'a self, point: &'a Point, side: Side) -> BoxFuture<'a, Fate>;

    fn note(&self, note: Note);

    /// Whether it was paused since this was last asked, which a real process tells by its clock.
    fn has_slept(&self) -> bool;

    /// Whether the result of this step is to be too large to save.
    fn spoils_result(&self, step: &str) -> bool;

    /// What a mock service is to do if it is called at `point`.
    fn wire(&self, point: &Point) -> Wire;
}

/// How the tester drives a mock service.
#[derive(Default)]
pub(crate) struct Wire {
    pub trouble: Option<Trouble>,
    /// Whether the time for which it remembers its keys has passed in this turn.
    pub has_forgotten: bool,
    /// The mock sets it. It has then lost the answer itself, if that was to be lost.
    pub was_used: AtomicBool,
    /// The mock sets it if the call has had an effect that stands.
    pub had_effect: AtomicBool,
}

/// What follows a call's effect.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trouble {
    /// The caller times out, and finds the key in use on its next try.
    Slow,
    TimesOut,
    /// The answer is a 500, which is replayed.
    Fails,
}

/// Something that has an effect. The numbers count a process's records, since a handler may run a
/// job.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Point {
    Claim(usize),
    Step(String),
    Save(String),
    /// That of a step, or else of the handler's transaction.
    Commit(Option<String>),
    /// The write after which the request only goes backwards.
    Decision,
    Undo(String),
    /// The write that says an undo is done.
    Undone(String),
    /// The write of the reply that has this place among the request's.
    Reply(usize),
    /// The write that ends an attempt in a `wait_until`.
    Sleep,
    Completion(usize),
    Failure(usize),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Before,
    After,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    CarriesOn,
    LosesAnswer,
    Dies,
}

pub(crate) enum Note {
    Guarded(Policy),
    /// A step of the handler's is an effect.
    Effect(String, Way),
    /// A mock service was called here.
    Served(Point),
    /// And has had an effect.
    Affected(Point),
    /// The engine takes this step's error for the refusal, and so its effect for one that has not
    /// happened.
    TakenForRefusal(String),
    Skipped(String),
    /// The row of a step that has committed.
    Found(String),
    StepFailed(String),
    UndoFailed {
        name: String,
        error: String,
    },
    UndoMissing,
    Error {
        text: String,
        lacks_transaction: bool,
    },
    Panicked,
    Responded(Response<Bytes>),
    /// Why a resumer leaves the request alone.
    Stranded(String),
}

tokio::task_local! {
    /// The first reason why a request was not guarded. It is no note, since without the layer there
    /// is no engine.
    pub(crate) static CAUSE: Arc<OnceLock<String>>;
    /// That of the point whose future is being polled.
    pub(crate) static WIRE: Arc<Wire>;
}

pub(crate) fn note_cause(cause: impl fmt::Display) {
    _ = CAUSE.try_with(|first| _ = first.get_or_init(|| cause.to_string()));
}

/// For a resumed attempt, whose response nobody else reads.
pub(crate) async fn note_response(probe: Option<&dyn Probe>, response: Response) {
    if let Some(probe) = probe {
        let (parts, body) = response.into_parts();
        let body = to_bytes(body, 1 << 20).await.unwrap_or_default();
        probe.note(Note::Responded(Response::from_parts(parts, body)));
    }
}

/// Polls `future` only while its process runs. `None` means that it was dropped.
pub(crate) async fn gate<F: Future>(probe: Option<&dyn Probe>, future: F) -> Option<F::Output> {
    let mut future = pin!(future);
    poll_fn(|cx| {
        let is_running = ready!(probe.map_or(Poll::Ready(true), |probe| probe.poll_running(cx)));
        if is_running {
            future.as_mut().poll(cx).map(Some)
        } else {
            Poll::Ready(None)
        }
    })
    .await
}

/// If the process dies here, `future` is dropped, which rolls back any transaction that it owns.
pub(crate) async fn around<F: Future>(
    watched: Option<(&dyn Probe, Point)>,
    future: F,
    lost: impl FnOnce() -> F::Output,
) -> F::Output {
    let Some((probe, point)) = watched else {
        return future.await;
    };
    let survived = async move {
        if probe.reach(&point, Side::Before).await == Fate::Dies {
            return None;
        }
        let wire = Arc::new(probe.wire(&point));
        let output = gate(Some(probe), WIRE.scope(wire.clone(), future)).await?;
        let was_served = wire.was_used.load(SeqCst);
        if was_served {
            probe.note(Note::Served(point.clone()));
        }
        if wire.had_effect.load(SeqCst) {
            probe.note(Note::Affected(point.clone()));
        }
        match probe.reach(&point, Side::After).await {
            Fate::LosesAnswer if !was_served => Some(lost()),
            Fate::CarriesOn | Fate::LosesAnswer => Some(output),
            Fate::Dies => None,
        }
    };
    if let Some(output) = Box::pin(survived).await {
        return output;
    }
    pending().await
}
