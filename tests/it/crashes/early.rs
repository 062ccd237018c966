//! Handlers that reply and wait, in every turn.

use std::time::Duration;

use axum::{extract::State, http::StatusCode};
use idem_runtime::{
    Attempt, AttemptError, idempotent,
    testing::{Service, ServiceError, crashes},
};

use super::{request, routes};

#[idempotent(scope = global, on_crash = resume, on_give_up = undo)]
async fn checkout(
    State([gateway, mail]): State<[Service; 2]>,
    attempt: Attempt,
) -> Result<StatusCode, StatusCode> {
    let create = async |key| Ok::<_, StatusCode>(gateway.create(key, 500).await?);
    let id = attempt.call("intent", create).needs_no_undo().await?;
    let same = gateway.clone();
    let confirm = attempt.call("confirm", |key| gateway.confirm(key, id));
    confirm.undo(move |key, _| same.cancel(key, id)).await?;

    attempt.reply(StatusCode::ACCEPTED).await?;
    let weeks = Duration::from_hours(50 * 24);
    if attempt
        .wait_until("paid", weeks, || gateway.outcome(id))
        .await?
        != Some(true)
    {
        return Err(StatusCode::PAYMENT_REQUIRED);
    }
    attempt.reply(StatusCode::CREATED).await?;
    attempt.call("receipt", |key| mail.send(key, id)).await?;
    Ok(StatusCode::CREATED)
}

async fn play(answer: Option<bool>, expected: StatusCode) {
    let (mut turns, mut left) = (Vec::new(), 0);
    for crash in crashes() {
        let services = [Service::asking(answer), Service::new()];
        let last = crash
            .run(routes!(resume checkout, services), request())
            .await;
        let is_sold = last.status() == StatusCode::CREATED;
        assert!([expected, StatusCode::GONE].contains(&last.status()));
        assert_eq!(services.map(|it| it.effects()), [usize::from(is_sold); 2]);
        assert!(is_sold || !crash.is_half_done());
        assert!(!format!("{crash:#}").contains("so there was no crash"));
        left += usize::from(crash.is_half_done());
        turns.push(crash.to_string());
    }
    assert_eq!(left, if answer == Some(true) { 4 } else { 0 });
    for point in [
        "after reply 1 was stored",
        "before the wait was stored",
        r#"step "paid""#,
    ] {
        assert!(turns.iter().any(|turn| turn.contains(point)), "{point}");
    }
}

#[tokio::test]
async fn a_payment_that_is_confirmed_later_is_sold_and_mailed_once() {
    play(Some(true), StatusCode::CREATED).await;
}

#[tokio::test]
async fn one_that_is_refused_later_is_taken_back() {
    play(Some(false), StatusCode::PAYMENT_REQUIRED).await;
}

#[tokio::test]
async fn one_that_is_never_confirmed_is_taken_back_after_weeks_that_take_no_time() {
    play(None, StatusCode::PAYMENT_REQUIRED).await;
}

#[tokio::test]
#[should_panic = "the rest of the handler keeps failing"]
async fn work_after_a_reply_that_fails_with_no_outage_fails_the_test() {
    for crash in crashes() {
        let services = [Service::new(), Service::refusing()];
        crash
            .run(routes!(resume checkout, services), request())
            .await;
    }
}

#[idempotent(scope = global, on_crash = resume, on_give_up = undo)]
async fn side_by_side(
    State([gateway, courier]): State<[Service; 2]>,
    attempt: Attempt,
) -> Result<(), ServiceError> {
    let make = async |name: &str, service: &Service| {
        let draft = format!("draft of the {name}");
        let create = attempt.call(&draft, |key| service.create(key, 500));
        let (id, same) = (create.needs_no_undo().await?, service.clone());
        let confirm = attempt.call(name, |key| service.confirm(key, id));
        confirm.undo(move |key, _| same.cancel(key, id)).await
    };
    let id = make("payment", &gateway).await?;
    let paid = attempt.wait_until("paid", Duration::from_secs(1), || gateway.outcome(id));
    tokio::try_join!(paid, make("parcel", &courier)).map(drop)
}

#[tokio::test]
async fn a_wait_beside_a_branch_in_mid_effect_loses_nothing() {
    for crash in crashes() {
        let services = [Service::asking(Some(true)), Service::new()];
        let last = crash.run(routes!(resume side_by_side, services), request());
        let is_sold = last.await.status().is_success();
        assert_eq!(services.map(|it| it.effects()), [usize::from(is_sold); 2]);
    }
}

#[idempotent(scope = global, on_crash = resume)]
async fn export(attempt: Attempt) -> Result<String, AttemptError> {
    let mut pages = String::new();
    for page in ["1", "2"] {
        attempt.reply((StatusCode::ACCEPTED, page)).await?;
        let write = async { Ok::<_, AttemptError>(page.to_owned()) };
        pages += &attempt.step(page, write).await?;
    }
    Ok(pages)
}

#[tokio::test]
async fn the_result_of_an_export_replaces_its_202s_in_every_turn() {
    for crash in crashes() {
        let last = crash.run(routes!(resume export, ()), request()).await;
        assert_eq!(
            (last.status(), &last.body()[..]),
            (StatusCode::OK, &b"12"[..])
        );
    }
}
