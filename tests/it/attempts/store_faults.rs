//! A store that hangs, fails, repeats a write or loses its reply.

use std::time::Duration;

use idem_runtime::{
    Idempotency,
    admin::State::*,
    store::{Record, Store},
};
use idem_tests::{Backend, Fault, Faulty, Kind, Logs, Op, Probe, Server, on_stores, until};

use crate::support::{
    becomes, id, renewed,
    script::{
        End::{SaysUnknown, Status},
        first_run,
    },
    serve, state,
};

on_stores!(all:
    a_claim_whose_reply_was_lost_is_given_back,
    a_takeover_whose_reply_was_lost_is_put_back,
    a_write_that_is_applied_twice_succeeds,
    a_completion_that_fails_is_retried_while_the_client_is_answered,
    an_unreadable_record_is_refused_and_logged,
);

async fn start(backend: &Backend) -> (Faulty, Idempotency, Probe, Server) {
    let (store, probe) = (Faulty::over(&backend.store), Probe::default());
    let idem = Idempotency::builder(store.clone())
        .store_deadline(Duration::from_secs(20))
        .build();
    let server = serve(&idem, &probe).await;
    (store, idem, probe, server)
}

async fn a_claim_whose_reply_was_lost_is_given_back(backend: Backend) {
    let (store, idem, probe, server) = start(&backend).await;
    store.set(Op::Insert, Fault::LosesReply);
    let refusal = server.post("/pay", "k").await.is("503 store_unavailable");
    assert!(refusal.headers.contains_key("retry-after") && !refusal.text().contains("injected"));
    store.set(Op::Insert, Fault::None);
    idem.shutdown().await;
    assert_eq!((probe.runs(), state(&idem, "k").await), (0, None));
    server
        .post("/pay", "k")
        .json(r#""even another request""#)
        .await
        .is("201")
        .says("run 1");
}

async fn a_takeover_whose_reply_was_lost_is_put_back(backend: Backend) {
    for (ref path, before) in [
        (first_run("/pay", Status(402)), Failed),
        (first_run("/reruns", SaysUnknown(504)), Unknown),
    ] {
        let (store, idem, _, server) = start(&backend).await;
        server.post(path, path).await;
        store.set(Op::Replace, Fault::LosesReply);
        server.post(path, path).await.is("503 store_unavailable");
        store.set(Op::Replace, Fault::None);
        idem.shutdown().await;
        assert_eq!(state(&idem, path).await, Some(before));
        server.post(path, path).await.is("201").says("run 2");
    }
}

async fn a_write_that_is_applied_twice_succeeds(backend: Backend) {
    let (store, _, _, server) = start(&backend).await;
    store.set(Op::Insert, Fault::Repeats);
    store.set(Op::Replace, Fault::Repeats);
    for verdict in ["402", "201", "201 replayed"] {
        server
            .post(&first_run("/pay", Status(402)), "k")
            .await
            .is(verdict);
    }
}

async fn a_completion_that_fails_is_retried_while_the_client_is_answered(backend: Backend) {
    let (store, idem, _, server) = start(&backend).await;
    store.set(Op::Replace, Fault::Fails);
    server.post("/reruns", "k").await.is("201").says("run 1");
    // The lease is kept meanwhile, or a retry would run again.
    renewed(&idem, "k", 4).await;
    server.post("/reruns", "k").await.is("409 in_progress");
    store.set(Op::Replace, Fault::None);
    server
        .retry("/reruns", "k")
        .await
        .is("201 replayed")
        .says("run 1");
}

async fn an_unreadable_record_is_refused_and_logged(backend: Backend) {
    let (logs, (_, idem, probe, server)) = (Logs::capture(), start(&backend).await);
    for (key, bytes, log) in [
        ("newer", &[9; 64][..], "has format 9"),
        ("cut", &[1, 2], "is damaged"),
        ("empty", &[], "is damaged"),
    ] {
        backend
            .store
            .insert(
                id(&idem, key),
                &Record::from_bytes(bytes),
                Duration::from_mins(5),
            )
            .await
            .unwrap();
        server
            .post("/reruns", key)
            .await
            .is("503 store_unavailable");
        logs.assert_has(log);
        assert_eq!(state(&idem, key).await, Some(Unreadable));
    }
    assert_eq!(probe.runs(), 0);
}

#[tokio::test]
async fn every_call_has_the_deadline() {
    let (store, probe) = (
        Faulty::over(&Backend::start(Kind::Memory).await.store),
        Probe::default(),
    );
    let instance = || {
        Idempotency::builder(store.clone())
            .store_deadline(Duration::from_millis(20))
            .build()
    };
    let idem = instance();
    let server = serve(&idem, &probe).await;
    store.set(Op::Replace, Fault::Hangs);
    server.post("/pay", "a").await.is("201");
    store.set(Op::Read, Fault::Hangs);
    serve(&instance(), &probe)
        .await
        .post("/pay", "a")
        .await
        .is("503 store_unavailable");
    store.set(Op::Insert, Fault::Hangs);
    server.post("/pay", "b").await.is("503 store_unavailable");
    assert_eq!(probe.runs(), 1);

    for op in [Op::Insert, Op::Replace, Op::Read] {
        store.set(op, Fault::None);
    }
    becomes(&idem, "a", Some(Completed)).await;
}

#[tokio::test]
async fn a_claim_that_arrives_after_it_was_given_back_cannot_land() {
    let backend = Backend::start(Kind::Memory).await;
    let (store, idem, _, server) = start(&backend).await;
    store.set(Op::Insert, Fault::Fails);
    server.post("/pay", "k").await.is("503 store_unavailable");
    store.set(Op::Insert, Fault::None);
    idem.shutdown().await;
    let late = backend
        .store
        .insert(
            id(&idem, "k"),
            &Record::from_bytes(b"late"),
            Duration::from_mins(5),
        )
        .await;
    assert!(late.unwrap().is_some());
    server.post("/pay", "k").await.is("201");
}

#[tokio::test]
async fn the_queue_of_pending_writes_is_bounded() {
    let (logs, (store, idem, _, _)) = (
        Logs::capture(),
        start(&Backend::start(Kind::Memory).await).await,
    );
    store.set(Op::Replace, Fault::Fails);
    // The queue holds 128 MiB. A value that is already JSON is cheap to write.
    let large =
        serde_json::value::RawValue::from_string(format!("\"{}\"", "x".repeat(50 << 20))).unwrap();
    for key in ["a", "b", "c"] {
        assert!(!logs.text().contains("no room to retry"));
        let large = large.clone();
        let job = idem.once(idem_runtime::Global, key, &(), async |_| Ok::<_, ()>(large));
        job.max_response(usize::MAX)
            .lease(Duration::from_millis(300))
            .await
            .unwrap();
    }
    logs.assert_has("no room to retry");
    store.set(Op::Replace, Fault::None);
    until("the queue drains", async || {
        [state(&idem, "a").await, state(&idem, "b").await] == [Some(Completed); 2]
    })
    .await;
    becomes(&idem, "c", Some(Unknown)).await;
}

#[tokio::test]
async fn a_pending_completion_holds_its_key_here_though_its_lease_lapses() {
    let (store, idem, probe, server) = start(&Backend::start(Kind::Memory).await).await;
    store.set(Op::Replace, Fault::Fails);
    store.set(Op::Renew, Fault::Fails);
    server.post("/reruns", "k").await.is("201");
    becomes(&idem, "k", Some(Unknown)).await;
    server.post("/reruns", "k").await.is("409 in_progress");
    store.set(Op::Replace, Fault::None);
    server.retry("/reruns", "k").await.is("201 replayed");
    assert_eq!(probe.runs(), 1);
}
