//! How a record stands: the one reading of it that claims, resumers and operators share.

use std::time::Duration;

use super::{
    age::owes_account,
    books::Books,
    policy::{bounded, kept_for_operator},
};
use crate::format::{
    record::{
        Account, Contents, Detail, Ended, History, Phase, Progress, Record, Resumption, State,
        Token,
    },
    write::Write,
};

const MOST_TRIES: u32 = 20;
/// The first may be another request's doing. The others happen in isolation.
pub(crate) const MOST_CRASHES: u32 = 3;
/// However short a `ttl` is, a resumer needs time to find the request.
const LEAST_AGE_LIMIT: Duration = Duration::from_secs(5);
/// `ttl` limits how late a request may still go forward. Undos are owed however late it is, so they
/// get all their tries.
const LEAST_AGE_LIMIT_OF_UNDOS: Duration = Duration::from_hours(24);
/// A request that may be half done, and whose client has not retried for this long, is shown to an
/// operator.
const ABANDONED: Duration = Duration::from_mins(15);
/// A request that has been due for this long is shown to an operator.
const OVERDUE: Duration = Duration::from_mins(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    /// It counts as no record.
    Vacant,
    /// An attempt's lease holds for this long.
    Running(Duration),
    /// The handler returned a retryable failure.
    Failed,
    /// The same, of a request that may be half done. Only a retry or an operator gets it any
    /// further, and the operator is shown it after this long.
    LeftToClient(Duration),
    /// The handler may have had its effect.
    Unknown,
    /// It has failed, is unknown or sleeps in a `wait_until`, and is to be resumed.
    Waiting(Waiting),
    Completed,
    NotStored,
    Closed,
}

/// A request that is to finish with no client.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Waiting {
    /// Whether it would be `Unknown` without `resume`.
    pub is_unknown: bool,
    pub tries: u32,
    /// Resumed attempts in a row. After one, the request is tried in isolation.
    pub crashes: u32,
    /// How old the first try will be by the next.
    pub age: Duration,
    /// Until it is too late for another try.
    pub time_left: Duration,
    pub pause_left: Duration,
    /// How long it has had no owner.
    pub waited: Duration,
    /// How long it has been due.
    pub overdue: Duration,
    /// Whether it is to be undone once it is spent.
    pub turns_back: bool,
}

impl Waiting {
    /// Whether it has had its tries or its time, and only remains to be given up.
    pub fn is_spent(self) -> bool {
        self.tries >= MOST_TRIES || self.crashes >= MOST_CRASHES || self.time_left.is_zero()
    }

    /// Whether no resumer will do more for it than leave it to an operator.
    pub fn is_at_its_end(self) -> bool {
        self.is_spent() && !self.turns_back
    }
}

impl Standing {
    /// `remaining` is the time that the store says the record has left. That is the only clock: an
    /// unfinished record has exactly `kept` left when its lease lapses or its attempt ends.
    pub fn of(contents: &Contents<'_>, remaining: Duration) -> Self {
        let progress = contents.progress().unwrap_or_default();
        let waited = progress.kept.saturating_sub(remaining);
        match (
            contents.phase,
            progress
                .resumption
                .filter(|resumption| !resumption.given_up),
        ) {
            (Phase::Vacant, _) => Self::Vacant,
            (Phase::Completed, _) => Self::Completed,
            (Phase::NotStored, _) => Self::NotStored,
            (Phase::Closed, _) => Self::Closed,
            (Phase::Started, _) if remaining > progress.kept => {
                Self::Running(remaining.saturating_sub(progress.kept))
            }
            (Phase::Failed, None) if progress.account == Account::HalfDoneAndRefused => {
                Self::LeftToClient(Duration::ZERO)
            }
            (Phase::Failed, None)
                if progress.account == Account::HalfDone || progress.resumption.is_some() =>
            {
                Self::LeftToClient(ABANDONED.saturating_sub(waited))
            }
            (Phase::Failed, None) => Self::Failed,
            (Phase::Started | Phase::Unknown, None) => Self::Unknown,
            (
                phase,
                Some(Resumption {
                    tries, age, pause, ..
                }),
            ) => {
                let least = if contents.is_undoing() {
                    LEAST_AGE_LIMIT_OF_UNDOS
                } else {
                    LEAST_AGE_LIMIT
                };
                let limit = progress.ttl.max(least);
                // A first attempt leaves time for another, however long it or its lease was.
                let age = if tries == 1 { age.min(limit / 2) } else { age }
                    .saturating_add(pause.max(waited));
                // An operator's `retry` is owed one try however long the backlog, and so is a look.
                let (age, time_left) = if tries == 0 {
                    (Duration::ZERO, Duration::MAX)
                } else {
                    (age, limit.saturating_sub(age))
                };
                let history = history(contents);
                Self::Waiting(Waiting {
                    is_unknown: phase != Phase::Failed,
                    tries,
                    crashes: history.crashes,
                    age,
                    time_left,
                    pause_left: pause.saturating_sub(waited),
                    waited,
                    overdue: waited.saturating_sub(pause),
                    turns_back: turns_back(contents, &history),
                })
            }
        }
    }

    /// As an operator sees it, who must not wait for a resumer that may never come.
    pub fn shown(self) -> Self {
        match self {
            Self::Waiting(waiting) if waiting.is_at_its_end() || waiting.overdue >= OVERDUE => {
                Self::Unknown
            }
            Self::LeftToClient(Duration::ZERO) => Self::Unknown,
            standing => standing,
        }
    }
}

/// Whether giving a request up has it undone. It does not if that would leave an effect standing,
/// so that an operator can still choose to finish the request.
pub(super) fn turns_back(contents: &Contents<'_>, history: &History<'_>) -> bool {
    let is_lost = history.ended == Some(Ended::RecordLost);
    let is_final = contents.steps().final_reply().is_some();
    if !history.undoes_on_give_up || contents.is_undoing() || is_lost || is_final {
        return false;
    }
    let books = Books::of(contents.steps());
    // Only an attempt that has written its own ending is known to have recorded its undos.
    let has_crashed = matches!(history.ended, None | Some(Ended::Crashed));
    let may_have_an_undo = has_crashed && books.may_hide_keys();
    let may_be_settled =
        |state| state == State::Committing || state == State::Done && may_have_an_undo;
    let may_undo = has_crashed || books.has_undos() || !books.balances().is_empty();
    may_undo && (books.without_undo().iter()).all(|effect| may_be_settled(effect.state))
}

/// The history that a started record's claim wrote, if that is of the attempt just before it.
pub(crate) fn history_at_claim<'a>(started: &Contents<'a>) -> Option<History<'a>> {
    let progress = started.progress()?;
    progress
        .resumption?
        .history
        .filter(|stored| stored.attempt == progress.attempt.saturating_sub(1))
}

/// The history of an unfinished record that has no live owner, up to its last attempt.
pub(crate) fn history<'a>(contents: &Contents<'a>) -> History<'a> {
    let Progress {
        attempt,
        ttl,
        started_at,
        resumption,
        ..
    } = contents.progress().unwrap_or_default();
    let resumption = resumption.unwrap_or_default();
    let stored = (resumption.history).unwrap_or(History {
        ttl,
        first_started_at: started_at,
        ..History::default()
    });
    if contents.phase == Phase::Started {
        // An earlier release's claim has not counted itself.
        let counted = history_at_claim(contents).map_or(0, |claimed| claimed.crashes);
        let crashes = counted.max((resumption.tries > 1).into());
        History {
            attempt,
            ended: Some(Ended::Crashed),
            crashes,
            ..stored
        }
    } else if stored.attempt == attempt {
        stored
    } else {
        History {
            attempt,
            ended: None,
            crashes: 0,
            ..stored
        }
    }
}

/// The write over `old` after which `contents` is due at once, with its count of tries started
/// again. `None` if it has no saved parameters.
pub(super) fn start_afresh(
    old: &Record,
    contents: &Contents<'_>,
    token: Token,
    history: History<'_>,
) -> Option<Write> {
    let Resumption {
        name,
        parameters,
        route,
        is_undoing,
        ..
    } = contents.resumption()?;
    let history = Some(History {
        crashes: 0,
        ..history
    });
    let due = Resumption {
        name,
        parameters,
        route,
        is_undoing,
        history,
        in_doubt: true,
        ..Resumption::default()
    };
    Some(write_resumable(old, contents, token, Phase::Unknown, due))
}

/// The write over `old` that leaves `contents`, which is unfinished, with no owner and with its
/// parameters.
pub(super) fn write_resumable(
    old: &Record,
    contents: &Contents<'_>,
    token: Token,
    phase: Phase,
    resumption: Resumption<'_>,
) -> Write {
    let progress = contents.progress().unwrap_or_default();
    let kept = kept_for_operator(progress.ttl);
    let detail = Detail::Unfinished(Progress {
        kept,
        resumption: Some(resumption),
        account: match progress.account {
            Account::Unrecorded if owes_account(contents) => Account::Owed,
            account => account,
        },
        ..progress
    });
    Write::over(
        old,
        Contents {
            revision: token.last(),
            phase,
            detail,
            ..*contents
        }
        .encode(),
        kept,
    )
}

/// The same with no parameters, for `kept`. It keeps its key only if an operator may need that.
pub(super) fn write_without_parameters(
    old: &Record,
    contents: &Contents<'_>,
    token: Token,
    phase: Phase,
    kept: Duration,
) -> Write {
    let progress = Progress {
        kept,
        resumption: None,
        ..contents.progress().unwrap_or_default()
    };
    let (fingerprint, key) = if phase == Phase::Unknown || progress.account.is_half_done() {
        (contents.fingerprint, progress.key)
    } else {
        (contents.keyed_fingerprint(), "")
    };
    let detail = Detail::Unfinished(Progress { key, ..progress });
    Write::over(
        old,
        Contents {
            revision: token.last(),
            phase,
            fingerprint,
            series: contents.series,
            detail,
        }
        .encode(),
        bounded(kept),
    )
}
