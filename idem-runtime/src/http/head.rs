//! The options that apply to a request's head, as a type.
//!
//! They are needed before the last extractor consumes the request, and aide sees only types, so
//! they cannot wait for the handler's future as the [others](super::options) do.

use std::marker::PhantomData;

use axum::http::{HeaderMap, HeaderName, HeaderValue, header::GetAll};

pub trait Head: 'static {
    const KEY_HEADER: Option<&'static str>;
    const KEY_REQUIRED: bool = true;
    const FINGERPRINTS_BODY: bool = true;
    const IS_MIDDLEWARE: bool = false;
    const RESUMES: bool = false;

    fn values(headers: &HeaderMap) -> Option<GetAll<'_, HeaderValue>> {
        Self::KEY_HEADER.map(|name| headers.get_all(name))
    }
}

/// Neither `header` nor `key`.
pub struct DefaultHeader;

impl Head for DefaultHeader {
    const KEY_HEADER: Option<&'static str> = Some("Idempotency-Key");

    fn values(headers: &HeaderMap) -> Option<GetAll<'_, HeaderValue>> {
        // Spares parsing the name for each request.
        static NAME: HeaderName = HeaderName::from_static("idempotency-key");
        Some(headers.get_all(&NAME))
    }
}

/// `header = ".."`: the name's bytes, sixteen to a parameter, padded with zeros.
///
/// A const parameter cannot be a string. Nor can the attribute declare a type for the name, since a
/// handler may stand in an `impl` block.
pub struct Header<const A: u128, const B: u128 = 0, const C: u128 = 0, const D: u128 = 0>;

impl<const A: u128, const B: u128, const C: u128, const D: u128> Header<A, B, C, D> {
    const PADDED: &[[u8; 16]] = &[
        A.to_be_bytes(),
        B.to_be_bytes(),
        C.to_be_bytes(),
        D.to_be_bytes(),
    ];
}

impl<const A: u128, const B: u128, const C: u128, const D: u128> Head for Header<A, B, C, D> {
    const KEY_HEADER: Option<&'static str> = Some(unpadded(Self::PADDED.as_flattened()));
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

impl Head for Expression {
    const KEY_HEADER: Option<&'static str> = None;
}

/// `optional`
pub struct Optional<H>(PhantomData<H>);

impl<H: Head> Head for Optional<H> {
    const KEY_HEADER: Option<&'static str> = H::KEY_HEADER;
    const KEY_REQUIRED: bool = false;
    const FINGERPRINTS_BODY: bool = H::FINGERPRINTS_BODY;

    fn values(headers: &HeaderMap) -> Option<GetAll<'_, HeaderValue>> {
        H::values(headers)
    }
}

/// `fingerprint = ..`
pub struct OwnFingerprint<H>(PhantomData<H>);

impl<H: Head> Head for OwnFingerprint<H> {
    const KEY_HEADER: Option<&'static str> = H::KEY_HEADER;
    const KEY_REQUIRED: bool = H::KEY_REQUIRED;
    const FINGERPRINTS_BODY: bool = false;

    fn values(headers: &HeaderMap) -> Option<GetAll<'_, HeaderValue>> {
        H::values(headers)
    }
}

/// The attribute is on a middleware. It is the outermost of these wrappers.
pub struct Middleware<H>(PhantomData<H>);

impl<H: Head> Head for Middleware<H> {
    const KEY_HEADER: Option<&'static str> = H::KEY_HEADER;
    const KEY_REQUIRED: bool = H::KEY_REQUIRED;
    const FINGERPRINTS_BODY: bool = H::FINGERPRINTS_BODY;
    const IS_MIDDLEWARE: bool = true;

    fn values(headers: &HeaderMap) -> Option<GetAll<'_, HeaderValue>> {
        H::values(headers)
    }
}

/// `on_crash = resume`, which a middleware cannot have. It too is the outermost.
pub struct Resumes<H>(PhantomData<H>);

impl<H: Head> Head for Resumes<H> {
    const KEY_HEADER: Option<&'static str> = H::KEY_HEADER;
    const KEY_REQUIRED: bool = H::KEY_REQUIRED;
    const FINGERPRINTS_BODY: bool = H::FINGERPRINTS_BODY;
    const RESUMES: bool = true;

    fn values(headers: &HeaderMap) -> Option<GetAll<'_, HeaderValue>> {
        H::values(headers)
    }
}
