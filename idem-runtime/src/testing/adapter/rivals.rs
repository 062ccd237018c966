//! Several attempts at one step.

use std::{collections::BTreeSet, pin::pin, sync::Arc, time::Duration};

use axum::BoxError;
use futures_util::future::{join, join_all, maybe_done};
use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::{
    meddler::Trouble,
    rig::{PATIENCE, Rig},
};
use crate::{database::Database, idempotency::Idempotency, testing::crashes};

pub(super) async fn every_crash_leaves_one_of_each<D: Database>(rig: impl Fn() -> Rig<D>) {
    for crash in crashes() {
        let rig = rig();
        let charges = Arc::new(Mutex::new(BTreeSet::new()));
        let checkout = crash.run_job(async |idem| {
            let charges = charges.clone();
            let job = rig.job(idem, "k", async move |rig, attempt| {
                let hold = rig.step(&attempt, "reserve").await?;
                attempt
                    .step("charge", async {
                        Ok::<_, BoxError>(charges.lock().insert(hold))
                    })
                    .await?;
                Ok((hold, rig.step(&attempt, "order").await?))
            });
            job.await
        });
        let (hold, order) = checkout.await.expect("the checkout finishes");
        assert_eq!(
            rig.entries("reserve").await,
            [hold],
            "the stock is reserved once"
        );
        assert_eq!(
            *charges.lock(),
            [hold].into(),
            "every attempt sees the result that committed"
        );
        assert_eq!(
            rig.entries("order").await,
            [order],
            "the order is written once"
        );
    }
}

pub(super) async fn an_owner_that_wakes_after_its_rival_commits_nothing<D: Database>(rig: Rig<D>) {
    let first = rig.process().await;
    let second = rig.process().await;
    let paused = CancellationToken::new();
    let woken = CancellationToken::new();
    let inside = paused.clone();
    let outside = woken.clone();
    let owner = rig.job(&first, "k", async move |rig, attempt| {
        let step = attempt.step_in("k", &rig.db, async |tx| {
            let number = rig.write(tx, "k").await;
            inside.cancel();
            outside.cancelled().await;
            number
        });
        step.await
    });
    let rival = async {
        paused.cancelled().await;
        let mut rival = pin!(maybe_done(rig.plain_job(&second, "k").into_future()));
        // With one connection or one lock, it can only wait for the owner.
        _ = timeout(Duration::from_millis(500), rival.as_mut()).await;
        woken.cancel();
        rival.as_mut().await;
        rival.take_output().expect("it has ended")
    };
    let (owner, rival) = join(owner.into_future(), rival).await;
    let number = rival.expect("the rival succeeds");
    assert_eq!(
        owner.expect("the owner succeeds"),
        number,
        "both get the result that committed"
    );
    assert_eq!(
        rig.entries_everywhere("k").await,
        [number],
        "only one of two rivals commits"
    );
}

pub(super) async fn an_owner_that_never_wakes_does_not_hold_its_row<D: Database>(rig: Rig<D>) {
    let stalled = Rig {
        prefix: rig.prefix.clone(),
        ..Rig::new(&rig.db.inner, rig.connections)
    };
    let first = stalled.process().await;
    let second = rig.process().await;
    let reached = CancellationToken::new();
    let woken = CancellationToken::new();
    stalled.cause(Some(Trouble::Stalled(reached.clone(), woken.clone())));
    let successor = async {
        reached.cancelled().await;
        let number = timeout(PATIENCE, rig.plain_job(&second, "k").into_future()).await;
        woken.cancel();
        number
            .expect("the successor is not held up for ever")
            .expect("the successor succeeds")
    };
    let (_, number) = join(stalled.plain_job(&first, "k").into_future(), successor).await;
    assert_eq!(
        rig.entries("k").await,
        [number],
        "only one of the two commits"
    );
}

pub(super) async fn fifty_at_once_share_the_pool<D: Database>(rig: Rig<D>) {
    let processes = [rig.process().await, rig.process().await];
    let deliver = async |idem: &Idempotency, key: &str| match rig.plain_job(idem, key).await {
        Ok(number) => number,
        // An isolation level may fail a commit.
        Err(_) => rig.plain_job(idem, key).await.expect("a retry succeeds"),
    };
    let keys: Vec<_> = (0..25).map(|key| key.to_string()).collect();
    let pairs = keys
        .iter()
        .map(|key| join(deliver(&processes[0], key), deliver(&processes[1], key)));
    for (key, (one, other)) in keys.iter().zip(join_all(pairs).await) {
        assert_eq!(
            (rig.entries(key).await, other),
            (vec![one], one),
            "only one of two rivals commits"
        );
    }
}
