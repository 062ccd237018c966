//! What a handler can ask about its request: its key, its id and its downstream keys.

use std::fmt;

use super::{Attempt, AttemptError};
use crate::{
    engine::telemetry::Route,
    format::{downstream::DownstreamKeys, id::RecordId, record::Progress},
};

impl Attempt {
    /// The idempotency key. `None` for an `optional` request that came without one.
    #[must_use]
    pub fn key(&self) -> Option<&str> {
        Some(self.claim()?.key)
    }

    /// The id of the key's record, as logs and the `idem` command show it. `None` with no key.
    #[must_use]
    pub fn record_id(&self) -> Option<RecordId> {
        self.owner().map(|owner| owner.id)
    }

    /// 1 for a key's first run, 2 for the run after one failure or crash, and so on.
    #[must_use]
    pub fn number(&self) -> u32 {
        self.claim().map_or(1, |claim| claim.attempt)
    }

    /// Whether [`resume`](crate::Idempotency::resume) started this attempt, so that no client will
    /// see its response unless it retries.
    #[must_use]
    pub fn is_resumed(&self) -> bool {
        self.owner()
            .is_some_and(|owner| matches!(owner.route, Route::Resumed))
    }

    /// The idempotency key that [`call`](Self::call) gives a call of this name. It is shaped as a
    /// UUID.
    ///
    /// It is the same on every attempt, and differs for every `name` and request, even one that
    /// reuses a key after its `ttl`. A [`step`](Self::step) of this name counts as an effect, but
    /// unlike a call it is not on record before it starts.
    #[must_use]
    pub fn downstream_key(&self, name: &str) -> String {
        let attempt = self.current();
        if !attempt.is_started() {
            let error = AttemptError::NotGuarded;
            tracing::error!("{error}; this downstream key is random");
            return DownstreamKeys::of_id(RecordId::random()).get(name);
        }
        attempt.note_key(name);
        let keys = attempt.owner().map_or_else(
            || {
                DownstreamKeys::of_id(
                    *attempt
                        .work()
                        .random_id
                        .get_or_insert_with(RecordId::random),
                )
            },
            |owner| DownstreamKeys {
                id: owner.id,
                fingerprint: owner.keyed_fingerprint,
                series: (owner.claim.decode_base().map(|claim| claim.series)).unwrap_or_default(),
            },
        );
        keys.get(name)
    }

    /// That of the first request, if this attempt is resumed. Any other is in its own request's
    /// trace.
    pub(in crate::engine) fn traceparent(&self) -> Option<&str> {
        self.claim()
            .filter(|_| self.is_resumed())?
            .steps
            .traceparent()
    }

    fn claim(&self) -> Option<Progress<'_>> {
        self.current()
            .cell
            .start
            .get()?
            .key
            .as_ref()?
            .claim
            .decode_base()
            .ok()?
            .progress()
    }
}

impl fmt::Debug for Attempt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Attempt")
            .field("record_id", &self.record_id())
            .field("number", &self.number())
            .finish()
    }
}
