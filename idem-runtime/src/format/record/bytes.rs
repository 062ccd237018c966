//! A record's bytes in memory, which a step can add to without copying what is there.

use std::sync::{Arc, OnceLock};

use super::{PHASE_AT, Revision};

/// The format and the revision, which are the only bytes that an addition changes.
type Front = [u8; PHASE_AT];

#[derive(Clone)]
pub(crate) enum RecordBytes {
    Whole(Arc<[u8]>),
    Extended(Arc<Extended>),
}

/// A whole record and a list of additions, both shared with the versions before and after this one.
pub(crate) struct Extended {
    front: Front,
    base: Arc<[u8]>,
    newest: Option<Arc<Addition>>,
    len: usize,
    /// Made only when somebody needs the bytes in one piece.
    joined: OnceLock<Box<[u8]>>,
}

struct Addition {
    bytes: Box<[u8]>,
    before: Option<Arc<Addition>>,
}

/// Frees the list in a loop, since recursion would overflow the stack after many steps.
impl Drop for Addition {
    fn drop(&mut self) {
        let mut next = self.before.take();
        while let Some(mut addition) = next.and_then(Arc::into_inner) {
            next = addition.before.take();
        }
    }
}

impl RecordBytes {
    pub fn len(&self) -> usize {
        match self {
            Self::Whole(bytes) => bytes.len(),
            Self::Extended(extended) => extended.len,
        }
    }

    #[inline]
    pub fn joined(&self) -> &[u8] {
        match self {
            Self::Whole(bytes) => bytes,
            Self::Extended(extended) => extended
                .joined
                .get_or_init(|| self.front_and_bytes_from(PHASE_AT).into()),
        }
    }

    /// The record as it was before any addition. It has every field but the later steps and the
    /// revision.
    pub(super) fn base(&self) -> &Arc<[u8]> {
        match self {
            Self::Whole(bytes) => bytes,
            Self::Extended(extended) => &extended.base,
        }
    }

    pub(super) fn front(&self) -> &[u8] {
        match self {
            Self::Whole(bytes) => bytes.get(..PHASE_AT).unwrap_or(bytes),
            Self::Extended(extended) => &extended.front,
        }
    }

    /// These bytes under `revision`, with `added` at their end.
    pub(super) fn with_addition(&self, revision: Revision, added: Vec<u8>) -> Self {
        let mut front = [self.front().first().copied().unwrap_or_default(); PHASE_AT];
        front[1..].copy_from_slice(&revision.to_bytes());
        let len = self.len() + added.len();
        let mut newest = self.newest().cloned();
        if !added.is_empty() {
            newest = Some(Arc::new(Addition {
                bytes: added.into(),
                before: newest,
            }));
        }
        let base = self.base().clone();
        Self::Extended(Arc::new(Extended {
            front,
            base,
            newest,
            len,
            joined: OnceLock::new(),
        }))
    }

    /// Whether these bytes were made from `old` by additions alone.
    pub(super) fn descend_from(&self, old: &Self) -> bool {
        let has = |wanted| {
            self.additions()
                .any(|addition| Arc::ptr_eq(addition, wanted))
        };
        Arc::ptr_eq(self.base(), old.base()) && old.newest().is_none_or(has)
    }

    /// The front, and then every byte from the offset `start`. It visits no addition that lies
    /// before that.
    pub(super) fn front_and_bytes_from(&self, start: usize) -> Vec<u8> {
        let newest_first = self
            .additions()
            .map(|addition| &*addition.bytes)
            .chain([&**self.base()]);
        let mut left = self.len().saturating_sub(start);
        let mut pieces: Vec<_> = newest_first
            .map_while(|piece| {
                let wanted = (left > 0).then(|| &piece[piece.len().saturating_sub(left)..])?;
                left -= wanted.len();
                Some(wanted)
            })
            .collect();
        pieces.push(self.front());
        pieces.reverse();
        pieces.concat()
    }

    fn newest(&self) -> Option<&Arc<Addition>> {
        match self {
            Self::Whole(_) => None,
            Self::Extended(extended) => extended.newest.as_ref(),
        }
    }

    /// Newest first.
    fn additions(&self) -> impl Iterator<Item = &Arc<Addition>> {
        std::iter::successors(self.newest(), |addition| addition.before.as_ref())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::record::Token;

    #[test]
    fn every_version_has_the_bytes_that_copying_would_give() {
        let mut rng = fastrand::Rng::with_seed(1);
        let first: Vec<u8> = (0..40).collect();
        let mut versions = vec![(RecordBytes::Whole(first.clone().into()), first)];
        for _ in 0..300 {
            let (old, old_copy) = versions[rng.usize(..versions.len())].clone();
            let revision = Token(rng.u64(..)).first();
            let added: Vec<u8> = (0..rng.usize(..4)).map(|_| rng.u8(..)).collect();
            let copy = [
                &old_copy[..1],
                &revision.to_bytes(),
                &old_copy[PHASE_AT..],
                &added,
            ]
            .concat();
            let new = old.with_addition(revision, added);

            let start = rng.usize(PHASE_AT..=copy.len());
            assert_eq!(
                new.front_and_bytes_from(start),
                [&copy[..PHASE_AT], &copy[start..]].concat()
            );
            assert_eq!((new.len(), new.joined()), (copy.len(), &copy[..]));
            assert!(new.descend_from(&old));
            for (_, other) in versions.iter().filter(|(other, _)| new.descend_from(other)) {
                assert!(copy[PHASE_AT..].starts_with(&other[PHASE_AT..]));
            }
            versions.push((new, copy));
        }
    }

    #[test]
    fn a_long_list_is_freed_without_recursion() {
        let first = RecordBytes::Whole([0; 20].into());
        let last = (0..500_000).fold(first, |bytes, _| {
            bytes.with_addition(Token(1).first(), vec![1])
        });
        assert_eq!(last.len(), 500_020);
    }
}
