//! The one rule for steps, parameters and jobs' results: a value is saved only in a form that has
//! been read back and found the same. Only a retry would find out otherwise, so the first attempt
//! asks.
//!
//! The form is the value's own JSON if that will do, and else the first [`Spelling`] that does.

use std::{
    any::type_name,
    borrow::Cow,
    mem::discriminant,
    panic::{AssertUnwindSafe, catch_unwind},
};

use serde::{Serialize, de::DeserializeOwned, de::Error as _};
use serde_json::Error;

use super::{
    digest::{differs_only_by_chance, digest},
    exact,
    spelling::Spelling,
    understood,
};

/// For the log, in place of serde's own message, which may quote the value.
pub(crate) const ADVICE: &str = "look for an untagged enum whose variants overlap, `skip_serializing_if` without `default`, `skip_deserializing`, a hash set that is written as one text, or a `deserialize_with` or `rename` that `Serialize` does not mirror";

/// No JSON starts with either. The first comes before JSON with [escapes](exact), and the second
/// before JSON that is kept only for an operator to read.
const EXACT: u8 = b'~';
const UNUSABLE: u8 = b'!';

/// What to save of a value.
pub(crate) struct Saved {
    pub bytes: Vec<u8>,
    /// Otherwise the bytes never decode.
    pub comes_back: bool,
}

/// It fails only if the value's own `Serialize` does.
pub(crate) fn encode<T: Serialize + DeserializeOwned>(value: &T) -> Result<Saved, Error> {
    let wanted = digest(value)?;
    let comes_back = |bytes: &Vec<u8>| {
        let is_same = |read: T| {
            is_same_variant(&read, value)
                && (digest(&read).is_ok_and(|it| it == wanted)
                    || differs_only_by_chance(&read, value))
        };
        // The effect has happened, so a `Deserialize` that panics must not keep it from being
        // saved.
        catch_unwind(AssertUnwindSafe(|| decode(bytes).is_ok_and(is_same))).unwrap_or(false)
    };
    let spelt = Spelling::ALL.into_iter().filter_map(|it| it.of(value).ok());
    let others = spelt.flat_map(|json| [json.clone().into_bytes(), marked(EXACT, &json)]);
    let mut forms = serde_json::to_vec(value).into_iter().chain(others);
    Ok(match forms.find(comes_back) {
        Some(bytes) => Saved {
            bytes,
            comes_back: true,
        },
        None => Saved {
            bytes: marked(UNUSABLE, &Spelling::ALL[0].of(value)?),
            comes_back: false,
        },
    })
}

/// An untagged enum does not tell a serializer its variant. A `Cow` is the one enum whose variant is
/// meant to change.
fn is_same_variant<T>(one: &T, other: &T) -> bool {
    let cow = type_name::<Cow<'_, str>>().split('<').next();
    discriminant(one) == discriminant(other) || type_name::<T>().split('<').next() == cow
}

fn marked(mark: u8, json: &str) -> Vec<u8> {
    [&[mark], json.as_bytes()].concat()
}

/// Fails for what was saved of a value that does not come back.
pub(crate) fn check(saved: &[u8]) -> Result<(), Error> {
    if saved.first() == Some(&UNUSABLE) {
        let why = format!("it would not come back as it was: {ADVICE}");
        return Err(Error::custom(why));
    }
    Ok(())
}

pub(crate) fn decode<T: DeserializeOwned>(saved: &[u8]) -> Result<T, Error> {
    check(saved)?;
    match saved.strip_prefix(&[EXACT]) {
        Some(json) => exact::decode(json),
        None => serde_json::from_slice(saved),
    }
}

/// As [`decode`], but `None` too if `T` passes over any of it, which another release may have
/// saved.
pub(crate) fn decode_whole<T: Serialize + DeserializeOwned>(saved: &[u8]) -> Option<T> {
    if saved.first() != Some(&EXACT) {
        return understood::decode(saved);
    }
    // A hash map is written in another order each time, but with the same bytes.
    let sorted = |mut bytes: Vec<u8>| {
        bytes.sort_unstable();
        bytes
    };
    let value = decode(saved).ok()?;
    (sorted(encode(&value).ok()?.bytes) == sorted(saved.into())).then_some(value)
}
