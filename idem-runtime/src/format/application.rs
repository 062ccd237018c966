//! Which application a request belongs to, among those that share a store or a database.

use super::wire::{Reader, Sink};

/// The application that began a request. It stays the same for all of that request's attempts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) enum Application<'a> {
    /// A release before format 4 began it.
    #[default]
    Unrecorded,
    Prefix(&'a str),
    /// It has no prefix, and this is the name of its program.
    Program(&'a str),
}

impl<'a> Application<'a> {
    pub(super) fn write(self, sink: &mut impl Sink) {
        let (kind, name) = match self {
            Self::Unrecorded => (0, ""),
            Self::Prefix(prefix) => (1, prefix),
            Self::Program(program) => (2, program),
        };
        sink.put_byte(kind);
        sink.put_field(name.as_bytes());
    }

    pub(super) fn read(reader: &mut Reader<'a>) -> Option<Self> {
        match (reader.byte()?, reader.text()?) {
            (0, "") => Some(Self::Unrecorded),
            (1, prefix) => Some(Self::Prefix(prefix)),
            (2, program) => Some(Self::Program(program)),
            _ => None,
        }
    }
}
