//! A handler with one step, which may end in any way.

use std::time::Duration;

use crate::{
    Flaw, Focus, Mode, RESUMER, Scenario,
    attempt::{Stage, committed},
    books::Branch,
    format::{
        record::{Record, StoredResponse},
        write::Commit,
    },
    protocol::{
        ending::Ending,
        ownership::{Ownership, Unsaved},
        policy::{Outcome, Statuses},
        returned::Returned,
        undo::takes_back,
    },
    undo,
    world::{Sent, World},
};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Owner {
    pub ownership: Ownership,
    pub has_stepped: bool,
    /// Those of the handler in [`books`](crate::books).
    pub branches: [Branch; 2],
    /// Whether idem has given it an error, which it can only return.
    pub is_interrupted: bool,
}

impl Owner {
    pub fn wants_step(&self) -> bool {
        !self.has_stepped && !self.has_result() && !self.is_undoing()
    }

    pub fn has_result(&self) -> bool {
        self.ownership
            .wanted()
            .decode()
            .is_ok_and(|record| record.has_steps())
    }

    pub fn is_undoing(&self) -> bool {
        self.ownership.wanted().is_undoing()
    }
}

/// Each may have had its effect.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Step {
    Succeeds,
    Fails,
    IsDropped,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Action {
    /// Before its step, on a lease that may have lapsed.
    Confirm,
    Step(Step),
    Succeed,
    Refuse,
    /// With a 503.
    Fail,
    /// The same, marked `Outcome::Retryable`.
    InviteRetry,
    /// With a 429.
    BeBusy,
    Doubt,
    Forget,
    /// With `cache = "all"`, it returns an error of idem's in a 200.
    PassOnError,
    /// It writes an order in its transaction, and answers with this status.
    Commit(u16),
    /// The same, after an error has ended the transaction.
    CommitAborted(u16),
}

pub fn start(scenario: Scenario, world: &mut World, who: usize, ownership: Ownership) -> Stage {
    // The handler of the books has no effect but its calls.
    if scenario.focus != Focus::Books {
        world.facts.runs += 1;
        // An attempt that was taken over while it slept is owed nothing by its successors.
        world.facts.open[who] = world.is_owned_by(who);
    }
    let mut owner = Owner {
        ownership,
        has_stepped: false,
        branches: Default::default(),
        is_interrupted: false,
    };
    undo::give(scenario, &mut owner);
    Stage::Running(owner)
}

pub fn actions(
    scenario: Scenario,
    world: &World,
    who: usize,
    owner: &Owner,
) -> impl Iterator<Item = Action> {
    use Action::{
        BeBusy, Commit, CommitAborted, Doubt, Fail, Forget, InviteRetry, PassOnError, Refuse,
        Succeed,
    };
    let is_wide = matches!(scenario.focus, Focus::Endings | Focus::Crowd);
    let is_early = scenario.focus == Focus::Early;
    let would_find = !is_early || world.index.has_news();
    let wants_step = owner.wants_step() && !scenario.is_lucky(who) && would_find;
    let may_step = wants_step && (world.sure[who] || scenario.flaw == Some(Flaw::TrustsItsLease));
    let may_confirm = scenario.renews() && owner.ownership.wanted().revision().sequence == 0;
    // No transaction opens while a step's write is in doubt.
    let may_commit = is_wide && !owner.is_interrupted;
    let choices = [
        (Action::Confirm, wants_step && !may_step && may_confirm),
        (Action::Step(Step::Succeeds), may_step),
        (Action::Step(Step::Fails), may_step && is_wide),
        (Action::Step(Step::IsDropped), may_step && is_wide),
        (Succeed, true),
        (Refuse, true),
        (Fail, true),
        (Doubt, !is_early),
        (
            InviteRetry,
            is_wide || scenario.focus == Focus::UndoInACrowd,
        ),
        (BeBusy, is_wide),
        (Forget, is_wide),
        (PassOnError, is_wide),
        (Commit(201), may_commit),
        (Commit(402), may_commit),
        (CommitAborted(201), may_commit),
        (CommitAborted(402), may_commit),
    ];
    choices
        .into_iter()
        .filter_map(|(action, is_open)| is_open.then_some(action))
}

pub fn act(scenario: Scenario, world: &mut World, who: usize, action: Action) -> Option<Stage> {
    let Stage::Running(mut owner) = std::mem::take(&mut world.stages[who]) else {
        return None;
    };
    let (status, said, is_listed) = match action {
        Action::Confirm => {
            owner.ownership.confirm();
            return Some(Stage::Saving(owner));
        }
        Action::Step(step) => {
            world.facts.step_ran_again |= world.facts.step_was_stored;
            world.facts.went_forward |= world.facts.was_decided;
            owner.has_stepped = true;
            owner.ownership.unsaved = match step {
                Step::Succeeds => None,
                Step::Fails => Some(Unsaved::Failed),
                Step::IsDropped => Some(Unsaved::Dropped),
            };
            let is_saved =
                step == Step::Succeeds && owner.ownership.add_step("", b"1", &[], usize::MAX);
            if is_saved {
                owner.ownership.flush();
            }
            undo::give(scenario, &mut owner);
            return Some(if is_saved {
                Stage::Saving(owner)
            } else {
                Stage::Running(owner)
            });
        }
        Action::Succeed => (201, None, true),
        Action::Refuse => (402, None, false),
        Action::Fail => (503, None, false),
        Action::InviteRetry => (503, Some(Outcome::Retryable), false),
        Action::BeBusy => (429, None, false),
        Action::Doubt => (503, Some(Outcome::Unknown), false),
        Action::Forget => (422, Some(Outcome::Forget), false),
        Action::PassOnError => (200, None, true),
        Action::Commit(status) | Action::CommitAborted(status) => (status, None, true),
    };
    let is_interrupted = owner.is_interrupted || action == Action::PassOnError;
    let cache: &[_] = if is_listed { &[(100, 999)] } else { &[] };
    let retry: &[_] = if scenario.flaw == Some(Flaw::TrustsAnError) {
        &[(500, 599)]
    } else {
        &[]
    };
    let returned = Returned {
        status,
        said,
        statuses: Statuses { cache, retry },
        is_interrupted,
        upload_broke: false,
    };
    if takes_back(
        owner.ownership.latest(),
        owner.ownership.unsaved,
        returned,
        |_| false,
    ) {
        return Some(undo::refuse(scenario, owner, returned));
    }
    let failure = match owner.ownership.final_reply() {
        Some(_) => returned.failure_after_reply(),
        None => returned.failure(),
    };
    let ending = failure.map_or(
        Ending::Completed(StoredResponse {
            status,
            headers: &[],
            body: &[],
        }),
        Ending::Failed,
    );
    let write = ending.write(&owner.ownership, scenario.policy(), Duration::ZERO);

    // An error says nothing about what happened, and nor does any response that may carry one of
    // idem's.
    let is_error = action == Action::Fail || is_interrupted && action != Action::InviteRetry;
    let closes = closes(scenario, who, &owner, action, is_error, &write.record);
    if matches!(
        action,
        Action::Refuse | Action::InviteRetry | Action::BeBusy | Action::Forget
    ) && !is_error
    {
        world.facts.runs = world.facts.runs.saturating_sub(1);
    }
    let sent = Sent {
        write,
        by_owner: true,
        commits_order: matches!(action, Action::Commit(_)),
        closes,
    };
    Some(match action {
        Action::Commit(_) => Stage::Committing(owner.ownership, sent, status),
        Action::CommitAborted(_) => committed(
            scenario,
            owner.ownership,
            &sent,
            Some(Commit::Aborted),
            status,
        ),
        _ => Stage::Ending(owner.ownership, sent, None),
    })
}

/// Whose effects this ending accounts for. The handler's own yes or no accounts for every attempt.
/// So does a failure whose client is to retry.
fn closes(
    scenario: Scenario,
    who: usize,
    owner: &Owner,
    action: Action,
    is_error: bool,
    ending: &Record,
) -> [bool; 3] {
    match action {
        Action::Doubt => [false; 3],
        // It waits, with any undos, for a client who may never come.
        Action::InviteRetry
            if scenario.focus.has_undos() || who == RESUMER && scenario.mode == Mode::Resume =>
        {
            [false; 3]
        }
        _ if is_error && scenario.mode == Mode::Refuse => [false; 3],
        _ if (is_error || action == Action::BeBusy) && scenario.mode == Mode::Resume => {
            std::array::from_fn(|other| other == who && !owner.has_stepped)
        }
        // It cannot vouch for a step that it never saw the end of, unless the record stays to show
        // that.
        Action::Forget
            if owner.ownership.unsaved == Some(Unsaved::Dropped) && ending.is_vacant() =>
        {
            [false; 3]
        }
        _ => [true; 3],
    }
}
