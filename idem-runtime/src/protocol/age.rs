//! How old a request is, and what a crash leaves untold.
//!
//! A request's age says which rows of `idem_steps` are its own, and whether another service still
//! remembers its downstream keys. A row counts for a request that began before the row's `ttl` had
//! passed. So a request that is unfinished never outlives its own rows, one whose record was lost
//! finds them, and a key that has expired is new.

use std::time::Duration;

use super::books::Books;
use crate::format::record::{Account, Contents, Mark, Phase, Progress, Record};

/// How long before its attempt's lease lapsed a plain step may have begun, at the most that idem
/// allows for. Nothing records when it did.
const LONGEST_STEP: Duration = Duration::from_hours(1);

/// When a record that has no live owner was looked at.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Seen {
    /// Since the Unix epoch.
    pub now: Duration,
    /// How long the record has had no owner, by the store's clock.
    pub waited: Duration,
}

impl Seen {
    /// `remaining` is the time that the store says the record has left. One that somebody has made
    /// permanent reports none.
    pub fn with(now: Duration, progress: &Progress<'_>, remaining: Duration) -> Self {
        let waited = progress.kept.saturating_sub(remaining);
        Self {
            now,
            waited: if remaining.is_zero() {
                Duration::ZERO
            } else {
                waited
            },
        }
    }

    /// By whichever clock has gone further, since a key must never seem fresher than it is.
    pub fn age(self, progress: &Progress<'_>) -> Duration {
        let noted = progress.steps.origin();
        let at_claim = noted.map_or(Duration::ZERO, |at| progress.started_at.saturating_sub(at));
        let since = self.now.saturating_sub(progress.started_at);
        (progress.age.max(at_claim)).saturating_add(since.max(self.waited))
    }

    /// The mark that says since when a plain step may be in doubt, if the record's last attempt
    /// crashed and none says so yet.
    pub fn crash(self, contents: &Contents<'_>) -> Option<Mark<'static>> {
        let progress = contents.progress().filter(|_| owes_account(contents))?;
        // Only a record that nobody has written since can tell by the time that it has left.
        let age = if contents.phase == Phase::Started || progress.account == Account::Unrecorded {
            let lapsed = self.age(&progress).saturating_sub(self.waited);
            lapsed.saturating_sub(LONGEST_STEP).max(progress.age)
        } else {
            progress.age
        };
        let is_news = Books::of(progress.steps).crash().is_none();
        is_news.then_some(Mark::Crash(age))
    }
}

/// Whether the record's last attempt may have begun a plain step of which it says nothing.
pub(super) fn owes_account(contents: &Contents<'_>) -> bool {
    match contents.progress().map(|progress| progress.account) {
        Some(Account::Unrecorded) => {
            contents.phase != Phase::Failed || contents.resumption().is_some_and(|it| it.in_doubt)
        }
        account => matches!(account, Some(Account::Owed | Account::OwedAgain)),
    }
}

/// Whether a row whose `ttl` has passed may still be needed.
pub(crate) fn keeps_rows(record: &Record) -> bool {
    record
        .decode()
        .map_or(true, |contents| contents.progress().is_some())
}
