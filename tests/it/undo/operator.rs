//! `idem undo`, and what the other commands make of a request that is being undone.

use idem_runtime::{
    Idempotency,
    admin::{AdminError, Ended, State},
    store::{Store, Stored},
};
use idem_tests::{Backend, Kind, on_stores};
use serde_json::json;

use super::{ALL_UNDONE, Shop, ask, completed, given_up, resumption};
use crate::{
    operations::command::{idem as command, json_lines},
    support::{id, state},
};

on_stores!(shared: an_undo_that_keeps_failing_is_shown_and_retry_carries_on_backwards);

/// A request's undos have an hour of tries, however short its `ttl` is.
#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn given_up_in_paused_time(shop: &Shop) -> Stored {
    let backend = Backend::start(Kind::Memory).await;
    let idem = backend.idem();
    ask(&shop.open(&idem), "/brief", "k").await.is("422");
    super::all_tries().await;
    assert_eq!(
        (given_up(&idem, "k").await, shop.calls("put back")),
        (Some(Ended::UndoFailed), 20)
    );
    backend.store.read(id(&idem, "k")).await.unwrap().unwrap()
}

async fn an_undo_that_keeps_failing_is_shown_and_retry_carries_on_backwards(backend: Backend) {
    let (shop, idem, url) = (
        Shop::failing(&[("ship", 422), ("put back", 503)]),
        backend.idem(),
        &backend.url,
    );
    let failing = shop.clone();
    let stored = tokio::task::spawn_blocking(move || given_up_in_paused_time(&failing))
        .await
        .unwrap();
    backend
        .store
        .insert(id(&idem, "k"), &stored.record, stored.remaining)
        .await
        .unwrap();
    let app = shop.open(&idem);
    assert_eq!(
        json_lines(url, "list --state unknown").await[0]["undoing"],
        true
    );
    let shown = json_lines(url, "inspect --global --key k").await.remove(0);
    assert_eq!(
        [
            &shown["undos_done"],
            &shown["undos_not_done"],
            &shown["ended"]
        ],
        [
            &json!(["refund"]),
            &json!(["put back"]),
            &json!("an undo failed")
        ]
    );
    for release in [
        "release --global --key k",
        "release --force --global --key k",
    ] {
        let (code, _, said) = command(url, release).await;
        assert!(
            code == 1 && said.contains("must not run forward again"),
            "{said}"
        );
    }

    shop.mend("ship");
    shop.mend("put back");
    ask(&app, "/brief", "k").await.is("422 replayed");
    json_lines(url, "retry --global --key k").await;
    completed(&idem, "k").await;
    assert_eq!(shop.effects(), ALL_UNDONE);
}

#[tokio::test]
async fn the_command_undoes_one_or_all_that_were_given_up() {
    let backend = Backend::start(Kind::Redis).await;
    let (idem, url) = (backend.idem(), &backend.url);
    let (shop, bare) = (
        Shop::failing(&[("ship", 503)]),
        Shop::failing(&[("reserve", 503)]),
    );
    let (app, bare_idem) = (shop.open(&idem), backend.idem());
    let bare_app = bare.open(&bare_idem);
    tokio::join!(idem.shutdown(), bare_idem.shutdown());
    for (app, path, key) in [
        (&app, "/brief", "a"),
        (&app, "/brief", "b"),
        (&bare_app, "/brief", "bare"),
        (&app, "/pay", "waiting"),
    ] {
        ask(app, path, key).await.is("503");
    }
    given_up(&idem, "bare").await;

    for (args, code, says) in [
        ("undo --global --key bare", 1, "has recorded no undo"),
        ("undo --global --key absent", 1, "no such record"),
        ("undo", 2, "required"),
        ("undo --all --name pay", 0, "left 1 waiting for another try"),
        ("undo --global --key a", 0, ""),
        ("undo --global --key a", 0, ""),
        (
            "undo --all",
            0,
            "left 1 with no recorded undo: retry or resolve those\nundoing 2 of 4 unfinished records",
        ),
        ("undo --global --key waiting", 0, ""),
    ] {
        let (exit, _, said) = command(url, args).await;
        assert!(exit == code && said.contains(says), "{args}: {said}");
    }
    shop.mend("ship");
    ask(&app, "/pay", "waiting").await.is("409 in_progress");
    drop(shop.open(&backend.idem()));
    for key in ["a", "b", "waiting"] {
        completed(&idem, key).await;
    }
    assert_eq!(
        ["ship", "refund", "put back"].map(|effect| shop.calls(effect)),
        [3; 3]
    );
    assert_eq!(state(&idem, "bare").await, Some(State::Unknown));
}

#[tokio::test(start_paused = true)]
async fn undo_changes_nothing_that_has_ended_and_resolve_ends_what_is_half_undone() {
    let (idem, shop) = (Idempotency::memory(), Shop::default());
    ask(&shop.open(&idem), "/pay", "paid").await.is("201");
    assert!(matches!(
        idem.admin().undo(id(&idem, "paid")).await,
        Err(AdminError::AlreadyCompleted)
    ));

    let (idem, shop) = (
        Idempotency::memory(),
        Shop::failing(&[("ship", 422), ("refund", 503)]),
    );
    let app = shop.open(&idem);
    ask(&app, "/pay", "k").await.is("422");
    tokio::time::sleep(std::time::Duration::from_mins(70)).await;
    given_up(&idem, "k").await;
    assert_eq!(resumption(&idem, "k").await.tries, 20);
    idem.admin()
        .resolve(id(&idem, "k"), axum::http::StatusCode::GONE)
        .await
        .unwrap();
    ask(&app, "/pay", "k").await.is("410 replayed");
}
