//! Why an operator's request was not carried out.

use crate::{
    engine::rejection::Rejection, format::record::Unreadable, protocol::settle::Denial,
    store::StoreError,
};

/// Why an operator's request was not carried out.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AdminError {
    /// The id has no record.
    #[error(
        "there is no such record: check the scope, key, namespace and prefix. If they are right, it has expired or was never claimed"
    )]
    NotFound,
    /// An attempt is running, and its lease holds.
    #[error("the record's owner may be alive: wait for it to finish, or for its lease to lapse")]
    OwnerAlive,
    /// The key has its final response, and that cannot be changed.
    #[error("the key already has its final response")]
    AlreadyCompleted,
    /// The record is damaged. [`Admin::force`](super::Admin::force) overwrites it.
    #[error("{}", Unreadable::Damaged)]
    Unreadable,
    /// Somebody else wrote the record at the same moment.
    #[error("the record changed meanwhile: inspect it again")]
    Changed,
    /// No request can have this scope, so it has no record.
    #[error("the scope has an empty part")]
    EmptyScope,
    /// No request can have this key, so it has no record.
    #[error("{}", .0.detail())]
    InvalidKey(Rejection),
    /// The record is a job's, and the response could not be read as its result.
    #[error("the record is a job's: give its result as JSON, with the status 200")]
    NotAJobResult,
    /// The body of the response to store gave an error.
    #[error("the response's body cannot be read")]
    Body(#[source] axum::Error),
    /// The store did not answer. A change may have been made all the same.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// A later version of idem wrote the record, in the format of this number.
    #[error("{}", Unreadable::NewerFormat(*.0))]
    NewerFormat(u8),
    /// The record is too damaged to tell a retry from another request, so it cannot have a
    /// response.
    #[error(
        "the damage has reached the record's head, so no retry could be given a response: leave it to expire, or release it with --force"
    )]
    FingerprintLost,
    /// The record is encrypted, and none of the keys opens it.
    #[error("{}", Unreadable::Sealed)]
    Sealed,
    /// The record has no saved parameters, so only its client can run it again.
    #[error(
        "the record has no saved parameters, so only its client can run it again: its handler lacks `on_crash = resume`, or it was refused or released"
    )]
    NotResumable,
    /// The record has no response to erase.
    #[error(
        "the key has not completed, so it has no response to erase: resolve it first, which drops its steps and parameters"
    )]
    NotCompleted,
    /// The request has recorded no [undo](crate::Step::undo), so idem does not know how to take
    /// it back.
    #[error(
        "the request has recorded no undo, so idem does not know how to take it back: retry it, or take it back by hand and then resolve it or add --force"
    )]
    NoUndo,
    /// The request is being undone, so it must not run forward again.
    #[error(
        "the request is being undone, and must not run forward again: retry it to carry on backwards, or finish that by hand and resolve it"
    )]
    Undoing,
    /// The request has saved parameters, which only a [forced](super::Admin::force) release drops.
    #[error(
        "the request has saved parameters, which a release would drop, so that only its client could run it again: retry or undo it, or release it with --force"
    )]
    Resumable,
    /// An effect has been in doubt for longer than `downstream_ttl`, so only a
    /// [forced](super::Admin::force) retry or release lets it be repeated.
    #[error(
        "an effect has been in doubt for longer than `downstream_ttl`, so the other service may have forgotten its key and would do it again: look for it there, and then resolve the request, or if it did not happen, retry it with --force, or with no `resume`, release it with --force"
    )]
    TooLate,
    /// The request has a final [reply](crate::Attempt::reply), which nothing takes back.
    #[error(
        "the request's client has a final reply, so it can be neither undone nor released: retry it to finish the rest of its handler, or resolve it to drop that"
    )]
    Replied,
    /// The key has been [closed](crate::status::Lookup::close_if_absent).
    #[error("the key is closed, and its client has been told that it has had no effect")]
    Closed,
}

impl AdminError {
    pub(super) fn denied(denial: Denial) -> Self {
        match denial {
            Denial::NotFound => Self::NotFound,
            Denial::OwnerAlive => Self::OwnerAlive,
            Denial::AlreadyCompleted => Self::AlreadyCompleted,
            Denial::FingerprintLost => Self::FingerprintLost,
            Denial::NotResumable => Self::NotResumable,
            Denial::NotCompleted => Self::NotCompleted,
            Denial::NoUndo => Self::NoUndo,
            Denial::Undoing => Self::Undoing,
            Denial::Resumable => Self::Resumable,
            Denial::TooLate => Self::TooLate,
            Denial::Replied => Self::Replied,
            Denial::Closed => Self::Closed,
            Denial::NotAJobResult => Self::NotAJobResult,
            Denial::Unreadable(Unreadable::NewerFormat(format)) => Self::NewerFormat(format),
            Denial::Unreadable(Unreadable::Sealed) => Self::Sealed,
            Denial::Unreadable(Unreadable::Damaged) => Self::Unreadable,
        }
    }
}
