//! A proxy may join a repeated header into one.

use futures_util::{TryStreamExt, future::join_all};
use idem_runtime::{
    Idempotency,
    store::{MemoryStore, Store},
};
use idem_tests::{Backend, Probe, on_stores};

use crate::support::{
    id,
    script::{
        End::{SaysUnknown, Status},
        first_run,
    },
    serve,
};

on_stores!(all:
    repeats_of_a_key_are_that_key,
    a_record_under_the_folded_text_still_answers_to_it,
    a_folded_request_stores_nothing_under_its_whole_text,
);

async fn repeats_of_a_key_are_that_key(backend: Backend) {
    let (idem, probe) = (backend.idem(), Probe::default());
    let server = serve(&idem, &probe).await;
    let spellings = [
        "abc, abc",
        "abc",
        "abc,abc",
        "abc, abc, abc",
        r#""abc", "abc""#,
        r#"abc , "abc""#,
    ];
    join_all(spellings.map(|key| server.post("/pay", key).into_future())).await;
    for key in spellings {
        server
            .post("/pay", key)
            .await
            .is("201 replayed")
            .says("run 1");
    }
    server
        .post("/pay", "abc, abc")
        .header("idempotency-key", "abc")
        .await
        .is("201 replayed");
    server
        .post("/pay", r#""abc, abc""#)
        .await
        .is("201 replayed");
    server
        .post("/pay", r#""abc, abc", "abc, abc""#)
        .await
        .is("201 replayed");
    server
        .post("/pay", "abc, abc")
        .json("1")
        .await
        .is("400 key_reused");
    assert_eq!(idem.admin().list().try_concat().await.unwrap().len(), 1);

    for (key, run) in [
        ("order,42", "run 2"),
        ("order", "run 3"),
        (&"k".repeat(255), "run 4"),
    ] {
        server
            .post("/pay", &format!("{key}, {key}"))
            .await
            .is("201")
            .says(run);
        server.post("/pay", key).await.is("201 replayed").says(run);
    }
    for (key, verdict) in [("e1", "201"), ("e1, e1", "201 replayed")] {
        server
            .request("POST", "/webhook")
            .header("webhook-id", key)
            .await
            .is(verdict);
    }
}

/// In quotes the text is one key, and has the id that the release of format 1 gave to the folded
/// header.
async fn a_record_under_the_folded_text_still_answers_to_it(backend: Backend) {
    let server = serve(&backend.idem(), &Probe::default()).await;
    server
        .post(&first_run("/pay", SaysUnknown(504)), r#""u, u""#)
        .await
        .is("504");
    server
        .post(&first_run("/pay", SaysUnknown(504)), "u, u")
        .await
        .is("500 outcome_unknown");

    server
        .post("/pay", r#""abc, abc""#)
        .await
        .is("201")
        .says("run 2");
    server.post("/pay", "abc").await.is("201").says("run 3");
    server
        .post("/pay", "abc, abc")
        .await
        .is("201 replayed")
        .says("run 2");

    let server = serve(&backend.idem(), &Probe::default()).await;
    server
        .post(&first_run("/pay", Status(402)), r#""f, f""#)
        .await
        .is("402");
    server
        .post(&first_run("/pay", Status(402)), "f")
        .await
        .is("201")
        .says("run 2");
    server
        .post(&first_run("/pay", Status(402)), "f, f")
        .await
        .is("201 replayed")
        .says("run 2");
}

async fn a_folded_request_stores_nothing_under_its_whole_text(backend: Backend) {
    let idem = backend.idem();
    let server = serve(&idem, &Probe::default()).await;
    server.post("/pay", "k, k").await.is("201");
    assert!(backend.store.read(id(&idem, "k")).await.unwrap().is_some());
    assert!(
        backend
            .store
            .read(id(&idem, "k, k"))
            .await
            .unwrap()
            .is_none()
    );
}

#[tokio::test]
async fn a_full_store_replays_to_a_folded_key() {
    let idem = Idempotency::builder(MemoryStore::with_capacity(200));
    let server = serve(&idem.build(), &Probe::default()).await;
    server.post("/pay", "k").await.is("201");
    server.post("/pay", "j").await.is("503 store_unavailable");
    server.post("/pay", "k, k").await.is("201 replayed");
}
