//! An encrypted record, as far as it can be read with no key.

use std::time::Duration;

use super::{Phase, Record, RecordHead, SEALED};
use crate::format::wire::Reader;

#[cfg_attr(
    not(all(feature = "encryption", any(feature = "postgres", feature = "sqlite"))),
    allow(dead_code)
)]
pub(crate) struct Sealed<'a> {
    pub phase: Phase,
    /// These two are zero once the record is finished.
    pub attempt: u32,
    pub kept: Duration,
    /// Every byte before the nonce.
    pub(super) clear: &'a [u8],
    pub(super) nonce: [u8; 24],
    pub(super) tag: [u8; 16],
    pub(super) ciphertext: &'a [u8],
}

impl Record {
    /// `None` for a record that is plain, or cut short.
    pub(crate) fn sealed(&self) -> Option<Sealed<'_>> {
        let bytes = self.bytes.base();
        let mut reader = Reader(bytes);
        let RecordHead { phase, .. } =
            RecordHead::read(&mut reader).filter(|head| head.kind == Some(SEALED))?;
        let attempt = reader.number()?;
        let kept = Duration::from_millis(reader.number()?);
        let clear = bytes.get(..bytes.len() - reader.0.len())?;
        let nonce = reader.array()?;
        let tag = reader.array()?;
        Some(Sealed {
            phase,
            attempt,
            kept,
            clear,
            nonce,
            tag,
            ciphertext: reader.0,
        })
    }
}
