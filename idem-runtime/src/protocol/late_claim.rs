//! Claims whose handlers never started, and which the store may have or may yet get.

use std::time::Duration;

use super::policy::{Policy, bounded};
use crate::format::{
    record::{Contents, Phase, Record, Resumption, Token, VACANT_LIFE},
    write::{Stored, Write},
};

/// The write after which the claim of `token` is not in the store, and a delayed copy of it cannot
/// land. It was sent over `taken_over`, and the store holds `found`. If the write is refused, read
/// and ask again.
pub(crate) fn give_back(
    token: Token,
    taken_over: Option<&Record>,
    found: Option<&Record>,
) -> Option<Write> {
    let Some(found) = found else {
        return Some(Write {
            expected: None,
            record: Record::vacant(token),
            life: VACANT_LIFE,
        });
    };
    let prior = taken_over.and_then(|record| Some((record, record.decode().ok()?.phase)));
    let record = match prior {
        // An earlier try was applied but not confirmed, so a failover could still bring the claim
        // back.
        _ if found.revision() == token.last() => found.clone(),
        Some((prior, Phase::Failed)) => awake(prior).with_phase(token.last(), Phase::Failed),
        Some((prior, Phase::Started | Phase::Unknown)) => {
            prior.with_phase(token.last(), Phase::Unknown)
        }
        Some((prior, Phase::Vacant)) => prior.with_phase(token.last(), Phase::Vacant),
        _ => Record::vacant(token),
    };
    // A started record is not overwritten, since its owner may only be slow. If the claim lands on
    // it after all, the key is no worse off: its outcome was unknown already.
    let is_exposed = prior.is_some_and(|(prior, phase)| {
        phase != Phase::Started && prior.revision() == found.revision()
    });
    let life = record
        .progress()
        .map_or(vacant_life(&record), |progress| bounded(progress.kept));
    (is_exposed || found.revision().owner == token).then(|| Write::over(found, record, life))
}

/// A claim may have used up a wake, so a request that slept is due at once when it is given back.
fn awake(failed: &Record) -> Record {
    let asleep = failed.decode().ok().filter(Contents::is_asleep);
    let due = asleep.and_then(|contents| {
        let resumption = Resumption {
            pause: Duration::ZERO,
            ..contents.resumption()?
        };
        Some(contents.with_resumption(resumption).encode())
    });
    due.unwrap_or_else(|| failed.clone())
}

/// The write after which no claim that is on its way can land, given that the store holds `found`.
/// `None` if such a claim cannot land or would do no harm.
///
/// Where a claim and its entry are two writes, the claim may land after a resumer has removed the
/// entry. Its record would then wait for ever. So the resumer makes this write before it removes an
/// entry.
pub(crate) fn bar_late_claims(
    token: Token,
    found: Option<&Stored>,
    clock_skew: Duration,
) -> Option<Write> {
    let Some(Stored {
        record: found,
        remaining,
    }) = found
    else {
        return Some(Write {
            expected: None,
            record: Record::vacant(token),
            life: VACANT_LIFE,
        });
    };
    match found.decode().ok()?.phase {
        Phase::Vacant => {
            let same = found.with_phase(token.last(), Phase::Vacant);
            Some(Write::over(found, same, vacant_life(found)))
        }
        // A record that somebody has made permanent reports no time left, and is left as it is.
        Phase::Failed if *remaining > clock_skew => {
            let same = found.with_phase(token.last(), Phase::Failed);
            Some(Write::over(
                found,
                same,
                bounded(remaining.saturating_sub(clock_skew)),
            ))
        }
        _ => None,
    }
}

/// One with a series must outlast another service's memory of the downstream keys that it replaces.
/// It does not say its `ttl`, so the default stands in.
fn vacant_life(vacant: &Record) -> Duration {
    if vacant.decode().is_ok_and(|it| it.series.is_default()) {
        VACANT_LIFE
    } else {
        Policy::default().ttl
    }
}
