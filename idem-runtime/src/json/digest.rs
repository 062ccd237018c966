//! Whether two values are the same in serde's data model, as one number for each. It is never
//! stored.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, Hash},
};

use foldhash::quality::FixedState;
use serde::Serialize;
use serde_json::Error;

use super::fold::{Fold, Group, Leaf, Wrapper};

pub(super) fn digest(value: &impl Serialize) -> Result<u64, Error> {
    Digest.fold(value)
}

/// Whether `read` is `value` in every place but those that `value` writes differently each time, as
/// it may a nonce.
pub(super) fn differs_only_by_chance<T: Serialize>(read: &T, value: &T) -> bool {
    let places = |value: &T| {
        let mut sums = BTreeMap::<u64, u64>::new();
        for (place, leaf) in Places.fold(value).ok()? {
            let sum = sums.entry(place).or_default();
            *sum = sum.wrapping_add(leaf);
        }
        Some(sums)
    };
    let [Some(read), Some(once), Some(again)] = [read, value, value].map(places) else {
        return false;
    };
    let agrees = |place| once.get(place) == read.get(place) || once.get(place) != again.get(place);
    once != again && once.keys().chain(read.keys()).all(agrees)
}

#[derive(Clone, Copy)]
struct Digest;

/// Each leaf, with the way to it. The items of a list or a tuple share theirs.
#[derive(Clone, Copy)]
struct Places;

fn hash(what: impl Hash) -> u64 {
    FixedState::default().hash_one(what)
}

impl Fold for Digest {
    type Value = u64;
    type Parts = u64;

    fn leaf(self, leaf: Leaf<'_>) -> u64 {
        let kind = std::mem::discriminant(&leaf);
        match leaf {
            Leaf::None => hash(kind),
            Leaf::Bool(it) => hash((kind, it)),
            Leaf::Signed(it, bits) => hash((kind, it, bits)),
            Leaf::Unsigned(it, bits) => hash((kind, it, bits)),
            // One NaN is as good as another.
            Leaf::Float(it, bits) => hash((kind, (!it.is_nan()).then(|| it.to_bits()), bits)),
            Leaf::Unit(it) | Leaf::Text(it) => hash((kind, it)),
            Leaf::Variant(of, it) => hash((kind, of, it)),
            Leaf::Bytes(it) => hash((kind, it)),
        }
    }

    fn wrap(self, wrapper: Wrapper, inner: u64) -> u64 {
        hash((wrapper, inner))
    }

    fn push(self, group: Group, to: &mut u64, key: Option<u64>, part: u64) {
        *to = match group {
            // A hash map or a hash set comes back in another order, and a set looks like any list.
            Group::Seq | Group::Map => to.wrapping_add(hash((key, part))),
            Group::Tuple | Group::Struct => hash((*to, key, part)),
        };
    }

    fn close(self, group: Group, parts: u64) -> u64 {
        hash((group, parts))
    }
}

impl Fold for Places {
    type Value = Vec<(u64, u64)>;
    type Parts = Self::Value;

    fn leaf(self, leaf: Leaf<'_>) -> Self::Value {
        vec![(hash(std::mem::discriminant(&leaf)), Digest.leaf(leaf))]
    }

    fn wrap(self, wrapper: Wrapper, inner: Self::Value) -> Self::Value {
        let within = |(place, leaf)| (hash((wrapper, place)), leaf);
        inner.into_iter().map(within).collect()
    }

    fn push(self, _: Group, to: &mut Self::Value, key: Option<Self::Value>, part: Self::Value) {
        let within = |(place, leaf)| (hash((&key, place)), leaf);
        to.extend(part.into_iter().map(within));
    }

    fn close(self, group: Group, mut parts: Self::Value) -> Self::Value {
        parts.push((hash(group), 1));
        parts
    }
}
