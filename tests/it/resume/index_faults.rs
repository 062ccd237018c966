//! An index that fails, hangs, repeats a write or loses its reply.

use std::time::Duration;

use axum::Router;
use idem_runtime::{
    Idempotency,
    admin::State,
    store::{AnyStore, MemoryStore},
};
use idem_tests::{Backend, Fault, Faulty, Kind, Op, on_stores, shop::sql};
use tokio::time::sleep;

use crate::support::{
    becomes,
    script::{
        End::{Held, Status},
        Play::SavedStep,
        SUCCESS, Till, ask, router, scripted,
    },
    state,
};

on_stores!(in_format_1: a_claim_is_given_back_if_the_entry_that_went_with_it_is_refused);

const FAULTS: [Fault; 3] = [Fault::Fails, Fault::LosesReply, Fault::Hangs];

fn start(till: &Till) -> (Faulty, Idempotency, Router) {
    let store = Faulty::over(&AnyStore::new(MemoryStore::new())).with_index();
    let idem = Idempotency::builder(store.clone()).build();
    let app = router(&idem, till);
    (store, idem, app)
}

#[tokio::test(start_paused = true)]
async fn no_handler_starts_without_its_entry_and_a_replay_needs_none() {
    for fault in FAULTS {
        let till = Till::default();
        let (store, idem, app) = start(&till);
        ask(&app, &scripted("/pay", &[SUCCESS]), "old").await;
        store.set(Op::Put, fault);
        assert_eq!(
            [
                ask(&app, &scripted("/pay", &[SUCCESS]), "new").await,
                ask(&app, &scripted("/pay", &[SUCCESS]), "old").await
            ],
            [Some(503), Some(201)]
        );
        assert_eq!(
            (till.times("new").len(), state(&idem, "new").await),
            (0, None),
            "{fault:?}"
        );
        store.set(Op::Put, Fault::Repeats);
        assert_eq!(
            ask(&app, &scripted("/pay", &[SUCCESS]), "new").await,
            Some(201)
        );
    }
}

async fn a_claim_is_given_back_if_the_entry_that_went_with_it_is_refused(backend: Backend) {
    let (till, idem) = (Till::default(), backend.idem());
    let app = router(&idem, &till);
    assert_eq!(
        ask(&app, &scripted("/pay", &[SUCCESS]), "old").await,
        Some(201)
    );
    let trigger =
        "CREATE TRIGGER a BEFORE INSERT ON idem_records FOR EACH ROW WHEN (NEW.state = 'index')";
    match backend.kind {
        Kind::Redis => {
            let mut redis = redis::Client::open(&*backend.url).unwrap();
            redis::cmd("ACL")
                .arg(&["SETUSER", "default", "-zadd"])
                .exec(&mut redis)
                .unwrap();
        }
        Kind::Postgres => {
            let raise = "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'no'; END $$";
            sql(
                &backend.url,
                &format!("{raise}; {trigger} EXECUTE FUNCTION f()"),
            )
            .await;
        }
        _ => {
            _ = sql(
                &backend.url,
                &format!("{trigger} BEGIN SELECT RAISE(ABORT, 'no'); END"),
            )
            .await;
        }
    }
    // The second round follows a replay, so it looks at the record before it claims.
    for key in ["new", "newer"] {
        assert_eq!(
            ask(&app, &scripted("/pay", &[SUCCESS]), key).await,
            Some(503)
        );
        becomes(&idem, key, None).await;
        assert_eq!(
            ask(&app, &scripted("/pay", &[SUCCESS]), "old").await,
            Some(201)
        );
    }
    assert_eq!(till.attempts(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_failure_that_cannot_be_listed_is_resumed_by_the_entry_of_its_claim() {
    for fault in FAULTS {
        let till = Till::holding();
        let (store, idem, app) = start(&till);
        let first = tokio::spawn(async move {
            ask(
                &app,
                &scripted("/pay", &[SavedStep(Held(502)), SUCCESS]),
                "k",
            )
            .await
        });
        till.probe.started(1).await;
        store.set(Op::Put, fault);
        till.probe.release_all();
        assert_eq!(first.await.unwrap(), Some(502));
        sleep(Duration::from_secs(40)).await;
        assert_eq!(till.times("k").len(), 1, "{fault:?}");
        store.set(Op::Put, Fault::None);
        sleep(Duration::from_secs(40)).await;
        assert_eq!(
            (state(&idem, "k").await, till.times("k").len()),
            (Some(State::Completed), 2),
            "{fault:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_is_resumed_once_whatever_becomes_of_looks_and_removals() {
    for (op, fault) in [Op::Due, Op::Remove]
        .into_iter()
        .flat_map(|op| FAULTS.map(|fault| (op, fault)))
    {
        let till = Till::default();
        let (store, idem, app) = start(&till);
        store.set(op, fault);
        ask(
            &app,
            &scripted("/pay", &[SavedStep(Status(502)), SUCCESS]),
            "k",
        )
        .await;
        sleep(Duration::from_secs(50)).await;
        store.set(op, Fault::None);
        sleep(Duration::from_secs(50)).await;
        assert_eq!(
            (state(&idem, "k").await, till.times("k").len()),
            (Some(State::Completed), 2),
            "{op:?} {fault:?}"
        );
        // No stale entry is left to be looked at.
        let reads = store.calls(Op::Read);
        sleep(Duration::from_secs(50)).await;
        assert_eq!(store.calls(Op::Read), reads, "{op:?} {fault:?}");
    }
}
