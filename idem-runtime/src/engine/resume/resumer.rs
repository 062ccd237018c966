//! Finishes one handler's requests when no client does.

use std::{panic::AssertUnwindSafe, sync::Arc, time::Duration};

use foldhash::HashSet;
use futures_util::FutureExt;
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::time::{Instant, sleep, timeout};

use super::{
    BATCH, REPORT_PERIOD, Restore,
    routes::Routes,
    turns::{PATIENCE, Share, Turn, holding},
};
use crate::{
    engine::{
        Engine,
        answer::Answer,
        detach::unless_it_hangs,
        index::QueueWriter,
        intent::{Intent, Resume},
        probe::note,
        telemetry::{self, Route, Stranded},
    },
    format::{application::Application, record::Record},
    protocol::{
        claim::Request,
        code::Code,
        due::{Due, Here, RECOVERY},
        policy::Policy,
        standing::Waiting,
    },
    store::{Entry, StoreError},
};

/// How long a request that this process cannot take stays due for its peers.
const LEFT_FOR: Duration = Duration::from_secs(2);
/// How long restoring a handler may take. An option's expression may await, and must not hang the
/// resumer.
const RESTORE_LIMIT: Duration = Duration::from_secs(10);

pub(super) struct Resumer {
    engine: Arc<Engine>,
    pub queue: Arc<QueueWriter>,
    /// Locked while this resumer waits for turns. The poller does not look at its queue meanwhile.
    pub share: Arc<tokio::sync::Mutex<Share>>,
    routes: Routes,
    restore: Box<dyn Restore>,
    /// The entries that this process is seeing to.
    busy: Mutex<HashSet<Entry>>,
    reported: Mutex<Option<Instant>>,
}

/// What is left to do with an entry.
enum Move {
    /// Leave the entry due, so that the next look reads its record again.
    Keep,
    Remove,
    PutOff(Duration),
    /// Have this entry be due after so long, in its place.
    Replace(Entry, Duration),
    Leave(Stranded),
    /// The store is away.
    Recover,
}

impl Resumer {
    pub fn new(
        engine: Arc<Engine>,
        queue: Arc<QueueWriter>,
        routes: Routes,
        restore: Box<dyn Restore>,
    ) -> Arc<Self> {
        let share = Arc::new(Share::new().into());
        Arc::new(Self {
            engine,
            queue,
            routes,
            restore,
            share,
            busy: Mutex::default(),
            reported: Mutex::default(),
        })
    }

    pub fn busy(&self) -> usize {
        self.busy.lock().len()
    }

    /// Gives a batch of `due` a turn and a task each. Returns whether any was not being seen to
    /// already.
    pub async fn start(
        self: &Arc<Self>,
        share: &mut Share,
        mut due: Vec<(Entry, Duration)>,
    ) -> bool {
        let mut room = 0..BATCH;
        due.retain(|(entry, _)| {
            !room.is_empty() && self.busy.lock().insert(*entry) && room.next().is_some()
        });
        // Peers find the same entries. Shuffling keeps them from all racing for the same request
        // first.
        due.shuffle(&mut rand::rng());
        let deadline = Instant::now() + PATIENCE;
        let mut ran_all = true;
        for &(entry, overdue) in &due {
            let Some(turn) = self.engine.registry.turns.next(share, deadline).await else {
                break;
            };
            ran_all &= turn.may_run();
            self.engine
                .attempts
                .spawn(self.clone().attend(entry, overdue, turn));
        }
        share.is_shut_out |= !ran_all;
        !due.is_empty()
    }

    async fn attend(self: Arc<Self>, entry: Entry, overdue: Duration, turn: Turn) {
        let here = if turn.may_run() {
            Here::Able
        } else {
            Here::Busy
        };
        // After a reply an attempt may work for hours, and must not keep others from their looks.
        let look = holding(turn, self.engine.detach_limit, self.look(entry, here));
        let next = look.await.unwrap_or_else(|error| {
            tracing::warn!(record_id = %entry.id(), %error, "could not resume a request; trying again");
            Move::Recover
        });
        let moved = async {
            if self.carry_out(next, entry, overdue).await.is_err() {
                sleep(RECOVERY).await;
            }
        };
        self.engine.registry.stop.run_until_cancelled(moved).await;
        self.busy.lock().remove(&entry);
    }

    async fn look(&self, entry: Entry, here: Here) -> Result<Move, StoreError> {
        let (due, found) = self.engine.look(self.queue.queue, entry, here).await?;
        if let Some(Err(why)) = found.as_ref().map(|found| found.record.decode()) {
            return Ok(Move::Leave(Stranded::Unreadable(why)));
        }
        Ok(match (due, found) {
            (Due::Wait(delay) | Due::Stranded { delay, .. }, _) => Move::PutOff(delay),
            (Due::Merge(token, delay), _) => Move::Replace(Entry::asleep(entry.id(), token), delay),
            (Due::Unlist, _) | (_, None) => Move::Remove,
            (Due::GiveUp(_), _) => Move::Keep,
            (Due::Resume(waiting), Some(found)) => {
                let attempt = async {
                    self.resume(entry, &found.record, waiting)
                        .await
                        .unwrap_or(Move::Leave(Stranded::Undecodable))
                };
                if waiting.crashes == 0 {
                    attempt.await
                } else {
                    Box::pin(self.engine.registry.turns.isolate(attempt))
                        .await
                        .unwrap_or(Move::PutOff(Duration::ZERO))
                }
            }
        })
    }

    /// `None` if the parameters do not decode. Nobody waits for the attempt, so it has
    /// `detach_limit`.
    async fn resume(&self, entry: Entry, record: &Record, waiting: Waiting) -> Option<Move> {
        let contents = record.decode().ok()?;
        let progress = contents.progress()?;
        let saved = contents.resumption()?;
        let application = self.engine.application(self.restore.type_name());
        if ![application, Application::Unrecorded].contains(&progress.application) {
            return Some(Move::Leave(Stranded::OtherProgram));
        }
        let served = self.routes.served().filter(|_| !saved.route.is_empty());
        // `resume_on` adopts the requests of a route that no longer exists. It must not take those
        // of a route that is registered with a state of its own.
        let is_anothers = self
            .routes
            .named()
            .is_some_and(|named| named != saved.route)
            && self.engine.registry.names(saved.route);
        if is_anothers || served.is_some_and(|served| *served.route != *saved.route) {
            return Some(Move::Leave(Stranded::OtherRoute));
        }
        let restore = self
            .restore
            .restore(saved.parameters, served.map(|served| &*served.state));
        let restored = AssertUnwindSafe(restore).catch_unwind();
        let restored = timeout(RESTORE_LIMIT, restored).await.ok()?.ok()??;
        if self.engine.registry.stop.is_cancelled() {
            return Some(Move::Keep);
        }
        if restored.id(progress.key) != entry.id() {
            return Some(Move::Leave(Stranded::OtherScope));
        }

        let id = entry.id();
        let route = &Route::Resumed;
        let limit = self.engine.detach_limit;
        let request = Request {
            fingerprint: contents.fingerprint,
            policy: Policy {
                wait: Duration::ZERO,
                ..restored.policy()
            },
            key: progress.key,
            method: progress.method,
            path: progress.path,
            application,
        };
        let resume = Resume {
            queue: &self.queue,
            parameters: Ok(saved.parameters),
            route: saved.route,
            traceparent: None,
            found: Some((entry, record, waiting)),
        };
        let intent = Intent {
            id,
            route,
            request,
            resume: Some(&resume),
        };
        let attempt = restored.attempt();
        let run = AssertUnwindSafe(restored.execute(&intent)).catch_unwind();
        Some(
            match unless_it_hangs(limit, || attempt.progress_at(), run).await {
                Some(Ok(Err(lost))) if lost.is_rejection(Code::StoreUnavailable) => Move::Recover,
                // The claim was lost, or a sleep or a panic has been stored and logged.
                Some(Ok(Err(_)) | Err(_)) => Move::Keep,
                Some(Ok(Ok(answer))) => {
                    telemetry::answered(route, &answer, Some(id));
                    // The claim has put a fresh entry.
                    Move::Remove
                }
                None => {
                    telemetry::cut_off(route, id, limit);
                    telemetry::answered(route, &Answer::Unknown, Some(id));
                    Move::Keep
                }
            },
        )
    }

    async fn carry_out(
        &self,
        next: Move,
        entry: Entry,
        overdue: Duration,
    ) -> Result<(), StoreError> {
        match next {
            Move::Keep => Ok(()),
            Move::Remove => self.queue.remove(entry).await,
            Move::PutOff(delay) => self.queue.put(entry, delay).await,
            Move::Replace(other, delay) => {
                self.queue.put(other, delay).await?;
                if other != entry {
                    self.queue.remove(entry).await?;
                }
                Ok(())
            }
            Move::Leave(cause) => {
                note!(&*self.engine, Stranded(cause.to_string()));
                // Another release may be able to take it.
                sleep(LEFT_FOR.saturating_sub(overdue)).await;
                let (Due::Stranded { delay, .. }, _) = self
                    .engine
                    .look(self.queue.queue, entry, Here::Unable)
                    .await?
                else {
                    return Ok(());
                };
                if self.is_time_to_report() {
                    telemetry::stranded(&self.queue.name, entry.id(), cause);
                }
                self.queue.put(entry, delay).await
            }
            // A store may answer reads while it refuses writes, renewals among them. So the owners'
            // time to recover starts with the first write that it accepts.
            Move::Recover => {
                while self.queue.put(entry, RECOVERY).await.is_err() {
                    sleep(RECOVERY).await;
                }
                Ok(())
            }
        }
    }

    fn is_time_to_report(&self) -> bool {
        let mut reported = self.reported.lock();
        reported.take_if(|at| at.elapsed() >= REPORT_PERIOD);
        let is_time = reported.is_none();
        reported.get_or_insert_with(Instant::now);
        is_time
    }
}
