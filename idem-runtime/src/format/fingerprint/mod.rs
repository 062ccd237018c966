//! Whether two requests mean the same. Fingerprints are stored: `docs/internals/formats.md` has the
//! layout.
//!
//! Each parser here either writes one spelling for all that mean the same, or gives up, and then
//! the raw bytes count. None uses `serde_json`, whose features another crate could change.

pub(crate) mod form;
mod json;
mod media;
mod multipart;

use sha2::{Digest, Sha256};

use self::media::{Format, MediaType};
use crate::format::wire::{Sink, digest};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Fingerprint(pub [u8; 16]);

/// What stands for a request's body.
#[derive(Clone, Copy)]
pub(crate) enum Payload<'a> {
    Body {
        content_type: &'a [u8],
        bytes: &'a [u8],
    },
    /// The JSON of a `fingerprint` expression, or of a job's payload.
    Value(&'a [u8]),
}

/// Goes before each part, so that no two kinds can collide. The numbers are stored.
#[derive(Clone, Copy)]
enum Tag {
    Raw = 0,
    Parsed = 1,
    Value = 2,
}

impl Fingerprint {
    pub fn of_request(method: &str, path: &str, query: &str, payload: Payload<'_>) -> Self {
        let mut hasher = Sha256::new_with_prefix(b"H");
        hasher.put_field(method.as_bytes());
        hasher.put_field(path.as_bytes());
        put_parsed(
            &mut hasher,
            query.as_bytes(),
            form::canonical(query.as_bytes()).as_deref(),
        );
        Self::finish(hasher, payload)
    }

    pub fn of_job(json: &[u8]) -> Self {
        Self::finish(Sha256::new_with_prefix(b"J"), Payload::Value(json))
    }

    /// What is stored wherever the key is not. Without the key, nobody can test a guess at the body
    /// against it.
    pub fn keyed(self, key: &str) -> Self {
        let mut hasher = Sha256::new_with_prefix(b"K");
        hasher.put(&self.0);
        hasher.put_field(key.as_bytes());
        Self(digest(hasher))
    }

    fn finish(mut hasher: Sha256, payload: Payload<'_>) -> Self {
        match payload {
            Payload::Body {
                content_type,
                bytes,
            } => put_body(&mut hasher, content_type, bytes),
            Payload::Value(json) => {
                hasher.put(&[Tag::Value as u8]);
                put_parsed(&mut hasher, json, json::canonical(json).as_deref());
            }
        }
        Self(digest(hasher))
    }
}

fn put_body(hasher: &mut Sha256, content_type: &[u8], bytes: &[u8]) {
    // The commonest by far, so its canonical form is spelled out.
    if content_type == b"application/json" {
        put_parsed(hasher, content_type, Some(b"\x10application/json"));
        return put_parsed(hasher, bytes, json::canonical(bytes).as_deref());
    }
    let media = MediaType::parse(content_type);
    put_parsed(
        hasher,
        content_type,
        media.as_ref().map(|media| &media.canonical[..]),
    );
    match media.map_or(Format::Opaque, |media| media.format) {
        Format::Json => put_parsed(hasher, bytes, json::canonical(bytes).as_deref()),
        Format::Form => put_parsed(hasher, bytes, form::canonical(bytes).as_deref()),
        Format::Multipart { boundary } => {
            let parts = multipart::digest(&boundary, bytes);
            // The boundary is in doubt too, if it does not split the body.
            if parts.is_none() {
                put_parsed(hasher, &boundary, None);
            }
            put_parsed(hasher, bytes, parts.as_ref().map(|digest| &digest[..]));
        }
        Format::Opaque => put_parsed(hasher, bytes, None),
    }
}

fn put_parsed(hasher: &mut Sha256, raw: &[u8], parsed: Option<&[u8]>) {
    let (tag, bytes) = parsed.map_or((Tag::Raw, raw), |parsed| (Tag::Parsed, parsed));
    hasher.put(&[tag as u8]);
    hasher.put_field(bytes);
}

/// A name's first bytes, which settle most of a sort's comparisons without a look at the rest.
fn prefix(name: &[u8]) -> u64 {
    match name.first_chunk() {
        Some(first) => u64::from_be_bytes(*first),
        None => name
            .iter()
            .rev()
            .fold(0, |prefix, byte| prefix >> 8 | u64::from(*byte) << 56),
    }
}

#[cfg(test)]
mod tests;
