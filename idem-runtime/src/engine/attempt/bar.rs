//! Keeps a `step_in` of a request that is being undone from committing later, by taking the place of its row.

use futures_util::future::BoxFuture;

use super::{Attempt, AttemptError, row::locate};
use crate::{
    database::{Database, error::Fault, transaction::Transaction},
    engine::{owner::Owner, probe::note},
    format::row::{BARRED, RowId},
    protocol::undo::Met,
};

impl Attempt {
    /// Makes sure that no `step_in` which has no result can commit later, as a rival's or a dropped one might.
    pub(in crate::engine) async fn bar_all(&self) -> Result<(), AttemptError> {
        let asked = self.0.activity.lock().steps.len();
        for at in 0..asked {
            self.bar(at).await.map_err(|error| self.report(error))?;
        }
        Ok(())
    }

    /// If the step at `at` is a `step_in` with no result, makes sure that it never commits, or else notes its result.
    pub(super) async fn bar(&self, at: usize) -> Result<(), AttemptError> {
        let (name, database) = {
            let asked = &self.0.activity.lock().steps[at];
            (asked.name.clone(), asked.database.clone().filter(|_| asked.met == Met::Nothing))
        };
        let Some((owner, database)) = self.owner().zip(database) else { return Ok(()) };
        let (id, stored) = database.bar(owner, &name).await.map_err(|fault| failed(&name, fault))?;
        if stored == BARRED {
            self.0.activity.lock().steps[at].met = Met::Barred;
            return Ok(());
        }
        note!(&*owner.engine, Found(name.to_string()));
        let store = &owner.engine.store;
        let json = store.keys.open_row(id, &stored).map_err(|why| failed(&name, why.into()))?;
        let fits = owner.record().steps().get(&name).is_some()
            || owner.ownership.lock().add_step(&name, &json, &[], store.room_for_steps());
        fits.then_some(()).ok_or(AttemptError::StepTooLarge { name: name.into() })
    }
}

/// A database, with its type erased.
pub(super) trait Bars: Send + Sync {
    /// Takes the place of the row of `step`, unless that has committed. Returns the row's id, and what it then holds.
    fn bar<'a>(&'a self, owner: &'a Owner, step: &'a str) -> BoxFuture<'a, Result<(RowId, Vec<u8>), Fault>>;
}

impl<D: Database> Bars for D {
    fn bar<'a>(&'a self, owner: &'a Owner, step: &'a str) -> BoxFuture<'a, Result<(RowId, Vec<u8>), Fault>> {
        Box::pin(async move {
            let (table, id) = locate(owner, self, step).await?;
            let transaction = Transaction::for_step(self).await?;
            match table.commit(transaction, (id, BARRED), owner.policy.ttl, owner.age()).await {
                Ok(()) => Ok((id, BARRED.into())),
                Err(fault) => Ok((id, table.look(id, || owner.age()).await?.ok_or(fault)?)),
            }
        })
    }
}

pub(super) fn failed(step: &str, fault: Fault) -> AttemptError {
    match fault {
        Fault::Table(..) => AttemptError::StepTable { source: fault.into() },
        _ => AttemptError::Database { name: step.to_owned(), source: fault.into() },
    }
}
