//! Where a handler's key comes from, as a type.
//!
//! The key is read before the last extractor consumes the request, and aide sees only types, so
//! this one option cannot wait for the handler's body as the others do.

use std::marker::PhantomData;

use axum::http::{HeaderMap, HeaderName, HeaderValue, header::GetAll};

pub trait KeySource: 'static {
    const HEADER: Option<&'static str>;
    const REQUIRED: bool = true;

    fn values(headers: &HeaderMap) -> Option<GetAll<'_, HeaderValue>> {
        Self::HEADER.map(|name| headers.get_all(name))
    }
}

/// Neither `header` nor `key`.
pub struct DefaultHeader;

impl KeySource for DefaultHeader {
    const HEADER: Option<&'static str> = Some("Idempotency-Key");

    fn values(headers: &HeaderMap) -> Option<GetAll<'_, HeaderValue>> {
        // Spares parsing the name for each request.
        static NAME: HeaderName = HeaderName::from_static("idempotency-key");
        Some(headers.get_all(&NAME))
    }
}

/// `header = ".."`: the name's bytes, sixteen to a parameter, padded with zeros.
pub struct Header<const A: u128, const B: u128 = 0, const C: u128 = 0, const D: u128 = 0>;

impl<const A: u128, const B: u128, const C: u128, const D: u128> Header<A, B, C, D> {
    const PADDED: &[[u8; 16]] = &[A.to_be_bytes(), B.to_be_bytes(), C.to_be_bytes(), D.to_be_bytes()];
}

impl<const A: u128, const B: u128, const C: u128, const D: u128> KeySource for Header<A, B, C, D> {
    const HEADER: Option<&'static str> = Some(unpadded(Self::PADDED.as_flattened()));
}

const fn unpadded(mut bytes: &[u8]) -> &str {
    while let [rest @ .., 0] = bytes {
        bytes = rest;
    }
    match std::str::from_utf8(bytes) {
        Ok(name) => name,
        Err(_) => panic!("the attribute writes only ASCII names"),
    }
}

/// `key = ..`
pub struct Expression;

impl KeySource for Expression {
    const HEADER: Option<&'static str> = None;
}

/// `optional`
pub struct Optional<K>(PhantomData<K>);

impl<K: KeySource> KeySource for Optional<K> {
    const HEADER: Option<&'static str> = K::HEADER;
    const REQUIRED: bool = false;
}
