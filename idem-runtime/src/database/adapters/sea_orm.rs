//! SeaORM 2, on whichever of its databases the application has turned on.

use axum::BoxError;
use sea_orm::{
    ConnectionTrait, DatabaseConnection, DatabaseTransaction, DbBackend, SqliteTransactionMode,
    Statement, TransactionOptions, TransactionTrait,
};

use super::stand_ins::{StandIns, stand_ins};
use crate::database::{Beginning, Database, Dialect, Value, WeakDatabase};

impl Database for DatabaseConnection {
    type Connection = DatabaseTransaction;
    type Transaction = Box<DatabaseTransaction>;

    fn dialect(&self) -> Dialect {
        match has_pool(self).then(|| self.get_database_backend()) {
            Some(DbBackend::MySql) => Dialect::MySql,
            Some(DbBackend::Sqlite) => Dialect::Sqlite,
            _ => Dialect::Postgres,
        }
    }

    fn id(&self) -> usize {
        match has_pool(self).then(|| self.get_database_backend()) {
            Some(DbBackend::Postgres) => {
                std::ptr::from_ref(self.get_postgres_connection_pool().options()).addr()
            }
            Some(DbBackend::MySql) => {
                std::ptr::from_ref(self.get_mysql_connection_pool().options()).addr()
            }
            Some(DbBackend::Sqlite) => {
                std::ptr::from_ref(self.get_sqlite_connection_pool().options()).addr()
            }
            _ => 0,
        }
    }

    async fn begin(&self) -> Result<Self::Transaction, BoxError> {
        let sqlite_transaction_mode = Some(SqliteTransactionMode::Immediate);
        let options = TransactionOptions {
            sqlite_transaction_mode,
            ..TransactionOptions::default()
        };
        Ok(Box::new(self.begin_with_options(options).await?))
    }

    fn begin_afresh(&self) -> Option<Beginning<Self>> {
        stand_ins_for(self).map(StandIns::begin)
    }

    fn downgrade(&self) -> Option<Box<dyn WeakDatabase<Self>>> {
        Some(Box::new(stand_ins_for(self)?))
    }

    async fn commit(transaction: Self::Transaction) -> Result<(), BoxError> {
        Ok(transaction.commit().await?)
    }

    async fn rollback(transaction: Self::Transaction) -> Result<(), BoxError> {
        Ok(transaction.rollback().await?)
    }

    async fn query(
        connection: &mut DatabaseTransaction,
        sql: &'static str,
        values: &[Value<'_>],
    ) -> Result<Vec<(Vec<u8>, i64)>, BoxError> {
        let values = values.iter().map(|value| match *value {
            Value::Bytes(bytes) => bytes.into(),
            Value::Integer(number) => number.into(),
        });
        let statement =
            Statement::from_sql_and_values(connection.get_database_backend(), sql, values);
        let rows = connection.query_all_raw(statement).await?;
        rows.iter()
            .map(|row| Ok((row.try_get_by_index(0)?, row.try_get_by_index(1)?)))
            .collect()
    }

    async fn batch(
        connection: &mut DatabaseTransaction,
        sql: &'static str,
    ) -> Result<(), BoxError> {
        Ok(connection.execute_unprepared(sql).await.map(drop)?)
    }
}

/// SeaORM panics if it is asked for a pool that it lacks, and shows the kind of a connection in no
/// other way.
fn has_pool(db: &DatabaseConnection) -> bool {
    format!("{:?}", db.inner).starts_with("Sqlx")
}

fn stand_ins_for(db: &DatabaseConnection) -> Option<StandIns<DatabaseConnection>> {
    match has_pool(db).then(|| db.get_database_backend())? {
        DbBackend::Postgres => db.get_postgres_connection_pool().stand_ins(),
        DbBackend::MySql => db.get_mysql_connection_pool().stand_ins(),
        DbBackend::Sqlite => db.get_sqlite_connection_pool().stand_ins(),
        _ => None,
    }
}

/// What SeaORM gives for its pool. With a database that is not turned on, that is no pool.
trait InnerPool {
    fn stand_ins(&self) -> Option<StandIns<DatabaseConnection>> {
        None
    }
}

impl<DB: sqlx::Database> InnerPool for sqlx::Pool<DB>
where
    DatabaseConnection: From<Self>,
{
    fn stand_ins(&self) -> Option<StandIns<DatabaseConnection>> {
        Some(stand_ins!(self))
    }
}

impl InnerPool for DatabaseConnection {}

/// SeaORM's own methods come first. These stand in for those of a database that is not turned on.
#[allow(dead_code)]
trait WithoutDriver {
    fn get_postgres_connection_pool(&self) -> &Self {
        self
    }

    fn get_mysql_connection_pool(&self) -> &Self {
        self
    }

    fn get_sqlite_connection_pool(&self) -> &Self {
        self
    }

    fn options(&self) -> &Self {
        self
    }
}

impl WithoutDriver for DatabaseConnection {}
