//! The engine without HTTP, for jobs and queue consumers.

mod error;

use std::{fmt, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use serde::{Serialize, de::DeserializeOwned};

pub use self::error::{Disposition, OnceError};
use crate::{
    engine::{
        Engine,
        answer::Answer,
        attempt::Attempt,
        detach::Detachable,
        intent::Intent,
        rejection::Rejection,
        run::Run,
        telemetry::{self, Route},
    },
    format::{
        fingerprint::Fingerprint,
        id::RecordId,
        key::{Key, KeyFault},
        record::{Ended, StoredResponse, Unreadable},
        scope::{Parts, Scope},
    },
    idempotency::Idempotency,
    json::saved::{self, ADVICE},
    protocol::{
        claim::Request,
        code::Code,
        ending::Ending,
        policy::{OnCrash, Policy},
        returned::Failure,
    },
};

/// What a job shows as its method to an operator.
pub(crate) const METHOD: &str = "once";
/// A result is stored as a 200 response with the content type `application/json`.
const STATUS: u16 = 200;
const HEADERS: &[u8] = &[1];

type Job<T, E> = Box<dyn FnOnce(Attempt) -> BoxFuture<'static, Result<T, E>> + Send>;

/// A job that runs when it is awaited. Made by [`Idempotency::once`].
#[must_use = "a job does nothing until it is awaited"]
pub struct Once<T, E> {
    engine: Arc<Engine>,
    scope: Parts,
    key: Result<Key, KeyFault>,
    payload: serde_json::Result<Vec<u8>>,
    namespace: String,
    policy: Policy,
    unknown_if: fn(&E) -> bool,
    retry_if: Box<dyn Fn(&E) -> bool + Send + Sync>,
    job: Job<T, E>,
    /// It says which program the job is part of.
    type_name: &'static str,
}

impl Idempotency {
    /// Runs `job` once for this scope and key, and gives every later call its result.
    ///
    /// `payload` takes the place of a request's body: the same key with another payload is
    /// `key_reused`. An `Ok` is stored as JSON. After an `Err` the outcome is unknown, so the job
    /// runs again only with [`on_crash`](Once::on_crash) or [`retry_if`](Once::retry_if). If this
    /// future is dropped, a job that has started runs on, as a handler does when its client goes.
    /// So `job` must own what it uses, as a spawned task does. A result that would not read back
    /// as it was is logged as an error, and no later call gets it.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let idem = idem_runtime::Idempotency::memory();
    /// # async fn send_invoice(key: String) -> std::io::Result<u32> { Ok(7) }
    /// let (message_id, order) = ("1700000000000-0", ("order", 42));
    /// let invoice = idem
    ///     .once("invoices", message_id, &order, async move |attempt| {
    ///         attempt.call("invoice", send_invoice).await
    ///     })
    ///     .ttl(Duration::from_hours(7 * 24))
    ///     .await?;
    /// # assert_eq!(invoice, 7);
    /// # Ok(()) }
    /// ```
    pub fn once<T, E, F>(
        &self,
        scope: impl Scope,
        key: impl Scope,
        payload: &(impl Serialize + ?Sized),
        job: impl FnOnce(Attempt) -> F + Send + 'static,
    ) -> Once<T, E>
    where
        F: Future<Output = Result<T, E>> + Send + 'static,
    {
        Once {
            engine: self.0.engine.clone(),
            scope: Parts::of(&scope),
            key: Key::from_parts(&Parts::of(&key)),
            payload: serde_json::to_vec(payload),
            namespace: String::new(),
            policy: Policy::default(),
            unknown_if: |_| false,
            retry_if: Box::new(|_| false),
            type_name: std::any::type_name_of_val(&job),
            job: Box::new(|attempt| Box::pin(job(attempt))),
        }
    }
}

impl<T, E> Once<T, E> {
    /// How long the result is kept, counted from completion. 24 hours by default.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.policy.ttl = ttl;
        self
    }

    /// How long a silent worker counts as alive. 30 seconds by default, renewed while the job runs.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.policy.lease = lease;
        self
    }

    /// How long a duplicate waits for the first result before it gets `in_progress`. None by
    /// default.
    pub fn wait(mut self, wait: Duration) -> Self {
        self.policy.wait = wait;
        self
    }

    /// How long other services remember a downstream key. 6 hours by default. A
    /// [`call`](Attempt::call) that has been in doubt for longer is not repeated, and the job gets
    /// `outcome_unknown`.
    pub fn downstream_ttl(mut self, downstream_ttl: Duration) -> Self {
        self.policy.downstream_ttl = downstream_ttl;
        self
    }

    /// Whether the job runs again after a crash or an `Err`. [`OnCrash::Refuse`] by default.
    pub fn on_crash(mut self, on_crash: OnCrash) -> Self {
        self.policy.on_crash = on_crash;
        self
    }

    /// Keeps this job's keys apart from those of other jobs and endpoints.
    pub fn namespace(mut self, namespace: impl Into<String>) -> Self {
        self.namespace = namespace.into();
        self
    }

    /// The largest result that is stored, in bytes of JSON. 1 MiB by default.
    pub fn max_response(mut self, bytes: usize) -> Self {
        self.policy.max_response = bytes;
        self
    }

    /// Picks the errors after which nothing has happened, so that the job may run again, as
    /// [`Outcome::Retryable`](crate::Outcome::Retryable) does for a response.
    pub fn retry_if(mut self, is_retryable: impl Fn(&E) -> bool + Send + Sync + 'static) -> Self {
        self.retry_if = Box::new(is_retryable);
        self
    }

    /// Picks the errors whose outcome is unknown whatever [`retry_if`](Self::retry_if) says, as
    /// [`Outcome::Unknown`](crate::Outcome::Unknown) does for a response. With [`OnCrash::Rerun`]
    /// the job still runs again, and an operator is shown it until it does.
    pub fn unknown_if(mut self, is_unknown: fn(&E) -> bool) -> Self {
        self.unknown_if = is_unknown;
        self
    }
}

impl<T, E> IntoFuture for Once<T, E>
where
    T: Serialize + DeserializeOwned + Send + 'static,
    E: Send + 'static,
{
    type Output = Result<T, OnceError<E>>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let attempt = Attempt::new();
        let limit = self.engine.detach_limit;
        Box::pin(async move {
            Detachable::of_attempt(attempt.clone(), limit, Box::pin(self.run(attempt))).await
        })
    }
}

impl<T: Serialize + DeserializeOwned, E> Once<T, E> {
    async fn run(self, attempt: Attempt) -> Result<T, OnceError<E>> {
        self.engine.see(&Route::Job);
        let key = self
            .key
            .map_err(|fault| reject(Rejection::key_invalid(fault)))?;
        self.scope
            .check()
            .map_err(|fault| reject(Rejection::misconfigured(fault)))?;
        let policy = self
            .policy
            .checked()
            .map_err(|fault| reject(Rejection::misconfigured(fault)))?;
        let fingerprint = Fingerprint::of_job(&self.payload.map_err(OnceError::Payload)?);
        let id = RecordId::derive(
            &self.engine.prefix,
            &self.namespace,
            &self.scope,
            key.as_str(),
        );

        let path = &self.namespace;
        let application = self.engine.application(self.type_name);
        let request = Request {
            fingerprint,
            policy,
            key: key.as_str(),
            method: METHOD,
            path,
            application,
        };
        let intent = Intent {
            id,
            route: &Route::Job,
            request,
            resume: None,
        };
        let job = self.job;
        let unknown_if = self.unknown_if;
        let retry_if = self.retry_if;
        let finish = async |mut run: Box<Run>, result: Result<T, E>| {
            let json;
            let ending = match &result {
                Ok(value) => {
                    run.note_success(STATUS);
                    json = storable(value, &intent);
                    let response = json.as_deref().map(|body| StoredResponse {
                        status: STATUS,
                        headers: HEADERS,
                        body,
                    });
                    response.map_or(Ending::NotStored(STATUS), Ending::Completed)
                }
                Err(error) if unknown_if(error) => {
                    Ending::Failed(Failure::Unknown(Ended::Returned(500)))
                }
                Err(error) if retry_if(error) => Ending::Failed(Failure::Retryable),
                Err(_) => Ending::Failed(Failure::Error(500)),
            };
            conclude(&run.finish(ending).await, id, Some(result))
        };
        let executed = self
            .engine
            .execute(
                Some(&intent),
                &attempt,
                async { job(attempt.clone()).await },
                finish,
            )
            .await;
        executed.unwrap_or_else(|answer| conclude(&answer, id, None))
    }
}

/// A result's JSON, if it can be stored.
fn storable<T: Serialize + DeserializeOwned>(value: &T, intent: &Intent<'_>) -> Option<Vec<u8>> {
    let saved = saved::encode(value).ok();
    let comes_back = saved.as_ref().is_some_and(|saved| saved.comes_back);
    let json = saved.map(|saved| saved.bytes);
    let record_id = tracing::field::display(intent.id);
    if json
        .as_ref()
        .is_some_and(|json| json.len() > intent.request.policy.max_response)
    {
        tracing::warn!(
            record_id,
            "a result is over `max_response`, and is not stored"
        );
        return None;
    }
    if !comes_back {
        let namespace = intent.request.path;
        let result = std::any::type_name::<T>();
        tracing::error!(
            record_id,
            namespace,
            result,
            "the result of `once` does not read back as it was, so no retry can use it: {ADVICE}"
        );
    }
    json
}

/// Logs the answer, and makes its result. `own` is the job's, if it ran.
fn conclude<T: DeserializeOwned, E>(
    answer: &Answer,
    id: RecordId,
    own: Option<Result<T, E>>,
) -> Result<T, OnceError<E>> {
    let result = match (answer, own) {
        (Answer::Replayed(record), _) => {
            let stored = record
                .decode()
                .and_then(|contents| contents.response().ok_or(Unreadable::Damaged));
            let stored = stored.map_err(|why| reject(Rejection::unreadable(Some(id), why)))?;
            saved::decode(stored.body).map_err(OnceError::StoredResult)
        }
        (Answer::Rejected(rejection), _) => Err(OnceError::Rejected(rejection.clone())),
        (_, Some(own)) => own.map_err(OnceError::Failed),
        (_, None) => Err(OnceError::Rejected(Rejection::new(
            Code::OutcomeUnknown,
            Some(id),
        ))),
    };
    if answer.is_rejection(Code::KeyReused) {
        telemetry::key_reused(&Route::Job, Some(id));
    }
    telemetry::answered(&Route::Job, answer, Some(id));
    result
}

fn reject<E>(rejection: Rejection) -> OnceError<E> {
    telemetry::answered(
        &Route::Job,
        &Answer::Rejected(rejection.clone()),
        rejection.record_id(),
    );
    OnceError::Rejected(rejection)
}

impl<T, E> fmt::Debug for Once<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Once")
            .field("namespace", &self.namespace)
            .finish_non_exhaustive()
    }
}
