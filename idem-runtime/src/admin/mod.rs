//! For support and operators: look a key up, and settle an unknown outcome.
//!
//! The `idem` command offers the same from a shell.
//!
//! ```
//! use axum::{Json, http::StatusCode};
//! use idem_runtime::admin::{AdminError, State};
//!
//! # #[tokio::main] async fn main() -> Result<(), AdminError> {
//! # let idem = idem_runtime::Idempotency::memory();
//! let admin = idem.admin();
//! let id = admin.record_id("", 42, "the-client's-key")?;
//! if admin.inspect(id).await?.is_some_and(|report| report.state == State::Unknown) {
//!     // The gateway's dashboard shows the charge, so retries should get a receipt.
//!     admin.resolve(id, (StatusCode::CREATED, Json("order 1001"))).await?;
//! }
//! # Ok(()) }
//! ```

mod report;

use std::sync::Arc;

use axum::response::IntoResponse;
use futures_util::{Stream, stream};
use serde::de::IgnoredAny;

pub use self::report::{LastAttempt, Report, Resumption, SavedStep, State};
pub use crate::format::record::Unreadable;
use crate::{
    engine::rejection::Rejection,
    format::{
        id::RecordId,
        key::Key,
        record::{StoredResponse, Token},
        response::encode_headers,
        scope::{Parts, Scope},
        write::Write,
    },
    http::layer::Settings,
    idempotency::Idempotency,
    once,
    protocol::settle::{self, Denial},
    store::{Finding, Severity, StoreError, Stored, Topic, timed::TimedStore},
};

/// Reads and repairs records. Made by [`Idempotency::admin`].
#[derive(Debug, Clone)]
pub struct Admin {
    settings: Arc<Settings>,
    force: bool,
}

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
    /// The key has succeeded, and that cannot be undone.
    #[error("the key has already succeeded")]
    AlreadyCompleted,
    /// The record is damaged. [`Admin::force`] overwrites it.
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
    /// The record is too damaged to tell a retry from another request, so it cannot have a response.
    #[error(
        "the damage has reached the record's head, so no retry could be given a response: leave it to expire, or release it with --force"
    )]
    FingerprintLost,
    /// The record is encrypted, and none of the keys opens it.
    #[error("{}", Unreadable::Sealed)]
    Sealed,
}

impl AdminError {
    fn denied(denial: Denial) -> Self {
        match denial {
            Denial::NotFound => Self::NotFound,
            Denial::OwnerAlive => Self::OwnerAlive,
            Denial::AlreadyCompleted => Self::AlreadyCompleted,
            Denial::FingerprintLost => Self::FingerprintLost,
            Denial::NotAJobResult => Self::NotAJobResult,
            Denial::Unreadable(Unreadable::NewerFormat(format)) => Self::NewerFormat(format),
            Denial::Unreadable(Unreadable::Sealed) => Self::Sealed,
            Denial::Unreadable(Unreadable::Damaged) => Self::Unreadable,
        }
    }
}

impl Idempotency {
    /// The operator's view of this store.
    #[must_use]
    pub fn admin(&self) -> Admin {
        Admin { settings: self.0.clone(), force: false }
    }
}

impl Admin {
    /// Lets [`release`](Self::release) and [`resolve`](Self::resolve) overwrite a damaged record, and
    /// changes nothing else. Make sure first that no attempt is running, since the record cannot say.
    ///
    /// After `release` the key is new, with no saved steps. `resolve` needs the record's head,
    /// which says what request the response is for.
    #[must_use]
    pub fn force(self) -> Self {
        Self { force: true, ..self }
    }

    /// The id of a key's record. `namespace` is `""` for an endpoint that has none.
    ///
    /// # Errors
    ///
    /// If no request could have this scope or key.
    pub fn record_id(
        &self,
        namespace: &str,
        scope: impl Scope,
        key: impl Scope,
    ) -> Result<RecordId, AdminError> {
        let scope = Parts::of(&scope);
        scope.check().map_err(|_| AdminError::EmptyScope)?;
        let key = Key::from_parts(&Parts::of(&key))
            .map_err(|fault| AdminError::InvalidKey(Rejection::key_invalid(fault)))?;
        Ok(RecordId::derive(&self.settings.engine.prefix, namespace, &scope, key.as_str()))
    }

    /// What the record holds, if there is one.
    ///
    /// # Errors
    ///
    /// If the store does not answer.
    pub async fn inspect(&self, id: RecordId) -> Result<Option<Report>, AdminError> {
        Ok(self.store().read(id).await?.and_then(|stored| Report::of(id, &stored)))
    }

    /// Every record in the store, whatever its prefix, a batch at a time. A batch may be empty, and
    /// on Redis a record may appear twice. The stream ends at the first error.
    pub fn list(&self) -> impl Stream<Item = Result<Vec<Report>, AdminError>> + Send + Unpin + use<> {
        Box::pin(stream::try_unfold((self.clone(), Some(None)), |(admin, from)| async move {
            let Some(from) = from else { return Ok(None) };
            let page = admin.store().scan(from).await?;
            let reports = page.records.iter().filter_map(|(id, stored)| Report::of(*id, stored)).collect();
            Ok(Some((reports, (admin, page.next.map(Some)))))
        }))
    }

    /// Says that the effect did not happen, so the next retry runs. It skips the steps that were saved,
    /// and has the same downstream keys: after undoing an effect, [`resolve`](Self::resolve) with a failure.
    ///
    /// A request that was waiting loses its saved parameters, and is no longer resumed.
    ///
    /// # Errors
    ///
    /// If the record is absent, has succeeded, or its owner is alive. Nothing is changed then.
    pub async fn release(&self, id: RecordId) -> Result<(), AdminError> {
        self.change(id, |old, token| settle::release(old, token, self.force)).await?;
        tracing::warn!(record_id = %id, "an operator released a key");
        Ok(())
    }

    /// Says that the effect did happen: every retry gets `response`, which cannot be changed
    /// afterwards. For a job, give its result as `Json`.
    ///
    /// # Errors
    ///
    /// If the record is absent, already has a response, or its owner is alive, or if a job's result
    /// is not JSON. Nothing is changed then.
    pub async fn resolve(&self, id: RecordId, response: impl IntoResponse) -> Result<(), AdminError> {
        let (parts, body) = response.into_response().into_parts();
        let body = axum::body::to_bytes(body, usize::MAX).await.map_err(AdminError::Body)?;
        let headers = encode_headers(&parts.headers, self.settings.replay_set_cookie);
        let response = StoredResponse { status: parts.status.as_u16(), headers: &headers, body: &body };
        let suits_a_job = parts.status.is_success() && serde_json::from_slice::<IgnoredAny>(&body).is_ok();
        self.change(id, |old, token| {
            let write = settle::resolve(old, token, self.force, response)?;
            let progress = old.record.decode().ok().and_then(|contents| contents.progress());
            let is_job = progress.is_some_and(|progress| progress.method == once::METHOD);
            if is_job && !suits_a_job { Err(Denial::NotAJobResult) } else { Ok(write) }
        })
        .await?;
        tracing::warn!(record_id = %id, "an operator resolved a key");
        Ok(())
    }

    /// Whether the store answers, and whether its setup could lose records.
    pub async fn check(&self) -> Vec<Finding> {
        let store = self.store();
        let (severity, message, rest) = match store.call("check", store.inner.0.check()).await {
            Ok(findings) => (Severity::Ok, "the store answers".to_owned(), findings),
            Err(error) => (Severity::Error, error.to_string(), Vec::new()),
        };
        std::iter::once(Finding::new(Topic::Reachability, severity, message)).chain(rest).collect()
    }

    fn store(&self) -> &TimedStore {
        &self.settings.engine.store
    }

    /// Reads the record, and makes the write that `decide` gives for it.
    async fn change(
        &self,
        id: RecordId,
        decide: impl FnOnce(&Stored, Token) -> Result<Write, Denial>,
    ) -> Result<(), AdminError> {
        let store = self.store();
        let old = store.read(id).await?.ok_or(AdminError::NotFound)?;
        let write = decide(&old, Token::random()).map_err(AdminError::denied)?;
        let replaced = if self.force {
            store.replace_damaged(id, &old.record, &write.record, write.life).await?
        } else {
            store.write(id, &write).await?
        };
        // A refusal may be the echo of this very write.
        let applied = replaced || store.read(id).await?.is_some_and(|found| found.record == write.record);
        if applied { Ok(()) } else { Err(AdminError::Changed) }
    }
}
