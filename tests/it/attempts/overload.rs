//! A store that is slower than its callers. Time is paused, so these count calls and do not measure
//! the machine.

use std::time::Duration;

use axum::{Router, routing::post};
use futures_util::{FutureExt, StreamExt, future::join_all, stream::FuturesUnordered};
use idem_runtime::{Idempotency, idempotent, store::connect};
use idem_tests::{Backend, Fault, Faulty, Load, Logs, Op, on_stores};
use metrics_exporter_prometheus::PrometheusBuilder;
use tokio::time::sleep;

use crate::support::{
    count,
    script::{ask, send},
};

#[idempotent(scope = global)]
async fn quick() {}

#[idempotent(scope = global, on_crash = resume)]
async fn resumable() {}

#[idempotent(scope = global, lease = "3s", on_crash = rerun)]
async fn slow() {
    sleep(Duration::from_mins(1)).await;
}

fn serve(store: &Faulty) -> Router {
    let idem = Idempotency::builder(store.clone()).build();
    idem.resume("resumable", resumable, ());
    let routes = Router::new()
        .route("/quick", post(quick))
        .route("/resumable", post(resumable));
    routes.route("/slow", post(slow)).layer(idem.layer())
}

#[tokio::test(start_paused = true)]
async fn the_store_spends_its_time_on_what_succeeds_and_no_lease_lapses() {
    for (path, each, clients) in [
        ("/quick", 10, 1000),
        ("/quick", 40, 200),
        ("/resumable", 10, 1000),
    ] {
        let (logs, records) = (Logs::capture(), connect("memory:").await.unwrap());
        let app = serve(
            &Faulty::over(&records)
                .with_index()
                .taking(Duration::from_millis(each)),
        );
        send(&app, "/slow", "k");
        let [peak, refused] = Load::start(&app, path, 4)
            .count(Duration::from_secs(10))
            .await;
        assert_eq!(refused, 0);

        let (load, watcher) = (
            Load::start(&app, path, clients),
            Idempotency::builder(records).build(),
        );
        sleep(Duration::from_secs(10)).await;
        let watch = async {
            for _ in 0..20 {
                assert_eq!(
                    count(&watcher, idem_runtime::admin::State::Unknown).await,
                    0,
                    "{path}, {each} ms"
                );
                sleep(Duration::from_millis(500)).await;
            }
        };
        let ([served, refused], ()) = tokio::join!(load.count(Duration::from_secs(10)), watch);
        assert!(
            served * 10 >= peak * 7 && refused > served,
            "{path}, {each} ms: {served} of {peak}, and {refused}"
        );
        assert!((1..=3).contains(&logs.count("ERROR", &["slower than its callers"])));
    }
}

#[tokio::test(start_paused = true)]
async fn a_burst_that_the_store_can_take_is_not_refused() {
    let app = serve(
        &Faulty::over(&connect("memory:").await.unwrap())
            .with_index()
            .taking(Duration::from_micros(100)),
    );
    let answers =
        join_all((0..3000).map(async |key| ask(&app, "/quick", &key.to_string()).await)).await;
    assert!(answers.iter().all(|status| *status == Some(200)));
}

#[tokio::test(start_paused = true)]
async fn while_claims_hang_the_excess_never_reaches_the_store_and_replays_go_on() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let store = Faulty::over(&connect("memory:").await.unwrap()).with_index();
    let app = serve(&store);
    assert_eq!(ask(&app, "/quick", "old").await, Some(200));
    store.set(Op::Insert, Fault::Hangs);
    let new = join_all((0..1000).map(async |key| ask(&app, "/quick", &key.to_string()).await));
    let replay = async {
        sleep(Duration::from_millis(10)).await;
        ask(&app, "/quick", "old").await
    };
    let (new, replay) = tokio::join!(new, replay);
    assert!(new.iter().all(|status| *status == Some(503)) && replay == Some(200));
    assert!(store.calls(Op::Insert) < 200, "{}", store.calls(Op::Insert));
    // Each was refused at the gate, or else has a claim to give back.
    let metrics = recorder.handle().render();
    let value = |name| {
        metrics
            .lines()
            .find_map(|line| line.strip_prefix(name)?.parse::<usize>().ok())
            .unwrap()
    };
    assert_eq!(
        value("idem_overloaded_total ") + value("idem_pending_writes "),
        1000
    );

    store.set(Op::Insert, Fault::None);
    let answers =
        join_all((1000..2000).map(async |key| ask(&app, "/quick", &key.to_string()).await)).await;
    assert!(answers.iter().all(|status| *status == Some(200)));
}

#[tokio::test(start_paused = true)]
async fn a_store_that_is_only_far_away_is_not_taken_for_an_overloaded_one() {
    let store = Faulty::over(&connect("memory:").await.unwrap())
        .with_index()
        .away(Duration::from_millis(750));
    let load = Load::start(&serve(&store), "/quick", 200);
    store.set(Op::Insert, Fault::Hangs);
    sleep(Duration::from_secs(10)).await;
    store.set(Op::Insert, Fault::None);
    sleep(Duration::from_secs(30)).await;
    let [served, refused] = load.count(Duration::from_secs(6)).await;
    assert!(served >= 600 && refused == 0, "{served} and {refused}");
}

#[tokio::test(start_paused = true)]
async fn a_store_that_has_moved_away_gets_all_its_requests_again() {
    for (millis, freeze) in [(480, 0), (520, 0), (520, 1), (520, 3), (800, 1)] {
        let records = connect("memory:").await.unwrap();
        let store = Faulty::over(&records)
            .with_index()
            .away(Duration::from_millis(1));
        let app = serve(&store);
        assert_eq!(ask(&app, "/quick", "near").await, Some(200));
        store.move_to(Duration::from_millis(millis));
        let load = Load::start(&app, "/quick", 200);
        store.set(
            Op::Insert,
            if freeze > 0 {
                Fault::Hangs
            } else {
                Fault::None
            },
        );
        sleep(Duration::from_secs(freeze)).await;
        store.set(Op::Insert, Fault::None);
        sleep(Duration::from_millis(millis * 15)).await;
        let [served, refused] = load.count(Duration::from_secs(6)).await;
        assert!(
            served >= 600 && refused == 0,
            "{millis} ms, {freeze} s: {served} and {refused}"
        );
    }
}

/// Refusing them all in each deadline would cost more CPU than serving does.
#[tokio::test(start_paused = true)]
async fn a_great_crowd_is_refused_slowly() {
    let store = Faulty::over(&connect("memory:").await.unwrap())
        .with_index()
        .taking(Duration::from_millis(10));
    let load = Load::start(&serve(&store), "/quick", 5000);
    sleep(Duration::from_secs(10)).await;
    let [served, refused] = load.count(Duration::from_secs(10)).await;
    assert!(
        served >= 350 && (5000..12_000).contains(&refused),
        "{served} and {refused}"
    );
}

#[tokio::test(start_paused = true)]
async fn jobs_that_are_left_unpolled_shut_out_neither_a_job_nor_a_request() {
    let store = Faulty::over(&connect("memory:").await.unwrap()).away(Duration::from_millis(1));
    let idem = Idempotency::builder(store).build();
    let job = |key: u32| {
        idem.once("jobs", key, &(), async |_| Ok::<_, ()>(()))
            .into_future()
    };
    let mut jobs: FuturesUnordered<_> = (0..200).map(job).collect();
    jobs.next().await.unwrap().unwrap();
    job(1000).await.unwrap();
    assert_eq!(
        ask(
            &Router::new().route("/", post(quick)).layer(idem.layer()),
            "/",
            "k"
        )
        .await,
        Some(200)
    );
    while let Some(job) = jobs.next().await {
        job.unwrap();
    }
}

on_stores!(sql: a_job_that_is_left_in_mid_write_holds_up_no_other);

async fn a_job_that_is_left_in_mid_write_holds_up_no_other(backend: Backend) {
    let idem = backend.idem();
    let job = |key: u32| {
        idem.once("jobs", key, &(), async |_| Ok::<_, ()>(()))
            .into_future()
    };
    job(0).await.unwrap();
    // On a busy machine, the store may answer within the first poll.
    let mut jobs = (2..100).map(job);
    let left = jobs.find_map(|mut job| (&mut job).now_or_never().is_none().then_some(job));
    let left = left.expect("some job has to wait");
    job(1).await.unwrap();
    left.await.unwrap();
}
