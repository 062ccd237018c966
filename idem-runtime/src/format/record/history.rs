//! What a request with `resume` has been through, and what its record needs in order to outlive its
//! `ttl`.
//!
//! Format 2 has no field for these, so they stand first among the steps, as a mark.

use std::{fmt, time::Duration};

use crate::format::wire::{Buffer, Reader, Sink, millis};

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub(crate) struct History<'a> {
    /// The endpoint's own.
    pub ttl: Duration,
    /// Since the Unix epoch. For the operator only.
    pub first_started_at: Duration,
    /// The attempt that the next two fields are of. It shows whether an earlier release has made
    /// one since.
    pub attempt: u32,
    pub ended: Option<Ended>,
    /// How many resumed attempts in a row have ended in a crash. A started record counts its own
    /// among them.
    pub crashes: u32,
    /// The application's. `None` if only an earlier release and operators have written the record.
    pub prefix: Option<&'a str>,
    /// The endpoint's `on_give_up = undo`, for a process that lacks the handler. It is stored only
    /// after a prefix.
    pub undoes_on_give_up: bool,
}

/// How an attempt ended, if not with a final response.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Ended {
    /// Its lease lapsed: its process died, was paused, or could not reach the store.
    Crashed,
    /// Its handler panicked.
    Panicked,
    /// It was dropped, as it is at `detach_limit`.
    CutOff,
    /// Its transaction's commit failed, or was not confirmed.
    CommitFailed,
    /// Its handler returned this status.
    Returned(u16),
    /// An [undo](crate::Step::undo) returned an error or panicked, or could not start.
    UndoFailed,
    /// Its handler did not reach an undo that was recorded, or has none for what it did. No undo
    /// was run.
    UndoMissing,
    /// Its handler returned a [retryable](crate::Outcome::Retryable) failure, though the request
    /// may be half done.
    LeftToClient,
    /// Its handler refused the request, and an effect has no undo.
    Refused,
    /// The undos that it has are done, or were not to run, and an effect has none.
    HalfUndone,
    /// An effect has been in doubt for longer than `downstream_ttl`, so it was not repeated.
    TooLate,
    /// The store had lost its record while it was being undone, so nothing says how far that got.
    RecordLost,
    /// It got to a [`wait_until`](crate::Attempt::wait_until) whose look found nothing.
    Waiting,
}

impl fmt::Display for Ended {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Crashed => f.write_str("crashed"),
            Self::Panicked => f.write_str("panicked"),
            Self::CutOff => f.write_str("cut off"),
            Self::CommitFailed => f.write_str("commit failed"),
            Self::UndoFailed => f.write_str("an undo failed"),
            Self::UndoMissing => f.write_str("an undo is missing"),
            Self::LeftToClient => f.write_str("left for its client to retry"),
            Self::Refused => f.write_str("refused, with an effect that has no undo"),
            Self::HalfUndone => f.write_str("an effect has no undo"),
            Self::TooLate => f.write_str("too late to repeat an effect"),
            Self::RecordLost => f.write_str("its record was lost while it was being undone"),
            Self::Waiting => f.write_str("began to wait"),
            Self::Returned(status) => write!(f, "returned {status}"),
        }
    }
}

impl<'a> History<'a> {
    pub(super) fn write(self, bytes: &mut Buffer) {
        let ended = match self.ended {
            None => 0,
            Some(Ended::Crashed) => 1,
            Some(Ended::Panicked) => 2,
            Some(Ended::CutOff) => 3,
            Some(Ended::CommitFailed) => 4,
            Some(Ended::UndoFailed) => 5,
            Some(Ended::UndoMissing) => 6,
            Some(Ended::LeftToClient) => 7,
            Some(Ended::Refused) => 8,
            Some(Ended::HalfUndone) => 9,
            Some(Ended::TooLate) => 10,
            Some(Ended::RecordLost) => 11,
            Some(Ended::Waiting) => 12,
            Some(Ended::Returned(status)) => status,
        };
        let ttl = millis(self.ttl);
        let first_started_at = millis(self.first_started_at);
        for number in [
            ttl,
            first_started_at,
            self.attempt.into(),
            ended.into(),
            self.crashes.into(),
        ] {
            bytes.put_number(number);
        }
        if let Some(prefix) = self.prefix {
            bytes.put_field(prefix.as_bytes());
            bytes.extend(self.undoes_on_give_up.then_some(1));
        }
    }

    /// What a later release adds, at the end or as a way to end, is passed over.
    pub(super) fn read(mut reader: Reader<'a>) -> Option<Self> {
        let history = Self {
            ttl: Duration::from_millis(reader.number()?),
            first_started_at: Duration::from_millis(reader.number()?),
            attempt: reader.number()?,
            ended: match reader.number()? {
                1 => Some(Ended::Crashed),
                2 => Some(Ended::Panicked),
                3 => Some(Ended::CutOff),
                4 => Some(Ended::CommitFailed),
                5 => Some(Ended::UndoFailed),
                6 => Some(Ended::UndoMissing),
                7 => Some(Ended::LeftToClient),
                8 => Some(Ended::Refused),
                9 => Some(Ended::HalfUndone),
                10 => Some(Ended::TooLate),
                11 => Some(Ended::RecordLost),
                12 => Some(Ended::Waiting),
                status @ 100.. => Some(Ended::Returned(status)),
                _ => None,
            },
            crashes: reader.number()?,
            prefix: reader.text(),
            undoes_on_give_up: false,
        };
        Some(Self {
            undoes_on_give_up: history.prefix.is_some() && reader.byte() == Some(1),
            ..history
        })
    }
}
