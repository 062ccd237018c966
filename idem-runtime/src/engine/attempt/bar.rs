//! Makes the rows of a request that is being undone say so. Then no `step_in` of it can commit
//! later, and no retry can build on one that was taken back, even if the store loses the record.

use super::{Attempt, AttemptError, Halt, list::AskedStep, row::failed};
use crate::{
    engine::probe::note,
    format::{
        record::{Cover, Line, State},
        row::{self, BARRED, UNDOING},
    },
    protocol::undo::StepResult,
};

impl Attempt {
    /// Makes sure that no `step_in` which has no result can commit later, as a rival's or a dropped
    /// one might.
    pub(in crate::engine) async fn bar_all(&self) -> Result<(), AttemptError> {
        let asked = self.work().list.steps.len();
        for place in 0..asked {
            let is_found = self.bar(place).await.map_err(|error| self.report(error))?;
            let step = &mut self.work().list.steps[place];
            // The handler has said all that it would have said with the result.
            if is_found.is_some() && step.cover != Cover::Nothing {
                step.result = StepResult::Given;
            }
        }
        Ok(())
    }

    /// If the step at `place` is a `step_in` with no result, makes sure that it never commits. If
    /// it turns out to have committed already, this puts its result in the record, and returns it.
    pub(super) async fn bar(&self, place: usize) -> Result<Option<Vec<u8>>, AttemptError> {
        let without_result = {
            let step = &self.work().list.steps[place];
            let has_none = step.result == StepResult::Missing && !step.is_in_record;
            let database = step.database.as_ref().filter(|_| has_none);
            database.map(|database| (step.name.clone(), database.clone()))
        };
        let Some((owner, (name, database))) = self.owner().zip(without_result) else {
            return Ok(None);
        };
        let barred = database.bar(owner, &name).await;
        let (id, stored) = barred.map_err(|fault| failed(&name, fault))?;
        if stored == BARRED {
            let mut state = self.state();
            self.work_in(&mut state).list.steps[place].result = StepResult::Barred;
            self.strike_out(&mut state, place);
            return Ok(None);
        }
        if stored == UNDOING {
            self.state().halt = Some(Halt::Undoing);
            return Err(AttemptError::Undoing);
        }
        note!(&**owner.engine, Found(name.to_string()));
        let store = &owner.engine.store;
        let (result, has_written) = row::result(&stored);
        let json = store.keys.open_row(id, result);
        let json = json.map_err(|why| failed(&name, why.into()))?;

        let mut state = self.state();
        let ownership = owner.ownership_in(&mut state);
        if !ownership.add_step(&name, &json, &[], store.room_for_steps()) {
            let name = name.to_string();
            return Err(AttemptError::StepTooLarge { name });
        }
        let list = &mut self.work_in(&mut state).list;
        list.books.add(Line::Result(&name));
        list.keep_result(place, &json);
        let effect = if has_written {
            State::Done
        } else {
            State::Absent
        };
        self.enter_effect(&mut state, place, effect);
        Ok(Some(json))
    }

    /// Puts `contents` in the row of each `step_in` of the handler's that has committed. Their
    /// results are lost there, so the store must have them first.
    pub(in crate::engine) async fn mark_rows(&self, contents: &[u8]) -> Result<(), AttemptError> {
        let committed = |step: &AskedStep| {
            let database = (step.database.clone()).filter(|_| step.result != StepResult::Barred);
            Some((step.name.clone(), database?))
        };
        let rows: Vec<_> = self
            .work()
            .list
            .steps
            .iter()
            .filter_map(committed)
            .collect();
        let Some(owner) = self.owner().filter(|_| !rows.is_empty()) else {
            return Ok(());
        };
        let marked = async {
            super::still_holds(owner.save_all().await)?;
            for (name, database) in rows {
                let written = database.overwrite(owner, &name, contents).await;
                written.map_err(|fault| failed(&name, fault))?;
            }
            Ok(())
        };
        marked.await.map_err(|error| self.report(error))
    }
}
