//! Finds the row of one `step_in`, or writes something else in its place.

use futures_util::future::BoxFuture;

use super::{AttemptError, owner::Owner};
use crate::{
    database::{
        Database,
        error::Fault,
        table::{NewRow, Table},
        transaction::Transaction,
    },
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

    // An earlier release may also have run this very request, and the store lost its record since.
    let began_earlier = progress.application == Application::Unrecorded;
    if began_earlier || table.may_have_earlier_rows() {
        let earlier = id(Application::Unrecorded);
        let search = table.with_earlier_row(earlier, began_earlier, || owner.age());
        if let Some(table) = Box::pin(search).await? {
            return Ok((table, earlier));
        }
    }
    Ok((table, id(progress.application)))
}

/// A database, with its type erased.
pub(super) trait Rows: Send + Sync {
    /// Takes the place of the row of `step`, unless that has committed. Returns the row's id, and
    /// what it then holds.
    fn bar<'a>(
        &'a self,
        owner: Owner<'a>,
        step: &'a str,
    ) -> BoxFuture<'a, Result<(RowId, Vec<u8>), Fault>>;

    /// Puts `contents` in the row of `step`, in place of its result.
    fn overwrite<'a>(
        &'a self,
        owner: Owner<'a>,
        step: &'a str,
        contents: &'a [u8],
    ) -> BoxFuture<'a, Result<(), Fault>>;
}

impl<D: Database> Rows for D {
    fn bar<'a>(
        &'a self,
        owner: Owner<'a>,
        step: &'a str,
    ) -> BoxFuture<'a, Result<(RowId, Vec<u8>), Fault>> {
        Box::pin(async move {
            let (table, id) = locate(owner, self, step).await?;
            let transaction = Transaction::for_step(self).await?;
            let row = NewRow {
                id,
                result: BARRED,
                ttl: owner.policy.ttl,
                age: Some(owner.age()),
            };
            match table.commit(transaction, row).await {
                Ok(_) => Ok((id, BARRED.into())),
                Err(fault) => Ok((id, table.look(id, || owner.age()).await?.ok_or(fault)?)),
            }
        })
    }

    fn overwrite<'a>(
        &'a self,
        owner: Owner<'a>,
        step: &'a str,
        result: &'a [u8],
    ) -> BoxFuture<'a, Result<(), Fault>> {
        Box::pin(async move {
            let (table, id) = locate(owner, self, step).await?;
            let transaction = Transaction::for_step(self).await?;
            let row = NewRow {
                id,
                result,
                ttl: owner.policy.ttl,
                age: None,
            };
            table.commit(transaction, row).await.map(drop)
        })
    }
}

pub(super) fn failed(step: &str, fault: Fault) -> AttemptError {
    match fault {
        Fault::Table(..) | Fault::NoSchema => AttemptError::StepTable {
            source: fault.into(),
        },
        _ => AttemptError::Database {
            name: step.to_owned(),
            source: fault.into(),
        },
    }
}
