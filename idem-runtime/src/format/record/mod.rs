//! The record: all that a store keeps for one key. `docs/formats.md` has the layout.

#[cfg(feature = "encryption")]
mod cipher;
mod contents;
mod resumption;
mod revision;
mod sealed;

use std::{fmt, sync::Arc, time::Duration};

#[cfg(feature = "encryption")]
pub(crate) use self::cipher::Cipher;
pub use self::revision::Revision;
pub(crate) use self::{
    contents::{Contents, Detail, Progress, StoredResponse},
    resumption::Resumption,
    revision::Token,
};
use super::{
    fingerprint::Fingerprint,
    wire::{Buffer, Reader, Sink},
};

/// The first bytes of formats 1 and 2. A record is of format 2 only if it needs to be.
const FORMAT_1: u8 = 1;
const FORMAT_2: u8 = 2;
/// The kinds of format 2, which follow the phase.
const RESUMABLE: u8 = 0;
const SEALED: u8 = 1;
/// A first byte from here on is more likely another program's text than a version of ours.
const FIRST_TEXT: u8 = b' ';
/// Where the phase byte sits: after the version and the revision.
const PHASE_AT: usize = 1 + Revision::LEN;
/// Outlasts TCP's retransmission of a delayed claim.
pub(crate) const VACANT_LIFE: Duration = Duration::from_mins(20);

/// The bytes that a [`Store`](crate::store::Store) keeps for one key. Cheap to clone.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Record(Arc<[u8]>);

/// How far a key has got. The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Phase {
    Started = 1,
    Failed = 2,
    Unknown = 3,
    Completed = 4,
    /// Completed, with a response too large or too broken to keep.
    NotStored = 5,
    /// A claim that was given back, or forgotten. It counts as no record, and stays only to stop a delayed copy
    /// of that claim from landing.
    Vacant = 6,
}

impl Phase {
    fn from_byte(byte: u8) -> Option<Self> {
        [Self::Started, Self::Failed, Self::Unknown, Self::Completed, Self::NotStored, Self::Vacant]
            .into_iter()
            .find(|phase| *phase as u8 == byte)
    }
}

/// Why a record cannot be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unreadable {
    /// A later version of idem wrote it, in the format of this number.
    #[error("the record has format {0}, which is newer than this version of idem: use a later version")]
    NewerFormat(u8),
    /// No version of idem wrote these bytes.
    #[error("the record is damaged: find out what happened, and then release or resolve it with --force")]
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
        Self(bytes.into())
    }

    /// The bytes to store.
    #[must_use]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The revision that [`Store::replace`](crate::store::Store::replace) compares.
    #[must_use]
    pub fn revision(&self) -> Revision {
        Revision::read(&mut Reader(self.0.get(1..).unwrap_or_default())).unwrap_or(Token(0).first())
    }

    /// What stands for no record, for [`VACANT_LIFE`].
    pub(crate) fn vacant(token: Token) -> Self {
        let (revision, fingerprint) = (token.last(), Fingerprint([0; 16]));
        Contents { revision, phase: Phase::Vacant, fingerprint, detail: Detail::Nothing }.encode()
    }

    pub(crate) fn is_vacant(&self) -> bool {
        self.0.get(PHASE_AT) == Some(&(Phase::Vacant as u8))
    }

    /// What stands under a folded header's text: an attempt numbered 0, whose lease never lapses.
    pub(crate) fn reservation(token: Token, fingerprint: Fingerprint) -> Self {
        let (revision, detail) = (token.first(), Detail::Unfinished(Progress::default()));
        Contents { revision, phase: Phase::Started, fingerprint, detail }.encode()
    }

    /// This unfinished record in another unfinished phase, steps included.
    pub(crate) fn with_phase(&self, revision: Revision, phase: Phase) -> Self {
        let format = self.0.first().copied().unwrap_or(FORMAT_1);
        Self::join(&head(format, revision, phase), self.0.get(PHASE_AT + 1..).unwrap_or_default())
    }

    /// As [`with_phase`](Self::with_phase), with another resumption or none.
    pub(crate) fn with_resumption(
        &self,
        revision: Revision,
        phase: Phase,
        resumption: Option<Resumption<'_>>,
    ) -> Self {
        match self.decode() {
            Ok(Contents { fingerprint, detail: Detail::Unfinished(progress), .. }) => {
                let detail = Detail::Unfinished(Progress { resumption, ..progress });
                Contents { revision, phase, fingerprint, detail }.encode()
            }
            _ => self.with_phase(revision, phase),
        }
    }

    /// The next revision of this started record, with one more step.
    pub(crate) fn with_step(&self, name: &str, value: &[u8]) -> Self {
        let mut step = Buffer::new();
        step.put_field(name.as_bytes());
        step.put_field(value);
        Self::join(&self.with_phase(self.revision().next(), Phase::Started).0, &step)
    }

    pub(crate) fn decode(&self) -> Result<Contents<'_>, Unreadable> {
        let has_phase = || self.0.get(PHASE_AT).is_some_and(|byte| Phase::from_byte(*byte).is_some());
        match self.0.split_first() {
            Some((&FORMAT_2, _)) if self.sealed().is_some() => Err(Unreadable::Sealed),
            Some((&FORMAT_1 | &FORMAT_2, _)) => Contents::read(Reader(&self.0)).ok_or(Unreadable::Damaged),
            Some((&version, _)) if version > FORMAT_2 && (version < FIRST_TEXT || has_phase()) => {
                Err(Unreadable::NewerFormat(version))
            }
            _ => Err(Unreadable::Damaged),
        }
    }

    /// The fingerprint, if the record is sound as far as that.
    pub(crate) fn fingerprint(&self) -> Option<Fingerprint> {
        let mut reader = Reader(&self.0);
        Head::read(&mut reader).filter(|head| matches!(head.kind, None | Some(RESUMABLE)))?;
        reader.array().map(Fingerprint)
    }

    /// Allocates once, and copies `tail`, which may be a large body, once.
    fn join(head: &[u8], tail: &[u8]) -> Self {
        let mut bytes: Arc<[u8]> = std::iter::repeat_n(0, head.len() + tail.len()).collect();
        let (front, back) = Arc::make_mut(&mut bytes).split_at_mut(head.len());
        front.copy_from_slice(head);
        back.copy_from_slice(tail);
        Self(bytes)
    }
}

impl AsRef<[u8]> for Record {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// Leaves the contents out: they may be a response body.
impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Record").field("revision", &self.revision()).field("len", &self.0.len()).finish()
    }
}

/// What every record starts with.
struct Head {
    revision: Revision,
    phase: Phase,
    /// `None` in format 1.
    kind: Option<u8>,
}

impl Head {
    fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let format = reader.byte().filter(|format| matches!(*format, FORMAT_1 | FORMAT_2))?;
        let (revision, phase) = (Revision::read(reader)?, Phase::from_byte(reader.byte()?)?);
        Some(Self { revision, phase, kind: if format == FORMAT_2 { Some(reader.byte()?) } else { None } })
    }
}

fn head(format: u8, revision: Revision, phase: Phase) -> Buffer {
    let mut head = Buffer::new();
    head.push(format);
    head.put(&revision.to_bytes());
    head.push(phase as u8);
    head
}
