//! Lets an attempt outlive its caller.
//!
//! Both an attempt's own future and the layer's are [`Detachable`]. When a client hangs up, the
//! layer's moves to a task with every layer beneath it, and so with their task-locals. The
//! attempt's own moves only if one of those drops it.

use std::{
    cell::RefCell,
    pin::{Pin, pin},
    task::{Context, Poll},
    time::Duration,
};

use futures_util::future::BoxFuture;
use smallvec::SmallVec;
use tokio::time::{Instant, timeout_at};
use tracing::{Instrument, Span};

use super::{
    answer::Answer,
    attempt::Attempt,
    telemetry::{self, Counted},
};
use crate::task::{Detach, RunOn};

/// An attempt, and how long it may run on with no caller.
#[derive(Clone)]
struct LimitedAttempt {
    attempt: Attempt,
    detach_limit: Duration,
}

type Attempts = SmallVec<[LimitedAttempt; 1]>;

tokio::task_local! {
    /// Where the futures beneath a layer leave their attempts, while it polls them.
    static BENEATH: RefCell<Attempts>;
}

/// Polls a future in place, and hands it to a task only if it is dropped while an attempt in it
/// must run on.
pub type Detachable<T> = RunOn<WithAttempts<T>>;

/// A future, with the attempts that decide whether it may be cancelled.
pub struct WithAttempts<T> {
    future: BoxFuture<'static, T>,
    of: FutureOf,
    /// The request's span. It is noted while polling, since it is no longer current when a server
    /// drops the future.
    span: Option<Span>,
}

/// Whose future a [`WithAttempts`] holds.
enum FutureOf {
    Attempt {
        watched: LimitedAttempt,
        is_known_above: bool,
    },
    /// The layer's, with the attempts beneath it that must run on.
    Layer(Attempts),
}

impl<T: 'static> Detachable<T> {
    pub(crate) fn of_attempt(
        attempt: Attempt,
        detach_limit: Duration,
        future: BoxFuture<'static, T>,
    ) -> Self {
        let watched = LimitedAttempt {
            attempt,
            detach_limit,
        };
        Self::new(WithAttempts {
            future,
            of: FutureOf::Attempt {
                watched,
                is_known_above: false,
            },
            span: None,
        })
    }

    pub(crate) fn of_layer(future: BoxFuture<'static, T>) -> Self {
        Self::new(WithAttempts {
            future,
            of: FutureOf::Layer(Attempts::new()),
            span: None,
        })
    }
}

impl<T> Future for WithAttempts<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        let Self { future, of, span } = &mut *self;
        of.poll(future, cx, |new| {
            span.get_or_insert_with(Span::current);
            _ = BENEATH.try_with(|above| above.borrow_mut().push(new.clone()));
        })
    }
}

impl FutureOf {
    /// Polls `future`, and gives `tell` each attempt that must now run on, and did not have to
    /// before.
    fn poll<T>(
        &mut self,
        future: &mut BoxFuture<'static, T>,
        cx: &mut Context<'_>,
        mut tell: impl FnMut(&LimitedAttempt),
    ) -> Poll<T> {
        match self {
            Self::Attempt {
                watched,
                is_known_above,
            } => {
                let poll = future.as_mut().poll(cx);
                if poll.is_ready() {
                    watched.attempt.set_must_run_on(false);
                }
                let was_known = std::mem::replace(is_known_above, watched.attempt.must_run_on());
                if *is_known_above && !was_known {
                    tell(watched);
                }
                poll
            }
            Self::Layer(attempts) => {
                let mut new = Attempts::new();
                let poll = BENEATH.sync_scope(RefCell::default(), || {
                    let poll = future.as_mut().poll(cx);
                    new = BENEATH.with(RefCell::take);
                    poll
                });
                if poll.is_pending() {
                    attempts.retain(|watched| watched.attempt.must_run_on());
                }
                while let Some(watched) = new.pop() {
                    tell(&watched);
                    attempts.push(watched);
                }
                poll
            }
        }
    }

    /// The attempts that must run on.
    fn attempts(&self) -> impl Iterator<Item = &LimitedAttempt> {
        let all = match self {
            Self::Attempt { watched, .. } => std::slice::from_ref(watched),
            Self::Layer(attempts) => attempts,
        };
        all.iter().filter(|watched| watched.attempt.must_run_on())
    }
}

impl<T: 'static> Detach for WithAttempts<T> {
    fn detach(self) -> Option<impl Future<Output = ()> + Send + 'static> {
        let Self {
            mut future,
            mut of,
            span,
        } = self;
        let limit = of.attempts().map(|watched| watched.detach_limit).max()?;
        let attempts: Attempts = of.attempts().cloned().collect();
        let run_on = async move {
            let _counted = Counted::detached_handler();
            // If the claim is lost, the request would wait for the winner's answer. Its client has
            // gone, so it stops.
            let work = std::future::poll_fn(|cx| match of.poll(&mut future, cx, |_| {}) {
                Poll::Pending if of.attempts().next().is_some() => Poll::Pending,
                _ => Poll::Ready(()),
            });
            let progress_at = || (attempts.iter().filter_map(|it| it.attempt.progress_at())).max();
            if unless_it_hangs(limit, progress_at, work).await.is_none() {
                of.attempts().for_each(LimitedAttempt::cut_off);
            }
        };
        Some(run_on.instrument(span.unwrap_or_else(Span::none)))
    }
}

/// Gives `work` the `limit`, counted from now or from when it last made progress. `None` if that has
/// passed.
pub(super) async fn unless_it_hangs<F: Future>(
    limit: Duration,
    progress_at: impl Fn() -> Option<Instant>,
    work: F,
) -> Option<F::Output> {
    let mut work = pin!(work);
    let mut since = Instant::now();
    loop {
        if let Ok(output) = timeout_at(since + limit, &mut work).await {
            return Some(output);
        }
        since = progress_at().filter(|at| *at > since)?;
    }
}

impl LimitedAttempt {
    /// Ends an attempt that has had its limit. Its own future is about to be dropped, and must not
    /// detach again.
    fn cut_off(&self) {
        self.attempt.set_must_run_on(false);
        if let Some(owner) = self.attempt.owner() {
            telemetry::cut_off(&owner.route, owner.id, self.detach_limit);
            telemetry::answered(&owner.route, &Answer::Unknown, Some(owner.id));
        }
    }
}
