//! The Redis store's index: one sorted set for each queue.

use std::time::Duration;

use futures_util::future::BoxFuture;
use redis::Value;

use super::{
    RedisStore,
    call::{Call, To, Wait},
    scripts::{DUE, PUT, queue_key},
};
use crate::{
    format::{id::RecordId, wire::millis},
    store::{Entry, Index, Listed, Queue, Record, StoreError, Together},
};

impl Together for RedisStore {
    fn insert_listed<'a>(
        &'a self,
        id: RecordId,
        record: &'a Record,
        life: Duration,
        listed: Listed,
    ) -> BoxFuture<'a, Result<Option<Record>, StoreError>> {
        Box::pin(async move { self.claim(id, record, life, Some(&listed)).await })
    }
}

impl Index for RedisStore {
    /// It waits for replicas, so that a failover keeps no claim without its entry.
    fn put<'a>(
        &'a self,
        queue: Queue,
        entries: &'a [(Entry, Duration)],
    ) -> BoxFuture<'a, Result<(), StoreError>> {
        Box::pin(async move {
            let delays: Vec<_> = entries.iter().map(|(_, delay)| millis(*delay).to_string()).collect();
            let pairs = delays.iter().zip(entries);
            let args: Vec<_> =
                pairs.flat_map(|(delay, (entry, _))| [delay.as_bytes(), entry.as_bytes()]).collect();
            self.eval::<Value>(&PUT, &queue_key(queue), &args, Wait::OrRefuse).await?;
            Ok(())
        })
    }

    fn remove<'a>(&'a self, queue: Queue, entries: &'a [Entry]) -> BoxFuture<'a, Result<(), StoreError>> {
        Box::pin(async move {
            let key = queue_key(queue);
            let mut words = vec![&b"ZREM"[..], &key];
            words.extend(entries.iter().map(|entry| &entry.as_bytes()[..]));
            self.topology.call::<Value>(Call::new(&words, To::Key(&key))).await?;
            Ok(())
        })
    }

    fn due(&self, queue: Queue, limit: u16) -> BoxFuture<'_, Result<Vec<(Entry, Duration)>, StoreError>> {
        Box::pin(async move {
            let (now, scored): (u64, Vec<(Vec<u8>, u64)>) =
                self.eval(&DUE, &queue_key(queue), &[limit.to_string().as_bytes()], Wait::No).await?;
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
