//! The Redis store's index: one sorted set for each queue.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use futures_util::future::BoxFuture;
use redis::{RedisError, Value};

use super::{
    RedisStore,
    call::{Call, To, Wait},
    scripts::{DUE, PUT, REPLACE_INDEXED, queue_key},
};
use crate::{
    format::{wire::millis, write::Write},
    store::{Entry, Index, IndexedWrite, IndexedWrites, Queue, StoreError, WriteResult},
};

impl IndexedWrites for RedisStore {
    fn write(
        &self,
        indexed: IndexedWrite,
    ) -> BoxFuture<'_, Result<Option<WriteResult>, StoreError>> {
        let IndexedWrite { id, write, change } = indexed;
        Box::pin(async move {
            let Write {
                expected,
                record,
                life,
            } = write;
            let result = match expected {
                None => self
                    .claim(id, &record, life, Some(&change))
                    .await
                    .map(WriteResult::of_insert),
                Some(expected) => {
                    let expected = expected.to_bytes();
                    let bytes = [&expected, record.as_bytes()];
                    let set = self.set_with(
                        &REPLACE_INDEXED,
                        id,
                        bytes,
                        life,
                        Some(&change),
                        Wait::of(&record),
                    );
                    set.await
                        .map(WriteResult::of_replace)
                        .map_err(StoreError::from)
                }
            };
            match result {
                Err(error) if is_cross_slot(&error) => {
                    self.keeps_keys_apart.store(true, Relaxed);
                    Ok(None)
                }
                result => result.map(Some),
            }
        })
    }
}

fn is_cross_slot(error: &StoreError) -> bool {
    error
        .cause()
        .downcast_ref::<RedisError>()
        .and_then(RedisError::code)
        == Some("CROSSSLOT")
}

impl Index for RedisStore {
    /// It waits for replicas, so that a failover keeps no claim without its entry.
    fn put<'a>(
        &'a self,
        queue: Queue,
        entries: &'a [(Entry, Duration)],
    ) -> BoxFuture<'a, Result<(), StoreError>> {
        Box::pin(async move {
            let delays: Vec<_> = entries
                .iter()
                .map(|(_, delay)| millis(*delay).to_string())
                .collect();
            let pairs = delays.iter().zip(entries);
            let args: Vec<_> = pairs
                .flat_map(|(delay, (entry, _))| [delay.as_bytes(), entry.as_bytes()])
                .collect();
            self.eval::<Value>(&PUT, &[&queue_key(queue)], &args, Wait::OrRefuse)
                .await?;
            Ok(())
        })
    }

    fn remove<'a>(
        &'a self,
        queue: Queue,
        entries: &'a [Entry],
    ) -> BoxFuture<'a, Result<(), StoreError>> {
        Box::pin(async move {
            let key = queue_key(queue);
            let mut words = vec![&b"ZREM"[..], &key];
            words.extend(entries.iter().map(|entry| &entry.as_bytes()[..]));
            self.topology
                .call::<Value>(Call::new(&words, To::Key(&key)))
                .await?;
            Ok(())
        })
    }

    fn due(
        &self,
        queue: Queue,
        limit: u16,
    ) -> BoxFuture<'_, Result<Vec<(Entry, Duration)>, StoreError>> {
        Box::pin(async move {
            let (now, scored): (u64, Vec<(Vec<u8>, u64)>) = self
                .eval(
                    &DUE,
                    &[&queue_key(queue)],
                    &[limit.to_string().as_bytes()],
                    Wait::No,
                )
                .await?;
            let due = |(bytes, time): (Vec<u8>, u64)| {
                Some((
                    Entry::from_bytes(bytes.try_into().ok()?),
                    Duration::from_millis(now.saturating_sub(time)),
                ))
            };
            Ok(scored.into_iter().filter_map(due).collect())
        })
    }
}
