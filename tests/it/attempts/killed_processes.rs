//! Separate processes, killed and paused.

use std::sync::{Arc, Mutex};

use futures_util::future::join_all;
use idem_tests::{
    Backend, Kind, Probe, Signal, on_stores,
    shop::{App, Ledger, ORDERS, POINTS, Point, sql},
    until,
};

use crate::support::app_binary;

on_stores!(shared:
    a_hundred_duplicates_across_two_processes_run_once,
    a_killed_process_leaves_an_unknown_outcome,
    a_kill_at_any_point_ends_with_each_effect_once,
    a_paused_owner_stops_at_its_next_step,
);

/// Holds the first handler that reaches the point in `trap`.
async fn rig(
    backend: &Backend,
    point: Point,
) -> (Ledger, Probe, Arc<Mutex<Option<Point>>>, [App; 2]) {
    let (probe, trap) = (Probe::holding(), Arc::new(Mutex::new(Some(point))));
    let ledger = Ledger::holding(&probe, &trap).await;
    if backend.kind.is_sql() {
        sql(&backend.url, ORDERS).await;
    }
    let start = || App::start(app_binary(), &backend.url, &ledger);
    let apps = tokio::join!(start(), start()).into();
    (ledger, probe, trap, apps)
}

async fn a_hundred_duplicates_across_two_processes_run_once(backend: Backend) {
    let (ledger, probe, _, apps) = rig(&backend, Point::Charged).await;
    let calls: Vec<_> = apps
        .iter()
        .cycle()
        .take(100)
        .map(|app| app.client.post("/charge/1", "k").spawn())
        .collect();
    until("99 are answered", async || {
        calls.iter().filter(|call| call.is_finished()).count() >= 99
    })
    .await;
    probe.release_all();
    assert_eq!(
        join_all(calls)
            .await
            .into_iter()
            .flatten()
            .filter(|reply| reply.verdict() == "201")
            .count(),
        1
    );
    assert_eq!(ledger.effects(Point::Charged, "1"), 1);
}

async fn a_killed_process_leaves_an_unknown_outcome(backend: Backend) {
    let (ledger, probe, _, [mut one, other]) = rig(&backend, Point::Charged).await;
    tokio::spawn(one.client.post("/charge/1", "k").send());
    probe.started(1).await;
    one.crash();
    for app in [other, one] {
        app.client
            .retry("/charge/1", "k")
            .await
            .is("500 outcome_unknown");
    }
    assert_eq!(ledger.effects(Point::Charged, "1"), 1);
}

async fn a_kill_at_any_point_ends_with_each_effect_once(backend: Backend) {
    let (ledger, probe, trap, mut apps) = rig(&backend, Point::BeforeSteps).await;
    for (index, point) in POINTS.into_iter().enumerate() {
        let (intent, path) = (index.to_string(), format!("/order/{index}"));
        *trap.lock().unwrap() = Some(point);
        tokio::spawn(apps[0].client.post(&path, &intent).send());
        probe.started(index + 1).await;
        apps[0].crash();
        apps.swap(0, 1);

        let reply = apps[0]
            .client
            .retry(&path, &intent)
            .await
            .is(if point == Point::AfterCommit {
                "201 replayed"
            } else {
                "201"
            });
        apps[1]
            .client
            .retry(&path, &intent)
            .await
            .is("201 replayed")
            .says(reply.text());
        assert_eq!(
            [Point::Charged, Point::Emailed].map(|effect| ledger.effects(effect, &intent)),
            [1, 1],
            "{point:?}"
        );
        if backend.kind.is_sql() {
            assert_eq!(
                sql(
                    &backend.url,
                    &format!("SELECT receipt FROM orders WHERE intent = '{index}'")
                )
                .await,
                [reply.text()]
            );
        }
    }
}

async fn a_paused_owner_stops_at_its_next_step(backend: Backend) {
    // A paused transaction keeps SQLite's write lock, so there nobody can take over from one.
    let points = [Point::Charged, Point::AfterSteps, Point::BeforeCommit];
    let (_ledger, probe, trap, [mut paused, other]) = rig(&backend, Point::Charged).await;
    for (index, point) in points
        .into_iter()
        .take(if backend.kind == Kind::Sqlite { 2 } else { 3 })
        .enumerate()
    {
        let (key, path) = (index.to_string(), format!("/order/{index}"));
        *trap.lock().unwrap() = Some(point);
        let first = paused.client.post(&path, &key).spawn();
        probe.started(index + 1).await;
        paused.process.signal(Signal::STOP);
        let receipt = other.client.retry(&path, &key).await.is("201");
        assert!(receipt.text().contains("attempt 2"));

        paused.process.signal(Signal::CONT);
        probe.release(index + 1);
        first.await.unwrap().is("201 replayed").says(receipt.text());
        if backend.kind.is_sql() {
            assert_eq!(
                sql(
                    &backend.url,
                    &format!("SELECT receipt FROM orders WHERE intent = '{index}'")
                )
                .await,
                [receipt.text()]
            );
        }
    }
}
