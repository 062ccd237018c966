//! The rules for an idempotency key.

use crate::scope::Parts;

const MAX_LEN: usize = 255;

/// A key that has passed the rules.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Key(String);

/// Why a key is refused. Each text is sent to the client.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum KeyFault {
    #[error("is blank")]
    Blank,
    #[error("is longer than {MAX_LEN} characters")]
    TooLong,
    #[error("has a character that is not printable ASCII")]
    NotPrintable,
    #[error("is badly quoted")]
    BadlyQuoted,
    #[error("was sent with two different values")]
    Conflicting,
    #[error("is what JavaScript prints for a variable that holds no key")]
    Placeholder,
}

impl Key {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Reads the values of a key header: `None` if there are none.
    pub fn from_header(values: impl IntoIterator<Item: AsRef<[u8]>>) -> Option<Result<Self, KeyFault>> {
        values.into_iter().map(|value| Self::from_header_value(value.as_ref())).reduce(|first, next| {
            let (first, next) = (first?, next?);
            if first == next { Ok(first) } else { Err(KeyFault::Conflicting) }
        })
    }

    /// Reads the value of a key expression. A tuple becomes a JSON array of its texts.
    pub fn from_parts(parts: &Parts) -> Result<Self, KeyFault> {
        parts.check().map_err(|_| KeyFault::Blank)?;
        let texts: Vec<&str> = parts.texts().collect();
        texts.iter().try_for_each(|text| check(text))?;
        match texts[..] {
            [] => Err(KeyFault::Blank),
            [text] => Ok(Self(text.to_owned())),
            _ => Self::new(serde_json::Value::from(texts).to_string()),
        }
    }

    fn from_header_value(value: &[u8]) -> Result<Self, KeyFault> {
        let text = std::str::from_utf8(value).map_err(|_| KeyFault::NotPrintable)?;
        let text = text.trim_matches([' ', '\t']);
        Self::new(match text.strip_prefix('"') {
            Some(quoted) => unquote(quoted).ok_or(KeyFault::BadlyQuoted)?,
            None if text.ends_with('"') => return Err(KeyFault::BadlyQuoted),
            None => text.to_owned(),
        })
    }

    fn new(text: String) -> Result<Self, KeyFault> {
        check(&text).map(|()| Self(text))
    }
}

fn check(text: &str) -> Result<(), KeyFault> {
    // Folding, unlike `all`, is vectorised.
    if !text.bytes().fold(true, |ok, byte| ok & matches!(byte, b' '..=b'~')) {
        Err(KeyFault::NotPrintable)
    } else if text.bytes().all(|byte| byte == b' ') {
        Err(KeyFault::Blank)
    } else if text.len() > MAX_LEN {
        Err(KeyFault::TooLong)
    } else if matches!(text, "undefined" | "null" | "[object Object]") {
        Err(KeyFault::Placeholder)
    } else {
        Ok(())
    }
}

/// Reads an RFC 9651 string from just after its opening quote. Nothing may follow it.
fn unquote(quoted: &str) -> Option<String> {
    let mut text = String::with_capacity(quoted.len());
    let mut chars = quoted.chars();
    loop {
        match chars.next()? {
            '"' => return chars.next().is_none().then_some(text),
            '\\' => text.push(chars.next().filter(|c| matches!(c, '"' | '\\'))?),
            other => text.push(other),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{KeyFault::*, *};

    fn read(values: &[&str]) -> Result<String, KeyFault> {
        Key::from_header(values.iter().map(|v| v.as_bytes())).unwrap().map(|key| key.0)
    }

    #[test]
    fn quoted_and_bare_are_one_key() {
        for values in [&["k-1"][..], &["\"k-1\""], &[" k-1\t"], &["k-1", "\"k-1\""]] {
            assert_eq!(read(values).as_deref(), Ok("k-1"));
        }
        assert_eq!(read(&[r#""a\"b\\c""#]).as_deref(), Ok(r#"a"b\c"#));
        assert_eq!(read(&[&format!("\"{}\"", "k".repeat(255))]), Ok("k".repeat(255)));
        assert!(Key::from_header([""; 0]).is_none());
    }

    #[test]
    fn each_rule_names_its_fault() {
        let long = "k".repeat(256);
        for (values, fault) in [
            (&[""][..], Blank),
            (&["\"  \""], Blank),
            (&[&long], TooLong),
            (&["ñ"], NotPrintable),
            (&["a\tb"], NotPrintable),
            (&["\"a"], BadlyQuoted),
            (&["a\""], BadlyQuoted),
            (&["\"a\"b"], BadlyQuoted),
            (&["\"a\", \"b\""], BadlyQuoted),
            (&[r#""a\n""#], BadlyQuoted),
            (&["a", "A"], Conflicting),
            (&["undefined"], Placeholder),
            (&["\"null\""], Placeholder),
            (&["[object Object]"], Placeholder),
        ] {
            assert_eq!(read(values), Err(fault), "{values:?}");
        }
    }

    #[test]
    fn an_expression_is_held_to_the_same_rules() {
        assert_eq!(Key::from_parts(&Parts::of(&7)).unwrap().0, "7");
        assert_eq!(Key::from_parts(&Parts::of(&("a", 7))).unwrap().0, r#"["a","7"]"#);
        assert_eq!(Key::from_parts(&Parts::of("")), Err(Blank));
        assert_eq!(Key::from_parts(&Parts::of(&("a", "null"))), Err(Placeholder));
    }
}
