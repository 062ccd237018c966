//! The store as one process of a turn sees it: its writes are points to crash at, and its clock is
//! the turn's.

use std::{future::ready, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::{process::Process, stage::Stage, story::Role};
use crate::{
    engine::probe::{Point, Probe, around, gate},
    format::{
        id::RecordId,
        record::{Contents, Phase},
    },
    store::{
        AnyStore, Cursor, Entry, Index, Page, Queue, Record, Revision, Store, StoreError, Stored,
        Transactions,
    },
};

/// How long the real store keeps a record, whatever its `ttl`.
const REAL_LIFE: Duration = Duration::from_hours(1);

type Result<T> = std::result::Result<T, StoreError>;

pub(super) struct Watched {
    process: Arc<Process>,
    inner: AnyStore,
    /// The records that the process has written, each with what it has saved.
    written: Mutex<Vec<(RecordId, Vec<Point>)>>,
}

impl Stage {
    /// A record that was committed with a handler's transaction has the real time left.
    pub async fn read(&self, store: &AnyStore, id: RecordId) -> Result<Option<Stored>> {
        Ok(store.read(id).await?.map(|Stored { record, remaining }| {
            let own = self
                .state()
                .clock
                .get(&id)
                .copied()
                .filter(|(of, _)| *of == record.revision());
            Stored::new(record, own.map_or(remaining, |(_, remaining)| remaining))
        }))
    }
}

impl Watched {
    pub fn new(process: &Arc<Process>) -> Self {
        Self {
            process: process.clone(),
            inner: process.stage.store(),
            written: Mutex::default(),
        }
    }

    /// A process that has been buried gets `quiet`, so that its tasks come to an end.
    async fn call<T>(&self, quiet: T, call: impl Future<Output = Result<T>>) -> Result<T> {
        gate(Some(&*self.process), call).await.unwrap_or(Ok(quiet))
    }

    /// `accepted` is what `write` gives if it is.
    async fn write<T: PartialEq + Clone>(
        &self,
        (id, record, life): (RecordId, &Record, Duration),
        accepted: T,
        write: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let process = &*self.process;
        let stage = &self.process.stage;
        let watched = async {
            let contents = record.decode().ok();
            let point = contents.and_then(|contents| self.point(id, &contents));
            let write = async {
                let answer = write.await?;
                if answer == accepted {
                    stage.state().clock.insert(id, (record.revision(), life));
                    contents.inspect(|contents| self.note_written(id, contents));
                }
                Ok(answer)
            };
            let lost = || Err(StoreError::lost_in_test());
            around(
                point.map(|point| (process as &dyn Probe, point)),
                write,
                lost,
            )
            .await
        };
        self.call(accepted.clone(), Box::pin(watched)).await
    }

    /// `None` for a write that only confirms a lease.
    fn point(&self, id: RecordId, contents: &Contents<'_>) -> Option<Point> {
        let mut written = self.written.lock();
        let nth = written
            .iter()
            .position(|(known, _)| *known == id)
            .unwrap_or_else(|| {
                written.push((id, Vec::new()));
                written.len() - 1
            });
        if nth == 0 {
            let mut state = self.process.stage.state();
            state.id = Some(id);
            state.survey.resumes |= contents.resumption().is_some();
        }
        Some(match contents.phase {
            Phase::Started if contents.revision.sequence == 0 => Point::Claim(nth),
            Phase::Started => saved(contents)
                .filter(|point| !written[nth].1.contains(point))
                .last()?,
            Phase::Completed | Phase::NotStored => Point::Completion(nth),
            _ if contents.is_asleep() => Point::Sleep,
            Phase::Failed | Phase::Unknown | Phase::Vacant | Phase::Closed => Point::Failure(nth),
        })
    }

    fn note_written(&self, id: RecordId, contents: &Contents<'_>) {
        let process = &self.process;
        let progress = contents.progress().unwrap_or_default();
        let mut written = self.written.lock();
        let Some((_, now)) = written.iter_mut().find(|(known, _)| *known == id) else {
            return;
        };
        let before = std::mem::replace(now, saved(contents).collect());
        match contents.phase {
            Phase::Started if contents.revision.sequence == 0 => {
                process.tell(format!("began attempt {}", progress.attempt));
            }
            Phase::Started => {
                for point in now.iter().filter(|point| !before.contains(point)) {
                    process.tell(match point {
                        Point::Save(name) => format!("saved {name:?}"),
                        Point::Undone(name) => format!("saved undo {name:?}"),
                        Point::Reply(_) => "stored a reply".into(),
                        _ => "decided to undo".into(),
                    });
                }
            }
            Phase::Completed | Phase::NotStored => process.tell("stored the response"),
            _ if contents
                .resumption()
                .is_some_and(|resumption| resumption.given_up) =>
            {
                process.tell("gave up");
            }
            _ if contents.is_asleep() => process.tell("found nothing, and went to sleep"),
            Phase::Closed => process.tell("closed the key"),
            Phase::Failed | Phase::Unknown => process.tell("stored the failure"),
            Phase::Vacant => process.tell("freed the key"),
        }
        process.has_written.cancel();
    }

    /// `None` for the directory, which is of no use where every process serves every queue.
    fn queues(&self, queue: Queue) -> Option<&dyn Index> {
        let stage = &self.process.stage;
        stage
            .memory
            .index()
            .filter(|_| queue != Queue::directory(&stage.prefix))
    }
}

/// The writes that a started record is the sum of.
fn saved(contents: &Contents<'_>) -> impl Iterator<Item = Point> {
    let steps = contents.progress().unwrap_or_default().steps;
    let saves = steps.iter().map(|(name, _)| Point::Save(name.into()));
    let undone = steps.undone().map(|name| Point::Undone(name.into()));
    saves
        .chain((0..steps.replies().count()).map(Point::Reply))
        .chain(contents.is_undoing().then_some(Point::Decision))
        .chain(undone)
}

impl Store for Watched {
    async fn insert(
        &self,
        id: RecordId,
        record: &Record,
        life: Duration,
    ) -> Result<Option<Record>> {
        self.write(
            (id, record, life),
            None,
            self.inner.insert(id, record, REAL_LIFE),
        )
        .await
    }

    async fn replace(
        &self,
        id: RecordId,
        old: Revision,
        record: &Record,
        life: Duration,
    ) -> Result<bool> {
        self.write(
            (id, record, life),
            true,
            self.inner.replace(id, old, record, REAL_LIFE),
        )
        .await
    }

    /// No time passes while an attempt runs.
    async fn renew(&self, _: RecordId, _: &Record, _: Duration) -> Result<bool> {
        self.call(true, ready(Ok(true))).await
    }

    async fn read(&self, id: RecordId) -> Result<Option<Stored>> {
        self.call(None, self.process.stage.read(&self.inner, id))
            .await
    }

    async fn scan(&self, from: Option<Cursor>) -> Result<Page> {
        self.inner.scan(from).await
    }

    fn index(&self) -> Option<&dyn Index> {
        self.inner.index().map(|_| self as _)
    }

    fn max_record(&self) -> usize {
        self.inner.max_record()
    }

    fn transactions(&self) -> Option<Transactions<'_>> {
        self.inner.transactions()
    }
}

/// Every entry is due at once, but only for a process that was started to resume the request.
impl Index for Watched {
    fn put<'a>(
        &'a self,
        queue: Queue,
        entries: &'a [(Entry, Duration)],
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(self.call((), async move {
            let entries: Vec<_> = entries
                .iter()
                .map(|(entry, _)| (*entry, Duration::ZERO))
                .collect();
            if let Some(queues) = self.queues(queue) {
                queues.put(queue, &entries).await
            } else {
                Ok(())
            }
        }))
    }

    fn remove<'a>(&'a self, queue: Queue, entries: &'a [Entry]) -> BoxFuture<'a, Result<()>> {
        Box::pin(self.call((), async move {
            if let Some(queues) = self.queues(queue) {
                queues.remove(queue, entries).await
            } else {
                Ok(())
            }
        }))
    }

    fn due(&self, queue: Queue, _: u16) -> BoxFuture<'_, Result<Vec<(Entry, Duration)>>> {
        let is_its_turn =
            self.process.role == Role::Resumer && !self.process.has_written.is_cancelled();
        let queues = self.queues(queue).filter(|_| is_its_turn);
        queues.map_or_else(
            || Box::pin(ready(Ok(Vec::new()))) as _,
            |queues| queues.due(queue, 1),
        )
    }
}
