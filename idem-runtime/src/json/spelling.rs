//! Other ways to write a value than its own JSON. They use the escapes of [`exact`](super::exact)
//! only for what JSON cannot say, so that an operator can still read them.

use serde::Serialize;
use serde_json::{Error, Value};

use super::{
    exact::{FLOAT, INTEGER, MAP, SOME},
    fold::{Fold, Group, Leaf, Wrapper},
};

#[derive(Clone, Copy)]
pub(super) struct Spelling {
    /// The groups whose `None`s are left out. A field with `deserialize_with` may read a null as
    /// `Some(None)`, as a PATCH's does. A struct with a flattened field is written as a map.
    leaves_none_out: &'static [Group],
    /// Such a field would take the escape for the value, so not every type can have this.
    escapes_some: bool,
}

/// A value's JSON.
pub(super) enum Spelt {
    None,
    /// A `Some` of this would be taken for `None`, or for one `Some` fewer.
    Hollow(String),
    Text(String),
    Other(String),
}

impl Spelling {
    pub const ALL: [Self; 5] = [
        Self::new(&[], true),
        Self::new(&[Group::Struct], false),
        Self::new(&[Group::Struct], true),
        Self::new(&[Group::Struct, Group::Map], false),
        Self::new(&[Group::Struct, Group::Map], true),
    ];

    const fn new(leaves_none_out: &'static [Group], escapes_some: bool) -> Self {
        Self {
            leaves_none_out,
            escapes_some,
        }
    }

    pub fn of(self, value: &impl Serialize) -> Result<String, Error> {
        self.fold(value).map(Spelt::into_json)
    }
}

impl Spelt {
    fn into_json(self) -> String {
        match self {
            Self::None => "null".into(),
            Self::Hollow(json) | Self::Text(json) | Self::Other(json) => json,
        }
    }
}

fn json(value: impl Into<Value>) -> String {
    value.into().to_string()
}

fn object(name: &str, json_of_value: &str) -> String {
    format!("{{{}:{json_of_value}}}", json(name))
}

fn integer<T: TryInto<N> + ToString + Copy, N: Into<Value>>(it: T) -> String {
    (it.try_into()).map_or_else(|_| object(INTEGER, &json(it.to_string())), json)
}

impl Fold for Spelling {
    type Value = Spelt;
    type Parts = Vec<(Option<Spelt>, String)>;

    fn leaf(self, leaf: Leaf<'_>) -> Spelt {
        Spelt::Other(match leaf {
            Leaf::None => return Spelt::None,
            Leaf::Unit(_) => return Spelt::Hollow("null".into()),
            Leaf::Text(it) | Leaf::Variant(_, it) => return Spelt::Text(json(it)),
            Leaf::Bool(it) => json(it),
            Leaf::Signed(it, _) => integer::<_, i64>(it),
            Leaf::Unsigned(it, _) => integer::<_, u64>(it),
            Leaf::Float(it, _) if it.is_finite() => json(it),
            Leaf::Float(it, _) => object(FLOAT, &json(it.to_string())),
            Leaf::Bytes(it) => json(it),
        })
    }

    fn wrap(self, wrapper: Wrapper, inner: Spelt) -> Spelt {
        match (wrapper, inner) {
            (Wrapper::Variant(_, name), inner) => Spelt::Other(object(name, &inner.into_json())),
            (Wrapper::Some, inner @ (Spelt::None | Spelt::Hollow(_))) if self.escapes_some => {
                Spelt::Hollow(object(SOME, &inner.into_json()))
            }
            (_, Spelt::None) => Spelt::Hollow("null".into()),
            (_, inner) => inner,
        }
    }

    fn push(self, group: Group, to: &mut Self::Parts, key: Option<Spelt>, part: Spelt) {
        let is_field = self.leaves_none_out.contains(&group) && matches!(key, Some(Spelt::Text(_)));
        if !(is_field && matches!(part, Spelt::None)) {
            to.push((key, part.into_json()));
        }
    }

    fn close(self, group: Group, parts: Self::Parts) -> Spelt {
        let is_object = matches!(group, Group::Map | Group::Struct)
            && (parts.iter()).all(|(key, _)| matches!(key, Some(Spelt::Text(_))));
        let part = |(key, part): (Option<Spelt>, String)| match key {
            None => part,
            Some(key) if is_object => format!("{}:{part}", key.into_json()),
            Some(key) => format!("[{},{part}]", key.into_json()),
        };
        let parts = parts.into_iter().map(part).collect::<Vec<_>>().join(",");
        Spelt::Other(match group {
            _ if is_object => format!("{{{parts}}}"),
            Group::Map => object(MAP, &format!("[{parts}]")),
            _ => format!("[{parts}]"),
        })
    }
}
