//! The index of unfinished requests: an item for each entry, ordered by a local index, which unlike
//! a global one can be read consistently.

use std::{cmp::Reverse, time::Duration};

use aws_sdk_dynamodb::types::{AttributeValue, DeleteRequest, PutRequest, WriteRequest};
use futures_util::future::{BoxFuture, try_join_all};

use super::{item, table::Table};
use crate::{
    store::{Entry, Index, Queue, StoreError},
    task::Backoff,
};

/// The most that `BatchWriteItem` takes.
const BATCH: usize = 25;
/// How often a batch is sent while DynamoDB throttles a part of it.
const BATCH_TRIES: usize = 4;

impl Index for Table {
    fn put<'a>(
        &'a self,
        queue: Queue,
        entries: &'a [(Entry, Duration)],
    ) -> BoxFuture<'a, Result<(), StoreError>> {
        let now = self.now();
        Box::pin(self.write_all(entries, move |&(entry, delay)| {
            let put = PutRequest::builder().set_item(Some(item::entry(
                queue,
                entry,
                now.saturating_add(delay),
            )));
            WriteRequest::builder()
                .set_put_request(put.build().ok())
                .build()
        }))
    }

    fn remove<'a>(
        &'a self,
        queue: Queue,
        entries: &'a [Entry],
    ) -> BoxFuture<'a, Result<(), StoreError>> {
        Box::pin(self.write_all(entries, move |&entry| {
            let delete = DeleteRequest::builder().set_key(Some(item::entry_key(queue, entry)));
            WriteRequest::builder()
                .set_delete_request(delete.build().ok())
                .build()
        }))
    }

    fn due(
        &self,
        queue: Queue,
        limit: u16,
    ) -> BoxFuture<'_, Result<Vec<(Entry, Duration)>, StoreError>> {
        Box::pin(async move {
            let now = self.now();
            let shards = (0..item::SHARDS).map(|shard| {
                let query = (self
                    .client
                    .query()
                    .table_name(&*self.name)
                    .index_name(item::DUE_INDEX))
                .key_condition_expression("pk = :shard AND due_ms <= :now")
                .expression_attribute_values(":shard", AttributeValue::S(item::shard(queue, shard)))
                .expression_attribute_values(":now", item::time(now))
                .consistent_read(true)
                .limit(limit.max(1).into());
                self.despite_a_stall(move || query.clone().send())
            });
            let replies = self.call("Query", try_join_all(shards)).await?;
            let mut due: Vec<_> = (replies.iter().flat_map(|reply| reply.items().iter()))
                .filter_map(item::read_entry)
                .map(|(entry, due)| (entry, now.saturating_sub(due)))
                .collect();
            due.sort_by_key(|(_, overdue)| Reverse(*overdue));
            due.truncate(limit.into());
            Ok(due)
        })
    }
}

impl Table {
    async fn write_all<T>(
        &self,
        all: &[T],
        request: impl Fn(&T) -> WriteRequest,
    ) -> Result<(), StoreError> {
        let batches = all
            .chunks(BATCH)
            .map(|batch| self.write_batch(batch.iter().map(&request).collect()));
        try_join_all(batches).await.map(drop)
    }

    /// A batch that is throttled in part still succeeds, and returns the rest.
    async fn write_batch(&self, mut left: Vec<WriteRequest>) -> Result<(), StoreError> {
        let mut backoff = Backoff::between(Duration::from_millis(25), Duration::from_millis(100));
        for tries_made in 0..BATCH_TRIES {
            if tries_made > 0 {
                backoff.pause().await;
            }
            let batch = self
                .client
                .batch_write_item()
                .request_items(&*self.name, left);
            let write = self.write_despite_a_stall(|| batch.clone().send());
            let reply = self.call("BatchWriteItem", write).await?;
            left = reply
                .unprocessed_items
                .into_iter()
                .flatten()
                .flat_map(|(_, left)| left)
                .collect();
            if left.is_empty() {
                return Ok(());
            }
        }
        Err(StoreError::new("DynamoDB is throttling the index's writes"))
    }
}
