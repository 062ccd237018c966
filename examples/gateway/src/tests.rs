//! Each way in which the gateway is unkind.

use std::sync::{Arc, Mutex};

use idem_tests::until;
use sqlx::sqlite::SqlitePoolOptions;

use crate::{Answer, Bank, Card, Delivery, Error, Gateway, Status, Webhook};

async fn with_an_intent() -> (Gateway, String) {
    let db = SqlitePoolOptions::new().max_connections(1);
    let db = db.connect("sqlite::memory:").await.unwrap();
    let gateway = Gateway::open(db).await.unwrap();
    let metadata = [("note".into(), "a mug".into())].into();
    let intent = gateway
        .create(Some("create"), "alice", 1400, metadata)
        .await;
    (gateway, intent.unwrap().id)
}

fn card(bank: Bank, answer: Answer) -> Card {
    Card {
        bank,
        answer,
        ..Card::default()
    }
}

#[tokio::test]
async fn a_key_replays_its_first_answer_until_it_is_forgotten() {
    for (card, first, status) in [
        (
            card(Bank::Declines, Answer::Prompt),
            Error::CardDeclined,
            Status::RequiresPaymentMethod,
        ),
        (
            card(Bank::Approves, Answer::Failure),
            Error::Internal,
            Status::Succeeded,
        ),
    ] {
        let (gateway, id) = with_an_intent().await;
        assert_eq!(gateway.confirm(Some("k"), &id, card).await, Err(first));
        assert_eq!(gateway.retrieve(&id).await.unwrap().status, status);
        _ = gateway.cancel(None, &id).await;
        assert_eq!(gateway.confirm(Some("k"), &id, card).await, Err(first));
        let other = async || gateway.confirm(Some("k"), &id, Card::default()).await;
        assert_eq!(other().await, Err(Error::KeyReused));

        gateway.forget_keys().await.unwrap();
        assert_eq!(other().await, Err(Error::UnexpectedState));
    }
}

#[tokio::test]
async fn a_lost_answer_has_charged_and_leaves_its_key_in_use_for_a_while() {
    let (gateway, id) = with_an_intent().await;
    let card = card(Bank::Approves, Answer::Lost);
    let confirm = async || gateway.confirm(Some("k"), &id, card).await;
    assert_eq!(confirm().await, Err(Error::NoAnswer));
    assert_eq!(confirm().await, Err(Error::KeyInUse));
    until("the key is free", async || confirm().await.is_ok()).await;

    assert_eq!(gateway.cancel(None, &id).await, Err(Error::UnexpectedState));
    assert!(gateway.refund(None, &id).await.unwrap().is_refunded);
    assert_eq!(gateway.refund(None, &id).await, Err(Error::AlreadyRefunded));
    assert_eq!(gateway.cancel(None, "k").await, Err(Error::NoSuchIntent));
}

#[tokio::test]
async fn a_cancelled_intent_can_be_neither_approved_nor_confirmed() {
    let (gateway, id) = with_an_intent().await;
    let asked = gateway.confirm(None, &id, card(Bank::Asks, Answer::Prompt));
    assert!(asked.await.unwrap().challenge().is_some());
    assert_eq!(gateway.refund(None, &id).await, Err(Error::UnexpectedState));
    gateway.cancel(None, &id).await.unwrap();
    let too_late = Err(Error::UnexpectedState);
    assert_eq!(gateway.authenticate(&id, true).await, too_late);
    assert_eq!(gateway.confirm(None, &id, Card::default()).await, too_late);
}

#[tokio::test]
async fn webhooks_are_signed_and_come_early_late_twice_or_never() {
    let mut inboxes = Vec::new();
    for (webhooks, early, in_all) in [
        (Delivery::Lost, 0, 0),
        (Delivery::Early, 1, 1),
        (Delivery::Late, 0, 1),
        (Delivery::Doubled, 1, 2),
    ] {
        let (gateway, id) = with_an_intent().await;
        let inbox = Arc::new(Mutex::new(Vec::new()));
        let filled = inbox.clone();
        gateway.on_webhook(move |webhook| {
            filled.lock().unwrap().push(webhook);
            async {}
        });
        let card = Card {
            webhooks,
            ..Card::default()
        };
        gateway.confirm(None, &id, card).await.unwrap();
        assert_eq!(inbox.lock().unwrap().len(), early);
        inboxes.push((inbox, in_all));
    }
    until("the late ones have come", async || {
        (inboxes.iter()).all(|(inbox, in_all)| inbox.lock().unwrap().len() == *in_all)
    })
    .await;

    let webhook: Webhook = inboxes[1].0.lock().unwrap().remove(0);
    assert_eq!(webhook.verify().unwrap()["note"], "a mug");
    assert_eq!(Webhook::sign(webhook.body.clone(), 1).verify(), None);
    let body = webhook.body.replace("mug", "pot");
    assert_eq!(Webhook { body, ..webhook }.verify(), None);
}
