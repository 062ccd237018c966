//! The memory store's index.

use std::{collections::BTreeSet, future::ready, time::Duration};

use foldhash::HashMap;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::store::{Entry, Index, Queue, StoreError};

#[derive(Default)]
pub(super) struct Queues(Mutex<HashMap<Queue, Entries>>);

#[derive(Default)]
struct Entries {
    times: HashMap<Entry, Instant>,
    by_time: BTreeSet<(Instant, Entry)>,
}

impl Entries {
    fn remove(&mut self, entry: Entry) {
        if let Some(time) = self.times.remove(&entry) {
            self.by_time.remove(&(time, entry));
        }
    }
}

impl Queues {
    pub fn change(&self, queue: Queue, listed: &[(Entry, Duration)], unlisted: &[Entry]) {
        let mut queues = self.0.lock();
        let queue = queues.entry(queue).or_default();
        for &(entry, delay) in listed {
            queue.remove(entry);
            // A time past the clock's end is never due.
            if let Some(time) = Instant::now().checked_add(delay) {
                queue.times.insert(entry, time);
                queue.by_time.insert((time, entry));
            }
        }
        for entry in unlisted {
            queue.remove(*entry);
        }
    }
}

impl Index for Queues {
    fn put<'a>(
        &'a self,
        queue: Queue,
        entries: &'a [(Entry, Duration)],
    ) -> BoxFuture<'a, Result<(), StoreError>> {
        self.change(queue, entries, &[]);
        Box::pin(ready(Ok(())))
    }

    fn remove<'a>(
        &'a self,
        queue: Queue,
        entries: &'a [Entry],
    ) -> BoxFuture<'a, Result<(), StoreError>> {
        self.change(queue, &[], entries);
        Box::pin(ready(Ok(())))
    }

    fn due(
        &self,
        queue: Queue,
        limit: u16,
    ) -> BoxFuture<'_, Result<Vec<(Entry, Duration)>, StoreError>> {
        let now = Instant::now();
        let queues = self.0.lock();
        let entries = queues
            .get(&queue)
            .into_iter()
            .flat_map(|queue| &queue.by_time);
        let due =
            entries.map_while(|(time, entry)| Some((*entry, now.checked_duration_since(*time)?)));
        Box::pin(ready(Ok(due.take(limit.into()).collect())))
    }
}
