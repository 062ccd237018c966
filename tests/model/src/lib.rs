//! Checks the protocol against every interleaving of three attempts at one key.
//!
//! It compiles the runtime's own `protocol` and `format`, so its records are real and every
//! decision is the one that the engine gets. It stands in only for the store, the clock and the
//! handler.
//!
//! Any write may be applied twice, lose its reply, or be delayed for any length of time. A lease
//! may lapse at any moment. An attempt that is never scheduled again has crashed, and one that is
//! scheduled late was paused, so neither needs an action of its own.

#![allow(unexpected_cfgs, reason = "`format` names the features of the runtime")]

#[path = "../../../idem-runtime/src/format/mod.rs"]
#[allow(unused, clippy::pedantic, clippy::wrong_self_convention)]
mod format;
#[path = "../../../idem-runtime/src/protocol/mod.rs"]
#[allow(unused, clippy::pedantic)]
mod protocol;

mod attempt;
mod books;
mod early;
mod handler;
mod index;
mod properties;
mod undo;
mod world;

use std::time::Duration;

use stateright::{Model, Property};

pub use self::properties::*;
use self::{
    attempt::Stage,
    protocol::policy::{OnCrash, Policy},
    world::{Fate, World, token},
};

/// With `resume`, the third attempt is a resumer's.
const RESUMER: usize = 2;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mode {
    Refuse,
    Rerun,
    Resume,
}

/// A way to get the driver wrong, which the checker must find.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Flaw {
    /// An owner's writes are unconditional, as with a plain `SET`.
    NoFencing,
    /// A slow claim keeps the entry that it put before.
    TrustsItsEntry,
    /// The resumer keeps the entry that it found.
    TrustsWhatItFound,
    /// A step starts on a lease that may have lapsed.
    TrustsItsLease,
    /// It starts once such a lease has been renewed.
    TrustsARenewal,
    /// The first undo does not wait for the decision to be stored.
    UndoesAtOnce,
    /// Every error is taken to say that nothing happened.
    TrustsAnError,
    /// A client gets its response whatever became of the ending.
    AnswersAtOnce,
    /// A call starts before it is on record.
    CallsAtOnce,
    /// A declined call is taken not to have happened, though an earlier attempt left it in doubt.
    TrustsADecline,
    /// A final reply is sent before it is stored.
    RepliesAtOnce,
    /// A wake is dropped if an attempt is running.
    TrustsARunningLook,
}

/// Every fault at once is too much to search, so each search leaves some out.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Focus {
    /// Three attempts, whose writes meet every fate. Handlers may save a step, and end in four
    /// ways. With `resume`, one client has no step and its writes are answered.
    Writes,
    /// Two attempts, whose writes meet every fate. Steps also fail and are dropped, handlers end in
    /// every way or commit, and records expire.
    Endings,
    /// Three attempts with those steps and endings, whose writes are answered.
    Crowd,
    /// With `resume`, a client and the resumer, whose writes meet every fate, and an operator who
    /// retries the request.
    Operator,
    /// The same, with a handler that has undos and `on_give_up = undo`. The operator may also undo
    /// or release.
    Undo,
    /// That handler in three attempts, whose writes are answered.
    UndoInACrowd,
    /// Two attempts at a handler with two calls side by side, whose clients' writes may lose their
    /// replies. With `resume` it has `on_give_up = undo`, and an operator may retry or undo it.
    Books,
    /// As `Undo`, with a handler that replies and waits, and a wake that may come at any moment.
    /// Writes may lose their replies.
    Early,
}

impl Focus {
    fn has_undos(self) -> bool {
        matches!(self, Self::Undo | Self::UndoInACrowd | Self::Early)
    }

    fn has_operator(self) -> bool {
        matches!(
            self,
            Self::Operator | Self::Undo | Self::Books | Self::Early
        )
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Scenario {
    pub mode: Mode,
    pub focus: Focus,
    pub flaw: Option<Flaw>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Action {
    /// The attempt's next call to the store.
    Send(usize, Fate),
    Handler(usize, handler::Action),
    Undo(usize, undo::Action),
    Books(usize, books::Action),
    Early(usize, early::Action),
    Index(index::Action),
    /// A delayed write reaches the store.
    Arrive(usize),
    Renew,
    Lapse,
    Expire,
}

impl Scenario {
    fn policy(self) -> Policy {
        let on_crash = if self.mode == Mode::Refuse {
            OnCrash::Refuse
        } else {
            OnCrash::Rerun
        };
        Policy {
            ttl: Duration::from_hours(1),
            on_crash,
            undoes_on_give_up: self.focus.has_undos() || self.focus == Focus::Books,
            ..Policy::default()
        }
    }

    /// Whether a lease that has lapsed may be renewed, or confirmed for a step. That is the same
    /// whoever takes over, so the largest searches leave it out.
    fn renews(self) -> bool {
        self.mode != Mode::Resume && self.focus != Focus::Books || self.focus == Focus::Operator
    }

    fn is_lucky(self, who: usize) -> bool {
        self.focus == Focus::Writes && self.mode == Mode::Resume && who == 1
    }
}

/// Forgets what can make no difference, and takes at once each step whose outcome nothing can
/// change.
fn reduce(scenario: Scenario, world: &mut World) {
    // Only `refuse` asks about them.
    if scenario.mode != Mode::Refuse {
        world.facts.runs = 0;
    }
    for (who, stage) in world.stages.iter_mut().enumerate() {
        world.sure[who] &= match stage {
            _ if scenario.focus == Focus::Books => false,
            Stage::Running(owner) | Stage::Saving(owner) => {
                owner.wants_step() && !scenario.is_lucky(who)
            }
            Stage::Confirming(_) => !scenario.is_lucky(who),
            _ => false,
        };
        if let Stage::Ending(ownership, ..) = stage {
            ownership.unsaved = None;
        }
    }
    let Some(revision) = world.row.as_ref().map(|(record, _)| record.revision()) else {
        return;
    };
    let may_expire = scenario.focus == Focus::Endings && !world.has_expired;
    for who in 0..3 {
        // No revision ever comes back.
        world.delayed[who]
            .take_if(|sent| sent.write.expected != Some(revision) && scenario.flaw.is_none());
        let is_over = revision.owner != token(who) || revision == token(who).last();
        while is_over
            && !may_expire
            && matches!(
                world.stages[who],
                Stage::Saving(_) | Stage::Committing(..) | Stage::Ending(..)
            )
        {
            world.stages[who] =
                attempt::advance(scenario, world, who, Fate::Answered).expect("it has a write");
        }
    }
}

/// Keeps the model's own types out of this crate's interface.
struct Search(Scenario);

impl Model for Search {
    type State = World;
    type Action = Action;

    fn init_states(&self) -> Vec<World> {
        let mut world = World::default();
        if self.0.mode == Mode::Resume {
            world.stages = [Stage::Listing, Stage::Listing, Stage::Looking];
        }
        if self.0.focus == Focus::Endings || self.0.focus.has_operator() {
            world.stages[if self.0.mode == Mode::Resume { 1 } else { 2 }] = Stage::Done;
        }
        vec![world]
    }

    fn actions(&self, world: &World, actions: &mut Vec<Action>) {
        let scenario = self.0;
        actions.push(Action::Lapse);
        actions.extend(scenario.renews().then_some(Action::Renew));
        actions.extend((scenario.focus == Focus::Endings).then_some(Action::Expire));
        if scenario.mode == Mode::Resume {
            actions.extend(index::actions(scenario, world).map(Action::Index));
        }
        for (who, stage) in world.stages.iter().enumerate() {
            // Clients are alike, so they may as well arrive in order.
            if scenario.mode != Mode::Resume && who > world.arrived {
                break;
            }
            actions.extend(world.delayed[who].as_ref().map(|_| Action::Arrive(who)));
            if let (Stage::Running(owner), Focus::Books) = (stage, scenario.focus) {
                let choices = books::actions(owner).into_iter();
                actions.extend(choices.map(|action| Action::Books(who, action)));
            } else if matches!(stage, Stage::Running(owner) if owner.is_undoing()) {
                actions.extend(
                    [undo::Action::GoBack, undo::Action::Fail]
                        .map(|action| Action::Undo(who, action)),
                );
            } else if let Stage::Running(owner) = stage {
                actions.extend(
                    handler::actions(scenario, world, who, owner)
                        .map(|action| Action::Handler(who, action)),
                );
                let early = early::actions(world, owner).filter(|_| scenario.focus == Focus::Early);
                actions.extend(early.map(|action| Action::Early(who, action)));
            } else if stage.calls_the_store() {
                actions.push(Action::Send(who, Fate::Answered));
                if scenario.focus == Focus::Books {
                    actions.extend((who != RESUMER).then_some(Action::Send(who, Fate::ReplyLost)));
                } else if scenario.focus == Focus::Early {
                    actions.push(Action::Send(who, Fate::ReplyLost));
                } else if !(scenario.is_lucky(who)
                    || matches!(scenario.focus, Focus::Crowd | Focus::UndoInACrowd))
                {
                    actions.extend(
                        [Fate::Repeated, Fate::ReplyLost].map(|fate| Action::Send(who, fate)),
                    );
                    actions.extend(
                        world.delayed[who]
                            .is_none()
                            .then_some(Action::Send(who, Fate::Delayed)),
                    );
                }
            }
        }
    }

    fn next_state(&self, world: &World, action: Action) -> Option<World> {
        let (scenario, mut world) = (self.0, world.clone());
        match action {
            Action::Send(who, fate) => {
                world.stages[who] = attempt::advance(scenario, &mut world, who, fate)?;
                world.arrived = if scenario.mode == Mode::Resume {
                    0
                } else {
                    world.arrived.max(who + 1)
                };
            }
            Action::Handler(who, action) => {
                world.stages[who] = handler::act(scenario, &mut world, who, action)?;
            }
            Action::Undo(who, action) => {
                world.stages[who] = undo::act(scenario, &mut world, who, action)?;
            }
            Action::Books(who, action) => {
                world.stages[who] = books::act(scenario, &mut world, who, action)?;
            }
            Action::Early(who, action) => {
                world.stages[who] = early::act(scenario, &mut world, who, action)?;
            }
            Action::Index(action) => index::act(scenario, &mut world, action)?,
            Action::Arrive(who) => {
                let sent = world.delayed[who].take()?;
                world.apply(scenario, &sent);
            }
            Action::Renew => {
                world.set_lease(scenario.policy().lease)?;
                if scenario.flaw == Some(Flaw::TrustsARenewal) {
                    world.sure = std::array::from_fn(|who| world.is_owned_by(who));
                }
            }
            Action::Lapse => world.set_lease(Duration::ZERO)?,
            Action::Expire => world.expire()?,
        }
        reduce(scenario, &mut world);
        Some(world)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        properties::all()
    }
}
