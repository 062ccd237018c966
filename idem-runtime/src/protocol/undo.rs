//! When a request is taken back, and which of its undos run.
//!
//! The decision is a write like any other, so it fences every earlier owner, and no later write
//! drops it. An attempt at such a record only ever goes backwards, and ends with a final response
//! or with [`Failure::Unknown`] or [`Failure::CannotUndo`].

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::{
    ownership::{Ownership, Unsaved},
    policy::Outcome,
    returned::{Failure, Returned},
};
use crate::format::record::{
    Contents, Detail, Ended, History, Mark, Progress, Record, Resumption, StoredResponse,
};

/// Whether a response has its request taken back. `started` has every undo so far, and `unsaved` is
/// the worst that has become of a step.
pub(crate) fn takes_back(started: &Record, unsaved: Option<Unsaved>, returned: Returned) -> bool {
    let Ok(started) = started.decode() else {
        return false;
    };
    let is_for_good =
        |failure: Failure| failure.is_refusal() && !failure.frees_key(&started, unsaved);
    !returned.is_success() && started.has_undos() && returned.failure().is_none_or(is_for_good)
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
    owner.want(
        undoing
            .with_mark(Mark::Decision(refusal))
            .in_place_of(&started),
    );
}

/// What one run of the handler has come to.
#[derive(Default)]
pub(crate) struct Trail<'a> {
    /// In the order in which it gave them.
    pub undos: Vec<&'a str>,
    pub steps: Vec<(&'a str, StepResult)>,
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
    /// The step was not run, since the request is being undone. An earlier attempt may have run it.
    Denied,
    /// It is a `step_in` that was not run, and is known never to commit.
    Barred,
}

/// The places in `trail` of the undos to run, in order. `undoing` has every undo so far. If any is
/// missing none runs, since the rest may depend on it.
pub(crate) fn plan(undoing: &Record, trail: &Trail<'_>) -> Result<Vec<usize>, Failure> {
    let steps = undoing.steps();
    let done: BTreeSet<_> = steps.undone().collect();
    let saved: BTreeSet<_> = steps.iter().map(|(name, _)| name).collect();
    let given: BTreeMap<_, _> = trail.undos.iter().copied().zip(0..).collect();
    let steps_with = |wanted| {
        trail
            .steps
            .iter()
            .filter(move |(_, result)| *result == wanted)
            .map(|(name, _)| *name)
    };
    let was_stopped = steps_with(StepResult::Denied)
        .chain(steps_with(StepResult::Barred))
        .next()
        .is_some();

    let has_missed_a_result = steps_with(StepResult::Missing).any(|name| saved.contains(name));
    let has_recorded_undos = steps
        .undos()
        .all(|name| done.contains(name) || given.contains_key(name));
    // The undos after the last saved step may never have been recorded, so the handler must have
    // got that far.
    let went_far_enough = was_stopped
        || steps
            .of_handler()
            .last()
            .is_none_or(|last| steps_with(StepResult::Given).any(|name| name == last));
    // Undoing a handler that ran to its end would leave its last writes standing, with all that
    // they rest on gone.
    let has_finished =
        trail.has_bare_commit && !was_stopped && trail.returned.is_some_and(Returned::is_success);
    // A request with no undo at all counts as undone only if it is known to have done nothing.
    let is_covered = !trail.undos.is_empty()
        || was_stopped && steps_with(StepResult::Barred).count() == trail.steps.len();

    let has_failed = |returned: Returned| returned.status >= 500 || returned.is_interrupted;
    let may_get_further = !trail.is_search || !was_stopped && trail.returned.is_none_or(has_failed);
    if !has_missed_a_result && has_recorded_undos && went_far_enough && !has_finished && is_covered
    {
        // Steps that run side by side may give their undos in another order each time, so the
        // record's counts.
        let to_run = steps.undos().filter(|name| !done.contains(name));
        let mut places: Vec<_> = to_run.filter_map(|name| given.get(name).copied()).collect();
        places.reverse();
        Ok(places)
    } else if has_missed_a_result || may_get_further {
        Err(Failure::Unknown(Ended::UndoMissing))
    } else {
        Err(Failure::CannotUndo)
    }
}
