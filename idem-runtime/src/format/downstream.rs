//! Downstream keys: what a request sends to other services as its idempotency keys.

use std::time::Duration;

use sha2::{Digest, Sha256};

use super::{
    fingerprint::Fingerprint,
    id::RecordId,
    wire::{Sink, digest, millis},
};

/// Tells one request's downstream keys from those of an earlier use of its key. The default is that
/// of a request which a release before format 4 began, or which took no key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
pub(crate) struct Series(pub u64);

impl Series {
    /// The number of the `ttl`-long period that `began` is in, counted from 1. A key is new again
    /// only in a later period, while a request whose record was lost mostly comes back in the same.
    pub fn of_period(began: Duration, ttl: Duration) -> Self {
        Self((millis(began) / millis(ttl).max(1)).saturating_add(1))
    }

    /// One that no period has.
    pub fn apart(random: u64) -> Self {
        Self(random | 1 << 63)
    }

    pub fn is_apart(self) -> bool {
        self == Self::apart(self.0)
    }

    pub fn is_default(self) -> bool {
        self == Self::default()
    }
}

/// All that a request's downstream keys are made from.
#[derive(Debug, Clone, Copy)]
pub(crate) struct DownstreamKeys {
    pub id: RecordId,
    /// It is keyed.
    pub fingerprint: Fingerprint,
    pub series: Series,
}

impl DownstreamKeys {
    /// For a request that has no series, or no key.
    pub fn of_id(id: RecordId) -> Self {
        Self {
            id,
            fingerprint: Fingerprint([0; 16]),
            series: Series::default(),
        }
    }

    pub fn get(&self, name: &str) -> String {
        let mut hasher = Sha256::new();
        if self.series.is_default() {
            hasher.put(b"D");
            hasher.put(self.id.as_bytes());
        } else {
            hasher.put(b"E");
            hasher.put(self.id.as_bytes());
            hasher.put(&self.fingerprint.0);
            hasher.put_number(self.series.0);
        }
        hasher.put_field(name.as_bytes());
        // Gateways accept the characters of a UUID.
        uuid::Builder::from_custom_bytes(digest(hasher))
            .as_uuid()
            .to_string()
    }
}

impl RecordId {
    /// The downstream key of a request that a version before the books began.
    #[deprecated = "a downstream key depends on more than the id: use `admin::Report::downstream_key`"]
    #[must_use]
    pub fn downstream_key(self, name: &str) -> String {
        DownstreamKeys::of_id(self).get(name)
    }
}

/// The name of the step in which an effect's own undo runs, and so of that undo's downstream key.
pub(crate) fn undo_step(effect: &str) -> String {
    format!("{effect} (undo)")
}
