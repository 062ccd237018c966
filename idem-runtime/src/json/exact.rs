//! Reads JSON with escapes for what JSON cannot say. Each is an object with one member.
//!
//! **Users have these in their stores.** `docs/internals/formats.md` lists them.

use serde::{
    Deserializer,
    de::{
        DeserializeOwned, Error as _, IntoDeserializer, Visitor,
        value::{MapAccessDeserializer, MapDeserializer, SeqDeserializer},
    },
    forward_to_deserialize_any,
};
use serde_json::{Error, Value};

/// A `Some` of what is written as null, or as another of these.
pub(super) const SOME: &str = "$some";
/// The text of a float that is not finite.
pub(super) const FLOAT: &str = "$float";
/// The text of an integer that has more than 64 bits.
pub(super) const INTEGER: &str = "$integer";
/// The pairs of a map whose keys are not all text.
pub(super) const MAP: &str = "$map";

pub(super) fn decode<T: DeserializeOwned>(json: &[u8]) -> Result<T, Error> {
    T::deserialize(Exact(serde_json::from_slice(json)?))
}

struct Exact(Value);

impl Exact {
    /// Takes the value of the escape `name`, if this is one.
    fn escape(&mut self, name: &str) -> Option<Value> {
        let members = self.0.as_object_mut().filter(|it| it.len() == 1)?;
        members.remove(name)
    }

    fn text(&mut self, name: &str) -> Option<String> {
        Some(self.escape(name)?.as_str().unwrap_or_default().into())
    }
}

impl IntoDeserializer<'_, Error> for Exact {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

fn entries<'de>(
    pairs: impl IntoIterator<Item = (impl Into<Value>, Value)>,
) -> MapDeserializer<'de, impl Iterator<Item = (Exact, Exact)>, Error> {
    MapDeserializer::new((pairs.into_iter()).map(|(key, value)| (Exact(key.into()), Exact(value))))
}

impl<'de> Deserializer<'de> for Exact {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Error> {
        if let Some(inner) = self.escape(SOME) {
            return visitor.visit_some(Self(inner));
        }
        if let Some(text) = self.text(FLOAT) {
            return visitor.visit_f64(text.parse().map_err(Error::custom)?);
        }
        if let Some(text) = self.text(INTEGER) {
            return match text.parse() {
                Ok(unsigned) => visitor.visit_u128(unsigned),
                Err(_) => visitor.visit_i128(text.parse().map_err(Error::custom)?),
            };
        }
        if let Some(pairs) = self.escape(MAP) {
            let pairs: Vec<(Value, Value)> = serde_json::from_value(pairs)?;
            return entries(pairs).deserialize_any(visitor);
        }
        match self.0 {
            Value::Array(items) => {
                SeqDeserializer::new(items.into_iter().map(Self)).deserialize_any(visitor)
            }
            Value::Object(members) => entries(members).deserialize_any(visitor),
            other => other.deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Error> {
        match self.escape(SOME) {
            Some(inner) => visitor.visit_some(Self(inner)),
            None if self.0.is_null() => visitor.visit_none(),
            None => visitor.visit_some(self),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self.0 {
            Value::Object(variant) => {
                visitor.visit_enum(MapAccessDeserializer::new(entries(variant)))
            }
            other => other.deserialize_enum(name, variants, visitor),
        }
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}
