//! A response in a record: which headers and trailers are kept, and how.

use axum::{
    body::Bytes,
    http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header},
    response::Response,
};

use super::{
    record::{Record, Unreadable},
    wire::{Buffer, Reader, Sink},
};

/// Content types that are stored as one byte: their position, counted from 1. A 0 is followed by a
/// name and a value. This list is part of the format.
const CONTENT_TYPES: [&str; 4] = [
    "application/json",
    "text/plain; charset=utf-8",
    "text/html; charset=utf-8",
    "application/octet-stream",
];
/// It stands between the headers and any trailers.
const TRAILERS: u8 = 127;

/// What follows a replayed body, as an extension of its response.
#[derive(Clone)]
pub(crate) struct Trailers(pub HeaderMap);

pub(crate) fn encode_headers(headers: &HeaderMap, with_cookies: bool) -> Buffer {
    let mut encoded = Buffer::new();
    for (name, value) in headers {
        let known = CONTENT_TYPES
            .iter()
            .position(|known| name == header::CONTENT_TYPE && value == known);
        if let Some(index) = known {
            encoded.put_number(index as u64 + 1);
        } else if is_replayed(name, with_cookies) && !is_named_by_connection(name, headers) {
            encoded.put_number(0);
            encoded.put_field(name.as_ref());
            encoded.put_field(value.as_bytes());
        }
    }
    encoded
}

/// Adds `trailers` to headers that have been encoded.
pub(crate) fn encode_trailers(encoded: &mut Buffer, trailers: &HeaderMap, with_cookies: bool) {
    encoded.put_byte(TRAILERS);
    encoded.put(&encode_headers(trailers, with_cookies));
}

fn is_replayed(name: &HeaderName, with_cookies: bool) -> bool {
    match name.as_str() {
        "set-cookie" => with_cookies,
        "date"
        | "connection"
        | "keep-alive"
        | "proxy-authenticate"
        | "proxy-authorization"
        | "proxy-connection"
        | "te"
        | "transfer-encoding"
        | "upgrade" => false,
        _ => true,
    }
}

fn is_named_by_connection(name: &HeaderName, headers: &HeaderMap) -> bool {
    let lists = headers.get_all(header::CONNECTION);
    let mut named = lists
        .iter()
        .flat_map(|list| list.as_bytes().split(|byte| *byte == b','));
    named.any(|named| named.trim_ascii().eq_ignore_ascii_case(name.as_ref()))
}

/// Reads as far as the trailers.
fn decode_headers(reader: &mut Reader<'_>) -> Option<HeaderMap> {
    let mut headers = HeaderMap::new();
    while reader.0.first().is_some_and(|byte| *byte != TRAILERS) {
        let (name, value) = match reader.number::<usize>()?.checked_sub(1) {
            Some(index) => (
                header::CONTENT_TYPE,
                HeaderValue::from_static(CONTENT_TYPES.get(index)?),
            ),
            None => (
                HeaderName::from_bytes(reader.field()?).ok()?,
                HeaderValue::from_bytes(reader.field()?).ok()?,
            ),
        };
        headers.try_append(name, value).ok()?;
    }
    Some(headers)
}

/// The response in a completed record. Its body shares the record's bytes.
pub(crate) fn decode(record: Record) -> Result<Response<Bytes>, Unreadable> {
    let stored = record.decode()?.response().ok_or(Unreadable::Damaged)?;
    let status = StatusCode::from_u16(stored.status).map_err(|_| Unreadable::Damaged)?;
    let mut reader = Reader(stored.headers);
    let headers = decode_headers(&mut reader).ok_or(Unreadable::Damaged)?;
    let trailers = reader
        .byte()
        .map(|_| decode_headers(&mut reader).ok_or(Unreadable::Damaged))
        .transpose()?;
    // The body is the record's last field.
    let start = record.as_bytes().len() - stored.body.len();
    let mut body = Bytes::from_owner(record);
    bytes::Buf::advance(&mut body, start);

    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    if let Some(trailers) = trailers {
        response.extensions_mut().insert(Trailers(trailers));
    }
    Ok(response)
}
