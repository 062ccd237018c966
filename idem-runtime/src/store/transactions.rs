//! How a store lends a handler a transaction, in terms that name no database library.

use std::{
    any::{Any, TypeId},
    fmt,
    time::Duration,
};

use futures_util::future::BoxFuture;

use super::StoreError;
use crate::format::{
    id::RecordId,
    write::{Commit, Write},
};

/// What a SQL store lends handlers their [transaction](crate::Attempt) from.
///
/// A store that wraps another, to count its calls say, returns the inner one's from
/// [`Store::transactions`](super::Store::transactions). A commit writes its record past the
/// wrapper, so one that changes ids or records must not.
#[derive(Clone, Copy)]
pub struct Transactions<'a>(pub(crate) &'a dyn Lender);

impl fmt::Debug for Transactions<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transactions").finish_non_exhaustive()
    }
}

pub(crate) trait Lender: Send + Sync {
    /// The type that names its database.
    fn database(&self) -> TypeId;

    /// How long a write may have to queue behind the application's own transactions.
    fn queueing(&self) -> Duration {
        Duration::ZERO
    }

    /// How much longer to give a call that has taken `so_far`, because it has had to wait for a
    /// connection to be made.
    fn connecting(&self, _so_far: Duration) -> Duration {
        Duration::ZERO
    }

    /// Opens a transaction for the attempt that holds `id`, or for one with no key.
    fn begin(
        &self,
        id: Option<RecordId>,
    ) -> BoxFuture<'_, Result<Box<dyn OpenTransaction>, StoreError>>;
}

/// A handler's transaction. Dropping it rolls it back.
pub(crate) trait OpenTransaction: Any + Send {
    /// Commits, together with the attempt's ending if one is given.
    fn commit(
        self: Box<Self>,
        ending: Option<Write>,
    ) -> BoxFuture<'static, Result<Commit, StoreError>>;
}
