//! Deletes the rows whose `ttl` has passed, but not those of a request that is unfinished.

use std::{
    collections::BTreeSet,
    iter::once,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::BoxError;
use futures_util::future::join_all;
use parking_lot::Mutex;

use super::{
    Database, Value,
    error::Cause,
    hold::Hold,
    statements::{BATCH, Statements},
    transaction::Transaction,
};
use crate::{
    format::row::{ApplicationId, RowId},
    protocol::age::keeps_rows,
    store::{sweeper::Sweeper, timed::TimedStore},
};

/// The application's pool may have no timeout of its own.
const PATIENCE: Duration = Duration::from_mins(1);
/// Between the batches of one sweep.
const BREATH: Duration = Duration::from_millis(10);

/// Whose rows a process sweeps in one database.
pub(crate) struct Swept {
    pub(super) statements: &'static Statements,
    /// One for each crate that has handlers, if there is no prefix.
    own: Mutex<Vec<ApplicationId>>,
    /// What releases before format 4 called this application.
    earlier: ApplicationId,
    has_earlier_rows: AtomicBool,
}

impl Swept {
    pub(super) fn new(statements: &'static Statements, earlier: ApplicationId) -> Self {
        Self {
            statements,
            own: Mutex::default(),
            earlier,
            has_earlier_rows: false.into(),
        }
    }

    pub fn add(&self, application: ApplicationId) {
        let mut own = self.own.lock();
        if !own.contains(&application) {
            own.push(application);
        }
    }

    /// As of the latest look for them, which each sweep makes.
    pub(super) fn has_earlier_rows(&self) -> bool {
        self.has_earlier_rows.load(Relaxed)
    }

    pub(super) async fn look_for_earlier_rows<D: Database>(
        &self,
        transaction: &mut Transaction<D>,
    ) -> Result<(), BoxError> {
        let values = [Value::Bytes(self.earlier.as_bytes())];
        let rows = transaction.query(&self.statements.any, &values).await?;
        self.has_earlier_rows.store(!rows.is_empty(), Relaxed);
        Ok(())
    }
}

/// Sweeps at once through `db`, and later through `hold`. It has a pool only while it sweeps.
pub(super) fn start<D: Database>(
    db: D,
    hold: Arc<Hold<D>>,
    store: TimedStore,
    swept: Arc<Swept>,
) -> Sweeper {
    let first = Mutex::new(Some(db));
    Sweeper::start("idem_steps", move || {
        let first = first.lock().take();
        let (hold, store, swept) = (hold.clone(), store.clone(), swept.clone());
        async move {
            let db = if first.is_some() {
                first
            } else {
                hold.borrow().await
            };
            while let Some(db) = db.clone()
                && sweep(db, store.clone(), swept.clone()).await?
            {
                tokio::time::sleep(BREATH).await;
            }
            Ok::<_, Cause>(false)
        }
    })
}

/// One batch for each application. Returns whether there may be more.
pub(crate) async fn sweep<D: Database>(
    db: D,
    store: TimedStore,
    swept: Arc<Swept>,
) -> Result<bool, Cause> {
    let batches = async {
        let mut transaction = Transaction::own(&db, swept.statements.reading.as_deref()).await?;
        let looked = swept.look_for_earlier_rows(&mut transaction).await;
        transaction.end(looked).await?;

        let mut applications = swept.own.lock().clone();
        applications.retain(|own| *own != swept.earlier);
        applications.extend(swept.has_earlier_rows().then_some(swept.earlier));
        let mut has_more = false;
        for application in applications {
            has_more |= batch(&db, swept.statements, &store, application).await?;
        }
        Ok::<_, BoxError>(has_more)
    };
    Ok(tokio::time::timeout(PATIENCE, batches)
        .await
        .unwrap_or_else(|elapsed| Err(elapsed.into()))?)
}

async fn batch<D: Database>(
    db: &D,
    statements: &'static Statements,
    store: &TimedStore,
    application: ApplicationId,
) -> Result<bool, BoxError> {
    let due = run(
        db,
        statements.reading.as_deref(),
        &statements.due,
        &[Value::Bytes(application.as_bytes())],
    )
    .await?;
    let Some(&(_, latest)) = due.last() else {
        return Ok(false);
    };

    let records: BTreeSet<_> = due
        .iter()
        .filter_map(|(id, _)| RowId::record_of(id))
        .collect();
    let mut finished = BTreeSet::new();
    let mut answers = 0;
    let mut failure = None;
    for (id, found) in records
        .iter()
        .zip(join_all(records.iter().map(|id| store.read(*id))).await)
    {
        answers += usize::from(found.is_ok());
        match found {
            Ok(Some(found)) if keeps_rows(&found.record) => {}
            Ok(_) => _ = finished.insert(id),
            Err(error) => failure = Some(error),
        }
    }
    // With the store away, nothing changes. But one record that cannot be read must not stop the
    // sweep for good.
    if let Some(error) = failure.take_if(|_| answers == 0) {
        return Err(error.into());
    }
    let (kept, gone): (Vec<_>, Vec<_>) = due
        .iter()
        .partition(|(id, _)| RowId::record_of(id).is_some_and(|id| !finished.contains(&id)));

    for (statement, rows) in [(&statements.keep, kept), (&statements.delete, gone)] {
        if !rows.is_empty() {
            // Repeats fill the list, so that the statement is always the same.
            let ids = rows
                .iter()
                .cycle()
                .take(BATCH)
                .map(|(id, _)| Value::Bytes(id));
            let values: Vec<_> = once(Value::Integer(latest)).chain(ids).collect();
            run(db, statements.writing.as_deref(), statement, &values).await?;
        }
    }
    failure.map_or(Ok(due.len() >= BATCH), |error| Err(error.into()))
}

async fn run<D: Database>(
    db: &D,
    opening: Option<&'static str>,
    sql: &'static str,
    values: &[Value<'_>],
) -> Result<Vec<(Vec<u8>, i64)>, BoxError> {
    let mut transaction = Transaction::own(db, opening).await?;
    let rows = transaction.query(sql, values).await;
    transaction.end(rows).await
}
