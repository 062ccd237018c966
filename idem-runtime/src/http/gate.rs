//! Where a handler waits for its claim.
//!
//! The options may borrow any parameter, so they are worked out inside the handler's own future.
//! It leaves them in a mailbox and pauses. It is polled again only if it has won the key.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use axum::http::StatusCode;
use parking_lot::Mutex;
use serde::Serialize;

use crate::{
    OnCrash, Outcome, Scope,
    key::{Key, KeyFault},
    policy::Policy,
    scope::Parts,
};

/// The attribute's options, for one request.
pub(super) struct Terms {
    pub scope: Parts,
    pub key: Option<Result<Key, KeyFault>>,
    pub fingerprint: Option<serde_json::Result<Vec<u8>>>,
    pub namespace: &'static str,
    pub policy: Policy,
    pub cache: Cache,
}

/// The statuses that are final, as inclusive ranges.
#[derive(Clone, Copy)]
pub(super) struct Cache(&'static [(u16, u16)]);

impl Cache {
    pub fn outcome(self, status: StatusCode) -> Outcome {
        let listed = self.0.iter().any(|(first, last)| (*first..=*last).contains(&status.as_u16()));
        if listed { Outcome::Final } else { Outcome::Retryable }
    }
}

pub(super) type Mailbox = Arc<Mutex<Option<Terms>>>;

pub struct Gate(Mailbox);

/// The options so far.
pub struct Options {
    mailbox: Mailbox,
    terms: Terms,
}

/// Pending once, and ready when polled again.
pub struct Pause(bool);

/// What `key = ..` accepts.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be used as a key",
    label = "this does not implement `Scope`",
    note = "a key is a string, an integer, a `Uuid`, a type that implements `idem_runtime::Scope`, or an `Option` of one"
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

impl Gate {
    pub(super) fn new() -> (Self, Mailbox) {
        let mailbox = Mailbox::default();
        (Self(mailbox.clone()), mailbox)
    }

    #[inline]
    pub fn options(self) -> Options {
        let terms = Terms {
            scope: Parts::default(),
            key: None,
            fingerprint: None,
            namespace: "",
            policy: Policy::default(),
            cache: Cache(&[(200, 399)]),
        };
        Options { mailbox: self.0, terms }
    }
}

impl Options {
    /// Adds one part of the scope.
    pub fn scope(mut self, scope: &(impl Scope + ?Sized)) -> Self {
        scope.write_parts(&mut self.terms.scope);
        self
    }

    pub fn key(mut self, key: &(impl KeyValue + ?Sized)) -> Self {
        self.terms.key = key.parts().as_ref().map(Key::from_parts);
        self
    }

    pub fn fingerprint(mut self, value: &(impl Serialize + ?Sized)) -> Self {
        self.terms.fingerprint = Some(serde_json::to_vec(value));
        self
    }

    #[inline]
    pub fn namespace(mut self, namespace: &'static str) -> Self {
        self.terms.namespace = namespace;
        self
    }

    #[inline]
    pub fn cache(mut self, ranges: &'static [(u16, u16)]) -> Self {
        self.terms.cache = Cache(ranges);
        self
    }

    #[inline]
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.terms.policy.ttl = ttl;
        self
    }

    #[inline]
    pub fn lease(mut self, lease: Duration) -> Self {
        self.terms.policy.lease = lease;
        self
    }

    #[inline]
    pub fn wait(mut self, wait: Duration) -> Self {
        self.terms.policy.wait = wait;
        self
    }

    #[inline]
    pub fn on_crash(mut self, on_crash: OnCrash) -> Self {
        self.terms.policy.on_crash = on_crash;
        self
    }

    #[inline]
    pub fn max_response(mut self, bytes: u64) -> Self {
        self.terms.policy.max_response = bytes.try_into().unwrap_or(usize::MAX);
        self
    }

    pub fn claim(self) -> Pause {
        *self.mailbox.lock() = Some(self.terms);
        Pause(false)
    }
}

impl Future for Pause {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<()> {
        if std::mem::replace(&mut self.0, true) { Poll::Ready(()) } else { Poll::Pending }
    }
}
