//! Record ids.

use std::{fmt, str::FromStr};

use sha2::{Digest, Sha256};

use super::{
    scope::Parts,
    wire::{Sink, digest},
};

/// Names the record of one key: a hash of prefix, namespace, scope and key.
///
/// It prints and parses as 32 hexadecimal digits, and is safe to log or show to a customer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RecordId([u8; 16]);

impl RecordId {
    /// Wraps bytes that came from [`as_bytes`](Self::as_bytes).
    #[must_use]
    pub const fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }

    /// The id as a store keeps it.
    #[must_use]
    pub const fn as_bytes(&self) -> &[u8; 16] {
        &self.0
    }

    pub(crate) fn derive(prefix: &str, namespace: &str, scope: &Parts, key: &str) -> Self {
        let mut hasher = Sha256::new_with_prefix(b"I");
        for field in [
            prefix.as_bytes(),
            namespace.as_bytes(),
            scope.as_bytes(),
            key.as_bytes(),
        ] {
            hasher.put_field(field);
        }
        Self(digest(hasher))
    }

    pub(crate) fn random() -> Self {
        Self(super::random::unique())
    }
}

impl fmt::Display for RecordId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl fmt::Debug for RecordId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RecordId({self})")
    }
}

impl FromStr for RecordId {
    type Err = ParseRecordIdError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut bytes = [0; 16];
        hex::decode_to_slice(text, &mut bytes).map_err(|_| ParseRecordIdError)?;
        Ok(Self(bytes))
    }
}

/// The text is not a [`RecordId`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a record id is 32 hexadecimal digits")]
#[non_exhaustive]
pub struct ParseRecordIdError;
