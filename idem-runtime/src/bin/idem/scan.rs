//! Going through every record.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt};
use idem_runtime::admin::{Admin, Report, State, Unreadable};

use crate::{args::StateName, error::CommandError, filter::Filter, print::Format};

const PROGRESS_PERIOD: Duration = Duration::from_secs(1);
pub const UNFINISHED: &str = "unfinished records";

pub async fn list(
    admin: &Admin,
    state: Option<StateName>,
    filter: &Filter,
    format: Format,
) -> Result<(), CommandError> {
    let is_unfinished = matches!(
        state,
        Some(StateName::InProgress | StateName::Waiting | StateName::Unknown | StateName::Failed)
    );
    let (mut tally, mut batches) = if is_unfinished {
        (Tally::new("", UNFINISHED), admin.unfinished().boxed())
    } else {
        (Tally::new("", "records"), admin.list().boxed())
    };
    while let Some(batch) = batches.try_next().await? {
        tally.scan(&batch);
        for record in batch.iter().filter(|record| {
            state.is_none_or(|state| state == record.state.into()) && filter.chooses(record)
        }) {
            format.row(record)?;
            tally.found += 1;
        }
        tally.tick();
    }
    tally.finish();
    // An alert must not take what it cannot read for all being well.
    if is_unfinished && tally.unreadable > 0 {
        return Err(CommandError::Unreadable(tally.unreadable));
    }
    Ok(())
}

/// Progress, on stderr.
pub struct Tally {
    pub verb: &'static str,
    pub found: usize,
    scanned: usize,
    /// What it has scanned.
    noun: &'static str,
    unreadable: usize,
    pub sealed: usize,
    reported: Instant,
}

impl Tally {
    pub fn new(verb: &'static str, noun: &'static str) -> Self {
        Self {
            verb,
            found: 0,
            scanned: 0,
            noun,
            unreadable: 0,
            sealed: 0,
            reported: Instant::now(),
        }
    }

    pub fn scan(&mut self, batch: &[Report]) {
        self.scanned += batch.len();
        self.unreadable += batch
            .iter()
            .filter(|it| it.state == State::Unreadable)
            .count();
        self.sealed += batch
            .iter()
            .filter(|record| record.unreadable == Some(Unreadable::Sealed))
            .count();
    }

    pub fn tick(&mut self) {
        if self.reported.elapsed() >= PROGRESS_PERIOD {
            eprintln!(
                "{}{} of {} {} so far",
                self.verb, self.found, self.scanned, self.noun
            );
            self.reported = Instant::now();
        }
    }

    pub fn finish(&self) {
        let Self {
            verb,
            found,
            scanned,
            noun,
            sealed,
            ..
        } = self;
        if *sealed > 0 {
            eprintln!(
                "warning: no key in IDEM_ENCRYPTION_KEYS opens {sealed} of them, so their state is `unreadable`"
            );
        }
        eprintln!("{verb}{found} of {scanned} {noun}");
    }
}
