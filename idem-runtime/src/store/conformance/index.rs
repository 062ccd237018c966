//! The rules of an [`Index`].

use std::{collections::HashSet, time::Duration};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::{Checked, LONG, SHORT, SLACK, scan};
use crate::{
    format::id::RecordId,
    store::{Entry, Index, Queue, Store},
};

/// A new queue, whose calls must not fail.
struct CheckedQueue<'a>(&'a dyn Index, Queue);

impl<'a> CheckedQueue<'a> {
    fn new(index: &'a dyn Index) -> Self {
        Self(
            index,
            Queue::derive("conformance", &RecordId::random().to_string()),
        )
    }

    async fn put(&self, entries: &[Entry], delay: Duration) {
        let entries: Vec<_> = entries.iter().map(|entry| (*entry, delay)).collect();
        self.0.put(self.1, &entries).await.expect("`put` failed");
    }

    async fn remove(&self, entries: &[Entry]) {
        self.0
            .remove(self.1, entries)
            .await
            .expect("`remove` failed");
    }

    async fn timed(&self, limit: u16) -> Vec<(Entry, Duration)> {
        self.0.due(self.1, limit).await.expect("`due` failed")
    }

    async fn due(&self, limit: u16) -> Vec<Entry> {
        self.timed(limit)
            .await
            .into_iter()
            .map(|(entry, _)| entry)
            .collect()
    }
}

fn entry() -> Entry {
    Entry::fresh(RecordId::random())
}

pub(super) async fn run(store: &Checked<impl Store>, index: &dyn Index) {
    entries_fall_due_in_order(CheckedQueue::new(index)).await;
    an_entry_is_moved_and_removed_alone(CheckedQueue::new(index), CheckedQueue::new(index)).await;
    many_entries_come_back_whole(store, CheckedQueue::new(index)).await;
    queues_are_looked_at_together([(); 3].map(|()| CheckedQueue::new(index))).await;
}

async fn queues_are_looked_at_together([crowded, empty, other]: [CheckedQueue<'_>; 3]) {
    let lone = entry();
    crowded
        .put(&[entry(), entry(), entry()], Duration::ZERO)
        .await;
    other.put(&[lone], Duration::ZERO).await;
    let due = other
        .0
        .due_in(&[crowded.1, empty.1, other.1], 2)
        .await
        .expect("`due_in` failed");
    assert_eq!(
        due.iter().map(Vec::len).collect::<Vec<_>>(),
        [2, 0, 1],
        "`due_in` has a limit for each queue"
    );
    assert_eq!(due[2][0].0, lone, "`due_in` keeps queues apart");
}

async fn entries_fall_due_in_order(queue: CheckedQueue<'_>) {
    assert_eq!(queue.due(9).await, [], "a new queue is empty");
    let [soon, now, late] = [1, 2, 3].map(|byte| Entry::from_bytes([byte; 24]));
    let since = Instant::now();
    let delays = [
        (soon, SHORT),
        (now, Duration::ZERO),
        (late, Duration::from_hours(100 * 365 * 24)),
    ];
    queue.0.put(queue.1, &delays).await.expect("`put` failed");
    assert_eq!(
        queue.due(1).await,
        [now],
        "an entry with no delay is due at once"
    );
    while !queue.due(9).await.contains(&soon) {
        assert!(since.elapsed() < SLACK, "an entry falls due");
        sleep(SHORT / 20).await;
    }
    let tolerance = Duration::from_millis(5);
    assert!(
        since.elapsed() + tolerance >= SHORT,
        "an entry is not due before its delay has passed"
    );
    assert_eq!(
        queue.due(9).await,
        [now, soon],
        "`due` gives the longest due first, and removes nothing"
    );
    let [(first, overdue)] = queue.timed(1).await[..] else {
        panic!("`due` keeps to its limit")
    };
    assert_eq!(first, now, "the limit keeps the longest due");
    assert!(
        overdue >= SHORT / 2 && overdue <= since.elapsed() + tolerance,
        "`due` says for how long: not {overdue:?}"
    );
    queue.remove(&[soon, now, late]).await;
}

async fn an_entry_is_moved_and_removed_alone(queue: CheckedQueue<'_>, other: CheckedQueue<'_>) {
    let one = entry();
    let twin = Entry::fresh(one.id());
    queue.put(&[one, twin], Duration::ZERO).await;
    assert_eq!(other.due(9).await, [], "queues are apart");
    queue.put(&[one], LONG).await;
    assert_eq!(
        queue.due(9).await,
        [twin],
        "`put` moves an entry later, and only that one"
    );
    other.remove(&[twin]).await;
    assert_eq!(queue.due(9).await, [twin], "`remove` keeps to its queue");
    queue.remove(&[twin, entry()]).await;
    queue.put(&[one], Duration::ZERO).await;
    assert_eq!(
        queue.due(9).await,
        [one],
        "`put` moves an entry earlier, and `remove` takes only its own"
    );
    queue.remove(&[one]).await;
    assert_eq!(queue.due(9).await, [], "a removed entry is gone");
}

async fn many_entries_come_back_whole(store: &Checked<impl Store>, queue: CheckedQueue<'_>) {
    let every_byte = (0..=u8::MAX).map(|byte| Entry::from_bytes([byte; 24]));
    let entries: Vec<_> = every_byte
        .chain(std::iter::repeat_with(entry).take(256))
        .collect();
    join_all(
        entries
            .chunks(256)
            .chain(entries.chunks(100))
            .map(|some| queue.put(some, Duration::ZERO)),
    )
    .await;
    let due = queue.due(1000).await;
    assert_eq!(
        due.len(),
        entries.len(),
        "an entry that is put twice is there once"
    );
    assert_eq!(
        HashSet::<_>::from_iter(&due),
        HashSet::from_iter(&entries),
        "entries come back whole"
    );
    let records = scan(store).await;
    assert!(
        entries[256..]
            .iter()
            .all(|entry| !records.contains_key(&entry.id())),
        "a scan leaves entries out"
    );
    join_all(entries.chunks(256).map(|some| queue.remove(some))).await;
    assert_eq!(queue.due(9).await, [], "`remove` takes 256 entries at once");
}
