//! Whether a value comes back from its JSON. Only a retry would find out, so the first attempt
//! asks.

use std::panic::{AssertUnwindSafe, catch_unwind};

use serde::{Serialize, Serializer, de::DeserializeOwned, ser};
use serde_json::Error;

/// For the log, in place of serde's own message, which may quote the value.
pub(crate) const ADVICE: &str = "look for `skip_serializing_if` without `default`, a float that is infinite or NaN, a `Some` of what JSON writes as null, or a map whose keys are not text";

pub(crate) fn reads_back<T: Serialize + DeserializeOwned>(value: &T, json: &[u8]) -> bool {
    reads_back_and(value, json, |_| true)
}

/// For a type that was made to read a request, and whose `Deserialize` may convert what it reads.
pub(crate) fn reads_back_unchanged<T: Serialize + DeserializeOwned>(
    value: &T,
    json: &[u8],
) -> bool {
    // A hash map comes back in another order, but with the same bytes.
    let census = |json: &[u8]| {
        let mut counts = [0_usize; 256];
        for byte in json {
            counts[usize::from(*byte)] += 1;
        }
        counts
    };
    reads_back_and(value, json, |read| {
        serde_json::to_vec(read).is_ok_and(|again| again == json || census(&again) == census(json))
    })
}

fn reads_back_and<T: Serialize + DeserializeOwned>(
    value: &T,
    json: &[u8],
    also: impl Fn(&T) -> bool,
) -> bool {
    // `Some(f64::NAN)` and `Some(None)` decode without an error, but as `None`.
    let has_null = || memchr::memmem::find(json, b"null").is_some();
    let check = || {
        serde_json::from_slice::<T>(json)
            .is_ok_and(|read| (!has_null() || Somes::of(&read) >= Somes::of(value)) && also(&read))
    };
    // The effect has happened, so a `Deserialize` that panics must not keep it from being saved.
    catch_unwind(AssertUnwindSafe(check)).unwrap_or(false)
}

/// Counts each `Some` in a value.
#[derive(PartialEq, PartialOrd)]
struct Somes(usize);

impl Somes {
    fn of(value: &impl Serialize) -> Self {
        let mut somes = Self(0);
        _ = value.serialize(&mut somes);
        somes
    }
}

type Name = &'static str;

/// Methods that ignore their arguments.
macro_rules! skip {
    ($result:ty, |$this:ident| $value:expr; $($method:ident($($argument:ty),*))*) => {
        $(fn $method($this, $(_: $argument),*) -> Result<$result, Error> { Ok($value) })*
    };
}

impl Serializer for &mut Somes {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    skip! { (), |self| ();
        serialize_bool(bool) serialize_char(char) serialize_str(&str) serialize_bytes(&[u8])
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
        serialize_f32(f32) serialize_f64(f64) serialize_none() serialize_unit() serialize_unit_struct(Name)
        serialize_unit_variant(Name, u32, Name)
    }

    skip! { Self, |self| self;
        serialize_seq(Option<usize>) serialize_map(Option<usize>) serialize_tuple(usize)
        serialize_tuple_struct(Name, usize) serialize_tuple_variant(Name, u32, Name, usize)
        serialize_struct(Name, usize) serialize_struct_variant(Name, u32, Name, usize)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Error> {
        self.0 += 1;
        value.serialize(self)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: Name,
        value: &T,
    ) -> Result<(), Error> {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T>(self, _: Name, _: u32, _: Name, value: &T) -> Result<(), Error>
    where
        T: Serialize + ?Sized,
    {
        value.serialize(self)
    }
}

/// Traits whose methods each look into one value.
macro_rules! look_into {
    ($($trait:ident { $($method:ident($($name:ty)?))* })*) => {$(
        impl ser::$trait for &mut Somes {
            type Ok = ();
            type Error = Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? value: &T) -> Result<(), Error> {
                value.serialize(&mut **self)
            })*

            skip! { (), |self| (); end() }
        }
    )*};
}

look_into! {
    SerializeSeq { serialize_element() }
    SerializeTuple { serialize_element() }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeMap { serialize_key() serialize_value() }
    SerializeStruct { serialize_field(Name) }
    SerializeStructVariant { serialize_field(Name) }
}
