//! The encryption keys, through which every record and every step's row passes on its way in and
//! out.

#![cfg_attr(
    not(feature = "encryption"),
    expect(unused_variables, clippy::unused_self, clippy::unnecessary_wraps)
)]

use std::borrow::Cow;
#[cfg(feature = "encryption")]
use std::sync::Arc;

use super::{Record, StoreError};
#[cfg(feature = "encryption")]
use crate::format::record::Cipher;
use crate::format::{
    id::RecordId,
    row::{self, RowId, UnreadableRow},
};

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
        Arc::make_mut(self.ring.get_or_insert_default())
            .ciphers
            .push(Cipher::new(key));
    }

    #[cfg(feature = "encryption")]
    fn sealing(&self, record: &Record) -> Option<&Cipher> {
        let ring = self.ring.as_ref()?;
        ring.ciphers.get(usize::from(
            ring.first_seals.then_some(0).or(record.opened_by)?,
        ))
    }

    /// What to store for `record`.
    pub fn seal<'a>(
        &self,
        id: RecordId,
        record: &'a Record,
    ) -> Result<Cow<'a, Record>, StoreError> {
        #[cfg(feature = "encryption")]
        if let Some(cipher) = self.sealing(record) {
            let sealed = cipher.seal(id, record, cipher.nonce(id.as_bytes(), record.as_bytes()));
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

    /// What to store for a step's result. It is encrypted if the request's `record` is.
    pub fn seal_row(&self, id: RowId, json: &[u8], record: &Record) -> Result<Vec<u8>, StoreError> {
        #[cfg(feature = "encryption")]
        if let Some(cipher) = self.sealing(record) {
            let sealed = cipher.seal_row(id, json, cipher.nonce(id.as_bytes(), json));
            return sealed.ok_or_else(|| StoreError::not_applied("the result cannot be encrypted"));
        }
        Ok(row::plain(json))
    }

    pub fn open_row(&self, id: RowId, result: &[u8]) -> Result<Vec<u8>, UnreadableRow> {
        #[cfg(feature = "encryption")]
        if let Some(json) = self
            .ring
            .iter()
            .flat_map(|ring| &ring.ciphers)
            .find_map(|key| key.open_row(id, result))
        {
            return Ok(json);
        }
        row::json(result).map(<[u8]>::to_vec)
    }
}
