//! Each planted bug here leaves money or stock gone, and the tester fails it with no assertion of
//! the test's. Beside them stand the handlers that put them right.

use std::{panic::AssertUnwindSafe, time::Duration};

use axum::{Router, extract::State, http::StatusCode};
use futures_util::FutureExt;
use idem_runtime::{
    Attempt, Idempotency, OnCrash, idempotent,
    testing::{Crash, Service, ServiceError, crashes},
};
use tokio::time::sleep;

use super::{World, request, routes};

type Done = Result<(), ServiceError>;

#[derive(Clone, Default)]
struct Shop {
    stock: Service,
    card: Service,
    courier: Service,
}

impl Shop {
    fn effects(&self) -> [usize; 3] {
        [&self.stock, &self.card, &self.courier].map(Service::effects)
    }
}

/// An effect that can be taken back, whether or not its answer comes.
async fn surely(attempt: &Attempt, name: &str, service: &Service) -> Done {
    let intent = format!("{name} intent");
    let create = attempt.call(&intent, |key| service.create(key, name));
    let id = create.needs_no_undo().await?;
    let same = service.clone();
    let confirm = attempt.call(name, |key| service.confirm(key, id));
    confirm
        .undo(move |key, _| same.cancel(key, id))
        .await
        .map(drop)
}

/// As programs wrote an effect before there was `call`, with an undo that needs its result.
async fn hopefully(attempt: &Attempt, name: &'static str, service: &Service) -> Done {
    let key = attempt.downstream_key(name);
    let id = attempt.step(name, service.send(key, name)).await?;
    let (service, undo) = (service.clone(), format!("cancel {name}"));
    Ok(attempt.undo(&undo.clone(), async move |attempt| {
        attempt.call(&undo, |key| service.cancel(key, id)).await
    })?)
}

async fn fraud_check(attempt: &Attempt) -> Done {
    let check = async {
        sleep(Duration::from_millis(20)).await;
        Err(ServiceError::Refused)
    };
    attempt.step("fraud", check).await
}

/// Each turn that the tester fails, with what it says.
async fn failures(run: impl AsyncFn(&Crash)) -> Vec<(String, String)> {
    let mut failures = Vec::new();
    for crash in crashes() {
        if let Err(panic) = AssertUnwindSafe(run(&crash)).catch_unwind().await {
            failures.push((crash.to_string(), *panic.downcast().unwrap()));
        }
    }
    failures
}

async fn failures_of(
    shop: fn() -> Shop,
    open: fn(&Idempotency, &Shop) -> Router,
) -> Vec<(String, String)> {
    failures(async |crash| {
        let shop = shop();
        crash.run(|idem| open(idem, &shop), request()).await;
    })
    .await
}

#[track_caller]
fn assert_fails(failures: &[(String, String)], turn: &str, effect: &str, cure: &str) {
    let is_it = |(crash, said): &(String, String)| {
        crash.contains(turn)
            && said.contains(&format!("half done, because of {effect:?}"))
            && said.contains(cure)
    };
    assert!(
        failures.iter().any(is_it),
        "{turn} is not among {failures:#?}"
    );
}

macro_rules! open {
    ($handler:ident) => {
        |idem, shop| {
            let routes: &dyn Fn(&Idempotency) -> Router = &routes!(resume $handler, shop);
            routes(idem)
        }
    };
}

#[idempotent(scope = global, on_crash = resume, on_give_up = undo)]
async fn checkout(State(shop): State<Shop>, attempt: Attempt) -> Done {
    tokio::try_join!(
        surely(&attempt, "hold", &shop.stock),
        surely(&attempt, "charge", &shop.card)
    )?;
    surely(&attempt, "ship", &shop.courier).await
}

#[tokio::test(start_paused = true)]
async fn a_right_checkout_ends_sold_or_taken_back_in_every_turn() {
    let mut turns = Vec::new();
    for refuser in 0..4 {
        for crash in crashes() {
            let [stock, card, courier] = [0, 1, 2].map(|it| {
                if it == refuser {
                    Service::refusing()
                } else {
                    Service::new()
                }
            });
            let shop = Shop {
                stock,
                card,
                courier,
            };
            let response = crash.run(routes!(resume checkout, shop), request()).await;
            let sold = usize::from(response.status().is_success());
            assert_eq!(shop.effects(), [sold; 3]);
            turns.push((crash.to_string(), response.status().as_u16()));
        }
    }
    for (turn, status) in [
        (
            r#"step "charge" ran, but the answer was lost; the client retried"#,
            200,
        ),
        (
            r#"step "charge" ran, and all its answers were lost; the client was gone"#,
            410,
        ),
        (
            r#"step "charge" ran, and its service answered 500; the client was gone"#,
            410,
        ),
        (
            r#"step "charge" ran, and its result could not be saved; the client was gone"#,
            410,
        ),
        (
            r#"after step "charge" ran, before it was saved; the client retried after its service had forgotten the key"#,
            410,
        ),
        (r#"step "hold" ran, and its answer was slow"#, 402),
    ] {
        assert!(
            turns.contains(&(turn.into(), status)),
            "{turn} with {status}"
        );
    }
}

#[idempotent(scope = global, on_crash = resume)]
async fn refusal_beside_a_hold(State(shop): State<Shop>, attempt: Attempt) -> Done {
    tokio::try_join!(
        hopefully(&attempt, "hold", &shop.stock),
        fraud_check(&attempt)
    )
    .map(drop)
}

#[tokio::test(start_paused = true)]
async fn a_refusal_beside_a_step_whose_undo_comes_after_it() {
    let failures = failures_of(Shop::default, open!(refusal_beside_a_hold)).await;
    assert_fails(&failures, "its answer was slow", "hold", "`.undo(..)`");
}

#[idempotent(scope = global, on_crash = resume, on_give_up = undo)]
async fn refusal_beside_a_late_branch(State(shop): State<Shop>, attempt: Attempt) -> Done {
    let late = async {
        sleep(Duration::from_millis(5)).await;
        surely(&attempt, "hold", &shop.stock).await
    };
    tokio::try_join!(fraud_check(&attempt), late).map(drop)
}

#[tokio::test(start_paused = true)]
async fn a_branch_that_awaits_something_else_first_is_undone_in_every_turn() {
    for crash in crashes() {
        let shop = Shop::default();
        crash
            .run(
                routes!(resume refusal_beside_a_late_branch, shop),
                request(),
            )
            .await;
        assert_eq!(shop.effects(), [0; 3]);
    }
}

#[idempotent(scope = global, on_crash = resume)]
async fn no_refund(State(shop): State<Shop>, attempt: Attempt) -> Done {
    attempt
        .call("charge", |key| shop.card.send(key, 500))
        .await?;
    attempt
        .call("ship", |key| shop.courier.send(key, ()))
        .await
        .map(drop)
}

#[tokio::test(start_paused = true)]
async fn a_courier_that_refuses_after_a_charge_with_no_undo() {
    let refusing = || Shop {
        courier: Service::refusing(),
        ..Shop::default()
    };
    let failures = failures_of(refusing, open!(no_refund)).await;
    assert_fails(&failures, "with no crash", "charge", "`.needs_no_undo()`");
}

#[idempotent(scope = global, on_crash = resume, on_give_up = undo)]
async fn refund_comes_after(State(shop): State<Shop>, attempt: Attempt) -> Done {
    surely(&attempt, "hold", &shop.stock).await?;
    hopefully(&attempt, "charge", &shop.card).await
}

#[tokio::test(start_paused = true)]
async fn a_charge_that_never_gets_to_the_undo_after_it() {
    let failures = failures_of(Shop::default, open!(refund_comes_after)).await;
    for turn in [
        "all its answers were lost",
        "answered 500",
        "could not be saved",
    ] {
        assert_fails(&failures, turn, "charge", "must come before");
    }
    assert_fails(
        &failures,
        "had forgotten the key",
        "charge",
        "expect_half_done",
    );
    assert_eq!(failures.len(), 4);
}

/// The check stands for one that a later release has added.
#[idempotent(scope = global, on_crash = resume, on_give_up = undo)]
async fn check_before_the_charge(State(shop): State<Shop>, attempt: Attempt) -> Done {
    if attempt.number() > 1 {
        return Err(ServiceError::Refused);
    }
    surely(&attempt, "charge", &shop.card).await
}

#[tokio::test(start_paused = true)]
async fn a_check_that_keeps_a_later_attempt_from_the_refund() {
    let failures = failures_of(Shop::default, open!(check_before_the_charge)).await;
    let turn = r#"after step "charge" ran, before it was saved; the client was gone"#;
    assert_fails(&failures, turn, "charge", "keep checks inside steps");
}

#[idempotent(scope = global, on_crash = resume)]
async fn timeout_taken_for_a_decline(
    State(world): State<World>,
    attempt: Attempt,
) -> Result<(), StatusCode> {
    let charge = attempt.call("charge", async |key| world.call("charge", &key).await);
    charge.await.map(drop).or(Err(StatusCode::PAYMENT_REQUIRED))
}

#[tokio::test(start_paused = true)]
async fn a_timeout_that_is_taken_for_a_decline() {
    let failures = failures(async |crash| {
        let world = World::default();
        crash
            .run(
                routes!(resume timeout_taken_for_a_decline, world),
                request(),
            )
            .await;
    });
    let turn = "but the answer was lost; the client was gone";
    assert_fails(&failures.await, turn, "charge", "`.undo(..)`");
}

#[idempotent(scope = global, on_crash = resume, on_give_up = undo)]
async fn every_error_is_a_decline(State(shop): State<Shop>, attempt: Attempt) -> Done {
    let create = attempt.call("intent", |key| shop.card.create(key, 500));
    let (id, card) = (create.needs_no_undo().await?, shop.card.clone());
    let charge = attempt.call("charge", |key| shop.card.confirm(key, id));
    let charged = charge.undo(move |key, _| card.cancel(key, id)).await;
    charged.map(drop).or(Err(ServiceError::Refused))
}

#[tokio::test(start_paused = true)]
async fn an_undo_does_not_put_that_right() {
    let failures = failures_of(Shop::default, open!(every_error_is_a_decline)).await;
    assert_fails(&failures, "the answer was lost", "charge", "with a 5xx");
}

#[idempotent(scope = global, on_crash = resume)]
async fn check_before_a_plain_step(State(shop): State<Shop>, attempt: Attempt) -> Done {
    if attempt.number() > 1 {
        return Err(ServiceError::Refused);
    }
    hopefully(&attempt, "charge", &shop.card).await
}

#[tokio::test(start_paused = true)]
async fn a_check_that_hides_a_charge_of_which_the_record_says_nothing() {
    let failures = failures_of(Shop::default, open!(check_before_a_plain_step)).await;
    let turn = r#"after step "charge" ran, before it was saved; the client was gone"#;
    assert_fails(&failures, turn, "charge", "keep checks inside steps");
}

#[idempotent(scope = global)]
async fn courier_is_busy(State(shop): State<Shop>, attempt: Attempt) -> Result<(), StatusCode> {
    let charge = attempt.call("charge", |key| shop.card.send(key, 500));
    charge.await?;
    Err(StatusCode::TOO_MANY_REQUESTS)
}

#[tokio::test(start_paused = true)]
#[should_panic = r#"half done, because of "charge""#]
async fn a_429_after_a_charge_needs_no_crash() {
    let (first, shop) = (crashes().next().unwrap(), Shop::default());
    first.run(routes!(courier_is_busy, shop), request()).await;
}

#[idempotent(scope = global, on_crash = resume)]
async fn undo_always_fails(State(_): State<Shop>, attempt: Attempt) -> Done {
    attempt.step("hold", async { Done::Ok(()) }).await?;
    attempt.undo("put back", async |_| Done::Err(ServiceError::Failed))?;
    Err(ServiceError::Refused)
}

#[tokio::test(start_paused = true)]
#[should_panic = r#"half done, because of "put back""#]
async fn an_undo_that_never_succeeds_and_is_for_no_known_effect() {
    let (first, shop) = (crashes().next().unwrap(), Shop::default());
    first
        .run(routes!(resume undo_always_fails, shop), request())
        .await;
}

/// Returns how often it has paid.
async fn pay_out(crash: &Crash, downstream_ttl: Duration) -> usize {
    let bank = Service::new();
    let deliver = async |idem: &Idempotency| {
        let bank = bank.clone();
        let job =
            async move |attempt: Attempt| attempt.call("payout", |key| bank.send(key, 500)).await;
        let job = idem.once("payouts", "m-1", &(), job);
        job.on_crash(OnCrash::Rerun)
            .downstream_ttl(downstream_ttl)
            .await
    };
    _ = crash.run_job(deliver).await;
    bank.effects()
}

#[tokio::test(start_paused = true)]
async fn a_payout_is_never_paid_twice_and_its_test_must_expect_an_operator() {
    let hour = Duration::from_hours(1);
    let failures = failures(async |crash| _ = pay_out(crash, hour).await).await;
    assert_fails(
        &failures,
        "had forgotten the key",
        "payout",
        r#"expect_half_done("payout")"#,
    );

    let mut half_done = 0;
    for crash in crashes().expect_half_done("payout") {
        assert_eq!(pay_out(&crash, hour).await, 1);
        half_done += usize::from(crash.is_half_done());
    }
    assert_eq!(half_done, failures.len());
}

#[tokio::test(start_paused = true)]
#[should_panic = r#"half done, because of "ship""#]
async fn expecting_one_effect_hides_no_other() {
    for crash in crashes().expect_half_done("charge") {
        let shop = Shop::default();
        crash.run(routes!(resume no_refund, shop), request()).await;
    }
}

#[tokio::test]
async fn the_mock_is_as_unkind_as_a_real_gateway() {
    let (card, key) = (Service::new(), String::from);
    let id = card.create(key("a"), 500).await.unwrap();
    assert_eq!(card.create(key("a"), 500).await.unwrap(), id);
    assert!(matches!(
        card.create(key("a"), 600).await,
        Err(ServiceError::Invalid)
    ));
    assert_eq!(card.effects(), 0);
    card.confirm(key("b"), id).await.unwrap();
    assert!(matches!(
        card.confirm(key("c"), id).await,
        Err(ServiceError::Invalid)
    ));
    assert_eq!(card.effects(), 1);

    // A refunded charge's key still replays its success, and a cancelled intent stays so.
    card.cancel(key("d"), id).await.unwrap();
    card.confirm(key("b"), id).await.unwrap();
    assert!(matches!(
        card.confirm(key("e"), id).await,
        Err(ServiceError::Refused)
    ));
    assert_eq!(card.effects(), 0);
}

#[idempotent(scope = global, on_crash = resume, on_give_up = undo)]
async fn probes(State((card, seen)): State<(Service, World)>, attempt: Attempt) -> Done {
    let paid = attempt
        .call("charge", |key| card.send(key, 500))
        .needs_no_undo()
        .await;
    let answer = paid
        .as_ref()
        .map_or_else(ToString::to_string, |_| "paid".into());
    _ = seen.call(&answer, "").await;
    paid.map(drop)
}

#[tokio::test(start_paused = true)]
async fn the_tester_has_the_mock_time_out_and_keep_its_key_in_use() {
    for crash in crashes() {
        let state = (Service::new(), World::default());
        crash.run(routes!(resume probes, state), request()).await;
        let (turn, (card, seen)) = (crash.to_string(), state);
        let was_lost = turn.contains(r#""charge" ran, but the answer was lost"#);
        assert_eq!(
            seen.count("the key is in use"),
            usize::from(was_lost),
            "{turn}"
        );
        assert_eq!(card.effects(), 1);
    }
}

/// Its undo repeats the charge in order to learn its id, which works only while the key is
/// remembered.
#[idempotent(scope = global, on_crash = resume, on_give_up = undo)]
async fn replays_to_refund(State(shop): State<Shop>, attempt: Attempt) -> Done {
    let (card, charge) = (shop.card.clone(), attempt.downstream_key("charge"));
    let refund = async move |key, _| card.cancel(key, card.send(charge, 500).await?).await;
    attempt
        .call("charge", |key| shop.card.send(key, 500))
        .undo(refund)
        .await
        .map(drop)
}

#[tokio::test(start_paused = true)]
async fn an_undo_that_trusts_the_gateways_memory_keeps_the_money_once_that_forgets() {
    let mut kept = Vec::new();
    for crash in crashes().expect_half_done("charge") {
        let shop = Shop::default();
        let response = crash
            .run(routes!(resume replays_to_refund, shop), request())
            .await;
        if response.status() == StatusCode::GONE && shop.card.effects() > 0 {
            kept.push(crash.to_string());
        }
    }
    assert!(
        matches!(&kept[..], [turn] if turn.contains("had forgotten the key")),
        "{kept:?}"
    );
}
