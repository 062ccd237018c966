//! The books, and the outside world that their tests share.

mod calls;
mod crashed;
mod keys;
mod late;
mod refusals;
mod rows;

use std::{
    collections::HashMap,
    future::pending,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::http::StatusCode;
use idem_runtime::{
    Idempotency,
    admin::{EffectState, State},
};
use idem_tests::Backend;
use tokio::time::{sleep, timeout};

use crate::support::report;

/// Other services. Unlike a real one, it shows each call and its key.
#[derive(Clone, Default)]
pub struct Outside(Arc<Mutex<Log>>);

#[derive(Default)]
struct Log {
    calls: Vec<(&'static str, String)>,
    answers: HashMap<&'static str, Answer>,
}

#[derive(Clone, Copy)]
pub enum Answer {
    Status(u16),
    Never,
}

impl Outside {
    pub fn with(answers: &[(&'static str, Answer)]) -> Self {
        let outside = Self::default();
        outside.0.lock().unwrap().answers.extend(answers.to_vec());
        outside
    }

    pub fn set(&self, what: &'static str, answer: Answer) {
        self.0.lock().unwrap().answers.insert(what, answer);
    }

    pub fn mend(&self, what: &str) {
        self.0.lock().unwrap().answers.remove(what);
    }

    pub fn call(
        &self,
        what: &'static str,
        key: String,
    ) -> impl Future<Output = Result<u32, StatusCode>> + use<> {
        let log = self.0.clone();
        async move {
            log.lock().unwrap().calls.push((what, key));
            tokio::task::yield_now().await;
            let answer = log.lock().unwrap().answers.get(what).copied();
            match answer {
                None => Ok(7),
                Some(Answer::Status(status)) => Err(StatusCode::from_u16(status).unwrap()),
                Some(Answer::Never) => pending().await,
            }
        }
    }

    pub fn calls(&self) -> Vec<&'static str> {
        let log = self.0.lock().unwrap();
        log.calls.iter().map(|(what, _)| *what).collect()
    }

    pub fn keys(&self, what: &str) -> Vec<String> {
        let log = self.0.lock().unwrap();
        let calls = log.calls.iter().filter(|(of, _)| *of == what);
        calls.map(|(_, key)| key.clone()).collect()
    }

    pub async fn called(&self, what: &str) {
        // A handler awaits this too, and the compiler cannot show that `until` is `Send`.
        let called = async {
            while self.keys(what).is_empty() {
                sleep(Duration::from_millis(10)).await;
            }
        };
        timeout(Duration::from_mins(1), called).await.expect(what);
    }
}

/// With a deadline that a busy machine does not miss.
pub fn patient(backend: &Backend) -> Idempotency {
    let builder = Idempotency::builder(backend.store.clone());
    builder.store_deadline(Duration::from_secs(20)).build()
}

/// How the key stands, and each of its effects.
async fn books(idem: &Idempotency, key: &str) -> (State, Vec<(String, EffectState)>) {
    let report = report(idem, key).await;
    let effects = report.attempt.into_iter().flat_map(|last| last.effects);
    (
        report.state,
        effects.map(|it| (it.name, it.state)).collect(),
    )
}

#[track_caller]
fn assert_books(
    (found, found_effects): (State, Vec<(String, EffectState)>),
    state: State,
    effects: &[(&str, EffectState)],
) {
    let effects = effects
        .iter()
        .map(|(name, state)| ((*name).to_owned(), *state));
    assert_eq!((found, found_effects), (state, effects.collect()));
}

/// The router of these handlers, each at the path of its name.
macro_rules! app {
    ($idem:expr, $state:expr, [$($plain:ident),*], resume [$($resumed:ident),*]) => {{
        $($idem.resume(stringify!($resumed), $resumed, $state.clone());)*
        axum::Router::new()
            $(.route(concat!("/", stringify!($plain)), axum::routing::post($plain)))*
            $(.route(concat!("/", stringify!($resumed)), axum::routing::post($resumed)))*
            .layer($idem.layer())
            .with_state($state.clone())
    }};
}
pub(crate) use app;
