//! What a crash leaves in doubt, though the record does not say that it began.

use std::time::Duration;

use axum::{Router, extract::State, routing::post};
use idem_runtime::{
    Attempt, Idempotency,
    admin::{
        EffectState::InDoubt,
        Ended,
        State::{Failed, Unknown},
    },
    idempotent,
    store::{AnyStore, MemoryStore, Record, Store, Stored},
};
use idem_tests::Faulty;
use tokio::time::{advance, sleep};

use super::{
    Answer::{Never, Status},
    Outside, app, assert_books, books,
    late::{HOUR, Handled, open_plain, pay_out},
};
use crate::{
    support::id,
    undo::{all_tries, ask, completed, given_up},
};

/// Has a process die in the call `what`, and leave its record as it was.
async fn die_in(
    store: &MemoryStore,
    what: &'static str,
    path: &'static str,
    open: fn(&Idempotency, &Outside) -> Router,
) {
    let (faulty, outside) = (
        Faulty::over(&AnyStore::new(store.clone())).with_index(),
        Outside::with(&[(what, Never)]),
    );
    let app = open(&Idempotency::builder(faulty.clone()).build(), &outside);
    tokio::spawn(async move { ask(&app, path, "k").await });
    outside.called(what).await;
    faulty.cut_off();
}

#[tokio::test(start_paused = true)]
async fn a_step_that_a_crash_has_hidden_is_not_repeated_too_late() {
    for (path, hours, verdict) in [
        ("/reruns", 5, "200"),
        ("/reruns", 7, "500 outcome_unknown"),
        ("/remembers", 7, "200"),
    ] {
        let store = MemoryStore::new();
        die_in(&store, "payout", path, open_plain).await;
        advance(HOUR * hours).await;
        let (idem, outside) = (Idempotency::builder(store).build(), Outside::default());
        let app = open_plain(&idem, &outside);
        ask(&app, path, "k").await.is(verdict);
        if verdict != "200" {
            assert_books(books(&idem, "k").await, Unknown, &[("payout", InDoubt)]);
            assert!(outside.calls().is_empty());
            idem.admin().force().release(id(&idem, "k")).await.unwrap();
            ask(&app, path, "k").await.is("200");
        }
    }
}

#[idempotent(scope = global, on_crash = rerun)]
async fn calls_and_steps(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    let intent = attempt.call("intent", |key| outside.call("intent", key));
    intent.needs_no_undo().await?;
    pay_out(&outside, &attempt).await
}

#[tokio::test(start_paused = true)]
async fn a_hidden_step_that_follows_a_call_is_not_repeated_too_late() {
    let open =
        |idem: &Idempotency, outside: &Outside| app!(idem, outside, [calls_and_steps], resume[]);
    let store = MemoryStore::new();
    die_in(&store, "payout", "/calls_and_steps", open).await;
    advance(HOUR * 7).await;
    let (idem, outside) = (Idempotency::builder(store).build(), Outside::default());
    let app: Router = open(&idem, &outside);
    ask(&app, "/calls_and_steps", "k")
        .await
        .is("500 outcome_unknown");
    assert!(outside.calls().is_empty());
}

#[idempotent(scope = global, on_crash = rerun, lease = "300ms", downstream_ttl = "1s", wait = "1m")]
async fn forgets_soon(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    pay_out(&outside, &attempt).await
}

/// In real time, since only the wall clock says how long a crashed attempt ran.
#[tokio::test]
async fn a_hidden_step_is_as_old_as_its_attempt_and_not_as_its_crash() {
    let open =
        |idem: &Idempotency, outside: &Outside| app!(idem, outside, [forgets_soon], resume[]);
    let store = MemoryStore::new();
    let faulty = Faulty::over(&AnyStore::new(store.clone()));
    let hanging = Outside::with(&[("payout", Never)]);
    let app: Router = open(&Idempotency::builder(faulty.clone()).build(), &hanging);
    tokio::spawn(async move { ask(&app, "/forgets_soon", "k").await });
    hanging.called("payout").await;
    sleep(Duration::from_secs(1)).await;
    faulty.cut_off();
    let app = open(&Idempotency::builder(store).build(), &Outside::default());
    ask(&app, "/forgets_soon", "k")
        .await
        .is("500 outcome_unknown");
}

#[tokio::test(start_paused = true)]
async fn a_decline_after_a_crash_in_its_step_is_not_trusted() {
    let store = MemoryStore::new();
    die_in(&store, "payout", "/reruns", open_plain).await;
    sleep(Duration::from_mins(1)).await;
    let (idem, outside) = (
        Idempotency::builder(store).build(),
        Outside::with(&[("payout", Status(409))]),
    );
    ask(&open_plain(&idem, &outside), "/reruns", "k")
        .await
        .is("409");
    assert_books(books(&idem, "k").await, Unknown, &[("payout", InDoubt)]);
}

#[idempotent(scope = global, on_crash = resume)]
async fn checks_and_calls(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    outside.call("check", String::new()).await?;
    let same = outside.clone();
    let charge = attempt.call("charge", |key| outside.call("charge", key));
    charge
        .undo(move |key, _| same.call("refund", key))
        .await
        .map(drop)
}

#[idempotent(scope = global, on_crash = resume)]
async fn checks_and_steps(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    outside.call("check", String::new()).await?;
    let same = outside.clone();
    attempt.undo("refund", move |_| same.call("refund", String::new()))?;
    let charge = async {
        outside
            .call("charge", attempt.downstream_key("charge"))
            .await
    };
    attempt.step("charge", charge).await.map(drop)
}

#[idempotent(scope = global, on_crash = rerun)]
async fn checks_and_has_no_undo(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    outside.call("check", String::new()).await?;
    let charge = outside.call("charge", attempt.downstream_key("charge"));
    attempt.step("charge", charge).await.map(drop)
}

#[idempotent(scope = global, on_crash = rerun)]
async fn checks_and_has_no_steps(State(outside): State<Outside>) -> Handled {
    outside.call("check", String::new()).await?;
    outside.call("charge", String::new()).await.map(drop)
}

#[tokio::test(start_paused = true)]
async fn a_failure_before_any_step_does_not_explain_a_crash() {
    let open = |idem: &Idempotency, outside: &Outside| app!(idem, outside, [checks_and_has_no_undo, checks_and_has_no_steps], resume[]);
    let unrecorded = [("(unrecorded step)", InDoubt)];
    for (path, status, state, effects) in [
        ("/checks_and_has_no_undo", 403, Unknown, &unrecorded[..]),
        ("/checks_and_has_no_undo", 503, Unknown, &unrecorded),
        ("/checks_and_has_no_steps", 403, Failed, &[]),
    ] {
        let store = MemoryStore::new();
        die_in(&store, "charge", path, open).await;
        sleep(Duration::from_mins(1)).await;
        let idem = Idempotency::builder(store).build();
        let outside = Outside::with(&[("check", Status(status))]);
        let app: Router = open(&idem, &outside);
        ask(&app, path, "k").await.is(&status.to_string());
        sleep(HOUR / 3).await;
        assert_books(books(&idem, "k").await, state, effects);
        outside.mend("check");
        ask(&app, path, "k").await.is("200");
    }
}

#[tokio::test(start_paused = true)]
async fn a_check_that_now_refuses_cannot_hide_the_charge_that_a_process_died_in() {
    let open = |idem: &Idempotency, outside: &Outside| app!(idem, outside, [], resume[checks_and_calls, checks_and_steps]);
    for path in ["/checks_and_calls", "/checks_and_steps"] {
        let store = MemoryStore::new();
        die_in(&store, "charge", path, open).await;
        let (idem, outside) = (
            Idempotency::builder(store).build(),
            Outside::with(&[("check", Status(403))]),
        );
        let _app: Router = open(&idem, &outside);
        sleep(Duration::from_mins(1)).await;
        assert_eq!(given_up(&idem, "k").await, Some(Ended::UndoMissing));

        // Once the check is out of the way, the search gets to the refund.
        outside.mend("check");
        idem.admin().retry(id(&idem, "k")).await.unwrap();
        completed(&idem, "k").await;
        assert_eq!(
            (outside.keys("refund").len(), outside.keys("charge").len()),
            (1, 0)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn after_a_release_a_decline_is_trusted_and_an_old_crash_stops_no_step() {
    let store = MemoryStore::new();
    die_in(&store, "payout", "/reruns", open_plain).await;
    advance(HOUR * 24).await;
    let (idem, outside) = (
        Idempotency::builder(store).build(),
        Outside::with(&[("payout", Status(504))]),
    );
    let app = open_plain(&idem, &outside);
    for status in [504, 402] {
        idem.admin().release(id(&idem, "k")).await.unwrap();
        outside.set("payout", Status(status));
        ask(&app, "/reruns", "k").await.is(&status.to_string());
    }
    assert_books(books(&idem, "k").await, Failed, &[]);
}

#[idempotent(scope = global, on_crash = resume, on_give_up = undo, ttl = "1m")]
async fn ends_with_an_order(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    let same = outside.clone();
    let charge = attempt.call("charge", |key| outside.call("charge", key));
    charge.undo(move |key, _| same.call("refund", key)).await?;
    attempt
        .call("order", |key| outside.call("order", key))
        .await?;
    // The result is saved meanwhile.
    sleep(Duration::from_secs(1)).await;
    outside.call("respond", String::new()).await.map(drop)
}

#[tokio::test(start_paused = true)]
async fn a_request_that_crashed_after_its_last_effect_can_still_be_finished() {
    let open =
        |idem: &Idempotency, outside: &Outside| app!(idem, outside, [], resume[ends_with_an_order]);
    let store = MemoryStore::new();
    die_in(&store, "respond", "/ends_with_an_order", open).await;
    sleep(Duration::from_mins(2)).await;
    let (idem, outside) = (Idempotency::builder(store).build(), Outside::default());
    let app: Router = open(&idem, &outside);
    sleep(Duration::from_secs(5)).await;
    assert_eq!(given_up(&idem, "k").await, Some(Ended::Crashed));
    idem.admin().retry(id(&idem, "k")).await.unwrap();
    completed(&idem, "k").await;
    ask(&app, "/ends_with_an_order", "k")
        .await
        .is("200 replayed");
}

/// Has the record of the key say that an earlier release, which kept no books, began it.
async fn backdate(store: &MemoryStore) {
    let id = id(&Idempotency::memory(), "k");
    let Stored {
        record, remaining, ..
    } = store.read(id).await.unwrap().unwrap();
    let bytes = hex::encode(record.as_bytes()).replacen(&hex::encode(b"\x02\x02it"), "0000", 1);
    let older = Record::from_bytes(&hex::decode(bytes).unwrap());
    assert_ne!(older, record);
    assert!(
        store
            .replace(id, record.revision(), &older, remaining)
            .await
            .unwrap()
    );
}

#[idempotent(scope = global, on_crash = rerun)]
async fn now_a_call(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    attempt
        .call("payout", |key| outside.call("payout", key))
        .await
        .map(drop)
}

#[tokio::test(start_paused = true)]
async fn a_step_that_an_earlier_release_died_in_is_not_repeated_too_late_as_a_call() {
    let store = MemoryStore::new();
    die_in(&store, "payout", "/reruns", open_plain).await;
    backdate(&store).await;
    advance(HOUR * 7).await;
    let (idem, outside) = (Idempotency::builder(store).build(), Outside::default());
    let app = Router::new().route("/reruns", post(now_a_call));
    let app = app.layer(idem.layer()).with_state(outside.clone());
    ask(&app, "/reruns", "k").await.is("500 outcome_unknown");
    assert!(outside.calls().is_empty());
}

#[idempotent(scope = global, on_crash = resume, on_give_up = undo)]
async fn holds_and_charges(State(outside): State<Outside>, attempt: Attempt) -> Handled {
    // Its record does not say that this is an effect, as that of an earlier release would not.
    attempt
        .step("hold", outside.call("hold", String::new()))
        .await?;
    let same = outside.clone();
    attempt.undo("put back", move |_| same.call("put back", String::new()))?;
    pay_out(&outside, &attempt).await
}

#[tokio::test(start_paused = true)]
async fn the_undo_of_a_step_that_an_earlier_release_saved_does_not_count_for_the_next() {
    let open =
        |idem: &Idempotency, outside: &Outside| app!(idem, outside, [], resume[holds_and_charges]);
    let store = MemoryStore::new();
    die_in(&store, "payout", "/holds_and_charges", open).await;
    backdate(&store).await;
    let (idem, outside) = (
        Idempotency::builder(store).build(),
        Outside::with(&[("payout", Status(504))]),
    );
    let _app: Router = open(&idem, &outside);
    all_tries().await;
    assert_eq!(books(&idem, "k").await.0, Unknown);
}
