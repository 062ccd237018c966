//! Where records live: the [`Store`] trait, and the stores that come with idem.
//!
//! Most applications only pass a URL to [`Idempotency::connect`](crate::Idempotency::connect).

// This folder imports only `format` and `task`. A store keeps records, and decides nothing about
// them.

mod any;
#[cfg(feature = "conformance")]
pub mod conformance;
mod connect;
#[cfg(feature = "dynamodb")]
mod dynamodb;
mod error;
mod finding;
mod index;
mod indexed_write;
pub(crate) mod keys;
mod memory;
mod opening;
#[cfg(feature = "redis")]
pub(crate) mod redis;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub(crate) mod sql;
pub(crate) mod sweeper;
pub(crate) mod timed;
#[cfg(all(feature = "tls", any(feature = "redis", feature = "dynamodb")))]
mod tls;
mod transactions;

use std::time::Duration;

#[doc(hidden)]
pub use self::connect::connect_existing;
#[cfg(feature = "dynamodb")]
pub use self::dynamodb::DynamoDbStore;
#[cfg(feature = "redis")]
pub use self::redis::RedisStore;
#[cfg(feature = "postgres")]
pub use self::sql::PostgresStore;
#[cfg(feature = "sqlite")]
pub use self::sql::SqliteStore;
pub use self::{
    any::AnyStore,
    connect::connect,
    error::{ConnectError, StoreError},
    finding::{Finding, Severity, Topic},
    index::Index,
    memory::MemoryStore,
    transactions::Transactions,
};
pub(crate) use self::{
    index::MOST_ENTRIES,
    indexed_write::{IndexChange, IndexedWrite, IndexedWrites, WriteResult},
    transactions::OpenTransaction,
};
use crate::format::id::RecordId;
pub use crate::format::{
    index::{Entry, Queue},
    record::{Record, Revision},
    write::Stored,
};

/// Keeps opaque records, each until its time runs out. Anything with a conditional write can be
/// one.
///
/// A store makes no decisions. It must only hold to three rules:
///
/// - Each call is atomic, and sees every write that was acknowledged before it began.
/// - Time is the store's own clock, to the millisecond, or else each process's, with a stated
///   [`clock_skew`](Self::clock_skew). An expired record is absent.
/// - A live record is never dropped. A store with no room refuses [`insert`](Self::insert) with
///   [`StoreError::full`], and still accepts the other calls.
///
/// A write may be sent twice, lose its reply, or have its future dropped: idem copes, and gives
/// every call a deadline. The `conformance` feature has a suite that checks an implementation.
///
/// A store that wraps another passes on the provided methods too. It leaves out
/// [`transactions`](Self::transactions) if it changes ids or records.
pub trait Store: Send + Sync + 'static {
    /// Stores `record` for `life` if `id` has no record. Otherwise returns the record that it has.
    fn insert(
        &self,
        id: RecordId,
        record: &Record,
        life: Duration,
    ) -> impl Future<Output = Result<Option<Record>, StoreError>> + Send;

    /// Stores `record` for `life` from now, if the record of `id` has the revision `expected`.
    /// Returns whether it did.
    fn replace(
        &self,
        id: RecordId,
        expected: Revision,
        record: &Record,
        life: Duration,
    ) -> impl Future<Output = Result<bool, StoreError>> + Send;

    /// As [`replace`](Self::replace), for a `record` that only adds to the one it replaces. That
    /// one is its first `kept` bytes, but for the revision in bytes 1 to 12. So a store may send
    /// just the revision and the rest.
    fn append(
        &self,
        id: RecordId,
        expected: Revision,
        record: &Record,
        kept: usize,
        life: Duration,
    ) -> impl Future<Output = Result<bool, StoreError>> + Send {
        _ = kept;
        self.replace(id, expected, record, life)
    }

    /// As [`replace`](Self::replace), for a store that compares whole records more cheaply.
    #[doc(hidden)]
    fn replace_known(
        &self,
        id: RecordId,
        old: &Record,
        record: &Record,
        life: Duration,
    ) -> impl Future<Output = Result<bool, StoreError>> + Send {
        self.replace(id, old.revision(), record, life)
    }

    /// Makes `record` live for `life` from now, if it is still the record of `id`. Returns whether
    /// it was.
    fn renew(
        &self,
        id: RecordId,
        record: &Record,
        life: Duration,
    ) -> impl Future<Output = Result<bool, StoreError>> + Send {
        self.replace(id, record.revision(), record, life)
    }

    /// As [`replace`](Self::replace), for an operator who overwrites the bytes `damaged`, whose
    /// revision may be damaged too. A store that does not compare [`Record::revision`] of the very
    /// bytes that it holds, having a column for it say, should compare those bytes here.
    fn replace_damaged(
        &self,
        id: RecordId,
        damaged: &Record,
        record: &Record,
        life: Duration,
    ) -> impl Future<Output = Result<bool, StoreError>> + Send {
        self.replace(id, damaged.revision(), record, life)
    }

    /// The record of `id`, and the time that it has left.
    fn read(&self, id: RecordId)
    -> impl Future<Output = Result<Option<Stored>, StoreError>> + Send;

    /// One page of all records, in any order. A record that lives through a whole scan appears at
    /// least once.
    fn scan(&self, from: Option<Cursor>) -> impl Future<Output = Result<Page, StoreError>> + Send;

    /// As [`scan`](Self::scan), but it gives only ids, and may leave out those of records that
    /// have ended for good, or that are written meanwhile.
    #[doc(hidden)]
    fn scan_unfinished(
        &self,
        from: Option<Cursor>,
    ) -> impl Future<Output = Result<Ids, StoreError>> + Send {
        async {
            let Page { mut records, next } = self.scan(from).await?;
            records.retain(|(_, stored)| !stored.record.has_ended_for_good());
            Ok((records.into_iter().map(|(id, _)| id).collect(), next))
        }
    }

    /// What an operator should know about this store's setup.
    fn check(&self) -> impl Future<Output = Result<Vec<Finding>, StoreError>> + Send {
        async { Ok(Vec::new()) }
    }

    /// Where unfinished requests are listed. Only [`resume`](crate::Idempotency::resume) needs it.
    fn index(&self) -> Option<&dyn Index> {
        None
    }

    #[doc(hidden)]
    fn indexed_writes(&self) -> Option<&dyn IndexedWrites> {
        None
    }

    /// For a store with no clock of its own: by how much those of two processes may differ. Each
    /// lease and `ttl` is written longer by this much.
    fn clock_skew(&self) -> Duration {
        Duration::ZERO
    }

    /// The most bytes that a record may have. A response that would make a larger one is sent and
    /// not stored, and such a step is an error.
    fn max_record(&self) -> usize {
        usize::MAX
    }

    /// What lends handlers a transaction. Only the SQL stores have it, and a store that wraps one
    /// forwards it.
    fn transactions(&self) -> Option<Transactions<'_>> {
        None
    }
}

/// How often [`Store::renew`] is called. It leaves two more chances before the lease lapses.
pub(crate) fn renewal_interval(lease: Duration) -> Duration {
    lease / 3
}

/// Some ids, and where the next ones start.
pub(crate) type Ids = (Vec<RecordId>, Option<Cursor>);

/// Part of a [scan](Store::scan).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Page {
    /// There may be none, even when more pages follow.
    pub records: Vec<(RecordId, Stored)>,
    /// Where the next page starts. `None` ends the scan.
    pub next: Option<Cursor>,
}

impl Page {
    /// A page of `records`, followed by the page at `next`.
    #[must_use]
    pub fn new(records: Vec<(RecordId, Stored)>, next: Option<Cursor>) -> Self {
        Self { records, next }
    }
}

/// A position in a scan. Only the store that made it knows what it means.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cursor(Vec<u8>);

impl Cursor {
    /// Wraps whatever the store needs to carry on.
    #[must_use]
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self(bytes.to_vec())
    }

    /// What was given to [`from_bytes`](Self::from_bytes).
    #[must_use]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}
