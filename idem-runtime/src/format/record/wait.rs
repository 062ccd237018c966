//! What a record says of a `wait_until` whose first look has found nothing.

use std::time::Duration;

use crate::format::wire::{Reader, Sink, millis};

/// Its times are ages of the request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Wait<'a> {
    /// The name of its step.
    pub name: &'a str,
    pub since: Duration,
    pub until: Duration,
}

impl<'a> Wait<'a> {
    pub(super) fn write(self, sink: &mut impl Sink) {
        sink.put_field(self.name.as_bytes());
        sink.put_number(millis(self.since));
        sink.put_number(millis(self.until));
    }

    pub(super) fn read(reader: &mut Reader<'a>) -> Option<Self> {
        Some(Self {
            name: reader.text()?,
            since: Duration::from_millis(reader.number()?),
            until: Duration::from_millis(reader.number()?),
        })
    }
}
