//! A mock of another service, which is as unkind as a real payment gateway.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use axum::{
    http::StatusCode,
    response::{IntoResponse, Response},
};
use foldhash::HashMap;
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::Value;

use crate::engine::{
    attempt::AttemptError,
    probe::{Trouble, WIRE},
};

/// A mock of a payment gateway, a courier or any other service that takes idempotency keys. Make a
/// new one for each turn of a crash test. Its clones share one ledger.
///
/// It follows what Stripe documents:
///
/// - A key's first answer is replayed, even an error. The same key with another request is refused.
/// - Nothing can be found or cancelled by its key. [`create`](Self::create) gives an id, which
///   [`confirm`](Self::confirm) and [`cancel`](Self::cancel) take.
/// - When the tester loses an answer, the call has its effect and then times out. The next try
///   finds the key in use.
/// - The tester also has it answer 500 after a call has had its effect, and forget its keys.
#[derive(Debug, Clone, Default)]
pub struct Service(Arc<Mutex<Ledger>>);

/// Why a [`Service`] has no result. As a response or a `StatusCode` only `Refused` is a 4xx, since
/// after any other the effect may have happened.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServiceError {
    /// It said no, as to a declined card: Stripe's 402.
    #[error("the service refused")]
    Refused,
    /// The key was used for another request, or the id is unknown or was confirmed under another
    /// key: Stripe's 400.
    #[error("the request does not fit its key or its id")]
    Invalid,
    /// An earlier call with this key is still running: Stripe's 409.
    #[error("the key is in use")]
    KeyInUse,
    /// It answered 500.
    #[error("the service failed")]
    Failed,
    /// No answer came.
    #[error("the service did not answer")]
    TimedOut,
    /// The error is idem's, and not the service's.
    #[error(transparent)]
    Attempt(#[from] AttemptError),
}

#[derive(Debug, Default)]
struct Ledger {
    manner: Manner,
    has_forgotten: bool,
    keys: HashMap<String, Remembered>,
    /// An id is a place here.
    intents: Vec<Intent>,
}

/// What becomes of a confirmation.
#[derive(Debug, Default, Clone, Copy)]
enum Manner {
    #[default]
    Agrees,
    Refuses,
    /// With the answer that comes later, if one does.
    Asks(Option<bool>),
}

#[derive(Debug)]
struct Remembered {
    request: Request,
    answer: Answer,
    is_in_use: bool,
}

#[derive(Debug, Clone, PartialEq)]
enum Request {
    Create(Value),
    Send(Value),
    Confirm(usize),
    Cancel(usize),
}

#[derive(Debug, Clone, Copy)]
enum Answer {
    Done(usize),
    Refused,
    Invalid,
    Failed,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Intent {
    Created,
    /// With whether anybody has looked at it yet.
    Pending(bool),
    Confirmed,
    Cancelled,
}

/// Each call's future owns what it needs, so an undo can return it.
impl Service {
    /// One that does what it is asked.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// One that refuses every [`confirm`](Self::confirm) and [`send`](Self::send).
    #[must_use]
    pub fn refusing() -> Self {
        Self::with(Manner::Refuses)
    }

    /// One whose [`confirm`](Self::confirm) only asks the buyer, as 3-D Secure does. The buyer's
    /// `answer` comes after the first look at the [`outcome`](Self::outcome), and `None` never does.
    #[must_use]
    pub fn asking(answer: Option<bool>) -> Self {
        Self::with(Manner::Asks(answer))
    }

    fn with(manner: Manner) -> Self {
        let service = Self::new();
        service.0.lock().manner = manner;
        service
    }

    /// Prepares to do `what`, and returns an id. It has no effect yet.
    ///
    /// # Panics
    ///
    /// If `what` cannot be written as JSON.
    pub fn create<T: Serialize>(
        &self,
        key: String,
        what: T,
    ) -> impl Future<Output = Result<usize, ServiceError>> + Send + use<T> {
        self.clone().ask(key, Request::Create(json(what)))
    }

    /// Has the effect that `id` was created for, unless that has been cancelled.
    pub fn confirm(
        &self,
        key: String,
        id: usize,
    ) -> impl Future<Output = Result<usize, ServiceError>> + Send + use<> {
        self.clone().ask(key, Request::Confirm(id))
    }

    /// Takes the effect of `id` back, or keeps it from ever happening.
    pub fn cancel(
        &self,
        key: String,
        id: usize,
    ) -> impl Future<Output = Result<usize, ServiceError>> + Send + use<> {
        self.clone().ask(key, Request::Cancel(id))
    }

    /// Creates and confirms in one call, as a payout or a mail does. Only its answer has the id.
    ///
    /// # Panics
    ///
    /// If `what` cannot be written as JSON.
    pub fn send<T: Serialize>(
        &self,
        key: String,
        what: T,
    ) -> impl Future<Output = Result<usize, ServiceError>> + Send + use<T> {
        self.clone().ask(key, Request::Send(json(what)))
    }

    /// Whether the effect of `id` has happened, or `None` while that is open.
    ///
    /// # Errors
    ///
    /// If `id` is unknown.
    pub fn outcome(
        &self,
        id: usize,
    ) -> impl Future<Output = Result<Option<bool>, ServiceError>> + Send + use<> {
        let ledger = self.0.clone();
        async move { ledger.lock().outcome(id) }
    }

    /// How many effects have happened, and have not been cancelled.
    #[must_use]
    pub fn effects(&self) -> usize {
        self.0.lock().effects()
    }

    async fn ask(self, key: String, request: Request) -> Result<usize, ServiceError> {
        let wire = WIRE.try_with(Arc::clone).unwrap_or_default();
        wire.was_used.store(true, SeqCst);
        let answer = {
            let mut ledger = self.0.lock();
            if wire.has_forgotten && !std::mem::replace(&mut ledger.has_forgotten, true) {
                ledger.keys.clear();
            }
            let before = ledger.effects();
            let answer = ledger.answer(key, &request, wire.trouble);
            wire.had_effect.fetch_or(ledger.effects() > before, SeqCst);
            answer
        };
        // A caller that is dropped here has had its effect.
        tokio::task::yield_now().await;
        match wire.trouble {
            Some(Trouble::Slow | Trouble::TimesOut) => Err(ServiceError::TimedOut),
            Some(Trouble::Fails) | None => answer,
        }
    }
}

fn json(what: impl Serialize) -> Value {
    serde_json::to_value(what).expect("a request to the mock service can be written as JSON")
}

impl Ledger {
    fn effects(&self) -> usize {
        let stands = |intent: &&Intent| **intent == Intent::Confirmed;
        self.intents.iter().filter(stands).count()
    }

    fn outcome(&mut self, id: usize) -> Result<Option<bool>, ServiceError> {
        let intent = self.intents.get_mut(id).ok_or(ServiceError::Invalid)?;
        *intent = match (*intent, self.manner) {
            (Intent::Pending(true), Manner::Asks(Some(true))) => Intent::Confirmed,
            (Intent::Pending(true), Manner::Asks(Some(false))) => Intent::Cancelled,
            (Intent::Pending(_), _) => Intent::Pending(true),
            (settled, _) => settled,
        };
        Ok(match intent {
            Intent::Created | Intent::Pending(_) => None,
            Intent::Confirmed => Some(true),
            Intent::Cancelled => Some(false),
        })
    }

    fn answer(
        &mut self,
        key: String,
        request: &Request,
        trouble: Option<Trouble>,
    ) -> Result<usize, ServiceError> {
        let answer = match self.keys.get_mut(&key) {
            Some(first) if first.request != *request => Answer::Invalid,
            Some(first) if first.is_in_use => {
                first.is_in_use = false;
                return Err(ServiceError::KeyInUse);
            }
            Some(first) => first.answer,
            None => {
                let mut answer = self.carry_out(request);
                if trouble == Some(Trouble::Fails) {
                    answer = Answer::Failed;
                }
                let first = Remembered {
                    request: request.clone(),
                    answer,
                    is_in_use: trouble == Some(Trouble::Slow),
                };
                self.keys.insert(key, first);
                answer
            }
        };
        match answer {
            Answer::Done(id) => Ok(id),
            Answer::Refused => Err(ServiceError::Refused),
            Answer::Invalid => Err(ServiceError::Invalid),
            Answer::Failed => Err(ServiceError::Failed),
        }
    }

    fn carry_out(&mut self, request: &Request) -> Answer {
        let id = match request {
            Request::Confirm(id) | Request::Cancel(id) => *id,
            Request::Create(_) | Request::Send(_) => {
                self.intents.push(Intent::Created);
                self.intents.len() - 1
            }
        };
        let Some(intent) = self.intents.get_mut(id) else {
            return Answer::Invalid;
        };
        *intent = match (request, *intent) {
            (Request::Create(_), _) => Intent::Created,
            (Request::Cancel(_), _) => Intent::Cancelled,
            (_, Intent::Created) => match (request, self.manner) {
                (_, Manner::Refuses) => return Answer::Refused,
                (Request::Confirm(_), Manner::Asks(_)) => Intent::Pending(false),
                _ => Intent::Confirmed,
            },
            (_, Intent::Pending(_) | Intent::Confirmed) => return Answer::Invalid,
            (_, Intent::Cancelled) => return Answer::Refused,
        };
        Answer::Done(id)
    }
}

impl From<ServiceError> for StatusCode {
    fn from(error: ServiceError) -> Self {
        match error {
            ServiceError::Refused => Self::PAYMENT_REQUIRED,
            ServiceError::Invalid | ServiceError::KeyInUse | ServiceError::Failed => {
                Self::BAD_GATEWAY
            }
            ServiceError::TimedOut => Self::GATEWAY_TIMEOUT,
            ServiceError::Attempt(error) => error.into(),
        }
    }
}

impl IntoResponse for ServiceError {
    fn into_response(self) -> Response {
        if let Self::Attempt(error) = self {
            return error.into_response();
        }
        let text = self.to_string();
        (StatusCode::from(self), text).into_response()
    }
}
