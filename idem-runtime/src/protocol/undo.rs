//! When a request is taken back, and which of its undos run.
//!
//! The decision is a write like any other, so it fences every earlier owner, and no later write
//! drops it. An attempt at such a record only ever goes backwards, and ends with a final response
//! or with [`Failure::Unknown`] or [`Failure::Stuck`].

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::{
    books::{Books, Uncovered},
    ownership::{Ownership, Unsaved},
    policy::Outcome,
    returned::{Failure, Returned},
};
use crate::format::record::{
    Contents, Detail, Ended, History, Mark, Progress, Record, Resumption, Ruling, State,
    StoredResponse,
};

/// Whether a response has its request taken back. `started` has every mark so far, and `unsaved` is
/// the worst that has become of a step. `was_dropped` says whether an effect was dropped before the
/// handler had its result.
pub(crate) fn takes_back(
    started: &Record,
    unsaved: Option<Unsaved>,
    returned: Returned,
    was_dropped: impl Fn(&str) -> bool,
) -> bool {
    let Some(started) = started.decode().ok().filter(|it| it.resumption().is_some()) else {
        return false;
    };
    let is_for_good =
        |failure: Failure| failure.is_refusal() && !failure.frees_key(&started, unsaved);
    if returned.is_success() || !returned.failure().is_none_or(is_for_good) {
        return false;
    }
    // A client that has a reply never sees this response, so a refusal must be stored for it.
    if let Some(latest) = started.steps().replies().last() {
        return latest.is_interim();
    }
    let books = Books::of(started.steps());
    // An effect's row may yet say that it did not happen, or a search may find its undo.
    let may_be_settled = |name, state| match state {
        State::Committing => true,
        State::Done => was_dropped(name),
        State::Sent(_) | State::Absent => false,
    };
    books.has_undos() || (books.without_undo().iter()).any(|it| may_be_settled(it.name, it.state))
}

/// The same for a request with no key. Nothing will resume it, so every failure that is known to be
/// one is for good.
pub(crate) fn takes_back_with_no_key(returned: Returned) -> bool {
    !returned.is_success() && returned.said != Some(Outcome::Unknown)
}

/// Has `owner`'s next write be the decision, after which the undos have a count of tries of their
/// own. `refusal` is kept only if it leaves as much of the store's `room` to their steps.
pub(crate) fn decide(
    owner: &mut Ownership,
    refusal: Option<StoredResponse<'_>>,
    returned: Returned,
    lease: Duration,
    room: usize,
) {
    let started = owner.latest().clone();
    let Ok(contents) = started.decode() else {
        return;
    };
    let progress = contents.progress().unwrap_or_default();
    let resumption = progress.resumption.map(|resumption| {
        let history = resumption.history.map(|history| History {
            crashes: 0,
            ..history
        });
        Resumption {
            tries: 1,
            age: lease,
            pause: Duration::ZERO,
            is_undoing: true,
            history,
            ..resumption
        }
    });
    let detail = Detail::Unfinished(Progress {
        resumption,
        ..progress
    });
    let undoing = Contents {
        revision: contents.revision.next(),
        detail,
        ..contents
    }
    .encode();
    let room = room.saturating_sub(undoing.size()) / 2;
    let refusal = refusal.filter(|refusal| refusal.headers.len() + refusal.body.len() <= room);
    let mut decided = undoing.with_mark(Mark::Decision(refusal));
    // `Outcome::Final` and `cache` are the handler's word that nothing is left half done.
    if returned.failure().is_none() {
        decided = decided.with_mark(Mark::Ruling(Ruling::LetStand));
    }
    owner.want(decided.in_place_of(&started));
}

/// What one run of the handler has come to.
#[derive(Default)]
pub(crate) struct Trail<'a> {
    /// In the order in which it gave them.
    pub undos: Vec<&'a str>,
    pub steps: Vec<(&'a str, StepResult)>,
    /// Whether it has asked for a plain step, of which the books may know nothing.
    pub has_plain_step: bool,
    /// Whether a `step_in` has committed with no undo after it.
    pub has_bare_commit: bool,
    /// `None` for a panic.
    pub returned: Option<Returned>,
    /// Whether the handler ran only to find its undos. Otherwise it has just refused the request.
    pub is_search: bool,
}

/// What a handler got from a step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum StepResult {
    /// An error, or no answer.
    Missing,
    Given,
    /// It is saved, but was too large or does not decode.
    Unreadable,
    /// The step was not run, since the request is being undone. An earlier attempt may have run it.
    Denied,
    /// It is a `step_in` that was not run, and is known never to commit.
    Barred,
}

/// The places in `trail` of the undos to run, in order. `undoing` has every mark so far. If an undo
/// that is on record is missing then none runs, since the rest may depend on it.
pub(crate) fn plan(undoing: &Record, trail: &Trail<'_>) -> Result<Vec<usize>, Failure> {
    let steps = undoing.steps();
    let books = Books::of(steps);
    let saved: BTreeSet<_> = steps.iter().map(|(name, _)| name).collect();
    let given: BTreeMap<_, _> = trail.undos.iter().copied().zip(0..).collect();
    let steps_with = |wanted| {
        let steps = trail.steps.iter().filter(move |(_, got)| *got == wanted);
        steps.map(|(name, _)| *name)
    };
    let was_stopped = (trail.steps.iter())
        .any(|(_, result)| !matches!(result, StepResult::Missing | StepResult::Given));

    // Steps that run side by side may give their undos in another order each time, so the record's
    // counts.
    let owed = books.undos().rev().filter(|(_, is_done)| !is_done);
    let places: Option<Vec<_>> = owed.map(|(name, _)| given.get(name).copied()).collect();
    let has_missed_a_result = steps_with(StepResult::Missing).any(|name| saved.contains(name));
    // The undos after the last saved step may never have been recorded, so the handler must have
    // got that far.
    let went_far_enough = was_stopped
        || (steps.of_handler().last())
            .is_none_or(|last| steps_with(StepResult::Given).any(|name| name == last));
    // Undoing a handler that ran to its end would leave its last writes standing, with all that
    // they rest on gone.
    let has_finished =
        trail.has_bare_commit && !was_stopped && trail.returned.is_some_and(Returned::is_success);
    // With no undo at all, a request that was not refused counts as undone only if the books know
    // all that it did.
    let is_known = !trail.undos.is_empty()
        || was_stopped && !trail.has_plain_step
        || !trail.is_search
        || undoing.decode().is_ok_and(|it| it.refusal().is_some());
    let is_safe =
        went_far_enough && !has_finished && is_known || books.uncovered == Uncovered::MayStand;

    let has_failed = |returned: Returned| returned.status >= 500 || returned.is_interrupted;
    let may_get_further = !trail.is_search || !was_stopped && trail.returned.is_none_or(has_failed);
    let is_partial = books.uncovered == Uncovered::StopsUndos && !books.without_undo().is_empty();
    match places {
        Some(places) if is_safe && !has_missed_a_result && !is_partial => Ok(places),
        _ if has_missed_a_result || may_get_further => Err(Failure::Unknown(Ended::UndoMissing)),
        Some(_) if is_safe => Err(Failure::Stuck(Ended::HalfUndone)),
        _ => Err(Failure::Stuck(Ended::UndoMissing)),
    }
}

/// Whether a request whose undos have all run is undone. Otherwise it stays in an operator's sight.
pub(crate) fn close(undone: &Record) -> Result<(), Failure> {
    let is_open = Books::of(undone.steps()).is_open();
    if is_open {
        Err(Failure::Stuck(Ended::HalfUndone))
    } else {
        Ok(())
    }
}
