//! Steps that may run twice, or may have run with nothing to show for it.

use std::time::Duration;

use axum::{Router, extract::Path, http::StatusCode, routing::post};
use idem_runtime::{
    Attempt, AttemptError, Code, Global, Idempotency, OnCrash, Once, OnceError, admin::State,
    idempotent,
};
use idem_tests::{Backend, Fault, Faulty, Kind, Logs, Op, Probe};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::support::{
    becomes, id,
    script::{
        End::{Held, SaysForget, Status},
        Play::{DroppedStep, FailedStep, SavedStep},
        Till, ask, router, scripted, send,
    },
    state,
};

/// Two steps, with `between` between them. `ship` counts the runs of the second.
fn job(idem: &Idempotency, between: &Probe, ship: &Probe) -> Once<(), AttemptError> {
    let (between, ship) = (between.clone(), ship.clone());
    let job = idem.once(Global, "k", &(), async move |attempt| {
        attempt
            .step("charge", async { Ok::<_, AttemptError>(()) })
            .await?;
        between.run().await;
        attempt
            .step("ship", async { Ok(ship.run().await) })
            .await
            .map(drop)
    });
    job.on_crash(OnCrash::Rerun)
}

/// A process whose renewals get nowhere, as when it is paused.
fn paused(backend: &Backend) -> (Faulty, Idempotency) {
    let store = Faulty::over(&backend.store).with_index();
    store.set(Op::Renew, Fault::Hangs);
    (store.clone(), Idempotency::builder(store).build())
}

#[tokio::test(start_paused = true)]
async fn an_owner_that_was_taken_over_between_steps_starts_no_other() {
    let (backend, held, ship) = (
        Backend::start(Kind::Memory).await,
        Probe::holding(),
        Probe::default(),
    );
    let first = tokio::spawn(job(&paused(&backend).1, &held, &ship).into_future());
    sleep(Duration::from_secs(31)).await;
    job(&backend.idem(), &Probe::default(), &ship)
        .await
        .unwrap();
    held.release_all();
    first.await.unwrap().unwrap();
    assert_eq!(ship.runs(), 1);
}

#[tokio::test(start_paused = true)]
async fn only_a_lease_that_may_have_lapsed_costs_a_write() {
    for (renewals, writes) in [(Fault::None, 3), (Fault::Hangs, 4)] {
        let (backend, held) = (Backend::start(Kind::Memory).await, Probe::holding());
        let (store, idem) = paused(&backend);
        store.set(Op::Renew, renewals);
        let running = tokio::spawn(job(&idem, &held, &Probe::default()).into_future());
        sleep(Duration::from_secs(99)).await;
        held.release_all();
        running.await.unwrap().unwrap();
        assert_eq!(
            (store.calls(Op::Replace), store.calls(Op::Read)),
            (writes, 0)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn no_step_starts_while_such_a_lease_cannot_be_confirmed() {
    let (backend, held, ship) = (
        Backend::start(Kind::Memory).await,
        Probe::holding(),
        Probe::default(),
    );
    let (store, idem) = paused(&backend);
    let running = tokio::spawn(job(&idem, &held, &ship).into_future());
    sleep(Duration::from_secs(31)).await;
    store.set(Op::Replace, Fault::Fails);
    held.release_all();
    assert!(matches!(
        running.await.unwrap(),
        Err(OnceError::Failed(AttemptError::Store(_)))
    ));
    assert_eq!(ship.runs(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_process_does_not_take_over_from_itself() {
    let (backend, till, ship) = (
        Backend::start(Kind::Memory).await,
        Till::holding(),
        Probe::default(),
    );
    let idem = paused(&backend).1;
    send(
        &router(&idem, &till),
        &scripted("/pay", &[SavedStep(Held(201))]),
        "request",
    );
    tokio::spawn(job(&idem, &till.probe, &ship).into_future());
    sleep(Duration::from_mins(2)).await;
    let duplicate = job(&idem, &Probe::default(), &ship).await;
    assert!(
        matches!(duplicate, Err(OnceError::Rejected(rejection)) if rejection.code() == Code::InProgress)
    );
    till.probe.release_all();
    for key in ["request", "k"] {
        becomes(&idem, key, Some(State::Completed)).await;
    }
    assert_eq!((till.probe.runs(), ship.runs()), (2, 1));
}

#[tokio::test(start_paused = true)]
async fn a_step_that_may_have_had_its_effect_keeps_the_key_and_a_dropped_one_is_a_warning() {
    let (logs, idem, till) = (Logs::capture(), Idempotency::memory(), Till::default());
    let app = router(&idem, &till);
    for (play, left, warnings) in [
        (FailedStep(SaysForget(422)), None, 0),
        (FailedStep(SaysForget(504)), Some(State::Waiting), 0),
        (DroppedStep(SaysForget(422)), Some(State::Failed), 1),
        (DroppedStep(Status(402)), Some(State::Failed), 1),
        (DroppedStep(Status(201)), Some(State::Completed), 0),
    ] {
        let path = scripted("/pay", &[play]);
        ask(&app, &path, &path).await;
        let words = [
            "dropped while it ran",
            "step=\"charge\"",
            &id(&idem, &path).to_string(),
        ];
        assert_eq!(
            (state(&idem, &path).await, logs.count("WARN", &words)),
            (left, warnings),
            "{play:?}"
        );
    }
}

#[tokio::test]
async fn a_saved_step_that_nobody_asks_for_is_a_warning_unless_it_is_inside_another() {
    #[derive(Debug, Serialize, Deserialize)]
    enum Steps {
        Backup,
        Nested,
        Parallel,
    }
    #[idempotent(scope = global, on_crash = rerun)]
    async fn pay(attempt: Attempt, Path(steps): Path<Steps>) -> Result<(), StatusCode> {
        let step = async |name| attempt.step(name, async { Ok::<_, StatusCode>(()) }).await;
        let is_first = attempt.number() == 1;
        match steps {
            Steps::Backup if is_first => step("backup").await?,
            Steps::Backup => step("primary").await?,
            Steps::Nested => {
                let failing = attempt.step("failing", async {
                    step("inner").await.and(Err::<(), _>(StatusCode::GONE))
                });
                attempt
                    .step("outer", async {
                        Ok::<_, StatusCode>(failing.await.is_ok())
                    })
                    .await?;
            }
            Steps::Parallel => {
                let slow = attempt.step("slow", async {
                    tokio::task::yield_now().await;
                    Ok::<_, StatusCode>(())
                });
                tokio::try_join!(slow, step(if is_first { "beside" } else { "renamed" }))?;
            }
        }
        if is_first {
            Err(StatusCode::BAD_GATEWAY)
        } else {
            Ok(())
        }
    }
    let (logs, idem) = (Logs::capture(), Idempotency::memory());
    let app = Router::new()
        .route("/{steps}", post(pay))
        .layer(idem.layer());
    for steps in [Steps::Backup, Steps::Nested, Steps::Parallel] {
        let path = &format!("/{steps:?}");
        assert_eq!(
            [ask(&app, path, path).await, ask(&app, path, path).await],
            [Some(502), Some(200)]
        );
    }
    let warnings = |step| logs.count("WARN", &["without asking for a saved step", step]);
    assert_eq!(
        ["", "step=\"backup\"", "step=\"beside\""].map(warnings),
        [2, 1, 1]
    );
}
