//! How many claims may be at the store at once. The rule is:
//!
//! 1. A claim that is in time widens a full gate, a late one cuts it to a third, and one that times
//!    out cuts it to its narrowest.
//! 2. A claim is late if it uses over half of the time between the store's distance and the
//!    deadline.
//! 3. The distance is what the quickest claim has taken, counted afresh when one is late at the
//!    narrowest width.

use std::time::Duration;

use tokio::time::Instant;

const NARROWEST: usize = 2;
const AT_FIRST: usize = 32;
const WIDEST: usize = 4096;
/// The width is kept in parts of a place, so that it can grow slowly.
const PARTS: usize = 16;

/// What became of a claim.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::engine) enum ClaimResult {
    Won,
    /// It met a record, which a store may find quickly however slowly it writes.
    Answered,
    Failed,
}

/// A claim that is leaving the gate.
pub(super) struct Passage {
    pub result: ClaimResult,
    pub entered: Instant,
    /// How long each of its calls to the store took.
    pub took: Duration,
    /// How many places are taken, with its own.
    pub taken: usize,
}

pub(super) struct Width {
    deadline: Duration,
    parts: usize,
    /// What a claim takes when it does not queue at the store.
    distance: Duration,
    narrowed: Option<Instant>,
    /// When the latest claim to be won had entered, if it was in time.
    timely_win_entered: Option<Instant>,
}

impl Width {
    pub fn new(deadline: Duration) -> Self {
        let parts = AT_FIRST * PARTS;
        Self {
            deadline,
            parts,
            distance: deadline,
            narrowed: None,
            timely_win_entered: None,
        }
    }

    pub fn places(&self) -> usize {
        self.parts / PARTS
    }

    pub fn note(&mut self, claim: &Passage) {
        // After a narrowing, quick replays must not reopen the gate to writes that the store still
        // cannot take.
        let is_recovering = || {
            self.narrowed
                .is_some_and(|at| at.elapsed() / 4 < self.deadline)
        };
        // A store that refuses at once, as a full one does, is not slow, and can still serve
        // replays.
        let has_failed = claim.result == ClaimResult::Failed;
        let was_refused = has_failed && claim.entered.elapsed() < self.deadline / 2;
        if was_refused || claim.result == ClaimResult::Answered && is_recovering() {
            return;
        }
        // A claim that entered before the latest narrowing queued behind the old crowd, and says
        // nothing of the new width.
        let is_news = self.narrowed.is_none_or(|at| at <= claim.entered);
        let allowed = self.deadline.saturating_sub(self.distance) / 2;
        let queued = claim.took.saturating_sub(self.distance);
        let is_late = has_failed || queued > allowed;
        // Two claims make no queue, so if one of them is late, the store has moved away.
        let has_moved = is_late && is_news && self.places() == NARROWEST;
        if !has_failed && (claim.took < self.distance || has_moved) {
            self.distance = claim.took;
        }

        if has_failed || is_late && is_news {
            self.narrow(claim);
        } else if !is_late && claim.taken >= self.places() {
            // A place for each claim doubles the width in a round trip. Near the limit that would
            // overshoot the deadline.
            let used = queued.as_micros() * PARTS as u128 / allowed.as_micros().max(1);
            let growth = PARTS
                .saturating_sub(used.try_into().unwrap_or(PARTS))
                .max(1);
            self.parts = (self.parts + growth).min(WIDEST * PARTS);
        }
        if claim.result == ClaimResult::Won {
            self.timely_win_entered = (!is_late).then_some(claim.entered);
        }
    }

    fn narrow(&mut self, claim: &Passage) {
        // One frozen shard must not throttle the others. So a late claim is ignored while its
        // neighbours are in time.
        let has_timely_neighbour = self
            .timely_win_entered
            .is_some_and(|entered| claim.entered.duration_since(entered) < self.deadline / 8);
        let crowd = claim.taken.min(self.places());
        if crowd > NARROWEST && !has_timely_neighbour {
            let places = if claim.result == ClaimResult::Failed {
                NARROWEST
            } else {
                NARROWEST.max(crowd / 3)
            };
            self.parts = places * PARTS;
            self.narrowed = Some(Instant::now());
        }
    }
}
