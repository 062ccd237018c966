//! A handler with two calls side by side. With `resume` the first has an undo, and the second never
//! has.

use std::time::Duration;

use crate::{
    Flaw, Mode, Scenario,
    attempt::Stage,
    format::record::{Cover, Effect, Ended, Mark, State},
    handler::Owner,
    protocol::{
        books::{Books, Way},
        ending::Ending,
        ownership::Unsaved,
        policy::Outcome,
        returned::{Failure, Returned},
        undo::{StepResult, Trail, close, plan, takes_back},
    },
    undo::{refuse, response},
    world::{Sent, World},
};

const NAMES: [&str; 2] = ["hold", "charge"];

/// How far one attempt has got with a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
pub enum Branch {
    #[default]
    Unasked,
    Announced {
        was_in_doubt: bool,
    },
    /// It has had its effect, and the handler will never hear so.
    Unanswered,
    Declined {
        was_in_doubt: bool,
    },
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Action {
    Announce(usize),
    Call(usize, Answer),
    Return(u16, Option<Outcome>),
    /// It runs the undo, or ends the request if that is done or not needed.
    GoBack,
    FailToUndo,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Answer {
    Comes,
    IsLost,
    /// It may be a 409 for a key that an earlier attempt's call has in use.
    Declines,
}

fn cover(scenario: Scenario, call: usize) -> Cover {
    if call == 0 && scenario.mode == Mode::Resume {
        Cover::Undo
    } else {
        Cover::Nothing
    }
}

fn is_saved(owner: &Owner, call: usize) -> bool {
    let mut saved = owner.ownership.latest().steps().iter();
    saved.any(|(name, _)| name == NAMES[call])
}

fn enter(scenario: Scenario, owner: &mut Owner, call: usize, state: State) {
    owner.ownership.add_mark(Mark::Effect(Effect {
        name: NAMES[call],
        cover: cover(scenario, call),
        state,
    }));
}

pub fn actions(owner: &Owner) -> Vec<Action> {
    if owner.is_undoing() {
        return vec![Action::GoBack, Action::FailToUndo];
    }
    let mut actions = vec![Action::Return(503, None)];
    if owner.is_interrupted {
        return actions;
    }
    // A check beside the calls may end the handler at any moment.
    actions.push(Action::Return(402, None));
    actions.push(Action::Return(503, Some(Outcome::Retryable)));
    actions.extend((is_saved(owner, 0) && is_saved(owner, 1)).then_some(Action::Return(201, None)));
    let is_declined = |branch: &Branch| matches!(branch, Branch::Declined { .. });
    if owner.branches.iter().any(is_declined) {
        actions.push(Action::Return(402, Some(Outcome::Forget)));
        return actions;
    }
    for call in (0..2).filter(|call| !is_saved(owner, *call)) {
        match owner.branches[call] {
            Branch::Unasked => actions.push(Action::Announce(call)),
            Branch::Announced { .. } => actions.extend(
                [Answer::Comes, Answer::IsLost, Answer::Declines].map(|it| Action::Call(call, it)),
            ),
            Branch::Unanswered | Branch::Declined { .. } => {}
        }
    }
    actions
}

pub fn act(scenario: Scenario, world: &mut World, who: usize, action: Action) -> Option<Stage> {
    let Stage::Running(mut owner) = std::mem::take(&mut world.stages[who]) else {
        return None;
    };
    match action {
        Action::Announce(call) => Some(announce(scenario, owner, call)),
        Action::Call(call, answer) => {
            let Branch::Announced { was_in_doubt } = owner.branches[call] else {
                return None;
            };
            // The undo cancels by an id, so no late call can follow it.
            let is_cancelled = call == 0 && world.facts.undone[0];
            world.facts.stands[call] |= answer != Answer::Declines && !is_cancelled;
            owner.branches[call] = match answer {
                Answer::Comes => {
                    (owner.ownership).add_step(NAMES[call], b"1", &[], usize::MAX);
                    Branch::Unasked
                }
                Answer::IsLost => Branch::Unanswered,
                Answer::Declines => Branch::Declined { was_in_doubt },
            };
            Some(Stage::Running(owner))
        }
        Action::Return(status, said) => {
            let returned = Returned {
                status,
                said,
                is_interrupted: owner.is_interrupted,
                ..Returned::default()
            };
            Some(finish(scenario, owner, returned))
        }
        Action::GoBack if !owner.is_interrupted => go_back(scenario, world, owner),
        Action::GoBack | Action::FailToUndo => {
            let failed = Ending::Failed(Failure::Unknown(Ended::UndoFailed));
            Some(end(scenario, owner, failed))
        }
    }
}

fn announce(scenario: Scenario, mut owner: Owner, call: usize) -> Stage {
    let books = Books::of(owner.ownership.latest().steps());
    let kind = (Way::Call, cover(scenario, call));
    let remembered = scenario.policy().downstream_ttl;
    let start = books.start(NAMES[call], kind, Duration::ZERO, remembered);
    let was_in_doubt = start.was_in_doubt && scenario.flaw != Some(Flaw::TrustsADecline);
    owner.branches[call] = Branch::Announced { was_in_doubt };
    if start.is_news {
        enter(scenario, &mut owner, call, start.state);
    }
    if scenario.flaw == Some(Flaw::CallsAtOnce) {
        return Stage::Running(owner);
    }
    owner.ownership.flush();
    Stage::Saving(owner)
}

fn finish(scenario: Scenario, mut owner: Owner, returned: Returned) -> Stage {
    for call in 0..2 {
        let (has_not_happened, unsaved) = match std::mem::take(&mut owner.branches[call]) {
            Branch::Unasked => (false, None),
            Branch::Announced { was_in_doubt } => (!was_in_doubt, None),
            Branch::Unanswered => (false, Some(Unsaved::Dropped)),
            Branch::Declined { was_in_doubt } => {
                (!was_in_doubt && returned.refuses(), Some(Unsaved::Failed))
            }
        };
        owner.ownership.unsaved = owner.ownership.unsaved.max(unsaved);
        if has_not_happened {
            enter(scenario, &mut owner, call, State::Absent);
        }
    }
    let ownership = &owner.ownership;
    if takes_back(ownership.latest(), ownership.unsaved, returned, |_| false) {
        return refuse(scenario, owner, returned);
    }
    let completed = Ending::Completed(response(returned.status));
    end(
        scenario,
        owner,
        returned.failure().map_or(completed, Ending::Failed),
    )
}

fn go_back(scenario: Scenario, world: &mut World, mut owner: Owner) -> Option<Stage> {
    let met = |call| {
        let is_given = is_saved(&owner, call);
        (
            NAMES[call],
            if is_given {
                StepResult::Given
            } else {
                StepResult::Denied
            },
        )
    };
    let trail = Trail {
        undos: vec![NAMES[0]],
        steps: vec![met(0), met(1)],
        is_search: true,
        ..Trail::default()
    };
    let record = owner.ownership.latest().clone();
    let ending = match plan(&record, &trail) {
        Ok(undos) if !undos.is_empty() => {
            (world.facts.undone[0], world.facts.stands[0]) = (true, false);
            owner.ownership.add_mark(Mark::Undone(NAMES[0]));
            return Some(Stage::Running(owner));
        }
        planned => match planned.and_then(|_| close(&record)) {
            Ok(()) => Ending::Completed(record.decode().ok()?.refusal().unwrap_or(response(410))),
            Err(failure) => Ending::Failed(failure),
        },
    };
    Some(end(scenario, owner, ending))
}

fn end(scenario: Scenario, owner: Owner, ending: Ending<'_>) -> Stage {
    let write = ending.write(&owner.ownership, scenario.policy(), Duration::ZERO);
    let sent = Sent {
        by_owner: true,
        ..Sent::plain(write)
    };
    Stage::Ending(owner.ownership, sent, None)
}
