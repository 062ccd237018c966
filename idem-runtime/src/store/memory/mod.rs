//! The store for one process.

mod queues;

use std::{
    collections::hash_map::Entry,
    fmt,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use foldhash::HashMap;
use futures_util::future::BoxFuture;
use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;

use self::queues::Queues;
use super::{
    Cursor, Index, IndexedWrite, IndexedWrites, Page, Record, Revision, Store, StoreError, Stored,
    WriteResult,
};
use crate::format::{id::RecordId, record::RecordBytes, wire::millis};

/// What a record costs beyond its bytes: its slot in a half-empty table, and its allocation.
const OVERHEAD: usize = 112;
/// Every shard is swept once in about this time, one at a time, so no request waits for long.
const SWEEP_PERIOD: Duration = Duration::from_secs(1);

/// Keeps records in this process's memory: for tests, and for one instance that may forget its
/// keys when it restarts.
///
/// Expired records are freed in the background. When the store is full it refuses new keys, and
/// never evicts a live record. Clones share their records.
#[derive(Clone)]
pub struct MemoryStore(Arc<MemoryTable>);

struct MemoryTable {
    /// One for each first byte of an id.
    shards: [Mutex<Shard>; 256],
    used: AtomicUsize,
    capacity: usize,
    epoch: Instant,
    sweeping: AtomicBool,
    queues: Queues,
}

#[derive(Default)]
struct Shard {
    slots: HashMap<RecordId, Slot>,
    /// No record here expires before this.
    earliest: u64,
}

struct Slot {
    record: RecordBytes,
    /// Milliseconds after the epoch.
    expires: u64,
}

impl MemoryStore {
    /// A store that holds up to 512 MiB.
    #[must_use]
    pub fn new() -> Self {
        Self::with_capacity(512 << 20)
    }

    /// A store that refuses new keys once it holds `bytes`, overhead included. Attempts that are
    /// running at that moment still store their responses.
    #[must_use]
    pub fn with_capacity(bytes: usize) -> Self {
        Self(Arc::new(MemoryTable {
            shards: std::array::from_fn(|_| Mutex::default()),
            used: AtomicUsize::new(0),
            capacity: bytes,
            epoch: Instant::now(),
            sweeping: AtomicBool::new(false),
            queues: Queues::default(),
        }))
    }

    /// The bytes in use, as counted against the capacity.
    #[must_use]
    pub fn used(&self) -> usize {
        self.0.used.load(Relaxed)
    }

    /// Starts with the first record, since a store may be built outside a runtime.
    fn start_sweeper(&self) {
        if !self.0.sweeping.load(Relaxed)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
            && !self.0.sweeping.swap(true, Relaxed)
        {
            runtime.spawn(Sweeper(Arc::downgrade(&self.0)).run());
        }
    }
}

impl Default for MemoryStore {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore")
            .field("used", &self.used())
            .field("capacity", &self.0.capacity)
            .finish()
    }
}

impl MemoryTable {
    fn now(&self) -> u64 {
        millis(self.epoch.elapsed())
    }

    fn shard(&self, id: RecordId) -> MutexGuard<'_, Shard> {
        self.shards[usize::from(id.as_bytes()[0])].lock()
    }

    fn overwrite(&self, slot: &mut Slot, new: Slot) {
        // Wrapping, so that one addition also serves for a record that shrinks.
        self.used
            .fetch_add(new.cost().wrapping_sub(slot.cost()), Relaxed);
        *slot = new;
    }

    /// Returns whether there was anything to look at.
    fn sweep(&self, shard: &Mutex<Shard>) -> bool {
        let now = self.now();
        let mut shard = shard.lock();
        if now < shard.earliest {
            return false;
        }
        let expired: Vec<_> = shard
            .slots
            .extract_if(|_, slot| slot.expires <= now)
            .collect();
        shard.earliest = shard
            .slots
            .values()
            .map(|slot| slot.expires)
            .min()
            .unwrap_or(u64::MAX);
        if shard.slots.len() < shard.slots.capacity() / 4 {
            shard.slots.shrink_to_fit();
        }
        drop(shard);
        self.used.fetch_sub(
            expired.into_iter().map(|(_, slot)| slot.cost()).sum(),
            Relaxed,
        );
        true
    }
}

impl Slot {
    fn new(record: &Record, now: u64, life: Duration) -> Self {
        Self {
            record: record.share(),
            expires: now.saturating_add(millis(life)),
        }
    }

    fn cost(&self) -> usize {
        self.record.len() + OVERHEAD
    }

    fn live(&self, now: u64) -> Option<Stored> {
        (self.expires > now).then(|| {
            Stored::new(
                Record::from_shared(&self.record),
                Duration::from_millis(self.expires - now),
            )
        })
    }
}

impl Store for MemoryStore {
    async fn insert(
        &self,
        id: RecordId,
        record: &Record,
        life: Duration,
    ) -> Result<Option<Record>, StoreError> {
        self.start_sweeper();
        let now = self.0.now();
        let shard = &mut *self.0.shard(id);
        let entry = match shard.slots.entry(id) {
            Entry::Occupied(found) if found.get().expires > now => {
                return Ok(Some(Record::from_shared(&found.get().record)));
            }
            entry => entry,
        };
        let new = Slot::new(record, now, life);
        shard.earliest = shard.earliest.min(new.expires);
        match entry {
            Entry::Occupied(mut expired) => self.0.overwrite(expired.get_mut(), new),
            Entry::Vacant(_) if self.used() + new.cost() > self.0.capacity => {
                return Err(StoreError::full());
            }
            Entry::Vacant(vacant) => _ = self.0.used.fetch_add(vacant.insert(new).cost(), Relaxed),
        }
        Ok(None)
    }

    async fn replace(
        &self,
        id: RecordId,
        expected: Revision,
        record: &Record,
        life: Duration,
    ) -> Result<bool, StoreError> {
        let now = self.0.now();
        let shard = &mut *self.0.shard(id);
        match shard.slots.get_mut(&id) {
            Some(slot)
                if slot.expires > now
                    && Record::from_shared(&slot.record).revision() == expected =>
            {
                self.0.overwrite(slot, Slot::new(record, now, life));
                shard.earliest = shard.earliest.min(slot.expires);
                Ok(true)
            }
            _ => Ok(false),
        }
    }

    async fn read(&self, id: RecordId) -> Result<Option<Stored>, StoreError> {
        Ok(self
            .0
            .shard(id)
            .slots
            .get(&id)
            .and_then(|slot| slot.live(self.0.now())))
    }

    async fn scan(&self, from: Option<Cursor>) -> Result<Page, StoreError> {
        let index = from
            .and_then(|cursor| cursor.as_bytes().first().copied())
            .unwrap_or(0);
        let now = self.0.now();
        let shard = self.0.shards[usize::from(index)].lock();
        let records = shard
            .slots
            .iter()
            .filter_map(|(id, slot)| Some((*id, slot.live(now)?)))
            .collect();
        Ok(Page::new(
            records,
            index.checked_add(1).map(|next| Cursor::from_bytes(&[next])),
        ))
    }

    fn index(&self) -> Option<&dyn Index> {
        Some(&self.0.queues)
    }

    fn indexed_writes(&self) -> Option<&dyn IndexedWrites> {
        Some(self)
    }
}

impl IndexedWrites for MemoryStore {
    /// No call in it ever waits, so it cannot be dropped halfway.
    fn write(
        &self,
        indexed: IndexedWrite,
    ) -> BoxFuture<'_, Result<Option<WriteResult>, StoreError>> {
        let IndexedWrite { id, write, change } = indexed;
        Box::pin(async move {
            let result = match write.expected {
                None => WriteResult::of_insert(self.insert(id, &write.record, write.life).await?),
                Some(old) => {
                    WriteResult::of_replace(self.replace(id, old, &write.record, write.life).await?)
                }
            };
            if let WriteResult::Accepted = result {
                self.0.queues.change(
                    change.queue,
                    change.list.as_slice(),
                    change.unlist.as_slice(),
                );
            }
            Ok(Some(result))
        })
    }
}

struct Sweeper(Weak<MemoryTable>);

impl Sweeper {
    async fn run(self) {
        loop {
            tokio::time::sleep(SWEEP_PERIOD).await;
            let Some(shared) = self.0.upgrade() else {
                return;
            };
            for shard in &shared.shards {
                if shared.sweep(shard) {
                    tokio::time::sleep(Duration::from_millis(1)).await;
                }
            }
        }
    }
}

/// Runs when the runtime shuts down, so that the next one to use the store starts its own sweeper.
impl Drop for Sweeper {
    fn drop(&mut self) {
        if let Some(shared) = self.0.upgrade() {
            shared.sweeping.store(false, Relaxed);
        }
    }
}
