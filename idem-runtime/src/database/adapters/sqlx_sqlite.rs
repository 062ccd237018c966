//! sqlx 0.9, on SQLite.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
};

use axum::BoxError;
use sqlx::{Executor, Sqlite, SqliteConnection, SqlitePool, Transaction, query_as};

use super::{
    bound,
    stand_ins::{StandIns, stand_ins},
};
use crate::database::{Beginning, Database, Dialect, Value, WeakDatabase};

pub struct Hooked {
    transaction: Transaction<'static, Sqlite>,
    /// Some errors make SQLite roll back by itself, and the body's later writes would then each
    /// commit alone. Until this is dropped, a hook turns every commit into a rollback.
    veto: Arc<()>,
}

impl Database for SqlitePool {
    type Connection = SqliteConnection;
    type Transaction = Hooked;

    fn dialect(&self) -> Dialect {
        Dialect::Sqlite
    }

    fn id(&self) -> usize {
        std::ptr::from_ref(self.options()).addr()
    }

    async fn begin(&self) -> Result<Hooked, BoxError> {
        let mut transaction = self.begin_with("BEGIN IMMEDIATE").await?;
        let veto = Arc::new(());
        let watched = Arc::downgrade(&veto);
        transaction
            .lock_handle()
            .await?
            .set_commit_hook(move || watched.strong_count() == 0);
        Ok(Hooked { transaction, veto })
    }

    fn begin_afresh(&self) -> Option<Beginning<Self>> {
        Some(StandIns::<Self>::begin(stand_ins!(self)))
    }

    fn downgrade(&self) -> Option<Box<dyn WeakDatabase<Self>>> {
        // Each connection to these has a database of its own, which no stand-in can reach.
        if matches!(
            self.connect_options().get_filename().to_str(),
            Some(":memory:" | "")
        ) {
            return None;
        }
        Some(Box::new(stand_ins!(self)))
    }

    async fn commit(Hooked { transaction, veto }: Hooked) -> Result<(), BoxError> {
        drop(veto);
        Ok(transaction.commit().await?)
    }

    async fn rollback(hooked: Hooked) -> Result<(), BoxError> {
        Ok(hooked.transaction.rollback().await?)
    }

    async fn query(
        connection: &mut SqliteConnection,
        sql: &'static str,
        values: &[Value<'_>],
    ) -> Result<Vec<(Vec<u8>, i64)>, BoxError> {
        Ok(bound!(query_as(sql), values).fetch_all(connection).await?)
    }

    async fn batch(connection: &mut SqliteConnection, sql: &'static str) -> Result<(), BoxError> {
        Ok(connection.execute(sql).await.map(drop)?)
    }
}

impl Deref for Hooked {
    type Target = SqliteConnection;

    fn deref(&self) -> &SqliteConnection {
        &self.transaction
    }
}

impl DerefMut for Hooked {
    fn deref_mut(&mut self) -> &mut SqliteConnection {
        &mut self.transaction
    }
}
