//! Lets an attempt outlive its caller.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::future::BoxFuture;
use tokio::runtime::Handle;
use tokio_util::task::task_tracker::TaskTrackerToken;
use tracing::{Instrument, Span};

use super::Engine;
use crate::{Attempt, telemetry::Counted};

/// Polls an attempt in place, and hands it to a task only if it is dropped with a claim at stake.
pub(crate) struct Detachable<T: Send + 'static> {
    future: Option<BoxFuture<'static, T>>,
    engine: Arc<Engine>,
    attempt: Attempt,
    /// Not current by the time a server drops the future, so it is noted while polling.
    span: Option<Span>,
    /// Shutdown waits from the start: a server may report that it has stopped just before it drops
    /// its last handler.
    in_flight: Option<TaskTrackerToken>,
}

impl<T: Send> Detachable<T> {
    pub fn new(engine: Arc<Engine>, attempt: Attempt, future: BoxFuture<'static, T>) -> Self {
        let in_flight = Some(engine.attempts.token());
        Self { future: Some(future), engine, attempt, span: None, in_flight }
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
        } else {
            self.in_flight = None;
        }
        poll
    }
}

impl<T: Send> Drop for Detachable<T> {
    fn drop(&mut self) {
        let Some(mut future) = self.future.take().filter(|_| self.attempt.is_at_stake()) else { return };
        let Ok(runtime) = Handle::try_current() else { return };

        let (limit, counted, attempt) =
            (self.engine.detach_limit, Counted::detached_handler(), self.attempt.clone());
        let in_flight = self.in_flight.take();
        let run_on = async move {
            let _held = (counted, in_flight);
            // A claim that turns into a wait has nobody left to wait for.
            let work = std::future::poll_fn(move |cx| match future.as_mut().poll(cx) {
                Poll::Pending if attempt.is_at_stake() => Poll::Pending,
                _ => Poll::Ready(()),
            });
            if tokio::time::timeout(limit, work).await.is_err() {
                tracing::error!(?limit, "dropped a handler that ran on too long after its caller left");
            }
        };
        let span = self.span.take().unwrap_or_else(Span::none);
        runtime.spawn(run_on.instrument(span));
    }
}
