//! JSON, in one pass: members sorted, escapes decoded, and numbers spelled one way with every
//! digit.

use sha2::{Digest, Sha256};
use smallvec::SmallVec;

use super::prefix;

const MAX_DEPTH: usize = 128;
/// A longer object is replaced by its hash, so that sorting its parents does not move it again.
const FOLD_ABOVE: usize = 1024;
/// Ends a string. It never occurs in UTF-8.
const END: u8 = 0xff;

/// `None` if `json` is malformed, has a lone surrogate, or is nested too deeply.
pub(super) fn canonical(json: &[u8]) -> Option<Vec<u8>> {
    std::str::from_utf8(json).ok()?;
    let rest = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json);
    let mut parser = Parser {
        rest,
        out: Vec::with_capacity(json.len() + 256),
        members: SmallVec::new(),
    };
    parser.value(0)?;
    parser.next_token().is_none().then_some(parser.out)
}

struct Parser<'a> {
    rest: &'a [u8],
    out: Vec<u8>,
    /// The members of every object that is open.
    members: SmallVec<[Member; 16]>,
}

/// Positions in the output.
#[derive(Clone, Copy)]
struct Member {
    prefix: u64,
    start: usize,
    name_end: usize,
    end: usize,
}

impl<'a> Parser<'a> {
    fn value(&mut self, depth: usize) -> Option<()> {
        match self.peek_token()? {
            b'"' => self.string(),
            b'{' if depth < MAX_DEPTH => self.object(depth + 1),
            b'[' if depth < MAX_DEPTH => self.array(depth + 1),
            b't' => self.word(b"true"),
            b'f' => self.word(b"false"),
            b'n' => self.word(b"null"),
            _ => self.number(),
        }
    }

    fn word(&mut self, word: &[u8]) -> Option<()> {
        self.rest = self.rest.strip_prefix(word)?;
        self.out.push(word[0]);
        Some(())
    }

    /// Reads items between the bracket that is next and `close`.
    fn list(&mut self, close: u8, mut item: impl FnMut(&mut Self) -> Option<()>) -> Option<()> {
        let open = self.next_token()?;
        self.out.push(open);
        if self.peek_token()? == close {
            return self.next_token().map(drop);
        }
        loop {
            item(self)?;
            match self.next_token()? {
                b',' => {}
                byte => return (byte == close).then_some(()),
            }
        }
    }

    fn array(&mut self, depth: usize) -> Option<()> {
        self.list(b']', |parser| parser.value(depth))?;
        self.out.push(b']');
        Some(())
    }

    fn object(&mut self, depth: usize) -> Option<()> {
        let start = self.out.len();
        let first = self.members.len();
        self.list(b'}', |parser| {
            let start = parser.out.len();
            (parser.peek_token()? == b'"').then(|| parser.string())??;
            let name_end = parser.out.len();
            (parser.next_token()? == b':').then(|| parser.value(depth))??;
            let prefix = prefix(&parser.out[start + 1..name_end]);
            parser.members.push(Member {
                prefix,
                start,
                name_end,
                end: parser.out.len(),
            });
            Some(())
        })?;

        let out = &mut self.out;
        let members = &mut self.members[first..];
        let name = |member: &Member| &out[member.start..member.name_end];
        let order =
            |a: &Member, b: &Member| a.prefix.cmp(&b.prefix).then_with(|| name(a).cmp(name(b)));
        if !members.is_sorted_by(|a, b| order(a, b).is_le()) {
            // Duplicate members keep their order, which decides the one that a reader takes.
            members.sort_unstable_by(|a, b| order(a, b).then(a.start.cmp(&b.start)));
            let end = out.len();
            for member in members {
                out.extend_from_within(member.start..member.end);
            }
            out.drain(start + 1..end);
        }
        self.members.truncate(first);
        out.push(b'}');

        if depth > 1 && out.len() - start > FOLD_ABOVE {
            let hash = Sha256::digest(&out[start..]);
            out.truncate(start);
            out.push(b'#');
            out.extend_from_slice(&hash);
        }
        Some(())
    }

    fn string(&mut self) -> Option<()> {
        self.take(1)?;
        self.out.push(b'"');
        loop {
            let plain = self.take(plain_len(self.rest))?;
            self.out.extend_from_slice(plain);
            match self.take(1)? {
                b"\"" => break,
                b"\\" => {
                    let escaped = self.escape()?;
                    self.out
                        .extend_from_slice(escaped.encode_utf8(&mut [0; 4]).as_bytes());
                }
                _ => return None,
            }
        }
        self.out.push(END);
        Some(())
    }

    fn escape(&mut self) -> Option<char> {
        Some(match self.take(1)?[0] {
            byte @ (b'"' | b'\\' | b'/') => byte.into(),
            b'b' => '\u{8}',
            b'f' => '\u{c}',
            b'n' => '\n',
            b'r' => '\r',
            b't' => '\t',
            b'u' => {
                let first = self.code_unit()?;
                if let Some(whole) = char::from_u32(first.into()) {
                    return Some(whole);
                }
                self.rest = self.rest.strip_prefix(b"\\u")?;
                char::decode_utf16([first, self.code_unit()?])
                    .next()?
                    .ok()?
            }
            _ => return None,
        })
    }

    fn code_unit(&mut self) -> Option<u16> {
        let mut unit = [0; 2];
        hex::decode_to_slice(self.take(4)?, &mut unit).ok()?;
        Some(u16::from_be_bytes(unit))
    }

    /// Writes a sign, the digits with no zero at either end, and the power of ten unless it is 0.
    fn number(&mut self) -> Option<()> {
        let text = self.rest;
        let negative = self.skip(b"-");
        let whole = self
            .digits()
            .filter(|digits| digits.len() == 1 || digits[0] != b'0')?;
        let fraction = if self.skip(b".") { self.digits()? } else { &[] };

        let mut exponent = 0;
        if self.skip(b"eE") {
            let sign = if self.rest.starts_with(b"-") { -1 } else { 1 };
            self.skip(b"+-");
            let digits = without_leading_zeros(self.digits()?);
            // No reader makes sense of such a number, so its spelling may as well count.
            if digits.len() > 18 {
                self.out.push(b'~');
                self.out
                    .extend_from_slice(&text[..text.len() - self.rest.len()]);
                self.out.push(b';');
                return Some(());
            }
            exponent = sign
                * digits
                    .iter()
                    .fold(0, |sum, digit| sum * 10 + i64::from(digit - b'0'));
        }

        self.out.push(if negative { b'-' } else { b'+' });
        let start = self.out.len();
        if whole == b"0" {
            self.out.extend_from_slice(without_leading_zeros(fraction));
        } else {
            self.out.extend_from_slice(whole);
            self.out.extend_from_slice(fraction);
        }
        exponent -= i64::try_from(fraction.len()).ok()?;
        while self.out.last() == Some(&b'0') {
            self.out.pop();
            exponent += 1;
        }
        if exponent != 0 && self.out.len() > start {
            self.out.push(b'e');
            self.out
                .extend_from_slice(itoa::Buffer::new().format(exponent).as_bytes());
        }
        self.out.push(b';');
        Some(())
    }

    fn digits(&mut self) -> Option<&'a [u8]> {
        let len = self
            .rest
            .iter()
            .take_while(|byte| byte.is_ascii_digit())
            .count();
        self.take(len).filter(|digits| !digits.is_empty())
    }

    /// Skips one byte, if it is among `any`.
    fn skip<const N: usize>(&mut self, any: &[u8; N]) -> bool {
        self.rest.first().is_some_and(|byte| any.contains(byte)) && self.take(1).is_some()
    }

    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.rest.split_off(..len)
    }

    fn peek_token(&mut self) -> Option<u8> {
        while let [b' ' | b'\t' | b'\r' | b'\n', rest @ ..] = self.rest {
            self.rest = rest;
        }
        self.rest.first().copied()
    }

    fn next_token(&mut self) -> Option<u8> {
        self.peek_token()?;
        self.rest.split_off_first().copied()
    }
}

fn without_leading_zeros(digits: &[u8]) -> &[u8] {
    &digits[digits.iter().take_while(|digit| **digit == b'0').count()..]
}

/// How many bytes come before the first quote, backslash or control character.
fn plain_len(text: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 0xff;
    // Sets the top bit of the first byte that is below `limit`, eight bytes at a time.
    let below = |word: u64, limit: u64| word.wrapping_sub(ONES * limit) & !word & (ONES << 7);

    let (words, tail) = text.as_chunks();
    for (index, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word);
        let found =
            below(word, 0x20) | below(word ^ (ONES * 0x22), 1) | below(word ^ (ONES * 0x5c), 1);
        if found != 0 {
            return index * 8 + found.trailing_zeros() as usize / 8;
        }
    }
    words.len() * 8
        + tail
            .iter()
            .take_while(|byte| !matches!(byte, ..0x20 | b'"' | b'\\'))
            .count()
}
