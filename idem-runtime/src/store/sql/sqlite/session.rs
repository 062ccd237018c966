//! One of the store's own connections, with the lease file attached.

use std::time::Duration;

use sqlx::{
    ConnectOptions, Executor, SqliteConnection,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous},
};
use tokio::time::sleep;

use super::statements;
use crate::store::sql::{connections::Session, dialect::SqlFault};

/// Short, because a wait inside SQLite cannot be cancelled.
pub(super) const BUSY_TIMEOUT: Duration = Duration::from_millis(2);

pub(super) struct SqliteSession(pub SqliteConnection);

impl SqliteSession {
    pub async fn dial(options: SqliteConnectOptions, file: String) -> sqlx::Result<Self> {
        let options = options
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .busy_timeout(BUSY_TIMEOUT);
        let open = async || {
            let mut connection = options.connect().await?;
            connection
                .execute(sqlx::query(statements::ATTACH).bind(format!("{file}-leases")))
                .await?;
            connection.execute(statements::PREPARE_LEASES).await?;
            Ok(Self(connection))
        };
        loop {
            match open().await {
                Err(error) if Self::fault(&error) == SqlFault::Busy => {
                    sleep(BUSY_TIMEOUT * rand::random_range(1..4)).await;
                }
                opened => return opened,
            }
        }
    }
}

impl Session for SqliteSession {
    type Connection = SqliteConnection;

    fn connection(&mut self) -> &mut SqliteConnection {
        &mut self.0
    }

    fn into_connection(self) -> SqliteConnection {
        self.0
    }

    fn fault(error: &sqlx::Error) -> SqlFault {
        const BUSY: i32 = 5;
        const IO_ERROR: i32 = 10;
        let code = error
            .as_database_error()
            .and_then(|error| error.code()?.parse::<i32>().ok());
        match code.map(|extended| extended & 0xff) {
            Some(BUSY) => SqlFault::Busy,
            // A column takes a value of any type, so one row may not decode.
            None if matches!(error, sqlx::Error::ColumnDecode { .. }) => SqlFault::Refused,
            Some(IO_ERROR) | None => SqlFault::Broken,
            Some(_) => SqlFault::Refused,
        }
    }
}
