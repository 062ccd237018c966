//! A row of `idem_steps`: the result of a step that has committed in the application's database.

use sha2::{Digest, Sha256};

use super::{
    application::Application,
    fingerprint::Fingerprint,
    id::RecordId,
    wire::{Reader, Sink, digest},
};

/// The first byte of a result. JSON follows the one, and a nonce, a tag and that JSON encrypted
/// follow the other.
const PLAIN: u8 = 1;
pub(super) const SEALED: u8 = 2;
/// It comes before the result of a step that wrote nothing, and so is no effect.
const READ_ONLY: u8 = 4;
/// What stands in place of a result once its request is undone, or so that a step of a request
/// which is being undone can never commit.
pub(crate) const BARRED: &[u8] = &[3];
/// What stands in place of a result while its request is being undone.
pub(crate) const UNDOING: &[u8] = &[5];

/// The record's id, and then a hash of the request, its application and the step's name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct RowId([u8; 32]);

impl RowId {
    /// `fingerprint` is not yet keyed. A request that an earlier release began keeps the ids that
    /// it had there.
    pub fn derive(
        record: RecordId,
        fingerprint: Fingerprint,
        key: &str,
        application: Application<'_>,
        name: &str,
    ) -> Self {
        let mut hasher = Sha256::new();
        if application == Application::Unrecorded {
            hasher.put(b"S");
            hasher.put(&fingerprint.0);
        } else {
            hasher.put(b"T");
            hasher.put(&fingerprint.keyed(key).0);
            application.write(&mut hasher);
        }
        hasher.put_field(name.as_bytes());
        let halves = [*record.as_bytes(), digest(hasher)];
        Self(std::array::from_fn(|at| halves[at / 16][at % 16]))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn record_of(id: &[u8]) -> Option<RecordId> {
        Reader(id).array().map(RecordId::from_bytes)
    }
}

/// Says whose a row is. An application sweeps only its own rows, since only its store knows which
/// are still needed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct ApplicationId([u8; 16]);

impl ApplicationId {
    /// `prefix` is all that earlier releases told applications apart by.
    pub fn derive(application: Application<'_>, prefix: &str) -> Self {
        let mut hasher = Sha256::new();
        if application == Application::Unrecorded {
            hasher.put(b"A");
            hasher.put(prefix.as_bytes());
        } else {
            hasher.put(b"B");
            application.write(&mut hasher);
        }
        Self(digest(hasher))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum UnreadableRow {
    #[error(
        "its row in idem_steps is encrypted, and no key opens it: look for one that is missing from `also_decrypt_with`"
    )]
    Sealed,
    #[error("its row in idem_steps is damaged, or was written by a later version of idem")]
    Unknown,
}

pub(crate) fn plain(json: &[u8]) -> Vec<u8> {
    [&[PLAIN], json].concat()
}

/// The JSON in a result that is not encrypted.
pub(crate) fn json(result: &[u8]) -> Result<&[u8], UnreadableRow> {
    match result.split_first() {
        Some((&PLAIN, json)) => Ok(json),
        Some((&SEALED, _)) => Err(UnreadableRow::Sealed),
        _ => Err(UnreadableRow::Unknown),
    }
}

pub(crate) fn read_only(result: &[u8]) -> Vec<u8> {
    [&[READ_ONLY], result].concat()
}

/// The result in a row, and whether its step wrote anything.
pub(crate) fn result(stored: &[u8]) -> (&[u8], bool) {
    let read_only = stored.strip_prefix(&[READ_ONLY]);
    (read_only.unwrap_or(stored), read_only.is_none())
}
