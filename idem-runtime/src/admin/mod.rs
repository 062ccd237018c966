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
//!
#![doc = include_str!("../reference/admin.md")]

mod error;
mod report;

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use axum::response::IntoResponse;
use futures_util::{Stream, TryStreamExt, future::try_join_all, stream};
use serde::de::IgnoredAny;

pub use self::{
    error::AdminError,
    report::{
        Effect, EffectState, LastAttempt, Report, Resumption, SavedStep, SavedUndo, State, Wait,
    },
};
pub use crate::format::record::{Ended, Unreadable};
use crate::{
    engine::rejection::Rejection,
    format::{
        id::RecordId,
        key::Key,
        record::{Record, StoredResponse, Token},
        response::encode_headers,
        scope::{Parts, Scope},
        write::Write,
    },
    http::layer::Settings,
    idempotency::Idempotency,
    once,
    protocol::settle::{self, Act, Denial},
    store::{Entry, Finding, Severity, Stored, Topic, timed::TimedStore},
};

const READS_AT_ONCE: usize = 200;

/// Reads and repairs records. Made by [`Idempotency::admin`].
#[derive(Debug, Clone)]
pub struct Admin {
    settings: Arc<Settings>,
    force: bool,
}

impl Idempotency {
    /// The operator's view of this store.
    #[must_use]
    pub fn admin(&self) -> Admin {
        Admin {
            settings: self.0.clone(),
            force: false,
        }
    }
}

impl Admin {
    /// Says that you have looked, so that a change goes ahead which idem would refuse.
    ///
    /// | With | It |
    /// |---|---|
    /// | [`retry`](Self::retry), [`release`](Self::release) | Lets an effect or an undo be repeated that has been in doubt for longer than `downstream_ttl` |
    /// | [`undo`](Self::undo) | Says that you have seen to each effect with no undo that can run |
    /// | `release` | Drops a request's saved parameters |
    /// | `release`, [`resolve`](Self::resolve) | Overwrites a damaged record |
    ///
    /// A damaged record cannot say whether an attempt is running, so make sure of that first. After
    /// `release` its key is new, with no saved steps. `resolve` needs the record's head, which says
    /// what request the response is for.
    #[must_use]
    pub fn force(self) -> Self {
        Self {
            force: true,
            ..self
        }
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
        Ok(RecordId::derive(
            &self.settings.engine.prefix,
            namespace,
            &scope,
            key.as_str(),
        ))
    }

    /// What the record holds, if there is one.
    ///
    /// # Errors
    ///
    /// If the store does not answer.
    pub async fn inspect(&self, id: RecordId) -> Result<Option<Report>, AdminError> {
        Ok(self
            .store()
            .read(id)
            .await?
            .and_then(|stored| Report::of(id, &stored)))
    }

    /// Every record in the store, whatever its prefix, a batch at a time. A batch may be empty, and
    /// on Redis a record may appear twice. The stream ends at the first error.
    pub fn list(
        &self,
    ) -> impl Stream<Item = Result<Vec<Report>, AdminError>> + Send + Unpin + use<> {
        Box::pin(stream::try_unfold(
            (self.clone(), Some(None)),
            |(admin, from)| async move {
                let Some(from) = from else { return Ok(None) };
                let page = admin.store().scan(from).await?;
                let reports = page
                    .records
                    .iter()
                    .filter_map(|(id, stored)| Report::of(*id, stored))
                    .collect();
                Ok(Some((reports, (admin, page.next.map(Some)))))
            },
        ))
    }

    /// As [`list`](Self::list), without the records that have completed or been closed. It fetches
    /// none of their responses, so use it for an alert. On Postgres it may leave out a record that
    /// is written meanwhile, and it repeats some if the table is rewritten.
    pub fn unfinished(
        &self,
    ) -> impl Stream<Item = Result<Vec<Report>, AdminError>> + Send + Unpin + use<> {
        let pages = stream::try_unfold((self.clone(), Some(None)), |(admin, from)| async move {
            let Some(from) = from else { return Ok(None) };
            let (ids, next) = admin.store().scan_unfinished(from).await?;
            let batches: Vec<_> = ids.chunks(READS_AT_ONCE).map(<[_]>::to_vec).collect();
            let batches = stream::iter(batches.into_iter().map(Ok));
            Ok::<_, AdminError>(Some((batches, (admin, next.map(Some)))))
        });
        let admin = self.clone();
        Box::pin(pages.try_flatten().and_then(move |ids| {
            let admin = admin.clone();
            async move {
                let reports = try_join_all(ids.into_iter().map(|id| admin.inspect(id))).await?;
                let is_open = |it: &Report| it.response.is_none() && it.state != State::Closed;
                Ok(reports.into_iter().flatten().filter(is_open).collect())
            }
        }))
    }

    /// Has a live process [resume](Idempotency::resume) a request that was given up, is half done
    /// or is waiting, at once and with its count of tries started again. It keeps its saved steps
    /// and its downstream keys. One that is being undone carries on backwards.
    ///
    /// # Errors
    ///
    /// If the record is absent, has completed, has no saved parameters, or its owner is alive, or
    /// if it is [too late](AdminError::TooLate) to repeat an effect.
    /// Nothing is changed then. After [`AdminError::Store`], call it again.
    pub async fn retry(&self, id: RecordId) -> Result<(), AdminError> {
        let name = self.make_due(id, settle::retry).await?;
        tracing::warn!(record_id = %id, name, is_forced = self.force, "an operator retried a request");
        Ok(())
    }

    /// Has a live process run the [undos](crate::Step::undo) of a request that was given up or
    /// is waiting. It never goes forward again, and once they are done its retries get
    /// `request_undone`. If an effect has no undo, the request stays half done until you
    /// [`force`](Self::force) this or [`resolve`](Self::resolve) it.
    ///
    /// # Errors
    ///
    /// As [`retry`](Self::retry), and if the request has recorded no undo or has a final reply.
    pub async fn undo(&self, id: RecordId) -> Result<(), AdminError> {
        let name = self.make_due(id, settle::undo).await?;
        tracing::warn!(record_id = %id, name, is_forced = self.force, "an operator asked for a request to be undone");
        Ok(())
    }

    /// Drops a completed record's response, as when a person asks for their data to be erased. The
    /// key stays taken until its `ttl` ends, and a retry gets `response_not_stored`.
    ///
    /// # Errors
    ///
    /// If the record is absent, or has not completed. Nothing is changed then.
    pub async fn erase(&self, id: RecordId) -> Result<(), AdminError> {
        self.change(id, |old, act| {
            settle::erase(old, act.token, self.store().clock_skew)
        })
        .await?;
        tracing::warn!(record_id = %id, "an operator erased a response");
        Ok(())
    }

    /// Says that the effect did not happen, so the next retry runs. It skips the steps that were
    /// saved, and has the same downstream keys: after undoing an effect, [`resolve`](Self::resolve)
    /// with a failure.
    ///
    /// It runs nothing. To finish a request with `resume`, [`retry`](Self::retry) it. Releasing one
    /// drops its saved parameters, and so needs [`force`](Self::force).
    ///
    /// # Errors
    ///
    /// If the record is absent, has completed, is being undone, has a final reply or saved
    /// parameters, or its owner is alive, or if it is [too late](AdminError::TooLate) to repeat an effect. Nothing is
    /// changed then.
    pub async fn release(&self, id: RecordId) -> Result<(), AdminError> {
        self.change(id, settle::release).await?;
        tracing::warn!(record_id = %id, is_forced = self.force, "an operator released a key");
        Ok(())
    }

    /// Says that the effect did happen: every retry gets `response`, which cannot be changed
    /// afterwards. For a job, give its result as `Json`. A request that has a final
    /// [reply](crate::Attempt::reply) keeps that, and the rest of its handler is dropped.
    ///
    /// # Errors
    ///
    /// If the record is absent, already has a response, or its owner is alive, or if a job's result
    /// is not JSON. Nothing is changed then.
    pub async fn resolve(
        &self,
        id: RecordId,
        response: impl IntoResponse,
    ) -> Result<(), AdminError> {
        let (parts, body) = response.into_response().into_parts();
        let body = axum::body::to_bytes(body, usize::MAX)
            .await
            .map_err(AdminError::Body)?;
        let headers = encode_headers(&parts.headers, self.settings.engine.replay_set_cookie);
        let response = StoredResponse {
            status: parts.status.as_u16(),
            headers: &headers,
            body: &body,
        };
        let suits_a_job =
            parts.status.is_success() && serde_json::from_slice::<IgnoredAny>(&body).is_ok();
        self.change(id, |old, act| {
            let write = settle::resolve(old, act, response)?;
            let progress = old.record.progress();
            let is_job = progress.is_some_and(|progress| progress.method == once::METHOD);
            if is_job && !suits_a_job {
                Err(Denial::NotAJobResult)
            } else {
                Ok(write)
            }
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
        std::iter::once(Finding::new(Topic::Reachability, severity, message))
            .chain(rest)
            .collect()
    }

    fn store(&self) -> &TimedStore {
        &self.settings.engine.store
    }

    /// Changes the record, and lists it. Returns the name of its handler.
    async fn make_due(
        &self,
        id: RecordId,
        decide: fn(&Stored, Act) -> Result<Write, Denial>,
    ) -> Result<String, AdminError> {
        self.store().index()?;
        // The record comes first, since a resumer removes an entry that leads to a request which
        // was given up.
        let record = self.change(id, decide).await?;
        let resumption = record
            .decode()
            .ok()
            .and_then(|due| due.resumption())
            .unwrap_or_default();
        let engine = &self.settings.engine;
        engine.make_due(resumption, Entry::fresh(id)).await?;
        Ok(resumption.name.to_owned())
    }

    /// Reads the record, and makes the write that `decide` gives for it. Returns what was written.
    async fn change(
        &self,
        id: RecordId,
        decide: impl FnOnce(&Stored, Act) -> Result<Write, Denial>,
    ) -> Result<Record, AdminError> {
        let store = self.store();
        let old = store.read(id).await?.ok_or(AdminError::NotFound)?;
        let act = Act {
            token: Token::random(),
            force: self.force,
            now: now(),
        };
        let write = decide(&old, act).map_err(AdminError::denied)?;
        // A store may compare the bytes that it holds, and those of a record that a key has opened
        // are not these.
        let replaced = if self.force && old.record.opened_by.is_none() {
            store
                .replace_damaged(id, &old.record, &write.record, write.life)
                .await?
        } else {
            store.write(id, &write).await?
        };
        let applied = replaced || store.holds(id, &write.record).await?;
        if applied {
            Ok(write.record)
        } else {
            Err(AdminError::Changed)
        }
    }
}

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
