//! The encryption keys, through which every record passes on its way to and from the store.

#![cfg_attr(
    not(feature = "encryption"),
    expect(unused_variables, clippy::unused_self, clippy::unnecessary_wraps)
)]

use std::borrow::Cow;
#[cfg(feature = "encryption")]
use std::sync::Arc;

use super::{Record, StoreError};
use crate::format::id::RecordId;
#[cfg(feature = "encryption")]
use crate::format::record::Cipher;

#[derive(Clone, Default)]
pub(crate) struct Keys {
    /// `None` costs a request nothing to clone.
    #[cfg(feature = "encryption")]
    ring: Option<Arc<Ring>>,
}

#[cfg(feature = "encryption")]
#[derive(Clone, Default)]
struct Ring {
    /// They are tried in this order.
    ciphers: Vec<Cipher>,
    first_seals: bool,
}

impl Keys {
    /// A key that sealed before this call still opens.
    #[cfg(feature = "encryption")]
    pub fn seal_with(&mut self, key: [u8; 32]) {
        let ring = Arc::make_mut(self.ring.get_or_insert_default());
        ring.ciphers.insert(0, Cipher::new(key));
        ring.first_seals = true;
    }

    #[cfg(feature = "encryption")]
    pub fn also_open_with(&mut self, key: [u8; 32]) {
        Arc::make_mut(self.ring.get_or_insert_default()).ciphers.push(Cipher::new(key));
    }

    /// What to store for `record`.
    pub fn seal<'a>(&self, id: RecordId, record: &'a Record) -> Result<Cow<'a, Record>, StoreError> {
        #[cfg(feature = "encryption")]
        if let Some(ring) = &self.ring
            && let Some(key) = ring.first_seals.then_some(0).or(record.opened_by)
            && let Some(cipher) = ring.ciphers.get(usize::from(key))
        {
            let sealed = cipher.seal(id, record, rand::random());
            return sealed
                .map(Cow::Owned)
                .ok_or_else(|| StoreError::not_applied("the record cannot be encrypted"));
        }
        Ok(Cow::Borrowed(record))
    }

    /// A record that no key opens stays as it is, and says so when it is decoded.
    pub fn open(&self, id: RecordId, record: Record) -> Record {
        #[cfg(feature = "encryption")]
        if let Some(ring) = &self.ring {
            for (key, cipher) in (0..=u16::MAX).zip(&ring.ciphers) {
                if let Some(mut opened) = cipher.open(id, &record) {
                    opened.opened_by = Some(key);
                    return opened;
                }
            }
        }
        record
    }
}
