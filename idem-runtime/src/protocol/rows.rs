//! For how long the row that a `step_in` has committed counts, and is kept.
//!
//! A row counts for a request that began before the row's `ttl` had passed. So a request that is
//! unfinished never outlives its own rows, one whose record was lost finds them, and a key that has
//! expired is new.

use std::time::Duration;

use crate::format::record::{Progress, Record};

/// Up to this many attempts, each within this part of the `ttl` of the last, add up to no more than
/// half of it.
pub(super) const CLOSE_ATTEMPTS: u32 = 8;
const CLOSE_PART: u32 = 2 * CLOSE_ATTEMPTS;

/// How long before its latest attempt the request began. It may be short by half a `ttl`, which no
/// row of the request's own can have expired in.
pub(crate) fn age_at_claim(progress: &Progress<'_>) -> Duration {
    progress.steps.origin().map_or(Duration::ZERO, |origin| {
        progress.started_at.saturating_sub(origin)
    })
}

/// The beginning that a claim over `earlier` must note. A request that is soon over needs none, and
/// so pays no byte.
pub(super) fn origin_to_note(
    earlier: &Progress<'_>,
    now: Duration,
    ttl: Duration,
) -> Option<Duration> {
    let is_close =
        earlier.attempt < CLOSE_ATTEMPTS && now.abs_diff(earlier.started_at) < ttl / CLOSE_PART;
    (earlier.attempt > 0 && !is_close && earlier.steps.origin().is_none())
        .then_some(earlier.started_at)
}

/// Whether a row whose `ttl` has passed may still be needed.
pub(crate) fn keeps_rows(record: &Record) -> bool {
    record
        .decode()
        .map_or(true, |contents| contents.progress().is_some())
}
