//! Forms and queries: pairs decoded to bytes, and sorted by name.

use std::borrow::Cow;

use crate::wire::Sink;

/// `None` if a `%` is not followed by two hexadecimal digits: decoders disagree on what that means.
pub(super) fn canonical(form: &[u8]) -> Option<Vec<u8>> {
    if form.is_empty() {
        return Some(Vec::new());
    }
    let mut pairs = Vec::new();
    for pair in form.split(|byte| *byte == b'&').filter(|pair| !pair.is_empty()) {
        pairs.push(match memchr::memchr(b'=', pair) {
            Some(at) => (decode(&pair[..at])?, Some(decode(&pair[at + 1..])?)),
            None => (decode(pair)?, None),
        });
    }
    // Stable, because the order of one name's values is significant.
    pairs.sort_by(|a, b| a.0.cmp(&b.0));

    let mut out = Vec::with_capacity(form.len() + pairs.len() * 2);
    for (name, value) in pairs {
        out.put_field(&name);
        out.push(value.is_some().into());
        out.put_field(&value.unwrap_or_default());
    }
    Some(out)
}

fn decode(text: &[u8]) -> Option<Cow<'_, [u8]>> {
    if memchr::memchr2(b'%', b'+', text).is_none() {
        return Some(text.into());
    }
    let (mut decoded, mut bytes) = (Vec::with_capacity(text.len()), text.iter());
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
