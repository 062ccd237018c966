//! What an operator may change. Each write takes the key over, as a retry would, so that a late
//! owner is fenced.

use std::time::Duration;

use super::{
    age::Seen,
    books::Books,
    give_up::turn_back,
    policy::{Policy, bounded, kept_for_operator},
    standing::{Standing, history, start_afresh, write_without_parameters},
};
use crate::format::{
    downstream::Series,
    record::{
        Account, Contents, Detail, Line, Mark, Phase, Record, Ruling, StoredResponse, Token,
        Unreadable, VACANT_LIFE,
    },
    response,
    write::{Stored, Write},
};

/// Why a record stays as it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Denial {
    NotFound,
    OwnerAlive,
    AlreadyCompleted,
    Unreadable(Unreadable),
    FingerprintLost,
    NotAJobResult,
    NotResumable,
    NotCompleted,
    NoUndo,
    Undoing,
    Resumable,
    TooLate,
    Replied,
    Closed,
}

/// One act of an operator's.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Act {
    pub token: Token,
    pub force: bool,
    /// Since the Unix epoch.
    pub now: Duration,
}

impl Act {
    /// The marks with which `contents` may run again. They account for its last attempt.
    fn allow_repeat(
        self,
        stored: &Stored,
        contents: &Contents<'_>,
    ) -> Result<impl Iterator<Item = Mark<'static>> + use<>, Denial> {
        if !self.force && is_too_late(stored, contents, self.now) {
            return Err(Denial::TooLate);
        }
        let seen = seen(stored, contents, self.now);
        let repeat = self.force.then_some(Mark::Ruling(Ruling::Repeat));
        Ok(seen.crash(contents).into_iter().chain(repeat))
    }
}

fn seen(stored: &Stored, contents: &Contents<'_>, now: Duration) -> Seen {
    Seen::with(
        now,
        &contents.progress().unwrap_or_default(),
        stored.remaining,
    )
}

/// Whether an effect has been in doubt for longer than its `downstream_ttl`.
pub(crate) fn is_too_late(stored: &Stored, contents: &Contents<'_>, now: Duration) -> bool {
    let progress = contents.progress().unwrap_or_default();
    let age = seen(stored, contents, now).age(&progress);
    Books::of(progress.steps).too_late(age).is_some()
}

/// The whole record, its response's headers included. `None` if it does not count as one.
pub(crate) fn read(stored: &Stored) -> Result<Option<(Contents<'_>, Standing)>, Unreadable> {
    let contents = stored.record.decode()?;
    contents
        .response()
        .map(|_| response::decode(stored.record.clone()))
        .transpose()?;
    let standing = Standing::of(&contents, stored.remaining);
    Ok(
        (standing != Standing::Vacant && !contents.is_reservation())
            .then_some((contents, standing)),
    )
}

/// The record, if it has no response and no live owner. `None` for a damaged one, which only
/// `force` lets through.
fn unsettled(stored: &Stored, force: bool) -> Result<Option<Contents<'_>>, Denial> {
    match read(stored) {
        Ok(None) => Err(Denial::NotFound),
        Ok(Some((_, Standing::Running(_)))) => Err(Denial::OwnerAlive),
        Ok(Some((_, Standing::Completed))) => Err(Denial::AlreadyCompleted),
        Ok(Some((_, Standing::Closed))) => Err(Denial::Closed),
        Ok(Some((contents, _))) => Ok(Some(contents)),
        Err(Unreadable::Damaged) if force => Ok(None),
        Err(why) => Err(Denial::Unreadable(why)),
    }
}

/// No effect that is in doubt has happened, so the next retry runs.
pub(crate) fn release(stored: &Stored, act: Act) -> Result<Write, Denial> {
    let Act { token, force, .. } = act;
    let old = &stored.record;
    let Some(contents) = unsettled(stored, force)? else {
        return Ok(Write::over(old, Record::vacant(token), VACANT_LIFE));
    };
    let progress = contents.progress().ok_or(Denial::AlreadyCompleted)?;
    if contents.is_undoing() {
        return Err(Denial::Undoing);
    }
    if old.final_reply().is_some() {
        return Err(Denial::Replied);
    }
    // The saved parameters may be the only copy of the request.
    if contents.resumption().is_some() && !force {
        return Err(Denial::Resumable);
    }
    let release = Mark::Ruling(Ruling::Release);
    let marks = act.allow_repeat(stored, &contents)?.chain([release]);
    // An effect that is done still stands, and the retry may never come.
    let mut books = Books::of(progress.steps);
    books.add(Line::Mark(release));
    let (account, kept) = if books.open_effects().is_empty() {
        (Account::Cleared, progress.ttl)
    } else {
        (Account::HalfDone, kept_for_operator(progress.ttl))
    };
    let contents = contents.with_account(account);
    Ok(write_without_parameters(old, &contents, token, Phase::Failed, kept).with_marks(marks))
}

fn unfinished(stored: &Stored) -> Result<Contents<'_>, Denial> {
    unsettled(stored, false)?
        .filter(|contents| contents.progress().is_some())
        .ok_or(Denial::AlreadyCompleted)
}

/// The request is due at once, in the direction that it had, and its count starts again. The caller
/// must then list it.
pub(crate) fn retry(stored: &Stored, act: Act) -> Result<Write, Denial> {
    let contents = unfinished(stored)?;
    let accounted = contents.with_account(Account::Given);
    let due = start_afresh(&stored.record, &accounted, act.token, history(&contents));
    let due = due.ok_or(Denial::NotResumable)?;
    Ok(due.with_marks(act.allow_repeat(stored, &contents)?))
}

/// The same, but backwards. `force` says that the operator has seen to each effect with no undo that
/// can run. It never repeats a late undo, which may have become late since the operator looked.
pub(crate) fn undo(stored: &Stored, act: Act) -> Result<Write, Denial> {
    let contents = unfinished(stored)?;
    if stored.record.final_reply().is_some() {
        return Err(Denial::Replied);
    }
    let due = if contents.is_undoing() {
        retry(
            stored,
            Act {
                force: false,
                ..act
            },
        )?
    } else if act.force || Books::of(contents.steps()).has_undos() {
        let due = turn_back(&stored.record, &contents, act.token, history(&contents));
        due.ok_or(Denial::NotResumable)?
    } else {
        return Err(Denial::NoUndo);
    };
    let ruling = if act.force {
        Ruling::LetStand
    } else {
        Ruling::UndoWhatCanBe
    };
    Ok(due.with_marks([Mark::Ruling(ruling)]))
}

/// The response goes, and the key stays taken for as long as it would have. Every write adds
/// `clock_skew`.
pub(crate) fn erase(stored: &Stored, token: Token, clock_skew: Duration) -> Result<Write, Denial> {
    let (contents, _) = read(stored)
        .map_err(Denial::Unreadable)?
        .ok_or(Denial::NotFound)?;
    let status = contents.response().ok_or(Denial::NotCompleted)?.status;
    let detail = Detail::Finished(StoredResponse {
        status,
        headers: &[],
        body: &[],
    });
    let record = Contents {
        revision: token.last(),
        phase: Phase::NotStored,
        detail,
        ..contents
    }
    .encode();
    Ok(Write::over(
        &stored.record,
        record,
        bounded(life_left(stored).saturating_sub(clock_skew)),
    ))
}

/// A record that was damaged or made permanent may have lost its expiry.
fn life_left(stored: &Stored) -> Duration {
    if stored.remaining.is_zero() {
        Policy::default().ttl
    } else {
        stored.remaining
    }
}

/// The effect did happen, and every retry gets `response`, unless the key has a final reply.
pub(crate) fn resolve(
    stored: &Stored,
    Act { token, force, .. }: Act,
    response: StoredResponse<'_>,
) -> Result<Write, Denial> {
    let contents = unsettled(stored, force)?;
    let life = contents
        .and_then(|contents| contents.progress())
        .map_or(life_left(stored), |progress| progress.ttl);
    let fingerprint = contents.map(|contents| contents.keyed_fingerprint());
    let fingerprint = fingerprint
        .or(stored.record.fingerprint())
        .ok_or(Denial::FingerprintLost)?;
    let revision = token.last();
    let detail = Detail::Finished(stored.record.final_reply().unwrap_or(response));
    let record = Contents {
        revision,
        phase: Phase::Completed,
        fingerprint,
        series: contents.map_or_else(Series::default, |contents| contents.series),
        detail,
    }
    .encode();
    Ok(Write::over(&stored.record, record, bounded(life)))
}
