//! The undos of a handler that gives one before its step and one after it.

use std::time::Duration;

use crate::{
    Flaw, Scenario,
    attempt::Stage,
    format::record::{Ended, Mark, StoredResponse},
    handler::Owner,
    protocol::{
        ending::Ending,
        returned::{Failure, Returned},
        undo::{StepResult, Trail, decide, plan},
    },
    world::{Sent, World},
};

const NAMES: [&str; 2] = ["before", "after"];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Action {
    /// It runs the next undo, or ends the request if there is none.
    GoBack,
    Fail,
}

fn reached(owner: &Owner) -> &'static [&'static str] {
    &NAMES[..=usize::from(owner.has_result())]
}

/// Gives the undos that the handler has now reached.
pub fn give(scenario: Scenario, owner: &mut Owner) {
    let given = usize::from(owner.has_stepped);
    for name in reached(owner)[given..]
        .iter()
        .filter(|_| scenario.focus.has_undos())
    {
        if owner
            .ownership
            .wanted()
            .steps()
            .undos()
            .all(|recorded| recorded != *name)
        {
            owner.ownership.add_mark(Mark::Undo(name));
        }
    }
}

pub fn response(status: u16) -> StoredResponse<'static> {
    StoredResponse {
        status,
        headers: &[],
        body: &[],
    }
}

pub fn refuse(scenario: Scenario, mut owner: Owner, returned: Returned) -> Stage {
    decide(
        &mut owner.ownership,
        Some(response(returned.status)),
        returned,
        scenario.policy().lease,
        usize::MAX,
    );
    owner.is_interrupted = false;
    if scenario.flaw == Some(Flaw::UndoesAtOnce) {
        Stage::Running(owner)
    } else {
        Stage::Saving(owner)
    }
}

pub fn act(scenario: Scenario, world: &mut World, who: usize, action: Action) -> Option<Stage> {
    let Stage::Running(mut owner) = std::mem::take(&mut world.stages[who]) else {
        return None;
    };
    let met = if owner.has_result() {
        StepResult::Given
    } else {
        StepResult::Denied
    };
    let trail = Trail {
        undos: reached(&owner).into(),
        steps: vec![("", met)],
        ..Trail::default()
    };
    let record = owner.ownership.latest().clone();
    let ending = match plan(&record, &trail).as_deref() {
        _ if owner.is_interrupted || action == Action::Fail => {
            Ending::Failed(Failure::Unknown(Ended::UndoFailed))
        }
        Err(failure) => Ending::Failed(*failure),
        Ok(&[next, ..]) => {
            let facts = &mut world.facts;
            facts.undid_out_of_order |= next == 0 && facts.step_was_stored && !facts.undone[1];
            facts.undone[next] = true;
            owner.ownership.add_mark(Mark::Undone(NAMES[next]));
            owner.ownership.flush();
            return Some(if next == 0 {
                Stage::Running(owner)
            } else {
                Stage::Saving(owner)
            });
        }
        Ok([]) => Ending::Completed(record.decode().ok()?.refusal().unwrap_or(response(410))),
    };
    let write = ending.write(&owner.ownership, scenario.policy(), Duration::ZERO);
    let closes = [ending.final_status().is_some(); 3];
    Some(Stage::Ending(
        owner.ownership,
        Sent {
            by_owner: true,
            closes,
            ..Sent::plain(write)
        },
        None,
    ))
}
