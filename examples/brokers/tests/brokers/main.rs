//! The example's producers and consumers, as real processes. `tests/run brokers` runs this.

mod bank;
mod broker;
mod rig;

use axum::Json;
use idem_tests::{Process, Signal, until};

use self::{
    broker::{Broker, Message},
    rig::{EXAMPLE, KEY, REASON, Rig, Tally, WITHOUT_ONCE, body},
};

/// Makes a test of `async fn name(rig: Rig)` for each broker.
macro_rules! on_brokers {
    ($program:ident: $($test:ident),* $(,)?) => {$(
        mod $test {
            #[tokio::test]
            async fn kafka() {
                super::$test(super::Rig::kafka(super::$program).await).await;
            }

            #[tokio::test]
            async fn sqs() {
                super::$test(super::Rig::sqs(super::$program).await).await;
            }
        }
    )*};
}

on_brokers!(EXAMPLE:
    a_message_that_is_sent_twice_is_paid_once,
    a_kill_before_the_effect_is_dead_lettered_and_paid_once_released,
    a_kill_after_the_effect_is_dead_lettered_and_never_paid_again,
    a_message_that_moves_in_mid_job_is_paid_once,
    poison_is_dead_lettered_with_its_reason_and_blocks_nothing,
    a_dead_letter_that_cannot_be_sent_stays_where_it_is,
    a_store_outage_delays_messages_and_loses_none,
    a_deployment_finishes_the_payout_in_flight,
    a_record_that_cannot_be_read_is_a_dead_letter,
);
on_brokers!(WITHOUT_ONCE:
    without_once_a_second_send_pays_twice,
    without_once_a_kill_pays_twice,
    without_once_a_move_pays_twice,
);

fn reason(letter: &Message) -> &str {
    letter
        .headers
        .get(REASON)
        .map_or("", |reason| std::str::from_utf8(reason).unwrap())
}

async fn logs(consumer: &Process, text: &str) {
    until(&format!("a consumer logs {text}"), async || {
        consumer.output().contains(text)
    })
    .await;
}

async fn send_twice(rig: &mut Rig) -> Tally {
    let _consumers = [rig.consumer(), rig.consumer()];
    for account in ["alice", "alice", "bob", "carol", "bob"] {
        rig.send(account).await;
    }
    rig.tally().await
}

async fn a_message_that_is_sent_twice_is_paid_once(mut rig: Rig) {
    assert_eq!(send_twice(&mut rig).await, Tally::default());
}

async fn without_once_a_second_send_pays_twice(mut rig: Rig) {
    assert!(
        send_twice(&mut rig)
            .await
            .paid_twice
            .starts_with(&["alice".into(), "bob".into()])
    );
}

/// Kills a consumer while the bank holds its call. Returns its successor, which has dealt with
/// everything.
async fn kill(rig: &mut Rig, account: &str) -> (Process, Tally) {
    let mut doomed = rig.consumer();
    rig.send(account).await;
    rig.bank.held().started(1).await;
    doomed.stop();
    let successor = rig.consumer();
    rig.send("later").await;
    (successor, rig.tally().await)
}

/// The runbook: settle the key as the bank's books have it, and send the dead letter again.
async fn kill_and_settle(mut rig: Rig, account: &str, was_paid: bool) {
    let (_consumer, tally) = kill(&mut rig, account).await;
    assert_eq!(
        tally,
        Tally {
            dead: vec![account.into()],
            ..Tally::default()
        }
    );
    assert_eq!(rig.bank.paid().contains_key(account), was_paid);
    let (dead, admin) = (rig.drained().await, rig.admin().await);
    assert!(reason(&dead[0]).starts_with("outcome_unknown"), "{dead:?}");

    let id = admin.record_id("", "payouts", account).unwrap();
    if was_paid {
        admin.resolve(id, Json(())).await
    } else {
        admin.release(id).await
    }
    .unwrap();
    rig.broker.send(&dead[0]).await;
    assert_eq!((rig.drained().await, rig.bank.paid()[account]), (dead, 1));
}

async fn a_kill_before_the_effect_is_dead_lettered_and_paid_once_released(rig: Rig) {
    kill_and_settle(rig, "held unpaid", false).await;
}

async fn a_kill_after_the_effect_is_dead_lettered_and_never_paid_again(rig: Rig) {
    kill_and_settle(rig, "held", true).await;
}

async fn without_once_a_kill_pays_twice(mut rig: Rig) {
    assert!(
        kill(&mut rig, "held")
            .await
            .1
            .paid_twice
            .contains(&"held".into())
    );
}

/// A second consumer gets the message while the first is in its job: on Kafka by a rebalance, and
/// on SQS because the visibility timeout has passed.
async fn move_in_mid_job(rig: &mut Rig) -> Tally {
    let mut first = rig.consumer();
    rig.send("held").await;
    rig.bank.held().started(1).await;
    let mut second = rig.consumer();
    until("the second consumer has the message", async || {
        second.output().contains("in_progress") || rig.bank.calls("held") > 1
    })
    .await;
    rig.send("behind").await;
    rig.bank.held().release_all();
    let tally = rig.tally().await;
    assert!(!first.has_exited() && !second.has_exited());
    tally
}

async fn a_message_that_moves_in_mid_job_is_paid_once(mut rig: Rig) {
    assert_eq!(move_in_mid_job(&mut rig).await, Tally::default());
}

async fn without_once_a_move_pays_twice(mut rig: Rig) {
    assert!(
        move_in_mid_job(&mut rig)
            .await
            .paid_twice
            .contains(&"held".into())
    );
}

async fn poison_is_dead_lettered_with_its_reason_and_blocks_nothing(rig: Rig) {
    let keyed = |key: &str, body: String| Message {
        body,
        headers: [(KEY.into(), key.into()), ("trace".into(), "t".into())].into(),
    };
    let mut cases = vec![
        (
            Message {
                body: body("no key"),
                ..Message::default()
            },
            "has no idempotency-key",
        ),
        (keyed(" ", body("blank")), "is blank"),
        (keyed("cl\u{e9}", body("accent")), "not printable ASCII"),
        (keyed(&"k".repeat(256), body("long")), "longer than 255"),
        (keyed("text", "pay alice".into()), "is not a transfer"),
        (
            keyed(
                "quoted",
                format!(r#"{{"cents":"{}"}}"#, "9".repeat(600_000)),
            ),
            "is not a transfer",
        ),
        (keyed("first", body("another")), "key_reused"),
        (keyed("closed", body("closed")), "refused the transfer"),
        (keyed("away", body("away")), "is away, in attempt 5"),
        (
            keyed("unconfirmed", body("unconfirmed")),
            "did not say whether it paid",
        ),
    ];
    if matches!(rig.broker, Broker::Kafka { .. }) {
        cases.push((
            Message {
                body: body("bytes"),
                headers: [(KEY.into(), vec![0xff])].into(),
            },
            "not printable",
        ));
    }
    let mut consumer = rig.consumer();
    rig.broker.send(&keyed("first", body("first"))).await;
    rig.drained().await;
    for (message, _) in &cases {
        rig.broker.send(message).await;
    }
    for account in ["flaky", "last"] {
        rig.broker.send(&keyed(account, body(account))).await;
    }

    let dead = rig.drained().await;
    for (message, says) in &cases {
        let letter = dead
            .iter()
            .find(|letter| letter.body == message.body)
            .expect(says);
        assert!(reason(letter).contains(says), "{says}: {}", reason(letter));
        assert!(
            message
                .headers
                .iter()
                .all(|(name, value)| letter.headers.get(name) == Some(value)),
            "{says}"
        );
    }
    assert!(
        dead.iter()
            .all(|letter| cases.iter().any(|(message, _)| message.body == letter.body))
    );
    assert_eq!(
        rig.bank.paid(),
        ["first", "flaky", "last", "unconfirmed"]
            .map(|account| (account.into(), 1))
            .into()
    );
    assert!(!consumer.has_exited());
}

#[tokio::test]
async fn a_message_too_large_to_copy_leaves_a_dead_letter_that_points_to_it() {
    let mut rig = Rig::kafka(EXAMPLE).await;
    rig.broker
        .send(&Message {
            body: "x".repeat(1_500_000),
            ..Message::default()
        })
        .await;
    let _consumer = rig.consumer();
    rig.send("alice").await;
    assert_eq!(rig.tally().await, Tally::default());
    let dead = rig.drained().await;
    assert!(reason(&dead[0]).ends_with(
        "no idempotency-key. It is too large to copy: see payouts, partition 0, offset 0"
    ));
}

#[tokio::test]
async fn a_message_with_no_room_for_a_reason_is_dead_lettered_whole() {
    let rig = Rig::sqs(EXAMPLE).await;
    let crowded = Message {
        body: body("alice"),
        headers: (0..10)
            .map(|name| (format!("h{name}"), "x".into()))
            .collect(),
    };
    rig.broker.send(&crowded).await;
    let consumer = rig.consumer();
    assert_eq!(rig.drained().await[0], crowded);
    assert!(consumer.output().contains("has no idempotency-key"));
}

async fn a_dead_letter_that_cannot_be_sent_stays_where_it_is(mut rig: Rig) {
    let mut consumer = rig.consumer();
    rig.send("alice").await;
    rig.drained().await;
    rig.broker.refuse_dead_letters(true).await;
    rig.send("closed").await;
    until("the send fails", async || {
        consumer.has_exited() || consumer.output().contains("a call to SQS failed")
    })
    .await;
    assert!(rig.bank.calls("closed") > 0 && !rig.broker.is_drained().await);

    rig.broker.refuse_dead_letters(false).await;
    let _successor = rig.consumer();
    assert_eq!(
        rig.tally().await,
        Tally {
            dead: vec!["closed".into()],
            ..Tally::default()
        }
    );
}

async fn a_store_outage_delays_messages_and_loses_none(mut rig: Rig) {
    let consumer = rig.consumer();
    rig.send("held").await;
    rig.bank.held().started(1).await;
    rig.set_store_away(true);
    rig.bank.held().release_all();
    logs(&consumer, "could not store an outcome").await;
    for account in ["held", "alice", "bob"] {
        rig.send(account).await;
    }
    logs(&consumer, "store_unavailable").await;
    assert_eq!(rig.bank.paid(), [("held".into(), 1)].into());
    assert!(!rig.broker.is_drained().await);

    rig.set_store_away(false);
    assert_eq!(rig.tally().await, Tally::default());
}

async fn a_deployment_finishes_the_payout_in_flight(mut rig: Rig) {
    let mut old = rig.consumer();
    rig.send("held").await;
    rig.bank.held().started(1).await;
    old.signal(Signal::TERM);
    rig.send("later").await;
    rig.bank.held().release_all();
    assert!(old.succeeds().await, "{}", old.output());
    assert_eq!(rig.bank.paid(), [("held".into(), 1)].into());
    let _new = rig.consumer();
    assert_eq!(rig.tally().await, Tally::default());
}

async fn a_record_that_cannot_be_read_is_a_dead_letter(mut rig: Rig) {
    rig.damage("alice").await;
    let _consumer = rig.consumer();
    for account in ["alice", "bob", "carol"] {
        rig.send(account).await;
    }
    assert_eq!(
        rig.tally().await,
        Tally {
            dead: vec!["alice".into()],
            ..Tally::default()
        }
    );
    assert!(reason(&rig.drained().await[0]).contains("cannot read its record"));
}

#[tokio::test]
async fn a_header_whose_name_is_not_text_stops_nothing() {
    let rig = Rig::kafka(EXAMPLE).await;
    rig.broker
        .send_with_a_raw_header(KEY, "alice", &body("alice"))
        .await;
    let mut consumer = rig.consumer();
    assert_eq!(
        (rig.drained().await, rig.bank.paid()),
        (vec![], [("alice".into(), 1)].into())
    );
    assert!(consumer.output().contains("Utf8Error") && !consumer.has_exited());
}

#[tokio::test]
async fn a_send_to_a_broker_that_is_away_fails_within_seconds() {
    let rig = Rig::kafka(EXAMPLE).await;
    let Broker::Kafka { cluster, .. } = &rig.broker else {
        unreachable!()
    };
    cluster.broker_down(1).unwrap();
    let mut producer = rig.spawn(EXAMPLE, &["send", "alice", &body("alice")]);
    until("the producer gives up", async || producer.has_exited()).await;
    assert!(
        producer.output().contains("MessageTimedOut"),
        "{}",
        producer.output()
    );
}
