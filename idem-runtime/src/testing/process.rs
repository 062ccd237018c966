//! One process of a turn. It is an engine of its own, whose futures are not polled once it has
//! stopped.

use std::{
    future::{pending, poll_fn},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::{Context, Poll, Waker},
    time::Duration,
};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::{task::yield_now, time::sleep};
use tokio_util::sync::CancellationToken;

use super::{plan::Fault, stage::Stage, story::Role};
use crate::{
    engine::probe::{Fate, Note, Point, Probe, Side, Wire},
    http::render::REPLAYED,
    protocol::policy::OnCrash,
};

/// A request that does more than this is taken to be in a loop with no end.
const MOST_DEEDS: usize = 5000;
/// How long a slow step gives the rest of its handler to refuse the request.
const SLOW: Duration = Duration::from_millis(150);

pub(super) struct Process {
    pub stage: Arc<Stage>,
    pub role: Role,
    number: usize,
    /// Why its request was not guarded.
    pub cause: Arc<OnceLock<String>>,
    /// Cancelled once it has written a record.
    pub has_written: CancellationToken,
    pub has_stopped: CancellationToken,
    has_slept: AtomicBool,
    life: Mutex<(Life, Vec<Waker>)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Life {
    Running,
    Paused,
    Dead,
    Buried,
}

impl Process {
    pub fn start(stage: &Arc<Stage>, role: Role) -> Arc<Self> {
        let roles = &mut stage.state().story.roles;
        roles.push(role);
        Arc::new(Self {
            stage: stage.clone(),
            role,
            number: roles.len() - 1,
            cause: Arc::default(),
            has_written: CancellationToken::new(),
            has_stopped: CancellationToken::new(),
            has_slept: false.into(),
            life: (Life::Running, Vec::new()).into(),
        })
    }

    pub fn life(&self) -> Life {
        self.life.lock().0
    }

    pub fn set_life(&self, life: Life) {
        let (_, wakers) = std::mem::replace(&mut *self.life.lock(), (life, Vec::new()));
        wakers.into_iter().for_each(Waker::wake);
    }

    /// Makes it let go of its locks: one that is paused wakes, and a dead one has its futures
    /// dropped.
    pub fn release(&self) {
        match self.life() {
            Life::Paused => {
                self.tell("woke");
                self.has_slept.store(true, SeqCst);
                self.set_life(Life::Running);
            }
            Life::Dead => self.set_life(Life::Buried),
            Life::Running | Life::Buried => {}
        }
    }

    pub fn tell(&self, deed: impl Into<String>) {
        self.stage
            .state()
            .story
            .deeds
            .push((self.number, deed.into()));
    }

    async fn runs(&self) -> Fate {
        if poll_fn(|cx| self.poll_running(cx)).await {
            Fate::CarriesOn
        } else {
            Fate::Dies
        }
    }

    /// Steps that run beside this one get as far as they can, so that each of them is the last in
    /// some turn.
    async fn let_others_go_first(&self) {
        let mut seen = None;
        while seen.replace(self.stage.progress()) != Some(self.stage.progress()) {
            for _ in 0..8 {
                yield_now().await;
            }
        }
    }

    async fn meet(&self, point: &Point, side: Side) -> Fate {
        if self.runs().await == Fate::Dies {
            return Fate::Dies;
        }
        if self.stage.progress() > MOST_DEEDS {
            let cause = "the request never ends: it keeps asking for steps, so look for a loop with no way out";
            self.stage.state().dead_end = Some(cause.into());
            return pending().await;
        }
        match (point, side) {
            (Point::Step(name), Side::After) => self.tell(format!("ran {name:?}")),
            (Point::Commit(Some(name)), Side::After) => {
                self.tell(format!("sent the commit of {name:?}"));
            }
            (Point::Undo(name), Side::After) => self.tell(format!("ran undo {name:?}")),
            (Point::Commit(None), Side::After) => self.tell("sent its commit"),
            _ => {}
        }
        let fault = if self.role == Role::LastRetry {
            None
        } else {
            self.stage.reach(point, side)
        };
        let (life, deed) = match fault {
            None | Some(Fault::Unsavable) => return Fate::CarriesOn,
            Some(Fault::Slow) => {
                self.tell("WAS SLOW");
                sleep(SLOW).await;
                return Fate::CarriesOn;
            }
            Some(Fault::ServerError) => {
                self.tell("GOT A 500");
                return Fate::CarriesOn;
            }
            Some(Fault::LostAnswer | Fault::NoAnswers) => {
                self.tell("LOST THE ANSWER");
                return Fate::LosesAnswer;
            }
            Some(Fault::Death | Fault::Forgotten) => (Life::Dead, "DIED"),
            Some(Fault::Pause) => (Life::Paused, "WAS PAUSED"),
        };
        if matches!(point, Point::Step(_)) {
            self.let_others_go_first().await;
        }
        self.tell(deed);
        self.set_life(life);
        self.has_stopped.cancel();
        if life == Life::Dead {
            Fate::Dies
        } else {
            self.runs().await
        }
    }
}

impl Probe for Process {
    fn poll_running(&self, cx: &mut Context<'_>) -> Poll<bool> {
        let (life, wakers) = &mut *self.life.lock();
        if !wakers.iter().any(|waker| waker.will_wake(cx.waker())) {
            wakers.push(cx.waker().clone());
        }
        match life {
            Life::Running => Poll::Ready(true),
            Life::Paused | Life::Dead => Poll::Pending,
            Life::Buried => Poll::Ready(false),
        }
    }

    fn reach<'a>(&'a self, point: &'a Point, side: Side) -> BoxFuture<'a, Fate> {
        Box::pin(self.meet(point, side))
    }

    fn has_slept(&self) -> bool {
        self.has_slept.swap(false, SeqCst)
    }

    fn spoils_result(&self, step: &str) -> bool {
        let is_spoilt = self.stage.struck().is_some_and(|mishap| {
            mishap.fault == Fault::Unsavable && mishap.point == Point::Step(step.into())
        });
        if is_spoilt {
            self.tell("COULD NOT SAVE IT");
        }
        is_spoilt
    }

    fn wire(&self, point: &Point) -> Wire {
        self.stage.wire(point)
    }

    fn note(&self, note: Note) {
        let ended = |response: Option<axum::response::Response<_>>| {
            let mut state = self.stage.state();
            state
                .survey
                .statuses
                .push(response.as_ref().map(axum::response::Response::status));
            state.response = response;
        };
        match note {
            Note::Guarded(policy) => {
                let survey = &mut self.stage.state().survey;
                survey.reruns |= policy.on_crash == OnCrash::Rerun;
                survey.undoes_on_give_up |= policy.undoes_on_give_up;
                survey.downstream_ttl = survey.downstream_ttl.max(policy.downstream_ttl);
            }
            Note::Effect(name, way) => self.stage.state().survey.effects.push((name, way)),
            Note::Served(point) => self.stage.state().survey.served.push(point),
            Note::Affected(point) => self.stage.state().affected.push(point),
            Note::TakenForRefusal(name) => {
                let state = &mut *self.stage.state();
                if state.affected.contains(&Point::Step(name.clone())) {
                    state.false_refusal = Some(name);
                }
            }
            Note::Skipped(name) => self.tell(format!("skipped {name:?}")),
            Note::Found(name) => self.tell(format!("found {name:?} committed")),
            Note::StepFailed(name) => self.tell(format!("got an error from {name:?}")),
            Note::UndoFailed { name, error } => {
                self.tell(format!("got an error from undo {name:?} ({error})"));
            }
            Note::UndoMissing => self.tell("did not reach an undo for all that was done"),
            Note::Error {
                text,
                lacks_transaction,
            } => {
                if lacks_transaction {
                    let cause = "the handler calls `transaction()`, which this store lacks: give the turn your SQL store, with `crash.on(store).run(..)`";
                    self.stage.state().dead_end = Some(cause.into());
                }
                self.tell(format!("was told ({text})"));
            }
            Note::Panicked => {
                self.tell("panicked");
                ended(None);
            }
            Note::Responded(response) => {
                let is_replay = response.headers().contains_key(REPLAYED);
                let verb = if is_replay { "replayed" } else { "answered" };
                let status = response.status().as_u16();
                self.tell(format!("{verb} {status}"));
                ended(Some(response));
            }
            Note::Stranded(cure) => {
                let cause = format!("the request never ends, since it cannot be resumed: {cure}");
                self.stage.state().dead_end = Some(cause);
            }
        }
    }
}
