//! A plain record, field by field.

use std::time::Duration;

use super::{
    Account, Ended, FORMAT_4, Mark, NO_PARAMETERS, Phase, RESUMABLE, Record, RecordHead,
    Resumption, Revision, StoredResponse, UNDOING, head, join, steps::Steps,
};
use crate::format::{
    application::Application,
    downstream::Series,
    fingerprint::Fingerprint,
    wire::{Reader, Sink, millis},
};

/// In a finished record this byte comes before the series, if there is one. No status is 0.
const HAS_SERIES: u8 = 0;

/// A decoded record, borrowed from its bytes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Contents<'a> {
    pub revision: Revision,
    pub phase: Phase,
    /// It is [keyed](Fingerprint::keyed) unless the record has the key, or is of an earlier format.
    pub fingerprint: Fingerprint,
    pub series: Series,
    pub detail: Detail<'a>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
#[expect(
    clippy::large_enum_variant,
    reason = "it is a view on the stack, and a box would allocate at each decode"
)]
pub(crate) enum Detail<'a> {
    Unfinished(Progress<'a>),
    Finished(StoredResponse<'a>),
    Nothing,
}

/// What a started, failed or unknown record holds.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub(crate) struct Progress<'a> {
    pub attempt: u32,
    /// How long it is kept once it has no owner. A started record is written to live a `lease`
    /// longer, so its lease holds for as long as more than this remains.
    pub kept: Duration,
    /// Since the Unix epoch. No lease or expiry is told by it.
    pub started_at: Duration,
    /// Empty in a failure that is only its client's to retry.
    pub key: &'a str,
    pub method: &'a str,
    pub path: &'a str,
    /// The endpoint's own.
    pub ttl: Duration,
    pub application: Application<'a>,
    /// How old the request was at `started_at`.
    pub age: Duration,
    pub account: Account,
    pub steps: Steps<'a>,
    pub resumption: Option<Resumption<'a>>,
}

impl<'a> Progress<'a> {
    fn read(
        reader: &mut Reader<'a>,
        format: u8,
        resumption: Option<Resumption<'a>>,
    ) -> Option<Self> {
        let mut progress = Self {
            attempt: reader.number()?,
            kept: Duration::from_millis(reader.number()?),
            started_at: Duration::from_millis(reader.number()?),
            key: reader.text()?,
            method: reader.text()?,
            path: reader.text()?,
            ..Self::default()
        };
        if format == FORMAT_4 {
            progress.ttl = Duration::from_millis(reader.number()?);
            progress.application = Application::read(reader)?;
            progress.age = Duration::from_millis(reader.number()?);
            progress.account = Account::read(reader)?;
        }
        progress.steps = Steps::read(reader)?;
        let history = resumption.and_then(|_| progress.steps.take_history());
        progress.resumption = resumption.map(|resumption| Resumption {
            history,
            ..resumption
        });
        if format != FORMAT_4 {
            progress.ttl = history.map_or(progress.kept, |history| history.ttl);
        }
        Some(progress)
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

    /// The fingerprint for a record that replaces this one, and does not keep the key.
    pub fn keyed_fingerprint(&self) -> Fingerprint {
        let key = self
            .progress()
            .map(|progress| progress.key)
            .filter(|key| !key.is_empty());
        key.map_or(self.fingerprint, |key| self.fingerprint.keyed(key))
    }

    pub fn has_steps(&self) -> bool {
        self.progress()
            .is_some_and(|progress| progress.steps.iter().next().is_some())
    }

    /// None, if it has finished.
    pub fn steps(&self) -> Steps<'a> {
        self.progress().unwrap_or_default().steps
    }

    /// The same record with another account, if it is unfinished.
    pub fn with_account(self, account: Account) -> Self {
        let progress = self.progress();
        let detail = progress.map(|progress| {
            Detail::Unfinished(Progress {
                account,
                ..progress
            })
        });
        Self {
            detail: detail.unwrap_or(self.detail),
            ..self
        }
    }

    /// The same record with another resumption, if it is unfinished.
    pub fn with_resumption(self, resumption: Resumption<'a>) -> Self {
        let detail = self.progress().map(|progress| {
            Detail::Unfinished(Progress {
                resumption: Some(resumption),
                ..progress
            })
        });
        Self {
            detail: detail.unwrap_or(self.detail),
            ..self
        }
    }

    /// The record as it would be had it completed with `response`.
    pub fn completed_with(self, response: StoredResponse<'a>) -> Record {
        Self {
            phase: Phase::Completed,
            detail: Detail::Finished(response),
            ..self
        }
        .encode()
    }

    /// Whether its last attempt ended in a `wait_until`.
    pub fn is_asleep(&self) -> bool {
        let history = self.resumption().and_then(|resumption| resumption.history);
        self.phase == Phase::Failed && history.is_some_and(|it| it.ended == Some(Ended::Waiting))
    }

    pub fn is_undoing(&self) -> bool {
        self.resumption()
            .is_some_and(|resumption| resumption.is_undoing)
    }

    /// The response that will be final once the undos are done, if the handler has given one.
    pub fn refusal(&self) -> Option<StoredResponse<'a>> {
        self.progress()
            .filter(|_| self.is_undoing())?
            .steps
            .refusal()
    }

    /// Whether it is what releases of formats 2 and 3 wrote under the text of a folded header.
    pub fn is_reservation(&self) -> bool {
        self.phase == Phase::Started && self.progress() == Some(Progress::default())
    }

    pub fn encode(&self) -> Record {
        let resumption = self.resumption();
        let kind = match resumption {
            None => NO_PARAMETERS,
            Some(Resumption {
                is_undoing: false, ..
            }) => RESUMABLE,
            Some(_) => UNDOING,
        };
        let mut head = head(FORMAT_4, self.revision, self.phase);
        if self.phase.is_unfinished() {
            head.push(kind);
        }
        head.put(&self.fingerprint.0);
        if self.phase.is_unfinished() {
            head.put_number(self.series.0);
        } else if !self.series.is_default() {
            head.push(HAS_SERIES);
            head.put_number(self.series.0);
        }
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
                head.put_number(millis(progress.ttl));
                progress.application.write(&mut head);
                head.put_number(millis(progress.age));
                head.push(progress.account as u8);
                if let Some(history) = resumption.and_then(|resumption| resumption.history) {
                    Mark::History(history).write(&mut head);
                }
                progress.steps.0
            }
            Detail::Finished(response) => {
                response.write_front(&mut head);
                response.body
            }
            Detail::Nothing => &[],
        };
        Record::whole(join(&head, tail))
    }

    pub(super) fn read(mut reader: Reader<'a>) -> Option<Self> {
        let RecordHead {
            format,
            revision,
            phase,
            kind,
        } = RecordHead::read(&mut reader)?;
        let fingerprint = Fingerprint(reader.array()?);
        let mut series = Series::default();
        if format == FORMAT_4 && (phase.is_unfinished() || reader.skip(HAS_SERIES)) {
            series = Series(reader.number()?);
        }
        let resumption = match kind {
            None | Some(NO_PARAMETERS) => None,
            Some(RESUMABLE | UNDOING) if phase.is_unfinished() => Some(Resumption {
                is_undoing: kind == Some(UNDOING),
                ..Resumption::read(&mut reader, format)?
            }),
            Some(_) => return None,
        };
        let detail = match phase {
            Phase::Started | Phase::Failed | Phase::Unknown => {
                Detail::Unfinished(Progress::read(&mut reader, format, resumption)?)
            }
            Phase::Completed | Phase::NotStored => {
                Detail::Finished(StoredResponse::read(&mut reader)?)
            }
            Phase::Vacant | Phase::Closed => Detail::Nothing,
        };
        reader.is_empty().then_some(Self {
            revision,
            phase,
            fingerprint,
            series,
            detail,
        })
    }
}
