//! What can go wrong with a step, an undo or the transaction.

use axum::BoxError;

use crate::{protocol::code::Code, store::StoreError};

/// A step, an undo or the transaction could not go ahead. It has been logged; return it with `?`.
///
/// After one, the attempt's response is not final unless it says
/// [`Outcome::Final`](crate::Outcome::Final).
///
/// It is a response, and converts into `StatusCode`, `(StatusCode, String)`, `Response`,
/// `std::io::Error` and any boxed error. Give your own error type a `From<AttemptError>`.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AttemptError {
    /// The store or the database is away. An attempt that follows carries on from the saved steps.
    #[error("the store is unavailable")]
    Store(#[source] StoreError),
    /// Another attempt has taken the key over, so this one must stop.
    #[error("this attempt has lost its lease")]
    LeaseLost,
    /// Two steps of one attempt have this name.
    #[error("the step name {0:?} is used twice: give each step its own")]
    DuplicateStep(String),
    /// The step ran, but its result cannot be written as JSON. Later attempts do not run it again,
    /// unless it was a `step_in`, which is rolled back.
    #[error("the result of step {name:?} cannot be saved as JSON")]
    #[non_exhaustive]
    Encode {
        /// The step's name.
        name: String,
        /// What serde said.
        source: serde_json::Error,
    },
    /// An earlier attempt ran the step, and what it saved does not fit the step's type, or would
    /// not have come back as it was.
    #[error(
        "the saved result of step {name:?} does not decode: its type has changed, or the attempt that saved it has logged why"
    )]
    #[non_exhaustive]
    Decode {
        /// The step's name.
        name: String,
        /// What serde said.
        source: serde_json::Error,
    },
    /// A step or a reply overlaps the transaction. It is saved at once, and would outlive a
    /// rollback.
    #[error(
        "steps and the transaction cannot overlap: finish every step and reply, then open the transaction"
    )]
    StepInTransaction,
    /// The store is not of the database that was asked for, or the attempt is
    /// [unguarded](crate::Attempt::unguarded).
    #[error(
        "the store has no transaction of this kind: it needs the Postgres or SQLite store, which `Attempt::unguarded` lacks"
    )]
    NoTransaction,
    /// The transaction was asked for while an earlier handle to it is still alive.
    #[error("the transaction is in use: drop the first handle before asking for another")]
    TransactionInUse,
    /// The handler has no `#[idempotent]`, or its body has not started.
    #[error(
        "`Attempt` works only in the body of an #[idempotent] handler, or beneath such a middleware"
    )]
    NotGuarded,
    /// The handler has already returned.
    #[error("`Attempt` was used after its handler returned")]
    Finished,
    /// The step's result does not fit the record, beside the earlier steps and any saved
    /// parameters. Together they may take 16 MiB, or [what the store
    /// holds](crate::store::Store::max_record) if that is less. If the step ran, later attempts do
    /// not run it again; a `step_in` is rolled back.
    #[error(
        "step {name:?} does not fit the store's record, of at most 16 MiB: save less, such as an id in place of a document"
    )]
    #[non_exhaustive]
    StepTooLarge {
        /// The step's name.
        name: String,
    },
    /// The database of a [`step_in`](crate::Attempt::step_in) is away, or has failed its
    /// transaction. A retry finds out whether the step has committed, and runs it only if not.
    #[error("step {name:?} failed in its database: {source}")]
    #[non_exhaustive]
    Database {
        /// The step's name.
        name: String,
        /// What failed. The library's own error is among its sources.
        source: BoxError,
    },
    /// The table `idem_steps` is missing and cannot be created, or may not be read. The step did
    /// not run.
    #[error("`step_in` has no table: {source}")]
    #[non_exhaustive]
    StepTable {
        /// What the database said.
        source: BoxError,
    },
    /// This step was asked for in the body of a `step_in`. It would be saved at once, and outlive a
    /// rollback.
    #[error(
        "step {0:?} is inside a `step_in`, whose rollback it would outlive: put it before or after"
    )]
    InsideStepIn(String),
    /// The request is being [undone](crate::Step::undo), so no step or transaction of its
    /// handler may start.
    #[error("the request is being undone, so its handler cannot go on")]
    Undoing,
    /// The handler gave this undo, and lacks `on_crash = resume`.
    #[error(
        "undo {0:?} needs `on_crash = resume`, so that it runs after a crash too: add that to the attribute"
    )]
    UndoNeedsResume(String),
    /// Two undos of one attempt have this name.
    #[error("the undo name {0:?} is used twice: give each undo its own")]
    DuplicateUndo(String),
    /// This undo was given inside a step.
    #[error(
        "undo {0:?} is inside a step, which a later attempt would skip: put it before or after"
    )]
    UndoInsideStep(String),
    /// This undo was given inside another.
    #[error("undo {0:?} is inside an undo, which is never taken back: give it in the handler")]
    UndoInsideUndo(String),
    /// An undo asked for the transaction, which commits only with a response.
    #[error("an undo cannot have the handler's transaction: use `step_in`")]
    TransactionInUndo,
    /// An effect has been in doubt for longer than `downstream_ttl`, so the other service may have
    /// forgotten its key. No step of this attempt starts, and an operator is shown the request.
    #[error(
        "step {name:?} may have happened, and its downstream key may have been forgotten since: look for its effect, and then settle the request, or repeat it with --force"
    )]
    #[non_exhaustive]
    TooLate {
        /// The effect's name.
        name: String,
    },
    /// The handler called [`reply`](crate::Attempt::reply) or
    /// [`wait_until`](crate::Attempt::wait_until), and lacks `on_crash = resume`.
    #[error(
        "`reply` and `wait_until` need `on_crash = resume`, so that the handler goes on with no client: add that to the attribute"
    )]
    NeedsResume,
    /// One of those was called inside a step or an undo.
    #[error(
        "`reply` and `wait_until` cannot be inside a step or an undo: call them in the handler itself, before or after it"
    )]
    OutsideHandler,
    /// The reply is no success, or the handler has gone on after another `AttemptError`.
    #[error(
        "a reply must be a success, and cannot follow an `AttemptError`: to fail, return from the handler"
    )]
    ReplyIsNoSuccess,
    /// The reply is a stream, or is over `max_response` or what the record has room for.
    #[error(
        "a reply is stored whole, so it cannot be a stream or be over `max_response`: reply with a link to what is large"
    )]
    ReplyTooLarge,
    /// The handler has given a final reply already.
    #[error("the request has its final reply, so it can have no other: only a 202 is replaced")]
    RepliedAlready,
    /// The look of a `wait_until` has found nothing, in an `optional` request with no key.
    #[error("a request with no key has no record, so it cannot wait: send an idempotency key")]
    WaitNeedsKey,
}

impl AttemptError {
    /// The rejection that stands for this error in a response.
    pub(crate) fn code(&self) -> Code {
        match self {
            Self::Store(_) | Self::Database { .. } => Code::StoreUnavailable,
            Self::LeaseLost => Code::InProgress,
            Self::Undoing => Code::RequestUndone,
            Self::TooLate { .. } => Code::OutcomeUnknown,
            Self::WaitNeedsKey => Code::KeyMissing,
            _ => Code::Misconfigured,
        }
    }
}

impl From<AttemptError> for std::io::Error {
    fn from(error: AttemptError) -> Self {
        Self::other(error)
    }
}
