//! sqlx 0.9, on MySQL and MariaDB.

use std::ops::{Deref, DerefMut};

use axum::BoxError;
use sqlx::{
    Executor, MySql, MySqlConnection, MySqlPool, mysql::MySqlTransactionManager as Manager,
    pool::PoolConnection, query_as,
};
use sqlx_core::transaction::TransactionManager;

use super::{
    bound,
    stand_ins::{StandIns, stand_ins},
};
use crate::database::{Beginning, Database, Dialect, Value, WeakDatabase};

/// If it is dropped open, its connection is closed. The pool would wait for ever for one that was
/// preparing a statement.
pub struct Open {
    connection: PoolConnection<MySql>,
    has_ended: bool,
}

impl Database for MySqlPool {
    type Connection = MySqlConnection;
    type Transaction = Open;

    fn dialect(&self) -> Dialect {
        Dialect::MySql
    }

    fn id(&self) -> usize {
        std::ptr::from_ref(self.options()).addr()
    }

    async fn begin(&self) -> Result<Open, BoxError> {
        let mut open = Open {
            connection: self.acquire().await?,
            has_ended: false,
        };
        Manager::begin(&mut open, None).await?;
        Ok(open)
    }

    fn begin_afresh(&self) -> Option<Beginning<Self>> {
        Some(StandIns::<Self>::begin(stand_ins!(self)))
    }

    fn downgrade(&self) -> Option<Box<dyn WeakDatabase<Self>>> {
        Some(Box::new(stand_ins!(self)))
    }

    async fn commit(mut open: Open) -> Result<(), BoxError> {
        Manager::commit(&mut open).await?;
        open.has_ended = true;
        Ok(())
    }

    async fn rollback(mut open: Open) -> Result<(), BoxError> {
        Manager::rollback(&mut open).await?;
        open.has_ended = true;
        Ok(())
    }

    async fn query(
        connection: &mut MySqlConnection,
        sql: &'static str,
        values: &[Value<'_>],
    ) -> Result<Vec<(Vec<u8>, i64)>, BoxError> {
        Ok(bound!(query_as(sql), values).fetch_all(connection).await?)
    }

    async fn batch(connection: &mut MySqlConnection, sql: &'static str) -> Result<(), BoxError> {
        Ok(connection.execute(sql).await.map(drop)?)
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        if !self.has_ended {
            self.connection.close_on_drop();
        }
    }
}

impl Deref for Open {
    type Target = MySqlConnection;

    fn deref(&self) -> &MySqlConnection {
        &self.connection
    }
}

impl DerefMut for Open {
    fn deref_mut(&mut self) -> &mut MySqlConnection {
        &mut self.connection
    }
}
