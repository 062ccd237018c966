//! `--all`: chooses requests, shows what it would do to them, and then does it.

use std::{
    collections::{BTreeMap, HashSet},
    fmt,
    io::{self, IsTerminal},
};

use futures_util::{StreamExt, TryStreamExt, stream};
use idem_runtime::{
    RecordId,
    admin::{Admin, AdminError, Report, State},
};

use crate::{
    args::Requests,
    error::CommandError,
    next::was_turned_away,
    print::{Format, printable},
    scan::{Tally, UNFINISHED},
};

const CHANGES_AT_ONCE: usize = 32;
/// A path may have an id in it, and so be one request's alone.
const MOST_ROUTES_SHOWN: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Retry { force: bool },
    Undo { force: bool },
    Release { force: bool },
}

/// Why a request that the filter chose is left as it is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Left {
    OtherPrefix,
    NoPrefixRecorded,
    Waiting,
    NoUndo,
    NoParameters,
    HasParameters,
    Undoing,
    TurnedAway,
    TooLate,
}

impl fmt::Display for Left {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OtherPrefix => "with another prefix: give it with --prefix",
            Self::NoPrefixRecorded => {
                "whose application an earlier version of idem did not record: if they are all yours, add --force"
            }
            Self::Waiting => "waiting for another try: to undo one of those, name it",
            Self::NoUndo => "with no recorded undo: retry or resolve those",
            Self::NoParameters => "unknown with no saved parameters: release or resolve those",
            Self::HasParameters => "with saved parameters: retry or undo those, or add --force to drop them",
            Self::Undoing => "that are being undone: retry those",
            Self::TooLate => "that have been in doubt for longer than `downstream_ttl`: inspect those",
            Self::TurnedAway => "whose clients were turned away, and may have paid in another way: inspect those",
        })
    }
}

impl Change {
    /// As in "would retry", and "retried 3".
    fn verbs(self) -> (&'static str, &'static str) {
        match self {
            Self::Retry { .. } => ("retry", "retried "),
            Self::Undo { .. } => ("undo", "undoing "),
            Self::Release { .. } => ("release", "released "),
        }
    }

    fn is_for(self, state: State) -> bool {
        state == State::Unknown || state == State::Waiting && !matches!(self, Self::Release { .. })
    }

    /// Other applications' requests are theirs to settle.
    fn leaves(self, record: &Report, prefix: &str) -> Option<Left> {
        let recorded = prefix_of(record);
        let too_late = record.is_too_late.then_some(Left::TooLate);
        match (self, &record.resumption) {
            (Self::Retry { .. } | Self::Undo { .. }, None) => Some(Left::NoParameters),
            _ if recorded.is_some_and(|recorded| recorded != prefix) => Some(Left::OtherPrefix),
            (Self::Retry { .. }, _) if was_turned_away(record) => Some(Left::TurnedAway),
            (Self::Release { .. }, Some(saved)) if saved.is_undoing => Some(Left::Undoing),
            (Self::Release { force: false }, Some(_)) => Some(Left::HasParameters),
            (Self::Release { force: false }, None) if recorded.is_none() => {
                Some(Left::NoPrefixRecorded)
            }
            (Self::Undo { .. }, Some(saved)) if saved.is_undoing => too_late,
            // It may be a moment from succeeding.
            (Self::Undo { .. }, _) if record.state == State::Waiting => Some(Left::Waiting),
            (Self::Undo { .. }, Some(saved)) if saved.undos.is_empty() => Some(Left::NoUndo),
            (Self::Undo { .. }, _) => None,
            (Self::Retry { .. } | Self::Release { .. }, _) => too_late,
        }
    }

    pub async fn make(self, admin: &Admin, id: RecordId) -> Result<(), AdminError> {
        let (Self::Retry { force } | Self::Undo { force } | Self::Release { force }) = self;
        let admin = if force { &admin.clone().force() } else { admin };
        match self {
            Self::Retry { .. } => admin.retry(id).await,
            Self::Undo { .. } => admin.undo(id).await,
            Self::Release { .. } => admin.release(id).await,
        }
    }

    /// A request may have run again while the operator was being asked, so it must still qualify. That
    /// attempt may have had an effect that nobody has looked for, so it is not released.
    async fn make_as_shown(self, admin: &Admin, shown: &Report) -> Result<(), AdminError> {
        let prefix = prefix_of(shown).unwrap_or_default();
        let qualifies = |now: Report| match self {
            Self::Release { .. } => now.attempt == shown.attempt,
            Self::Retry { .. } | Self::Undo { .. } => {
                self.is_for(now.state) && self.leaves(&now, prefix).is_none()
            }
        };
        if !admin.inspect(shown.id).await?.is_some_and(qualifies) {
            return Err(AdminError::Changed);
        }
        self.make(admin, shown.id).await
    }
}

fn prefix_of(record: &Report) -> Option<&str> {
    record.attempt.as_ref()?.prefix.as_deref()
}

pub async fn change_all(
    admin: &Admin,
    change: Change,
    requests: &Requests,
    prefix: &str,
    format: Format,
) -> Result<(), CommandError> {
    let (verb, done) = change.verbs();
    let mut tally = Tally::new("chose ", UNFINISHED);
    let mut seen = HashSet::new();
    let mut chosen = Vec::new();
    let mut left = BTreeMap::<_, usize>::new();
    let mut batches = admin.unfinished();
    while let Some(batch) = batches.try_next().await? {
        tally.scan(&batch);
        for mut record in batch {
            if !(change.is_for(record.state)
                && requests.filter.chooses(&record)
                && seen.insert(record.id))
            {
                continue;
            }
            if let Some(why) = change.leaves(&record, prefix) {
                *left.entry(why).or_default() += 1;
            } else {
                // They may be large, and there may be a great many.
                record
                    .resumption
                    .iter_mut()
                    .for_each(|saved| saved.parameters.clear());
                chosen.push(record);
            }
        }
        tally.found = chosen.len();
        tally.tick();
    }

    show(verb, &chosen, &left);
    if requests.dry_run {
        chosen.iter().try_for_each(|record| format.row(record))?;
    } else if chosen.is_empty() || requests.yes || is_confirmed(verb, chosen.len())? {
        (tally.verb, tally.found) = (done, 0);
        make_all(admin, change, &chosen, &mut tally)
            .await
            .inspect_err(|_| tally.finish())?;
    } else {
        return Err(CommandError::NotConfirmed);
    }
    tally.finish();
    // A script must not take a wrong prefix or a missing key for a job well done.
    if chosen.is_empty() && (left.contains_key(&Left::OtherPrefix) || tally.sealed > 0) {
        return Err(CommandError::NothingInReach);
    }
    Ok(())
}

fn show(verb: &str, chosen: &[Report], left: &BTreeMap<Left, usize>) {
    let mut routes = BTreeMap::<_, usize>::new();
    for attempt in chosen.iter().filter_map(|record| record.attempt.as_ref()) {
        *routes
            .entry((&attempt.program, &attempt.method, &attempt.path))
            .or_default() += 1;
    }
    let mut routes = Vec::from_iter(routes);
    routes.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    let (shown, others) = routes.split_at(routes.len().min(MOST_ROUTES_SHOWN));
    for ((program, method, path), count) in shown {
        let program = program
            .as_ref()
            .map(|program| format!(" in {program}"))
            .unwrap_or_default();
        eprintln!(
            "to {verb}: {count} of {}",
            printable(&format!("{method} {path}{program}"))
        );
    }
    if !others.is_empty() {
        let count: usize = others.iter().map(|(_, count)| count).sum();
        eprintln!("to {verb}: {count} of other paths, which --dry-run lists");
    }
    if let unrecorded @ 1.. = chosen
        .iter()
        .filter(|record| prefix_of(record).is_none())
        .count()
    {
        eprintln!(
            "warning: an earlier version of idem wrote {unrecorded} of them, so they are taken to have this --prefix"
        );
    }
    for (why, count) in left {
        eprintln!("warning: left {count} {why}");
    }
}

/// A script has nobody to ask.
fn is_confirmed(verb: &str, count: usize) -> io::Result<bool> {
    if !(io::stdin().is_terminal() && io::stderr().is_terminal()) {
        return Ok(true);
    }
    eprint!("{verb} these {count}? [y/N] ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(matches!(&*answer.trim().to_lowercase(), "y" | "yes"))
}

async fn make_all(
    admin: &Admin,
    change: Change,
    chosen: &[Report],
    tally: &mut Tally,
) -> Result<(), CommandError> {
    let changes = stream::iter(chosen).map(|record| change.make_as_shown(admin, record));
    let mut results = changes.buffer_unordered(CHANGES_AT_ONCE);
    while let Some(result) = results.next().await {
        match result {
            Ok(()) => tally.found += 1,
            Err(error @ AdminError::Store(_)) => return Err(CommandError::Interrupted(error)),
            // A process, a client or an operator has got there since the scan.
            Err(_) => {}
        }
        tally.tick();
    }
    if let overtaken @ 1.. = chosen.len() - tally.found {
        eprintln!("warning: left {overtaken} that changed meanwhile");
    }
    Ok(())
}
