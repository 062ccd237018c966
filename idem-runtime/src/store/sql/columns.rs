//! The columns that let an operator read the table. idem decides nothing by them.

use std::{borrow::Cow, time::Duration};

use percent_encoding::{CONTROLS, utf8_percent_encode};

use super::dialect::Write;
use crate::format::{record::Phase, wire::millis};

pub(super) struct Columns<'a> {
    pub state: &'static str,
    pub method: Option<Cow<'a, str>>,
    pub path: Option<Cow<'a, str>>,
    pub status: Option<i32>,
    pub attempt: Option<i64>,
    /// In milliseconds from now, as is `life`.
    pub lease: Option<i64>,
    pub life: i64,
}

impl<'a> Columns<'a> {
    pub fn of(
        &Write {
            ref record, life, ..
        }: &'a Write,
    ) -> Self {
        let contents = record.decode_base().ok();
        let progress = contents.and_then(|c| c.progress());
        let sealed = record.sealed();
        let phase = contents
            .map(|c| c.phase)
            .or(sealed.as_ref().map(|sealed| sealed.phase));
        let unfinished = (progress.map(|progress| (progress.attempt, progress.kept))).or(sealed
            .map(|sealed| (sealed.attempt, sealed.kept))
            .filter(|(attempt, _)| *attempt > 0));
        // Printable ASCII suits any database encoding, and any terminal.
        let text = |text| utf8_percent_encode(text, CONTROLS).into();
        Self {
            state: match phase {
                Some(Phase::Started) => "started",
                Some(Phase::Failed) => "failed",
                Some(Phase::Unknown) => "unknown",
                Some(Phase::Completed) => "completed",
                Some(Phase::NotStored) => "not_stored",
                Some(Phase::Vacant) => "vacant",
                Some(Phase::Closed) => "closed",
                None => "unreadable",
            },
            method: progress.map(|progress| text(progress.method)),
            path: progress.map(|progress| text(progress.path)),
            status: contents
                .and_then(|c| c.response())
                .map(|response| response.status.into()),
            attempt: unfinished.map(|(attempt, _)| attempt.into()),
            lease: unfinished
                .filter(|_| phase == Some(Phase::Started))
                .map(|(_, kept)| signed_millis(life.saturating_sub(kept))),
            life: signed_millis(life),
        }
    }
}

/// A duration as either database takes it.
pub(super) fn signed_millis(duration: Duration) -> i64 {
    i64::try_from(millis(duration)).unwrap_or(i64::MAX)
}
