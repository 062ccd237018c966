//! One case's own application, and its own entries in a table that has no unique constraint.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::BoxError;

use super::meddler::{Meddler, Trouble};
use crate::{
    database::{Database, Dialect, Value},
    engine::attempt::Attempt,
    format::{application::Application, id::RecordId},
    idempotency::Idempotency,
    once::Once,
    protocol::policy::OnCrash,
    store::MemoryStore,
};

pub(super) const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(super) struct Rig<D> {
    pub db: Meddler<D>,
    pub connections: usize,
    pub prefix: String,
}

impl<D: Database> Rig<D> {
    pub fn new(db: &D, connections: usize) -> Self {
        let db = Meddler {
            inner: db.clone(),
            trouble: Arc::default(),
        };
        Self {
            db,
            connections,
            prefix: RecordId::random().to_string(),
        }
    }

    pub async fn create_table(&self) {
        let create = if self.db.dialect() == Dialect::Postgres {
            "CREATE TABLE IF NOT EXISTS idem_adapter_check (book bytea, bytes bytea, number bigint NOT NULL)"
        } else {
            "CREATE TABLE IF NOT EXISTS idem_adapter_check (book BLOB, bytes BLOB, number BIGINT NOT NULL)"
        };
        let mut transaction = self.db.inner.begin().await.expect("`begin` works");
        D::batch(&mut transaction, create)
            .await
            .expect("`batch` creates a table");
        D::commit(transaction).await.expect("`commit` works");
        assert_eq!(
            self.db.id(),
            self.db.clone().id(),
            "clones of a pool have one `id`"
        );
    }

    /// A process whose store has no record of what any other has done. It has used the table
    /// already.
    pub async fn process(&self) -> Idempotency {
        let idem = Idempotency::builder(MemoryStore::new())
            .prefix(&self.prefix)
            .build();
        let engine = &idem.0.engine;
        // Its first sweep has this handle, and so meets no trouble that was meant for a step.
        let calm = Meddler {
            inner: self.db.inner.clone(),
            trouble: Arc::default(),
        };
        let application = Application::Prefix(&self.prefix);
        engine
            .tables
            .open(&calm, &engine.store, application)
            .await
            .expect("idem_steps is created");
        idem
    }

    pub fn cause(&self, trouble: Option<Trouble>) {
        *self.db.trouble.lock() = trouble;
    }

    pub fn job<T, F>(
        &self,
        idem: &Idempotency,
        key: &str,
        job: impl FnOnce(Self, Attempt) -> F + Send + 'static,
    ) -> Once<T, BoxError>
    where
        F: Future<Output = Result<T, BoxError>> + Send + 'static,
    {
        let rig = self.clone();
        idem.once("check", key, &(), move |attempt| job(rig, attempt))
            .on_crash(OnCrash::Rerun)
    }

    /// A job of one step, whose entry is named as its key is.
    pub fn plain_job(&self, idem: &Idempotency, key: &str) -> Once<i64, BoxError> {
        let name = key.to_owned();
        self.job(idem, key, async move |rig, attempt| {
            rig.step(&attempt, &name).await
        })
    }

    pub async fn step(&self, attempt: &Attempt, name: &str) -> Result<i64, BoxError> {
        attempt
            .step_in(name, &self.db, async |tx| self.write(tx, name).await)
            .await
    }

    /// Returns the entry's number, which differs on every run.
    pub async fn write(&self, connection: &mut D::Connection, name: &str) -> Result<i64, BoxError> {
        let insert = if self.db.dialect() == Dialect::MySql {
            "INSERT INTO idem_adapter_check VALUES (?, ?, ?)"
        } else {
            "INSERT INTO idem_adapter_check VALUES ($1, $2, $3)"
        };
        let number = rand::random();
        let values = [
            Value::Bytes(self.prefix.as_bytes()),
            Value::Bytes(name.as_bytes()),
            Value::Integer(number),
        ];
        D::query(connection, insert, &values).await?;
        Ok(number)
    }

    /// The numbers of the entries of this name.
    pub async fn entries(&self, name: &str) -> Vec<i64> {
        let select = if self.db.dialect() == Dialect::MySql {
            "SELECT bytes, number FROM idem_adapter_check WHERE book = ?"
        } else {
            "SELECT bytes, number FROM idem_adapter_check WHERE book = $1"
        };
        let rows = self.select(select, self.prefix.as_bytes()).await;
        rows.into_iter()
            .filter(|(of, _)| of == name.as_bytes())
            .map(|(_, number)| number)
            .collect()
    }

    /// The same, after a commit on each connection, which would also commit a transaction that was
    /// left open there.
    pub async fn entries_everywhere(&self, name: &str) -> Vec<i64> {
        // Only while all are held is none passed by. SQLite has one writer, and on MySQL sqlx can
        // lose a connection.
        let at_once = if self.db.dialect() == Dialect::Postgres {
            self.connections
        } else {
            1
        };
        for _ in 0..self.connections / at_once {
            let mut held = Vec::new();
            for _ in 0..at_once {
                let begun = tokio::time::timeout(PATIENCE, self.db.inner.begin()).await;
                held.push(
                    begun
                        .expect("every connection has gone back to the pool")
                        .expect("`begin` works"),
                );
            }
            for transaction in held {
                D::commit(transaction).await.expect("`commit` works");
            }
        }
        self.entries(name).await
    }

    pub async fn select(&self, sql: &'static str, bytes: &[u8]) -> Vec<(Vec<u8>, i64)> {
        let select = async {
            let mut transaction = self.db.inner.begin().await?;
            let rows = D::query(&mut transaction, sql, &[Value::Bytes(bytes)]).await?;
            D::commit(transaction).await.map(|()| rows)
        };
        let rows = tokio::time::timeout(PATIENCE, select).await;
        rows.expect("every connection has gone back to the pool")
            .expect("`query` reads rows")
    }
}

pub(super) async fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let since = Instant::now();
    while !condition().await {
        assert!(since.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}
