//! The store as the engine calls it: every call has the deadline and is measured, and records are
//! sealed and opened.

use std::{borrow::Cow, future::poll_fn, task::Poll, time::Duration};

use futures_util::future::BoxFuture;
use tokio::time::timeout;

use super::{
    AnyStore, Cursor, Entry, Ids, Index, IndexChange, IndexedWrite, OpenTransaction, Page, Queue,
    Record, Revision, StoreError, Stored, WriteResult, keys::Keys,
};
use crate::format::{
    id::RecordId,
    record::StoredResponse,
    write::{Commit, Write},
};

type Result<T> = std::result::Result<T, StoreError>;

/// What sealing, and a failure's longer numbers, may add to a record.
const GROWTH: usize = 128;
/// The largest that steps may make a record. Most stores write the whole record again for each
/// step.
const MOST_WITH_STEPS: usize = 16 << 20;
/// How many deadlines a commit gets. It is several round trips, and giving up on it makes an
/// outcome unknown.
const COMMIT_PATIENCE: u32 = 3;
const LONGEST_SKEW: Duration = Duration::from_hours(24);

#[derive(Clone)]
pub(crate) struct TimedStore {
    pub inner: AnyStore,
    pub deadline: Duration,
    pub keys: Keys,
    /// Every record is written to live this much longer, so that no clock ends a lease or a `ttl`
    /// early.
    pub clock_skew: Duration,
    /// The most bytes that a plain record may have.
    pub room: usize,
}

impl TimedStore {
    pub fn new(inner: AnyStore, deadline: Duration) -> Self {
        let clock_skew = inner.0.clock_skew().min(LONGEST_SKEW);
        let room = inner.0.max_record().saturating_sub(GROWTH);
        Self {
            inner,
            deadline,
            keys: Keys::default(),
            clock_skew,
            room,
        }
    }

    pub fn has_room_for(&self, record: &Record) -> bool {
        record.size() <= self.room
    }

    pub fn has_room_for_response(&self, response: StoredResponse<'_>) -> bool {
        response.headers.len() + response.body.len() + GROWTH <= self.room
    }

    pub fn room_for_steps(&self) -> usize {
        self.room.min(MOST_WITH_STEPS)
    }

    pub async fn insert(
        &self,
        id: RecordId,
        record: &Record,
        life: Duration,
    ) -> Result<Option<Record>> {
        let record = self.keys.seal(id, record)?;
        let found = self
            .call(
                "insert",
                self.inner.0.insert(id, &record, life + self.clock_skew),
            )
            .await?;
        Ok(found.map(|found| self.keys.open(id, found)))
    }

    /// Whether one write can change a record and its entry, as far as is known.
    pub fn writes_with_index(&self) -> bool {
        self.inner.0.indexed_writes().is_some()
    }

    /// Makes `write` and, only if that is accepted, `change`. `None` means that neither was made,
    /// and that the caller must make them one by one.
    pub async fn write_with_index(
        &self,
        id: RecordId,
        write: &Write,
        change: &IndexChange,
    ) -> Result<Option<WriteResult>> {
        let Some(store) = self.inner.0.indexed_writes() else {
            return Ok(None);
        };
        let operation = if write.expected.is_none() {
            "insert"
        } else {
            "replace"
        };
        let record = self.keys.seal(id, &write.record)?.into_owned();
        let write = Write {
            record,
            life: write.life + self.clock_skew,
            ..*write
        };
        match self
            .call(
                operation,
                store.write(IndexedWrite {
                    id,
                    write,
                    change: *change,
                }),
            )
            .await
        {
            Ok(Some(WriteResult::Taken(found))) => {
                Ok(Some(WriteResult::Taken(self.keys.open(id, found))))
            }
            // An ending must be stored even by a role that may not remove entries.
            Err(error) if change.unlist.is_some() && !error.may_have_applied() => Ok(None),
            result => result,
        }
    }

    async fn replace(
        &self,
        id: RecordId,
        expected: Revision,
        record: &Record,
        life: Duration,
    ) -> Result<bool> {
        let record = self.keys.seal(id, record)?;
        self.call(
            "replace",
            self.inner
                .0
                .replace(id, expected, &record, life + self.clock_skew),
        )
        .await
    }

    /// Replaces `old`, and sends only what is new if it can.
    pub async fn follow(
        &self,
        id: RecordId,
        old: &Record,
        record: &Record,
        life: Duration,
    ) -> Result<bool> {
        let store = &self.inner.0;
        let life = life + self.clock_skew;
        let expected = old.revision();
        let record = self.keys.seal(id, record)?;
        let write = match &record {
            Cow::Borrowed(plain) if plain.extends(old) => {
                store.append(id, expected, plain, old.size(), life)
            }
            Cow::Borrowed(plain) if old.opened_by.is_none() => {
                store.replace_known(id, old, plain, life)
            }
            whole => store.replace(id, expected, whole, life),
        };
        self.call("replace", write).await
    }

    pub async fn send(
        &self,
        id: RecordId,
        Write {
            expected,
            record,
            life,
        }: &Write,
    ) -> Result<WriteResult> {
        match *expected {
            None => self
                .insert(id, record, *life)
                .await
                .map(WriteResult::of_insert),
            Some(expected) => self
                .replace(id, expected, record, *life)
                .await
                .map(WriteResult::of_replace),
        }
    }

    /// Returns whether the write was accepted.
    pub async fn write(&self, id: RecordId, write: &Write) -> Result<bool> {
        Ok(matches!(self.send(id, write).await?, WriteResult::Accepted))
    }

    pub async fn commit(
        &self,
        open: Box<dyn OpenTransaction>,
        ending: Option<(RecordId, &Write)>,
    ) -> Result<Commit> {
        let seal = |(id, write): (_, &Write)| {
            Ok::<_, StoreError>(Write {
                record: self.keys.seal(id, &write.record)?.into_owned(),
                ..*write
            })
        };
        let commit = open.commit(ending.map(seal).transpose()?);
        self.call_within(
            self.deadline.saturating_mul(COMMIT_PATIENCE),
            "commit",
            commit,
        )
        .await
    }

    pub async fn replace_damaged(
        &self,
        id: RecordId,
        old: &Record,
        record: &Record,
        life: Duration,
    ) -> Result<bool> {
        let record = self.keys.seal(id, record)?;
        self.call(
            "replace",
            self.inner
                .0
                .replace_damaged(id, old, &record, life + self.clock_skew),
        )
        .await
    }

    pub async fn renew(&self, id: RecordId, record: &Record, life: Duration) -> Result<bool> {
        let record = self.keys.seal(id, record)?;
        self.call(
            "renew",
            self.inner.0.renew(id, &record, life + self.clock_skew),
        )
        .await
    }

    pub async fn read(&self, id: RecordId) -> Result<Option<Stored>> {
        let found = self.call("read", self.inner.0.read(id)).await?;
        Ok(found.map(|found| Stored::new(self.keys.open(id, found.record), found.remaining)))
    }

    /// Whether the store has this very record. A write that was sent twice is refused the second
    /// time, so this tells a refusal from the echo of one's own write.
    pub async fn holds(&self, id: RecordId, record: &Record) -> Result<bool> {
        let found = self.read(id).await?;
        Ok(found.is_some_and(|found| found.record == *record))
    }

    pub async fn scan(&self, from: Option<Cursor>) -> Result<Page> {
        let mut page = self.call("scan", self.inner.0.scan(from)).await?;
        for (id, found) in &mut page.records {
            found.record = self.keys.open(*id, found.record.clone());
        }
        Ok(page)
    }

    pub async fn scan_unfinished(&self, from: Option<Cursor>) -> Result<Ids> {
        self.call("scan", self.inner.0.scan_unfinished(from)).await
    }

    pub async fn put(&self, queue: Queue, entries: &[(Entry, Duration)]) -> Result<()> {
        self.call("index_put", self.index()?.put(queue, entries))
            .await
    }

    pub async fn remove(&self, queue: Queue, entries: &[Entry]) -> Result<()> {
        self.call("index_remove", self.index()?.remove(queue, entries))
            .await
    }

    pub async fn due(&self, queue: Queue, limit: u16) -> Result<Vec<(Entry, Duration)>> {
        self.call("index_due", self.index()?.due(queue, limit))
            .await
    }

    pub async fn due_in(
        &self,
        queues: &[Queue],
        limit: u16,
    ) -> Result<Vec<Vec<(Entry, Duration)>>> {
        self.call("index_due", self.index()?.due_in(queues, limit))
            .await
    }

    pub fn index(&self) -> Result<&dyn Index> {
        self.inner.0.index().ok_or_else(|| {
            StoreError::not_applied(
                "this store has no index, which `on_crash = resume` needs: implement `Store::index`, or write `on_crash = rerun`",
            )
        })
    }

    pub fn call<T>(
        &self,
        operation: &'static str,
        call: BoxFuture<'_, Result<T>>,
    ) -> impl Future<Output = Result<T>> {
        self.call_within(self.deadline, operation, call)
    }

    /// Gives `call` its deadline. The time that a distant database takes to connect to comes on
    /// top.
    pub async fn wait<T>(
        &self,
        deadline: Duration,
        mut call: impl Future<Output = Result<T>> + Unpin,
    ) -> Result<T> {
        if let Ok(result) = timeout(deadline, &mut call).await {
            return result;
        }
        let more = self
            .inner
            .0
            .transactions()
            .map(|lent| lent.0.connecting(deadline))
            .unwrap_or_default();
        let result = if more.is_zero() {
            None
        } else {
            timeout(more.min(deadline * 3), call).await.ok()
        };
        result.unwrap_or_else(|| Err(StoreError::timed_out(deadline)))
    }

    #[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
    async fn call_within<T>(
        &self,
        deadline: Duration,
        operation: &'static str,
        mut call: BoxFuture<'_, Result<T>>,
    ) -> Result<T> {
        #[cfg(feature = "metrics")]
        let started = std::time::Instant::now();
        // A store that answers at once costs no timer.
        let result = match poll_fn(|cx| Poll::Ready(call.as_mut().poll(cx))).await {
            Poll::Ready(result) => result,
            Poll::Pending => self.wait(deadline, call).await,
        };
        #[cfg(feature = "metrics")]
        {
            metrics::histogram!("idem_store_duration_seconds", "operation" => operation)
                .record(started.elapsed());
            if let Err(error) = &result {
                errors(operation, error.label()).increment(1);
            }
        }
        result
    }
}

#[cfg(feature = "metrics")]
fn errors(operation: &'static str, kind: &'static str) -> metrics::Counter {
    metrics::counter!("idem_store_errors_total", "operation" => operation, "kind" => kind)
}

/// Has each series start at 0, so that its first event shows as an increase.
#[cfg(feature = "metrics")]
pub(crate) fn register_error_counters() {
    let records = [
        "insert", "replace", "commit", "renew", "read", "scan", "check",
    ];
    for operation in records
        .into_iter()
        .chain(["index_put", "index_remove", "index_due"])
    {
        for kind in ["timeout", "failed", "refused", "full"] {
            errors(operation, kind).increment(0);
        }
    }
}
