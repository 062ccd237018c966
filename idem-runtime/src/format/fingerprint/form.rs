//! Forms and queries: pairs decoded to bytes, and sorted by name.

use std::{borrow::Cow, ops::Range};

use super::prefix;
use crate::format::wire::{Reader, Sink};

/// `None` if a `%` is not followed by two hexadecimal digits: decoders disagree on what that means.
pub(super) fn canonical(form: &[u8]) -> Option<Vec<u8>> {
    if form.is_empty() {
        return Some(Vec::new());
    }
    let mut written = Vec::with_capacity(form.len());
    let mut pairs = Vec::new();
    for pair in form
        .split(|byte| *byte == b'&')
        .filter(|pair| !pair.is_empty())
    {
        let mut halves = pair.splitn(2, |byte| *byte == b'=');
        let name = decode(halves.next()?)?;
        let value = halves.next();
        let start = written.len();
        written.put_field(&name);
        written.push(value.is_some().into());
        written.put_field(&decode(value.unwrap_or_default())?);
        pairs.push((prefix(&name), start..written.len()));
    }
    // One name's values keep their order, which is significant.
    let rank = |at: &Range<usize>| (Reader(&written[at.start..]).field(), at.start);
    pairs.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| rank(&a.1).cmp(&rank(&b.1))));

    let mut out = Vec::with_capacity(written.len());
    for (_, at) in pairs {
        out.put(&written[at]);
    }
    Some(out)
}

/// `query` as if it had been sent without the pairs whose decoded names are `ignored`.
pub(crate) fn without<'a>(query: &'a str, ignored: &[&str]) -> Cow<'a, str> {
    let is_ignored = |pair: &str| {
        let name = decode(pair.split('=').next().unwrap_or_default().as_bytes());
        name.is_some_and(|name| ignored.iter().any(|ignored| ignored.as_bytes() == &*name))
    };
    if ignored.is_empty() {
        return query.into();
    }
    query
        .split('&')
        .filter(|pair| !is_ignored(pair))
        .collect::<Vec<_>>()
        .join("&")
        .into()
}

fn decode(text: &[u8]) -> Option<Cow<'_, [u8]>> {
    if memchr::memchr2(b'%', b'+', text).is_none() {
        return Some(text.into());
    }
    let mut decoded = Vec::with_capacity(text.len());
    let mut bytes = text.iter();
    while let Some(byte) = bytes.next() {
        decoded.push(match byte {
            b'+' => b' ',
            b'%' => {
                let mut escaped = [0];
                hex::decode_to_slice([*bytes.next()?, *bytes.next()?], &mut escaped).ok()?;
                escaped[0]
            }
            other => *other,
        });
    }
    Some(decoded.into())
}
