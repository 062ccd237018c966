//! What a record says of its request's effects. `protocol::books` adds it all up.

use std::time::Duration;

use crate::format::wire::{Reader, Sink, millis};

/// The latest word on one effect.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Effect<'a> {
    /// The name of its step.
    pub name: &'a str,
    pub cover: Cover,
    pub state: State,
}

/// What is to become of an effect if its request fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Cover {
    /// The handler has not said. A free-standing undo may be meant for it.
    Nothing,
    /// It has an undo of its own, which has its name.
    Undo,
    NeedsNoUndo,
    /// It is part of an undo, and is on record only so that it is not repeated too late.
    InUndo,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum State {
    /// It may have reached another service, which remembers its downstream key until the request
    /// has this age.
    Sent(Duration),
    /// It is a `step_in` that may have committed. Its row can always tell.
    Committing,
    Done,
    /// It has not happened, or was a `step_in` that wrote nothing.
    Absent,
}

/// A word on all the effects so far.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ruling {
    /// idem has given the request up. Its undos run only if they take every effect back.
    UndoAllOrNone,
    /// An operator wants the undos to run, even if some effect has none.
    UndoWhatCanBe,
    /// An effect with no undo may stand.
    LetStand,
    /// An effect that is in doubt may be repeated, however late it is.
    Repeat,
    /// An operator says that the effects which are in doubt did not happen.
    Release,
    /// An attempt after a crash has failed before any step, and so has not shown what the crash cut
    /// off.
    Unexplained,
}

/// Whether a record's marks tell all that its last attempt began. The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) enum Account {
    /// A release before format 4 wrote the record, and kept no books.
    #[default]
    Unrecorded = 0,
    /// They may not: the attempt is running, or has crashed.
    Owed = 1,
    Given = 2,
    /// They do, and an effect stands, which a client's retry may yet put right.
    HalfDone = 3,
    /// The same, after a refusal, so that no retry is to be expected.
    HalfDoneAndRefused = 4,
    /// They do, and the handler or an operator has said that nothing has happened.
    Cleared = 5,
    /// As `Owed`, after an earlier attempt that was not cleared.
    OwedAgain = 6,
}

/// Each is stored as its place here.
const COVERS: [Cover; 4] = [
    Cover::Nothing,
    Cover::Undo,
    Cover::NeedsNoUndo,
    Cover::InUndo,
];
const RULINGS: [Ruling; 6] = [
    Ruling::UndoAllOrNone,
    Ruling::UndoWhatCanBe,
    Ruling::LetStand,
    Ruling::Repeat,
    Ruling::Release,
    Ruling::Unexplained,
];
const ACCOUNTS: [Account; 7] = [
    Account::Unrecorded,
    Account::Owed,
    Account::Given,
    Account::HalfDone,
    Account::HalfDoneAndRefused,
    Account::Cleared,
    Account::OwedAgain,
];

fn read_one_of<T: Copy>(all: &[T], reader: &mut Reader<'_>) -> Option<T> {
    all.get(usize::from(reader.byte()?)).copied()
}

impl<'a> Effect<'a> {
    pub(super) fn write(self, sink: &mut impl Sink) {
        sink.put_field(self.name.as_bytes());
        sink.put_byte(self.cover as u8);
        match self.state {
            State::Sent(deadline) => {
                sink.put_byte(0);
                sink.put_number(millis(deadline));
            }
            State::Committing => sink.put_byte(1),
            State::Done => sink.put_byte(2),
            State::Absent => sink.put_byte(3),
        }
    }

    pub(super) fn read(reader: &mut Reader<'a>) -> Option<Self> {
        Some(Self {
            name: reader.text()?,
            cover: read_one_of(&COVERS, reader)?,
            state: match reader.byte()? {
                0 => State::Sent(Duration::from_millis(reader.number()?)),
                1 => State::Committing,
                2 => State::Done,
                3 => State::Absent,
                _ => return None,
            },
        })
    }
}

impl State {
    pub fn is_in_doubt(self) -> bool {
        matches!(self, Self::Sent(_) | Self::Committing)
    }
}

impl Ruling {
    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        read_one_of(&RULINGS, reader)
    }
}

impl Account {
    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        read_one_of(&ACCOUNTS, reader)
    }

    pub fn is_half_done(self) -> bool {
        matches!(self, Self::HalfDone | Self::HalfDoneAndRefused)
    }
}
