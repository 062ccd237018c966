//! Lets an attempt outlive its caller.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::future::BoxFuture;
use tokio::runtime::Handle;
use tracing::{Instrument, Span};

use super::{
    Engine,
    answer::Answer,
    attempt::Attempt,
    telemetry::{self, Counted},
};

/// Polls an attempt in place, and hands it to a task only if it is dropped while it may hold a claim.
pub(crate) struct Detachable<T: Send + 'static> {
    future: Option<BoxFuture<'static, T>>,
    engine: Arc<Engine>,
    attempt: Attempt,
    /// Not current by the time a server drops the future, so it is noted while polling.
    span: Option<Span>,
}

impl<T: Send> Detachable<T> {
    pub fn new(engine: Arc<Engine>, attempt: Attempt, future: BoxFuture<'static, T>) -> Self {
        Self { future: Some(future), engine, attempt, span: None }
    }
}

impl<T: Send> Future for Detachable<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        // Taken out, so that a future which has finished or panicked is never detached.
        let Some(mut future) = self.future.take() else { return Poll::Pending };
        let poll = future.as_mut().poll(cx);
        if poll.is_pending() {
            self.future = Some(future);
            self.span.get_or_insert_with(Span::current);
        }
        poll
    }
}

impl<T: Send> Drop for Detachable<T> {
    fn drop(&mut self) {
        let Some(mut future) = self.future.take().filter(|_| self.attempt.may_hold_claim()) else { return };
        let Ok(runtime) = Handle::try_current() else { return };

        let (limit, attempt) = (self.engine.detach_limit, self.attempt.clone());
        let run_on = async move {
            let _counted = Counted::detached_handler();
            // A claim that turns into a wait has nobody left to wait for.
            let work = std::future::poll_fn(|cx| match future.as_mut().poll(cx) {
                Poll::Pending if attempt.may_hold_claim() => Poll::Pending,
                _ => Poll::Ready(()),
            });
            if tokio::time::timeout(limit, work).await.is_err()
                && let Some(owner) = attempt.owner()
            {
                telemetry::cut_off(&owner.route, owner.id, limit);
                telemetry::answered(&owner.route, &Answer::Unknown, Some(owner.id));
            }
        };
        let span = self.span.take().unwrap_or_else(Span::none);
        runtime.spawn(run_on.instrument(span));
    }
}
