//! Handlers that reply and wait, in every turn.

use std::time::Duration;

use axum::{extract::State, http::StatusCode};
use idem_runtime::{
    Attempt, idempotent,
    testing::{Service, crashes},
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
