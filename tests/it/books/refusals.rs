//! A request that fails with an effect standing stays in an operator's sight.

use std::time::Duration;

use axum::{
    Router,
    extract::State,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use idem_runtime::{
    Attempt, Idempotency, OnCrash, Outcome,
    admin::{
        AdminError,
        EffectState::{Done, InDoubt, TakenBack},
        Ended,
        State::{Completed, Failed, Unknown},
    },
    idempotent,
};
use idem_tests::{Backend, Logs, on_stores};
use tokio::time::sleep;

use super::{
    Answer::{Never, Status},
    Outside, app, assert_books, books, patient,
};
use crate::{
    support::{id, report},
    undo::{all_tries, ask, completed, given_up},
};

on_stores!(all: a_refusal_after_a_charge_is_shown_at_once_and_keeps_its_parameters);

type Handled = Result<(), StatusCode>;

/// As programs wrote a call before there was `call`.
async fn keyed(outside: &Outside, attempt: &Attempt, what: &'static str) -> Handled {
    let call = async { outside.call(what, attempt.downstream_key(what)).await };
    attempt.step(what, call).await.map(drop)
}

async fn charge_and_ship(outside: &Outside, attempt: &Attempt) -> Handled {
    attempt
        .call("charge", |key| outside.call("charge", key))
        .await?;
    attempt
        .call("ship", |key| outside.call("ship", key))
        .await
        .map(drop)
}

#[idempotent(scope = global)]
async fn refuses(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    charge_and_ship(&outside, &attempt).await
}

#[idempotent(scope = global, on_crash = rerun)]
async fn steps(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    keyed(&outside, &attempt, "charge").await?;
    keyed(&outside, &attempt, "ship").await
}

#[idempotent(scope = global, on_crash = resume)]
async fn resumes(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    charge_and_ship(&outside, &attempt).await
}

#[idempotent(scope = global, on_crash = resume, cache = "2xx, 422")]
async fn lists(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    hold_charge_and_ship(&outside, &attempt).await
}

#[idempotent(scope = global, on_crash = resume)]
async fn says_final(State(outside): State<Outside>, attempt: Attempt) -> Response {
    (
        Outcome::Final,
        hold_charge_and_ship(&outside, &attempt).await,
    )
        .into_response()
}

#[idempotent(scope = global, on_crash = resume, cache = "201")]
async fn unlisted(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    charge_and_ship(&outside, &attempt).await
}

async fn hold_charge_and_ship(outside: &Outside, attempt: &Attempt) -> Handled {
    let same = outside.clone();
    let hold = attempt.call("hold", |key| outside.call("hold", key));
    hold.undo(move |key, _| same.call("free", key)).await?;
    charge_and_ship(outside, attempt).await
}

#[idempotent(scope = global, on_crash = resume, on_give_up = undo)]
async fn holds(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    hold_charge_and_ship(&outside, &attempt).await
}

#[idempotent(scope = global, on_crash = resume, on_give_up = undo)]
async fn undo_comes_after(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    for (what, undo) in [("hold", "free"), ("charge", "refund")] {
        keyed(&outside, &attempt, what).await?;
        let outside = outside.clone();
        attempt.undo(undo, async move |attempt| {
            keyed(&outside, &attempt, undo).await
        })?;
    }
    Ok(())
}

#[idempotent(scope = global, on_crash = resume)]
async fn side_by_side(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    let call = |what| attempt.call(what, |key| outside.call(what, key));
    let (charge, ship) = tokio::join!(call("charge"), call("ship"));
    ship.and(charge).map(drop)
}

#[idempotent(scope = global, on_crash = resume)]
async fn beside_a_check(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    let check = async {
        outside.called("charge").await;
        outside.call("check", String::new()).await
    };
    let charge = attempt.call("charge", |key| outside.call("charge", key));
    tokio::try_join!(charge, check).map(drop)
}

fn open(idem: &Idempotency, outside: &Outside) -> Router {
    app!(idem, outside, [refuses, steps], resume[resumes, lists, says_final, unlisted, holds, undo_comes_after, side_by_side, beside_a_check])
}

fn shop(answers: &[(&'static str, super::Answer)]) -> (Idempotency, Outside, Router) {
    let (idem, outside) = (Idempotency::memory(), Outside::with(answers));
    let app = open(&idem, &outside);
    (idem, outside, app)
}

async fn a_refusal_after_a_charge_is_shown_at_once_and_keeps_its_parameters(backend: Backend) {
    let logs = Logs::capture();
    let idem = patient(&backend);
    let outside = Outside::with(&[("ship", Status(422))]);
    let app = open(&idem, &outside);
    for path in ["/refuses", "/steps", "/resumes"] {
        ask(&app, path, path).await.is("422");
        assert_books(books(&idem, path).await, Unknown, &[("charge", Done)]);
        let report = report(&idem, path).await;
        assert!(report.expires_in > Duration::from_hours(29 * 24));
        assert_eq!(report.attempt.unwrap().key, path);
    }
    let warning = ["half done", r#"effect="charge""#, ".needs_no_undo()"];
    assert_eq!(logs.count("WARN", &warning), 3, "{}", logs.text());

    outside.mend("ship");
    ask(&app, "/refuses", "/refuses").await.is("200");
    assert_eq!(given_up(&idem, "/resumes").await, Some(Ended::Refused));
    idem.admin().retry(id(&idem, "/resumes")).await.unwrap();
    completed(&idem, "/resumes").await;
    assert_eq!(outside.keys("charge").len(), 3);
}

#[tokio::test(start_paused = true)]
async fn any_other_failure_after_a_charge_is_shown_once_no_retry_has_come_for_15_minutes() {
    for (path, status) in [("/refuses", 429), ("/steps", 429), ("/steps", 503)] {
        let (idem, _, app) = shop(&[("ship", Status(status))]);
        ask(&app, path, "k").await.is(&status.to_string());
        let effects = [("charge", Done), ("ship", InDoubt)];
        sleep(Duration::from_mins(14)).await;
        assert_books(books(&idem, "k").await, Failed, &effects);
        sleep(Duration::from_mins(2)).await;
        assert_books(books(&idem, "k").await, Unknown, &effects);
        assert!(report(&idem, "k").await.expires_in > Duration::from_hours(29 * 24));
    }
}

#[tokio::test(start_paused = true)]
async fn a_job_that_fails_after_an_effect_is_shown_too() {
    let (idem, outside, _) = shop(&[("ship", Status(503))]);
    let job = async move |attempt| charge_and_ship(&outside, &attempt).await;
    idem.once(idem_runtime::Global, "k", &(), job)
        .on_crash(OnCrash::Rerun)
        .await
        .unwrap_err();
    sleep(Duration::from_mins(16)).await;
    assert_books(
        books(&idem, "k").await,
        Unknown,
        &[("charge", Done), ("ship", InDoubt)],
    );
}

#[tokio::test]
async fn a_decline_leaves_nothing_to_show() {
    for path in ["/refuses", "/steps", "/resumes"] {
        let (idem, _, app) = shop(&[("charge", Status(402))]);
        ask(&app, path, "k").await.is("402");
        assert_books(books(&idem, "k").await, Failed, &[]);
        assert!(report(&idem, "k").await.expires_in <= Duration::from_hours(24));
    }
}

#[tokio::test]
async fn a_success_that_is_not_kept_closes_the_books() {
    let (idem, _, app) = shop(&[]);
    ask(&app, "/unlisted", "k").await.is("200");
    assert_eq!(books(&idem, "k").await.0, Failed);
}

#[tokio::test]
async fn a_final_refusal_runs_the_undos_and_lets_the_rest_stand() {
    for path in ["/lists", "/says_final"] {
        let (idem, outside, app) = shop(&[("ship", Status(422))]);
        ask(&app, path, "k").await.is("422");
        assert_eq!(outside.calls(), ["hold", "charge", "ship", "free"]);
        assert_eq!(books(&idem, "k").await.0, Completed);
    }
}

#[tokio::test(start_paused = true)]
async fn after_a_refusal_the_undos_that_there_are_run_and_only_an_operator_closes_the_books() {
    let (idem, outside, app) = shop(&[("ship", Status(422))]);
    let (admin, id) = (idem.admin(), id(&idem, "k"));
    ask(&app, "/holds", "k").await.is("422");
    let effects = [("hold", TakenBack), ("charge", Done)];
    assert_books(books(&idem, "k").await, Unknown, &effects);
    ask(&app, "/holds", "k").await.is("422 replayed");

    admin.undo(id).await.unwrap();
    assert_eq!(given_up(&idem, "k").await, Some(Ended::HalfUndone));
    admin.force().undo(id).await.unwrap();
    completed(&idem, "k").await;
    ask(&app, "/holds", "k").await.is("422 replayed");
    assert_eq!(outside.calls(), ["hold", "charge", "ship", "free"]);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_cannot_be_undone_whole_is_left_to_an_operator_who_may_finish_it() {
    for path in ["/holds", "/undo_comes_after"] {
        let (idem, outside, app) = shop(&[("charge", Status(504))]);
        ask(&app, path, "k").await.is("504");
        all_tries().await;
        assert_books(
            books(&idem, "k").await,
            Unknown,
            &[("hold", Done), ("charge", InDoubt)],
        );
        outside.mend("charge");
        idem.admin().retry(id(&idem, "k")).await.unwrap();
        completed(&idem, "k").await;
        ask(&app, path, "k").await.is("200 replayed");
        assert!(outside.keys("free").is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_answers_request_undone_until_an_operator_has_seen_to_the_charge() {
    let (idem, outside, app) = shop(&[("charge", Status(504))]);
    let (admin, id) = (idem.admin(), id(&idem, "k"));
    ask(&app, "/undo_comes_after", "k").await.is("504");
    all_tries().await;
    admin.undo(id).await.unwrap();
    assert_eq!(given_up(&idem, "k").await, Some(Ended::HalfUndone));
    assert_books(
        books(&idem, "k").await,
        Unknown,
        &[("hold", TakenBack), ("charge", InDoubt)],
    );
    ask(&app, "/undo_comes_after", "k")
        .await
        .is("409 in_progress");

    admin.force().undo(id).await.unwrap();
    completed(&idem, "k").await;
    ask(&app, "/undo_comes_after", "k").await.is("410 replayed");
    assert_eq!(outside.keys("free").len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_request_with_no_undo_at_all_is_undone_only_by_force() {
    let (idem, _, app) = shop(&[("ship", Status(422))]);
    let (admin, id) = (idem.admin(), id(&idem, "k"));
    ask(&app, "/resumes", "k").await.is("422");
    assert!(matches!(admin.undo(id).await, Err(AdminError::NoUndo)));
    admin.force().undo(id).await.unwrap();
    completed(&idem, "k").await;
    ask(&app, "/resumes", "k").await.is("410 replayed");
}

#[tokio::test]
async fn of_two_calls_that_fail_side_by_side_neither_is_taken_for_the_refusal() {
    let (idem, _, app) = shop(&[("charge", Status(504)), ("ship", Status(422))]);
    ask(&app, "/side_by_side", "k").await.is("422");
    assert_books(
        books(&idem, "k").await,
        Unknown,
        &[("charge", InDoubt), ("ship", InDoubt)],
    );
}

#[tokio::test]
async fn a_call_that_a_refusal_has_dropped_is_in_doubt() {
    let (idem, _, app) = shop(&[("charge", Never), ("check", Status(403))]);
    ask(&app, "/beside_a_check", "k").await.is("403");
    assert_books(books(&idem, "k").await, Unknown, &[("charge", InDoubt)]);
}

#[tokio::test(start_paused = true)]
async fn a_release_speaks_only_for_the_effects_that_are_in_doubt() {
    for (failing, state) in [("charge", Failed), ("ship", Unknown)] {
        let (idem, _, app) = shop(&[(failing, Status(504))]);
        ask(&app, "/refuses", "k").await.is("504");
        idem.admin().release(id(&idem, "k")).await.unwrap();
        assert_eq!(books(&idem, "k").await.0, Failed);
        sleep(Duration::from_mins(16)).await;
        assert_eq!(books(&idem, "k").await.0, state);
    }
}
