//! An attempt's steps and undos, as a list in memory.
//!
//! The claim's record is parsed once, when the list is made. After that no step reads the record,
//! so a step costs the same however many came before it.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use futures_util::future::BoxFuture;

use super::{Attempt, AttemptError, Part, row::Rows};
use crate::{
    format::{
        application::Application,
        record::{Cover, Record, Revision},
    },
    protocol::{
        books::{Books, UNRECORDED, Way},
        ownership::Unsaved,
        returned::Returned,
        undo::{StepResult, Trail},
    },
};

/// What is saved for a result that does not fit. It is not JSON, so no later attempt takes it for a
/// result.
pub(super) const TOO_LARGE: &[u8] = b"too large";
/// The most that such a mark adds to a record, beside the step's name.
const MARK_LEN: usize = TOO_LARGE.len() + 6;
/// The most that the marks of one effect add, beside its name in each: that it has begun, and that
/// it has not happened.
const EFFECT_LEN: usize = 2 * 24;
/// Left free for the next attempt's claim, whose parameters may be a little longer.
const SPARE: usize = 512;

#[derive(Default)]
pub(super) struct StepList {
    /// In the order in which the handler, and then its undos, asked for them.
    pub steps: Vec<AskedStep>,
    /// In the order in which the handler gave them.
    pub undos: Vec<Undo>,
    pub books: Books,
    /// An effect that it is too late to repeat. No step starts then.
    pub too_late: Option<String>,
    /// Whether an earlier release, which kept no books, may have saved some of the steps.
    pub has_steps_without_books: bool,
    /// Whether a free-standing undo has been given since a step last started.
    pub has_new_undo: bool,
    /// The first revision with the latest result that was not saved at once.
    pub deferred: Option<Revision>,
    /// Whether a task is waiting to save that.
    pub is_save_due: bool,
    /// The place of each step.
    step_names: HashMap<Arc<str>, usize>,
    /// The names under which a downstream key was taken before any step had them.
    keyed: HashSet<Box<str>>,
    /// The steps whose own error the handler may be about to return: the last to fail, and those
    /// that it was inside.
    refusing: Vec<usize>,
    /// How many steps had been asked for when one last failed.
    asked_at_failure: usize,
    /// In a search for undos, the steps on record that the handler has yet to ask for.
    steps_ahead: HashSet<Box<str>>,
    undo_names: HashSet<Arc<str>>,
    /// What earlier attempts have saved, and the results that this one's undos need.
    saved: HashMap<Box<str>, SavedStep>,
    /// The undos that earlier attempts have recorded, and that this one has yet to give.
    undos_ahead: HashSet<Box<str>>,
    undos_begun: usize,
    /// The room in the record that the steps and undos so far may still need.
    promised_room: usize,
}

struct SavedStep {
    json: Bytes,
    /// Whether an undo that is not yet done saved it. That undo may ask for it again.
    is_of_unfinished_undo: bool,
}

#[expect(
    clippy::struct_excessive_bools,
    reason = "none of them follows from another"
)]
pub(super) struct AskedStep {
    pub name: Arc<str>,
    pub way: Way,
    pub cover: Cover,
    /// Whether it is in the books.
    pub is_effect: bool,
    /// Whether an earlier attempt may have had its effect.
    pub was_in_doubt: bool,
    /// Whether its effect has surely not happened so far.
    pub is_harmless: bool,
    pub result: StepResult,
    pub unsaved: Option<Unsaved>,
    /// Whether this attempt has put its result in the record, which the store may not have yet.
    pub is_in_record: bool,
    /// The database of a `step_in` that may have to be kept from committing.
    pub database: Option<Arc<dyn Rows>>,
    /// The names of the steps that it has asked for, at any depth.
    nested: Vec<Box<str>>,
    part: Part,
    /// The place of the step that asked for it.
    outer: Option<usize>,
    /// How many undos the handler had given before it.
    undos_before: usize,
    /// Whether its call has yet to return or be dropped.
    is_open: bool,
    /// The room in the record that its result is sure of, and has yet to take.
    reserved: usize,
}

/// It gets the undo's name. Its error is the closure's own, as `Debug` writes it.
pub(super) type UndoClosure =
    Box<dyn FnOnce(Attempt, Arc<str>) -> BoxFuture<'static, Result<(), String>> + Send>;

pub(in crate::engine) struct Undo {
    pub name: Arc<str>,
    /// Its place among those that the handler gave.
    pub place: usize,
    /// `None` once it can no longer run.
    pub closure: Option<UndoClosure>,
}

impl StepList {
    /// The list of an attempt whose claim wrote this record.
    pub fn of(claim: &Record) -> Self {
        let progress = claim.progress().unwrap_or_default();
        let steps = progress.steps;
        let books = Books::of(steps);
        let mut list = Self {
            undos_ahead: steps.undos().map(Into::into).collect(),
            too_late: books.too_late(progress.age).map(Into::into),
            has_steps_without_books: progress.application == Application::Unrecorded,
            ..Self::default()
        };
        if claim.is_undoing() {
            let effects = books.balances().into_iter().map(|effect| effect.name);
            list.steps_ahead = steps.of_handler().chain(effects).map(Into::into).collect();
            for nested in steps.nested().chain([UNRECORDED]) {
                list.steps_ahead.remove(nested);
            }
        }
        list.books = books;
        let settled = steps.before_next_undo().count();
        let mut shared = None;
        for (place, (name, json)) in steps.iter().enumerate() {
            let json = shared
                .get_or_insert_with(|| Bytes::from_owner(claim.clone()))
                .slice_ref(json);
            let step = SavedStep {
                json,
                is_of_unfinished_undo: place >= settled,
            };
            list.saved.entry(name.into()).or_insert(step);
        }
        list
    }

    /// Adds a step that `part` has asked for, inside the step at `outer` if that is given. Returns
    /// its place.
    pub fn begin(
        &mut self,
        name: &str,
        (way, cover): (Way, Cover),
        part: Part,
        outer: Option<usize>,
    ) -> Result<usize, AttemptError> {
        let is_anothers = || {
            self.saved
                .get(name)
                .is_some_and(|saved| !saved.is_of_unfinished_undo || self.undos_begun > 1)
        };
        if self.step_names.contains_key(name) || part != Part::Handler && is_anothers() {
            return Err(AttemptError::DuplicateStep(name.to_owned()));
        }
        if outer.is_some_and(|outer| self.steps[outer].way == Way::Database) {
            return Err(AttemptError::InsideStepIn(name.to_owned()));
        }
        let mut above = outer;
        while let Some(step) = above.and_then(|place| self.steps.get_mut(place)) {
            step.nested.push(name.into());
            above = step.outer;
        }
        let name = Arc::<str>::from(name);
        self.step_names.insert(name.clone(), self.steps.len());
        self.steps_ahead.remove(&*name);
        self.refusing.clear();
        self.promised_room += name.len() + MARK_LEN;
        if way != Way::Step || self.is_keyed(&name) {
            self.promised_room += 2 * name.len() + EFFECT_LEN;
        }
        self.steps.push(AskedStep {
            name,
            way,
            cover,
            is_effect: false,
            was_in_doubt: false,
            is_harmless: false,
            result: StepResult::Missing,
            unsaved: None,
            is_in_record: false,
            database: None,
            nested: Vec::new(),
            part,
            outer,
            undos_before: self.undos.len(),
            is_open: true,
            reserved: 0,
        });
        Ok(self.steps.len() - 1)
    }

    pub fn place_of(&self, name: &str) -> Option<usize> {
        self.step_names.get(name).copied()
    }

    /// The way of the step at `place`, as an earlier attempt may have gone it. A `call` may have been
    /// a plain step in the release that began the request.
    pub fn earlier_way(&self, place: usize) -> Way {
        match self.steps[place].way {
            Way::Call if self.has_steps_without_books => Way::Step,
            way => way,
        }
    }

    /// The place of the handler's latest step, if an earlier release saved it and may have taken a
    /// downstream key inside it.
    pub fn latest_without_books(&self) -> Option<usize> {
        let step = self.steps.last().filter(|_| self.has_steps_without_books)?;
        let is_unknown = step.way == Way::Step && !step.is_effect;
        (is_unknown && self.saved.contains_key(&*step.name)).then(|| self.steps.len() - 1)
    }

    pub fn is_keyed(&self, name: &str) -> bool {
        self.keyed.contains(name)
    }

    /// Notes that `part` has taken the downstream key of this name. Returns the place of the step
    /// that this makes an effect, if it has been asked for.
    pub fn note_key(&mut self, name: &str, part: Part) -> Option<usize> {
        let place = self.place_of(name);
        let step = place.map(|place| &self.steps[place]);
        if step.is_some_and(|step| step.is_effect || step.way != Way::Step || step.part != part) {
            return None;
        }
        self.keyed.insert(name.into());
        place
    }

    /// Notes that the future of the step at `place` has ended.
    pub fn answer(&mut self, place: usize, has_failed: bool, is_own_error: bool) {
        let step = &mut self.steps[place];
        step.unsaved = has_failed.then_some(Unsaved::Failed);
        step.is_harmless &= has_failed;
        let passes_it_on =
            (self.refusing.last()).is_some_and(|&inner| self.steps[inner].outer == Some(place));
        // Of two steps that ran side by side and both failed, nothing says whose error is returned.
        let is_alone = passes_it_on || place >= self.asked_at_failure;
        if !(passes_it_on && is_own_error) {
            self.refusing.clear();
        }
        if is_own_error && is_alone {
            self.refusing.push(place);
        }
        if has_failed {
            self.asked_at_failure = self.steps.len();
        }
    }

    /// The places of the effects that have not happened, given that the handler has refused.
    pub fn take_refusing(&mut self) -> Vec<usize> {
        let mut refusing = std::mem::take(&mut self.refusing);
        // A `step_in` knows by itself whether it has sent its commit.
        refusing.retain(|&at| !self.steps[at].was_in_doubt && self.steps[at].way != Way::Database);
        refusing
    }

    /// Notes that the step at `place` has a result, and keeps that if its undo needs it. Returns
    /// the names of the steps that it asked for.
    pub fn keep_result(&mut self, place: usize, json: &[u8]) -> Vec<Box<str>> {
        let step = &mut self.steps[place];
        step.is_in_record = true;
        if step.cover == Cover::Undo {
            let saved = SavedStep {
                json: Bytes::copy_from_slice(json),
                is_of_unfinished_undo: false,
            };
            self.saved.insert((*step.name).into(), saved);
        }
        std::mem::take(&mut step.nested)
    }

    /// Notes that a result is in `revision`, which has not been sent. Returns whether a task is
    /// already waiting to send it.
    pub fn defer(&mut self, revision: Revision) -> bool {
        self.deferred = Some(revision);
        std::mem::replace(&mut self.is_save_due, true)
    }

    /// Whether a search for undos may yet get further in another branch of the handler.
    pub fn has_steps_ahead(&self) -> bool {
        let is_asking = |step: &AskedStep| step.is_open && step.result == StepResult::Missing;
        !self.steps_ahead.is_empty() || self.has_undos_ahead() || self.steps.iter().any(is_asking)
    }

    /// Whether the handler asked for this step, and was gone before it had the result.
    pub fn was_dropped(&self, name: &str) -> bool {
        let place = self.place_of(name);
        place.is_some_and(|place| self.steps[place].result == StepResult::Missing)
    }

    /// Notes that the call of the step at `place` has returned, or was dropped.
    pub fn end(&mut self, place: usize) {
        self.steps[place].is_open = false;
        self.reserve(place, None);
    }

    /// Keeps room for the step's result of this many bytes, or gives that room up.
    pub fn reserve(&mut self, place: usize, result_len: Option<usize>) {
        let step = &mut self.steps[place];
        let bytes = result_len.map_or(0, |len| step.name.len() + len + MARK_LEN);
        let before = std::mem::replace(&mut step.reserved, bytes);
        self.promised_room = self.promised_room.saturating_sub(before) + bytes;
    }

    /// The room to keep free in the record, so that it can at least say of every step and undo that
    /// it ran.
    pub fn room_to_keep(&self) -> usize {
        SPARE + self.promised_room
    }

    pub fn saved(&self, name: &str) -> Option<Bytes> {
        self.saved.get(name).map(|saved| saved.json.clone())
    }

    pub fn has_asked_for(&self, name: &str) -> bool {
        self.step_names.contains_key(name)
    }

    pub fn open_steps(&self) -> usize {
        self.steps.iter().filter(|step| step.is_open).count()
    }

    pub fn handlers_steps(&self) -> impl Iterator<Item = &AskedStep> {
        self.steps.iter().filter(|step| step.part == Part::Handler)
    }

    pub fn has_given(&self, undo: &str) -> bool {
        self.undo_names.contains(undo)
    }

    /// Returns whether the record has yet to name this undo.
    pub fn add_undo(&mut self, name: &str, closure: Option<UndoClosure>) -> bool {
        let is_new = !self.undos_ahead.remove(name);
        let name = Arc::<str>::from(name);
        self.undo_names.insert(name.clone());
        // One mark says that the undo was given, and another that it is done. An effect's own undo
        // has a step in place of the first.
        self.promised_room += 2 * (name.len() + MARK_LEN);
        self.undos.push(Undo {
            name,
            place: self.undos.len(),
            closure,
        });
        is_new
    }

    pub fn has_undos_ahead(&self) -> bool {
        !self.undos_ahead.is_empty()
    }

    /// Gives the next undo's steps the room that was kept for what ran before it, and the names
    /// that the undo before it has left out of the record.
    pub fn begin_undo(&mut self) {
        self.undos_begun += 1;
        self.promised_room = 0;
        let last_undo = self
            .steps
            .last()
            .map(|step| step.part)
            .filter(|part| *part != Part::Handler);
        let its_steps = self
            .steps
            .iter()
            .rev()
            .take_while(|step| Some(step.part) == last_undo);
        for step in its_steps.filter(|step| !step.is_in_record) {
            self.step_names.remove(&step.name);
        }
    }

    /// What the handler's run has come to. It has `returned`, or has panicked.
    pub fn trail(&self, returned: Option<Returned>, is_search: bool) -> Trail<'_> {
        let is_bare_commit = |step: &AskedStep| {
            step.database.is_some()
                && (self.books.effect(&step.name)).is_some_and(|it| it.cover == Cover::Nothing)
                && step.result == StepResult::Given
                && step.undos_before == self.undos.len()
        };
        Trail {
            undos: self.undos.iter().map(|undo| &*undo.name).collect(),
            steps: self
                .handlers_steps()
                .map(|step| (&*step.name, step.result))
                .collect(),
            has_plain_step: self.handlers_steps().any(|step| step.way == Way::Step),
            has_bare_commit: self.handlers_steps().any(is_bare_commit),
            returned,
            is_search,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn begin(list: &mut StepList, undo: usize) -> Result<usize, AttemptError> {
        list.begin_undo();
        list.begin("refund", (Way::Step, Cover::InUndo), Part::Undo(undo), None)
    }

    #[test]
    fn an_undo_may_reuse_only_a_name_that_is_not_in_the_record() {
        let mut list = StepList::default();
        begin(&mut list, 2).unwrap();
        let place = begin(&mut list, 1).unwrap();
        list.steps[place].is_in_record = true;
        assert!(matches!(
            begin(&mut list, 0),
            Err(AttemptError::DuplicateStep(_))
        ));
    }

    #[test]
    fn only_the_first_undo_gets_the_step_of_an_unfinished_undo() {
        let inherited = || {
            let step = SavedStep {
                json: Bytes::new(),
                is_of_unfinished_undo: true,
            };
            StepList {
                saved: [("refund".into(), step)].into_iter().collect(),
                ..StepList::default()
            }
        };
        begin(&mut inherited(), 1).unwrap();
        let mut list = inherited();
        list.begin_undo();
        assert!(matches!(
            begin(&mut list, 0),
            Err(AttemptError::DuplicateStep(_))
        ));
    }
}
