//! Going through every record.

use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use idem_runtime::admin::{Admin, Report, Unreadable};

use crate::{args::StateName, error::CommandError, filter::Filter, print::Format};

const PROGRESS_PERIOD: Duration = Duration::from_secs(1);

pub async fn list(
    admin: &Admin,
    state: Option<StateName>,
    filter: &Filter,
    format: Format,
) -> Result<(), CommandError> {
    let mut tally = Tally::new("");
    let mut batches = admin.list();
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
    Ok(())
}

/// Progress, on stderr.
pub struct Tally {
    pub verb: &'static str,
    pub found: usize,
    scanned: usize,
    pub sealed: usize,
    reported: Instant,
}

impl Tally {
    pub fn new(verb: &'static str) -> Self {
        Self {
            verb,
            found: 0,
            scanned: 0,
            sealed: 0,
            reported: Instant::now(),
        }
    }

    pub fn scan(&mut self, batch: &[Report]) {
        self.scanned += batch.len();
        self.sealed += batch
            .iter()
            .filter(|record| record.unreadable == Some(Unreadable::Sealed))
            .count();
    }

    pub fn tick(&mut self) {
        if self.reported.elapsed() >= PROGRESS_PERIOD {
            eprintln!(
                "{}{} of {} records so far",
                self.verb, self.found, self.scanned
            );
            self.reported = Instant::now();
        }
    }

    pub fn finish(&self) {
        let Self {
            verb,
            found,
            scanned,
            sealed,
            ..
        } = self;
        if *sealed > 0 {
            eprintln!(
                "warning: no key in IDEM_ENCRYPTION_KEYS opens {sealed} of them, so their state is `unreadable`"
            );
        }
        eprintln!("{verb}{found} of {scanned} records");
    }
}
