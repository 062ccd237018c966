//! Handlers that do as a request tells them.
//!
//! A script has a [`Play`] for each attempt, and its last stands for all that follow. It travels as
//! JSON in the URL, which [`scripted`] makes for the handlers of a [`Till`], and [`first_run`] for
//! those of a probe.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{
    Router,
    body::Body,
    extract::{Path, State},
    http::{Request, StatusCode},
    response::{IntoResponse, Response},
    routing::post,
};
use futures_util::{FutureExt, stream};
use idem_runtime::{Attempt, Idempotency, Outcome, idempotent, store::Record};
use idem_tests::{Backend, Faulty, Probe};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use tower::ServiceExt;

/// What an attempt does about its step "charge", and then how it ends.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[expect(
    clippy::enum_variant_names,
    reason = "tests name the variants without their enum"
)]
pub enum Play {
    NoStep(End),
    SavedStep(End),
    /// The step fails with a 504, and the handler carries on.
    FailedStep(End),
    /// The step is dropped while it runs.
    DroppedStep(End),
}

pub const SUCCESS: Play = Play::NoStep(End::Status(201));

/// How an attempt ends. Each number is the response's status, and only a [`Till`] plays the
/// variants after `Panic`.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum End {
    /// The response has no [`Outcome`].
    Status(u16),
    SaysUnknown(u16),
    SaysRetryable(u16),
    SaysFinal(u16),
    SaysForget(u16),
    Panic,
    /// The handler answers 201 after 200 ms.
    Slow,
    /// The process, which [`mortal`] made, loses its store after 100 ms.
    Crash,
    Hang,
    /// The handler answers once the probe releases it.
    Held(u16),
    /// The handler answers at once, with a body that waits for the probe.
    HeldStream,
    /// The handler asks for its saved step again, and returns the error for that as it is.
    ReturnsAttemptError,
    /// The handler gets the same error as a status, and returns another in its place.
    MapsAttemptErrorTo(u16),
    /// The handler drops the same error, and answers as if there had been none.
    IgnoresAttemptError(u16),
}

impl End {
    fn respond(self, text: String) -> Response {
        let (code, outcome) = match self {
            Self::Status(code) => (code, None),
            Self::SaysUnknown(code) => (code, Some(Outcome::Unknown)),
            Self::SaysRetryable(code) => (code, Some(Outcome::Retryable)),
            Self::SaysFinal(code) => (code, Some(Outcome::Final)),
            Self::SaysForget(code) => (code, Some(Outcome::Forget)),
            Self::Panic => panic!("a panic that the test asked for"),
            _ => unreachable!("only a till plays {self:?}"),
        };
        (status(code), outcome, text).into_response()
    }
}

fn status(code: u16) -> StatusCode {
    StatusCode::from_u16(code).unwrap()
}

/// A script serializes as one string that holds its JSON, since a segment of a path can hold
/// nothing else.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Script(Vec<Play>);

impl TryFrom<String> for Script {
    type Error = serde_json::Error;

    fn try_from(json: String) -> Result<Self, Self::Error> {
        serde_json::from_str(&json).map(Self)
    }
}

impl From<Script> for String {
    fn from(script: Script) -> Self {
        serde_json::to_string(&script.0).unwrap()
    }
}

/// The script as a record holds it among its saved parameters.
pub fn as_saved(script: &[Play]) -> String {
    serde_json::to_string(&Script(script.to_vec())).unwrap()
}

fn json_for_url(value: impl Serialize) -> String {
    let escape = |character: char| match character {
        '[' | ']' | '{' | '}' | '"' => format!("%{:02X}", u32::from(character)),
        _ => character.into(),
    };
    serde_json::to_string(&value)
        .unwrap()
        .chars()
        .map(escape)
        .collect()
}

/// The path that has the handler at `route` play this script. It also serves as a key.
pub fn scripted(route: &str, script: &[Play]) -> String {
    format!("{route}/{}", json_for_url(script))
}

/// The path that has the probe's first run end in this way. Later runs succeed.
pub fn first_run(route: &str, end: End) -> String {
    format!("{route}?first={}", json_for_url(end))
}

/// The query that [`first_run`] writes.
#[derive(Deserialize)]
pub struct FirstRun {
    first: Option<String>,
}

impl FirstRun {
    pub async fn act(self, probe: &Probe) -> Response {
        let run = probe.run().await;
        let first = self.first.filter(|_| run == 1);
        let end = first.map_or(End::Status(201), |json| {
            serde_json::from_str(&json).unwrap()
        });
        end.respond(format!("run {run}"))
    }
}

/// Each attempt that has started, by its key and time.
#[derive(Clone, Default)]
pub struct Till {
    attempts: Arc<Mutex<Vec<(String, Instant)>>>,
    pub probe: Probe,
    /// That of the process which [`End::Crash`] ends.
    store: Option<Faulty>,
}

impl Till {
    pub fn holding() -> Self {
        Self {
            probe: Probe::holding(),
            ..Self::default()
        }
    }

    pub fn times(&self, key: &str) -> Vec<Instant> {
        self.attempts
            .lock()
            .unwrap()
            .iter()
            .filter(|(other, _)| other == key)
            .map(|(_, at)| *at)
            .collect()
    }

    pub fn attempts(&self) -> usize {
        self.attempts.lock().unwrap().len()
    }

    pub async fn act(&self, attempt: &Attempt, script: &Script) -> Result<Response, StatusCode> {
        self.attempts
            .lock()
            .unwrap()
            .push((attempt.key().unwrap().into(), Instant::now()));
        let charge = || attempt.step("charge", async { Ok::<_, StatusCode>(()) });
        let end = match *script
            .0
            .iter()
            .take(attempt.number() as usize)
            .next_back()
            .unwrap()
        {
            Play::NoStep(end) => end,
            Play::SavedStep(end) => {
                charge().await?;
                end
            }
            Play::FailedStep(end) => {
                _ = attempt
                    .step("charge", async {
                        Err::<(), _>(StatusCode::GATEWAY_TIMEOUT)
                    })
                    .await;
                end
            }
            Play::DroppedStep(end) => {
                _ = attempt
                    .step("charge", std::future::pending::<Result<(), StatusCode>>())
                    .now_or_never();
                end
            }
        };
        Ok(match end {
            End::Slow => {
                tokio::time::sleep(Duration::from_millis(200)).await;
                StatusCode::CREATED.into_response()
            }
            End::Crash => {
                tokio::time::sleep(Duration::from_millis(100)).await;
                self.store.as_ref().unwrap().cut_off();
                std::future::pending().await
            }
            End::Hang => std::future::pending().await,
            End::Held(code) => (status(code), self.probe.run().await.to_string()).into_response(),
            End::ReturnsAttemptError => attempt
                .step("charge", async { Ok::<_, Response>(()) })
                .await
                .into_response(),
            End::MapsAttemptErrorTo(code) => {
                charge().await.map_err(|_| status(code))?;
                unreachable!("the name is used twice")
            }
            End::IgnoresAttemptError(code) => {
                _ = charge().await;
                status(code).into_response()
            }
            End::HeldStream => {
                let probe = self.probe.clone();
                Body::from_stream(stream::once(async move {
                    Ok::<_, String>(probe.run().await.to_string())
                }))
                .into_response()
            }
            _ => end.respond(format!(
                "attempt {}, resumed {}",
                attempt.number(),
                attempt.is_resumed()
            )),
        })
    }
}

macro_rules! handlers {
    ($($name:ident($($options:tt)*))*) => {
        $(
            #[idempotent(scope = global, on_crash = resume, $($options)*)]
            async fn $name(State(till): State<Till>, attempt: Attempt, Path(script): Path<Script>) -> impl IntoResponse {
                till.act(&attempt, &script).await
            }
        )*
        pub fn register(idem: &Idempotency, till: &Till) {
            $(idem.resume(stringify!($name), $name, till.clone());)*
        }
        pub fn unregistered(idem: &Idempotency, till: &Till) -> Router {
            let routes = Router::new()$(.route(concat!("/", stringify!($name), "/{script}"), post($name)))*;
            routes.layer(idem.layer()).with_state(till.clone())
        }
    };
}

handlers!(pay() leased(lease = "3s") brief(ttl = "1m") hourly(ttl = "1h") instant(ttl = "1s") all(cache = "all"));

pub fn router(idem: &Idempotency, till: &Till) -> Router {
    register(idem, till);
    unregistered(idem, till)
}

/// It serves requests, and resumes none.
pub async fn stopped(idem: &Idempotency, till: &Till) -> Router {
    let app = router(idem, till);
    idem.shutdown().await;
    app
}

/// A process that may crash.
pub fn mortal(backend: &Backend, till: &Till) -> (Faulty, Router) {
    let store = Faulty::over(&backend.store).with_index();
    let till = Till {
        store: Some(store.clone()),
        ..till.clone()
    };
    (
        store.clone(),
        router(&Idempotency::builder(store).build(), &till),
    )
}

/// As the release of format 2 writes it: a failure of `brief` for the key `k`, with one try and a
/// `ttl` of a minute. Its script has the next attempt hang.
pub fn without_history() -> Record {
    let token = "07".repeat(8);
    let fingerprint = "aa".repeat(16);
    let script = as_saved(&[Play::SavedStep(End::Status(500)), Play::NoStep(End::Hang)]);
    // Each of the two lengths takes one byte, since it is below 128.
    let parameters = format!(
        "{:02x}04{:02x}{}",
        script.len() + 2,
        script.len(),
        hex::encode(&script)
    );
    let bytes = format!(
        "02{token}ffffffff0200{fingerprint}05627269656601000000{parameters}01e0d40300016b0000"
    );
    Record::from_bytes(&hex::decode(bytes).unwrap())
}

/// For a request that may never be answered.
pub fn send(app: &Router, path: &str, key: &str) {
    let (app, path, key) = (app.clone(), path.to_owned(), key.to_owned());
    tokio::spawn(async move { ask(&app, &path, &key).await });
}

/// With no socket, so that time may be paused. A panic stays in its task.
pub async fn ask(app: &Router, path: &str, key: &str) -> Option<u16> {
    let request = Request::post(path)
        .header("Idempotency-Key", key)
        .body(Body::empty())
        .unwrap();
    Some(
        tokio::spawn(app.clone().oneshot(request))
            .await
            .ok()?
            .unwrap()
            .status()
            .as_u16(),
    )
}
