//! A pool of deadpool's, for any [`Driver`]. It names no manager, so it fits more than one version
//! of each.

use std::ops::{Deref, DerefMut};

use axum::BoxError;
use futures_util::{StreamExt, TryStreamExt, future::ready, stream};

use super::managed::{Manager, Object, Pool, WeakPool};
use crate::database::{Beginning, Database, Dialect, Value, WeakDatabase};

/// A Postgres library. It is implemented on the manager's error, the one type that tells the
/// libraries apart.
pub trait Driver<M: Manager>: 'static {
    type Connection: Send;

    fn connection(lent: &Lent<M>) -> &Self::Connection;

    fn connection_mut(lent: &mut Lent<M>) -> &mut Self::Connection;

    fn control(
        connection: &mut Self::Connection,
        control: Control,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;

    fn query(
        connection: &mut Self::Connection,
        sql: &'static str,
        values: &[Value<'_>],
    ) -> impl Future<Output = Result<Vec<(Vec<u8>, i64)>, BoxError>> + Send;
}

#[derive(Clone, Copy)]
pub enum Control {
    Begin,
    Commit,
    Rollback,
    Batch(&'static str),
}

/// A connection that is in a transaction. If it is dropped so, it is closed: deadpool would keep it
/// with its locks.
///
/// Users get no `&mut` to the client, whose `transaction` would commit this one early.
pub struct Lent<M: Manager>(pub(super) Option<Object<M>>);

pub struct Open<M: Manager>(Lent<M>);

impl<M: Manager<Error: Driver<M>>> Open<M> {
    async fn end(mut self, control: Control) -> Result<(), BoxError> {
        M::Error::control(&mut self, control).await?;
        drop(self.0.0.take());
        Ok(())
    }
}

impl<M> Database for Pool<M>
where
    M: Manager<Error: Driver<M> + std::error::Error + Sync> + 'static,
{
    type Connection = <M::Error as Driver<M>>::Connection;
    type Transaction = Open<M>;

    fn dialect(&self) -> Dialect {
        Dialect::Postgres
    }

    fn id(&self) -> usize {
        std::ptr::from_ref(self.manager()).addr()
    }

    async fn begin(&self) -> Result<Open<M>, BoxError> {
        let mut open = Open(Lent(Some(self.get().await?)));
        M::Error::control(&mut open, Control::Begin).await?;
        Ok(open)
    }

    /// It closes the used connections that it is given, until the pool has to make one. It asks for
    /// two at a time, so that in a queue the place which one frees goes to the other.
    fn begin_afresh(&self) -> Option<Beginning<Self>> {
        let pool = self.clone();
        let asks = 2 * (pool.status().max_size + 1);
        let ask = |pool: Self| async move {
            let open = Open(Lent(Some(pool.get().await?)));
            Ok::<_, BoxError>((Object::metrics(&open.0).recycle_count == 0).then_some(open))
        };
        let answers = stream::repeat(pool).take(asks).map(ask).buffer_unordered(2);
        let mut new = answers.try_filter_map(|new| ready(Ok(new))).boxed();
        Some(Box::pin(async move {
            let open = new.try_next().await?;
            drop(new);
            let mut open = open.ok_or("the pool gave only used connections")?;
            M::Error::control(&mut open, Control::Begin).await?;
            Ok(open)
        }))
    }

    fn downgrade(&self) -> Option<Box<dyn WeakDatabase<Self>>> {
        Some(Box::new(self.weak()))
    }

    async fn commit(open: Open<M>) -> Result<(), BoxError> {
        open.end(Control::Commit).await
    }

    async fn rollback(open: Open<M>) -> Result<(), BoxError> {
        open.end(Control::Rollback).await
    }

    async fn query(
        connection: &mut Self::Connection,
        sql: &'static str,
        values: &[Value<'_>],
    ) -> Result<Vec<(Vec<u8>, i64)>, BoxError> {
        M::Error::query(connection, sql, values).await
    }

    async fn batch(connection: &mut Self::Connection, sql: &'static str) -> Result<(), BoxError> {
        M::Error::control(connection, Control::Batch(sql)).await
    }
}

impl<M: Manager> WeakDatabase<Pool<M>> for WeakPool<M> {
    fn is_alive(&self) -> bool {
        WeakDatabase::upgrade(self).is_some()
    }

    fn upgrade(&self) -> Option<Pool<M>> {
        Self::upgrade(self).filter(|pool| !pool.is_closed())
    }
}

impl<M: Manager> Drop for Lent<M> {
    fn drop(&mut self) {
        drop(self.0.take().map(Object::take));
    }
}

impl<M: Manager> Deref for Lent<M> {
    type Target = Object<M>;

    fn deref(&self) -> &Object<M> {
        self.0
            .as_ref()
            .expect("it is given back only as its transaction ends")
    }
}

impl<M: Manager<Error: Driver<M>>> Deref for Open<M> {
    type Target = <M::Error as Driver<M>>::Connection;

    fn deref(&self) -> &Self::Target {
        M::Error::connection(&self.0)
    }
}

impl<M: Manager<Error: Driver<M>>> DerefMut for Open<M> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        M::Error::connection_mut(&mut self.0)
    }
}
