//! `wait_until`, and what makes it look again.

use std::time::{Duration, SystemTime};

use axum::{extract::State, http::StatusCode};
use idem_runtime::{
    Attempt, Global, Idempotency, RecordId, admin, idempotent,
    store::{AnyStore, MemoryStore},
};
use idem_tests::{Backend, Fault, Faulty, Kind, Logs, Op, Probe, Server, on_stores, until};
use metrics_exporter_prometheus::PrometheusBuilder;
use tokio::time::{Instant, advance, sleep};

use super::{Handled, LIMIT, Shop, asleep, confirms_unguarded};
use crate::{
    books::{Answer::Status, app, patient},
    support::{count, id, report},
    undo::{ask, completed},
};

on_stores!(all: a_wake_from_another_process_is_not_lost_in_the_middle_of_a_look);

const SECOND: Duration = Duration::from_secs(1);

async fn a_wake_from_another_process_is_not_lost_in_the_middle_of_a_look(backend: Backend) {
    let (idem, other) = (patient(&backend), patient(&backend));
    let shop = Shop {
        looks: Probe::holding(),
        ..Shop::default()
    };
    let server = Server::start(shop.open(&idem)).await;
    other.wake(id(&idem, "k")).await.unwrap();
    server
        .post("/confirms", "k")
        .await
        .is("202")
        .says("challenge");
    shop.looks.started(1).await;
    server
        .post("/confirms", "k")
        .await
        .is("202")
        .says("challenge");

    shop.decide(true);
    for _ in 0..2 {
        other.wake(id(&idem, "k")).await.unwrap();
    }
    shop.looks.release_all();
    completed(&idem, "k").await;
    other.wake(id(&idem, "k")).await.unwrap();
    server
        .post("/confirms", "k")
        .await
        .is("200 replayed")
        .says("receipt");
    assert_eq!(shop.outside.calls(), ["charge", "mail"]);
    assert_eq!(shop.looks.runs(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_wake_has_the_handler_look_within_half_a_second_whenever_it_comes() {
    let store = MemoryStore::new();
    let [idem, other] = [(); 2].map(|()| Idempotency::builder(store.clone()).build());
    let shop = Shop {
        looks: Probe::holding(),
        ..Shop::default()
    };
    let app = shop.open(&idem);
    shop.looks.release(1);
    ask(&app, "/confirms", "k").await.is("202");
    asleep(&idem, "k", 1).await;
    // The first finds it asleep, and each later one finds it in the look before.
    for look in 2..6 {
        for _ in 0..3 {
            other.wake(id(&idem, "k")).await.unwrap();
        }
        sleep(SECOND * u32::from(look > 2)).await;
        shop.looks.release(look - 1);
        sleep(SECOND / 2).await;
        assert_eq!(shop.looks.runs(), look);
    }
    // Wakes that come together make one look.
    shop.looks.release_all();
    sleep(SECOND).await;
    assert_eq!(shop.looks.runs(), 5);
}

#[tokio::test(start_paused = true)]
async fn a_wake_outlives_a_claim_that_is_given_back() {
    let store = Faulty::over(&AnyStore::new(MemoryStore::new())).with_index();
    let (idem, shop) = (Idempotency::builder(store.clone()).build(), Shop::default());
    let app = shop.open(&idem);
    ask(&app, "/confirms", "k").await.is("202");
    sleep(SECOND * 300).await;
    ask(&app, "/confirms", "k").await.is("202");
    shop.decide(true);
    store.set(Op::Replace, Fault::LosesReply);
    idem.wake(id(&idem, "k")).await.unwrap();
    sleep(SECOND / 10).await;
    store.set(Op::Replace, Fault::None);
    sleep(SECOND * 5).await;
    assert_eq!(report(&idem, "k").await.state, admin::State::Completed);

    store.set(Op::Read, Fault::Fails);
    let refused = idem.wake(RecordId::from_bytes([0; 16])).await.unwrap_err();
    assert_eq!(StatusCode::from(refused), StatusCode::SERVICE_UNAVAILABLE);
}

#[tokio::test(start_paused = true)]
async fn with_no_wake_it_looks_ever_more_seldom_and_is_undone_after_a_last_look() {
    let (logs, idem, shop) = (Logs::capture(), Idempotency::memory(), Shop::default());
    let (app, start) = (shop.open(&idem), Instant::now());
    ask(&app, "/confirms", "k").await.is("202");
    sleep(SECOND * 16).await;
    assert_eq!(shop.looks.runs(), 4);
    // Its `ttl` is 20 seconds, and it has more looks than any request has tries.
    for attempt in 5..30 {
        idem.wake(id(&idem, "k")).await.unwrap();
        asleep(&idem, "k", attempt).await;
    }
    while shop.outside.keys("refund").is_empty() {
        assert_eq!(count(&idem, admin::State::Unknown).await, 0);
        sleep(SECOND * 5).await;
    }
    assert!((LIMIT..LIMIT + SECOND * 6).contains(&start.elapsed()));
    shop.decide(true);
    ask(&app, "/confirms", "k").await.is("402 replayed");
    assert_eq!(shop.outside.calls(), ["charge", "refund"]);
    for outcome in ["began", "expired"] {
        assert_eq!(logs.count("INFO", &[r#"wait="paid""#, outcome]), 1);
    }
}

#[idempotent(scope = global, on_crash = resume, ttl = "1m")]
async fn takes_weeks(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    let weeks = Duration::from_hours(6 * 7 * 24);
    let found = attempt.wait_until("signed", weeks, || shop.look()).await?;
    Ok(found.map_or("too late", |_| "signed"))
}

#[tokio::test(start_paused = true)]
async fn with_no_reply_a_client_hears_in_progress_and_its_retry_looks_even_after_weeks() {
    let (idem, shop) = (Idempotency::memory(), Shop::default());
    let app = app!(idem, shop, [], resume[takes_weeks]);
    for _ in 0..5 {
        let looks = shop.looks.runs();
        ask(&app, "/takes_weeks", "k").await.is("409 in_progress");
        assert!(shop.looks.runs() > looks);
        advance(Duration::from_hours(7 * 24)).await;
        sleep(SECOND).await;
    }
    shop.decide(true);
    ask(&app, "/takes_weeks", "k")
        .await
        .is("200")
        .says("signed");
}

#[tokio::test(start_paused = true)]
async fn a_client_that_keeps_asking_leaves_no_crowd_of_entries_behind() {
    let store = Faulty::over(&AnyStore::new(MemoryStore::new())).with_index();
    let (idem, shop) = (Idempotency::builder(store.clone()).build(), Shop::default());
    let app = shop.open(&idem);
    for _ in 0..50 {
        ask(&app, "/confirms", "k").await.is("202");
        sleep(SECOND).await;
    }
    sleep(SECOND * 120).await;
    let (reads, looks) = (store.calls(Op::Read), shop.looks.runs());
    sleep(SECOND * 300).await;
    assert!(shop.looks.runs() > looks);
    assert_eq!(store.calls(Op::Read) - reads, shop.looks.runs() - looks);
}

#[idempotent(scope = global, on_crash = resume)]
async fn beside_a_call(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    let slow = attempt.call("ship", async |key| {
        let shipped = shop.outside.call("ship", key).await;
        sleep(SECOND).await;
        shipped
    });
    let first = attempt.wait_until("paid", LIMIT, || shop.look());
    let brief = attempt.wait_until("brief", SECOND * 3, async || Ok(None::<()>));
    tokio::try_join!(first, brief, slow.needs_no_undo()).map(|_| "done")
}

#[tokio::test(start_paused = true)]
async fn a_wait_lets_the_effect_beside_it_finish() {
    let (idem, shop) = (Idempotency::memory(), Shop::default());
    let app = app!(idem, shop, [], resume[beside_a_call]);
    ask(&app, "/beside_a_call", "k").await.is("409 in_progress");
    let saved = async || {
        let report = report(&idem, "k").await;
        let steps = report.attempt.unwrap().steps.into_iter().map(|it| it.name);
        let waits = report
            .resumption
            .unwrap()
            .waits
            .into_iter()
            .map(|it| it.name);
        (
            steps.collect::<Vec<_>>().join(" "),
            waits.collect::<Vec<_>>().join(" "),
        )
    };
    assert_eq!(saved().await, ("ship".into(), "paid brief".into()));
    sleep(SECOND * 6).await;
    assert_eq!(saved().await, ("ship brief".into(), "paid".into()));
    shop.decide(true);
    completed(&idem, "k").await;
    assert_eq!(shop.outside.calls(), ["ship"]);
}

#[idempotent(scope = global, on_crash = resume)]
async fn beside_a_sleep(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    let limit = if attempt.number() == 1 {
        SECOND * 3
    } else {
        LIMIT
    };
    let dawdles = async {
        shop.outside.call("begun", String::new()).await?;
        sleep(SECOND).await;
        shop.outside.call("ended", String::new()).await
    };
    tokio::try_join!(dawdles, attempt.wait_until("paid", limit, || shop.look())).map(|_| "done")
}

#[tokio::test(start_paused = true)]
async fn a_branch_that_is_in_no_step_begins_again_and_the_first_limit_holds() {
    let (idem, shop) = (Idempotency::memory(), Shop::default());
    let app = app!(idem, shop, [], resume[beside_a_sleep]);
    ask(&app, "/beside_a_sleep", "k")
        .await
        .is("409 in_progress");
    sleep(SECOND * 6).await;
    assert_eq!(report(&idem, "k").await.state, admin::State::Completed);
    assert_eq!(shop.outside.calls(), ["begun", "begun", "begun", "ended"]);
}

#[tokio::test(start_paused = true)]
async fn replies_waits_wakes_and_closed_keys_are_counted() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let (idem, shop) = (Idempotency::memory(), Shop::default());
    let app = shop.open(&idem);
    ask(&app, "/confirms", "k").await.is("202");
    asleep(&idem, "k", 1).await;
    shop.decide(true);
    idem.wake(id(&idem, "k")).await.unwrap();
    completed(&idem, "k").await;
    idem.status(Global, "other")
        .close_if_absent()
        .await
        .unwrap();
    let counted = recorder.handle().render();
    for series in [
        r#"idem_replies_total{kind="interim"} 1"#,
        r#"idem_replies_total{kind="final"} 1"#,
        r#"idem_waits_total{outcome="began"} 1"#,
        r#"idem_waits_total{outcome="found"} 1"#,
        r#"idem_waits_total{outcome="expired"} 0"#,
        "idem_wakes_total 1",
        "idem_closed_keys_total 1",
    ] {
        assert!(counted.contains(series), "{series} is not in {counted}");
    }
}

#[idempotent(scope = global, on_crash = resume)]
async fn waits_in_a_task(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    let task = tokio::spawn(async move {
        let found = attempt.wait_until("paid", LIMIT, || shop.look()).await;
        shop.outside.call("task ended", String::new()).await?;
        found
    });
    task.await.unwrap().map(|_| "done")
}

#[tokio::test(start_paused = true)]
async fn a_wait_in_a_task_of_its_own_ends_the_attempt_and_then_the_task() {
    let (logs, idem, shop) = (Logs::capture(), Idempotency::memory(), Shop::default());
    let app = app!(idem, shop, [], resume[waits_in_a_task]);
    ask(&app, "/waits_in_a_task", "k")
        .await
        .is("409 in_progress");
    shop.outside.called("task ended").await;
    assert_eq!(logs.count("ERROR", &[]), 0);
    shop.decide(true);
    completed(&idem, "k").await;
}

#[idempotent(scope = global, on_crash = resume, on_give_up = undo, ttl = "20s")]
async fn cannot_look(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    shop.charge(&attempt).await?;
    let look = async || {
        shop.outside
            .call("look", String::new())
            .await
            .map(|_| None::<()>)
    };
    attempt
        .wait_until("paid", LIMIT, look)
        .await
        .map(|_| "done")
}

#[tokio::test(start_paused = true)]
async fn a_look_that_keeps_failing_uses_up_tries_and_wakes_do_not_hurry_that() {
    let (idem, shop) = (Idempotency::memory(), Shop::default());
    let app = app!(idem, shop, [], resume[cannot_look]);
    ask(&app, "/cannot_look", "k").await.is("409 in_progress");
    shop.outside.set("look", Status(503));
    for _ in 0..30 {
        idem.wake(id(&idem, "k")).await.unwrap();
        sleep(SECOND / 10).await;
    }
    assert!(shop.outside.keys("look").len() < 6);
    completed(&idem, "k").await;
    ask(&app, "/cannot_look", "k").await.is("410 replayed");
    assert_eq!(shop.outside.keys("refund").len(), 1);
}

#[tokio::test]
async fn an_operator_sees_what_it_waits_for_and_can_undo_it() {
    let backend = Backend::start(Kind::Redis).await;
    let (idem, shop) = (patient(&backend), Shop::default());
    let (app, before) = (shop.open(&idem), SystemTime::now());
    ask(&app, "/confirms", "k").await.is("202");
    asleep(&idem, "k", 1).await;
    let wait = report(&idem, "k").await.resumption.unwrap().waits.remove(0);
    assert!((before + LIMIT - SECOND..SystemTime::now() + LIMIT).contains(&wait.until));
    let command = crate::operations::command::idem(&backend.url, "inspect --global --key k");
    let (_, shown, _) = command.await;
    for line in [
        "waits_until        paid: 2",
        "replied            202",
        "body               challenge",
    ] {
        assert!(shown.contains(line), "{shown}");
    }
    let undo = async || idem.admin().undo(id(&idem, "k")).await.is_ok();
    until("no look is under way", undo).await;
    completed(&idem, "k").await;
    ask(&app, "/confirms", "k").await.is("410 replayed");
    assert_eq!(shop.outside.calls(), ["charge", "refund"]);
}

#[tokio::test(start_paused = true)]
async fn shutdown_leaves_a_wait_to_the_next_process() {
    let (store, shop) = (MemoryStore::new(), Shop::default());
    let [old, new] = [(); 2].map(|()| Idempotency::builder(store.clone()).build());
    ask(&shop.open(&old), "/confirms", "k").await.is("202");
    old.shutdown().await;
    shop.decide(true);
    let _app = shop.open(&new);
    completed(&new, "k").await;
    assert_eq!(shop.outside.calls(), ["charge", "mail"]);
}

#[tokio::test]
async fn with_no_key_a_request_that_would_have_to_wait_is_undone_and_told_why() {
    let (idem, shop) = (Idempotency::memory(), Shop::default());
    let app = shop.open(&idem);
    ask(&app, "/confirms", "").await.is("400");
    assert_eq!(shop.outside.calls(), ["charge", "refund"]);
    shop.decide(true);
    ask(&app, "/confirms", "").await.is("200").says("receipt");
}

#[tokio::test]
async fn unguarded_it_looks_once_and_no_reply_is_sent() {
    let shop = Shop::default();
    let call = || confirms_unguarded(State(shop.clone()), Attempt::unguarded());
    assert_eq!(call().await, Err(StatusCode::PAYMENT_REQUIRED));
    shop.decide(true);
    assert_eq!((call().await, shop.looks.runs()), (Ok("for nobody"), 2));
}
