//! What the protocol asks of a store, and what it hears back.

use std::time::Duration;

use super::record::{Mark, Record, Revision};

/// A live record.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stored {
    /// The record as it was written.
    pub record: Record,
    /// How long it has left, by the store's clock.
    pub remaining: Duration,
}

impl Stored {
    /// Pairs a record with the time that it has left.
    #[must_use]
    pub fn new(record: Record, remaining: Duration) -> Self {
        Self { record, remaining }
    }
}

/// A conditional write.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Write {
    /// `None` if there must be no live record.
    pub expected: Option<Revision>,
    pub record: Record,
    pub life: Duration,
}

impl Write {
    pub fn over(old: &Record, record: Record, life: Duration) -> Self {
        Self {
            expected: Some(old.revision()),
            record: record.in_place_of(old),
            life,
        }
    }

    /// The same write, of an unfinished record with more marks.
    pub fn with_marks<'a>(self, marks: impl IntoIterator<Item = Mark<'a>>) -> Self {
        let add = |record: Record, mark| record.with_mark(mark);
        Self {
            record: marks.into_iter().fold(self.record, add),
            ..self
        }
    }
}

/// What came of committing a handler's transaction, with a write or without.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(feature = "postgres"), allow(dead_code))]
pub(crate) enum Commit {
    Whole,
    /// The record was not the expected one, so nothing was committed.
    Fenced,
    /// An error had already cost the handler its transaction.
    Aborted,
    /// The database refused it for what the handler did, and would do so again.
    Refused,
    /// The handler made it read-only and wrote nothing, so the record has yet to be written.
    ReadOnly,
}
