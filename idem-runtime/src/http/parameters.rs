//! Saves a handler's parameters for `on_crash = resume`, and brings them back.
//!
//! [`Save`] is inferred where the attribute stands, and its error points at one parameter. What it
//! picks is then hidden as `impl Saves`, so the call to `resume` cannot report that mistake again.

use std::any::{Any, TypeId, type_name};

use axum::{
    Extension, Form, Json,
    body::Bytes,
    extract::{Path, Query, State},
};
use serde::{Serialize, de::DeserializeOwned};

use super::exchange::Exchange;
use crate::{
    engine::{
        attempt::Attempt,
        rejection::{MOST_PARAMETERS, ParameterFault},
    },
    format::parameters::{self, Kind},
    json::saved::{self, Saved},
};

/// `M` keeps the impls apart, as it does for axum's `FromRequest`.
#[diagnostic::on_unimplemented(
    message = "`on_crash = resume` cannot save a parameter of the type `{Self}`",
    label = "a resumed attempt has no request to get this from",
    note = "if it is your own type, or holds one, add `#[derive(Serialize, Deserialize)]` to that",
    note = "a `#[serde(skip)]` field is empty in a resumed attempt, so keep an id in place of a credential, and look the credential up through `State`",
    note = "for headers or the whole request, write an extractor that keeps what you need in such a type; for a pool or a client, take `State`",
    note = "`Json`, `Form`, `Path`, `Query`, `Extension`, `Bytes` and `String` are saved; a stream is not, so for an upload write `on_crash = rerun`"
)]
pub trait Save<M>: Sized {
    type By: Saves<Self> + Default;
}

/// A way to save a `T`.
pub trait Saves<T> {
    /// Adds whatever `restore` will need.
    fn save(value: &T, to: &mut Parameters);

    /// `None` if it is missing, or is not understood whole.
    fn restore(from: &mut Restoring<'_>) -> Option<Source<T>>;
}

/// Where a resumed attempt gets a parameter from.
pub enum Source<T> {
    Here(T),
    /// Its own extractor, which looks only at the state.
    State,
}

/// The parameters of one request, as they are stored.
#[derive(Default)]
pub struct Parameters {
    bytes: Vec<u8>,
    fault: Option<ParameterFault>,
    pub(super) takes_state: bool,
}

impl Parameters {
    /// Saves the next parameter, and returns what did.
    pub fn add<T: Save<M>, M>(&mut self, value: &T) -> T::By {
        T::By::save(value, self);
        T::By::default()
    }

    pub(super) fn saved(&self) -> Result<&[u8], ParameterFault> {
        self.fault.map_or(Ok(&self.bytes), Err)
    }

    fn push(&mut self, kind: Kind, bytes: &[u8]) {
        if self.bytes.len() + bytes.len() > MOST_PARAMETERS {
            self.fault.get_or_insert(ParameterFault::TooLarge);
        } else {
            parameters::push(&mut self.bytes, kind, bytes);
        }
    }

    fn push_json<T: Serialize + DeserializeOwned>(&mut self, kind: Kind, value: &T) {
        match saved::encode(value) {
            Ok(Saved { bytes, comes_back }) if comes_back || bytes.len() > MOST_PARAMETERS => {
                self.push(kind, &bytes);
            }
            _ => {
                _ = self
                    .fault
                    .get_or_insert(ParameterFault::Lossy(type_name::<T>()));
            }
        }
    }
}

/// The saved parameters that have yet to be given to a resumed attempt.
pub struct Restoring<'a> {
    left: Vec<(Kind, &'a [u8])>,
    taken: Vec<Kind>,
    pub(super) exchange: Exchange,
}

impl<'a> Restoring<'a> {
    pub(super) fn new(saved: &'a [u8], exchange: Exchange) -> Option<Self> {
        Some(Self {
            left: parameters::decode(saved)?,
            taken: Vec::new(),
            exchange,
        })
    }

    /// What is left over may change what the request means. Even if it is an absent `Option`,
    /// another of its kind may have got the wrong value.
    pub(super) fn is_used_up(&self) -> bool {
        self.left
            .iter()
            .all(|(kind, bytes)| bytes.is_empty() && !self.taken.contains(kind))
    }

    fn take(&mut self, kind: Kind) -> Option<&'a [u8]> {
        let at = self.left.iter().position(|(other, _)| *other == kind)?;
        self.taken.push(kind);
        Some(self.left.remove(at).1)
    }
}

/// A parameter that is itself a serde type.
#[derive(Default)]
pub struct Itself;

/// One that idem knows by its name.
#[derive(Default)]
pub struct Known;

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned + 'static> Save<Itself> for T {
    type By = Itself;
}

/// `Bytes` cannot have an impl of its own, since any crate may make it a serde type. As JSON it
/// would be a list of numbers.
impl<T: Serialize + DeserializeOwned + 'static> Saves<T> for Itself {
    fn save(value: &T, to: &mut Parameters) {
        match (value as &dyn Any).downcast_ref::<Bytes>() {
            Some(bytes) => to.push(Kind::Bytes, bytes),
            None if (value as &dyn Any).is::<()>() => {}
            None => to.push_json(Kind::Value, value),
        }
    }

    fn restore(from: &mut Restoring<'_>) -> Option<Source<T>> {
        let value: Box<dyn Any> = match TypeId::of::<T>() {
            id if id == TypeId::of::<Bytes>() => {
                Box::new(Bytes::copy_from_slice(from.take(Kind::Bytes)?))
            }
            id if id == TypeId::of::<()>() => Box::new(()),
            _ => return saved::decode_whole(from.take(Kind::Value)?).map(Source::Here),
        };
        value.downcast().ok().map(|value| Source::Here(*value))
    }
}

/// Nothing implements it. With only the impl above to choose from, the compiler would settle on
/// that for a `HeaderMap`, and then report each of its bounds in place of ours.
pub trait Decoy {}

#[diagnostic::do_not_recommend]
impl<T: Decoy + Serialize + DeserializeOwned + 'static> Save<()> for T {
    type By = Itself;
}

macro_rules! extractors {
    ($($name:ident)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<T: Serialize + DeserializeOwned> Save<Known> for $name<T> {
            type By = Known;
        }

        impl<T: Serialize + DeserializeOwned> Saves<$name<T>> for Known {
            fn save(value: &$name<T>, to: &mut Parameters) {
                to.push_json(Kind::$name, &value.0);
            }

            fn restore(from: &mut Restoring<'_>) -> Option<Source<$name<T>>> {
                saved::decode_whole(from.take(Kind::$name)?).map($name).map(Source::Here)
            }
        }

        #[diagnostic::do_not_recommend]
        impl<T: Serialize + DeserializeOwned> Save<Known> for Option<$name<T>> {
            type By = Known;
        }

        /// `None` is no bytes, since `null` may be a value.
        impl<T: Serialize + DeserializeOwned> Saves<Option<$name<T>>> for Known {
            fn save(value: &Option<$name<T>>, to: &mut Parameters) {
                match value {
                    Some(value) => Self::save(value, to),
                    None => to.push(Kind::$name, &[]),
                }
            }

            fn restore(from: &mut Restoring<'_>) -> Option<Source<Option<$name<T>>>> {
                Some(Source::Here(match from.take(Kind::$name) {
                    None | Some([]) => None,
                    Some(json) => Some($name(saved::decode_whole(json)?)),
                }))
            }
        }
    )*};
}

extractors!(Json Form Path Query Extension);

#[diagnostic::do_not_recommend]
impl<T> Save<Known> for State<T> {
    type By = Known;
}

impl<T> Saves<State<T>> for Known {
    fn save(_: &State<T>, to: &mut Parameters) {
        to.takes_state = true;
    }

    fn restore(_: &mut Restoring<'_>) -> Option<Source<State<T>>> {
        Some(Source::State)
    }
}

#[diagnostic::do_not_recommend]
impl Save<Known> for Attempt {
    type By = Known;
}

impl Saves<Attempt> for Known {
    fn save(_: &Attempt, _: &mut Parameters) {}

    fn restore(from: &mut Restoring<'_>) -> Option<Source<Attempt>> {
        Some(Source::Here(from.exchange.attempt().taken()))
    }
}
