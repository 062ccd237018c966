//! The attribute's options.

use std::time::Duration;

use axum::response::Response;
use serde::Serialize;

use super::{grpc, render::Passing};
use crate::{
    format::{
        key::{Key, KeyFault},
        scope::{Parts, Scope},
    },
    protocol::{
        policy::{OnCrash, Policy, Statuses},
        returned::Returned,
    },
};

/// The options of one request. The attribute calls one method for each that was given.
#[doc(hidden)]
#[must_use]
pub struct Options {
    pub(super) scope: Parts,
    pub(super) key: Option<Result<Key, KeyFault>>,
    pub(super) fingerprint: Option<serde_json::Result<Vec<u8>>>,
    pub(super) ignore_query: &'static [&'static str],
    pub(super) namespace: &'static str,
    pub(super) policy: Policy,
    pub(super) statuses: Statuses,
}

/// What the head of `response` says, at an endpoint that lists `statuses`.
pub(super) fn returned(response: &Response, statuses: Statuses) -> Returned {
    Returned {
        status: grpc::failure(response.headers()).unwrap_or(response.status().as_u16()),
        said: response.extensions().get().copied(),
        statuses,
        upload_broke: false,
        is_interrupted: response.extensions().get::<Passing>().is_some(),
    }
}

/// What `key = ..` accepts.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be used as a key",
    label = "this does not implement `Scope`",
    note = "a key is a string, an integer, a `Uuid`, a type that implements `idem_runtime::Scope`, or an `Option` of one: for any other type, name a field or use its text, as in `key = id.to_string()`"
)]
pub trait KeyValue {
    fn parts(&self) -> Option<Parts>;
}

#[diagnostic::do_not_recommend]
impl<T: Scope + ?Sized> KeyValue for T {
    fn parts(&self) -> Option<Parts> {
        Some(Parts::of(self))
    }
}

#[diagnostic::do_not_recommend]
impl<T: Scope> KeyValue for Option<T> {
    fn parts(&self) -> Option<Parts> {
        self.as_ref().map(Parts::of)
    }
}

impl Default for Options {
    #[inline]
    fn default() -> Self {
        Self {
            scope: Parts::default(),
            key: None,
            fingerprint: None,
            ignore_query: &[],
            namespace: "",
            policy: Policy::default(),
            statuses: Statuses::default(),
        }
    }
}

impl Options {
    /// Adds one part of the scope.
    pub fn scope(mut self, scope: &(impl Scope + ?Sized)) -> Self {
        scope.write_parts(&mut self.scope);
        self
    }

    pub fn key(mut self, key: &(impl KeyValue + ?Sized)) -> Self {
        self.key = key.parts().as_ref().map(Key::from_parts);
        self
    }

    pub fn fingerprint(mut self, value: &(impl Serialize + ?Sized)) -> Self {
        self.fingerprint = Some(serde_json::to_vec(value));
        self
    }

    #[inline]
    pub fn ignore_query(mut self, names: &'static [&'static str]) -> Self {
        self.ignore_query = names;
        self
    }

    #[inline]
    pub fn namespace(mut self, namespace: &'static str) -> Self {
        self.namespace = namespace;
        self
    }

    #[inline]
    pub fn cache(mut self, ranges: &'static [(u16, u16)]) -> Self {
        self.statuses.cache = ranges;
        self
    }

    #[inline]
    pub fn retry(mut self, ranges: &'static [(u16, u16)]) -> Self {
        self.statuses.retry = ranges;
        self
    }

    #[inline]
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.policy.ttl = ttl;
        self
    }

    #[inline]
    pub fn lease(mut self, lease: Duration) -> Self {
        self.policy.lease = lease;
        self
    }

    #[inline]
    pub fn wait(mut self, wait: Duration) -> Self {
        self.policy.wait = wait;
        self
    }

    #[inline]
    pub fn downstream_ttl(mut self, downstream_ttl: Duration) -> Self {
        self.policy.downstream_ttl = downstream_ttl;
        self
    }

    #[inline]
    pub fn on_crash(mut self, on_crash: OnCrash) -> Self {
        self.policy.on_crash = on_crash;
        self
    }

    #[inline]
    pub fn undo_on_give_up(mut self) -> Self {
        self.policy.undoes_on_give_up = true;
        self
    }

    #[inline]
    pub fn max_response(mut self, bytes: u64) -> Self {
        self.policy.max_response = bytes.try_into().unwrap_or(usize::MAX);
        self
    }
}
