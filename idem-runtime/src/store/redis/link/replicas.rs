//! The connection for writes that wait for replicas, with one WAIT for each batch.
//!
//! WAIT covers only the writes of its own connection, and blocks that connection, so it gets one
//! that no replay uses.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use redis::{Pipeline, Value, aio::MultiplexedConnection};
use tokio::time::Instant;

use super::{
    batch::{Batch, Caller},
    pipe::{Jobs, Pipe, Wire, fail},
    quorum::{Quorum, count_command},
};
use crate::store::redis::{
    call::{CallError, Cause},
    health::Info,
};

/// One WAIT, in milliseconds. It is repeated, since only callers know their deadline.
const WAIT_MILLIS: u32 = 100;
/// After a stall this long the address is dialled again: it may lead to a new primary by now.
const LONGEST_STALL: Duration = Duration::from_secs(5);
/// While writes are sent, the replicas are counted this often.
const RECOUNT: Duration = Duration::from_millis(100);

pub(super) struct Replicated {
    pub pipe: Pipe,
    stall: Arc<Mutex<Option<Cause>>>,
    waiting: Arc<AtomicUsize>,
}

impl Replicated {
    /// It counts among the store's `waiting` connections for as long as it lives.
    pub fn new(
        connection: MultiplexedConnection,
        quorum: Arc<Quorum>,
        waiting: Arc<AtomicUsize>,
    ) -> Self {
        let stall = Arc::<Mutex<_>>::default();
        let serve = |queue, wire| {
            Waiter {
                queue,
                wire,
                quorum,
                stall: stall.clone(),
            }
            .serve()
        };
        waiting.fetch_add(1, Relaxed);
        Self {
            pipe: Pipe::served_by(connection, serve),
            stall,
            waiting,
        }
    }

    /// Set from when a caller gives up on the replicas until they have its write.
    pub fn stall(&self) -> Option<Cause> {
        self.stall.lock().clone()
    }
}

impl Drop for Replicated {
    fn drop(&mut self) {
        self.waiting.fetch_sub(1, Relaxed);
    }
}

struct Waiter {
    queue: Jobs,
    wire: Wire,
    quorum: Arc<Quorum>,
    stall: Arc<Mutex<Option<Cause>>>,
}

impl Waiter {
    /// It ends once there is no replica left to wait for, and the link then opens without it.
    async fn serve(mut self) {
        // With nothing written, WAIT counts the replicas that are connected. No claim is risked on
        // fewer.
        if self.quorum.is_short() && self.confirm_nothing().await.is_err() {
            return;
        }
        while self.quorum.wanted() > 0
            && let Some(Batch { pipeline, callers }) = self.queue.gather().await
        {
            let mut values = match self.send_and_wait(pipeline).await {
                Ok(values) => values,
                Err(failure) => return callers.fail(&failure),
            };
            let count = values.pop();
            let mut held = Vec::with_capacity(values.len());
            callers.pair(values, |caller, reply| match reply {
                Ok(value) => held.push((caller, value)),
                refusal => _ = caller.send(refusal),
            });
            if held.is_empty() {
                continue;
            }
            if let Err(failure) = self.confirm(count, &held).await {
                return fail(held.into_iter().map(|(caller, _)| caller), &failure);
            }
            for (caller, value) in held {
                _ = caller.send(Ok(value));
            }
        }
    }

    async fn confirm_nothing(&mut self) -> Result<(), CallError> {
        let count = self.count().await?;
        self.confirm(count, &[]).await
    }

    /// Repeats WAIT, whose first reply was `count`, until enough replicas have every write so far.
    async fn confirm(
        &mut self,
        mut count: Option<Value>,
        held: &[(Caller, Value)],
    ) -> Result<(), CallError> {
        let mut stalled = None;
        loop {
            let wanted = self.quorum.wanted();
            let confirmed = match count {
                Some(Value::Int(confirmed)) => confirmed,
                Some(Value::ServerError(error)) => {
                    return Err(Cause::WaitRefused(error.into()).in_doubt());
                }
                _ => return Err(Cause::Malformed.in_doubt()),
            };
            if confirmed >= wanted.into() {
                *self.stall.lock() = None;
                if self.quorum.set_short(false) {
                    tracing::info!("enough Redis replicas confirm writes again");
                }
                return Ok(());
            }
            if held.is_empty() || held.iter().any(|(caller, _)| caller.is_closed()) {
                let cause = Cause::TooFewReplicas { confirmed, wanted };
                if self.quorum.set_short(true) {
                    tracing::warn!(
                        confirmed,
                        wanted,
                        "too few Redis replicas confirm writes: new keys are refused"
                    );
                }
                if stalled.get_or_insert_with(Instant::now).elapsed() > LONGEST_STALL {
                    return Err(cause.in_doubt());
                }
                *self.stall.lock() = Some(cause.clone());
                self.queue.refuse(&cause);
            }
            count = self.count().await?;
        }
    }

    async fn count(&self) -> Result<Option<Value>, CallError> {
        Ok(self.send_and_wait(Pipeline::new()).await?.pop())
    }

    /// Returns the replies to `pipeline`, and then that to WAIT.
    async fn send_and_wait(&self, mut pipeline: Pipeline) -> Result<Vec<Value>, CallError> {
        pipeline
            .cmd("WAIT")
            .arg(self.quorum.wanted())
            .arg(WAIT_MILLIS);
        if !self.quorum.is_time_to_count(RECOUNT) {
            return self.wire.send(&pipeline).await;
        }
        let mut values = self
            .wire
            .send(pipeline.add_command(count_command()))
            .await?;
        self.quorum.hear(values.pop().and_then(Info::of).as_ref());
        Ok(values)
    }
}

/// So that the next call finds the pipe closed, and replaces it.
impl Drop for Waiter {
    fn drop(&mut self) {
        *self.stall.lock() = None;
    }
}
