//! A response, as a record holds it.

use crate::format::wire::{Reader, Sink};

/// What a completed record holds. [`response`](crate::format::response) reads and writes its
/// headers.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct StoredResponse<'a> {
    pub status: u16,
    pub headers: &'a [u8],
    pub body: &'a [u8],
}

impl<'a> StoredResponse<'a> {
    /// Whether, as a reply, it leaves its request free to fail.
    pub fn is_interim(self) -> bool {
        self.status == 202
    }

    /// All but the body, which must follow.
    pub(super) fn write_front(self, sink: &mut impl Sink) {
        sink.put_number(self.status.into());
        sink.put_field(self.headers);
        sink.put_number(self.body.len() as u64);
    }

    pub(super) fn read(reader: &mut Reader<'a>) -> Option<Self> {
        Some(Self {
            status: reader.number()?,
            headers: reader.field()?,
            body: reader.field()?,
        })
    }
}
