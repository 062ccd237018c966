//! An interim reply, and the long work whose result replaces it.

use std::time::Duration;

use axum::{Router, extract::State, http::StatusCode};
use idem_runtime::{
    Attempt, Idempotency,
    admin::{self, Ended},
    idempotent,
    store::{AnyStore, MemoryStore, Store},
};
use idem_tests::{Faulty, Logs};
use tokio::time::sleep;

use super::{Handled, Shop};
use crate::{
    books::{
        Answer::{Never, Status},
        app,
    },
    support::{count, report},
    undo::{ask, completed, given_up},
};

const DETACH_LIMIT: Duration = Duration::from_secs(3);
const PAGES: usize = 10;

#[idempotent(scope = global, on_crash = resume, lease = "2s", wait = "1m")]
async fn export(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    attempt.reply((StatusCode::ACCEPTED, "begun")).await?;
    shop.outside.call("check", String::new()).await?;
    for page in 0..PAGES {
        let write = async {
            sleep(Duration::from_secs(2)).await;
            shop.outside.call("page", page.to_string()).await
        };
        attempt.step(&page.to_string(), write).await?;
        if page == 1 {
            attempt.reply((StatusCode::ACCEPTED, "under way")).await?;
        }
    }
    Ok("export.csv")
}

fn open(store: impl Store, shop: &Shop) -> (Idempotency, Router) {
    let idem = Idempotency::builder(store)
        .detach_limit(DETACH_LIMIT)
        .build();
    let app = app!(idem, shop, [], resume[export]);
    (idem, app)
}

#[tokio::test(start_paused = true)]
async fn an_export_outlasts_its_limits_and_a_crash_and_its_result_replaces_the_202() {
    let (logs, store, shop) = (Logs::capture(), MemoryStore::new(), Shop::default());
    let mortal = Faulty::over(&AnyStore::new(store.clone())).with_index();
    let (_, first) = open(mortal.clone(), &shop);
    let (idem, app) = open(store, &shop);
    let is_interim = async |app, text| {
        let interim = ask(app, "/export", "k").await.is("202");
        interim.says(text);
        assert_eq!(interim.headers["idempotent-resuming"], "true");
        assert_eq!(interim.headers["retry-after"], "1");
    };
    is_interim(&first, "begun").await;
    is_interim(&app, "begun").await;
    sleep(Duration::from_secs(9)).await;
    assert_eq!(logs.count("WARN", &[]), 0);
    mortal.cut_off();
    for _ in 0..10 {
        is_interim(&app, "under way").await;
        sleep(Duration::from_secs(1)).await;
    }
    assert_eq!(report(&idem, "k").await.attempt.unwrap().number, 2);
    completed(&idem, "k").await;
    ask(&app, "/export", "k")
        .await
        .is("200 replayed")
        .says("export.csv");
    assert_eq!(shop.outside.keys("page").len(), PAGES + 1);
}

#[tokio::test(start_paused = true)]
async fn one_that_hangs_is_cut_off_reported_and_resumed() {
    let (logs, shop) = (Logs::capture(), Shop::default());
    shop.outside.set("page", Never);
    let (idem, app) = open(MemoryStore::new(), &shop);
    ask(&app, "/export", "k").await.is("202");
    sleep(DETACH_LIMIT * 2 + Duration::from_secs(1)).await;
    assert_eq!(logs.count("WARN", &["cut off an attempt"]), 2);
    let ended = report(&idem, "k").await.resumption.unwrap().ended;
    assert_eq!(ended, Some(Ended::CutOff));
    shop.outside.mend("page");
    completed(&idem, "k").await;
}

#[tokio::test(start_paused = true)]
async fn after_a_202_a_failure_before_any_step_is_resumed_and_a_refusal_is_stored() {
    let shop = Shop::default();
    shop.outside.set("check", Status(503));
    let (idem, app) = open(MemoryStore::new(), &shop);
    ask(&app, "/export", "k").await.is("202");
    shop.outside.called("check").await;
    sleep(Duration::from_secs(1)).await;
    shop.outside.set("check", Status(422));
    completed(&idem, "k").await;
    ask(&app, "/export", "k").await.is("422 replayed");
}

#[idempotent(scope = global, on_crash = resume, max_response = "1KiB")]
async fn too_large(attempt: Attempt) -> Result<String, StatusCode> {
    attempt.reply(StatusCode::ACCEPTED).await?;
    Ok("x".repeat(2000))
}

#[tokio::test(start_paused = true)]
async fn a_result_that_cannot_replace_its_202_is_an_operators_case() {
    let (logs, idem) = (Logs::capture(), Idempotency::memory());
    let app = app!(idem, (), [], resume[too_large]);
    ask(&app, "/too_large", "k").await.is("202");
    assert_eq!(given_up(&idem, "k").await, Some(Ended::Returned(200)));
    assert_eq!(logs.count("ERROR", &["raise `max_response`"]), 1);
    ask(&app, "/too_large", "k").await.is("500 outcome_unknown");
}

#[tokio::test(start_paused = true)]
async fn a_resumed_export_does_not_keep_its_turn_from_others() {
    let (shop, store) = (Shop::default(), MemoryStore::new());
    let builder = Idempotency::builder(store).detach_limit(DETACH_LIMIT);
    let idem = builder.resume_limit(1).build();
    let app = app!(idem, shop, [], resume[export]);
    shop.outside.set("check", Status(503));
    for key in ["a", "b"] {
        ask(&app, "/export", key).await.is("202");
    }
    sleep(Duration::from_millis(1)).await;
    shop.outside.mend("check");
    sleep(DETACH_LIMIT * 3).await;
    assert_eq!(count(&idem, admin::State::InProgress).await, 2);
}
