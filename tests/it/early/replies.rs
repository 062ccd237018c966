//! A final reply, and the work that follows it.

use std::time::Duration;

use axum::{
    extract::State,
    http::{StatusCode, header::SET_COOKIE},
};
use idem_runtime::{
    Attempt, Idempotency, Outcome,
    admin::{AdminError, Ended},
    idempotent,
    store::{AnyStore, MemoryStore},
};
use idem_tests::{Backend, Fault, Faulty, Logs, Op, Server, on_stores};
use tokio::time::sleep;

use super::{Handled, Shop};
use crate::{
    books::{
        Answer::{Never, Status},
        app, patient,
    },
    support::{id, report},
    undo::{ask, completed, given_up},
};

on_stores!(all: the_client_has_its_receipt_while_the_mail_is_still_owed);

async fn the_client_has_its_receipt_while_the_mail_is_still_owed(backend: Backend) {
    let (idem, shop) = (patient(&backend), Shop::default());
    shop.outside.set("mail", Status(503));
    let server = Server::start(shop.open(&idem)).await;
    let first = server.post("/mails", "k").await.is("200");
    first.says("receipt");
    assert!(!first.headers.contains_key("idempotent-resuming"));
    shop.outside.called("mail").await;
    let retry = async || server.post("/mails", "k").await.is("200 replayed");
    retry().await.says("receipt");
    server.post("/confirms", "k").await.is("400 key_reused");

    shop.outside.mend("mail");
    completed(&idem, "k").await;
    retry().await.says("receipt");
    let mut keys = shop.outside.keys("mail");
    keys.dedup();
    assert_eq!((keys.len(), shop.outside.keys("refund").len()), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn nothing_undoes_the_order_and_an_operator_has_the_mail_sent() {
    for status in [422, 503] {
        let (logs, idem, shop) = (Logs::capture(), Idempotency::memory(), Shop::default());
        shop.outside.set("mail", Status(status));
        let (app, admin, id) = (shop.open(&idem), idem.admin(), id(&idem, "k"));
        ask(&app, "/mails", "k").await.is("200");
        assert_eq!(given_up(&idem, "k").await, Some(Ended::Returned(status)));
        assert_eq!(logs.count("WARN", &["half done", "has a final reply"]), 1);
        assert_eq!(report(&idem, "k").await.reply.unwrap().body(), "receipt");
        let tries = shop.outside.keys("mail").len();
        assert_eq!(tries == 1, status == 422);

        for admin in [admin.clone(), admin.clone().force()] {
            assert!(matches!(admin.undo(id).await, Err(AdminError::Replied)));
            assert!(matches!(admin.release(id).await, Err(AdminError::Replied)));
        }
        ask(&app, "/mails", "k")
            .await
            .is("200 replayed")
            .says("receipt");
        shop.outside.mend("mail");
        admin.retry(id).await.unwrap();
        completed(&idem, "k").await;
        assert_eq!(shop.outside.keys("mail").len(), tries + 1);
        assert!(shop.outside.keys("refund").is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn an_operator_who_resolves_it_cannot_change_the_reply() {
    let (idem, shop) = (Idempotency::memory(), Shop::default());
    shop.outside.set("mail", Status(422));
    let app = shop.open(&idem);
    ask(&app, "/mails", "k").await.is("200");
    given_up(&idem, "k").await;
    let admin = idem.admin();
    admin
        .resolve(id(&idem, "k"), StatusCode::GONE)
        .await
        .unwrap();
    completed(&idem, "k").await;
    ask(&app, "/mails", "k")
        .await
        .is("200 replayed")
        .says("receipt");
}

#[idempotent(scope = global, on_crash = resume, cache = "all", retry = "429")]
async fn caches_all(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    shop.conclude(&attempt).await
}

#[tokio::test(start_paused = true)]
async fn neither_list_of_statuses_drops_the_rest_of_a_handler() {
    for status in [429, 503] {
        let (idem, shop) = (Idempotency::memory(), Shop::default());
        shop.outside.set("mail", Status(status));
        let app = app!(idem, shop, [], resume[caches_all]);
        ask(&app, "/caches_all", "k").await.is("200");
        sleep(Duration::from_secs(1)).await;
        let failures = shop.outside.calls().len();
        shop.outside.mend("mail");
        completed(&idem, "k").await;
        assert_eq!(shop.outside.calls().len(), failures + 1);
    }
}

#[idempotent(scope = global, on_crash = resume, cache = "201")]
async fn lets_it_go(attempt: Attempt) -> Result<(Outcome, StatusCode), StatusCode> {
    attempt.reply("receipt").await?;
    Ok((Outcome::Final, StatusCode::BAD_GATEWAY))
}

#[tokio::test(start_paused = true)]
async fn a_reply_is_final_whatever_cache_lists_and_the_handler_can_let_the_rest_go() {
    let idem = Idempotency::memory();
    let app = app!(idem, (), [], resume[lets_it_go]);
    ask(&app, "/lets_it_go", "k").await.is("200");
    completed(&idem, "k").await;
    ask(&app, "/lets_it_go", "k")
        .await
        .is("200 replayed")
        .says("receipt");
}

#[idempotent(scope = global, on_crash = resume)]
async fn signs_in(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    attempt.reply(([(SET_COOKIE, "s=1")], "welcome")).await?;
    let mail = attempt.call("mail", |key| shop.outside.call("mail", key));
    mail.await.map(|_| "for nobody")
}

#[tokio::test(start_paused = true)]
async fn a_reply_is_sent_only_once_it_is_stored_and_costs_the_one_write_of_an_ending() {
    let store = Faulty::over(&AnyStore::new(MemoryStore::new())).with_index();
    let (idem, shop) = (Idempotency::builder(store.clone()).build(), Shop::default());
    shop.outside.set("mail", Never);
    let app = app!(idem, shop, [], resume[signs_in]);
    let first = ask(&app, "/signs_in", "a").await.is("200");
    assert_eq!((store.calls(Op::Insert), store.calls(Op::Replace)), (1, 1));
    assert!(first.headers.contains_key(SET_COOKIE));
    let again = ask(&app, "/signs_in", "a").await.is("200 replayed");
    assert!(!again.headers.contains_key(SET_COOKIE));

    shop.outside.called("mail").await;
    store.set(Op::Replace, Fault::Fails);
    ask(&app, "/signs_in", "b")
        .await
        .is("503 store_unavailable");
    assert_eq!(shop.outside.calls(), ["mail"]);
    shop.outside.mend("mail");
    store.set(Op::Replace, Fault::None);
    completed(&idem, "b").await;
    ask(&app, "/signs_in", "b")
        .await
        .is("200 replayed")
        .says("welcome");
    assert_eq!(shop.outside.calls(), ["mail"; 2]);
}

#[idempotent(scope = global, on_crash = resume)]
async fn is_overtaken(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    shop.charge(&attempt).await?;
    let replies = async { Ok(attempt.reply("receipt").await?) };
    let refuses = async { Err::<(), _>(StatusCode::FORBIDDEN) };
    tokio::try_join!(replies, refuses).map(|_| "for nobody")
}

#[tokio::test(start_paused = true)]
async fn a_refusal_that_drops_a_reply_on_its_way_to_the_store_does_not_take_it_back() {
    let store = Faulty::over(&AnyStore::new(MemoryStore::new())).with_index();
    let idem = Idempotency::builder(store.away(Duration::from_millis(5))).build();
    let shop = Shop::default();
    let app = app!(idem, shop, [], resume[is_overtaken]);
    ask(&app, "/is_overtaken", "k")
        .await
        .is("200")
        .says("receipt");
    assert_eq!(given_up(&idem, "k").await, Some(Ended::Returned(403)));
    assert_eq!(shop.outside.calls(), ["charge"]);
}

#[tokio::test(start_paused = true)]
async fn shutdown_waits_for_the_work_after_a_reply() {
    let (idem, shop) = (Idempotency::memory(), Shop::default());
    ask(&shop.open(&idem), "/mails", "k").await.is("200");
    assert_eq!(shop.outside.calls(), ["charge"]);
    idem.shutdown().await;
    assert_eq!(shop.outside.calls(), ["charge", "mail"]);
    assert!(report(&idem, "k").await.response.is_some());
}

#[tokio::test(start_paused = true)]
async fn with_no_key_the_reply_waits_for_the_handler_whose_failure_is_logged() {
    let (logs, idem, shop) = (Logs::capture(), Idempotency::memory(), Shop::default());
    let app = shop.open(&idem);
    ask(&app, "/mails", "").await.is("200").says("receipt");
    assert_eq!(shop.outside.calls(), ["charge", "mail"]);
    assert_eq!(logs.count("ERROR", &[]), 0);
    shop.outside.set("mail", Status(503));
    ask(&app, "/mails", "").await.is("200").says("receipt");
    assert!(shop.outside.keys("refund").is_empty());
    assert_eq!(logs.count("ERROR", &["failed after its final reply"]), 1);
}
