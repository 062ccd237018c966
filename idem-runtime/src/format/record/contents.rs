//! A plain record, field by field.

use std::time::Duration;

use super::{
    FORMAT_1, FORMAT_2, Head, Phase, RESUMABLE, Record, Resumption, Revision, head,
    steps::{Steps, write_history},
};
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
    /// How long it is kept once it has no owner. A started record is written to live a `lease` longer, so its
    /// lease holds for as long as more than this remains.
    pub kept: Duration,
    /// Since the Unix epoch. No lease or expiry is told by it.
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

impl Progress<'_> {
    /// The endpoint's own.
    pub fn ttl(&self) -> Duration {
        self.resumption.and_then(|resumption| resumption.history).map_or(self.kept, |history| history.ttl)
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
        self.progress().is_some_and(|progress| progress.steps.iter().next().is_some())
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
                head.put_number(millis(progress.kept));
                head.put_number(millis(progress.started_at));
                for text in [progress.key, progress.method, progress.path] {
                    head.put_field(text.as_bytes());
                }
                if let Some(history) = resumption.and_then(|resumption| resumption.history) {
                    write_history(&mut head, history);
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
                let mut progress = Progress {
                    attempt: reader.number()?,
                    kept: Duration::from_millis(reader.number()?),
                    started_at: Duration::from_millis(reader.number()?),
                    key: reader.text()?,
                    method: reader.text()?,
                    path: reader.text()?,
                    steps: Steps::read(&mut reader)?,
                    resumption,
                };
                if let Some(resumption) = &mut progress.resumption {
                    resumption.history = progress.steps.take_history();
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
