//! A handler's saved parameters: for each, its kind and its bytes.
//!
//! They are told apart by kind and then by order, so a later release may move or add other
//! parameters.

use super::wire::{Reader, Sink};

/// The numbers are stored. All but `Bytes` are JSON.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A parameter that is itself a serde type.
    Value = 1,
    Json = 2,
    Form = 3,
    Path = 4,
    Query = 5,
    Extension = 6,
    Bytes = 7,
}

const KINDS: [Kind; 7] = [
    Kind::Value,
    Kind::Json,
    Kind::Form,
    Kind::Path,
    Kind::Query,
    Kind::Extension,
    Kind::Bytes,
];

pub(crate) fn push(parameters: &mut Vec<u8>, kind: Kind, bytes: &[u8]) {
    parameters.push(kind as u8);
    parameters.put_field(bytes);
}

/// `None` if they are damaged, or of a kind that this version does not know.
pub(crate) fn decode(parameters: &[u8]) -> Option<Vec<(Kind, &[u8])>> {
    let mut reader = Reader(parameters);
    let mut all = Vec::new();
    while let Some(byte) = reader.byte() {
        all.push((
            KINDS.into_iter().find(|kind| *kind as u8 == byte)?,
            reader.field()?,
        ));
    }
    Some(all)
}
