//! Finds the row of one `step_in`, or takes its place.

use futures_util::future::BoxFuture;

use super::{AttemptError, owner::Owner};
use crate::{
    database::{Database, error::Fault, table::Table, transaction::Transaction},
    format::{
        application::Application,
        record::Unreadable,
        row::{BARRED, RowId},
    },
};

/// The table of `db`, and the id that the step `name` of `owner`'s request has there.
pub(super) async fn locate<'a, D: Database>(
    owner: Owner<'_>,
    db: &'a D,
    name: &str,
) -> Result<(Table<'a, D>, RowId), Fault> {
    let engine = owner.engine;
    let started = owner.claim.decode_base()?;
    let progress = started.progress().ok_or(Unreadable::Damaged)?;
    let table = engine
        .tables
        .open(db, &engine.store, progress.application)
        .await?;
    let id = |application| {
        RowId::derive(
            owner.id,
            started.fingerprint,
            progress.key,
            application,
            name,
        )
    };

    // An earlier release may have run this very request, and the store lost its record since.
    if table.has_earlier_rows() && progress.application != Application::Unrecorded {
        let earlier = id(Application::Unrecorded);
        if table.look(earlier, || owner.age()).await?.is_some() {
            return Ok((table, earlier));
        }
    }
    Ok((table, id(progress.application)))
}

/// A database, with its type erased.
pub(super) trait BarsRows: Send + Sync {
    /// Takes the place of the row of `step`, unless that has committed. Returns the row's id, and
    /// what it then holds.
    fn bar<'a>(
        &'a self,
        owner: Owner<'a>,
        step: &'a str,
    ) -> BoxFuture<'a, Result<(RowId, Vec<u8>), Fault>>;
}

impl<D: Database> BarsRows for D {
    fn bar<'a>(
        &'a self,
        owner: Owner<'a>,
        step: &'a str,
    ) -> BoxFuture<'a, Result<(RowId, Vec<u8>), Fault>> {
        Box::pin(async move {
            let (table, id) = locate(owner, self, step).await?;
            let transaction = Transaction::for_step(self).await?;
            match table
                .commit(transaction, (id, BARRED), owner.policy.ttl, owner.age())
                .await
            {
                Ok(()) => Ok((id, BARRED.into())),
                Err(fault) => Ok((id, table.look(id, || owner.age()).await?.ok_or(fault)?)),
            }
        })
    }
}

pub(super) fn failed(step: &str, fault: Fault) -> AttemptError {
    match fault {
        Fault::Table(..) => AttemptError::StepTable {
            source: fault.into(),
        },
        _ => AttemptError::Database {
            name: step.to_owned(),
            source: fault.into(),
        },
    }
}
