//! Walks a value through serde's data model, and folds it into something else.

use serde::{Serialize, Serializer, ser};
use serde_json::Error;

type Name = &'static str;

/// A value with no parts. Each number has its width in bits.
#[derive(Clone, Copy)]
pub(super) enum Leaf<'a> {
    None,
    /// With the name of its type, which is empty for `()`.
    Unit(Name),
    Bool(bool),
    Signed(i128, u32),
    Unsigned(u128, u32),
    Float(f64, u32),
    Text(&'a str),
    Bytes(&'a [u8]),
    /// The names of an enum, and of its variant that has no fields.
    Variant(Name, Name),
}

/// What is around one value.
#[derive(Clone, Copy, Hash)]
pub(super) enum Wrapper {
    Some,
    /// The name of a newtype, a tuple struct or a struct.
    Type(Name),
    Variant(Name, Name),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Group {
    Seq,
    Tuple,
    Map,
    Struct,
}

pub(super) trait Fold: Copy {
    type Value;
    /// The parts of a group, so far.
    type Parts: Default;

    fn leaf(self, leaf: Leaf<'_>) -> Self::Value;

    fn wrap(self, wrapper: Wrapper, inner: Self::Value) -> Self::Value;

    /// `key` is that of an entry, or the name of a field.
    fn push(self, group: Group, to: &mut Self::Parts, key: Option<Self::Value>, part: Self::Value);

    fn close(self, group: Group, parts: Self::Parts) -> Self::Value;

    fn fold(self, value: &(impl Serialize + ?Sized)) -> Result<Self::Value, Error> {
        value.serialize(Folder(self))
    }
}

struct Folder<F>(F);

struct Open<F: Fold> {
    fold: F,
    group: Group,
    wrapper: Option<Wrapper>,
    parts: F::Parts,
    /// That of the entry whose value comes next.
    key: Option<F::Value>,
}

macro_rules! leaves {
    ($($method:ident($($name:tt: $type:ty),*) => $leaf:expr;)*) => {
        $(fn $method(self, $($name: $type),*) -> Result<F::Value, Error> { Ok(self.0.leaf($leaf)) })*
    };
}

macro_rules! groups {
    ($($method:ident($($name:tt: $type:ty),*) => $group:ident, $wrapper:expr;)*) => {$(
        fn $method(self, $($name: $type),*) -> Result<Open<F>, Error> {
            let (parts, key) = Default::default();
            Ok(Open { fold: self.0, group: Group::$group, wrapper: $wrapper, parts, key })
        }
    )*};
}

impl<F: Fold> Serializer for Folder<F> {
    type Ok = F::Value;
    type Error = Error;
    type SerializeSeq = Open<F>;
    type SerializeTuple = Open<F>;
    type SerializeTupleStruct = Open<F>;
    type SerializeTupleVariant = Open<F>;
    type SerializeMap = Open<F>;
    type SerializeStruct = Open<F>;
    type SerializeStructVariant = Open<F>;

    leaves! {
        serialize_none() => Leaf::None;
        serialize_unit() => Leaf::Unit("");
        serialize_unit_struct(name: Name) => Leaf::Unit(name);
        serialize_unit_variant(of: Name, _: u32, name: Name) => Leaf::Variant(of, name);
        serialize_bool(it: bool) => Leaf::Bool(it);
        serialize_i8(it: i8) => Leaf::Signed(it.into(), 8);
        serialize_i16(it: i16) => Leaf::Signed(it.into(), 16);
        serialize_i32(it: i32) => Leaf::Signed(it.into(), 32);
        serialize_i64(it: i64) => Leaf::Signed(it.into(), 64);
        serialize_i128(it: i128) => Leaf::Signed(it, 128);
        serialize_u8(it: u8) => Leaf::Unsigned(it.into(), 8);
        serialize_u16(it: u16) => Leaf::Unsigned(it.into(), 16);
        serialize_u32(it: u32) => Leaf::Unsigned(it.into(), 32);
        serialize_u64(it: u64) => Leaf::Unsigned(it.into(), 64);
        serialize_u128(it: u128) => Leaf::Unsigned(it, 128);
        serialize_f32(it: f32) => Leaf::Float(it.into(), 32);
        serialize_f64(it: f64) => Leaf::Float(it, 64);
        serialize_char(it: char) => Leaf::Text(it.encode_utf8(&mut [0; 4]));
        serialize_str(it: &str) => Leaf::Text(it);
        serialize_bytes(it: &[u8]) => Leaf::Bytes(it);
    }

    groups! {
        serialize_seq(_: Option<usize>) => Seq, None;
        serialize_map(_: Option<usize>) => Map, None;
        serialize_tuple(_: usize) => Tuple, None;
        serialize_tuple_struct(name: Name, _: usize) => Tuple, Some(Wrapper::Type(name));
        serialize_struct(name: Name, _: usize) => Struct, Some(Wrapper::Type(name));
        serialize_tuple_variant(of: Name, _: u32, name: Name, _: usize) => Tuple, Some(Wrapper::Variant(of, name));
        serialize_struct_variant(of: Name, _: u32, name: Name, _: usize) => Struct, Some(Wrapper::Variant(of, name));
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<F::Value, Error> {
        Ok(self.0.wrap(Wrapper::Some, self.0.fold(value)?))
    }

    fn serialize_newtype_struct<T>(self, name: Name, value: &T) -> Result<F::Value, Error>
    where
        T: Serialize + ?Sized,
    {
        Ok(self.0.wrap(Wrapper::Type(name), self.0.fold(value)?))
    }

    fn serialize_newtype_variant<T>(
        self,
        of: Name,
        _: u32,
        name: Name,
        value: &T,
    ) -> Result<F::Value, Error>
    where
        T: Serialize + ?Sized,
    {
        Ok(self.0.wrap(Wrapper::Variant(of, name), self.0.fold(value)?))
    }
}

impl<F: Fold> Open<F> {
    fn push(&mut self, field: Option<Name>, part: &(impl Serialize + ?Sized)) -> Result<(), Error> {
        let field = field.map(|name| self.fold.leaf(Leaf::Text(name)));
        let key = field.or(self.key.take());
        (self.fold).push(self.group, &mut self.parts, key, self.fold.fold(part)?);
        Ok(())
    }
}

macro_rules! parts {
    ($($trait:ident::$method:ident($($name:ident)?) => $field:expr, { $($more:item)* })*) => {$(
        impl<F: Fold> ser::$trait for Open<F> {
            type Ok = F::Value;
            type Error = Error;

            fn $method<T: Serialize + ?Sized>(&mut self, $($name: Name,)? part: &T) -> Result<(), Error> {
                self.push($field, part)
            }

            fn end(self) -> Result<F::Value, Error> {
                let whole = self.fold.close(self.group, self.parts);
                Ok(self.wrapper.into_iter().fold(whole, |whole, it| self.fold.wrap(it, whole)))
            }

            $($more)*
        }
    )*};
}

parts! {
    SerializeSeq::serialize_element() => None, {}
    SerializeTuple::serialize_element() => None, {}
    SerializeTupleStruct::serialize_field() => None, {}
    SerializeTupleVariant::serialize_field() => None, {}
    SerializeStruct::serialize_field(name) => Some(name), {}
    SerializeStructVariant::serialize_field(name) => Some(name), {}
    SerializeMap::serialize_value() => None, {
        fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Error> {
            self.key = Some(self.fold.fold(key)?);
            Ok(())
        }
    }
}
