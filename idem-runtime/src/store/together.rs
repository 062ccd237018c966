//! A claim and its entry in one round trip, which only idem's own stores offer.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::{Entry, Queue, Record, StoreError};
use crate::format::id::RecordId;

/// An entry of `queue` that is due after `delay`.
#[derive(Clone, Copy)]
pub struct Listed {
    pub(crate) queue: Queue,
    pub(crate) entry: Entry,
    pub(crate) delay: Duration,
}

/// No other crate can name this, so a store that wraps one of ours never has its own `insert` passed over.
pub trait Together: Send + Sync {
    /// As [`insert`](super::Store::insert), and puts `listed` no later than the record. If the key is taken, the entry
    /// may or may not be put.
    fn insert_listed<'a>(
        &'a self,
        id: RecordId,
        record: &'a Record,
        life: Duration,
        listed: Listed,
    ) -> BoxFuture<'a, Result<Option<Record>, StoreError>>;
}
