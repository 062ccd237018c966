//! The record: all that a store keeps for one key. `docs/internals/formats.md` has the layout.

mod bytes;
#[cfg(feature = "encryption")]
mod cipher;
mod contents;
mod effect;
mod history;
mod resumption;
mod revision;
mod sealed;
mod steps;
mod stored_response;
mod wait;

use std::{
    fmt,
    hash::{Hash, Hasher},
    sync::Arc,
    time::Duration,
};

#[cfg(feature = "encryption")]
pub(crate) use self::cipher::Cipher;
pub(crate) use self::{
    bytes::RecordBytes,
    contents::{Contents, Detail, Progress},
    effect::{Account, Cover, Effect, Ruling, State},
    history::History,
    resumption::Resumption,
    revision::Token,
    steps::{Line, Mark, Steps},
    stored_response::StoredResponse,
    wait::Wait,
};
pub use self::{history::Ended, revision::Revision};
use super::{
    downstream::Series,
    fingerprint::Fingerprint,
    wire::{Buffer, Reader, Sink},
};

/// The first bytes of the formats. A plain record is written in the last, and an encrypted one has
/// it inside format 2.
const FORMAT_1: u8 = 1;
const FORMAT_2: u8 = 2;
const FORMAT_3: u8 = 3;
const FORMAT_4: u8 = 4;
/// The kinds, one of which follows the phase in formats 2 and 3, and in an unfinished record of
/// format 4.
const RESUMABLE: u8 = 0;
const SEALED: u8 = 1;
/// Its fields are those of `RESUMABLE`.
const UNDOING: u8 = 2;
const NO_PARAMETERS: u8 = 3;
/// A first byte from here on is more likely another program's text than a version of ours.
const FIRST_TEXT: u8 = b' ';
/// Where the phase byte sits: after the version and the revision.
pub(crate) const PHASE_AT: usize = 1 + Revision::LEN;
/// Outlasts TCP's retransmission of a delayed claim.
pub(crate) const VACANT_LIFE: Duration = Duration::from_mins(20);

/// The bytes that a [`Store`](crate::store::Store) keeps for one key. Cheap to clone.
#[derive(Clone)]
pub struct Record {
    bytes: RecordBytes,
    /// Which of this process's keys opened it, or the record that it replaces.
    pub(crate) opened_by: Option<KeyNumber>,
}

#[cfg(feature = "encryption")]
type KeyNumber = u16;
#[cfg(not(feature = "encryption"))]
type KeyNumber = std::convert::Infallible;

/// How far a key has got. The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Phase {
    Started = 1,
    Failed = 2,
    Unknown = 3,
    Completed = 4,
    /// Completed, with a response too large or too broken to keep.
    NotStored = 5,
    /// A claim that was given back, or forgotten. It counts as no record, and stays only to stop a
    /// delayed copy of that claim from landing.
    Vacant = 6,
    /// Somebody was told that the key has had no effect, so no request may have it.
    Closed = 7,
}

impl Phase {
    fn from_byte(byte: u8) -> Option<Self> {
        [
            Self::Started,
            Self::Failed,
            Self::Unknown,
            Self::Completed,
            Self::NotStored,
            Self::Vacant,
            Self::Closed,
        ]
        .into_iter()
        .find(|phase| *phase as u8 == byte)
    }

    /// Whether this phase byte is that of a final response, or of a vacant or closed record.
    pub fn is_for_good(byte: u8) -> bool {
        Self::from_byte(byte).is_some_and(|phase| !phase.is_unfinished())
    }

    fn is_unfinished(self) -> bool {
        matches!(self, Self::Started | Self::Failed | Self::Unknown)
    }
}

/// Why a record cannot be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unreadable {
    /// A later version of idem wrote it, in the format of this number.
    #[error(
        "the record has format {0}, which is newer than this version of idem: use a later version"
    )]
    NewerFormat(u8),
    /// No version of idem wrote these bytes.
    #[error(
        "the record is damaged: find out what happened, and then release or resolve it with --force"
    )]
    Damaged,
    /// It is encrypted, and none of the keys opens it.
    #[error(
        "the record is encrypted, and no key opens it: its key is missing from `also_decrypt_with` or IDEM_ENCRYPTION_KEYS, or the record was changed or moved"
    )]
    Sealed,
}

impl Record {
    /// Wraps bytes that came from [`as_bytes`](Self::as_bytes). They are checked when idem reads
    /// them, so a store need not.
    #[must_use]
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self::whole(bytes.into())
    }

    /// The bytes to store.
    #[must_use]
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        self.bytes.joined()
    }

    /// The revision that [`Store::replace`](crate::store::Store::replace) compares.
    #[must_use]
    pub fn revision(&self) -> Revision {
        Revision::read(&mut Reader(self.bytes.front().get(1..).unwrap_or_default()))
            .unwrap_or(Token(0).first())
    }

    /// How many bytes it has. Unlike [`as_bytes`](Self::as_bytes), this never has to join them.
    pub(crate) fn size(&self) -> usize {
        self.bytes.len()
    }

    /// The bytes alone, which take less room in a table.
    pub(crate) fn share(&self) -> RecordBytes {
        self.bytes.clone()
    }

    pub(crate) fn from_shared(bytes: &RecordBytes) -> Self {
        Self {
            bytes: bytes.clone(),
            opened_by: None,
        }
    }

    fn whole(bytes: Arc<[u8]>) -> Self {
        Self {
            bytes: RecordBytes::Whole(bytes),
            opened_by: None,
        }
    }

    /// What stands for no record, for [`VACANT_LIFE`].
    pub(crate) fn vacant(token: Token) -> Self {
        Self::vacant_with(token, Series::default())
    }

    /// The same, with the series of downstream keys that the key's next request is to have.
    pub(crate) fn vacant_with(token: Token, series: Series) -> Self {
        Self::without_request(token, Phase::Vacant, series)
    }

    pub(crate) fn closed(token: Token) -> Self {
        Self::without_request(token, Phase::Closed, Series::default())
    }

    fn without_request(token: Token, phase: Phase, series: Series) -> Self {
        Contents {
            revision: token.last(),
            phase,
            fingerprint: Fingerprint([0; 16]),
            series,
            detail: Detail::Nothing,
        }
        .encode()
    }

    /// Whether it has a final response, or is vacant or closed. Unlike a decode, this reads one
    /// byte.
    pub(crate) fn has_ended_for_good(&self) -> bool {
        let phase = self.bytes.base().get(PHASE_AT).copied();
        phase.is_some_and(Phase::is_for_good)
    }

    pub(crate) fn is_vacant(&self) -> bool {
        self.bytes.base().get(PHASE_AT) == Some(&(Phase::Vacant as u8))
    }

    /// This unfinished record in another unfinished phase, steps included.
    pub(crate) fn with_phase(&self, revision: Revision, phase: Phase) -> Self {
        let bytes = self.as_bytes();
        let format = bytes.first().copied().unwrap_or(FORMAT_1);
        let rest = bytes.get(PHASE_AT + 1..).unwrap_or_default();
        Self::whole(join(&head(format, revision, phase), rest)).in_place_of(self)
    }

    /// The next revision of this started record.
    pub(crate) fn next(&self) -> Self {
        self.with_addition(self.revision().next(), Vec::new())
    }

    /// The next revision, with one more step. `nested` names the steps that it asked for.
    pub(crate) fn with_step(&self, name: &str, value: &[u8], nested: &[Box<str>]) -> Self {
        let mut step = Vec::with_capacity(name.len() + value.len() + 8);
        steps::write_step(&mut step, name, value, nested);
        self.with_addition(self.revision().next(), step)
    }

    /// This unfinished record, with one more mark.
    pub(crate) fn with_mark(&self, mark: Mark<'_>) -> Self {
        let mut bytes = Vec::new();
        mark.write(&mut bytes);
        self.with_addition(self.revision(), bytes)
    }

    fn with_addition(&self, revision: Revision, added: Vec<u8>) -> Self {
        Self {
            bytes: self.bytes.with_addition(revision, added),
            opened_by: self.opened_by,
        }
    }

    /// `None` if it has finished, or cannot be read.
    pub(crate) fn progress(&self) -> Option<Progress<'_>> {
        self.decode().ok()?.progress()
    }

    /// None, if it has no [progress](Self::progress).
    pub(crate) fn steps(&self) -> Steps<'_> {
        self.progress().unwrap_or_default().steps
    }

    /// Whether its request is being taken back.
    pub(crate) fn is_undoing(&self) -> bool {
        self.kind() == Some(UNDOING)
    }

    /// The final reply of a request that has yet to finish.
    pub(crate) fn final_reply(&self) -> Option<StoredResponse<'_>> {
        // Most records can have none, and are not decoded.
        self.kind().filter(|kind| *kind == RESUMABLE)?;
        self.steps().final_reply()
    }

    pub(crate) fn has_reply(&self) -> bool {
        matches!(self.kind(), Some(RESUMABLE | UNDOING)) && self.steps().replies().next().is_some()
    }

    fn kind(&self) -> Option<u8> {
        RecordHead::read(&mut Reader(self.bytes.base()))?.kind
    }

    /// Whether it was made from `old` by adding at the end, so that a store need only be sent the
    /// addition.
    pub(crate) fn extends(&self, old: &Self) -> bool {
        self.bytes.descend_from(&old.bytes)
    }

    /// Its format and revision, and then what follows its first `kept` bytes.
    #[cfg(any(feature = "redis", feature = "postgres"))]
    pub(crate) fn addition(&self, kept: usize) -> Vec<u8> {
        self.bytes.front_and_bytes_from(kept)
    }

    /// Whatever replaces an encrypted record is encrypted too, even by a process that only
    /// decrypts.
    pub(crate) fn in_place_of(self, old: &Self) -> Self {
        Self {
            opened_by: old.opened_by,
            ..self
        }
    }

    pub(crate) fn decode(&self) -> Result<Contents<'_>, Unreadable> {
        self.decode_from(self.as_bytes())
    }

    /// Decodes it as it was before this process added to it. The cost does not grow with what was
    /// added, but the result lacks those steps and marks, and has the revision of that time.
    pub(crate) fn decode_base(&self) -> Result<Contents<'_>, Unreadable> {
        self.decode_from(self.bytes.base())
    }

    fn decode_from<'a>(&self, bytes: &'a [u8]) -> Result<Contents<'a>, Unreadable> {
        let has_phase = || {
            bytes
                .get(PHASE_AT)
                .is_some_and(|byte| Phase::from_byte(*byte).is_some())
        };
        match bytes.split_first() {
            Some((&FORMAT_2, _)) if self.sealed().is_some() => Err(Unreadable::Sealed),
            Some((&format, _))
                if matches!(format, FORMAT_1 | FORMAT_2 | FORMAT_4) || self.is_undoing() =>
            {
                Contents::read(Reader(bytes)).ok_or(Unreadable::Damaged)
            }
            Some((&version, _)) if version > FORMAT_2 && (version < FIRST_TEXT || has_phase()) => {
                Err(Unreadable::NewerFormat(version))
            }
            _ => Err(Unreadable::Damaged),
        }
    }

    /// The fingerprint, if the record is sound as far as that.
    pub(crate) fn fingerprint(&self) -> Option<Fingerprint> {
        let mut reader = Reader(self.bytes.base());
        RecordHead::read(&mut reader).filter(|head| head.kind != Some(SEALED))?;
        reader.array().map(Fingerprint)
    }
}

/// Allocates once, and copies `tail`, which may be a large body, once.
fn join(head: &[u8], tail: &[u8]) -> Arc<[u8]> {
    let mut bytes: Arc<[u8]> = std::iter::repeat_n(0, head.len() + tail.len()).collect();
    let (front, back) = Arc::make_mut(&mut bytes).split_at_mut(head.len());
    front.copy_from_slice(head);
    back.copy_from_slice(tail);
    bytes
}

impl PartialEq for Record {
    fn eq(&self, other: &Self) -> bool {
        self.as_bytes() == other.as_bytes()
    }
}

impl Eq for Record {}

impl Hash for Record {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_bytes().hash(state);
    }
}

impl AsRef<[u8]> for Record {
    fn as_ref(&self) -> &[u8] {
        self.as_bytes()
    }
}

/// Leaves the contents out: they may be a response body.
impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Record")
            .field("revision", &self.revision())
            .field("len", &self.size())
            .finish_non_exhaustive()
    }
}

/// What every record starts with.
struct RecordHead {
    format: u8,
    revision: Revision,
    phase: Phase,
    kind: Option<u8>,
}

impl RecordHead {
    fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let format = reader.byte()?;
        let revision = Revision::read(reader)?;
        let phase = Phase::from_byte(reader.byte()?)?;
        let has_kind = format != FORMAT_1 && (format != FORMAT_4 || phase.is_unfinished());
        let kind = if has_kind { Some(reader.byte()?) } else { None };
        let is_known = matches!(
            (format, kind),
            (_, None)
                | (FORMAT_2, Some(RESUMABLE | SEALED))
                | (FORMAT_3, Some(UNDOING))
                | (FORMAT_4, Some(RESUMABLE | UNDOING | NO_PARAMETERS))
        );
        is_known.then_some(Self {
            format,
            revision,
            phase,
            kind,
        })
    }
}

fn head(format: u8, revision: Revision, phase: Phase) -> Buffer {
    let mut head = Buffer::new();
    head.push(format);
    head.put(&revision.to_bytes());
    head.push(phase as u8);
    head
}
