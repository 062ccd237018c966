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
    sweep::{Swept, sweep},
    transaction::Transaction,
};
use crate::{
    format::{
        application::Application,
        row::{ApplicationId, RowId},
        wire::millis,
    },
    store::{sweeper::Sweeper, timed::TimedStore},
};

/// The databases that one application's steps have used.
pub(crate) struct Tables {
    prefix: Box<str>,
    known: Mutex<HashMap<(TypeId, usize), Arc<Known>>>,
}

struct Known {
    /// Cleared when the table cannot be read, so that one which was dropped is made again.
    exists: AtomicBool,
    creating: tokio::sync::Mutex<()>,
    swept: Arc<Swept>,
    sweeper: OnceLock<Sweeper>,
}

impl Tables {
    pub fn new(prefix: &str) -> Self {
        Self {
            prefix: prefix.into(),
            known: Mutex::default(),
        }
    }

    /// On the first use of `db`, this makes sure of its table and starts to sweep it.
    pub async fn open<'a, D: Database>(
        &self,
        db: &'a D,
        store: &TimedStore,
        application: Application<'_>,
    ) -> Result<Table<'a, D>, Fault> {
        let new = || {
            let swept =
                Swept::new(ApplicationId::derive(Application::Unrecorded, &self.prefix)).into();
            let (exists, creating, sweeper) = Default::default();
            Arc::new(Known {
                exists,
                creating,
                swept,
                sweeper,
            })
        };
        let known = self
            .known
            .lock()
            .entry((TypeId::of::<D>(), db.id()))
            .or_insert_with(new)
            .clone();
        let table = Table {
            db,
            application: ApplicationId::derive(application, &self.prefix),
            known,
        };
        table.known.swept.add(table.application);
        if !table.known.exists.load(Relaxed) {
            Box::pin(table.make_sure()).await?;
        }
        if let Some(sweeper) = table.known.sweeper.get() {
            sweeper.note_use();
        } else {
            let db = db.clone();
            let store = store.clone();
            let swept = table.known.swept.clone();
            let batch = move || sweep(db.clone(), store.clone(), swept.clone());
            table
                .known
                .sweeper
                .get_or_init(|| Sweeper::start("idem_steps", batch));
        }
        Ok(table)
    }
}

pub(crate) struct NewRow<'a> {
    pub id: RowId,
    pub result: &'a [u8],
    pub ttl: Duration,
    /// The request's. It replaces only a row that does not count, or with `None` any row.
    pub age: Option<Duration>,
}

pub(crate) struct Table<'a, D> {
    db: &'a D,
    application: ApplicationId,
    known: Arc<Known>,
}

impl<D: Database> Table<'_, D> {
    /// Steps that come meanwhile wait for the first. If that fails they all try at once, so that no
    /// queue of timeouts forms.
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
        match self.probe().await {
            Err(Fault::Look(_)) => {}
            other => return other,
        }
        let mut transaction = Transaction::own(self.db).await?;
        let created = transaction
            .batch(&self.db.dialect().statements().create)
            .await;
        // It also fails if another process has got there first.
        let created = transaction.end(created).await;
        self.probe().await.map_err(|fault| match fault {
            Fault::Look(cause) => Fault::Table(cause, Creation(created.err().map(Into::into))),
            other => other,
        })
    }

    async fn probe(&self) -> Result<(), Fault> {
        let mut transaction = Transaction::own(self.db).await?;
        let looked = self
            .known
            .swept
            .look_for_earlier_rows(&mut transaction, self.db)
            .await;
        transaction.rollback().await;
        looked.map_err(|error| Fault::Look(error.into()))
    }

    /// Whether a release before format 4 has left rows of this application.
    pub fn has_earlier_rows(&self) -> bool {
        self.known.swept.has_earlier_rows()
    }

    /// What the run that committed has stored. `age` is the request's, and is asked once there is a
    /// connection.
    pub async fn look(
        &self,
        id: RowId,
        age: impl FnOnce() -> Duration,
    ) -> Result<Option<Vec<u8>>, Fault> {
        let mut transaction = Transaction::own(self.db).await?;
        let values = [Value::Bytes(id.as_bytes()), integer(age())];
        let rows = transaction
            .query(&self.db.dialect().statements().look, &values)
            .await;
        transaction.rollback().await;
        if rows.is_err() {
            self.known.exists.store(false, Relaxed);
        }
        Ok(rows
            .map_err(|error| Fault::Look(error.into()))?
            .pop()
            .map(|(result, _)| result))
    }

    /// Commits `transaction` with the step's row, or not at all. Returns whether the step may have
    /// written anything else.
    pub async fn commit(
        &self,
        transaction: Transaction<D>,
        row: NewRow<'_>,
    ) -> Result<bool, Fault> {
        // Every row has expired for a request that begins this far in the future.
        let age = row.age.map_or(Value::Integer(-(1 << 50)), integer);
        let [id, application] = [row.id.as_bytes(), self.application.as_bytes()].map(Value::Bytes);
        let values = [
            id,
            application,
            integer(row.ttl),
            Value::Bytes(row.result),
            age,
        ];
        transaction.commit_with_row(values, row.result).await
    }
}

fn integer(duration: Duration) -> Value<'static> {
    Value::Integer(millis(duration).try_into().unwrap_or(i64::MAX))
}
