//! diesel-async on Postgres, in a pool of deadpool's.

use axum::BoxError;
use diesel::{
    deserialize::{self, QueryableByName},
    pg::Pg,
    row::NamedRow,
    sql_types::{BigInt, Binary},
};
use diesel_async::{
    AnsiTransactionManager, AsyncPgConnection, RunQueryDsl, SimpleAsyncConnection,
    TransactionManager, pooled_connection::PoolError,
};

use super::{
    managed::Manager,
    pool::{Control, Driver, Lent},
};
use crate::database::Value;

impl<M: Manager<Type = AsyncPgConnection>> Driver<M> for PoolError {
    type Connection = AsyncPgConnection;

    fn connection(lent: &Lent<M>) -> &AsyncPgConnection {
        lent
    }

    fn connection_mut(lent: &mut Lent<M>) -> &mut AsyncPgConnection {
        lent.0
            .as_mut()
            .expect("it is given back only as its transaction ends")
    }

    /// Diesel must know of the transaction, so that one which the body opens becomes a savepoint.
    async fn control(connection: &mut AsyncPgConnection, control: Control) -> Result<(), BoxError> {
        match control {
            Control::Begin => {
                return Ok(AnsiTransactionManager::begin_transaction(connection).await?);
            }
            Control::Batch(sql) => return Ok(connection.batch_execute(sql).await?),
            Control::Commit => AnsiTransactionManager::commit_transaction(connection).await?,
            Control::Rollback => AnsiTransactionManager::rollback_transaction(connection).await?,
        }
        // After one that was dropped, Diesel has ended only that savepoint.
        if AnsiTransactionManager::is_broken_transaction_manager(connection) {
            return Err("a transaction inside the step's was left open".into());
        }
        Ok(())
    }

    async fn query(
        connection: &mut AsyncPgConnection,
        sql: &'static str,
        values: &[Value<'_>],
    ) -> Result<Vec<(Vec<u8>, i64)>, BoxError> {
        let query =
            values
                .iter()
                .fold(
                    diesel::sql_query(sql).into_boxed::<Pg>(),
                    |query, value| match *value {
                        Value::Bytes(bytes) => query.bind::<Binary, _>(bytes),
                        Value::Integer(number) => query.bind::<BigInt, _>(number),
                    },
                );
        Ok(query
            .load(connection)
            .await?
            .into_iter()
            .map(|Row(bytes, number)| (bytes, number))
            .collect())
    }
}

struct Row(Vec<u8>, i64);

impl QueryableByName<Pg> for Row {
    fn build<'a>(row: &impl NamedRow<'a, Pg>) -> deserialize::Result<Self> {
        Ok(Self(
            NamedRow::get::<Binary, _>(row, "bytes")?,
            NamedRow::get::<BigInt, _>(row, "number")?,
        ))
    }
}
