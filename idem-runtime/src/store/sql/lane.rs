//! Calls of one kind, waiting to share a statement.
//!
//! A statement takes every call that came while the one before it ran. So a lone call waits for
//! nothing, and groups grow with the load.

use std::{collections::VecDeque, pin::pin, sync::Arc, time::Duration};

use futures_util::{
    FutureExt,
    future::{Either, select},
};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{
    dialect::{Dialect, Reply, SqlError, SqlFault, StatementKind, TableCall, Tried},
    lone::LoneRunner,
};
use crate::store::Stored;

/// This many waiting calls are worth a second statement beside the one that is running. Otherwise
/// all requests end up in one group, and the application and the database take turns to be idle.
const CROWD: usize = 16;
const MOST_CALLS: usize = 256;
/// A group takes no more records once it has this many bytes of them.
const MOST_BYTES: usize = 2 << 20;
/// A statement that nobody waits for any more is given up on after this long.
const SILENCE: Duration = Duration::from_millis(100);

pub(super) struct Lane<D> {
    dialect: Arc<D>,
    kind: StatementKind,
    queue: Mutex<Line>,
    lone: LoneRunner,
}

#[derive(Default)]
struct Line {
    waiting: VecDeque<Waiting>,
    runners: usize,
    /// Whether calls have lately come together. A runner in a task then gives the next ones time to
    /// join its group.
    is_crowded: bool,
}

impl Line {
    /// Counts one more runner, if there is work for it.
    fn hire(&mut self, most: usize) -> bool {
        let needed = self.runners < most && self.waiting.len() > self.runners * CROWD;
        self.runners += usize::from(needed);
        needed
    }
}

struct Waiting {
    call: TableCall,
    caller: oneshot::Sender<Tried<Reply>>,
}

impl<D: Dialect> Lane<D> {
    pub fn new(dialect: &Arc<D>, kind: StatementKind) -> Arc<Self> {
        Arc::new(Self {
            dialect: dialect.clone(),
            kind,
            queue: Mutex::default(),
            lone: LoneRunner::default(),
        })
    }

    pub async fn call(self: &Arc<Self>, call: TableCall) -> Tried<Reply> {
        let (caller, reply) = oneshot::channel();
        let (needs_runner, was_idle) = {
            let mut queue = self.queue.lock();
            while queue
                .waiting
                .pop_front_if(|waiting| waiting.caller.is_closed())
                .is_some()
            {}
            queue.waiting.push_back(Waiting { call, caller });
            let was_idle = queue.runners == 0 && !queue.is_crowded;
            (queue.hire(D::STATEMENTS_AT_ONCE), was_idle)
        };
        // No caller's deadline cancels a runner, since its statement may be others' too.
        let reply = match needs_runner.then(|| Runner(Some(self.clone())).run().boxed()) {
            Some(runner) if was_idle => self.lone.drive(runner, reply).await,
            Some(runner) => {
                tokio::spawn(runner);
                reply.await
            }
            None => reply.await,
        };
        reply.unwrap_or_else(|_| Err(SqlError::new(SqlFault::Broken, sqlx::Error::WorkerCrashed)))
    }

    /// The calls that have waited longest, in the order of their ids. Every process locks rows in
    /// that order, so two groups cannot deadlock.
    fn take(&self) -> Vec<Waiting> {
        let mut queue = self.queue.lock();
        let mut bytes = 0;
        let mut group = Vec::with_capacity(queue.waiting.len().min(MOST_CALLS));
        while group.len() < MOST_CALLS
            && bytes < MOST_BYTES
            && let Some(waiting) = queue.waiting.pop_front()
        {
            if !waiting.caller.is_closed() {
                bytes += waiting
                    .call
                    .write
                    .as_ref()
                    .map_or(0, |write| write.record.size());
                group.push(waiting);
            }
        }
        queue.is_crowded = group.len() > 1;
        drop(queue);
        group.sort_by_key(|waiting| waiting.call.id);
        group
    }

    /// Answers every call of `group`, or returns it in halves if one of its rows may be at fault.
    async fn serve(
        &self,
        turn: Tried<D::Turn>,
        mut group: Vec<Waiting>,
    ) -> Option<[Vec<Waiting>; 2]> {
        let mut calls: Vec<_> = group.iter().map(|waiting| waiting.call.clone()).collect();
        calls.dedup_by_key(|call| call.id);
        let middle = calls.get(calls.len() / 2)?.id;
        let result = match turn {
            Err(failure) => Err(failure),
            Ok(turn) => {
                match select(
                    pin!(self.dialect.run(turn, self.kind, &calls)),
                    pin!(abandoned(&mut group)),
                )
                .await
                {
                    Either::Left((result, _)) => result,
                    Either::Right(_) => return None,
                }
            }
        };
        match result {
            Ok(replies) => {
                let mut group = group.into_iter().peekable();
                for (call, reply) in calls.iter().zip(replies) {
                    let first = group.next()?;
                    while let Some(twin) = group.next_if(|twin| twin.call.id == call.id) {
                        _ = twin.caller.send(Ok(after(call, &reply, &twin.call)));
                    }
                    _ = first.caller.send(Ok(reply));
                }
            }
            Err(SqlError {
                fault: SqlFault::Refused | SqlFault::Locked,
                ..
            }) if calls.len() > 1 => {
                let upper =
                    group.split_off(group.partition_point(|waiting| waiting.call.id < middle));
                return Some([group, upper]);
            }
            Err(failure) => {
                for waiting in group {
                    _ = waiting.caller.send(Err(failure.clone()));
                }
            }
        }
        None
    }
}

/// A statement takes one call for each id. This is the reply to `twin`, as if it had run just
/// after.
fn after(first: &TableCall, reply: &Reply, twin: &TableCall) -> Reply {
    let expected = |call: &TableCall| call.write.as_ref().and_then(|write| write.expected);
    match (reply, &first.write, expected(twin)) {
        (Reply::Written, Some(write), None) => {
            Reply::Found(Stored::new(write.record.clone(), write.life))
        }
        (Reply::Written, Some(write), Some(revision)) if revision != write.record.revision() => {
            Reply::Nothing
        }
        (Reply::Found(_) | Reply::Nothing, _, revision) if revision == expected(first) => {
            reply.clone()
        }
        _ => Reply::Again,
    }
}

async fn abandoned(group: &mut [Waiting]) {
    for waiting in group {
        waiting.caller.closed().await;
    }
    tokio::time::sleep(SILENCE).await;
}

/// Runs one statement after another, for as long as its lane needs it.
struct Runner<D>(Option<Arc<Lane<D>>>);

impl<D: Dialect> Runner<D> {
    async fn run(mut self) {
        while let Some(lane) = &self.0 {
            let turn = lane.dialect.turn(lane.kind).await;
            let mut halves: Vec<_> = lane
                .serve(turn, lane.take())
                .await
                .into_iter()
                .flatten()
                .collect();
            while let Some(half) = halves.pop() {
                halves.extend(
                    lane.serve(lane.dialect.turn(lane.kind).await, half)
                        .await
                        .into_iter()
                        .flatten(),
                );
            }
            self.0.take_if(|lane| {
                let mut queue = lane.queue.lock();
                queue.runners -= 1;
                !queue.hire(D::STATEMENTS_AT_ONCE)
            });
        }
    }
}

/// A runner that is dropped with its lane has lost its runtime. Its callers then try again, and
/// start another.
impl<D> Drop for Runner<D> {
    fn drop(&mut self) {
        if let Some(lane) = &self.0 {
            let mut queue = lane.queue.lock();
            queue.runners -= 1;
            queue.waiting.clear();
        }
    }
}
