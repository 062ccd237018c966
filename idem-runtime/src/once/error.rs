//! Why a job has no result, and what then becomes of its message.

use crate::{engine::rejection::Rejection, protocol::code::Code};

/// Why [`Idempotency::once`](crate::Idempotency::once) has no result.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OnceError<E> {
    /// The job ran and returned this error. It runs again only with
    /// [`on_crash`](crate::Once::on_crash) or [`retry_if`](crate::Once::retry_if). Otherwise its
    /// next delivery gets `outcome_unknown`.
    #[error(transparent)]
    Failed(E),
    /// idem did not run the job, or cannot confirm its result. [`disposition`](Self::disposition)
    /// says what to do with the message.
    #[error(transparent)]
    Rejected(Rejection),
    /// The payload cannot be written as JSON. The job did not run.
    #[error("the payload cannot be written as JSON")]
    Payload(#[source] serde_json::Error),
    /// The job succeeded earlier, and its stored result does not fit this type. It did not run
    /// again.
    #[error("the job succeeded earlier, but its stored result does not decode")]
    StoredResult(#[source] serde_json::Error),
}

/// What a consumer does with a message. These three are all that a broker offers, so a `match`
/// needs no wildcard.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Disposition {
    /// The job has succeeded, now or earlier. Commit the offset, or delete the message.
    Ack,
    /// Have it delivered again, after a pause.
    Retry,
    /// No retry can help until somebody acts. Keep it elsewhere, and then acknowledge it.
    DeadLetter,
}

impl<E> OnceError<E> {
    /// What to do with the message. `is_permanent` picks those of the job's own errors that are not
    /// worth a retry.
    ///
    /// | The error | Meaning | Disposition |
    /// |---|---|---|
    /// | `StoredResult`, `response_not_stored` | The job has succeeded | `Ack` |
    /// | `in_progress`, `store_unavailable` | It cannot run now | `Retry` |
    /// | `Failed(e)` | The job's own error | `Retry`, or `DeadLetter` if `e` is permanent |
    /// | `store_unavailable`, for a damaged record | No retry can read it | `DeadLetter` |
    /// | `outcome_unknown` | It may have happened | `DeadLetter` |
    /// | `key_reused`, `key_invalid`, `misconfigured`, `request_too_large`, `Payload` | A bug | `DeadLetter` |
    ///
    /// With [`Rerun`](crate::OnCrash::Rerun), a transaction whose commit fails for a passing cause,
    /// such as a serialization failure, is `store_unavailable`. One that would fail again is
    /// `outcome_unknown`: the database refused it, as for a deferred foreign key, or an error had
    /// ended it. Fix the cause and send the message again, with no need to settle it.
    ///
    /// ```
    /// use std::io::{Error, ErrorKind};
    ///
    /// use idem_runtime::{Disposition, OnceError};
    ///
    /// fn disposition(result: Result<(), OnceError<Error>>) -> Disposition {
    ///     match result {
    ///         Ok(()) => Disposition::Ack,
    ///         Err(error) => error.disposition(|own| own.kind() == ErrorKind::InvalidData),
    ///     }
    /// }
    /// ```
    pub fn disposition(&self, is_permanent: impl FnOnce(&E) -> bool) -> Disposition {
        let retry_if = |is_worth_it| {
            if is_worth_it {
                Disposition::Retry
            } else {
                Disposition::DeadLetter
            }
        };
        match self {
            Self::StoredResult(_) => Disposition::Ack,
            Self::Rejected(rejection) if rejection.code() == Code::ResponseNotStored => {
                Disposition::Ack
            }
            Self::Rejected(rejection) => {
                retry_if(rejection.code().is_transient() && !rejection.is_damaged)
            }
            Self::Failed(error) => retry_if(!is_permanent(error)),
            Self::Payload(_) => Disposition::DeadLetter,
        }
    }
}
