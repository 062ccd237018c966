//! gRPC answers every call with a 200, and puts the real status in a header or a trailer.

use axum::http::{HeaderMap, HeaderName, header::CONTENT_TYPE};

static STATUS: HeaderName = HeaderName::from_static("grpc-status");

/// The HTTP status that says the same, if these headers or trailers have a gRPC error.
pub(super) fn failure(fields: &HeaderMap) -> Option<u16> {
    Some(match fields.get(&STATUS)?.as_bytes() {
        b"0" => return None,
        // INVALID_ARGUMENT, FAILED_PRECONDITION and OUT_OF_RANGE
        b"3" | b"9" | b"11" => 400,
        // UNAUTHENTICATED
        b"16" => 401,
        // PERMISSION_DENIED
        b"7" => 403,
        // NOT_FOUND
        b"5" => 404,
        // ALREADY_EXISTS and ABORTED
        b"6" | b"10" => 409,
        // RESOURCE_EXHAUSTED
        b"8" => 429,
        // UNIMPLEMENTED
        b"12" => 501,
        // UNAVAILABLE
        b"14" => 503,
        // DEADLINE_EXCEEDED
        b"4" => 504,
        // CANCELLED is among the rest, since it does not say what happened either.
        _ => 500,
    })
}

/// Whether a response with these headers has yet to say its status. gRPC-Web says it inside the
/// body.
pub(super) fn status_follows(headers: &HeaderMap) -> bool {
    let subtype = headers
        .get(CONTENT_TYPE)
        .and_then(|kind| kind.as_bytes().strip_prefix(b"application/grpc"));
    matches!(subtype, Some([] | [b'+' | b';', ..])) && !headers.contains_key(&STATUS)
}

/// As [`failure`], at a response's end. A client takes a status that `was_to_follow`, and never
/// came, for an error.
pub(super) fn failure_at_end(trailers: Option<&HeaderMap>, was_to_follow: bool) -> Option<u16> {
    match trailers.filter(|trailers| trailers.contains_key(&STATUS)) {
        Some(trailers) => failure(trailers),
        None => was_to_follow.then_some(500),
    }
}
