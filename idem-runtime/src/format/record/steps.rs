//! Saved steps, and the marks that idem keeps among them.
//!
//! A mark has the shape of a step, so every release reads it and carries it along. No result can
//! pass for one.

use std::{borrow::Cow, collections::BTreeSet, time::Duration};

use super::{Effect, History, Ruling, State, StoredResponse, Wait};
use crate::format::wire::{Buffer, Reader, Sink, millis};

const MARK_NAME: &str = "\0idem";
/// It starts a mark's value, and is in no text. The mark's kind follows.
const MARK: u8 = 0xff;
const HISTORY: u8 = 1;
const NESTED: u8 = 2;
const ORIGIN: u8 = 3;
const UNDO: u8 = 4;
const DECISION: u8 = 5;
const UNDONE: u8 = 6;
const EFFECT: u8 = 7;
const CRASH: u8 = 8;
const RULING: u8 = 9;
const TRACE: u8 = 10;
const REPLY: u8 = 11;
const WAIT: u8 = 12;

#[derive(Clone, Copy)]
pub(crate) enum Mark<'a> {
    History(History<'a>),
    /// The names of the steps that the step before it asked for.
    Nested(&'a [Box<str>]),
    /// The handler has given a free-standing undo of this name.
    Undo(&'a str),
    /// The request is being taken back, and this is its refusal. The steps that follow are its
    /// undos'.
    Decision(Option<StoredResponse<'a>>),
    /// The undo of this name is done.
    Undone(&'a str),
    Effect(Effect<'a>),
    /// An attempt crashed, perhaps in a plain step that began when the request had this age.
    Crash(Duration),
    Ruling(Ruling),
    /// The `traceparent` of the first request.
    Trace(&'a str),
    /// The handler has answered before its end.
    Reply(StoredResponse<'a>),
    Wait(Wait<'a>),
}

/// One thing that the books are made of.
#[derive(Clone, Copy)]
pub(crate) enum Line<'a> {
    /// The step of this name has been saved.
    Result(&'a str),
    Mark(Mark<'a>),
}

impl Mark<'_> {
    pub(super) fn write(self, sink: &mut impl Sink) {
        let mut bytes = Buffer::new();
        let kind = match self {
            Self::History(_) => HISTORY,
            Self::Nested(_) => NESTED,
            Self::Undo(_) => UNDO,
            Self::Decision(_) => DECISION,
            Self::Undone(_) => UNDONE,
            Self::Effect(_) => EFFECT,
            Self::Crash(_) => CRASH,
            Self::Ruling(_) => RULING,
            Self::Trace(_) => TRACE,
            Self::Reply(_) => REPLY,
            Self::Wait(_) => WAIT,
        };
        bytes.put(&[MARK, kind]);
        match self {
            Self::History(history) => history.write(&mut bytes),
            Self::Nested(names) => names
                .iter()
                .for_each(|name| bytes.put_field(name.as_bytes())),
            Self::Effect(effect) => effect.write(&mut bytes),
            Self::Crash(age) => bytes.put_number(millis(age)),
            Self::Ruling(ruling) => bytes.put_byte(ruling as u8),
            Self::Undo(text) | Self::Undone(text) | Self::Trace(text) => {
                bytes.put_field(text.as_bytes());
            }
            Self::Decision(None) => {}
            Self::Decision(Some(response)) | Self::Reply(response) => {
                response.write_front(&mut bytes);
                bytes.put(response.body);
            }
            Self::Wait(wait) => wait.write(&mut bytes),
        }
        sink.put_field(MARK_NAME.as_bytes());
        sink.put_field(&bytes);
    }
}

impl<'a> Line<'a> {
    /// `None` for a mark that does not bear on the books.
    fn read(name: &'a str, value: &'a [u8]) -> Option<Self> {
        let Some((kind, rest)) = value.strip_prefix(&[MARK]).and_then(<[u8]>::split_first) else {
            return Some(Self::Result(name));
        };
        let reader = &mut Reader(rest);
        Some(Self::Mark(match *kind {
            UNDO => Mark::Undo(reader.text()?),
            DECISION => Mark::Decision(StoredResponse::read(reader)),
            UNDONE => Mark::Undone(reader.text()?),
            EFFECT => Mark::Effect(Effect::read(reader)?),
            CRASH => Mark::Crash(Duration::from_millis(reader.number()?)),
            RULING => Mark::Ruling(Ruling::read(reader)?),
            REPLY => Mark::Reply(StoredResponse::read(reader)?),
            _ => return None,
        }))
    }

    fn effect(self) -> Option<Effect<'a>> {
        match self {
            Self::Mark(Mark::Effect(effect)) => Some(effect),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub(crate) struct Steps<'a>(pub &'a [u8]);

impl<'a> Steps<'a> {
    pub(super) fn read(reader: &mut Reader<'a>) -> Option<Self> {
        let steps = Self(reader.0);
        while !reader.is_empty() {
            reader.text().and(reader.field())?;
        }
        Some(steps)
    }

    /// Each name and result.
    pub fn iter(self) -> impl Iterator<Item = (&'a str, &'a [u8])> {
        self.with_marks()
            .filter(|(_, value)| value.first() != Some(&MARK))
    }

    /// The names of the steps that were asked for inside one that is saved, and so never will be
    /// again.
    pub fn nested(self) -> impl Iterator<Item = &'a str> {
        self.names(NESTED)
    }

    pub fn lines(self) -> impl Iterator<Item = Line<'a>> {
        self.with_marks()
            .filter_map(|(name, value)| Line::read(name, value))
    }

    /// These steps and marks, without those of effects that did not happen. Otherwise each retry of
    /// a declined card would make its record longer.
    pub fn without_absent_effects(self) -> Cow<'a, [u8]> {
        let mut absent = BTreeSet::new();
        for effect in self.lines().filter_map(Line::effect) {
            if effect.state == State::Absent {
                absent.insert(effect.name);
            } else {
                absent.remove(effect.name);
            }
        }
        if absent.is_empty() {
            return self.0.into();
        }
        let mut kept = Vec::new();
        for (name, value) in self.with_marks() {
            let effect = Line::read(name, value).and_then(Line::effect);
            if effect.is_none_or(|effect| !absent.contains(effect.name)) {
                write_step(&mut kept, name, value, &[]);
            }
        }
        kept.into()
    }

    /// When the request began, if a release of format 3 has noted that.
    pub fn origin(self) -> Option<Duration> {
        self.marks(ORIGIN)
            .next()?
            .number()
            .map(Duration::from_millis)
    }

    pub fn traceparent(self) -> Option<&'a str> {
        self.names(TRACE).next()
    }

    /// The names of the free-standing undos that were recorded, in order.
    pub fn undos(self) -> impl Iterator<Item = &'a str> {
        self.names(UNDO)
    }

    pub fn undone(self) -> impl Iterator<Item = &'a str> {
        self.names(UNDONE)
    }

    /// In the order in which they were given. Only the last can be final.
    pub fn replies(self) -> impl Iterator<Item = StoredResponse<'a>> {
        self.marks(REPLY)
            .filter_map(|mut reader| StoredResponse::read(&mut reader))
    }

    pub fn final_reply(self) -> Option<StoredResponse<'a>> {
        self.replies().find(|reply| !reply.is_interim())
    }

    /// Those that are over too.
    pub fn waits(self) -> impl Iterator<Item = Wait<'a>> {
        self.marks(WAIT)
            .filter_map(|mut reader| Wait::read(&mut reader))
    }

    /// The waits that have no result yet.
    pub fn open_waits(self) -> impl Iterator<Item = Wait<'a>> {
        self.waits()
            .filter(move |wait| self.iter().all(|(saved, _)| saved != wait.name))
    }

    pub(super) fn refusal(self) -> Option<StoredResponse<'a>> {
        StoredResponse::read(&mut self.marks(DECISION).next()?)
    }

    /// The names of the handler's own steps, which stand before any decision to undo.
    pub fn of_handler(self) -> impl Iterator<Item = &'a str> {
        self.names_before(DECISION, 1)
    }

    /// The names of the steps that stand before the latest undo to be done, or else before the
    /// decision.
    pub fn before_next_undo(self) -> impl Iterator<Item = &'a str> {
        match self.undone().count() {
            0 => self.names_before(DECISION, 1),
            done => self.names_before(UNDONE, done),
        }
    }

    pub(super) fn take_history(&mut self) -> Option<History<'a>> {
        let mut reader = Reader(self.0);
        let value = reader
            .text()
            .and(reader.field())?
            .strip_prefix(&[MARK, HISTORY])?;
        History::read(Reader(value)).inspect(|_| self.0 = reader.0)
    }

    /// The names of the steps before the `nth` mark of `kind`, counted from 1.
    fn names_before(self, kind: u8, mut nth: usize) -> impl Iterator<Item = &'a str> {
        let before = self.with_marks().take_while(move |(_, value)| {
            nth -= usize::from(value.starts_with(&[MARK, kind]));
            nth > 0
        });
        before.filter_map(|(name, value)| (value.first() != Some(&MARK)).then_some(name))
    }

    fn names(self, kind: u8) -> impl Iterator<Item = &'a str> {
        self.marks(kind)
            .flat_map(|mut reader| std::iter::from_fn(move || reader.text()))
    }

    fn marks(self, kind: u8) -> impl Iterator<Item = Reader<'a>> {
        self.with_marks()
            .filter_map(move |(_, value)| value.strip_prefix(&[MARK, kind]).map(Reader))
    }

    fn with_marks(self) -> impl Iterator<Item = (&'a str, &'a [u8])> {
        let mut reader = Reader(self.0);
        std::iter::from_fn(move || Some((reader.text()?, reader.field()?)))
    }
}

/// `nested` names the steps that it asked for.
pub(super) fn write_step(sink: &mut impl Sink, name: &str, value: &[u8], nested: &[Box<str>]) {
    sink.put_field(name.as_bytes());
    sink.put_field(value);
    if !nested.is_empty() {
        Mark::Nested(nested).write(sink);
    }
}
