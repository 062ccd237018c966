//! The SQL stores' index: rows of the same table, so that it needs no migration and no new right.
//!
//! An entry's id is `~`, its queue and itself. That sorts after every record's, so the primary key
//! finds a queue's rows without passing any other.

use std::{cmp::Reverse, time::Duration};

use foldhash::HashSet;
use futures_util::future::BoxFuture;

use super::{
    columns::signed_millis,
    dialect::{Dialect, StatementKind, TableCall},
    table::Table,
    tries::persist,
};
use crate::store::{Entry, Index, IndexedWrite, IndexedWrites, Queue, StoreError, WriteResult};

fn front(queue: Queue) -> String {
    format!("~{}", hex::encode(queue.as_bytes()))
}

fn id(front: &str, entry: &Entry) -> String {
    [front, &hex::encode(entry.as_bytes())].concat()
}

impl<D: Dialect> IndexedWrites for Table<D> {
    fn write(
        &self,
        indexed: IndexedWrite,
    ) -> BoxFuture<'_, Result<Option<WriteResult>, StoreError>> {
        let IndexedWrite {
            id: record_id,
            write,
            change,
        } = indexed;
        let front = front(change.queue);
        let is_insert = write.expected.is_none();
        let call = TableCall {
            write: Some(write),
            listed: change
                .list
                .map(|(entry, delay)| (id(&front, &entry), signed_millis(delay))),
            unlisted: change.unlist.map(|entry| id(&front, &entry)),
            ..TableCall::read(record_id)
        };
        Box::pin(async move {
            Ok(Some(if is_insert {
                WriteResult::of_insert(self.claim(call).await?)
            } else {
                WriteResult::of_replace(self.send(StatementKind::Update, call).await?)
            }))
        })
    }
}

impl<D: Dialect> Index for Table<D> {
    fn put<'a>(
        &'a self,
        queue: Queue,
        entries: &'a [(Entry, Duration)],
    ) -> BoxFuture<'a, Result<(), StoreError>> {
        let front = front(queue);
        let rows: Vec<_> = entries
            .iter()
            .map(|(entry, delay)| (id(&front, entry), signed_millis(*delay)))
            .collect();
        Box::pin(async move { persist(|| self.dialect.put_entries(&rows)).await })
    }

    fn remove<'a>(
        &'a self,
        queue: Queue,
        entries: &'a [Entry],
    ) -> BoxFuture<'a, Result<(), StoreError>> {
        let front = front(queue);
        let ids: Vec<_> = entries.iter().map(|entry| id(&front, entry)).collect();
        Box::pin(async move { persist(|| self.dialect.remove_entries(&ids)).await })
    }

    fn due(
        &self,
        queue: Queue,
        limit: u16,
    ) -> BoxFuture<'_, Result<Vec<(Entry, Duration)>, StoreError>> {
        Box::pin(async move { Ok(self.due_in(&[queue], limit).await?.concat()) })
    }

    fn due_in<'a>(
        &'a self,
        queues: &'a [Queue],
        limit: u16,
    ) -> BoxFuture<'a, Result<Vec<Vec<(Entry, Duration)>>, StoreError>> {
        Box::pin(async move {
            let fronts: Vec<_> = queues.iter().copied().map(front).collect();
            let mut rows = persist(|| self.dialect.due_entries(&fronts, limit)).await?;
            let mut seen = HashSet::default();
            rows.retain(|(id, _)| seen.insert(id.clone()));
            rows.sort_by_key(|(_, overdue)| Reverse(*overdue));
            let entry = |front: &str, (id, overdue): &(String, i64)| {
                let bytes = hex::decode(id.strip_prefix(front)?).ok()?.try_into().ok()?;
                Some((
                    Entry::from_bytes(bytes),
                    Duration::from_millis((*overdue).try_into().unwrap_or(0)),
                ))
            };
            let due = |front: &String| {
                rows.iter()
                    .filter_map(|row| entry(front, row))
                    .take(limit.into())
                    .collect()
            };
            Ok(fronts.iter().map(due).collect())
        })
    }
}
