//! Seals a record or a step's row, and opens it again.

use std::sync::Arc;

use chacha20poly1305::{AeadInOut, KeyInit, XChaCha20Poly1305};
use sha2::{Digest, Sha256};

use super::{FORMAT_2, Record, SEALED, head, join};
use crate::format::{
    id::RecordId,
    row::{self, RowId},
    wire::{Buffer, Reader, Sink, millis},
};

const TAG_LEN: usize = 16;

/// One key, and the secret from which its nonces come.
#[derive(Clone)]
pub(crate) struct Cipher(XChaCha20Poly1305, [u8; 32]);

impl Cipher {
    pub fn new(key: [u8; 32]) -> Self {
        Self(
            XChaCha20Poly1305::new(&key.into()),
            Sha256::new_with_prefix(b"N")
                .chain_update(key)
                .finalize()
                .into(),
        )
    }

    /// A keyed hash of what is to be sealed. So two texts never share one, even in a cloned
    /// process, and a record that is written again has the same bytes.
    pub fn nonce(&self, id: &[u8], plain: &[u8]) -> [u8; 24] {
        let mut hasher = Sha256::new_with_prefix(self.1);
        hasher.put_field(id);
        hasher.put_field(plain);
        let hash = hasher.finalize();
        std::array::from_fn(|at| hash[at])
    }

    /// `None` if `plain` does not decode, or is over the cipher's limit of 256 GiB.
    pub fn seal(&self, id: RecordId, plain: &Record, nonce: [u8; 24]) -> Option<Record> {
        let contents = plain.decode().ok()?;
        let progress = contents.progress().unwrap_or_default();
        let mut front = head(FORMAT_2, contents.revision, contents.phase);
        front.put_byte(SEALED);
        front.put_number(progress.attempt.into());
        front.put_number(millis(progress.kept));
        let associated = associated(id, &front);
        front.put(&nonce);
        let tag_at = front.len();
        front.put(&[0; TAG_LEN]);

        let mut sealed = join(&front, plain.as_bytes());
        let (tag, text) = Arc::make_mut(&mut sealed)[tag_at..].split_at_mut(TAG_LEN);
        tag.copy_from_slice(
            &self
                .0
                .encrypt_inout_detached(&nonce.into(), &associated, text.into())
                .ok()?,
        );
        Some(Record::whole(sealed))
    }

    /// `None` unless this key sealed these very bytes for this id.
    pub fn open(&self, id: RecordId, record: &Record) -> Option<Record> {
        let sealed = record.sealed()?;
        let associated = associated(id, sealed.clear);
        let mut plain = Arc::<[u8]>::from(sealed.ciphertext);
        let text = Arc::make_mut(&mut plain).into();
        self.0
            .decrypt_inout_detached(&sealed.nonce.into(), &associated, text, &sealed.tag.into())
            .ok()?;
        Some(Record::whole(plain))
    }

    pub fn seal_row(&self, id: RowId, json: &[u8], nonce: [u8; 24]) -> Option<Vec<u8>> {
        let mut text = json.to_vec();
        let tag = self
            .0
            .encrypt_inout_detached(&nonce.into(), id.as_bytes(), text.as_mut_slice().into())
            .ok()?;
        Some([&[row::SEALED][..], &nonce, &tag, &text].concat())
    }

    pub fn open_row(&self, id: RowId, result: &[u8]) -> Option<Vec<u8>> {
        let mut reader = Reader(result.strip_prefix(&[row::SEALED])?);
        let nonce = reader.array::<24>()?;
        let tag = reader.array::<TAG_LEN>()?;
        let mut json = reader.0.to_vec();
        let text = json.as_mut_slice().into();
        self.0
            .decrypt_inout_detached(&nonce.into(), id.as_bytes(), text, &tag.into())
            .ok()?;
        Some(json)
    }
}

fn associated(id: RecordId, clear: &[u8]) -> Buffer {
    let mut associated = Buffer::from_slice(id.as_bytes());
    associated.put(clear);
    associated
}
