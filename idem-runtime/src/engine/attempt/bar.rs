//! Keeps a `step_in` of a request that is being undone from committing later, by taking the place
//! of its row.

use super::{Attempt, AttemptError, row::failed};
use crate::{engine::probe::note, format::row::BARRED, protocol::undo::StepResult};

impl Attempt {
    /// Makes sure that no `step_in` which has no result can commit later, as a rival's or a dropped
    /// one might.
    pub(in crate::engine) async fn bar_all(&self) -> Result<(), AttemptError> {
        let asked = self.work().list.steps.len();
        for place in 0..asked {
            self.bar(place).await.map_err(|error| self.report(error))?;
        }
        Ok(())
    }

    /// If the step at `place` is a `step_in` with no result, makes sure that it never commits. If
    /// it turns out to have committed already, this puts its result in the record, and returns it.
    pub(super) async fn bar(&self, place: usize) -> Result<Option<Vec<u8>>, AttemptError> {
        let without_result = {
            let step = &self.work().list.steps[place];
            let database = step
                .database
                .as_ref()
                .filter(|_| step.result == StepResult::Missing);
            database.map(|database| (step.name.clone(), database.clone()))
        };
        let Some((owner, (name, database))) = self.owner().zip(without_result) else {
            return Ok(None);
        };
        let (id, stored) = database
            .bar(owner, &name)
            .await
            .map_err(|fault| failed(&name, fault))?;
        if stored == BARRED {
            self.work().list.steps[place].result = StepResult::Barred;
            return Ok(None);
        }
        note!(&**owner.engine, Found(name.to_string()));
        let store = &owner.engine.store;
        let json = store
            .keys
            .open_row(id, &stored)
            .map_err(|why| failed(&name, why.into()))?;
        let is_in_record = {
            let list = &self.work().list;
            list.steps[place].is_in_record || list.saved(&name).is_some()
        };
        if !is_in_record
            && !owner
                .ownership()
                .add_step(&name, &json, &[], store.room_for_steps())
        {
            return Err(AttemptError::StepTooLarge {
                name: name.to_string(),
            });
        }
        self.work().list.steps[place].is_in_record = true;
        Ok(Some(json))
    }
}
