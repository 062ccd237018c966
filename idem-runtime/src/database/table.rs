//! The table `idem_steps`: its making, and the reading and writing of one step's row.

use std::{
    any::TypeId,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::{
    Database, Value,
    error::{Creation, Fault},
    sweep::sweep,
    transaction::Transaction,
};
use crate::{
    format::{
        row::{Application, RowId},
        wire::millis,
    },
    store::{sweeper::Sweeper, timed::TimedStore},
};

/// The databases that one application's steps have used.
pub(crate) struct Tables {
    application: Application,
    known: Mutex<HashMap<(TypeId, usize), Arc<Known>>>,
}

#[derive(Default)]
struct Known {
    /// Cleared when the table cannot be read, so that one which was dropped is made again.
    exists: AtomicBool,
    creating: tokio::sync::Mutex<()>,
    sweeper: OnceLock<Sweeper>,
}

impl Tables {
    pub fn new(prefix: &str) -> Self {
        Self { application: Application::derive(prefix), known: Mutex::default() }
    }

    /// On the first use of `db`, this makes sure of its table and starts to sweep it.
    pub async fn open<'a, D: Database>(&self, db: &'a D, store: &TimedStore) -> Result<Table<'a, D>, Fault> {
        let (application, key) = (self.application, (TypeId::of::<D>(), db.id()));
        let table = Table { db, application, known: self.known.lock().entry(key).or_default().clone() };
        if !table.known.exists.load(Relaxed) {
            Box::pin(table.make_sure()).await?;
        }
        if let Some(sweeper) = table.known.sweeper.get() {
            sweeper.note_use();
        } else {
            let (db, store) = (db.clone(), store.clone());
            let batch = move || sweep(db.clone(), store.clone(), application);
            table.known.sweeper.get_or_init(|| Sweeper::start("idem_steps", batch));
        }
        Ok(table)
    }
}

pub(crate) struct Table<'a, D> {
    db: &'a D,
    application: Application,
    known: Arc<Known>,
}

impl<D: Database> Table<'_, D> {
    /// Steps that come meanwhile wait for the first. If that fails they all try at once, so that no queue of timeouts forms.
    async fn make_sure(&self) -> Result<(), Fault> {
        let first = self.known.creating.try_lock();
        if first.is_err() {
            drop(self.known.creating.lock().await);
        }
        if !self.known.exists.load(Relaxed) {
            self.create_if_absent().await?;
            self.known.exists.store(true, Relaxed);
        }
        Ok(())
    }

    async fn create_if_absent(&self) -> Result<(), Fault> {
        let probe = || self.look(RowId::NONE, Duration::default);
        match probe().await {
            Err(Fault::Look(_)) => {}
            other => return other.map(drop),
        }
        let mut transaction = Transaction::own(self.db).await?;
        let created = transaction.batch(&self.db.dialect().statements().create).await;
        // It also fails if another process has got there first.
        let created = transaction.end(created).await;
        probe().await.map(drop).map_err(|fault| match fault {
            Fault::Look(cause) => Fault::Table(cause, Creation(created.err().map(Into::into))),
            other => other,
        })
    }

    /// What the run that committed has stored. `age` is the request's, and is asked once there is a connection.
    pub async fn look(&self, id: RowId, age: impl FnOnce() -> Duration) -> Result<Option<Vec<u8>>, Fault> {
        let mut transaction = Transaction::own(self.db).await?;
        let values = [Value::Bytes(id.as_bytes()), integer(age())];
        let rows = transaction.query(&self.db.dialect().statements().look, &values).await;
        transaction.rollback().await;
        if rows.is_err() {
            self.known.exists.store(false, Relaxed);
        }
        Ok(rows.map_err(|error| Fault::Look(error.into()))?.pop().map(|(result, _)| result))
    }

    /// Commits `transaction` with the step's row, or not at all.
    pub async fn commit(
        &self,
        transaction: Transaction<D>,
        (id, result): (RowId, &[u8]),
        ttl: Duration,
        age: Duration,
    ) -> Result<(), Fault> {
        let (id, application) = (id.as_bytes(), self.application.as_bytes());
        let values =
            [Value::Bytes(id), Value::Bytes(application), integer(ttl), Value::Bytes(result), integer(age)];
        transaction.commit_with_row(&values).await
    }
}

fn integer(duration: Duration) -> Value<'static> {
    Value::Integer(millis(duration).try_into().unwrap_or(i64::MAX))
}
