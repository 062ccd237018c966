//! Leases, fencing, waiting, panics and shutdown.

use std::time::Duration;

use axum::{Router, body::Body, extract::State, routing::post};
use futures_util::{future::join_all, stream};
use idem_runtime::{Idempotency, admin::State::*, idempotent};
use idem_tests::{Backend, Fault, Faulty, Kind, Logs, Op, Probe, Server, on_stores, until};
use tower_http::catch_panic::CatchPanicLayer;

use crate::support::{
    becomes, id, renewed, routes,
    script::{
        End::{Panic, Status},
        first_run,
    },
    serve, serve_routes, state,
};

on_stores!(all:
    a_lease_is_renewed_while_the_handler_runs,
    a_silent_owner_is_unknown_and_may_still_complete,
    an_owner_that_was_taken_over_changes_nothing,
    waiting_duplicates_get_the_first_response,
    one_waiter_takes_over_from_a_failure,
    a_waiter_takes_over_from_a_silent_owner,
    a_panic_is_unknown_at_once_and_reaches_the_panic_layer,
    a_detached_handler_has_a_time_limit,
);

/// An instance whose renewals never arrive, as if it were paused.
fn paused(backend: &Backend) -> Idempotency {
    let store = Faulty::over(&backend.store);
    store.set(Op::Renew, Fault::Fails);
    Idempotency::builder(store)
        .store_deadline(Duration::from_secs(20))
        .build()
}

async fn silent(backend: &Backend, probe: &Probe) -> Server {
    serve(&paused(backend), probe).await
}

async fn a_lease_is_renewed_while_the_handler_runs(backend: Backend) {
    let (idem, probe) = (backend.idem(), Probe::holding());
    let server = serve(&idem, &probe).await;
    let first = server.post("/reruns", "k").spawn();
    probe.started(1).await;
    renewed(&idem, "k", 4).await;
    server.post("/reruns", "k").await.is("409 in_progress");
    probe.release_all();
    first.await.unwrap().is("201").says("run 1");
}

async fn a_silent_owner_is_unknown_and_may_still_complete(backend: Backend) {
    let (idem, probe) = (backend.idem(), Probe::holding());
    let (owner, other) = (silent(&backend, &probe).await, serve(&idem, &probe).await);
    let first = owner.post("/leased", "k").spawn();
    probe.started(1).await;
    let unknown = other.retry("/leased", "k").await.is("500 outcome_unknown");
    assert_eq!(unknown.json()["record_id"], id(&idem, "k").to_string());
    probe.release_all();
    first.await.unwrap().is("201");
    other
        .post("/leased", "k")
        .await
        .is("201 replayed")
        .says("run 1");
}

async fn an_owner_that_was_taken_over_changes_nothing(backend: Backend) {
    let logs = Logs::capture();
    for (ref path, successor_ends_first) in [
        ("/reruns".into(), true),
        (first_run("/reruns", Status(500)), true),
        ("/reruns?b".into(), false),
    ] {
        let (idem, probe) = (backend.idem(), Probe::holding());
        let (owner, other) = (silent(&backend, &probe).await, serve(&idem, &probe).await);
        let first = owner.post(path, path).spawn();
        becomes(&idem, path, Some(Unknown)).await;
        let second = other.post(path, path).spawn();
        probe.started(2).await;
        if successor_ends_first {
            probe.release(2);
            becomes(&idem, path, Some(Completed)).await;
            probe.release(1);
            first.await.unwrap().is("201 replayed").says("run 2");
        } else {
            probe.release(1);
            first.await.unwrap().is("409 in_progress");
            probe.release(2);
        }
        second.await.unwrap().is("201").says("run 2");
        owner
            .post(path, path)
            .await
            .is("201 replayed")
            .says("run 2");
    }
    logs.assert_has("lost the lease");
}

async fn waiting_duplicates_get_the_first_response(backend: Backend) {
    let probe = Probe::holding();
    let servers = [
        serve(&backend.idem(), &probe).await,
        serve(&backend.idem(), &probe).await,
    ];
    let calls: Vec<_> = servers
        .iter()
        .cycle()
        .take(40)
        .map(|server| server.post("/waits", "k").spawn())
        .collect();
    join_all(servers.iter().map(|server| server.serving(20))).await;
    probe.started(1).await;
    servers[0]
        .post("/waits", "k")
        .json("{}")
        .await
        .is("400 key_reused");
    probe.release_all();
    let replies: Vec<_> = join_all(calls).await.into_iter().flatten().collect();
    assert!(replies.iter().all(|reply| reply.text() == "run 1"));
    assert_eq!(
        replies
            .iter()
            .filter(|reply| reply.verdict() == "201 replayed")
            .count(),
        39
    );
}

async fn one_waiter_takes_over_from_a_failure(backend: Backend) {
    let probe = Probe::holding();
    let server = serve(&backend.idem(), &probe).await;
    let calls: Vec<_> = (0..10)
        .map(|_| server.post(&first_run("/waits", Status(402)), "k").spawn())
        .collect();
    server.serving(10).await;
    probe.release_all();
    let mut verdicts: Vec<_> = join_all(calls)
        .await
        .into_iter()
        .flatten()
        .map(|reply| reply.verdict())
        .collect();
    verdicts.sort();
    assert_eq!(
        verdicts,
        [&["201"][..], &["201 replayed"; 8], &["402"]].concat()
    );
}

async fn a_waiter_takes_over_from_a_silent_owner(backend: Backend) {
    let probe = Probe::holding();
    let (owner, other) = (
        silent(&backend, &probe).await,
        serve(&backend.idem(), &probe).await,
    );
    let _first = owner.post("/patient", "k").spawn();
    probe.started(1).await;
    probe.release(2);
    other.post("/patient", "k").await.is("201").says("run 2");
}

async fn a_panic_is_unknown_at_once_and_reaches_the_panic_layer(backend: Backend) {
    for (ref path, second) in [
        (first_run("/pay", Panic), "500 outcome_unknown"),
        (first_run("/reruns", Panic), "201"),
    ] {
        let app = routes()
            .layer(backend.idem().layer())
            .layer(CatchPanicLayer::new());
        let server = Server::start(app.with_state(Probe::default())).await;
        server
            .post(path, path)
            .await
            .is("500")
            .says("Service panicked");
        server.post(path, path).await.is(second);
    }
}

async fn a_detached_handler_has_a_time_limit(backend: Backend) {
    let (idem, probe) = (
        backend
            .builder()
            .detach_limit(Duration::from_millis(100))
            .build(),
        Probe::holding(),
    );
    let server = serve(&idem, &probe).await;
    let first = server.post("/pay", "k").spawn();
    probe.started(1).await;
    first.abort();
    idem.shutdown().await;
    server.post("/pay", "k").await.is("500 outcome_unknown");
}

#[tokio::test]
async fn a_wait_that_runs_out_is_a_409() {
    let probe = Probe::holding();
    let server = serve(&Idempotency::memory(), &probe).await;
    let _first = server.post("/impatient", "k").spawn();
    probe.started(1).await;
    server.post("/impatient", "k").await.is("409 in_progress");
}

#[tokio::test]
async fn waiters_share_one_poller_and_are_woken_without_it() {
    let (store, probe) = (
        Faulty::over(&Backend::start(Kind::Memory).await.store),
        Probe::holding(),
    );
    let server = serve(
        &Idempotency::builder(store.clone())
            .store_deadline(Duration::from_mins(5))
            .build(),
        &probe,
    )
    .await;
    let calls: Vec<_> = (0..50)
        .map(|_| server.post("/waits", "k").spawn())
        .collect();
    until("all have tried to claim", async || {
        store.calls(Op::Insert) == 50
    })
    .await;

    store.set(Op::Read, Fault::Hangs);
    let before = store.calls(Op::Read);
    until("the key is polled", async || store.calls(Op::Read) > before).await;
    probe.release_all();
    assert!(
        join_all(calls)
            .await
            .into_iter()
            .all(|reply| reply.unwrap().text() == "run 1")
    );
    assert_eq!(store.calls(Op::Read), before + 1);
}

#[tokio::test]
async fn a_waiter_whose_client_leaves_does_not_run_later() {
    let (idem, probe) = (Idempotency::memory(), Probe::holding());
    let server = serve(&idem, &probe).await;
    let path = first_run("/waits", Status(500));
    let first = server.post(&path, "k").spawn();
    probe.started(1).await;
    let waiter = server.post(&path, "k").spawn();
    server.serving(2).await;
    waiter.abort();
    server.serving(1).await;
    probe.release_all();
    first.await.unwrap().is("500");
    idem.shutdown().await;
    assert_eq!(probe.runs(), 1);
}

#[tokio::test]
async fn shutdown_waits_for_detached_handlers_and_pending_writes() {
    let (store, probe) = (
        Faulty::over(&Backend::start(Kind::Memory).await.store),
        Probe::holding(),
    );
    let idem = Idempotency::builder(store.clone()).build();
    let server = serve(&idem, &probe).await;
    let first = server.post("/pay", "k").spawn();
    probe.started(1).await;
    first.abort();
    server.serving(0).await;

    let stopping = idem.clone();
    let shutdown = tokio::spawn(async move { stopping.shutdown().await });
    store.set(Op::Replace, Fault::Fails);
    probe.release_all();
    until("the write is retried", async || {
        store.calls(Op::Replace) > 2
    })
    .await;
    assert!(!shutdown.is_finished());
    store.set(Op::Replace, Fault::None);
    shutdown.await.unwrap();
    assert_eq!(state(&idem, "k").await, Some(Completed));
}

#[tokio::test]
async fn an_owner_that_was_taken_over_never_delivers_a_second_response() {
    #[idempotent(scope = global, lease = "1s", on_crash = rerun)]
    async fn streamed(State(probe): State<Probe>) -> Body {
        Body::from_stream(stream::once(async move {
            Ok::<_, String>(probe.run().await.to_string())
        }))
    }
    #[idempotent(scope = global, lease = "1s", on_crash = rerun, max_response = "1KiB")]
    async fn large(State(probe): State<Probe>) -> String {
        probe.run().await.to_string().repeat(2000)
    }
    let backend = Backend::start(Kind::Memory).await;
    for (path, late) in [
        ("/streamed", None),
        ("/large", Some("410 response_not_stored")),
    ] {
        let (idem, probe) = (backend.idem(), Probe::holding());
        let routes = Router::new()
            .route("/streamed", post(streamed))
            .route("/large", post(large));
        let owner = serve_routes(routes.clone(), &paused(&backend), &probe).await;
        let first = tokio::spawn(owner.post(path, path).send());
        becomes(&idem, path, Some(Unknown)).await;
        probe.release(2);
        let second = serve_routes(routes, &idem, &probe)
            .await
            .post(path, path)
            .await
            .is("200");
        assert!(second.text().starts_with('2'));
        probe.release(1);
        assert_eq!(
            first
                .await
                .unwrap()
                .ok()
                .map(|reply| reply.verdict())
                .as_deref(),
            late
        );
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_handler_that_blocks_one_thread_keeps_its_lease() {
    static RELEASE: std::sync::Barrier = std::sync::Barrier::new(2);
    #[idempotent(scope = global, lease = "1s")]
    async fn blocking(State(probe): State<Probe>) {
        probe.run().await;
        RELEASE.wait();
    }
    let (idem, probe) = (Idempotency::memory(), Probe::default());
    let server = serve_routes(Router::new().route("/", post(blocking)), &idem, &probe).await;
    let first = server.post("/", "k").spawn();
    let operator = idem.clone();
    // A runtime of its own, since the blocked thread may be the one that drives this one's timers.
    let watched = tokio::task::spawn_blocking(move || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .build()
            .unwrap();
        runtime.block_on(async {
            probe.started(1).await;
            renewed(&operator, "k", 4).await;
        });
    });
    let watched = watched.await;
    RELEASE.wait();
    watched.unwrap();
    first.await.unwrap().is("200");
}
