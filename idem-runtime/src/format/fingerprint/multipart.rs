//! Multipart bodies: each part as it was sent, without the boundary between them.

use memchr::memmem;
use sha2::{Digest, Sha256};

use crate::format::wire::Sink;

/// `None` unless every use of the boundary is a well-formed delimiter, and the last one closes.
pub(super) fn digest(boundary: &[u8], body: &[u8]) -> Option<[u8; 32]> {
    let delimiter = [b"\r\n--", boundary].concat();
    let next_part = memmem::Finder::new(&delimiter);
    let dashed = &delimiter[2..];
    let mut hasher = Sha256::new();

    let (preamble, rest) = body.split_at(memmem::find(body, dashed)?);
    if !preamble.is_empty() && !preamble.ends_with(b"\r\n") {
        return None;
    }
    hasher.put_field(preamble);

    let mut rest = &rest[dashed.len()..];
    while let Some(part) = rest.strip_prefix(b"\r\n") {
        let end = next_part.find(part)?;
        hasher.put_field(&part[..end]);
        rest = &part[end + delimiter.len()..];
    }
    let epilogue = rest.strip_prefix(b"--")?;
    hasher.put_field(epilogue.strip_suffix(b"\r\n").unwrap_or(epilogue));
    Some(hasher.finalize().into())
}
