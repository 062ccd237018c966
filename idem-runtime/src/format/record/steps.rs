//! Saved steps, and the marks that idem keeps among them.
//!
//! A mark has the shape of a step, so every release reads it and carries it along. No result can pass for one.

use std::time::Duration;

use super::History;
use crate::format::wire::{Buffer, Reader, Sink, millis};

const MARK_NAME: &str = "\0idem";
/// It starts a mark's value, and is in no text. The mark's kind follows.
const MARK: u8 = 0xff;
const HISTORY: u8 = 1;
const NESTED: u8 = 2;
const ORIGIN: u8 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub(crate) struct Steps<'a>(pub(super) &'a [u8]);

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
        self.with_marks().filter(|(_, value)| value.first() != Some(&MARK))
    }

    /// The names of the steps that were asked for inside one that is saved, and so never will be again.
    pub fn nested(self) -> impl Iterator<Item = &'a str> {
        self.with_marks().filter_map(|(_, value)| value.strip_prefix(&[MARK, NESTED])).flat_map(|names| {
            let mut reader = Reader(names);
            std::iter::from_fn(move || reader.text())
        })
    }

    /// When the request began, since the Unix epoch, if a claim has noted that.
    pub fn origin(self) -> Option<Duration> {
        let origin = self.with_marks().find_map(|(_, value)| value.strip_prefix(&[MARK, ORIGIN]))?;
        Reader(origin).number().map(Duration::from_millis)
    }

    pub(super) fn take_history(&mut self) -> Option<History<'a>> {
        let mut reader = Reader(self.0);
        let value = reader.text().and(reader.field())?.strip_prefix(&[MARK, HISTORY])?;
        History::read(Reader(value)).inspect(|_| self.0 = reader.0)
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
        let mut names = Buffer::new();
        for name in nested {
            names.put_field(name.as_bytes());
        }
        write_mark(sink, NESTED, &names);
    }
}

pub(super) fn write_history(sink: &mut impl Sink, history: History<'_>) {
    write_mark(sink, HISTORY, &history.to_bytes());
}

pub(super) fn write_origin(sink: &mut impl Sink, origin: Duration) {
    let mut bytes = Buffer::new();
    bytes.put_number(millis(origin));
    write_mark(sink, ORIGIN, &bytes);
}

fn write_mark(sink: &mut impl Sink, kind: u8, bytes: &[u8]) {
    sink.put_field(MARK_NAME.as_bytes());
    sink.put_number(bytes.len() as u64 + 2);
    sink.put(&[MARK, kind]);
    sink.put(bytes);
}
