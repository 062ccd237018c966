//! The books: which of a request's effects stand, and which undo is for which.
//!
//! They are the sum of a record's steps and marks. A running attempt keeps the same sum in memory,
//! and asks it which marks to add.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use crate::format::record::{Cover, Effect, Line, Mark, Ruling, State, Steps};

/// What the books call a plain step that a crash may have fallen in, if no attempt has got to it
/// since.
pub(crate) const UNRECORDED: &str = "(unrecorded step)";

#[derive(Debug, Clone, Default)]
#[expect(
    clippy::struct_excessive_bools,
    reason = "none of them follows from another"
)]
pub(crate) struct Books {
    /// The handler's effects and free-standing undos, in the order in which they came.
    entries: Vec<Entry>,
    effects: BTreeMap<Box<str>, usize>,
    undos: BTreeMap<Box<str>, usize>,
    /// For each effect that a later attempt would repeat, the request's age from which none may.
    deadlines: BTreeMap<Box<str>, Duration>,
    /// The request's age at a crash since which no step has been saved. Plain steps are not on
    /// record before they start, so any that is asked for next may have been running then.
    crash: Option<Duration>,
    /// The same, for the handler of a request that was then given up and is being undone.
    handlers_crash: Option<Duration>,
    /// Whether [`UNRECORDED`] is in doubt.
    is_crash_unexplained: bool,
    /// The free-standing undos, less the effects that need one.
    spare_undos: isize,
    is_undoing: bool,
    /// Whether any effect has an undo of its own, or needs none.
    has_covers: bool,
    pub uncovered: Uncovered,
    /// Whether the request has a final reply, after which every effect stands.
    pub is_final: bool,
}

/// What an effect with no undo means for a request that has failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) enum Uncovered {
    /// The undos of the others still run.
    #[default]
    KeepsBooksOpen,
    /// None of them runs, so that an operator can still finish the request.
    StopsUndos,
    MayStand,
}

#[derive(Debug, Clone)]
struct Entry {
    name: Box<str>,
    /// `None` for a free-standing undo.
    effect: Option<(Cover, State)>,
    is_undone: bool,
    /// Whether it is in doubt, and an operator has said that it did not happen.
    is_released: bool,
}

/// An effect that has or may have happened.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Balance<'a> {
    pub name: &'a str,
    pub state: State,
    pub fate: Fate,
}

/// What becomes of an effect in a request that fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    /// Nothing would take it back.
    NoUndo,
    UndoOwed,
    TakenBack,
    MayStand,
}

/// How an effect reaches the outside.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Way {
    /// With a downstream key. It is on record before it starts.
    Call,
    /// In a transaction, with a row. It is on record before it starts.
    Database,
    /// As a plain step with a downstream key, which goes on record with the next write.
    Step,
    /// Not at all: it is the look of a `wait_until`.
    Look,
}

/// What the books make of an effect that is about to start.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Start {
    pub state: State,
    /// Whether an earlier attempt may have had it. This attempt can then not say that it has not
    /// happened.
    pub was_in_doubt: bool,
    /// Whether the record has yet to say all that.
    pub is_news: bool,
}

impl Entry {
    fn stands(&self) -> Option<(Cover, State)> {
        self.effect
            .filter(|(_, state)| *state != State::Absent && !self.is_released)
    }

    fn needs_a_free_undo(&self) -> bool {
        matches!(self.stands(), Some((Cover::Nothing, _)))
    }
}

impl Books {
    pub fn of(steps: Steps<'_>) -> Self {
        let mut books = Self::default();
        steps.lines().for_each(|line| books.add(line));
        books
    }

    pub fn add(&mut self, line: Line<'_>) {
        match line {
            Line::Result(name) => {
                self.crash = None;
                self.handlers_crash = None;
                self.is_crash_unexplained &= self.is_undoing;
                self.deadlines.remove(name);
                if let Some(effect) = self.effect(name).filter(|it| it.state.is_in_doubt()) {
                    self.set(Effect {
                        state: State::Done,
                        name,
                        cover: effect.cover,
                    });
                }
            }
            Line::Mark(Mark::Effect(effect)) => self.set(effect),
            Line::Mark(Mark::Undo(name)) => {
                let place = self.push(name);
                self.undos.insert(name.into(), place);
                self.spare_undos += 1;
            }
            Line::Mark(Mark::Undone(name)) => {
                self.crash = None;
                self.deadlines.clear();
                if let Some(&place) = self.undos.get(name).or(self.effects.get(name)) {
                    self.entries[place].is_undone = true;
                }
            }
            // No effect of the handler's is repeated from here on.
            Line::Mark(Mark::Decision(refusal)) => {
                self.is_undoing = true;
                self.handlers_crash = self.crash.take().filter(|_| refusal.is_none());
                self.deadlines.clear();
            }
            Line::Mark(Mark::Crash(age)) => self.crash = self.crash.or(Some(age)),
            Line::Mark(Mark::Ruling(ruling)) => self.rule(ruling),
            Line::Mark(Mark::Reply(reply)) => self.is_final |= !reply.is_interim(),
            Line::Mark(Mark::History(_) | Mark::Nested(_) | Mark::Trace(_) | Mark::Wait(_)) => {}
        }
    }

    fn push(&mut self, name: &str) -> usize {
        self.entries.push(Entry {
            name: name.into(),
            effect: None,
            is_undone: false,
            is_released: false,
        });
        self.entries.len() - 1
    }

    fn set(&mut self, Effect { name, cover, state }: Effect<'_>) {
        let is_repeated = cover == Cover::InUndo || !self.is_undoing;
        match state {
            State::Sent(deadline) if is_repeated => {
                self.deadlines.insert(name.into(), deadline);
            }
            _ => _ = self.deadlines.remove(name),
        }
        if cover == Cover::InUndo {
            return;
        }
        self.has_covers |= cover != Cover::Nothing;
        // An effect that starts now takes over the doubt.
        self.is_crash_unexplained &= !state.is_in_doubt();
        let place = self.effects.get(name).copied().unwrap_or_else(|| {
            let place = self.push(name);
            self.effects.insert(name.into(), place);
            place
        });
        let entry = &mut self.entries[place];
        self.spare_undos += isize::from(entry.needs_a_free_undo());
        entry.effect = Some((cover, state));
        entry.is_released = false;
        self.spare_undos -= isize::from(entry.needs_a_free_undo());
    }

    fn rule(&mut self, ruling: Ruling) {
        match ruling {
            Ruling::UndoAllOrNone | Ruling::UndoWhatCanBe
                if self.uncovered == Uncovered::MayStand => {}
            Ruling::UndoAllOrNone => self.uncovered = Uncovered::StopsUndos,
            Ruling::UndoWhatCanBe => self.uncovered = Uncovered::KeepsBooksOpen,
            Ruling::LetStand => self.uncovered = Uncovered::MayStand,
            Ruling::Unexplained => self.is_crash_unexplained = true,
            Ruling::Repeat => {
                self.crash = None;
                self.deadlines.clear();
            }
            // The deadlines stay, since a release is also how a retry gets to replay a call.
            Ruling::Release => {
                self.crash = None;
                self.is_crash_unexplained = false;
                for entry in &mut self.entries {
                    if entry.effect.is_some_and(|(_, state)| state.is_in_doubt()) {
                        self.spare_undos += isize::from(entry.needs_a_free_undo());
                        entry.is_released = true;
                    }
                }
            }
        }
    }

    /// The handler's effect of this name, if it has or may have happened.
    pub fn effect<'a>(&self, name: &'a str) -> Option<Effect<'a>> {
        let (cover, state) = self.entries[*self.effects.get(name)?].stands()?;
        Some(Effect { name, cover, state })
    }

    pub fn crash(&self) -> Option<Duration> {
        self.crash
    }

    /// Whether the handler may have been in a plain step when it last crashed.
    pub fn handler_crashed(&self) -> bool {
        self.handlers_crash.is_some()
    }

    /// Whether a plain step that has not run may turn out to take a downstream key, which it can
    /// do as it runs. A handler that gives its effects their undos has `call` for that.
    pub fn may_hide_keys(&self) -> bool {
        !self.has_covers
    }

    /// What to add when an attempt that could have steps has failed, and has started none.
    pub fn failure_before_any_step(&self) -> Option<Mark<'static>> {
        let is_news = self.crash.is_some()
            && self.may_hide_keys()
            && !self.balances().iter().any(|it| it.state.is_in_doubt());
        is_news.then_some(Mark::Ruling(Ruling::Unexplained))
    }

    /// Whether a free-standing undo has been given ahead of its effect.
    pub fn has_spare_undo(&self) -> bool {
        self.spare_undos > 0
    }

    /// The age of the request from which the step `name` may not run, since it may have run before
    /// and its service may have forgotten that.
    pub fn deadline(&self, name: &str, way: Way, downstream_ttl: Duration) -> Option<Duration> {
        let crash = self.crash.filter(|_| way == Way::Step);
        let own = self.deadlines.get(name).copied();
        own.or(crash.map(|age| age.saturating_add(downstream_ttl)))
    }

    /// An effect that it is too late to repeat, in a request of this age.
    pub fn too_late(&self, age: Duration) -> Option<&str> {
        let mut late = self.deadlines.iter().filter(|(_, at)| **at <= age);
        late.next().map(|(name, _)| &**name)
    }

    /// `age` is the request's.
    pub fn start(
        &self,
        name: &str,
        (way, cover): (Way, Cover),
        age: Duration,
        downstream_ttl: Duration,
    ) -> Start {
        let earlier = self.effect(name);
        let deadline = self.deadline(name, way, downstream_ttl);
        let state = match way {
            Way::Database => State::Committing,
            Way::Call | Way::Step | Way::Look => {
                State::Sent(deadline.unwrap_or(age.saturating_add(downstream_ttl)))
            }
        };
        let is_on_record = (cover == Cover::InUndo
            || earlier == Some(Effect { name, cover, state }))
            && (way == Way::Database || self.deadlines.contains_key(name));
        Start {
            state,
            was_in_doubt: earlier.is_some() || way == Way::Step && self.crash.is_some(),
            is_news: !is_on_record,
        }
    }

    /// Each effect that has or may have happened, in order.
    ///
    /// A free-standing undo names no effect, so it is taken to be for the nearest one before it
    /// that is done and has none, or else for the next.
    pub fn balances(&self) -> Vec<Balance<'_>> {
        let mut balances: Vec<Balance<'_>> = Vec::new();
        let mut waiting: Vec<usize> = Vec::new();
        let mut spare = VecDeque::new();
        for entry in &self.entries {
            let undo = if entry.is_undone {
                Fate::TakenBack
            } else {
                Fate::UndoOwed
            };
            if entry.effect.is_none() {
                match waiting.pop() {
                    Some(place) => balances[place].fate = undo,
                    None => spare.push_back(undo),
                }
            }
            let Some((cover, state)) = entry.stands() else {
                continue;
            };
            let fate = match cover {
                Cover::Undo => undo,
                Cover::Nothing => spare.pop_front().unwrap_or(Fate::NoUndo),
                Cover::NeedsNoUndo | Cover::InUndo => Fate::MayStand,
            };
            if fate == Fate::NoUndo && state == State::Done {
                waiting.push(balances.len());
            }
            let name = &entry.name;
            balances.push(Balance { name, state, fate });
        }
        balances.extend(self.is_crash_unexplained.then(|| Balance {
            name: UNRECORDED,
            state: State::Sent(Duration::ZERO),
            fate: spare.pop_front().unwrap_or(Fate::NoUndo),
        }));
        for balance in balances.iter_mut().filter(|_| self.is_final) {
            balance.fate = Fate::MayStand;
        }
        balances
    }

    /// The effects that nothing would take back.
    pub fn without_undo(&self) -> Vec<Balance<'_>> {
        let mut balances = self.balances();
        let may_stand = self.uncovered == Uncovered::MayStand;
        balances.retain(|effect| effect.fate == Fate::NoUndo && !may_stand);
        balances
    }

    /// The effects that keep the books open: those with no undo, or else those whose undos have not
    /// run.
    pub fn open_effects(&self) -> Vec<Balance<'_>> {
        let mut open = self.without_undo();
        if open.is_empty() {
            open = self.balances();
            open.retain(|effect| effect.fate == Fate::UndoOwed);
        }
        open
    }

    /// The undos that are on record, in the handler's order, each with whether it is done.
    pub fn undos(&self) -> impl DoubleEndedIterator<Item = (&str, bool)> {
        let is_undo = |entry: &&Entry| {
            entry.effect.is_none() || matches!(entry.stands(), Some((Cover::Undo, _)))
        };
        let undos = self.entries.iter().filter(is_undo);
        let undos = undos.filter(|_| !self.is_final);
        undos.map(|entry| (&*entry.name, entry.is_undone))
    }

    pub fn has_undos(&self) -> bool {
        self.undos().next().is_some()
    }

    /// Whether a request that ended now would be half done.
    pub fn is_open(&self) -> bool {
        !self.open_effects().is_empty() || self.undos().any(|(_, is_done)| !is_done)
    }
}
