//! The resumer and its index.
//!
//! It takes the worst view. A removal lands as soon as anyone decides on it, an entry that has been
//! due is never put off, and the resumer may be acting on one that has since gone.

use std::time::Duration;

use crate::{
    Flaw, Focus, RESUMER, Scenario,
    attempt::{Stage, with_claim},
    format::{record::Revision, write::Stored},
    handler,
    protocol::{
        due::{Due, Here, due},
        settle,
        standing::Waiting,
        wait::may_be_woken,
    },
    world::{Sent, World, token},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
pub struct Index {
    /// Each attempt's own. A fresh one takes its place, since the old one is removed.
    entries: [Entry; 3],
    /// Whose entry led the resumer, until that is replaced.
    found: Option<usize>,
    /// Whether a handler has started since the record last had nothing to resume.
    pub owed: bool,
    pub was_retried: bool,
    wake: Wake,
}

/// What the request waits for happens once, and is followed by one wake.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
enum Wake {
    #[default]
    Unsent,
    Listed,
    /// It has led the resumer, and goes with that claim.
    Found,
    Gone,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
enum Entry {
    #[default]
    Gone,
    Early,
    Due,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Action {
    /// The attempt's next write to the index.
    Write(usize),
    FallDue(usize),
    /// Any process reads the record behind this entry, and removes it if it is stale.
    Clean(usize),
    /// The resumer reads the record, led by this entry or by one that has gone.
    Look(Option<usize>),
    GiveUp,
    Wake,
    /// Any process reads the record behind the wake's entry.
    FindWake,
    /// An operator's, who has the token and the entry of the second client.
    Retry,
    Undo,
    Release,
}

impl Index {
    pub fn covers_what_is_owed(self) -> bool {
        !self.owed || !self.is_empty()
    }

    pub fn has_news(self) -> bool {
        self.wake != Wake::Unsent
    }

    pub fn has_dropped_its_wake(self) -> bool {
        self.wake == Wake::Gone
    }

    pub fn note_write(&mut self, revision: Revision) {
        if self.wake == Wake::Found && revision == token(RESUMER).first() {
            self.wake = Wake::Gone;
        }
    }

    pub fn is_empty(self) -> bool {
        self.entries == [Entry::Gone; 3]
    }

    /// For a client that has lost its claim.
    pub fn withdraw(&mut self, who: usize) {
        self.entries[who] = Entry::Gone;
    }

    fn replace(&mut self, who: usize) {
        self.entries[who] = Entry::Due;
        // That entry is no longer there to be removed.
        self.found.take_if(|found| *found == who);
    }
}

pub fn actions(scenario: Scenario, world: &World) -> impl Iterator<Item = Action> {
    let own = world
        .index
        .entries
        .into_iter()
        .enumerate()
        .flat_map(|(who, entry)| match entry {
            Entry::Gone => [Some(Action::Write(who)), None, None],
            Entry::Early => [Some(Action::Write(who)), Some(Action::FallDue(who)), None],
            Entry::Due => [
                Action::Write(who),
                Action::Clean(who),
                Action::Look(Some(who)),
            ]
            .map(Some),
        });
    own.flatten()
        .chain([Action::Look(None), Action::GiveUp])
        .chain(scenario.focus.has_operator().then_some(Action::Retry))
        .chain(
            matches!(scenario.focus, Focus::Undo | Focus::Books | Focus::Early)
                .then_some(Action::Undo),
        )
        .chain(
            (scenario.focus == Focus::Early).then_some(match world.index.wake {
                Wake::Unsent => Action::Wake,
                _ => Action::FindWake,
            }),
        )
        .chain((scenario.focus == Focus::Undo).then_some(Action::Release))
}

/// What a resumer makes of the record, `later` from now.
fn judge(world: &World, later: Duration) -> Due {
    let found = world
        .stored()
        .map(|found| Stored::new(found.record, found.remaining.saturating_sub(later)));
    due(found.as_ref(), false, token(RESUMER), "", |_, _| Here::Able)
}

/// What a resumer makes of the record if a wake has led to it.
fn find_wake(scenario: Scenario, world: &mut World) -> Option<()> {
    let found = world.stored();
    match due(found.as_ref(), true, token(RESUMER), "", |_, _| Here::Able) {
        Due::Unlist => world.index.wake = Wake::Gone,
        Due::Wait(_) if scenario.flaw == Some(Flaw::TrustsARunningLook) => {
            world.index.wake = Wake::Gone;
        }
        Due::Resume(waiting) if world.stages[RESUMER] == Stage::Looking => {
            take_over(scenario, world, waiting)?;
            world.index.wake = Wake::Found;
        }
        _ => return None,
    }
    Some(())
}

fn take_over(scenario: Scenario, world: &mut World, waiting: Waiting) -> Option<()> {
    let found = world.stored()?.record;
    let claim = with_claim(scenario, RESUMER, Some(waiting), |claim| {
        claim.write(Some((&found, Duration::ZERO)))
    });
    world.stages[RESUMER] = Stage::TakingOver(found, claim);
    Some(())
}

fn operator(force: bool) -> settle::Act {
    settle::Act {
        token: token(1),
        force,
        now: Duration::ZERO,
    }
}

pub fn act(scenario: Scenario, world: &mut World, action: Action) -> Option<()> {
    let is_looking = world.stages[RESUMER] == Stage::Looking;
    match action {
        // Where clients are alike, they may as well arrive in order.
        Action::Write(1) if !scenario.is_lucky(1) && world.stages[0] == Stage::Listing => {
            return None;
        }
        Action::Write(who) => world.stages[who] = write(scenario, world, who)?,
        Action::FallDue(who) => world.index.entries[who] = Entry::Due,
        Action::Clean(who) if judge(world, Duration::ZERO) == Due::Unlist => {
            world.index.entries[who] = Entry::Gone;
        }
        Action::Look(entry) if is_looking => {
            let Due::Resume(waiting) = judge(world, Duration::ZERO) else {
                return None;
            };
            take_over(scenario, world, waiting)?;
            world.index.found = entry;
        }
        Action::Wake => {
            let resumption = world.contents().and_then(|found| found.resumption());
            let is_listed = resumption.is_some_and(may_be_woken);
            world.index.wake = if is_listed { Wake::Listed } else { Wake::Gone };
        }
        Action::FindWake if world.index.wake != Wake::Gone => find_wake(scenario, world)?,
        Action::GiveUp if is_looking => {
            let Due::GiveUp(write) = judge(world, scenario.policy().ttl) else {
                return None;
            };
            // So much time has passed.
            _ = world.set_lease(Duration::ZERO);
            (world.delayed[RESUMER], world.stages[RESUMER]) =
                (Some(Sent::plain(write)), Stage::Done);
        }
        Action::Release if !world.index.was_retried => {
            let write = settle::release(&world.stored()?, operator(true)).ok()?;
            world.apply(
                scenario,
                &Sent {
                    closes: [true; 3],
                    ..Sent::plain(write)
                },
            );
            world.index.was_retried = true;
        }
        Action::Retry | Action::Undo if !world.index.was_retried => {
            let settle = if action == Action::Retry {
                settle::retry
            } else {
                settle::undo
            };
            world.apply(
                scenario,
                &Sent::plain(settle(&world.stored()?, operator(false)).ok()?),
            );
            world.index.replace(1);
            (world.index.owed, world.index.was_retried) = (true, true);
        }
        _ => return None,
    }
    Some(())
}

fn write(scenario: Scenario, world: &mut World, who: usize) -> Option<Stage> {
    let (is_owner, index) = (world.is_owned_by(who), &mut world.index);
    Some(match std::mem::take(&mut world.stages[who]) {
        Stage::Listing => {
            index.entries[who] = Entry::Early;
            Stage::Claiming
        }
        Stage::Confirming(ownership) => {
            if who == RESUMER && scenario.flaw != Some(Flaw::TrustsWhatItFound) {
                index
                    .found
                    .take()
                    .into_iter()
                    .for_each(|found| index.entries[found] = Entry::Gone);
                index.replace(who);
            } else if who != RESUMER
                && index.entries[who] != Entry::Early
                && scenario.flaw != Some(Flaw::TrustsItsEntry)
            {
                index.replace(who);
            }
            // An attempt that was taken over while it slept is owed nothing by its successors.
            index.owed |= is_owner;
            handler::start(scenario, world, who, ownership)
        }
        Stage::Settling { is_waiting } => {
            index.replace(who);
            index.entries[who] = if is_waiting { Entry::Due } else { Entry::Gone };
            Stage::Done
        }
        _ => return None,
    })
}
