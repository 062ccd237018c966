//! `call`, and the undo that belongs to it.

use axum::{Router, extract::State, http::StatusCode};
use idem_runtime::{
    Attempt, Idempotency,
    admin::{
        EffectState::{Done, InDoubt},
        State::{Failed, InProgress, Unknown},
    },
    idempotent,
    store::{MemoryStore, Store},
};
use idem_tests::{Backend, Logs, on_stores, until};

use super::{
    Answer::{Never, Status},
    Outside, app, assert_books, books, patient,
};
use crate::{
    support::{id, report},
    undo::{all_tries, ask, completed},
};

on_stores!(all: a_refusal_runs_each_undo_with_its_result_and_a_key_of_its_own, a_call_is_on_record_before_it_starts);

async fn sell(outside: &Outside, attempt: &Attempt) -> Result<(), StatusCode> {
    let undo = |with_result, in_doubt| {
        let outside = outside.clone();
        move |key, result: Option<u32>| {
            outside.call(
                if result == Some(7) {
                    with_result
                } else {
                    in_doubt
                },
                key,
            )
        }
    };
    let call = |what| attempt.call(what, move |key| outside.call(what, key));
    call("intent").needs_no_undo().await?;
    call("hold").undo(undo("free", "free in doubt")).await?;
    call("charge").undo(undo("refund", "void")).await?;
    outside.call("check", String::new()).await?;
    Ok(())
}

#[idempotent(scope = global, on_crash = resume, on_give_up = undo, optional, unguarded = pay_unguarded)]
async fn pay(State(outside): State<Outside>, attempt: Attempt) -> Result<(), StatusCode> {
    sell(&outside, &attempt).await
}

#[idempotent(scope = global, on_crash = rerun)]
async fn reruns(State(outside): State<Outside>, attempt: Attempt) -> Result<(), StatusCode> {
    sell(&outside, &attempt).await
}

fn open(idem: &Idempotency, outside: &Outside) -> Router {
    app!(idem, outside, [reruns], resume[pay, huge, huge_step])
}

async fn a_refusal_runs_each_undo_with_its_result_and_a_key_of_its_own(backend: Backend) {
    let idem = patient(&backend);
    let outside = Outside::with(&[("check", Status(422))]);
    let app = open(&idem, &outside);
    ask(&app, "/pay", "k").await.is("422");
    ask(&app, "/pay", "k").await.is("422 replayed");
    assert_eq!(
        outside.calls(),
        ["intent", "hold", "charge", "check", "refund", "free"]
    );

    let report = report(&idem, "k").await;
    assert_eq!(outside.keys("charge"), [report.downstream_key("charge")]);
    assert_eq!(
        outside.keys("refund"),
        [report.downstream_key("charge (undo)")]
    );
    assert_ne!(outside.keys("charge"), outside.keys("refund"));
}

async fn a_call_is_on_record_before_it_starts(backend: Backend) {
    let idem = patient(&backend);
    let outside = Outside::with(&[("charge", Never)]);
    let app = open(&idem, &outside);
    tokio::spawn(async move { ask(&app, "/pay", "k").await });
    outside.called("charge").await;
    let effects = [("intent", Done), ("hold", Done), ("charge", InDoubt)];
    assert_books(books(&idem, "k").await, InProgress, &effects);
    let undos = report(&idem, "k").await.resumption.unwrap().undos;
    assert_eq!(
        undos.iter().map(|undo| &undo.name).collect::<Vec<_>>(),
        ["hold", "charge"]
    );
}

#[tokio::test]
async fn a_result_is_saved_though_no_other_write_follows() {
    let (idem, outside) = (Idempotency::memory(), Outside::with(&[("check", Never)]));
    let app = open(&idem, &outside);
    tokio::spawn(async move { ask(&app, "/pay", "k").await });
    outside.called("check").await;
    until("the charge is saved", async || {
        books(&idem, "k").await.1[2].1 == Done
    })
    .await;
}

#[tokio::test]
async fn a_call_whose_own_error_is_the_refusal_is_not_undone() {
    let (idem, outside) = (
        Idempotency::memory(),
        Outside::with(&[("charge", Status(402))]),
    );
    ask(&open(&idem, &outside), "/pay", "k").await.is("402");
    assert_eq!(outside.calls(), ["intent", "hold", "charge", "free"]);
}

#[tokio::test]
async fn with_nothing_to_undo_a_refusal_is_not_final_and_its_record_does_not_grow() {
    let store = MemoryStore::new();
    let (idem, outside) = (
        Idempotency::builder(store.clone()).build(),
        Outside::with(&[("hold", Status(409))]),
    );
    let app = open(&idem, &outside);
    let mut sizes = Vec::new();
    for _ in 0..20 {
        ask(&app, "/pay", "k").await.is("409");
        let stored = store.read(id(&idem, "k")).await;
        sizes.push(stored.unwrap().unwrap().record.as_bytes().len());
    }
    assert!(sizes[19] <= sizes[0] + 2, "{sizes:?}");
    assert_books(books(&idem, "k").await, Failed, &[("intent", Done)]);
    outside.mend("hold");
    ask(&app, "/pay", "k").await.is("200");
    assert_eq!(outside.keys("intent").len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_call_that_an_earlier_attempt_left_in_doubt_is_undone_though_it_is_now_refused() {
    let (idem, outside) = (
        Idempotency::memory(),
        Outside::with(&[("charge", Status(504))]),
    );
    let app = open(&idem, &outside);
    ask(&app, "/pay", "k").await.is("504");
    outside.set("charge", Status(409));
    completed(&idem, "k").await;
    assert!(
        outside.calls().ends_with(&["charge", "void", "free"]),
        "{:?}",
        outside.calls()
    );
}

#[tokio::test(start_paused = true)]
async fn a_call_whose_answers_are_all_lost_is_undone_with_no_result() {
    let (idem, outside) = (
        Idempotency::memory(),
        Outside::with(&[("charge", Status(504))]),
    );
    let app = open(&idem, &outside);
    ask(&app, "/pay", "k").await.is("504");
    all_tries().await;
    ask(&app, "/pay", "k").await.is("410 replayed");
    assert!(
        outside.calls().ends_with(&["charge", "void", "free"]),
        "{:?}",
        outside.calls()
    );
    let keys = outside.keys("charge");
    assert_eq!(keys, vec![keys[0].clone(); 20]);
}

/// Its result fits no record.
async fn document(outside: &Outside, key: String) -> Result<String, StatusCode> {
    outside.call("charge", key).await?;
    Ok("x".repeat(17 << 20))
}

#[idempotent(scope = global, on_crash = resume, ttl = "5s")]
async fn huge(State(outside): State<Outside>, attempt: Attempt) -> Result<(), StatusCode> {
    let same = outside.clone();
    let charge = attempt.call("charge", |key| document(&outside, key));
    let undo = move |key, result: Option<_>| same.call(result.map_or("void", |_| "refund"), key);
    charge.undo(undo).await.map(drop)
}

#[idempotent(scope = global, on_crash = resume, ttl = "5s")]
async fn huge_step(State(outside): State<Outside>, attempt: Attempt) -> Result<(), StatusCode> {
    let same = outside.clone();
    attempt.undo("refund", move |_| same.call("void", String::new()))?;
    let charge = document(&outside, attempt.downstream_key("charge"));
    attempt.step("charge", charge).await.map(drop)
}

#[tokio::test(start_paused = true)]
async fn an_operator_can_undo_an_effect_whose_result_was_too_large() {
    for path in ["/huge", "/huge_step"] {
        let (idem, outside) = (Idempotency::memory(), Outside::default());
        let app = open(&idem, &outside);
        ask(&app, path, "k").await.is("500");
        all_tries().await;
        assert_books(books(&idem, "k").await, Unknown, &[("charge", Done)]);
        idem.admin().undo(id(&idem, "k")).await.unwrap();
        completed(&idem, "k").await;
        assert_eq!(outside.calls(), ["charge", "void"]);
        ask(&app, path, "k").await.is("410 replayed");
    }
}

#[tokio::test]
async fn an_undo_with_no_resume_stops_its_call_from_starting() {
    let (logs, idem, outside) = (Logs::capture(), Idempotency::memory(), Outside::default());
    ask(&open(&idem, &outside), "/reruns", "k").await.is("500");
    assert_eq!(outside.calls(), ["intent"]);
    logs.assert_has(r#"undo "hold" needs `on_crash = resume`"#);
}

#[tokio::test]
async fn with_no_key_undos_run_after_any_failure_and_unguarded_they_never_do() {
    for (failing, status, undos) in [
        ("check", 422, &["refund", "free"][..]),
        ("charge", 402, &["free"]),
        ("charge", 504, &["void", "free"]),
    ] {
        let (idem, outside) = (
            Idempotency::memory(),
            Outside::with(&[(failing, Status(status))]),
        );
        ask(&open(&idem, &outside), "/pay", "")
            .await
            .is(&status.to_string());
        assert!(
            outside.calls().ends_with(&[&[failing], undos].concat()),
            "{:?}",
            outside.calls()
        );

        pay_unguarded(State(outside.clone()), Attempt::unguarded())
            .await
            .unwrap_err();
        assert_eq!(outside.calls().last(), Some(&failing));
    }
}

#[idempotent(scope = global, on_crash = resume)]
async fn logs(State(outside): State<Outside>, attempt: Attempt) -> Result<(), StatusCode> {
    let log = |what| async move {
        tracing::info!("inside {what}");
        Ok::<_, StatusCode>(())
    };
    attempt.step("price", log("price")).await?;
    _ = attempt.downstream_key("mail");
    attempt.step("mail", log("mail")).await?;
    attempt
        .call("charge", |_| log("charge"))
        .undo(move |_, _| log("refund"))
        .await?;
    outside.call("check", String::new()).await.map(drop)
}

#[tokio::test]
async fn each_effect_has_a_span() {
    let (lines, idem) = (Logs::capture(), Idempotency::memory());
    let outside = Outside::with(&[("check", Status(422))]);
    ask(&app!(idem, outside, [], resume[logs]), "/logs", "k")
        .await
        .is("422");
    for (span, line) in [
        (r#"effect{effect="mail" kind="step"}"#, "inside mail"),
        (r#"effect{effect="charge" kind="call"}"#, "inside charge"),
        (
            r#"effect{effect="charge (undo)" kind="call"}"#,
            "inside refund",
        ),
    ] {
        assert_eq!(lines.count("INFO", &[span, line]), 1, "{}", lines.text());
    }
    assert_eq!(lines.count("INFO", &["effect{", "inside price"]), 0);
}

#[idempotent(scope = global, on_crash = resume)]
async fn loses_patience(
    State(outside): State<Outside>,
    attempt: Attempt,
) -> Result<(), StatusCode> {
    let same = outside.clone();
    let charge = attempt.call("charge", |key| outside.call("charge", key));
    let charge = charge.undo(move |key, _| same.call("refund", key));
    let patience = std::time::Duration::from_secs(1);
    let charged = tokio::time::timeout(patience, charge).await;
    charged.or(Err(StatusCode::PAYMENT_REQUIRED))?.map(drop)
}

#[tokio::test(start_paused = true)]
async fn a_call_that_a_timeout_has_dropped_is_undone() {
    let (idem, outside) = (Idempotency::memory(), Outside::with(&[("charge", Never)]));
    let app = app!(idem, outside, [], resume[loses_patience]);
    ask(&app, "/loses_patience", "k").await.is("402");
    assert_eq!(outside.calls(), ["charge", "refund"]);
}
