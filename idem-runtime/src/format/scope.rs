//! Whose keys these are.

use std::{
    borrow::Cow,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    num::NonZero,
    rc::Rc,
    sync::Arc,
};

use smallvec::SmallVec;

use super::wire::{Reader, Sink};

/// An identity that keys belong to. Two scopes never see each other's responses.
///
/// Strings, integers, `Uuid`, `IpAddr`, tuples, lists, references, `Extension<T>` and `Path<T>` are
/// scopes already. An `Option` is not, since everyone who lacks an id would share it. Your own
/// type names the part of itself that is its identity:
///
/// ```
/// # struct AuthUser { id: u64, last_seen: u64 }
/// impl idem_runtime::Scope for AuthUser {
///     fn scope(&self) -> impl idem_runtime::Scope { &self.id }
/// }
/// ```
///
/// Choose something that stays the same between retries, builds and machines: a user's id, and
/// not a session token that may be refreshed between two attempts. An address suits a server with
/// one of its own, and not a person: a phone's changes with its network, and strangers share one.
///
/// A scope is a list of texts. Integers count as their decimal text and a `Uuid` as its hyphenated
/// text, so changing an id's type keeps its keys. Nested tuples are flattened. A scope with an
/// empty text in it is refused as `misconfigured`, since everyone who lacks an id would share it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be used as a scope or a key",
    label = "this does not implement `Scope`",
    note = "name a string, an integer or a `Uuid` in it, as in `scope = user.id`, or use its text, as in `scope = id.to_string()`",
    note = "an `Option` is no scope, since all who have `None` would share their keys: turn them away in the extractor, or in a handler that returns `Result<_, StatusCode>` write `scope = user.as_ref().ok_or(StatusCode::UNAUTHORIZED)?.id`",
    note = "a type that your own crate defines can also say which part of it is its identity:\n\nimpl idem_runtime::Scope for YourType {{\n    fn scope(&self) -> impl idem_runtime::Scope {{ &self.id }}\n}}\n"
)]
pub trait Scope {
    /// The part of `self` that is its identity.
    fn scope(&self) -> impl Scope;

    #[doc(hidden)]
    fn write_parts(&self, parts: &mut Parts) {
        // An impl that returns `self` would otherwise overflow the stack.
        if parts.depth == MAX_DEPTH {
            parts.fault = Some(ScopeFault::Circular);
            return;
        }
        parts.depth += 1;
        self.scope().write_parts(parts);
        parts.depth -= 1;
    }
}

const MAX_DEPTH: u8 = 32;

/// The one scope that all callers share: what `scope = global` means. No other scope equals it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Global;

/// A scope's texts, each after its length.
#[derive(Default)]
pub struct Parts {
    /// Two UUIDs fit on the stack.
    encoded: SmallVec<[u8; 80]>,
    depth: u8,
    fault: Option<ScopeFault>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ScopeFault {
    #[error(
        "the scope is empty: reject callers who have no identity in an extractor, or say `scope = global`"
    )]
    Empty,
    #[error("a `Scope` impl returns itself: return the field that is the identity")]
    Circular,
}

impl Parts {
    pub(crate) fn of<S: Scope + ?Sized>(scope: &S) -> Self {
        let mut parts = Self::default();
        scope.write_parts(&mut parts);
        parts
    }

    pub(crate) fn check(&self) -> Result<(), ScopeFault> {
        self.fault.map_or(Ok(()), Err)
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.encoded
    }

    pub(crate) fn texts(&self) -> impl Iterator<Item = &str> {
        let mut reader = Reader(&self.encoded);
        std::iter::from_fn(move || reader.text())
    }

    fn extend(&mut self, items: &[impl Scope]) {
        // No items would be the global scope.
        if items.is_empty() {
            self.fault = Some(ScopeFault::Empty);
        }
        for item in items {
            item.write_parts(self);
        }
    }

    fn push(&mut self, text: &str) {
        if text.is_empty() {
            self.fault = Some(ScopeFault::Empty);
        }
        self.encoded.put_field(text.as_bytes());
    }
}

/// Implements `Scope` by writing parts directly. The attribute keeps an impl out of error messages.
/// A wrapper goes without, so that the error names the type inside it.
macro_rules! scope {
    ($($(#[$quiet:meta])? [$($generics:tt)*] $type:ty: |$this:pat_param, $parts:pat_param| $write:expr;)*) => {$(
        $(#[$quiet])?
        impl<$($generics)*> Scope for $type {
            fn scope(&self) -> impl Scope {
                self
            }

            fn write_parts(&self, $parts: &mut Parts) {
                let $this = self;
                $write;
            }
        }
    )*};
}

scope! {
    #[diagnostic::do_not_recommend] [] Global: |Global, _| {};
    #[diagnostic::do_not_recommend] [] str: |text, parts| parts.push(text);
    #[diagnostic::do_not_recommend] [] String: |text, parts| parts.push(text);
    #[diagnostic::do_not_recommend] [] Cow<'_, str>: |text, parts| parts.push(text);
    #[diagnostic::do_not_recommend] [] uuid::Uuid: |id, parts| parts.push(id.hyphenated().encode_lower(&mut [0; 36]));
    #[diagnostic::do_not_recommend] [] IpAddr: |address, parts| parts.push(&address.to_canonical().to_string());
    #[diagnostic::do_not_recommend] [] Ipv4Addr: |address, parts| IpAddr::from(*address).write_parts(parts);
    #[diagnostic::do_not_recommend] [] Ipv6Addr: |address, parts| IpAddr::from(*address).write_parts(parts);
    [T: Scope + ?Sized] &T: |inner, parts| T::write_parts(inner, parts);
    [T: Scope + ?Sized] &mut T: |inner, parts| T::write_parts(inner, parts);
    [T: Scope + ?Sized] Box<T>: |inner, parts| T::write_parts(inner, parts);
    [T: Scope + ?Sized] Arc<T>: |inner, parts| T::write_parts(inner, parts);
    [T: Scope + ?Sized] Rc<T>: |inner, parts| T::write_parts(inner, parts);
    [T: Scope] [T]: |items, parts| parts.extend(items);
    [T: Scope] Vec<T>: |items, parts| parts.extend(items);
    [T: Scope] axum::Extension<T>: |inner, parts| T::write_parts(inner, parts);
    [T: Scope] axum::extract::Path<T>: |inner, parts| T::write_parts(inner, parts);
}

macro_rules! integers {
    ($($type:ty)*) => {
        scope! {$(
            #[diagnostic::do_not_recommend] [] $type: |number, parts| parts.push(itoa::Buffer::new().format(*number));
            #[diagnostic::do_not_recommend] [] NonZero<$type>: |number, parts| number.get().write_parts(parts);
        )*}
    };
}

integers!(u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize);

macro_rules! tuples {
    ($(($($name:ident $index:tt)*))*) => {
        scope! {$(
            [$($name: Scope),*] ($($name,)*): |tuple, parts| { $(tuple.$index.write_parts(parts);)* };
        )*}
    };
}

tuples! {
    (A 0) (A 0 B 1) (A 0 B 1 C 2) (A 0 B 1 C 2 D 3) (A 0 B 1 C 2 D 3 E 4) (A 0 B 1 C 2 D 3 E 4 F 5)
    (A 0 B 1 C 2 D 3 E 4 F 5 G 6) (A 0 B 1 C 2 D 3 E 4 F 5 G 6 H 7)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes(scope: impl Scope) -> Vec<u8> {
        Parts::of(&scope).as_bytes().to_vec()
    }

    #[test]
    fn an_identity_outlives_its_type() {
        assert_eq!(bytes(5_u32), bytes(5_i64));
        assert_eq!(bytes(5_u32), bytes("5"));
        assert_eq!(
            bytes(axum::Extension(Arc::new(String::from("a")))),
            bytes("a")
        );
        assert_eq!(
            bytes(uuid::Uuid::max()),
            bytes("ffffffff-ffff-ffff-ffff-ffffffffffff")
        );
        assert_eq!(bytes((1, (2, 3))), bytes(vec![1, 2, 3]));
        assert_eq!(bytes(Ipv4Addr::new(192, 0, 2, 1)), bytes("192.0.2.1"));
        assert_eq!(
            bytes(Ipv4Addr::new(192, 0, 2, 1).to_ipv6_mapped()),
            bytes("192.0.2.1")
        );
        assert_eq!(
            bytes(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 0xa)),
            bytes("2001:db8::a")
        );
    }

    #[test]
    fn different_identities_differ() {
        assert_ne!(bytes(("a", "b:c")), bytes(("a:b", "c")));
        assert_ne!(bytes((1, 23)), bytes((12, 3)));
        assert_ne!(bytes(-1_i8), bytes(255_u8));
        assert_ne!(bytes(Global), bytes("global"));
        assert_ne!(bytes(Global), bytes(""));
    }

    #[test]
    fn an_empty_or_circular_scope_is_a_fault() {
        struct Circular;
        impl Scope for Circular {
            fn scope(&self) -> impl Scope {
                self
            }
        }
        assert_eq!(Parts::of("").check(), Err(ScopeFault::Empty));
        assert_eq!(Parts::of(&("org", "")).check(), Err(ScopeFault::Empty));
        assert_eq!(Parts::of::<[u8]>(&[]).check(), Err(ScopeFault::Empty));
        assert_eq!(Parts::of(&Vec::<u8>::new()).check(), Err(ScopeFault::Empty));
        assert_eq!(Parts::of(&Circular).check(), Err(ScopeFault::Circular));
        assert_eq!(Parts::of(&Global).check(), Ok(()));
    }
}
