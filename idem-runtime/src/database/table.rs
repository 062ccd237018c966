//! The table `idem_steps`: its making, and the reading and writing of one step's row.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use super::{
    Database, Value,
    error::{Creation, Fault},
    hold::Hold,
    search,
    statements::{Place, Statements},
    sweep::{self, Swept},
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

/// What is known of one table.
pub(super) struct Known {
    place: Place,
    /// Whether there are other tables, to which earlier releases may have written.
    has_rival: bool,
    /// Cleared when the table cannot be used, so that one which was dropped is made again.
    is_probed: AtomicBool,
    /// Whether a body or a hook can take a role that may not write the row.
    has_weaker_role: AtomicBool,
    creating: tokio::sync::Mutex<()>,
    swept: Arc<Swept>,
    sweeper: OnceLock<Sweeper>,
}

impl Known {
    pub fn new(place: Place, has_rival: bool, prefix: &str) -> Self {
        let earlier = ApplicationId::derive(Application::Unrecorded, prefix);
        Self {
            swept: Swept::new(place.statements(), earlier).into(),
            place,
            has_rival,
            is_probed: false.into(),
            has_weaker_role: false.into(),
            creating: tokio::sync::Mutex::default(),
            sweeper: OnceLock::new(),
        }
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
    /// Those of `known`, unless an earlier release has put this step's row in another table.
    statements: &'static Statements,
}

impl<'a, D: Database> Table<'a, D> {
    pub(super) async fn open(
        db: &'a D,
        application: ApplicationId,
        known: Arc<Known>,
    ) -> Result<Self, Fault> {
        known.swept.add(application);
        let statements = known.swept.statements;
        let table = Self {
            db,
            application,
            known,
            statements,
        };
        if !table.known.is_probed.load(Relaxed) {
            Box::pin(table.make_sure()).await?;
        }
        Ok(table)
    }

    pub(super) fn keep_swept(&self, hold: &Arc<Hold<D>>, store: &TimedStore) {
        if let Some(sweeper) = self.known.sweeper.get() {
            sweeper.note_use();
        } else {
            let start = || sweep::start(self.db.clone(), hold.clone(), store.clone(), self.swept());
            self.known.sweeper.get_or_init(start);
        }
    }

    pub fn swept(&self) -> Arc<Swept> {
        self.known.swept.clone()
    }

    /// Steps that come meanwhile wait for the first. If that fails they all try at once, so that no
    /// queue of timeouts forms.
    async fn make_sure(&self) -> Result<(), Fault> {
        let first = self.known.creating.try_lock();
        if first.is_err() {
            drop(self.known.creating.lock().await);
        }
        if !self.known.is_probed.load(Relaxed) {
            self.create_if_absent().await?;
            self.known.is_probed.store(true, Relaxed);
        }
        Ok(())
    }

    async fn create_if_absent(&self) -> Result<(), Fault> {
        match self.probe().await {
            Err(Fault::Look(_)) => {}
            other => return other,
        }
        let mut transaction = Transaction::own(self.db, self.statements.writing.as_deref()).await?;
        let created = transaction.batch(&self.statements.create).await;
        // It also fails if another process has got there first.
        let created = transaction.end(created).await;
        self.probe().await.map_err(|fault| match fault {
            Fault::Look(cause) => Fault::Table(cause, Creation(created.err().map(Into::into))),
            other => other,
        })
    }

    async fn probe(&self) -> Result<(), Fault> {
        let mut transaction = Transaction::own(self.db, self.statements.reading.as_deref()).await?;
        let looks = async {
            self.known
                .swept
                .look_for_earlier_rows(&mut transaction)
                .await?;
            if let Some(weaker_role) = &self.statements.weaker_role {
                let roles = transaction.query(weaker_role, &[]).await?;
                (self.known.has_weaker_role).fetch_or(!roles.is_empty(), Relaxed);
            }
            Ok::<_, axum::BoxError>(())
        };
        let looked = looks.await;
        transaction.rollback().await;
        looked.map_err(|error| Fault::Look(error.into()))
    }

    /// Whether a release before format 4 may have left a row for a request that this one has begun.
    pub fn may_have_earlier_rows(&self) -> bool {
        self.known.has_rival || self.known.swept.has_earlier_rows()
    }

    /// The table in which such a release has left the row `id`, if it has.
    ///
    /// Those releases wrote to whichever table the session saw. If one `began_it`, the row is
    /// sought in all, since a resumed request may have no tenant. Otherwise it is sought only where
    /// they would have looked, since another table may be another deployment's.
    pub async fn with_earlier_row(
        &self,
        id: RowId,
        began_it: bool,
        age: impl Fn() -> Duration,
    ) -> Result<Option<Self>, Fault> {
        let others = if began_it {
            search::every_table(self.db).await?
        } else if self.known.has_rival {
            let session = search::session(self.db).await?;
            session
                .has_table
                .then_some(session.place)
                .into_iter()
                .collect()
        } else {
            Vec::new()
        };
        let home = (began_it || self.known.swept.has_earlier_rows()).then_some(&self.known.place);
        let others = others
            .iter()
            .filter(|other| other.schema != self.known.place.schema);
        let places: Vec<_> = home.into_iter().chain(others).collect();
        for place in places {
            let table = Self {
                known: self.known.clone(),
                statements: place.statements(),
                ..*self
            };
            if table.look(id, &age).await?.is_some() {
                return Ok(Some(table));
            }
        }
        Ok(None)
    }

    /// What the run that committed has stored. `age` is the request's, and is asked once there is a
    /// connection.
    pub async fn look(
        &self,
        id: RowId,
        age: impl FnOnce() -> Duration,
    ) -> Result<Option<Vec<u8>>, Fault> {
        let mut transaction = Transaction::own(self.db, self.statements.reading.as_deref()).await?;
        let values = [Value::Bytes(id.as_bytes()), integer(age())];
        let rows = transaction.query(&self.statements.look, &values).await;
        transaction.rollback().await;
        if rows.is_err() {
            self.known.is_probed.store(false, Relaxed);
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
        let has_weaker_role = self.known.has_weaker_role.load(Relaxed);
        let committed = transaction
            .commit_with_row(self.statements, has_weaker_role, values, row.result)
            .await;
        // The body may have taken a role that the probe did not allow for.
        if let Err(Fault::Insert(_)) = committed {
            self.known.has_weaker_role.store(true, Relaxed);
        }
        committed
    }
}

fn integer(duration: Duration) -> Value<'static> {
    Value::Integer(millis(duration).try_into().unwrap_or(i64::MAX))
}
