//! The table `idem_steps`: its making, and the reading and writing of one step's row.

use std::{any::TypeId, time::Duration};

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
    known: Mutex<HashMap<(TypeId, usize), Known>>,
}

struct Known {
    /// Cleared when the table cannot be read, so that one which was dropped is made again.
    exists: bool,
    sweeper: Sweeper,
}

impl Tables {
    pub fn new(prefix: &str) -> Self {
        Self { application: Application::derive(prefix), known: Mutex::default() }
    }

    /// On the first use of `db`, this makes sure of its table and starts to sweep it.
    pub async fn open<'a, D: Database>(
        &'a self,
        db: &'a D,
        store: &TimedStore,
    ) -> Result<Table<'a, D>, Fault> {
        let table = Table { tables: self, db };
        let was_there = self.known.lock().get(&table.key()).is_some_and(|known| {
            known.sweeper.note_use();
            known.exists
        });
        if !was_there {
            Box::pin(table.create_if_absent()).await?;
            let start = || {
                let (db, store, application) = (db.clone(), store.clone(), self.application);
                let sweeper =
                    Sweeper::start("idem_steps", move || sweep(db.clone(), store.clone(), application));
                Known { exists: true, sweeper }
            };
            self.known.lock().entry(table.key()).or_insert_with(start).exists = true;
        }
        Ok(table)
    }
}

pub(crate) struct Table<'a, D> {
    tables: &'a Tables,
    db: &'a D,
}

impl<D: Database> Table<'_, D> {
    fn key(&self) -> (TypeId, usize) {
        (TypeId::of::<D>(), self.db.id())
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
        if rows.is_err()
            && let Some(known) = self.tables.known.lock().get_mut(&self.key())
        {
            known.exists = false;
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
        let (id, application) = (id.as_bytes(), self.tables.application.as_bytes());
        let values =
            [Value::Bytes(id), Value::Bytes(application), integer(ttl), Value::Bytes(result), integer(age)];
        transaction.commit_with_row(&values).await
    }
}

fn integer(duration: Duration) -> Value<'static> {
    Value::Integer(millis(duration).try_into().unwrap_or(i64::MAX))
}
