//! For how long the row that a `step_in` has committed counts, and is kept.
//!
//! A row counts for a request that began before the row's `ttl` had passed. So a request that is unfinished never
//! outlives its own rows, one whose record was lost finds them, and a key that has expired is new.

use std::time::Duration;

use crate::format::record::{Progress, Record};

/// Up to this many attempts, each within this part of the `ttl` of the last, add up to no more than half of it.
const CLOSE_ATTEMPTS: u32 = 8;
const CLOSE_PART: u32 = 2 * CLOSE_ATTEMPTS;

/// How long before its latest attempt the request began. It may be short by half a `ttl`, which no row of the request's
/// own can have expired in.
pub(crate) fn age_at_claim(progress: &Progress<'_>) -> Duration {
    progress.steps.origin().map_or(Duration::ZERO, |origin| progress.started_at.saturating_sub(origin))
}

/// The beginning that a claim over `earlier` must note. A request that is soon over needs none, and so pays no byte.
pub(super) fn origin_to_note(earlier: &Progress<'_>, now: Duration, ttl: Duration) -> Option<Duration> {
    let is_close = earlier.attempt < CLOSE_ATTEMPTS && now.abs_diff(earlier.started_at) < ttl / CLOSE_PART;
    (earlier.attempt > 0 && !is_close && earlier.steps.origin().is_none()).then_some(earlier.started_at)
}

/// Whether a row whose `ttl` has passed may still be needed.
pub(crate) fn keeps_rows(record: &Record) -> bool {
    record.decode().map_or(true, |contents| contents.progress().is_some())
}

#[cfg(test)]
#[test]
fn however_attempts_are_spaced_the_age_is_short_by_under_half_a_ttl() {
    use super::{
        claim::{Claim, Request},
        policy::Policy,
    };
    use crate::format::{fingerprint::Fingerprint, record::Token};

    let (policy, fingerprint, mut rng) =
        (Policy::default(), Fingerprint([0; 16]), fastrand::Rng::with_seed(1));
    let request = Request { fingerprint, policy, key: "k", method: "POST", path: "/" };
    let claim = |now, old: Option<&Record>| {
        Claim { request: &request, saved: None, token: Token(1), now }.write(old).record
    };
    for longest_gap in [1, 5_399, 6_000, 86_400].repeat(20) {
        let first = Duration::from_hours(500_000);
        let (mut now, mut record) = (first, claim(first, None));
        let plain = record.as_bytes().len();
        for attempt in 2..30 {
            now += Duration::from_secs(rng.u64(longest_gap / 2..=longest_gap));
            record = claim(now, Some(&record));
            let age = age_at_claim(&record.decode().unwrap().progress().unwrap());
            assert!(first + age <= now && now < first + age + policy.ttl / 2);
            let most_added = if longest_gap == 1 && attempt <= CLOSE_ATTEMPTS { 0 } else { 15 };
            assert!(record.as_bytes().len() <= plain + most_added);
        }
    }
}
