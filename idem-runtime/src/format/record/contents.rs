//! A plain record, field by field.

use std::time::Duration;

use super::{FORMAT_1, FORMAT_2, Head, Phase, RESUMABLE, Record, Resumption, Revision, head};
use crate::format::{
    fingerprint::Fingerprint,
    wire::{Reader, Sink, millis},
};

/// A decoded record, borrowed from its bytes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Contents<'a> {
    pub revision: Revision,
    pub phase: Phase,
    pub fingerprint: Fingerprint,
    pub detail: Detail<'a>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Detail<'a> {
    Unfinished(Progress<'a>),
    Finished(StoredResponse<'a>),
    Nothing,
}

/// What a started, failed or unknown record holds.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub(crate) struct Progress<'a> {
    pub attempt: u32,
    /// A started record is written to live for `lease + ttl`, so its lease holds for as long as
    /// more than `ttl` remains.
    pub ttl: Duration,
    /// Since the Unix epoch. For the operator only: no decision reads it.
    pub started_at: Duration,
    pub key: &'a str,
    pub method: &'a str,
    pub path: &'a str,
    pub steps: Steps<'a>,
    pub resumption: Option<Resumption<'a>>,
}

/// What a completed record holds. [`response`](crate::format::response) reads and writes its headers.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct StoredResponse<'a> {
    pub status: u16,
    pub headers: &'a [u8],
    pub body: &'a [u8],
}

/// Saved steps, as pairs of name and value.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub(crate) struct Steps<'a>(&'a [u8]);

impl<'a> Steps<'a> {
    pub fn iter(self) -> impl Iterator<Item = (&'a str, &'a [u8])> {
        let mut reader = Reader(self.0);
        std::iter::from_fn(move || Some((reader.text()?, reader.field()?)))
    }
}

impl<'a> Contents<'a> {
    pub fn progress(&self) -> Option<Progress<'a>> {
        match self.detail {
            Detail::Unfinished(progress) => Some(progress),
            _ => None,
        }
    }

    pub fn response(&self) -> Option<StoredResponse<'a>> {
        match self.detail {
            Detail::Finished(response) => Some(response),
            _ => None,
        }
    }

    pub fn resumption(&self) -> Option<Resumption<'a>> {
        self.progress()?.resumption
    }

    pub fn has_steps(&self) -> bool {
        self.progress().is_some_and(|progress| !progress.steps.0.is_empty())
    }

    pub fn is_reservation(&self) -> bool {
        self.phase == Phase::Started && self.progress() == Some(Progress::default())
    }

    pub fn encode(&self) -> Record {
        let resumption = self.resumption();
        let mut head = head(resumption.map_or(FORMAT_1, |_| FORMAT_2), self.revision, self.phase);
        head.extend(resumption.map(|_| RESUMABLE));
        head.put(&self.fingerprint.0);
        if let Some(resumption) = resumption {
            resumption.write(&mut head);
        }
        let tail = match self.detail {
            Detail::Unfinished(progress) => {
                head.put_number(progress.attempt.into());
                head.put_number(millis(progress.ttl));
                head.put_number(millis(progress.started_at));
                for text in [progress.key, progress.method, progress.path] {
                    head.put_field(text.as_bytes());
                }
                progress.steps.0
            }
            Detail::Finished(response) => {
                head.put_number(response.status.into());
                head.put_field(response.headers);
                head.put_number(response.body.len() as u64);
                response.body
            }
            Detail::Nothing => &[],
        };
        Record::join(&head, tail)
    }

    pub(super) fn read(mut reader: Reader<'a>) -> Option<Self> {
        let Head { revision, phase, kind } = Head::read(&mut reader)?;
        let fingerprint = Fingerprint(reader.array()?);
        let resumption = match (kind, phase) {
            (None, _) => None,
            (Some(RESUMABLE), Phase::Started | Phase::Failed | Phase::Unknown) => {
                Some(Resumption::read(&mut reader)?)
            }
            _ => return None,
        };
        let detail = match phase {
            Phase::Started | Phase::Failed | Phase::Unknown => {
                let progress = Progress {
                    attempt: reader.number()?,
                    ttl: Duration::from_millis(reader.number()?),
                    started_at: Duration::from_millis(reader.number()?),
                    key: reader.text()?,
                    method: reader.text()?,
                    path: reader.text()?,
                    steps: Steps(reader.0),
                    resumption,
                };
                while !reader.is_empty() {
                    reader.text().and(reader.field())?;
                }
                Detail::Unfinished(progress)
            }
            Phase::Completed | Phase::NotStored => Detail::Finished(StoredResponse {
                status: reader.number()?,
                headers: reader.field()?,
                body: reader.field()?,
            }),
            Phase::Vacant => Detail::Nothing,
        };
        reader.is_empty().then_some(Self { revision, phase, fingerprint, detail })
    }
}
