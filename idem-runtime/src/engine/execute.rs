//! The course from claim to ending, for a request, a job and a resumed request alike.

use std::{
    future::poll_fn,
    panic::{AssertUnwindSafe, resume_unwind},
    pin::pin,
    sync::Arc,
    task::Poll,
    time::Duration,
};

use futures_util::FutureExt;
use tracing::{Instrument, Span};

use super::{
    Engine, answer::Answer, attempt::Attempt, intent::Intent, probe::note, run::Run, telemetry,
};
use crate::{
    format::record::Ended,
    protocol::{ending::Ending, returned::Failure},
};

impl Engine {
    /// Claims the key, runs `work`, and has `finish` end the attempt with what that returned.
    /// Whoever does not get to run gets a replay or a rejection, and `work` is never polled. So
    /// does one whose `work` goes to sleep in a `wait_until`, where it is dropped.
    ///
    /// With no intent nothing is stored, but a transaction is still committed or rolled back. A
    /// panic is recorded as an unknown outcome, and then carries on.
    pub fn execute<T, F: Future>(
        self: &Arc<Self>,
        intent: Option<&Intent<'_>>,
        attempt: &Attempt,
        work: impl Future<Output = T>,
        finish: impl FnOnce(Box<Run>, T) -> F,
    ) -> impl Future<Output = Result<F::Output, Answer>> {
        let course = self.course(intent, attempt, work, finish);
        #[cfg(feature = "testing")]
        let course = super::probe::gate(self.probe.as_deref(), Box::pin(course))
            .map(|answer| answer.unwrap_or(Err(Answer::Unknown)));
        course
    }

    async fn course<T, F: Future>(
        self: &Arc<Self>,
        intent: Option<&Intent<'_>>,
        attempt: &Attempt,
        work: impl Future<Output = T>,
        finish: impl FnOnce(Box<Run>, T) -> F,
    ) -> Result<F::Output, Answer> {
        let _in_flight = self.attempts.token();
        match intent {
            Some(intent) => {
                note!(&**self, Guarded(intent.request.policy));
                self.claim(intent, attempt).await?;
            }
            None => attempt.start(self, None),
        }
        let mut run = Run::of(attempt.clone());
        run.span = intent.map_or_else(Span::none, |intent| {
            telemetry::attempt(
                intent.id,
                intent.resume.map(|resume| &*resume.queue.name),
                || attempt.number(),
                || attempt.traceparent(),
            )
        });
        let may_sleep = intent.is_some_and(|intent| intent.resume.is_some());
        let work = until_asleep(may_sleep.then_some(attempt), work);
        let returned = match AssertUnwindSafe(work)
            .catch_unwind()
            .instrument(run.span.clone())
            .await
        {
            Ok(Ok(returned)) => returned,
            Ok(Err(pause)) => {
                let span = run.span.clone();
                let end = run.finish(Ending::Failed(Failure::Sleeps(pause)));
                return Err(Box::pin(end.instrument(span)).await);
            }
            Err(panic) => {
                note!(&**self, Panicked);
                let span = run.span.clone();
                let end = async {
                    let answer = run
                        .finish(Ending::Failed(Failure::Unknown(Ended::Panicked)))
                        .await;
                    if let Some(intent) = intent {
                        telemetry::answered(intent.route, &answer, Some(intent.id));
                    }
                };
                Box::pin(end.instrument(span)).await;
                resume_unwind(panic)
            }
        };
        run.note_return();
        let span = run.span.clone();
        Ok(finish(run, returned).instrument(span).await)
    }
}

/// The `Err` is the pause of an attempt that has gone to sleep.
async fn until_asleep<T>(
    attempt: Option<&Attempt>,
    work: impl Future<Output = T>,
) -> Result<T, Duration> {
    let mut work = pin!(work);
    poll_fn(|cx| match (work.as_mut().poll(cx), attempt) {
        (Poll::Pending, Some(attempt)) => attempt.poll_asleep(cx).map(Err),
        (poll, _) => poll.map(Ok),
    })
    .await
}
