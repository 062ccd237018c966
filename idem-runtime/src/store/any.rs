//! A store whose type is chosen at run time.

use std::{any::Any, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;

use super::{
    Cursor, Finding, Ids, Index, IndexedWrites, Page, Record, Revision, Store, StoreError, Stored,
    Transactions,
};
use crate::format::id::RecordId;

/// Any [`Store`], as [`connect`](super::connect) returns it. Clones share the store.
#[derive(Clone)]
pub struct AnyStore(pub(crate) Arc<dyn DynStore>);

impl AnyStore {
    /// Hides the type of `store`.
    pub fn new(store: impl Store) -> Self {
        // These two features bring a provider each, and rustls then panics rather than choose for
        // the application.
        #[cfg(all(feature = "tls", feature = "dynamodb"))]
        super::tls::install_provider();
        match (&store as &dyn Any).downcast_ref::<Self>() {
            Some(hidden) => hidden.clone(),
            None => Self(Arc::new(store)),
        }
    }
}

/// Takes the methods of [`Store`], and writes what forwards them: `DynStore`, which boxes their
/// futures so that it can be a trait object, and the macro `forward_store`.
macro_rules! forwarding {
    (
        $(async fn $call:ident($($argument:ident: $(&$borrowed:ident)? $($owned:path)?),*) -> $reply:ty;)*
        ---
        $(fn $getter:ident() -> $value:ty;)*
    ) => {
        #[allow(clippy::elidable_lifetime_names, reason = "the methods that borrow an argument need it")]
        pub(crate) trait DynStore: Send + Sync {
            $(fn $call<'a>(&'a self, $($argument: $(&'a $borrowed)? $($owned)?),*) -> BoxFuture<'a, Result<$reply, StoreError>>;)*
            $(fn $getter(&self) -> $value;)*
        }

        #[allow(clippy::elidable_lifetime_names)]
        impl<S: Store> DynStore for S {
            $(fn $call<'a>(&'a self, $($argument: $(&'a $borrowed)? $($owned)?),*) -> BoxFuture<'a, Result<$reply, StoreError>> {
                Box::pin(Store::$call(self, $($argument),*))
            })*
            $(fn $getter(&self) -> $value {
                Store::$getter(self)
            })*
        }

        /// Makes a type whose only field leads to a store a [`Store`] too.
        macro_rules! forward_store {
            ($store:ident) => {
                const _: () = {
                    use std::{fmt, time::Duration};

                    use crate::{format::id::RecordId, store::*};

                    impl Store for $store {
                        $(async fn $call(&self, $($argument: $(&$borrowed)? $($owned)?),*) -> Result<$reply, StoreError> {
                            self.0.$call($($argument),*).await
                        })*
                        $(fn $getter(&self) -> $value {
                            self.0.$getter()
                        })*
                    }

                    impl fmt::Debug for $store {
                        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                            f.debug_struct(stringify!($store)).finish_non_exhaustive()
                        }
                    }
                };
            };
        }
    };
}

forwarding! {
    async fn insert(id: RecordId, record: &Record, life: Duration) -> Option<Record>;
    async fn replace(id: RecordId, expected: Revision, record: &Record, life: Duration) -> bool;
    async fn append(id: RecordId, expected: Revision, record: &Record, kept: usize, life: Duration) -> bool;
    async fn replace_known(id: RecordId, old: &Record, record: &Record, life: Duration) -> bool;
    async fn renew(id: RecordId, record: &Record, life: Duration) -> bool;
    async fn replace_damaged(id: RecordId, damaged: &Record, record: &Record, life: Duration) -> bool;
    async fn read(id: RecordId) -> Option<Stored>;
    async fn scan(from: Option<Cursor>) -> Page;
    async fn scan_unfinished(from: Option<Cursor>) -> Ids;
    async fn check() -> Vec<Finding>;
    ---
    fn index() -> Option<&dyn Index>;
    fn indexed_writes() -> Option<&dyn IndexedWrites>;
    fn clock_skew() -> Duration;
    fn max_record() -> usize;
    fn transactions() -> Option<Transactions<'_>>;
}

forward_store!(AnyStore);
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub(super) use forward_store;
