//! Which attempt wrote a record, and which of its writes that was.

use crate::format::{random::unique, wire::Reader};

/// Names one version of a [`Record`](super::Record). No two versions of a key's record share one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Revision {
    pub(crate) owner: Token,
    pub(crate) sequence: u32,
}

/// Tells one attempt's writes from any other's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Token(pub u64);

impl Token {
    pub fn random() -> Self {
        Self(u64::from_be_bytes(unique()))
    }

    /// The revision of this attempt's claim.
    pub fn first(self) -> Revision {
        Revision {
            owner: self,
            sequence: 0,
        }
    }

    /// The revision of the write that ends this attempt. At most one such write is ever applied,
    /// because each is conditional on an earlier revision.
    pub fn last(self) -> Revision {
        Revision {
            owner: self,
            sequence: u32::MAX,
        }
    }
}

impl Revision {
    pub(super) const LEN: usize = 12;

    /// The revision as a store compares it. These are also bytes 1 to 12 of the record.
    #[must_use]
    pub fn to_bytes(self) -> [u8; 12] {
        let mut bytes = [0; Self::LEN];
        bytes[..8].copy_from_slice(&self.owner.0.to_be_bytes());
        bytes[8..].copy_from_slice(&self.sequence.to_be_bytes());
        bytes
    }

    /// Whether this is the first write of an attempt, whose handler has yet to start.
    #[cfg(feature = "redis")]
    pub(crate) fn is_claim(self) -> bool {
        self == self.owner.first()
    }

    pub(crate) fn next(self) -> Self {
        Self {
            sequence: self.sequence.saturating_add(1),
            ..self
        }
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            owner: Token(u64::from_be_bytes(reader.array()?)),
            sequence: u32::from_be_bytes(reader.array()?),
        })
    }
}
