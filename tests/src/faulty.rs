//! A store that fails on demand, over a real one. It is also an outside author's store.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use futures_util::future::BoxFuture;
use idem_runtime::{
    RecordId,
    store::{
        AnyStore, Cursor, Entry, Index, Page, Queue, Record, Revision, Store, StoreError, Stored,
        Transactions,
    },
};
use tokio::time::Instant;

#[derive(Debug, Clone, Copy)]
pub enum Op {
    Insert,
    Replace,
    Renew,
    Read,
    Put,
    Remove,
    Due,
}

#[derive(Debug, Clone, Copy, Default)]
pub enum Fault {
    #[default]
    None,
    /// Not applied, though the caller cannot know that.
    Fails,
    LosesReply,
    /// Applied twice, with the second reply.
    Repeats,
    Hangs,
}

#[derive(Clone)]
pub struct Faulty {
    inner: AnyStore,
    has_index: bool,
    max_record: usize,
    ops: Arc<Mutex<[(Fault, usize); 7]>>,
    distance: Arc<Mutex<Duration>>,
    /// What each call takes, and when the last in the queue will have ended.
    queue: Option<(Duration, Arc<Mutex<Instant>>)>,
}

impl Faulty {
    pub fn over(inner: &AnyStore) -> Self {
        Self {
            inner: inner.clone(),
            has_index: false,
            max_record: inner.max_record(),
            ops: Arc::default(),
            distance: Arc::default(),
            queue: None,
        }
    }

    pub fn with_index(self) -> Self {
        Self {
            has_index: true,
            ..self
        }
    }

    pub fn with_max_record(self, max_record: usize) -> Self {
        Self { max_record, ..self }
    }

    /// It serves one call after another, and takes as long over one that was given up on.
    pub fn taking(self, each: Duration) -> Self {
        Self {
            queue: Some((each, Arc::new(Instant::now().into()))),
            ..self
        }
    }

    /// Each call takes this long, however many there are.
    pub fn away(self, distance: Duration) -> Self {
        Self {
            distance: Arc::new(distance.into()),
            ..self
        }
    }

    /// Changes the distance of a store that is in use.
    pub fn move_to(&self, distance: Duration) {
        *self.distance.lock().unwrap() = distance;
    }

    pub fn set(&self, op: Op, fault: Fault) {
        self.ops.lock().unwrap()[op as usize].0 = fault;
    }

    /// No call is answered from now on, so to its peers the process has crashed.
    pub fn cut_off(&self) {
        self.ops
            .lock()
            .unwrap()
            .iter_mut()
            .for_each(|(fault, _)| *fault = Fault::Hangs);
    }

    /// How many calls have started.
    pub fn calls(&self, op: Op) -> usize {
        self.ops.lock().unwrap()[op as usize].1
    }

    async fn call<T, F: Future<Output = Result<T, StoreError>>>(
        &self,
        op: Op,
        call: impl Fn() -> F,
    ) -> Result<T, StoreError> {
        let fault = {
            let (fault, calls) = &mut self.ops.lock().unwrap()[op as usize];
            *calls += 1;
            *fault
        };
        let distance = *self.distance.lock().unwrap();
        if !distance.is_zero() {
            tokio::time::sleep(distance).await;
        }
        if let Some((each, last)) = &self.queue {
            let end = {
                let mut last = last.lock().unwrap();
                *last = Instant::now().max(*last) + *each;
                *last
            };
            tokio::time::sleep_until(end).await;
        }
        if matches!(fault, Fault::LosesReply | Fault::Repeats) {
            call().await?;
        }
        match fault {
            Fault::None | Fault::Repeats => call().await,
            Fault::Fails | Fault::LosesReply => Err(StoreError::new("an injected fault")),
            Fault::Hangs => std::future::pending().await,
        }
    }
}

impl Store for Faulty {
    async fn insert(
        &self,
        id: RecordId,
        record: &Record,
        life: Duration,
    ) -> Result<Option<Record>, StoreError> {
        self.call(Op::Insert, || self.inner.insert(id, record, life))
            .await
    }

    async fn replace(
        &self,
        id: RecordId,
        expected: Revision,
        record: &Record,
        life: Duration,
    ) -> Result<bool, StoreError> {
        self.call(Op::Replace, || {
            self.inner.replace(id, expected, record, life)
        })
        .await
    }

    async fn renew(
        &self,
        id: RecordId,
        record: &Record,
        life: Duration,
    ) -> Result<bool, StoreError> {
        self.call(Op::Renew, || self.inner.renew(id, record, life))
            .await
    }

    async fn read(&self, id: RecordId) -> Result<Option<Stored>, StoreError> {
        self.call(Op::Read, || self.inner.read(id)).await
    }

    async fn scan(&self, from: Option<Cursor>) -> Result<Page, StoreError> {
        self.inner.scan(from).await
    }

    fn index(&self) -> Option<&dyn Index> {
        self.has_index.then_some(self)
    }

    fn clock_skew(&self) -> Duration {
        self.inner.clock_skew()
    }

    fn max_record(&self) -> usize {
        self.max_record
    }

    fn transactions(&self) -> Option<Transactions<'_>> {
        self.inner.transactions()
    }
}

impl Index for Faulty {
    fn put<'a>(
        &'a self,
        queue: Queue,
        entries: &'a [(Entry, Duration)],
    ) -> BoxFuture<'a, Result<(), StoreError>> {
        Box::pin(self.call(Op::Put, move || {
            self.inner.index().unwrap().put(queue, entries)
        }))
    }

    fn remove<'a>(
        &'a self,
        queue: Queue,
        entries: &'a [Entry],
    ) -> BoxFuture<'a, Result<(), StoreError>> {
        Box::pin(self.call(Op::Remove, move || {
            self.inner.index().unwrap().remove(queue, entries)
        }))
    }

    fn due(
        &self,
        queue: Queue,
        limit: u16,
    ) -> BoxFuture<'_, Result<Vec<(Entry, Duration)>, StoreError>> {
        Box::pin(self.call(Op::Due, move || {
            self.inner.index().unwrap().due(queue, limit)
        }))
    }
}
