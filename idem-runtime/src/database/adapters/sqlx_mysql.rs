//! sqlx 0.9, on MySQL and MariaDB.

use axum::BoxError;
use sqlx::{Executor, MySql, MySqlConnection, MySqlPool, Transaction, query_as};

use super::bound;
use crate::database::{Database, Dialect, Value};

#[diagnostic::do_not_recommend]
impl Database for MySqlPool {
    type Connection = MySqlConnection;
    type Transaction = Transaction<'static, MySql>;

    fn dialect(&self) -> Dialect {
        Dialect::MySql
    }

    fn id(&self) -> usize {
        std::ptr::from_ref(self.options()).addr()
    }

    async fn begin(&self) -> Result<Self::Transaction, BoxError> {
        Ok(self.begin().await?)
    }

    async fn commit(transaction: Self::Transaction) -> Result<(), BoxError> {
        Ok(transaction.commit().await?)
    }

    async fn rollback(transaction: Self::Transaction) -> Result<(), BoxError> {
        Ok(transaction.rollback().await?)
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
