//! The primitives of every stored format: LEB128 integers and length-prefixed bytes.

use std::time::Duration;

use smallvec::{Array, SmallVec};

/// A buffer that stays on the stack for a typical record head or header list.
pub(crate) type Buffer = SmallVec<[u8; 128]>;

/// Something that bytes are appended to.
pub(crate) trait Sink {
    fn put(&mut self, bytes: &[u8]);

    #[inline]
    fn put_byte(&mut self, byte: u8) {
        self.put(&[byte]);
    }

    #[inline]
    fn put_number(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.put_byte(number.to_le_bytes()[0] | 0x80);
            number >>= 7;
        }
        self.put_byte(number.to_le_bytes()[0]);
    }

    /// Appends `bytes` after their length, so that neighbouring fields cannot run together.
    #[inline]
    fn put_field(&mut self, bytes: &[u8]) {
        self.put_number(bytes.len() as u64);
        self.put(bytes);
    }
}

impl<A: Array<Item = u8>> Sink for SmallVec<A> {
    fn put(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }

    #[inline]
    fn put_byte(&mut self, byte: u8) {
        self.push(byte);
    }
}

impl Sink for Vec<u8> {
    fn put(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

impl Sink for sha2::Sha256 {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        sha2::Digest::update(self, bytes);
    }
}

/// Durations are stored in whole milliseconds.
pub(crate) fn millis(duration: Duration) -> u64 {
    duration
        .as_secs()
        .saturating_mul(1000)
        .saturating_add(duration.subsec_millis().into())
}

/// The first 128 bits of a SHA-256, which is what ids and fingerprints keep.
pub(crate) fn digest(hasher: sha2::Sha256) -> [u8; 16] {
    let full = sha2::Digest::finalize(hasher);
    std::array::from_fn(|i| full[i])
}

/// Reads what a [`Sink`] wrote. Every method answers `None` to input that is cut short.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (head, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*head)
    }

    pub fn byte(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    /// Reads the next byte only if it is this one.
    pub fn skip(&mut self, byte: u8) -> bool {
        let rest = self.0.strip_prefix(&[byte]);
        rest.inspect(|rest| self.0 = rest).is_some()
    }

    #[inline]
    pub fn number<T: TryFrom<u64>>(&mut self) -> Option<T> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte().filter(|byte| shift < 63 || *byte <= 1)?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return number.try_into().ok();
            }
        }
        None
    }

    #[inline]
    pub fn field(&mut self) -> Option<&'a [u8]> {
        let len = self.number()?;
        let (field, rest) = self.0.split_at_checked(len)?;
        self.0 = rest;
        Some(field)
    }

    pub fn text(&mut self) -> Option<&'a str> {
        std::str::from_utf8(self.field()?).ok()
    }
}
