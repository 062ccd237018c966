//! Records and entries as items. `docs/internals/formats.md` has the layout.

use std::{collections::HashMap, time::Duration};

use aws_sdk_dynamodb::types::AttributeValue;

use crate::{
    format::{id::RecordId, wire::millis},
    store::{Entry, Queue, Record, Stored},
};

pub(super) type Item = HashMap<String, AttributeValue>;

pub(super) const PARTITION_KEY: &str = "pk";
pub(super) const SORT_KEY: &str = "sk";
/// Only entries have it, so the local index on it holds no record.
pub(super) const DUE: &str = "due_ms";
pub(super) const DUE_INDEX: &str = "due";
/// What DynamoDB's own TTL reads. It is in seconds, and deletes days late, so no decision does.
pub(super) const DELETE_AFTER: &str = "ttl";
pub(super) const RECORD: &str = "record";
const REVISION: &str = "revision";
const EXPIRES: &str = "expires_ms";

/// An item holds 400 KiB, its other attributes and all their names included.
pub(super) const MAX_RECORD: usize = (400 << 10) - 128;
/// Keeps DynamoDB from deleting a record that is still live by a slow clock.
pub(super) const DELETION_DELAY: Duration = Duration::from_hours(1);
/// A partition takes 1,000 writes a second, so a queue is spread over this many.
pub(super) const SHARDS: u8 = 4;

/// A time is a duration since 1970.
pub(super) fn time(time: Duration) -> AttributeValue {
    AttributeValue::N(millis(time).to_string())
}

pub(super) fn bytes(bytes: &[u8]) -> AttributeValue {
    AttributeValue::B(bytes.into())
}

pub(super) fn key(partition: String, sort: String) -> Item {
    [(PARTITION_KEY, partition), (SORT_KEY, sort)]
        .map(|(name, text)| (name.into(), AttributeValue::S(text)))
        .into()
}

pub(super) fn read_key(item: &Item) -> Option<[&str; 2]> {
    let text = |name| item.get(name)?.as_s().ok().map(String::as_str);
    Some([text(PARTITION_KEY)?, text(SORT_KEY)?])
}

pub(super) fn record_key(id: RecordId) -> Item {
    key(id.to_string(), RECORD.into())
}

pub(super) fn record(id: RecordId, record: &Record, expiry: Duration) -> Item {
    let delete_after = expiry.saturating_add(DELETION_DELAY).as_secs();
    let attributes = [
        (RECORD, bytes(record.as_bytes())),
        (REVISION, bytes(&record.revision().to_bytes())),
        (EXPIRES, time(expiry)),
        (DELETE_AFTER, AttributeValue::N(delete_after.to_string())),
    ];
    record_key(id)
        .into_iter()
        .chain(attributes.map(|(name, value)| (name.into(), value)))
        .collect()
}

/// `None` for an entry, or another program's item.
pub(super) fn read_id(item: &Item) -> Option<RecordId> {
    let [id, RECORD] = read_key(item)? else {
        return None;
    };
    id.parse().ok()
}

/// `None` if it has expired. An item that has lost its bytes is damaged, and one that has lost its
/// expiry stays, with no time left.
pub(super) fn read_record(item: &Item, now: Duration) -> Option<Stored> {
    let remaining = match read_time(item, EXPIRES) {
        Some(expiry) => expiry
            .checked_sub(now)
            .filter(|remaining| !remaining.is_zero())?,
        None => Duration::ZERO,
    };
    let bytes = item
        .get(RECORD)
        .and_then(|value| value.as_b().ok())
        .map(AsRef::as_ref);
    Some(Stored::new(
        Record::from_bytes(bytes.unwrap_or_default()),
        remaining,
    ))
}

pub(super) fn shard(queue: Queue, shard: u8) -> String {
    format!("~{}{shard}", hex::encode(queue.as_bytes()))
}

pub(super) fn entry_key(queue: Queue, entry: Entry) -> Item {
    let [.., last] = *entry.as_bytes();
    key(shard(queue, last % SHARDS), hex::encode(entry.as_bytes()))
}

pub(super) fn entry(queue: Queue, entry: Entry, due: Duration) -> Item {
    entry_key(queue, entry)
        .into_iter()
        .chain([(DUE.into(), time(due))])
        .collect()
}

/// With when it is due.
pub(super) fn read_entry(item: &Item) -> Option<(Entry, Duration)> {
    let [_, entry] = read_key(item)?;
    Some((
        Entry::from_bytes(hex::FromHex::from_hex(entry).ok()?),
        read_time(item, DUE)?,
    ))
}

fn read_time(item: &Item, name: &str) -> Option<Duration> {
    item.get(name)?
        .as_n()
        .ok()?
        .parse()
        .ok()
        .map(Duration::from_millis)
}
