//! One write that changes a record and its entry in the index, which only idem's own stores offer.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::{Entry, Queue, Record, StoreError};
use crate::format::{id::RecordId, write::Write};

/// What a write does to one queue of the index.
#[derive(Clone, Copy)]
pub(crate) struct IndexChange {
    pub queue: Queue,
    /// An entry to put, which is due after this delay.
    pub list: Option<(Entry, Duration)>,
    /// An entry to remove.
    pub unlist: Option<Entry>,
}

pub struct IndexedWrite {
    pub(crate) id: RecordId,
    pub(crate) write: Write,
    pub(crate) change: IndexChange,
}

/// What came of a conditional write.
pub enum WriteResult {
    Accepted,
    /// An insert found this record in its way.
    Taken(Record),
    /// The record does not have the revision that was expected.
    Refused,
}

impl WriteResult {
    pub(crate) fn of_insert(found: Option<Record>) -> Self {
        found.map_or(Self::Accepted, Self::Taken)
    }

    pub(crate) fn of_replace(is_accepted: bool) -> Self {
        if is_accepted {
            Self::Accepted
        } else {
            Self::Refused
        }
    }
}

/// No other crate can name this trait. So a store that wraps one of ours never has its own methods
/// passed over.
pub trait IndexedWrites: Send + Sync {
    /// Makes the write and, only if that is accepted, the change to the index, in one atom.
    ///
    /// `None` means that nothing was done, because the server turns out to keep the two apart.
    fn write(
        &self,
        indexed: IndexedWrite,
    ) -> BoxFuture<'_, Result<Option<WriteResult>, StoreError>>;
}
