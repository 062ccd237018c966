//! The names in a store's index of unfinished requests.

use sha2::{Digest, Sha256};

use super::{
    id::RecordId,
    record::Token,
    wire::{Sink, digest},
};

/// What follows the id in an entry that stands for a wake. Any other entry that has it by chance
/// costs one look too many.
const WAKE: [u8; 4] = *b"wake";

/// Names one list in an [`Index`](crate::store::Index). Each resumable handler has its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Queue([u8; 16]);

/// One item in a [`Queue`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Entry([u8; 24]);

impl Queue {
    /// Wraps bytes that came from [`as_bytes`](Self::as_bytes).
    #[must_use]
    pub const fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }

    /// The name as a store keeps it.
    #[must_use]
    pub const fn as_bytes(&self) -> &[u8; 16] {
        &self.0
    }

    pub(crate) fn derive(prefix: &str, name: &str) -> Self {
        let mut hasher = Sha256::new_with_prefix(b"Q");
        hasher.put_field(prefix.as_bytes());
        hasher.put_field(name.as_bytes());
        Self(digest(hasher))
    }

    /// The queue whose entries stand for an application's other queues.
    pub(crate) fn directory(prefix: &str) -> Self {
        Self::derive(prefix, "")
    }

    /// What stands for this queue in the [directory](Self::directory).
    pub(crate) fn entry(self) -> Entry {
        Entry::join(self.0, [0; 8])
    }
}

impl Entry {
    /// Wraps bytes that came from [`as_bytes`](Self::as_bytes).
    #[must_use]
    pub const fn from_bytes(bytes: [u8; 24]) -> Self {
        Self(bytes)
    }

    /// The entry as a store keeps it.
    #[must_use]
    pub const fn as_bytes(&self) -> &[u8; 24] {
        &self.0
    }

    /// No two are alike, so removing a stale one cannot remove that of a new claim on the same id.
    pub(crate) fn fresh(id: RecordId) -> Self {
        Self::join(*id.as_bytes(), super::random::unique())
    }

    /// The one entry that a request needs while it sleeps, after the attempt of this token.
    pub(crate) fn asleep(id: RecordId, token: Token) -> Self {
        Self::join(*id.as_bytes(), token.0.to_be_bytes())
    }

    /// The entry that cuts a sleep short, for every wake that has found the record with this token.
    /// The claim that takes it out comes after all of those, since it replaces the token.
    pub(crate) fn wake(id: RecordId, token: Token) -> Self {
        let mut entry = Self::asleep(id, token);
        entry.0[16..20].copy_from_slice(&WAKE);
        entry
    }

    pub(crate) fn is_wake(self) -> bool {
        self.0[16..20] == WAKE
    }

    pub(crate) fn id(self) -> RecordId {
        RecordId::from_bytes(std::array::from_fn(|at| self.0[at]))
    }

    /// What an entry of the [directory](Queue::directory) stands for.
    pub(crate) fn queue(self) -> Queue {
        Queue(*self.id().as_bytes())
    }

    fn join(front: [u8; 16], back: [u8; 8]) -> Self {
        Self(std::array::from_fn(|at| {
            if at < 16 { front[at] } else { back[at - 16] }
        }))
    }
}
