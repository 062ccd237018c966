//! Media types: lower case, with sorted parameters, and without those that change no meaning.

use crate::format::wire::{Buffer, Sink};

pub(super) struct MediaType {
    pub canonical: Buffer,
    pub format: Format,
}

pub(super) enum Format {
    Json,
    Form,
    Multipart { boundary: Vec<u8> },
    Opaque,
}

impl MediaType {
    /// `None` if `header` is not a media type by RFC 9110.
    pub fn parse(header: &[u8]) -> Option<Self> {
        let mut rest = header.trim_ascii();
        let kind = token(&mut rest)?;
        rest = rest.strip_prefix(b"/")?;
        let subtype = token(&mut rest)?;

        let mut canonical = Buffer::new();
        canonical.put_number((kind.len() + 1 + subtype.len()) as u64);
        let essence = canonical.len();
        canonical.put(&header.trim_ascii()[..=kind.len() + subtype.len()]);
        canonical[essence..].make_ascii_lowercase();

        let mut parameters = parameters(rest)?;
        parameters.retain(|(name, value)| name != b"charset" || value != b"utf-8");
        let is = |text: &[u8], name: &str| text.eq_ignore_ascii_case(name.as_bytes());
        let count = |wanted: &[u8]| parameters.iter().filter(|(name, _)| name == wanted).count();

        let suffix = subtype
            .rsplit(|byte| *byte == b'+')
            .next()
            .unwrap_or(subtype);
        let format = if is(suffix, "json") && count(b"charset") == 0 {
            Format::Json
        } else if is(kind, "application") && is(subtype, "x-www-form-urlencoded") {
            Format::Form
        } else if is(kind, "multipart") && count(b"boundary") == 1 {
            let at = parameters
                .iter()
                .position(|(name, _)| name == b"boundary")?;
            Format::Multipart {
                boundary: parameters.remove(at).1,
            }
        } else {
            Format::Opaque
        };

        for (name, value) in parameters {
            canonical.put_field(&name);
            canonical.put_field(&value);
        }
        Some(Self { canonical, format })
    }
}

fn parameters(mut rest: &[u8]) -> Option<Vec<(Vec<u8>, Vec<u8>)>> {
    let mut parameters = Vec::new();
    while !rest.is_empty() {
        rest = rest
            .trim_ascii_start()
            .strip_prefix(b";")?
            .trim_ascii_start();
        let Some(name) = token(&mut rest) else {
            continue;
        };
        rest = rest
            .trim_ascii_start()
            .strip_prefix(b"=")?
            .trim_ascii_start();
        let name = name.to_ascii_lowercase();
        let mut value = value(&mut rest)?;
        if name == b"charset" {
            value.make_ascii_lowercase();
        }
        parameters.push((name, value));
    }
    parameters.sort_by(|a, b| a.0.cmp(&b.0));
    Some(parameters)
}

fn value(rest: &mut &[u8]) -> Option<Vec<u8>> {
    let Some(quoted) = rest.strip_prefix(b"\"") else {
        return token(rest).map(<[u8]>::to_vec);
    };
    let mut value = Vec::new();
    let mut bytes = quoted.iter();
    loop {
        match bytes.next()? {
            b'"' => break,
            b'\\' => value.push(*bytes.next()?),
            other => value.push(*other),
        }
    }
    *rest = bytes.as_slice();
    Some(value)
}

fn token<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let is_token = |byte: &&u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte);
    let token;
    (token, *rest) = rest.split_at(rest.iter().take_while(is_token).count());
    (!token.is_empty()).then_some(token)
}
