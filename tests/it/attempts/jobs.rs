//! Jobs.

use std::{collections::HashMap, time::Duration};

use idem_runtime::{
    Code, Disposition, Global, Idempotency, OnCrash, Once, OnceError, admin::State,
};
use idem_tests::{Backend, Fault, Faulty, Kind, Op, Probe, on_stores, shop::sql};

use crate::support::{becomes, state};

on_stores!(all: a_job_runs_once_and_its_result_is_replayed, a_dropped_job_runs_on);
on_stores!(sql: a_commit_that_the_database_refuses_reaches_the_dead_letters);

fn job(
    idem: &Idempotency,
    probe: &Probe,
    key: &str,
    payload: &impl serde::Serialize,
) -> Once<usize, ()> {
    let probe = probe.clone();
    idem.once(Global, key, payload, async move |_| Ok(probe.run().await))
}

#[track_caller]
fn code<T, E>(result: Result<T, OnceError<E>>) -> Code {
    let Err(OnceError::Rejected(rejection)) = result else {
        panic!("not a rejection")
    };
    rejection.code()
}

async fn a_job_runs_once_and_its_result_is_replayed(backend: Backend) {
    let (idem, probe) = (backend.idem(), Probe::default());
    // Each map has an order of its own.
    let payload = || (0..50).map(|n| (n, n)).collect::<HashMap<_, _>>();
    for _ in 0..2 {
        assert_eq!(job(&idem, &probe, "k", &payload()).await.unwrap(), 1);
    }
    assert_eq!(
        code(job(&idem, &probe, "k", &"other").await),
        Code::KeyReused
    );
    assert_eq!(
        job(&idem, &probe, "k", &"other")
            .namespace("n")
            .await
            .unwrap(),
        2
    );
    job(&idem, &probe, "brief", &())
        .ttl(Duration::from_millis(100))
        .await
        .unwrap();
    becomes(&idem, "brief", None).await;
}

async fn a_dropped_job_runs_on(backend: Backend) {
    let (idem, probe) = (backend.idem(), Probe::holding());
    tokio::select! {
        _ = job(&idem, &probe, "k", &()).into_future() => panic!("it was held"),
        () = probe.started(1) => {}
    }
    assert_eq!(code(job(&idem, &probe, "k", &()).await), Code::InProgress);
    let waiting = tokio::spawn(
        job(&idem, &probe, "k", &())
            .wait(Duration::from_mins(1))
            .into_future(),
    );
    probe.release_all();
    assert_eq!(waiting.await.unwrap().unwrap(), 1);
}

#[tokio::test]
async fn an_error_is_an_unknown_outcome_unless_it_is_picked_for_a_retry() {
    let idem = Idempotency::memory();
    let job = |key, result: Result<u8, &'static str>| {
        let harmless = ["declined", "both"];
        let job = idem.once(Global, key, &(), async move |_| result);
        job.retry_if(move |error| harmless.contains(error))
            .unknown_if(|error| *error == "both")
    };
    for error in ["timeout", "both"] {
        assert!(matches!(
            job(error, Err("declined")).await,
            Err(OnceError::Failed("declined"))
        ));
        assert!(
            matches!(job(error, Err(error)).await, Err(OnceError::Failed(own)) if own == error)
        );
        assert_eq!(code(job(error, Ok(1)).await), Code::OutcomeUnknown);
        assert_eq!(job(error, Ok(2)).on_crash(OnCrash::Rerun).await.unwrap(), 2);
    }
    let plain = || idem.once(Global, "plain", &(), async |_| Err::<(), _>(()));
    assert_eq!(
        plain().await.unwrap_err().disposition(|()| false),
        Disposition::Retry
    );
    assert_eq!(
        plain().await.unwrap_err().disposition(|()| false),
        Disposition::DeadLetter
    );
}

#[tokio::test]
async fn a_panic_is_an_unknown_outcome() {
    let idem = Idempotency::memory();
    let job: Once<(), ()> = idem.once(Global, "k", &(), async |_| {
        panic!("a panic that the test asked for")
    });
    assert!(
        tokio::spawn(job.into_future())
            .await
            .unwrap_err()
            .is_panic()
    );
    assert_eq!(state(&idem, "k").await, Some(State::Unknown));
}

#[tokio::test]
async fn what_cannot_be_guarded_is_a_typed_error_and_does_not_run() {
    let (idem, probe) = (Idempotency::memory(), Probe::default());
    assert_eq!(code(job(&idem, &probe, "", &()).await), Code::KeyInvalid);
    assert_eq!(
        code(job(&idem, &probe, "k", &()).lease(Duration::ZERO).await),
        Code::Misconfigured
    );
    assert_eq!(
        code(idem.once("", "k", &(), async |_| Ok::<_, ()>(())).await),
        Code::Misconfigured
    );
    assert!(matches!(
        job(&idem, &probe, "k", &HashMap::from([((1, 2), 3)])).await,
        Err(OnceError::Payload(_))
    ));
    assert_eq!(probe.runs(), 0);

    job(&idem, &probe, "k", &())
        .ttl(Duration::MAX)
        .lease(Duration::MAX)
        .wait(Duration::MAX)
        .await
        .unwrap();
    assert!(matches!(
        idem.once(Global, "k", &(), async |_| Ok::<_, ()>(true))
            .await,
        Err(OnceError::StoredResult(_))
    ));
    job(&idem, &probe, "large", &())
        .max_response(0)
        .await
        .unwrap();
    assert_eq!(
        code(job(&idem, &probe, "large", &()).await),
        Code::ResponseNotStored
    );
}

#[tokio::test]
async fn every_error_says_what_to_do_with_its_message() {
    use Disposition::{Ack, DeadLetter, Retry};
    let (store, probe, held) = (
        Faulty::over(&Backend::start(Kind::Memory).await.store),
        Probe::default(),
        Probe::holding(),
    );
    let idem = Idempotency::builder(store.clone()).build();
    let failing = |key| idem.once(Global, key, &(), async |_| Err::<usize, _>(()));
    let of = async |job: Once<usize, ()>, is_permanent| {
        job.await.unwrap_err().disposition(|()| is_permanent)
    };
    assert_eq!(
        [
            of(failing("own"), false).await,
            of(failing("own"), true).await
        ],
        [Retry, DeadLetter]
    );

    job(&idem, &probe, "large", &())
        .max_response(0)
        .await
        .unwrap();
    idem.once(Global, "other type", &(), async |_| Ok::<_, ()>(true))
        .await
        .unwrap();
    failing("unknown").unknown_if(|()| true).await.unwrap_err();
    tokio::spawn(job(&idem, &held, "running", &()).into_future());
    held.started(1).await;
    for is_permanent in [false, true] {
        for (job, wanted) in [
            (failing("large"), Ack),
            (failing("other type"), Ack),
            (failing("running"), Retry),
            (failing("unknown"), DeadLetter),
            (failing(""), DeadLetter),
            (failing("k").lease(Duration::ZERO), DeadLetter),
            (job(&idem, &probe, "large", &"reused"), DeadLetter),
            (
                job(&idem, &probe, "k", &HashMap::from([((1, 2), 3)])),
                DeadLetter,
            ),
        ] {
            assert_eq!(of(job, is_permanent).await, wanted);
        }
    }
    store.set(Op::Insert, Fault::Fails);
    assert_eq!(of(failing("k"), true).await, Retry);
}

async fn a_commit_that_the_database_refuses_reaches_the_dead_letters(backend: Backend) {
    let tables = "CREATE TABLE payees (id bigint PRIMARY KEY);
        CREATE TABLE payouts (payee bigint REFERENCES payees DEFERRABLE INITIALLY DEFERRED)";
    sql(&backend.url, tables).await;
    let (idem, is_postgres) = (backend.idem(), backend.kind == Kind::Postgres);
    let deliver = async |statement: &'static str| {
        let job = idem.once(Global, statement, &(), async move |attempt| {
            if is_postgres {
                _ = sqlx::raw_sql(statement)
                    .execute(&mut *attempt.transaction::<sqlx::Postgres>().await?)
                    .await;
            } else {
                _ = sqlx::raw_sql(statement)
                    .execute(&mut *attempt.transaction::<sqlx::Sqlite>().await?)
                    .await;
            }
            Ok::<_, idem_runtime::AttemptError>(())
        });
        job.on_crash(OnCrash::Rerun)
            .await
            .map_or_else(|error| error.disposition(|_| false), |()| Disposition::Ack)
    };
    let payout = "INSERT INTO payouts VALUES (7)";
    assert_eq!(
        (deliver(payout).await, state(&idem, payout).await),
        (Disposition::DeadLetter, Some(State::Unknown))
    );
    sql(&backend.url, "INSERT INTO payees VALUES (7)").await;
    assert_eq!(deliver(payout).await, Disposition::Ack);
    if is_postgres {
        let conflict = "CREATE FUNCTION conflict() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE serialization_failure; END';
            CREATE CONSTRAINT TRIGGER conflict AFTER DELETE ON payouts INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION conflict()";
        sql(&backend.url, conflict).await;
        assert_eq!(deliver("DELETE FROM payouts").await, Disposition::Retry);
        assert_eq!(deliver("SELECT 1 / 0").await, Disposition::DeadLetter);
    }
}
