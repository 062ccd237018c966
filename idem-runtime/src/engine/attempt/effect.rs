//! Keeps an attempt's books: which of its steps are effects, and what became of each.

use std::{sync::Arc, time::Duration};

use tracing::Span;

use super::{
    Attempt, AttemptError, AttemptState, Direction, Halt, Part, Stage, WeakAttempt, owner::Owner,
    running::RunningStep,
};
use crate::{
    engine::{probe::note, telemetry},
    format::record::{Cover, Effect, Line, Mark, State},
    protocol::{books::Way, policy::Policy, undo::StepResult},
};

/// How long the result of a `call` or a `step_in` waits for a write to ride on. Both are safe to
/// repeat, but the longer the record lacks a result, the likelier a crash leaves it in doubt.
const LINGER: Duration = Duration::from_millis(100);

impl Attempt {
    /// Adds a mark to the books, and to the record with its next write.
    pub(super) fn enter(&self, state: &mut AttemptState, mark: Mark<'_>) {
        self.work_in(state).list.books.add(Line::Mark(mark));
        if let Some(owner) = self.owner() {
            owner.ownership_in(state).add_mark(mark);
        }
    }

    /// Says how the effect of the step at `place` stands.
    pub(super) fn enter_effect(&self, state: &mut AttemptState, place: usize, to: State) {
        let step = &mut self.work_in(state).list.steps[place];
        step.is_effect = true;
        let name = step.name.clone();
        let effect = Effect {
            name: &name,
            cover: step.cover,
            state: to,
        };
        self.enter(state, Mark::Effect(effect));
    }

    /// Says that the step at `place` has had no effect, if it was taken for one.
    pub(super) fn strike_out(&self, state: &mut AttemptState, place: usize) {
        if self.work_in(state).list.steps[place].is_effect {
            self.enter_effect(state, place, State::Absent);
        }
    }

    /// The handler has refused the request. If that was an effect's own error, the effect has not
    /// happened, unless an earlier attempt may have had it.
    pub(in crate::engine) fn note_refusal(&self) {
        let mut state = self.state();
        let Some(work) = &mut state.work else { return };
        for place in work.list.take_refusing() {
            note!(
                self.engine(),
                TakenForRefusal(self.work_in(&mut state).list.steps[place].name.to_string())
            );
            self.strike_out(&mut state, place);
        }
    }

    /// This attempt, as a handler's parameter.
    pub(crate) fn taken(self) -> Self {
        self.state().is_taken = true;
        self.current().state().is_taken = true;
        self
    }

    /// The handler has failed. If that was before any step, as at a check that a release has added,
    /// a plain step that an earlier attempt crashed in is still in doubt.
    pub(in crate::engine) fn note_failure(&self) {
        let took_over = self.owner().is_some_and(|owner| owner.took_over);
        if !took_over || self.worst_unsaved().is_some() {
            return;
        }
        let state = &mut self.state();
        if state.is_taken
            && let Some(mark) = self.work_in(state).list.books.failure_before_any_step()
        {
            self.enter(state, mark);
        }
    }

    /// A plain step is an effect if a downstream key is taken under its name, whether before it,
    /// inside it or after it.
    pub(super) fn note_key(&self, name: &str) {
        let timing = self.timing();
        let mut state = self.state();
        if let Some(owner) = self.owner() {
            owner.ownership_in(&mut state).has_keys = true;
        }
        let list = &mut self.work_in(&mut state).list;
        let Some(place) = list.note_key(name, self.part) else {
            return;
        };
        if list.steps[place].is_in_record || list.saved(name).is_some() {
            self.enter_effect(&mut state, place, State::Done);
        } else if list.steps[place].unsaved.is_some() {
            self.start_effect(&mut state, place, timing);
        }
    }

    /// The request's age, and its `downstream_ttl`. It takes the attempt's lock.
    fn timing(&self) -> (Duration, Duration) {
        self.owner().map_or_else(
            || (Duration::ZERO, Policy::default().downstream_ttl),
            |owner| (owner.age(), owner.policy.downstream_ttl),
        )
    }

    /// Puts the step at `place` in doubt. Returns whether the record has yet to say so.
    fn start_effect(
        &self,
        state: &mut AttemptState,
        place: usize,
        (age, downstream_ttl): (Duration, Duration),
    ) -> bool {
        let list = &mut self.work_in(state).list;
        let way = list.earlier_way(place);
        let step = &mut list.steps[place];
        let start = (list.books).start(&step.name, (way, step.cover), age, downstream_ttl);
        step.is_effect = true;
        step.was_in_doubt = start.was_in_doubt;
        if step.cover != Cover::InUndo {
            note!(self.engine(), Effect(step.name.to_string(), step.way));
        }
        if start.is_news {
            self.enter_effect(state, place, start.state);
        }
        start.is_news
    }

    /// Saves the latest result, unless another write soon takes it along.
    pub(super) fn save_soon(&self, owner: Owner<'_>) {
        let revision = owner.ownership().latest().revision();
        let is_waiting = self.work().list.defer(revision);
        // No time passes in a crash test, so nothing lingers there.
        #[cfg(feature = "testing")]
        let is_waiting = is_waiting || owner.engine.probe.is_some();
        if !is_waiting {
            let attempt = WeakAttempt(Arc::downgrade(&self.cell));
            tokio::spawn(async move {
                tokio::time::sleep(LINGER).await;
                let attempt = attempt.upgrade()?;
                attempt.flush_lingering()?.save().await.ok()
            });
        }
    }

    /// Asks for a write, if one is needed and may be made.
    fn flush_lingering(&self) -> Option<Owner<'_>> {
        let owner = self.owner()?;
        let mut state = self.state();
        let is_running = matches!(state.stage, Stage::Running(_));
        let work = self.work_in(&mut state);
        work.list.is_save_due = false;
        // The commit of the handler's transaction expects the revision that it opened with.
        let deferred =
            (work.list.deferred).filter(|_| is_running && !work.transaction.is_used())?;
        let ownership = owner.ownership_in(&mut state);
        (ownership.wanted().revision().sequence < deferred.sequence).then(|| {
            ownership.flush();
            owner
        })
    }
}

impl RunningStep<'_> {
    /// Brings what the books say of this step into line with the handler, which may be of a later
    /// release than the record.
    pub fn update_books(&self, is_saved: bool) {
        if !self.owner.is_some_and(|owner| owner.took_over) || self.attempt.part != Part::Handler {
            return;
        }
        let mut state = self.attempt.state();
        let list = &mut self.attempt.work_in(&mut state).list;
        let is_keyed = list.is_keyed(self.name);
        let step = &mut list.steps[self.place];
        let recorded = list.books.effect(self.name);
        step.is_effect = recorded.is_some();
        let is_surely_one = match step.way {
            Way::Call => true,
            Way::Database => step.cover != Cover::Nothing || list.has_steps_without_books,
            Way::Step => is_keyed,
            Way::Look => false,
        };
        let news = match recorded {
            Some(effect) => (effect.cover != step.cover).then_some(effect.state),
            None => (is_saved && is_surely_one).then_some(State::Done),
        };
        if let Some(news) = news {
            self.attempt.enter_effect(&mut state, self.place, news);
        }
    }

    /// The age of the request from which this step may not start. A plain step may take a downstream
    /// key as it runs, so after a crash it has one too.
    pub fn deadline(&self) -> Option<Duration> {
        let (_, downstream_ttl) = self.attempt.timing();
        let list = &self.attempt.work().list;
        (list.books).deadline(self.name, list.earlier_way(self.place), downstream_ttl)
    }

    /// Refuses a step whose `deadline` has passed. Nothing else starts then either, or a handler
    /// that catches this error might pay another way.
    pub fn check_time(&self, deadline: Option<Duration>) -> Result<(), AttemptError> {
        let attempt = self.attempt;
        let timing @ (age, _) = attempt.timing();
        let mut state = attempt.state();
        let list = &mut attempt.work_in(&mut state).list;
        if deadline.is_some_and(|deadline| deadline <= age) && list.too_late.is_none() {
            list.too_late = Some(self.name.into());
            attempt.start_effect(&mut state, self.place, timing);
        }
        let Some(name) = attempt.work_in(&mut state).list.too_late.clone() else {
            return Ok(());
        };
        state.halt = Some(Halt::TooLate);
        Err(AttemptError::TooLate { name })
    }

    /// Enters a step that is about to start. Returns its span, and whether it must wait for a
    /// write.
    pub fn announce(&self) -> (Span, bool) {
        let attempt = self.attempt;
        let timing = attempt.timing();
        let mut state = attempt.state();
        let list = &mut attempt.work_in(&mut state).list;
        let way = list.steps[self.place].way;
        let is_effect = match way {
            Way::Call | Way::Database => true,
            Way::Step => list.steps[self.place].is_effect || list.is_keyed(self.name),
            Way::Look => false,
        };
        let deferred = list.deferred;
        let has_spare_undo = std::mem::take(&mut list.has_new_undo) && list.books.has_spare_undo();
        let is_news = is_effect && attempt.start_effect(&mut state, self.place, timing);
        let step = &mut attempt.work_in(&mut state).list.steps[self.place];
        step.is_harmless = !step.was_in_doubt;
        let must_write = self.owner.is_some_and(|owner| {
            let ownership = owner.ownership_in(&mut state);
            let is_unsaved = |revision| ownership.replaced_by(revision).is_some();
            // An attempt that took over may be the last before the request is given up.
            is_news && way != Way::Step
                || has_spare_undo
                || deferred.is_some_and(is_unsaved)
                || owner.took_over && ownership.has_unsent()
        });
        drop(state);
        let span = is_effect.then(|| telemetry::effect(self.name, way));
        (span.unwrap_or_else(Span::none), must_write)
    }

    /// Refuses a step in a search for undos.
    pub fn deny(&self) -> AttemptError {
        let mut state = self.attempt.state();
        let list = &mut self.attempt.work_in(&mut state).list;
        let may_be_keyed = list.is_keyed(self.name) || list.books.may_hide_keys();
        let was_plain = list.earlier_way(self.place) == Way::Step;
        let step = &mut list.steps[self.place];
        if step.way != Way::Database {
            step.result = StepResult::Denied;
        }
        if was_plain
            && !step.is_effect
            && (may_be_keyed || step.way == Way::Call)
            && list.books.handler_crashed()
        {
            let in_doubt = State::Sent(Duration::ZERO);
            self.attempt.enter_effect(&mut state, self.place, in_doubt);
        }
        AttemptError::Undoing
    }

    /// The step has run, and the handler cannot have its result. So it will never give an undo that
    /// comes after the step, and the step counts as an effect.
    pub fn note_unreadable(&self) {
        let mut state = self.attempt.state();
        let step = &mut self.attempt.work_in(&mut state).list.steps[self.place];
        step.result = StepResult::Unreadable;
        let is_unknown = !step.is_effect && step.way == Way::Step;
        if is_unknown && state.direction != Direction::OneWay {
            self.attempt
                .enter_effect(&mut state, self.place, State::Done);
        }
    }
}
