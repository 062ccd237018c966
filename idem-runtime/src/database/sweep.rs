//! Deletes the rows whose `ttl` has passed, but not those of a request that is unfinished.

use std::{collections::BTreeSet, iter::once, time::Duration};

use axum::BoxError;
use futures_util::future::try_join_all;

use super::{Database, Value, dialect::BATCH, error::Cause, transaction::Transaction};
use crate::{
    format::row::{Application, RowId},
    protocol::rows::keeps_rows,
    store::{StoreError, timed::TimedStore},
};

/// The application's pool may have no timeout of its own.
const PATIENCE: Duration = Duration::from_mins(1);

/// One batch. Returns whether there may be more.
pub(crate) async fn sweep<D: Database>(
    db: D,
    store: TimedStore,
    application: Application,
) -> Result<bool, Cause> {
    let batch = tokio::time::timeout(PATIENCE, batch(&db, &store, application)).await;
    Ok(batch.unwrap_or_else(|elapsed| Err(elapsed.into()))?)
}

async fn batch<D: Database>(db: &D, store: &TimedStore, application: Application) -> Result<bool, BoxError> {
    let statements = db.dialect().statements();
    let due = run(db, &statements.due, &[Value::Bytes(application.as_bytes())]).await?;
    let Some(&(_, latest)) = due.last() else { return Ok(false) };

    let records: BTreeSet<_> = due.iter().filter_map(|(id, _)| RowId::record_of(id)).collect();
    let unfinished = try_join_all(records.into_iter().map(|id| async move {
        Ok::<_, StoreError>(store.read(id).await?.filter(|found| keeps_rows(&found.record)).map(|_| id))
    }));
    let unfinished: BTreeSet<_> = unfinished.await?.into_iter().flatten().collect();
    let (kept, gone): (Vec<_>, Vec<_>) =
        due.iter().partition(|(id, _)| RowId::record_of(id).is_some_and(|id| unfinished.contains(&id)));

    for (statement, rows) in [(&statements.keep, kept), (&statements.delete, gone)] {
        if !rows.is_empty() {
            // Repeats fill the list, so that the statement is always the same.
            let ids = rows.iter().cycle().take(BATCH).map(|(id, _)| Value::Bytes(id));
            let values: Vec<_> = once(Value::Integer(latest)).chain(ids).collect();
            run(db, statement, &values).await?;
        }
    }
    Ok(due.len() >= BATCH)
}

async fn run<D: Database>(
    db: &D,
    sql: &'static str,
    values: &[Value<'_>],
) -> Result<Vec<(Vec<u8>, i64)>, BoxError> {
    let mut transaction = Transaction::own(db).await?;
    let rows = transaction.query(sql, values).await;
    transaction.end(rows).await
}
