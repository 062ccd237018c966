//! A store whose type is chosen at run time.

use std::{any::Any, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;

use super::{
    Cursor, Finding, Index, Page, Record, Revision, Store, StoreError, Stored, Together, Transactions,
};
use crate::format::id::RecordId;

type Call<'a, T> = BoxFuture<'a, Result<T, StoreError>>;

/// Any [`Store`], as [`connect`](super::connect) returns it. Clones share the store.
#[derive(Clone)]
pub struct AnyStore(pub(crate) Arc<dyn DynStore>);

impl AnyStore {
    /// Hides the type of `store`.
    pub fn new(store: impl Store) -> Self {
        // These two features bring a provider each, and rustls then panics rather than choose for the application.
        #[cfg(all(feature = "tls", feature = "dynamodb"))]
        super::tls::install_provider();
        match (&store as &dyn Any).downcast_ref::<Self>() {
            Some(hidden) => hidden.clone(),
            None => Self(Arc::new(store)),
        }
    }
}

pub(crate) trait DynStore: Send + Sync {
    fn insert<'a>(&'a self, id: RecordId, record: &'a Record, life: Duration) -> Call<'a, Option<Record>>;
    fn replace<'a>(
        &'a self,
        id: RecordId,
        expected: Revision,
        record: &'a Record,
        life: Duration,
    ) -> Call<'a, bool>;
    fn append<'a>(
        &'a self,
        id: RecordId,
        expected: Revision,
        record: &'a Record,
        kept: usize,
        life: Duration,
    ) -> Call<'a, bool>;
    fn renew<'a>(&'a self, id: RecordId, record: &'a Record, life: Duration) -> Call<'a, bool>;
    fn replace_damaged<'a>(
        &'a self,
        id: RecordId,
        damaged: &'a Record,
        record: &'a Record,
        life: Duration,
    ) -> Call<'a, bool>;
    fn read(&self, id: RecordId) -> Call<'_, Option<Stored>>;
    fn scan(&self, from: Option<Cursor>) -> Call<'_, Page>;
    fn check(&self) -> Call<'_, Vec<Finding>>;
    fn index(&self) -> Option<&dyn Index>;
    fn together(&self) -> Option<&dyn Together>;
    fn clock_skew(&self) -> Duration;
    fn max_record(&self) -> usize;
    fn transactions(&self) -> Option<Transactions<'_>>;
}

impl<S: Store> DynStore for S {
    fn insert<'a>(&'a self, id: RecordId, record: &'a Record, life: Duration) -> Call<'a, Option<Record>> {
        Box::pin(Store::insert(self, id, record, life))
    }

    fn replace<'a>(
        &'a self,
        id: RecordId,
        expected: Revision,
        record: &'a Record,
        life: Duration,
    ) -> Call<'a, bool> {
        Box::pin(Store::replace(self, id, expected, record, life))
    }

    fn append<'a>(
        &'a self,
        id: RecordId,
        expected: Revision,
        record: &'a Record,
        kept: usize,
        life: Duration,
    ) -> Call<'a, bool> {
        Box::pin(Store::append(self, id, expected, record, kept, life))
    }

    fn renew<'a>(&'a self, id: RecordId, record: &'a Record, life: Duration) -> Call<'a, bool> {
        Box::pin(Store::renew(self, id, record, life))
    }

    fn replace_damaged<'a>(
        &'a self,
        id: RecordId,
        damaged: &'a Record,
        record: &'a Record,
        life: Duration,
    ) -> Call<'a, bool> {
        Box::pin(Store::replace_damaged(self, id, damaged, record, life))
    }

    fn read(&self, id: RecordId) -> Call<'_, Option<Stored>> {
        Box::pin(Store::read(self, id))
    }

    fn scan(&self, from: Option<Cursor>) -> Call<'_, Page> {
        Box::pin(Store::scan(self, from))
    }

    fn check(&self) -> Call<'_, Vec<Finding>> {
        Box::pin(Store::check(self))
    }

    fn index(&self) -> Option<&dyn Index> {
        Store::index(self)
    }

    fn together(&self) -> Option<&dyn Together> {
        Store::together(self)
    }

    fn clock_skew(&self) -> Duration {
        Store::clock_skew(self)
    }

    fn max_record(&self) -> usize {
        Store::max_record(self)
    }

    fn transactions(&self) -> Option<Transactions<'_>> {
        Store::transactions(self)
    }
}

/// Makes a type whose only field leads to a store a [`Store`] too.
macro_rules! forward_store {
    ($store:ident) => {
        const _: () = {
            use std::{fmt, time::Duration};

            use crate::{
                format::id::RecordId,
                store::{
                    Cursor, Finding, Index, Page, Record, Revision, Store, StoreError, Stored, Together,
                    Transactions,
                },
            };

            type Result<T> = std::result::Result<T, StoreError>;

            impl Store for $store {
                async fn insert(&self, id: RecordId, new: &Record, life: Duration) -> Result<Option<Record>> {
                    self.0.insert(id, new, life).await
                }

                async fn replace(
                    &self,
                    id: RecordId,
                    old: Revision,
                    new: &Record,
                    life: Duration,
                ) -> Result<bool> {
                    self.0.replace(id, old, new, life).await
                }

                async fn append(
                    &self,
                    id: RecordId,
                    old: Revision,
                    new: &Record,
                    kept: usize,
                    life: Duration,
                ) -> Result<bool> {
                    self.0.append(id, old, new, kept, life).await
                }

                async fn renew(&self, id: RecordId, record: &Record, life: Duration) -> Result<bool> {
                    self.0.renew(id, record, life).await
                }

                async fn replace_damaged(
                    &self,
                    id: RecordId,
                    old: &Record,
                    new: &Record,
                    life: Duration,
                ) -> Result<bool> {
                    self.0.replace_damaged(id, old, new, life).await
                }

                async fn read(&self, id: RecordId) -> Result<Option<Stored>> {
                    self.0.read(id).await
                }

                async fn scan(&self, from: Option<Cursor>) -> Result<Page> {
                    self.0.scan(from).await
                }

                async fn check(&self) -> Result<Vec<Finding>> {
                    self.0.check().await
                }

                fn index(&self) -> Option<&dyn Index> {
                    self.0.index()
                }

                fn together(&self) -> Option<&dyn Together> {
                    self.0.together()
                }

                fn clock_skew(&self) -> Duration {
                    self.0.clock_skew()
                }

                fn max_record(&self) -> usize {
                    self.0.max_record()
                }

                fn transactions(&self) -> Option<Transactions<'_>> {
                    self.0.transactions()
                }
            }

            impl fmt::Debug for $store {
                fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                    f.debug_struct(stringify!($store)).finish_non_exhaustive()
                }
            }
        };
    };
}

forward_store!(AnyStore);
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub(super) use forward_store;
