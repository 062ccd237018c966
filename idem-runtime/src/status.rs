//! Says where a request stands, and runs nothing. Start at [`Idempotency::status`].

use std::{fmt, sync::Arc};

use axum::{
    http::{HeaderValue, header::CACHE_CONTROL},
    response::{IntoResponse, Response},
};
use futures_util::future::BoxFuture;

use crate::{
    engine::{answer::Answer, rejection::Rejection, telemetry},
    format::{
        id::RecordId,
        key::Key,
        record::Token,
        scope::{Parts, Scope},
    },
    http::layer::Settings,
    idempotency::Idempotency,
    protocol::{claim::AnswerInstead, code::Code, status::Status as Found},
};

/// How often closing starts again because the record changed under it.
const MOST_RACES: usize = 8;

impl Idempotency {
    /// Says where the request with this key stands. Give it the caller's own `scope`, as the
    /// endpoint's attribute does, so that nobody is shown another's response.
    ///
    /// ```
    /// use axum::extract::{Extension, Path, State};
    /// use idem_runtime::{Idempotency, Rejection, status::Status};
    ///
    /// async fn payment(State(idem): State<Idempotency>, Extension(user): Extension<u64>, Path(key): Path<String>) -> Result<Status, Rejection> {
    ///     idem.status(user, key).await
    /// }
    /// ```
    ///
    /// It fails with `key_invalid`, with `store_unavailable`, or with `misconfigured` for an empty
    /// scope.
    pub fn status(&self, scope: impl Scope, key: impl Scope) -> Lookup {
        Lookup {
            settings: self.0.clone(),
            scope: Parts::of(&scope),
            key: Parts::of(&key),
            namespace: String::new(),
            closes: false,
        }
    }
}

/// A question about one key. Await it for the [`Status`].
#[must_use = "a lookup does nothing until it is awaited"]
pub struct Lookup {
    settings: Arc<Settings>,
    scope: Parts,
    key: Parts,
    namespace: String,
    closes: bool,
}

impl Lookup {
    /// The endpoint's `namespace`, if it has one.
    pub fn namespace(self, namespace: impl Into<String>) -> Self {
        Self {
            namespace: namespace.into(),
            ..self
        }
    }

    /// Makes a 404 proof that the key has had no effect, and will have none. A key that is
    /// [`Absent`](State::Absent) or [`Failed`](State::Failed) becomes [`Closed`](State::Closed), and
    /// a request that arrives with it in the next 30 days gets 410 `key_closed`.
    ///
    /// A key whose `ttl` has passed is absent too, so ask within that time.
    pub fn close_if_absent(self) -> Self {
        Self {
            closes: true,
            ..self
        }
    }

    async fn run(self) -> Result<Status, Rejection> {
        self.scope.check().map_err(Rejection::misconfigured)?;
        let key = Key::from_parts(&self.key).map_err(Rejection::key_invalid)?;
        let prefix = &self.settings.engine.prefix;
        let id = RecordId::derive(prefix, &self.namespace, &self.scope, key.as_str());
        let unknown = || Rejection::new(Code::KeyUnknown, Some(id)).into();
        let (state, answer) = match self.find(id).await? {
            Found::Absent => (State::Absent, unknown()),
            Found::Failed => (State::Failed, unknown()),
            Found::Closed => (State::Closed, Rejection::known_to_be_absent(id).into()),
            Found::Told(told) => (State::of(&told), Answer::instead(told, id)),
        };
        let response = self.settings.renderer.answer(&answer);
        let response = response.map_err(|why| Rejection::unreadable(Some(id), why))?;
        let mut response = response.unwrap_or_default();
        // It may be the response to a GET whose URL does not say whose it is.
        let uncached = HeaderValue::from_static("no-store");
        _ = response.headers_mut().try_insert(CACHE_CONTROL, uncached);
        Ok(Status { state, response })
    }

    async fn find(&self, id: RecordId) -> Result<Found, Rejection> {
        let store = &self.settings.engine.store;
        let unavailable = |error| Rejection::store_unavailable(Some(id), error);
        for _ in 0..MOST_RACES {
            let stored = store.read(id).await.map_err(unavailable)?;
            let found = Found::of(stored.as_ref());
            let found = found.map_err(|why| Rejection::unreadable(Some(id), why))?;
            let closing = self
                .closes
                .then(|| found.close(stored.as_ref(), Token::random()));
            let Some(write) = closing.flatten() else {
                return Ok(found);
            };
            if store.write(id, &write).await.map_err(unavailable)? {
                telemetry::key_closed(id);
                return Ok(Found::Closed);
            }
        }
        Ok(Found::Told(AnswerInstead::Reject(Code::InProgress)))
    }
}

impl IntoFuture for Lookup {
    type Output = Result<Status, Rejection>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}

impl fmt::Debug for Lookup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lookup").finish_non_exhaustive()
    }
}

/// Where a request stands. As a response it is what its [`State`] says, and no cache may keep it.
pub struct Status {
    state: State,
    response: Response,
}

impl Status {
    /// Where the request stands.
    #[must_use]
    pub fn state(&self) -> State {
        self.state
    }
}

impl IntoResponse for Status {
    fn into_response(self) -> Response {
        self.response
    }
}

/// Leaves the response out.
impl fmt::Debug for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Status")
            .field("state", &self.state)
            .finish_non_exhaustive()
    }
}

/// What a [`Status`] says.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// No request has arrived, though one may be on its way. The response is 404 `key_unknown`.
    Absent,
    /// The request has failed, as after a declined card, with no effect but those that need no undo.
    /// A retry would run.
    /// idem does not store such a failure, so the response is that 404 too.
    Failed,
    /// It was one of those, and has been [closed](Lookup::close_if_absent). The response is the same
    /// 404.
    Closed,
    /// The request is running, or goes on by itself. The response is its interim reply, or 409
    /// `in_progress`.
    InProgress,
    /// It has its last word, which may be a refusal. The response is a replay, or 410
    /// `response_not_stored`.
    Answered,
    /// It may have had an effect, and only a retry or an operator gets it any further. The response
    /// is 500 `outcome_unknown`.
    Unknown,
}

impl State {
    fn of(told: &AnswerInstead) -> Self {
        match told {
            AnswerInstead::Replay(_) | AnswerInstead::Reject(Code::ResponseNotStored) => {
                Self::Answered
            }
            AnswerInstead::Interim(_) | AnswerInstead::Reject(Code::InProgress) => Self::InProgress,
            AnswerInstead::Reject(_) => Self::Unknown,
        }
    }
}
