//! The index of unfinished requests, which `on_crash = resume` needs of a store.

use std::time::Duration;

use futures_util::future::{BoxFuture, try_join_all};

use super::StoreError;
use crate::format::index::{Entry, Queue};

/// The most that [`Index`] lets one write have.
pub(crate) const MOST_ENTRIES: usize = 256;

/// Keeps entries in queues, each with the time when it is due. A store offers it through
/// [`Store::index`](super::Store::index).
///
/// An entry is only a hint that a record is worth reading, so it need not be written in one atom
/// with that record, or on the same server. The rules are:
///
/// - An entry stays until it is removed. It is no record: a scan leaves it out.
/// - Time is the store's own clock, to the millisecond.
/// - A store with no room for records still accepts these calls.
///
/// A call may be repeated, or be applied only in part if it fails. It has 1 to 256 entries, all
/// different.
pub trait Index: Send + Sync {
    /// Makes each entry due after its delay from now, whether or not it is in `queue` already.
    fn put<'a>(
        &'a self,
        queue: Queue,
        entries: &'a [(Entry, Duration)],
    ) -> BoxFuture<'a, Result<(), StoreError>>;

    /// Takes out those of `entries` that are in `queue`.
    fn remove<'a>(
        &'a self,
        queue: Queue,
        entries: &'a [Entry],
    ) -> BoxFuture<'a, Result<(), StoreError>>;

    /// Up to `limit` entries that are due, each with how long it has been so, the longest first. It
    /// is called a few times a second, so its cost must not grow with the number of records.
    fn due(
        &self,
        queue: Queue,
        limit: u16,
    ) -> BoxFuture<'_, Result<Vec<(Entry, Duration)>, StoreError>>;

    /// [`due`](Self::due) for each of `queues`, in their order. A store that can answer for all in
    /// one statement should.
    #[expect(clippy::type_complexity)]
    fn due_in<'a>(
        &'a self,
        queues: &'a [Queue],
        limit: u16,
    ) -> BoxFuture<'a, Result<Vec<Vec<(Entry, Duration)>>, StoreError>> {
        Box::pin(try_join_all(
            queues.iter().map(|queue| self.due(*queue, limit)),
        ))
    }
}
