//! Handlers that do as a request tells them.
//!
//! A script has a word for each attempt, and its last stands for all that follow. A word is a status, perhaps with an
//! outcome as in `202-retryable`, or one of those that [`end`] and [`Till::act`] name. Before it, `+` saves a step first,
//! `!` has that step fail, and `~` drops it while it runs.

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
use serde::Deserialize;
use tokio::time::Instant;
use tower::ServiceExt;

fn end(word: &str, text: String) -> Response {
    let word = match word {
        "panic" => panic!("a panic that the test asked for"),
        "unknown" => "504-unknown",
        "retryable" => "502-retryable",
        "final" => "402-final",
        "forget" => "422-forget",
        word => word,
    };
    let (status, outcome) = word.split_at(3);
    let outcome = match outcome {
        "" => None,
        "-unknown" => Some(Outcome::Unknown),
        "-retryable" => Some(Outcome::Retryable),
        "-final" => Some(Outcome::Final),
        "-forget" => Some(Outcome::Forget),
        _ => panic!("no script has the word {word}"),
    };
    (status.parse::<StatusCode>().unwrap(), outcome, text).into_response()
}

/// A query with the word for a probe's first run. Later runs succeed.
#[derive(Deserialize)]
pub struct Script {
    first: Option<String>,
}

impl Script {
    pub async fn act(self, probe: &Probe) -> Response {
        let run = probe.run().await;
        end(self.first.as_deref().filter(|_| run == 1).unwrap_or("201"), format!("run {run}"))
    }
}

/// Each attempt that has started, by its key and time.
#[derive(Clone, Default)]
pub struct Till {
    attempts: Arc<Mutex<Vec<(String, Instant)>>>,
    pub probe: Probe,
    /// That of the process which `crash` ends.
    store: Option<Faulty>,
}

impl Till {
    pub fn holding() -> Self {
        Self { probe: Probe::holding(), ..Self::default() }
    }

    pub fn times(&self, key: &str) -> Vec<Instant> {
        self.attempts.lock().unwrap().iter().filter(|(other, _)| other == key).map(|(_, at)| *at).collect()
    }

    pub fn attempts(&self) -> usize {
        self.attempts.lock().unwrap().len()
    }

    pub async fn act(&self, attempt: &Attempt, script: &str) -> Result<Response, StatusCode> {
        self.attempts.lock().unwrap().push((attempt.key().unwrap().into(), Instant::now()));
        let word = script.split(',').take(attempt.number() as usize).last().unwrap();
        let charge = async {
            match &word[..1] {
                "+" => Ok(()),
                "!" => Err(StatusCode::GATEWAY_TIMEOUT),
                _ => std::future::pending().await,
            }
        };
        match &word[..1] {
            "+" => attempt.step("charge", charge).await?,
            "!" => _ = attempt.step("charge", charge).await,
            "~" => _ = attempt.step("charge", charge).now_or_never(),
            _ => {}
        }
        Ok(match word.trim_start_matches(['+', '!', '~']) {
            "slow" => {
                tokio::time::sleep(Duration::from_millis(200)).await;
                StatusCode::CREATED.into_response()
            }
            "crash" => {
                tokio::time::sleep(Duration::from_millis(100)).await;
                self.store.as_ref().unwrap().cut_off();
                std::future::pending().await
            }
            "hang" => std::future::pending().await,
            "hold" => end("201", self.probe.run().await.to_string()),
            "hold-502" => end("502", self.probe.run().await.to_string()),
            "twice" => attempt.step("charge", async { Ok::<_, Response>(()) }).await.into_response(),
            "own" => {
                attempt
                    .step("charge", async { Ok::<_, StatusCode>(()) })
                    .await
                    .map_err(|_| StatusCode::CONFLICT)?;
                unreachable!("the name is used twice")
            }
            "handled" => {
                _ = attempt.step("charge", async { Ok::<_, StatusCode>(()) }).await;
                StatusCode::PAYMENT_REQUIRED.into_response()
            }
            "stream" => {
                let probe = self.probe.clone();
                Body::from_stream(stream::once(async move { Ok::<_, String>(probe.run().await.to_string()) }))
                    .into_response()
            }
            word => end(word, format!("attempt {}, resumed {}", attempt.number(), attempt.is_resumed())),
        })
    }
}

macro_rules! handlers {
    ($($name:ident($($options:tt)*))*) => {
        $(
            #[idempotent(scope = global, on_crash = resume, $($options)*)]
            async fn $name(State(till): State<Till>, attempt: Attempt, Path(script): Path<String>) -> impl IntoResponse {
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
    let till = Till { store: Some(store.clone()), ..till.clone() };
    (store.clone(), router(&Idempotency::builder(store).build(), &till))
}

/// As the release of format 2 writes it: a failure of `brief` for the key `k` and the script `+500,hang`, with one
/// try and a `ttl` of a minute.
pub fn without_history() -> Record {
    let (token, fingerprint, script) = ("07".repeat(8), "aa".repeat(16), hex::encode("\"+500,hang\""));
    let bytes =
        format!("02{token}ffffffff0200{fingerprint}056272696566010000000d040b{script}01e0d40300016b0000");
    Record::from_bytes(&hex::decode(bytes).unwrap())
}

/// For a request that may never be answered.
pub fn send(app: &Router, path: &str, key: &str) {
    let (app, path, key) = (app.clone(), path.to_owned(), key.to_owned());
    tokio::spawn(async move { ask(&app, &path, &key).await });
}

/// With no socket, so that time may be paused. A panic stays in its task.
pub async fn ask(app: &Router, path: &str, key: &str) -> Option<u16> {
    let request = Request::post(path).header("Idempotency-Key", key).body(Body::empty()).unwrap();
    Some(tokio::spawn(app.clone().oneshot(request)).await.ok()?.unwrap().status().as_u16())
}
