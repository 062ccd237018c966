//! `Attempt`: the key, the number, downstream keys and steps.

use std::time::Duration;

use axum::{
    Json, Router,
    extract::State,
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::post,
};
use idem_runtime::{
    Attempt, AttemptError, Global, Idempotency, OnCrash, OnceError, admin, idempotent,
};
use idem_tests::{Backend, Fault, Faulty, Kind, Logs, Op, Probe, on_stores};
use serde_json::{Value, json};

use crate::support::{becomes, id, serve_routes};

on_stores!(all:
    steps_survive_a_failure_and_are_dropped_on_completion,
    an_owner_that_was_taken_over_stops_at_its_step,
    steps_survive_a_lost_takeover_and_a_failed_save,
    concurrent_steps_are_all_saved,
);

/// Fails after its step on the first attempt.
#[idempotent(scope = global, optional, retry = "5xx")]
async fn pay(
    State(probe): State<Probe>,
    attempt: Attempt,
) -> Result<(StatusCode, Json<Value>), StatusCode> {
    let charge = attempt
        .step("charge", async { Ok::<_, StatusCode>(probe.run().await) })
        .await?;
    let status = if attempt.number() == 1 {
        StatusCode::BAD_GATEWAY
    } else {
        StatusCode::CREATED
    };
    let keys = ["charge", "email"].map(|name| attempt.downstream_key(name));
    Ok((
        status,
        Json(
            json!({ "key": attempt.key(), "number": attempt.number(), "charge": charge, "downstream": keys }),
        ),
    ))
}

fn routes() -> Router<Probe> {
    Router::new().route("/", post(pay))
}

async fn steps_survive_a_failure_and_are_dropped_on_completion(backend: Backend) {
    let (idem, probe) = (backend.idem(), Probe::default());
    let server = serve_routes(routes(), &idem, &probe).await;
    let report = async || idem.admin().inspect(id(&idem, "k")).await.unwrap().unwrap();
    let first = server.post("/", "\"k\"").await.is("502").json();
    assert!(matches!(&report().await.attempt.unwrap().steps[..], [step] if step.name == "charge"));
    let second = server.post("/", "k").await.is("201").json();
    assert_eq!(
        second,
        json!({ "key": "k", "number": 2, "charge": 1, "downstream": first["downstream"] })
    );
    assert_ne!(first["downstream"][0], first["downstream"][1]);
    assert!(report().await.attempt.is_none());
    assert_ne!(
        server.post("/", "another").await.json()["downstream"][0],
        first["downstream"][0]
    );
}

async fn an_owner_that_was_taken_over_stops_at_its_step(backend: Backend) {
    let (store, probe, after) = (
        Faulty::over(&backend.store),
        Probe::holding(),
        Probe::default(),
    );
    store.set(Op::Renew, Fault::Fails);
    let job = |idem: &Idempotency| {
        let (probe, after) = (probe.clone(), after.clone());
        let job = idem.once(Global, "k", &(), async move |attempt| {
            attempt
                .step("a", async { Ok::<_, AttemptError>(probe.run().await) })
                .await?;
            Ok::<_, AttemptError>(after.run().await)
        });
        tokio::spawn(
            job.lease(Duration::from_secs(1))
                .on_crash(OnCrash::Rerun)
                .into_future(),
        )
    };
    let first = job(&Idempotency::builder(store).build());
    becomes(&backend.idem(), "k", Some(admin::State::Unknown)).await;
    let second = job(&backend.idem());
    probe.started(2).await;
    probe.release(1);
    assert!(matches!(first.await.unwrap(), Err(OnceError::Rejected(_))));
    assert_eq!(after.runs(), 0);
    probe.release(2);
    assert_eq!(second.await.unwrap().unwrap(), 1);
}

async fn steps_survive_a_lost_takeover_and_a_failed_save(backend: Backend) {
    let (store, probe) = (Faulty::over(&backend.store), Probe::default());
    let idem = Idempotency::builder(store.clone())
        .store_deadline(Duration::from_millis(500))
        .build();
    let server = serve_routes(routes(), &idem, &probe).await;
    for fault in [Fault::Fails, Fault::LosesReply] {
        store.set(Op::Replace, fault);
        server.post("/", "k").await;
        store.set(Op::Replace, Fault::None);
        becomes(&idem, "k", Some(admin::State::Failed)).await;
    }
    assert_eq!(server.retry("/", "k").await.is("201").json()["charge"], 1);
    assert_eq!(probe.runs(), 1);
}

async fn concurrent_steps_are_all_saved(backend: Backend) {
    let (idem, probe) = (backend.idem(), Probe::default());
    let job = || {
        let probe = probe.clone();
        idem.once(Global, "k", &(), async move |attempt| {
            let names: Vec<_> = (0..10).map(|n| n.to_string()).collect();
            let steps = names
                .iter()
                .map(|name| attempt.step(name, async { Ok::<_, AttemptError>(probe.run().await) }));
            let results = futures_util::future::try_join_all(steps).await.unwrap();
            if attempt.number() == 1 {
                Err(results)
            } else {
                Ok(results)
            }
        })
        .on_crash(OnCrash::Rerun)
    };
    let Err(OnceError::Failed(first)) = job().await else {
        panic!()
    };
    assert_eq!((job().await.unwrap(), probe.runs()), (first, 10));
}

#[tokio::test]
async fn with_no_key_steps_simply_run() {
    let server = serve_routes(routes(), &Idempotency::memory(), &Probe::default()).await;
    let (first, second) = (
        server.request("POST", "/").await.json(),
        server.request("POST", "/").await.json(),
    );
    assert_eq!(
        [&first["charge"], &second["charge"], &second["key"]],
        [&json!(1), &json!(2), &Value::Null]
    );
    assert_ne!(first["downstream"], second["downstream"]);
}

#[tokio::test]
async fn a_misused_step_is_an_error_and_never_a_second_run() {
    async fn step<T: serde::Serialize + serde::de::DeserializeOwned>(
        attempt: &Attempt,
        value: Option<T>,
    ) -> Result<T, AttemptError> {
        attempt
            .step("a", async { Ok(value.expect("the step ran again")) })
            .await
    }
    #[derive(serde::Serialize, serde::Deserialize)]
    enum Unwritable {
        #[serde(skip_serializing)]
        Skipped,
    }
    let idem = Idempotency::memory();
    let twice = idem.once(Global, "k", &(), async |attempt| {
        step(&attempt, Some(1))
            .await
            .and(step::<u8>(&attempt, None).await)
    });
    let twice = twice.on_crash(OnCrash::Rerun);
    assert!(
        matches!(twice.await, Err(OnceError::Failed(AttemptError::DuplicateStep(name))) if name == "a")
    );
    let retyped = || {
        idem.once(Global, "k", &(), async |attempt| {
            step::<String>(&attempt, None).await
        })
    };
    for _ in 0..2 {
        assert!(matches!(
            retyped().on_crash(OnCrash::Rerun).await,
            Err(OnceError::Failed(AttemptError::Decode { .. }))
        ));
    }

    let not_json = |value| {
        idem.once(Global, "j", &(), async |attempt| {
            step::<Unwritable>(&attempt, value).await.map(drop)
        })
        .on_crash(OnCrash::Rerun)
    };
    assert!(matches!(
        not_json(Some(Unwritable::Skipped)).await,
        Err(OnceError::Failed(AttemptError::Encode { .. }))
    ));
    assert!(matches!(
        not_json(None).await,
        Err(OnceError::Failed(AttemptError::Decode { .. }))
    ));

    let Err(OnceError::Failed(kept)) = idem
        .once(Global, "kept", &(), async |attempt| Err::<(), _>(attempt))
        .await
    else {
        panic!()
    };
    assert!(matches!(
        step::<u8>(&kept, None).await,
        Err(AttemptError::Finished)
    ));
}

#[tokio::test]
async fn a_step_that_fails_is_not_saved() {
    let idem = Idempotency::memory();
    let job = |result: std::io::Result<u8>| {
        idem.once(Global, "k", &(), async |attempt| {
            attempt.step("a", async { result }).await
        })
        .on_crash(OnCrash::Rerun)
    };
    assert!(job(Err(std::io::Error::other("declined"))).await.is_err());
    assert_eq!(job(Ok(2)).await.unwrap(), 2);
}

#[tokio::test]
async fn an_attempt_error_is_a_response_in_the_applications_shape() {
    #[idempotent(scope = global, cache = "all")]
    async fn wrong_store(attempt: Attempt) -> Result<(), AttemptError> {
        attempt.transaction::<sqlx::Postgres>().await.map(drop)
    }
    async fn unguarded(attempt: Attempt) -> Result<Response, Response> {
        attempt
            .step("a", async { Ok::<_, Response>(()) })
            .await
            .map(IntoResponse::into_response)
    }
    let (logs, backend) = (Logs::capture(), Backend::start(Kind::Sqlite).await);
    let routes = Router::new()
        .route("/", post(wrong_store))
        .route("/unguarded", post(unguarded));
    let idem = backend
        .builder()
        .render_rejection(|rejection| (rejection.status(), rejection.code().as_str()))
        .build();
    let server = serve_routes(routes, &idem, &Probe::default()).await;
    for code in ["misconfigured", "outcome_unknown"] {
        server.post("/", "k").await.is("500").says(code);
    }
    logs.assert_has("no transaction of this kind");
    server.post("/unguarded", "k").await.is("500 misconfigured");
    logs.assert_has("works only in the body of an #[idempotent] handler");
}
