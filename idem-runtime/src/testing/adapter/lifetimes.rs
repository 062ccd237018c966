//! For whom, and for how long, a row counts.

use std::time::Duration;

use axum::BoxError;
use tokio_util::sync::CancellationToken;

use super::{
    meddler::Trouble,
    rig::{Rig, until},
};
use crate::{
    database::{Database, Dialect, sweep::sweep},
    format::{application::Application, row::ApplicationId},
};

const TTL: Duration = Duration::from_millis(500);

pub(super) async fn a_row_outlives_its_record_and_serves_no_other_request<D: Database>(
    rig: Rig<D>,
) {
    const TEXT: &str = "'); DROP TABLE idem_steps; -- \\' \" ? $1 \0 \u{1f4b8}";
    let deliver = async |payload: u8, refuses: bool| {
        let own = rig.clone();
        let job = rig.process().await;
        let job = job.once("check", "k", &payload, async move |attempt| {
            let step = attempt.step_in(TEXT, &own.db, async |tx| {
                let number = own.write(tx, TEXT).await?;
                if refuses {
                    Err::<_, BoxError>("out of stock".into())
                } else {
                    Ok((number, TEXT.repeat(2000)))
                }
            });
            step.await
        });
        job.await
            .unwrap_or_else(|error| panic!("a request whose record was lost succeeds: {error}"))
    };
    let first = deliver(1, false).await;
    assert!(
        deliver(1, false).await == first,
        "a request whose record was lost gets its first result"
    );
    assert!(
        deliver(1, true).await == first,
        "so does one whose body fails on its own earlier writes"
    );
    assert_eq!(
        rig.entries(TEXT).await,
        [first.0],
        "a request whose record was lost writes nothing twice"
    );
    assert_ne!(
        deliver(2, false).await.0,
        first.0,
        "another request with that key gets its own result"
    );
    assert_eq!(
        rig.entries(TEXT).await.len(),
        2,
        "another request with that key commits"
    );
}

pub(super) async fn a_step_that_only_reads_keeps_its_result_too<D: Database>(rig: Rig<D>) {
    for run in [1, 2] {
        let job = rig.job(&rig.process().await, "k", async move |rig, attempt| {
            attempt.step_in("read", &rig.db, async |_| Ok(run)).await
        });
        assert_eq!(
            job.await.expect("a step that writes nothing succeeds"),
            1,
            "its first result stands"
        );
    }
}

pub(super) async fn a_key_is_new_after_its_ttl<D: Database>(rig: Rig<D>) {
    let idem = rig.process().await;
    let deliver = async || {
        rig.plain_job(&idem, "k")
            .ttl(TTL)
            .await
            .expect("a step succeeds")
    };
    let first = deliver().await;
    until("the step runs again after its ttl", async || {
        deliver().await != first
    })
    .await;
    assert_eq!(
        rig.entries("k").await.len(),
        2,
        "the step commits again after its ttl"
    );
}

pub(super) async fn a_sweep_spares_only_the_unfinished<D: Database>(rig: Rig<D>) {
    let idem = rig.process().await;
    let application = ApplicationId::derive(Application::Prefix(&rig.prefix), &rig.prefix);
    let engine = &idem.0.engine;
    let table = engine
        .tables
        .open(&rig.db, &engine.store, Application::Prefix(&rig.prefix));
    let own_rows = table.await.expect("idem_steps is there").swept();
    // Its step commits, and no record ever hears of that.
    let unfinished = Rig::new(&rig.db.inner, rig.connections);
    unfinished.cause(Some(Trouble::AnswerLostAndAway));
    unfinished
        .plain_job(&idem, "slow")
        .ttl(TTL)
        .await
        .expect_err("the commit's answer is lost");
    unfinished.cause(None);

    let swept = CancellationToken::new();
    let awaited = swept.clone();
    let second = unfinished.job(&idem, "slow", async move |_, _| {
        awaited.cancelled().await;
        Err::<i64, _>("the second attempt fails before the step".into())
    });
    let sweeping = async {
        rig.plain_job(&idem, "fresh")
            .await
            .expect("a step succeeds");
        for key in 0..120 {
            rig.plain_job(&idem, &key.to_string())
                .ttl(TTL)
                .await
                .expect("a step succeeds");
        }
        let rows = if rig.db.dialect() == Dialect::MySql {
            "SELECT id AS bytes, sweep_at AS number FROM idem_steps WHERE application = ?"
        } else {
            "SELECT id AS bytes, sweep_at AS number FROM idem_steps WHERE application = $1"
        };
        until("only the rows that are needed are left", async || {
            sweep(
                rig.db.clone(),
                idem.0.engine.store.clone(),
                own_rows.clone(),
            )
            .await
            .expect("a sweep succeeds");
            rig.select(rows, application.as_bytes()).await.len() <= 2
        })
        .await;
        assert_eq!(
            rig.select(rows, application.as_bytes()).await.len(),
            2,
            "a sweep spares what is needed"
        );
        swept.cancel();
    };
    futures_util::future::join(second.ttl(TTL).into_future(), sweeping)
        .await
        .0
        .expect_err("it fails");
    let number = unfinished
        .plain_job(&idem, "slow")
        .ttl(TTL)
        .await
        .expect("the third attempt succeeds");
    assert_eq!(
        unfinished.entries("slow").await,
        [number],
        "an unfinished request keeps its row past its ttl"
    );
}
