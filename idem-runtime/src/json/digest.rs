//! Whether two values are the same in serde's data model, as one number for each. It is never
//! stored.

use std::hash::{BuildHasher, Hash};

use foldhash::quality::FixedState;
use serde::Serialize;
use serde_json::Error;

use super::fold::{Fold, Group, Leaf, Wrapper};

pub(super) fn digest(value: &impl Serialize) -> Result<u64, Error> {
    Digest.fold(value)
}

#[derive(Clone, Copy)]
struct Digest;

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
