//! The W3C `traceparent` header, which joins a resumed attempt to its first request's trace.

use axum::http::{HeaderMap, HeaderName, HeaderValue};

static NAME: HeaderName = HeaderName::from_static("traceparent");
/// The lengths of the version, the trace's id, the parent's id and the flags.
const FIELDS: [usize; 4] = [2, 32, 16, 2];

pub(super) fn header(headers: &HeaderMap) -> Option<HeaderValue> {
    headers.get(&NAME).cloned()
}

/// Its four fields, without any that a later version adds. A client wrote it, so nothing else may
/// reach the store or a log.
pub(super) fn well_formed(header: &HeaderValue) -> Option<&str> {
    let text = header.to_str().ok()?;
    let mut fields = text.split('-');
    let is_hex = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    let has_next =
        |len| (fields.next()).is_some_and(|it| it.len() == len && it.bytes().all(is_hex));
    let len = FIELDS.iter().sum::<usize>() + FIELDS.len() - 1;
    FIELDS.into_iter().all(has_next).then(|| text.get(..len))?
}
