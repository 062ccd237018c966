//! One connection, which sends the commands that are ready together as one pipeline.
//!
//! Left to itself the client writes each command as it comes, and the system calls then cost both
//! ends more than the commands do. Nothing here waits for company.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use futures_util::{StreamExt, stream};
use redis::{Pipeline, Value, aio::MultiplexedConnection};
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::batch::{Batch, Caller, Job};
use crate::store::redis::call::{Call, CallError, Cause};

const LARGEST_BATCH: usize = 256;

/// Dropping it closes the connection.
pub(super) struct Pipe {
    jobs: mpsc::UnboundedSender<Job>,
    replies: Arc<AtomicU64>,
    _task: AbortOnDropHandle<()>,
}

impl Pipe {
    /// A pipe on which no batch waits for an earlier one's replies.
    pub fn new(connection: MultiplexedConnection) -> Self {
        Self::served_by(connection, |queue, wire| async move {
            let batches = stream::unfold(queue, async |mut queue| {
                Some((queue.gather().await?, queue))
            });
            let send = |batch: Batch| async {
                let Batch { pipeline, callers } = batch;
                match wire.send(&pipeline).await {
                    Ok(values) => callers.pair(values, |caller, reply| _ = caller.send(reply)),
                    Err(failure) => callers.fail(&failure),
                }
            };
            batches.for_each_concurrent(None, send).await;
        })
    }

    pub fn served_by<F>(
        connection: MultiplexedConnection,
        serve: impl FnOnce(Jobs, Wire) -> F,
    ) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (jobs, queue) = mpsc::unbounded_channel();
        let replies = Arc::<AtomicU64>::default();
        let task = tokio::spawn(serve(
            Jobs(queue),
            Wire {
                connection,
                replies: replies.clone(),
            },
        ));
        Self {
            jobs,
            replies,
            _task: AbortOnDropHandle::new(task),
        }
    }

    pub async fn send(&self, call: &Call<'_>) -> Result<Value, CallError> {
        let (caller, reply) = oneshot::channel();
        let job = Job {
            command: call.command(),
            asking: call.asking,
            caller,
        };
        self.jobs
            .send(job)
            .map_err(|_| Cause::Closed.not_applied())?;
        reply
            .await
            .unwrap_or_else(|_| Err(Cause::Closed.in_doubt()))
    }

    /// How many times the server has been heard from.
    pub fn replies(&self) -> u64 {
        self.replies.load(Relaxed)
    }
}

pub(super) struct Jobs(mpsc::UnboundedReceiver<Job>);

impl Jobs {
    pub async fn gather(&mut self) -> Option<Batch> {
        let first = self.0.recv().await?;
        // Lets the requests that are already runnable add their commands.
        tokio::task::yield_now().await;
        let size = LARGEST_BATCH.min(self.0.len() + 1);
        let rest =
            std::iter::from_fn(|| self.0.try_recv().ok()).filter(|job| !job.caller.is_closed());
        let mut jobs = Vec::with_capacity(size);
        jobs.extend(std::iter::once(first).chain(rest).take(size));
        Some(Batch::of(jobs))
    }

    /// Fails every call that has yet to be sent.
    pub fn refuse(&mut self, cause: &Cause) {
        let callers = std::iter::from_fn(|| self.0.try_recv().ok()).map(|job| job.caller);
        fail(callers, &cause.clone().not_applied());
    }
}

pub(super) struct Wire {
    connection: MultiplexedConnection,
    replies: Arc<AtomicU64>,
}

impl Wire {
    pub async fn send(&self, pipeline: &Pipeline) -> Result<Vec<Value>, CallError> {
        let values = self
            .connection
            .clone()
            .send_packed_commands(pipeline, 0, pipeline.len())
            .await;
        self.replies.fetch_add(1, Relaxed);
        values.map_err(|error| Cause::Connection(error).in_doubt())
    }
}

pub(super) fn fail(callers: impl Iterator<Item = Caller>, failure: &CallError) {
    callers.for_each(|caller| _ = caller.send(Err(failure.clone())));
}
