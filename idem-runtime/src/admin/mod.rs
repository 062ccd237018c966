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

use axum::response::IntoResponse;
use futures_util::{Stream, stream};
use serde::de::IgnoredAny;

pub use self::report::{LastAttempt, Report, SavedStep, State};
use crate::{
    Idempotency, RecordId, Rejection, Scope,
    engine::Timed,
    http::stored,
    key::Key,
    once,
    policy::bounded,
    record::{Contents, Detail, Output, Phase, Record, Revision, Token},
    scope::Parts,
    store::{Finding, Severity, StoreError, Topic},
};

/// Reads and repairs records. Made by [`Idempotency::admin`].
#[derive(Debug, Clone)]
pub struct Admin(Idempotency);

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
    /// The record is damaged, or was written by a later version of idem.
    #[error("the record is damaged, or was written by a later version of idem")]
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
}

impl Idempotency {
    /// The operator's view of this store.
    #[must_use]
    pub fn admin(&self) -> Admin {
        Admin(self.clone())
    }
}

impl Admin {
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
        Ok(RecordId::derive(&self.0.engine().prefix, namespace, &scope, key.as_str()))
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
    /// # Errors
    ///
    /// If the record is absent, has succeeded, or its owner is alive. Nothing is changed then.
    pub async fn release(&self, id: RecordId) -> Result<(), AdminError> {
        self.rewrite(id, |old, contents, revision| {
            contents
                .progress()
                .map(|_| old.with_phase(revision, Phase::Failed))
                .ok_or(AdminError::AlreadyCompleted)
        })
        .await?;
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
        let headers = stored::encode_headers(&parts.headers, self.0.replays_set_cookie());
        let detail =
            Detail::Finished(Output { status: parts.status.as_u16(), headers: &headers, body: &body });
        self.rewrite(id, |_, contents, revision| {
            let is_job = contents.progress().is_some_and(|progress| progress.method == once::LABEL);
            if is_job && !(parts.status.is_success() && serde_json::from_slice::<IgnoredAny>(&body).is_ok()) {
                return Err(AdminError::NotAJobResult);
            }
            Ok(Contents { revision, phase: Phase::Completed, fingerprint: contents.fingerprint, detail }
                .encode())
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

    fn store(&self) -> &Timed {
        &self.0.engine().store
    }

    /// Takes the key over, as a retry would, so that a late owner is fenced.
    async fn rewrite(
        &self,
        id: RecordId,
        new: impl FnOnce(&Record, &Contents<'_>, Revision) -> Result<Record, AdminError>,
    ) -> Result<(), AdminError> {
        let stored = self.store().read(id).await?.ok_or(AdminError::NotFound)?;
        match Report::of(id, &stored).ok_or(AdminError::NotFound)?.state {
            State::InProgress => return Err(AdminError::OwnerAlive),
            State::Completed => return Err(AdminError::AlreadyCompleted),
            _ => {}
        }
        let contents = stored.record.decode().map_err(|_| AdminError::Unreadable)?;
        let record = new(&stored.record, &contents, Token::random().last())?;
        let life = bounded(contents.progress().map_or(stored.remaining, |progress| progress.ttl));

        // A refusal may be the echo of this very write.
        let applied = self.store().replace(id, contents.revision, &record, life).await?
            || self.store().read(id).await?.is_some_and(|found| found.record == record);
        if applied { Ok(()) } else { Err(AdminError::Changed) }
    }
}
