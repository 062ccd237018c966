//! What an operator may change. Each write takes the key over, as a retry would, so that a late owner is fenced.

use super::{
    policy::{Policy, bounded},
    standing::Standing,
};
use crate::format::{
    record::{Contents, Detail, Phase, Record, StoredResponse, Token, Unreadable, VACANT_LIFE},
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
}

/// The whole record, its response's headers included. `None` if it does not count as one.
pub(crate) fn read(stored: &Stored) -> Result<Option<(Contents<'_>, Standing)>, Unreadable> {
    let contents = stored.record.decode()?;
    contents.response().map(|_| response::decode(stored.record.clone())).transpose()?;
    let standing = Standing::of(&contents, stored.remaining);
    Ok((standing != Standing::Vacant && !contents.is_reservation()).then_some((contents, standing)))
}

/// The record, if it has no response and no live owner. `None` for a damaged one, which only `force` lets through.
fn unsettled(stored: &Stored, force: bool) -> Result<Option<Contents<'_>>, Denial> {
    match read(stored) {
        Ok(None) => Err(Denial::NotFound),
        Ok(Some((_, Standing::Running(_)))) => Err(Denial::OwnerAlive),
        Ok(Some((_, Standing::Completed))) => Err(Denial::AlreadyCompleted),
        Ok(Some((contents, _))) => Ok(Some(contents)),
        Err(Unreadable::Damaged) if force => Ok(None),
        Err(why) => Err(Denial::Unreadable(why)),
    }
}

/// The effect did not happen, so the next retry runs.
pub(crate) fn release(stored: &Stored, token: Token, force: bool) -> Result<Write, Denial> {
    let old = &stored.record;
    let Some(contents) = unsettled(stored, force)? else {
        return Ok(Write::over(old, Record::vacant(token), VACANT_LIFE));
    };
    let progress = contents.progress().ok_or(Denial::AlreadyCompleted)?;
    Ok(Write::over(old, old.with_resumption(token.last(), Phase::Failed, None), bounded(progress.ttl)))
}

/// The effect did happen, and every retry gets `response`.
pub(crate) fn resolve(
    stored: &Stored,
    token: Token,
    force: bool,
    response: StoredResponse<'_>,
) -> Result<Write, Denial> {
    let life = match unsettled(stored, force)?.and_then(|contents| contents.progress()) {
        Some(progress) => progress.ttl,
        // Whatever damaged a record may have taken its expiry too.
        None if stored.remaining.is_zero() => Policy::default().ttl,
        None => stored.remaining,
    };
    let fingerprint = stored.record.fingerprint().ok_or(Denial::FingerprintLost)?;
    let (revision, detail) = (token.last(), Detail::Finished(response));
    let record = Contents { revision, phase: Phase::Completed, fingerprint, detail }.encode();
    Ok(Write::over(&stored.record, record, bounded(life)))
}
