//! tokio-postgres, in a pool of deadpool-postgres.

use std::ops::Deref;

use axum::BoxError;
use tokio_postgres::{
    Client,
    types::{ToSql, Type},
};

use super::{
    managed::Manager,
    pool::{Control, Driver, Lent},
};
use crate::database::Value;

impl<M: Manager<Type: Deref<Target = Client>>> Driver<M> for tokio_postgres::Error {
    type Connection = Lent<M>;

    fn connection(lent: &Lent<M>) -> &Lent<M> {
        lent
    }

    fn connection_mut(lent: &mut Lent<M>) -> &mut Lent<M> {
        lent
    }

    async fn control(connection: &mut Lent<M>, control: Control) -> Result<(), BoxError> {
        let sql = match control {
            Control::Begin => "BEGIN",
            Control::Commit => "COMMIT",
            Control::Rollback => "ROLLBACK",
            Control::Batch(sql) => sql,
        };
        let client: &Client = connection;
        Ok(client.batch_execute(sql).await?)
    }

    async fn query(
        connection: &mut Lent<M>,
        sql: &'static str,
        values: &[Value<'_>],
    ) -> Result<Vec<(Vec<u8>, i64)>, BoxError> {
        let values: Vec<(&(dyn ToSql + Sync), _)> = (values.iter())
            .map(|value| match value {
                Value::Bytes(bytes) => (bytes as _, Type::BYTEA),
                Value::Integer(number) => (number as _, Type::INT8),
            })
            .collect();
        // This takes one round trip and names no statement, so it suits any pooler.
        let client: &Client = connection;
        let rows = client.query_typed(sql, &values).await?;
        rows.iter()
            .map(|row| Ok((row.try_get(0)?, row.try_get(1)?)))
            .collect()
    }
}
