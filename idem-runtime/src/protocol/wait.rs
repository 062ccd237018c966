//! When a `wait_until` looks again, and for the last time.

use std::time::Duration;

use super::policy::{FIRST_PAUSE, bounded, spread};
use crate::format::record::{Resumption, Steps, Token, Wait};

/// The wait of this name, as the record has it or as it begins in a request of this age. With it
/// comes whether it is new. Its limit is fixed by the first look, so a handler may work that out
/// from the clock.
pub(crate) fn begin<'a>(
    steps: Steps<'_>,
    name: &'a str,
    limit: Duration,
    age: Duration,
) -> (Wait<'a>, bool) {
    let recorded = steps.waits().find(|wait| wait.name == name);
    let new = (age, age.saturating_add(limit.min(bounded(limit))));
    let (since, until) = recorded.map_or(new, |wait| (wait.since, wait.until));
    (Wait { name, since, until }, recorded.is_none())
}

/// Whether a look that begins at this age is the last. One that began any sooner may have missed
/// what happened just within the limit.
pub(crate) fn is_last_look(wait: Wait<'_>, age: Duration) -> bool {
    age >= wait.until
}

/// How long to sleep after a look that ended at this age. Each pause is as long as all before it and
/// the first once more, so they double with no count being kept.
pub(crate) fn pause(wait: Wait<'_>, age: Duration, token: Token) -> Duration {
    let doubled = age.saturating_sub(wait.since).saturating_add(FIRST_PAUSE);
    spread(doubled, token).min(wait.until.saturating_sub(age))
}

/// Whether a wake needs an entry. A request that no resumer will run forward needs none, and nor
/// does one with no record: any attempt at those begins after the wake, and so looks after it.
pub(crate) fn may_be_woken(resumption: Resumption<'_>) -> bool {
    !resumption.given_up && !resumption.is_undoing
}

#[cfg(test)]
#[test]
fn looks_come_twice_as_far_apart_up_to_five_minutes_and_the_last_at_the_limit() {
    let (wait, _) = begin(Steps(&[]), "", Duration::from_mins(20), Duration::ZERO);
    let (mut age, mut pauses) = (Duration::ZERO, Vec::new());
    while !is_last_look(wait, age) {
        let pause = pause(wait, age, Token(0));
        pauses.push(pause.as_secs());
        age += pause;
    }
    assert_eq!(pauses, [2, 4, 8, 16, 32, 64, 128, 256, 300, 300, 90]);
}
