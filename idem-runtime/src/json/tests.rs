//! The rule, over every type of serde's data model.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    fmt::Debug,
};

use bytes::Bytes;
use fastrand::Rng;
use serde::{Deserialize, Deserializer, Serialize, de::DeserializeOwned};

use super::saved::{decode, decode_whole, encode};

#[derive(Debug, Serialize, Deserialize)]
struct Unit;

#[derive(Debug, Serialize, Deserialize)]
struct Newtype(Option<Box<Any>>);

#[derive(Debug, Serialize, Deserialize)]
struct Pair(Any, Option<()>);

#[derive(Debug, Serialize, Deserialize)]
struct Fields {
    #[allow(clippy::option_option, reason = "as in a PATCH")]
    nested: Option<Option<Option<Any>>>,
    hollow: Option<Newtype>,
    unit: Option<Unit>,
}

#[derive(Debug, Serialize, Deserialize)]
enum Any {
    Unit,
    Bool(bool),
    Signed(i8, i16, i32, i64, i128),
    Unsigned(u8, u16, u32, u64, u128),
    Floats { short: f32, long: Option<f64> },
    Text(char, String),
    Bytes(Bytes),
    Nothing(()),
    Newtype(Newtype),
    Tuple(Box<(Pair, [Option<Unit>; 2])>),
    Struct(Box<Fields>),
    Seq(Vec<Option<Any>>),
    ByText(BTreeMap<String, Option<Any>>),
    ByNumber(BTreeMap<i128, Any>),
    ByPair(BTreeMap<(Option<u8>, bool), Any>),
}

fn maybe<T>(rng: &mut Rng, make: impl FnOnce(&mut Rng) -> T) -> Option<T> {
    (rng.u8(..3) > 0).then(|| make(rng))
}

fn few<T, C: FromIterator<T>>(rng: &mut Rng, make: impl Fn(&mut Rng) -> T) -> C {
    (0..rng.u8(..3)).map(|_| make(rng)).collect()
}

fn text(rng: &mut Rng) -> String {
    let texts = ["", "null", "\"\\\n\0", "\u{f1}\u{1f600}", "~", "!", "7"];
    rng.choice(texts).unwrap().into()
}

fn float(rng: &mut Rng) -> f64 {
    let any = f64::from_bits(rng.u64(..));
    let floats = [any, -0.0, 1.0, f64::NAN, f64::INFINITY, f64::NEG_INFINITY];
    rng.choice(floats).unwrap()
}

fn any(rng: &mut Rng, depth: u8) -> Any {
    let inner = |rng: &mut Rng| any(rng, depth - 1);
    let newtype = |rng: &mut Rng| Newtype(maybe(rng, inner).map(Box::new));
    let wide = |rng: &mut Rng| rng.i128(..) >> rng.u8(..127);
    match rng.u8(..if depth == 0 { 8 } else { 15 }) {
        0 => Any::Unit,
        1 => Any::Bool(rng.bool()),
        2 => Any::Signed(rng.i8(..), rng.i16(..), rng.i32(..), rng.i64(..), wide(rng)),
        3 => Any::Unsigned(
            rng.u8(..),
            rng.u16(..),
            rng.u32(..),
            rng.u64(..),
            wide(rng).cast_unsigned(),
        ),
        4 => Any::Floats {
            short: f32::from_bits(rng.u32(..)),
            long: maybe(rng, float),
        },
        5 => Any::Text(rng.char(..), text(rng)),
        6 => Any::Bytes(few::<_, Vec<_>>(rng, |rng| rng.u8(..)).into()),
        7 => Any::Nothing(()),
        8 => Any::Newtype(newtype(rng)),
        9 => Any::Tuple(Box::new((
            Pair(inner(rng), maybe(rng, |_| ())),
            [None, maybe(rng, |_| Unit)],
        ))),
        10 => Any::Struct(Box::new(Fields {
            nested: maybe(rng, |rng| maybe(rng, |rng| maybe(rng, inner))),
            hollow: maybe(rng, newtype),
            unit: maybe(rng, |_| Unit),
        })),
        11 => Any::Seq(few(rng, |rng| maybe(rng, inner))),
        12 => Any::ByText(few(rng, |rng| (text(rng), maybe(rng, inner)))),
        13 => Any::ByNumber(few(rng, |rng| (wide(rng), inner(rng)))),
        _ => Any::ByPair(few(rng, |rng| {
            ((maybe(rng, |rng| rng.u8(..)), rng.bool()), inner(rng))
        })),
    }
}

/// What is saved of `value`, if that comes back. `Debug` is the judge, and not the digest.
#[track_caller]
fn saved<T: Serialize + DeserializeOwned + Debug>(value: &T) -> Option<String> {
    let saved = encode(value).unwrap();
    let text = String::from_utf8(saved.bytes.clone()).unwrap();
    let wanted = saved.comes_back.then(|| format!("{value:?}"));
    for back in [decode::<T>(&saved.bytes).ok(), decode_whole(&saved.bytes)] {
        assert_eq!(back.map(|back| format!("{back:?}")), wanted, "{text}");
    }
    saved.comes_back.then_some(text)
}

#[test]
fn every_value_of_the_data_model_comes_back() {
    let mut rng = Rng::with_seed(1);
    let mut with_escapes = 0;
    for _ in 0..2000 {
        let value = any(&mut rng, 3);
        let text = saved(&value).unwrap_or_else(|| panic!("{value:?}"));
        with_escapes += usize::from(text.starts_with('~'));
    }
    assert!((200..1800).contains(&with_escapes), "{with_escapes}");
}

fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Option<T>, D::Error> {
    T::deserialize(from).map(Some)
}

#[derive(Debug, Serialize, Deserialize)]
#[expect(
    clippy::option_option,
    reason = "that is how a PATCH tells null from absent"
)]
struct Patch {
    #[serde(default, deserialize_with = "present")]
    name: Option<Option<String>>,
    #[serde(default, deserialize_with = "present")]
    rate: Option<Option<f64>>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Small(u8),
    Large(u64),
    Pending { id: u8 },
    Paid { id: u8, receipt: Option<()> },
    Name(String),
    Alias(String),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Tagged {
    Flat {
        #[serde(flatten)]
        patch: Patch,
    },
    Skipping {
        #[serde(skip_serializing_if = "Vec::is_empty")]
        notes: Vec<u8>,
    },
    Ignoring {
        #[serde(skip_deserializing)]
        cents: u8,
    },
    Inner {
        untagged: Vec<Untagged>,
        any: Any,
    },
}

fn patch(rng: &mut Rng) -> Patch {
    Patch {
        name: maybe(rng, |rng| maybe(rng, text)),
        rate: maybe(rng, |rng| maybe(rng, float)),
    }
}

/// serde hides the difference between `Name` and `Alias`, unless the enum is the whole value.
fn untagged(rng: &mut Rng, is_whole: bool) -> Untagged {
    match rng.u8(..5 + u8::from(is_whole)) {
        0 => Untagged::Small(rng.u8(..)),
        1 => Untagged::Large(rng.u64(..512)),
        2 => Untagged::Pending { id: 1 },
        3 => Untagged::Paid {
            id: 1,
            receipt: maybe(rng, |_| ()),
        },
        4 => Untagged::Name(text(rng)),
        _ => Untagged::Alias(text(rng)),
    }
}

#[test]
fn whatever_its_attributes_a_value_comes_back_the_same_or_not_at_all() {
    let mut rng = Rng::with_seed(2);
    let mut refused = 0;
    for _ in 0..1000 {
        let rng = &mut rng;
        assert!(saved(&patch(rng)).is_some());
        assert!(saved(&Tagged::Flat { patch: patch(rng) }).is_some());
        let tagged = match rng.u8(..3) {
            0 => Tagged::Skipping {
                notes: few(rng, |_| 1),
            },
            1 => Tagged::Ignoring { cents: rng.u8(..2) },
            _ => Tagged::Inner {
                untagged: few(rng, |rng| untagged(rng, false)),
                any: any(rng, 2),
            },
        };
        refused += usize::from(saved(&tagged).is_none());
        refused += usize::from(saved(&untagged(rng, true)).is_none());
    }
    assert!((400..1600).contains(&refused), "{refused}");
}

#[test]
fn order_is_no_difference_in_a_set_or_a_map() {
    let set: HashSet<_> = (0..50).collect();
    let map: HashMap<_, _> = (0..50).map(|key| ((key, 1), set.clone())).collect();
    let saved = encode(&map).unwrap();
    assert_eq!(decode_whole(&saved.bytes), Some(map));
}

#[test]
fn a_release_that_would_drop_a_field_does_not_take_a_value_with_escapes() {
    let later = br#"~{"name":"a","rate":{"$float":"NaN"},"currency":"JPY"}"#;
    assert!(decode::<Patch>(later).is_ok() && decode_whole::<Patch>(later).is_none());
}

/// Users have these in their stores.
#[test]
fn golden_spellings() {
    let absent = Patch {
        name: None,
        rate: Some(None),
    };
    let escapes = (
        Some(Some(())),
        f32::NEG_INFINITY,
        u128::MAX,
        BTreeMap::from([((1, 2), String::from("a"))]),
    );
    assert_eq!(saved(&Some(7)).unwrap(), "7");
    assert_eq!(saved(&absent).unwrap(), r#"{"rate":null}"#);
    assert_eq!(
        saved(&escapes).unwrap(),
        r#"~[{"$some":{"$some":null}},{"$float":"-inf"},{"$integer":"340282366920938463463374607431768211455"},{"$map":[[[1,2],"a"]]}]"#
    );
    assert_eq!(encode(&Untagged::Large(7)).unwrap().bytes, b"!7");
}

#[derive(Debug, Serialize, Deserialize)]
enum ByCard {
    Pending,
}

#[derive(Debug, Serialize, Deserialize)]
enum ByBank {
    Pending,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
enum Status {
    Card(ByCard),
    Bank(ByBank),
}

#[test]
fn variants_of_one_name_are_told_apart_by_their_enums() {
    assert!(saved(&[Status::Card(ByCard::Pending)]).is_some());
    assert!(saved(&[Status::Bank(ByBank::Pending)]).is_none());
}

#[derive(Debug, Serialize, Deserialize)]
struct WithNonce {
    #[serde(skip_deserializing, serialize_with = "nonce")]
    nonce: (),
}

#[expect(
    clippy::trivially_copy_pass_by_ref,
    reason = "serde asks for a reference"
)]
fn nonce<S: serde::Serializer>((): &(), to: S) -> Result<S::Ok, S::Error> {
    to.serialize_u64(fastrand::u64(..))
}

#[test]
fn a_borrowed_text_and_a_nonce_are_no_difference() {
    assert!(saved(&std::borrow::Cow::<'static, str>::Borrowed("a")).is_some());
    assert!(encode(&WithNonce { nonce: () }).unwrap().comes_back);
}

#[test]
fn a_nonce_excuses_no_other_difference() {
    let hollow = encode(&(WithNonce { nonce: () }, Some(()))).unwrap();
    let (_, read): (WithNonce, Option<()>) = decode(&hollow.bytes).unwrap();
    assert_eq!(read, Some(()));
    let overlapping = (WithNonce { nonce: () }, Status::Bank(ByBank::Pending));
    assert!(!encode(&overlapping).unwrap().comes_back);
}

#[test]
fn a_patch_may_hold_a_map_with_a_null() {
    let absent = Patch {
        name: None,
        rate: Some(None),
    };
    let metadata = BTreeMap::from([(String::from("k"), None::<u8>)]);
    assert_eq!(
        saved(&(absent, metadata)).unwrap(),
        r#"[{"rate":null},{"k":null}]"#
    );
}
