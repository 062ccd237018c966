//! The connection for writes that wait for replicas, with one WAIT for each batch.
//!
//! WAIT covers only the writes of its own connection, and blocks that connection, so it gets one
//! that no replay uses.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use redis::{Cmd, Pipeline, Value, aio::MultiplexedConnection};
use tokio::time::Instant;

use super::{
    batch::{Batch, Caller},
    pipe::{Jobs, Pipe, Wire, fail},
};
use crate::store::redis::call::{CallError, Cause};

/// One WAIT, in milliseconds. It is repeated, since only callers know their deadline.
const WAIT_MILLIS: u32 = 100;
/// After a stall this long the address is dialled again: it may lead to a new primary by now.
const LONGEST_STALL: Duration = Duration::from_secs(5);

pub(super) struct Replicated {
    pub pipe: Pipe,
    stall: Arc<Mutex<Option<Cause>>>,
}

impl Replicated {
    pub fn new(connection: MultiplexedConnection, wanted: u16, short: Arc<AtomicBool>) -> Self {
        let stall = Arc::<Mutex<_>>::default();
        let serve = |queue, wire| Waiter { queue, wire, wanted, short, stall: stall.clone() }.serve();
        Self { pipe: Pipe::served_by(connection, serve), stall }
    }

    /// Set from when a caller gives up on the replicas until they have its write.
    pub fn stall(&self) -> Option<Cause> {
        self.stall.lock().clone()
    }
}

struct Waiter {
    queue: Jobs,
    wire: Wire,
    wanted: u16,
    /// Outlasts the connection, as a stall does not.
    short: Arc<AtomicBool>,
    stall: Arc<Mutex<Option<Cause>>>,
}

impl Waiter {
    async fn serve(mut self) {
        // With nothing written, WAIT counts the replicas that are connected. No claim is risked on fewer.
        if self.short.load(Relaxed) && self.confirm_nothing().await.is_err() {
            return;
        }
        while let Some(Batch { mut pipeline, callers }) = self.queue.gather().await {
            let mut values = match self.wire.send(pipeline.add_command(self.wait())).await {
                Ok(values) => values,
                Err(failure) => return callers.fail(&failure),
            };
            let (count, mut held) = (values.pop(), Vec::with_capacity(values.len()));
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
    async fn confirm(&mut self, mut count: Option<Value>, held: &[(Caller, Value)]) -> Result<(), CallError> {
        let (wanted, mut stalled) = (self.wanted, None);
        loop {
            let confirmed = match count {
                Some(Value::Int(confirmed)) => confirmed,
                Some(Value::ServerError(error)) => return Err(Cause::WaitRefused(error.into()).in_doubt()),
                _ => return Err(Cause::Malformed.in_doubt()),
            };
            if confirmed >= wanted.into() {
                *self.stall.lock() = None;
                if self.short.swap(false, Relaxed) {
                    tracing::info!("enough Redis replicas confirm writes again");
                }
                return Ok(());
            }
            if held.is_empty() || held.iter().any(|(caller, _)| caller.is_closed()) {
                let cause = Cause::TooFewReplicas { confirmed, wanted };
                if !self.short.swap(true, Relaxed) {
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
        Ok(self.wire.send(Pipeline::new().add_command(self.wait())).await?.pop())
    }

    fn wait(&self) -> Cmd {
        redis::cmd("WAIT").arg(self.wanted).arg(WAIT_MILLIS).take()
    }
}

/// So that the next call finds the pipe closed, and replaces it.
impl Drop for Waiter {
    fn drop(&mut self) {
        *self.stall.lock() = None;
    }
}
