//! For how long an effect that is in doubt may be repeated.

use std::time::Duration;

use axum::{Router, extract::State, http::StatusCode};
use idem_runtime::{
    Attempt, Disposition, Global, Idempotency, OnCrash,
    admin::{AdminError, EffectState::InDoubt, Ended, State::Unknown},
    idempotent,
    store::{AnyStore, MemoryStore},
};
use idem_tests::{Backend, Fault, Faulty, Kind, Logs, Op, on_stores};
use tokio::time::sleep;

use super::{Answer::Status, Outside, app, assert_books, books, patient};
use crate::{
    support::id,
    undo::{all_tries, ask, completed, given_up},
};

on_stores!(all: a_payout_that_is_redriven_too_late_is_not_paid_again);

pub type Handled = Result<(), StatusCode>;

pub const HOUR: Duration = Duration::from_hours(1);

async fn a_payout_that_is_redriven_too_late_is_not_paid_again(backend: Backend) {
    let logs = Logs::capture();
    let idem = patient(&backend);
    let outside = Outside::with(&[("payout", Status(504))]);
    let remembered = Duration::from_millis(200);
    let deliver = || {
        let outside = outside.clone();
        let job = async move |attempt: Attempt| {
            attempt
                .call("payout", |key| outside.call("payout", key))
                .await
        };
        idem.once(Global, "k", &(), job)
            .on_crash(OnCrash::Rerun)
            .downstream_ttl(remembered)
    };
    deliver().await.unwrap_err();
    outside.mend("payout");
    // Only time can make a service forget.
    sleep(remembered * 2).await;
    for _ in 0..2 {
        assert_eq!(
            deliver().await.unwrap_err().disposition(|_| false),
            Disposition::DeadLetter
        );
    }
    assert_eq!(outside.calls(), ["payout"]);
    assert_books(books(&idem, "k").await, Unknown, &[("payout", InDoubt)]);
    assert_eq!(
        logs.count("WARN", &["half done", r#"effect="payout""#, "--force"]),
        2
    );

    let (admin, id) = (idem.admin(), id(&idem, "k"));
    assert!(matches!(admin.release(id).await, Err(AdminError::TooLate)));
    admin.force().release(id).await.unwrap();
    assert_eq!(deliver().await.unwrap(), 7);
    let keys = outside.keys("payout");
    assert_eq!(keys, [keys[0].clone(), keys[0].clone()]);
}

#[idempotent(scope = global, on_crash = resume, downstream_ttl = "80m")]
async fn calls(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    match attempt
        .call("payout", |key| outside.call("payout", key))
        .await
    {
        Err(StatusCode::INTERNAL_SERVER_ERROR) => {
            attempt
                .call("backup", |key| outside.call("backup", key))
                .await
        }
        paid => paid,
    }
    .map(drop)
}

pub async fn pay_out(outside: &Outside, attempt: &Attempt) -> Handled {
    let payout = async {
        outside
            .call("payout", attempt.downstream_key("payout"))
            .await
    };
    attempt.step("payout", payout).await.map(drop)
}

#[idempotent(scope = global, on_crash = resume, downstream_ttl = "80m")]
async fn steps(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    pay_out(&outside, &attempt).await
}

#[idempotent(scope = global, on_crash = rerun)]
async fn reruns(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    pay_out(&outside, &attempt).await
}

#[idempotent(scope = global, on_crash = rerun, downstream_ttl = "24h")]
async fn remembers(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    pay_out(&outside, &attempt).await
}

#[idempotent(scope = global, on_crash = resume, downstream_ttl = "80m", unguarded = refunds_unguarded)]
async fn refunds(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    let same = outside.clone();
    let charge = attempt.call("charge", |key| outside.call("charge", key));
    charge.undo(move |key, _| same.call("refund", key)).await?;
    Err(StatusCode::CONFLICT)
}

fn open(idem: &Idempotency, outside: &Outside) -> Router {
    app!(idem, outside, [], resume[calls, steps, refunds])
}

/// With no resumer, whose looks would make hours pass slowly.
pub fn open_plain(idem: &Idempotency, outside: &Outside) -> Router {
    app!(idem, outside, [reruns, remembers], resume[])
}

#[tokio::test]
async fn the_command_repeats_an_effect_or_lets_it_stand_only_by_force() {
    const BRIEF: Duration = Duration::from_millis(100);
    #[idempotent(scope = global, on_crash = resume, downstream_ttl = BRIEF)]
    async fn forgetful(State(outside): State<Outside>, attempt: Attempt) -> Handled {
        let payout = attempt.call("payout", |key| outside.call("payout", key));
        payout.await.map(drop)
    }
    let backend = Backend::start(Kind::Redis).await;
    let (idem, outside) = (patient(&backend), Outside::with(&[("payout", Status(504))]));
    let app = app!(idem, outside, [], resume[forgetful]);
    for key in ["a", "b"] {
        ask(&app, "/forgetful", key).await.is("504");
        assert_eq!(given_up(&idem, key).await, Some(Ended::TooLate));
    }
    outside.mend("payout");
    let calls = outside.calls().len();
    let command = async |args: &str| crate::operations::command::idem(&backend.url, args).await;
    let (_, report, _) = command("inspect --global --key a").await;
    assert!(
        report.contains("payout") && report.contains("in doubt"),
        "{report}"
    );
    for args in ["retry --global --key a", "undo --global --key b"] {
        let (code, _, said) = command(args).await;
        assert!(code == 1 && said.contains("--force"), "{args}: {said}");
        assert_eq!(command(&format!("{args} --force")).await.0, 0);
    }
    for key in ["a", "b"] {
        completed(&idem, key).await;
    }
    ask(&app, "/forgetful", "a").await.is("200 replayed");
    ask(&app, "/forgetful", "b").await.is("410 replayed");
    assert_eq!(outside.calls().len(), calls + 1);
}

#[tokio::test(start_paused = true)]
async fn neither_a_client_nor_an_operator_repeats_an_effect_too_late() {
    for path in ["/calls", "/steps"] {
        let (idem, outside) = (
            Idempotency::memory(),
            Outside::with(&[("payout", Status(504))]),
        );
        let (app, admin, id) = (open(&idem, &outside), idem.admin(), id(&idem, "k"));
        ask(&app, path, "k").await.is("504");
        all_tries().await;
        outside.mend("payout");
        sleep(HOUR / 4).await;
        assert!(matches!(admin.retry(id).await, Err(AdminError::TooLate)));
        ask(&app, path, "k").await.is("500 outcome_unknown");
        assert_eq!(given_up(&idem, "k").await, Some(Ended::TooLate));
        assert_eq!(outside.calls(), ["payout"; 20]);

        admin.force().retry(id).await.unwrap();
        completed(&idem, "k").await;
        assert_eq!(outside.calls(), ["payout"; 21]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_undo_is_not_repeated_too_late_either() {
    let (idem, outside) = (
        Idempotency::memory(),
        Outside::with(&[("refund", Status(504))]),
    );
    let (app, admin, id) = (open(&idem, &outside), idem.admin(), id(&idem, "k"));
    ask(&app, "/refunds", "k").await.is("409");
    all_tries().await;
    outside.mend("refund");
    sleep(HOUR / 4).await;
    assert!(matches!(admin.retry(id).await, Err(AdminError::TooLate)));
    assert_eq!(outside.keys("refund").len(), 20);
    admin.force().retry(id).await.unwrap();
    completed(&idem, "k").await;
}

#[idempotent(scope = global, on_crash = resume, downstream_ttl = "80m")]
async fn mails_and_refunds(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    attempt
        .call("mail", |key| outside.call("mail", key))
        .await?;
    refunds_unguarded(State(outside), attempt).await
}

#[tokio::test(start_paused = true)]
async fn forcing_a_late_undo_and_letting_an_effect_stand_are_two_commands() {
    let (idem, outside) = (
        Idempotency::memory(),
        Outside::with(&[("refund", Status(504))]),
    );
    let app = app!(idem, outside, [], resume[mails_and_refunds]);
    ask(&app, "/mails_and_refunds", "k").await.is("409");
    all_tries().await;
    outside.mend("refund");
    sleep(HOUR / 4).await;
    let (forced, id) = (idem.admin().force(), id(&idem, "k"));
    assert!(matches!(forced.undo(id).await, Err(AdminError::TooLate)));
    forced.retry(id).await.unwrap();
    assert_eq!(given_up(&idem, "k").await, Some(Ended::HalfUndone));
    forced.undo(id).await.unwrap();
    completed(&idem, "k").await;
    assert_eq!(outside.keys("refund").len(), 21);
}

#[idempotent(scope = global, on_crash = rerun, lease = "1s", downstream_ttl = "1m")]
async fn thinks_first(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    sleep(Duration::from_secs(2)).await;
    let payout = attempt.call("payout", |key| outside.call("payout", key));
    payout.await.map(drop)
}

#[tokio::test(start_paused = true)]
async fn a_slow_write_does_not_carry_a_repeat_past_its_time() {
    let store = Faulty::over(&AnyStore::new(MemoryStore::new()));
    let idem = Idempotency::builder(store.clone()).build();
    let outside = Outside::with(&[("payout", Status(504))]);
    let app = app!(idem, outside, [thinks_first], resume[]);
    ask(&app, "/thinks_first", "k").await.is("504");
    sleep(Duration::from_secs(58)).await;

    // No renewal lands, so the call must wait for a write, which lands only after its minute is up.
    store.set(Op::Renew, Fault::Fails);
    let trouble = async {
        sleep(Duration::from_secs(1)).await;
        store.set(Op::Replace, Fault::Fails);
        sleep(Duration::from_secs(4)).await;
        store.set(Op::Replace, Fault::None);
    };
    let (late, ()) = tokio::join!(ask(&app, "/thinks_first", "k"), trouble);
    late.is("500 outcome_unknown");
    assert_eq!(outside.keys("payout").len(), 1);
}
