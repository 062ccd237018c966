//! The rules for an idempotency key.

use super::scope::Parts;

const MAX_LEN: usize = 255;

/// A key that has passed the rules.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Key {
    text: String,
    folded: Option<Box<Folded>>,
}

/// A header's whole text, where that repeats a key and would pass the rules itself.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Folded {
    pub text: String,
    /// No proxy puts quotes around what it joins.
    pub is_quoted: bool,
}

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
        &self.text
    }

    pub fn folded(&self) -> Option<&Folded> {
        self.folded.as_deref()
    }

    /// Reads the values of a key header: `None` if there are none.
    pub fn from_header(
        values: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Option<Result<Self, KeyFault>> {
        values
            .into_iter()
            .map(|value| Self::from_header_value(value.as_ref()))
            .reduce(|first, next| {
                let first = first?;
                let next = next?;
                let whole = next.folded.as_ref().map(|folded| &folded.text);
                let folded = first.folded.filter(|folded| whole == Some(&folded.text));
                if first.text == next.text {
                    Ok(Self { folded, ..next })
                } else {
                    Err(KeyFault::Conflicting)
                }
            })
    }

    /// Reads the value of a key expression. A tuple becomes a JSON array of its texts.
    pub fn from_parts(parts: &Parts) -> Result<Self, KeyFault> {
        parts.check().map_err(|_| KeyFault::Blank)?;
        let texts: Vec<&str> = parts.texts().collect();
        texts.iter().try_for_each(|text| check(text))?;
        match texts[..] {
            [] => Err(KeyFault::Blank),
            [text] => Self::new(text.to_owned()),
            _ => Self::new(serde_json::Value::from(texts).to_string()),
        }
    }

    fn from_header_value(value: &[u8]) -> Result<Self, KeyFault> {
        let text = std::str::from_utf8(value).map_err(|_| KeyFault::NotPrintable)?;
        let text = text.trim_matches(PADDING);
        let whole = unquoted(text).and_then(Self::new);
        let Some(key) = repeated(text) else {
            return if text.starts_with('"') {
                whole.map(Self::unfolded_in_quotes)
            } else {
                whole
            };
        };
        let key = Self::new(key)?.unfolded_in_quotes();
        let folded = whole.ok().map(|whole| {
            Box::new(Folded {
                text: whole.text,
                is_quoted: false,
            })
        });
        Ok(Self {
            folded: key.folded.or(folded),
            ..key
        })
    }

    /// Only quotes can leave a repeat inside a key.
    fn unfolded_in_quotes(self) -> Self {
        match repeated(&self.text).map(Self::new) {
            Some(Ok(key)) => Self {
                folded: Some(Box::new(Folded {
                    text: self.text,
                    is_quoted: true,
                })),
                ..key
            },
            _ => self,
        }
    }

    fn new(text: String) -> Result<Self, KeyFault> {
        check(&text).map(|()| Self { text, folded: None })
    }
}

/// Spaces and tabs around a header's value, or around an item in it, are no part of it.
const PADDING: [char; 2] = [' ', '\t'];

/// One value of a header, bare or in quotes.
fn unquoted(value: &str) -> Result<String, KeyFault> {
    match value.strip_prefix('"') {
        Some(quoted) => match unquote(quoted) {
            Some((text, rest)) if after_parameters(rest) == Some("") => Ok(text),
            _ => Err(KeyFault::BadlyQuoted),
        },
        None if value.ends_with('"') => Err(KeyFault::BadlyQuoted),
        None => Ok(value.to_owned()),
    }
}

/// The shortest text that `value` is a list of, as a proxy makes from a header that came twice.
fn repeated(value: &str) -> Option<String> {
    // A key may have commas of its own, so its first copy may end at any of them.
    value
        .match_indices(',')
        .take(MAX_LEN + 1)
        .find_map(|(end, _)| {
            let (first, mut rest) = value.split_at(end);
            let bare = unquoted(first.trim_end_matches(PADDING)).ok()?;
            let quoted = serde_json::Value::from(bare.as_str()).to_string();
            while !rest.is_empty() {
                rest = rest
                    .trim_start_matches(PADDING)
                    .strip_prefix(',')?
                    .trim_start_matches(PADDING);
                rest = rest
                    .strip_prefix(&quoted)
                    .and_then(after_parameters)
                    .or_else(|| rest.strip_prefix(&bare))?;
            }
            Some(bare)
        })
}

fn check(text: &str) -> Result<(), KeyFault> {
    // Folding, unlike `all`, is vectorised.
    if !text
        .bytes()
        .fold(true, |ok, byte| ok & matches!(byte, b' '..=b'~'))
    {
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

/// Reads an RFC 9651 string from just after its opening quote, and returns what follows it too.
fn unquote(quoted: &str) -> Option<(String, &str)> {
    let mut text = String::with_capacity(quoted.len());
    let mut chars = quoted.chars();
    loop {
        match chars.next()? {
            '"' => return Some((text, chars.as_str())),
            '\\' => text.push(chars.next().filter(|c| matches!(c, '"' | '\\'))?),
            other => text.push(other),
        }
    }
}

/// Passes over the parameters that RFC 9651 lets a string have, as in `;a=1;b="x"`. They are no
/// part of the key.
fn after_parameters(mut rest: &str) -> Option<&str> {
    fn word(text: &str, has: impl Fn(char) -> bool) -> Option<&str> {
        Some(text.trim_start_matches(has)).filter(|rest| rest.len() < text.len())
    }
    while let Some(parameter) = rest.strip_prefix(';') {
        let name = Some(parameter.trim_start_matches(' '))
            .filter(|name| name.starts_with(|c| matches!(c, 'a'..='z' | '*')))?;
        rest = word(
            name,
            |c| matches!(c, 'a'..='z' | '0'..='9' | '_' | '-' | '.' | '*'),
        )?;
        let Some(value) = rest.strip_prefix('=') else {
            continue;
        };
        rest = match (value.strip_prefix('"'), value.strip_prefix("%\"")) {
            (Some(quoted), _) => unquote(quoted)?.1,
            (_, Some(displayed)) => displayed.split_once('"')?.1,
            _ => word(value, |c| {
                c.is_ascii_graphic() && !matches!(c, ';' | ',' | '"')
            })?,
        };
    }
    Some(rest)
}

#[cfg(test)]
mod tests {
    use super::{KeyFault::*, *};

    fn read(values: &[&str]) -> Result<String, KeyFault> {
        Key::from_header(values.iter().map(|v| v.as_bytes()))
            .unwrap()
            .map(|key| key.text)
    }

    #[test]
    fn quoted_and_bare_are_one_key() {
        for values in [&["k-1"][..], &["\"k-1\""], &[" k-1\t"], &["k-1", "\"k-1\""]] {
            assert_eq!(read(values).as_deref(), Ok("k-1"));
        }
        assert_eq!(read(&[r#""a\"b\\c""#]).as_deref(), Ok(r#"a"b\c"#));
        assert_eq!(
            read(&[&format!("\"{}\"", "k".repeat(255))]),
            Ok("k".repeat(255))
        );
        assert!(Key::from_header([""; 0]).is_none());
    }

    #[test]
    fn parameters_after_quotes_are_no_part_of_a_key() {
        for parameters in [
            ";a=1",
            ";a",
            "; a=-1.5;b.c=?0;*d=:aGk=:;e=@1;f=text/plain",
            r#";a="x, \"y\";";b=%"%c3%b1\""#,
        ] {
            let once = format!("\"k\"{parameters}");
            for values in [
                &[&*once][..],
                &[&once, "k"],
                &[&format!("{once}, {once}")],
                &[&format!("{once},k")],
            ] {
                assert_eq!(read(values).as_deref(), Ok("k"), "{values:?}");
            }
        }
        assert_eq!(read(&["k;a=1"]).as_deref(), Ok("k;a=1"));
        for parameters in [";", ";A=1", ";a=", ";1", " ;a", ";a=1 b", ";a=\"x", ";a=1;"] {
            assert_eq!(
                read(&[&format!("\"k\"{parameters}")]),
                Err(BadlyQuoted),
                "{parameters}"
            );
        }
    }

    #[test]
    fn repeats_of_a_key_are_that_key_however_they_are_joined() {
        let mut rng = fastrand::Rng::with_seed(13);
        for key in [
            "abc",
            "order,42",
            "a, b",
            "a,",
            ",a",
            "a,a,b",
            r#"a"b\c"#,
            &"k".repeat(255),
        ] {
            assert_eq!(read(&[key]).as_deref(), Ok(key));
            let spellings = [key.to_owned(), serde_json::to_string(key).unwrap()];
            for _ in 0..200 {
                let mut lines = vec![String::new(); rng.usize(1..3)];
                for line in &mut lines {
                    line.push_str(&spellings[rng.usize(..2)]);
                    for _ in 0..rng.usize(..4) {
                        line.push_str([",", ", ", " ,", " ,\t "][rng.usize(..4)]);
                        line.push_str(&spellings[rng.usize(..2)]);
                    }
                }
                let lines: Vec<_> = lines.iter().map(String::as_str).collect();
                assert_eq!(read(&lines).as_deref(), Ok(key), "{lines:?}");
            }
        }
        for key in [
            "abc, abcd",
            "abc, ABC",
            "abc, abc, ab",
            "abc,,abc",
            "abc abc",
        ] {
            assert_eq!(read(&[key]).as_deref(), Ok(key));
        }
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
            (&["a, a", "b"], Conflicting),
            (&[", "], Blank),
            (&["null, null"], Placeholder),
            (&["undefined"], Placeholder),
            (&["\"null\""], Placeholder),
            (&["[object Object]"], Placeholder),
        ] {
            assert_eq!(read(values), Err(fault), "{values:?}");
        }
    }

    #[test]
    fn an_expression_is_held_to_the_same_rules() {
        assert_eq!(Key::from_parts(&Parts::of(&7)).unwrap().text, "7");
        assert_eq!(
            Key::from_parts(&Parts::of(&("a", 7))).unwrap().text,
            r#"["a","7"]"#
        );
        assert_eq!(Key::from_parts(&Parts::of("")), Err(Blank));
        assert_eq!(
            Key::from_parts(&Parts::of(&("a", "null"))),
            Err(Placeholder)
        );
    }
}
