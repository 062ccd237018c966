//! What a record holds so that its request can finish with no client.

use std::time::Duration;

use super::{FORMAT_4, History};
use crate::format::wire::{Reader, Sink, millis};

const IN_DOUBT: u8 = 1;
const GIVEN_UP: u8 = 2;

/// Its times count from when the lease lapsed or the attempt ended. The record has all of `kept`
/// left just then, so they need no clock but the store's.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub(crate) struct Resumption<'a> {
    /// What the handler is registered as.
    pub name: &'a str,
    /// The attempts since a client last asked, that client's included, or since an operator retried
    /// it.
    pub tries: u32,
    /// How old the first of them is by then, at least.
    pub age: Duration,
    /// How long after that the next is due.
    pub pause: Duration,
    /// Whether an attempt that has ended may have had an effect that no saved step records.
    pub in_doubt: bool,
    /// Whether no process is to resume it. In a failure, the next try is its client's.
    pub given_up: bool,
    /// Whether the request is being taken back, which is never unsaid. It is stored as the record's
    /// kind.
    pub is_undoing: bool,
    /// As [`parameters`](crate::format::parameters) writes them.
    pub parameters: &'a [u8],
    /// The pattern of the route that the request came by, if its handler takes `State`. Otherwise
    /// it is empty.
    pub route: &'a str,
    /// `None` if only an earlier release has written the record. It is stored among the steps.
    pub history: Option<History<'a>>,
}

impl<'a> Resumption<'a> {
    pub(super) fn write(self, sink: &mut impl Sink) {
        sink.put_field(self.name.as_bytes());
        sink.put_number(self.tries.into());
        sink.put_number(millis(self.age));
        sink.put_number(millis(self.pause));
        sink.put_byte((u8::from(self.in_doubt) * IN_DOUBT) | (u8::from(self.given_up) * GIVEN_UP));
        sink.put_field(self.parameters);
        sink.put_field(self.route.as_bytes());
    }

    pub(super) fn read(reader: &mut Reader<'a>, format: u8) -> Option<Self> {
        let name = reader.text()?;
        let tries = reader.number()?;
        let age = Duration::from_millis(reader.number()?);
        let pause = Duration::from_millis(reader.number()?);
        let flags = reader
            .byte()
            .filter(|flags| *flags <= IN_DOUBT | GIVEN_UP)?;
        let in_doubt = flags & IN_DOUBT > 0;
        let given_up = flags & GIVEN_UP > 0;
        Some(Self {
            name,
            tries,
            age,
            pause,
            in_doubt,
            given_up,
            parameters: reader.field()?,
            route: if format == FORMAT_4 {
                reader.text()?
            } else {
                ""
            },
            ..Self::default()
        })
    }
}
