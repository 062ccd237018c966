//! sqlx 0.9, on Postgres.

use axum::BoxError;
use sqlx::{Connection, Executor, PgConnection, PgPool, Postgres, Transaction, query_as};

use super::{
    bound,
    stand_ins::{StandIns, stand_ins},
};
use crate::database::{Beginning, Database, Dialect, Value, WeakDatabase};

impl Database for PgPool {
    type Connection = PgConnection;
    type Transaction = Transaction<'static, Postgres>;

    fn dialect(&self) -> Dialect {
        Dialect::Postgres
    }

    fn id(&self) -> usize {
        std::ptr::from_ref(self.options()).addr()
    }

    async fn begin(&self) -> Result<Self::Transaction, BoxError> {
        Ok(self.begin().await?)
    }

    fn begin_afresh(&self) -> Option<Beginning<Self>> {
        Some(StandIns::<Self>::begin(stand_ins!(self)))
    }

    fn downgrade(&self) -> Option<Box<dyn WeakDatabase<Self>>> {
        Some(Box::new(stand_ins!(self)))
    }

    async fn commit(transaction: Self::Transaction) -> Result<(), BoxError> {
        Ok(transaction.commit().await?)
    }

    async fn rollback(transaction: Self::Transaction) -> Result<(), BoxError> {
        Ok(transaction.rollback().await?)
    }

    async fn query(
        connection: &mut PgConnection,
        sql: &'static str,
        values: &[Value<'_>],
    ) -> Result<Vec<(Vec<u8>, i64)>, BoxError> {
        // A pooler may allow no named statements, so ours is named only where the application has
        // named its own.
        let query = query_as(sql).persistent(connection.cached_statements_size() > 0);
        Ok(bound!(query, values).fetch_all(connection).await?)
    }

    async fn batch(connection: &mut PgConnection, sql: &'static str) -> Result<(), BoxError> {
        Ok(connection.execute(sql).await.map(drop)?)
    }
}
