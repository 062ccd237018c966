//! Each handler here works until something crashes, and an ordinary assertion finds that out.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering::SeqCst},
};

use axum::{Json, extract::State, http::StatusCode};
use idem_runtime::{Attempt, idempotent, testing::crashes};
use idem_tests::{
    Backend, Kind,
    shop::{ORDERS, sql},
};
use serde::{Deserialize, Serialize};

use super::{World, fresh_id, request, routes};

type Done = Result<(), StatusCode>;

/// Makes a test that `$handler` passes with no crash, and first breaks `$holds` in the crash
/// `$first`.
macro_rules! caught {
    ($handler:ident, |$world:ident| $holds:expr, $first:literal) => {
        mod $handler {
            use super::{$handler as handler, *};

            #[tokio::test]
            async fn is_caught() {
                for crash in crashes() {
                    let $world = World::default();
                    let response = crash.run(routes!(resume handler, $world), request()).await;
                    if !(response.status() == StatusCode::OK && $holds) {
                        return assert!(crash.to_string().ends_with($first));
                    }
                }
                panic!("every turn passed");
            }
        }
    };
}

async fn charge(world: &World, attempt: &Attempt) -> Result<String, StatusCode> {
    attempt
        .step(
            "charge",
            world.call("charge", &attempt.downstream_key("charge")),
        )
        .await
}

#[idempotent(scope = global, on_crash = resume)]
async fn an_effect_outside_a_step(State(world): State<World>, attempt: Attempt) -> Done {
    charge(&world, &attempt).await?;
    world.call_with_no_key("mail").await.map(drop)
}
caught!(
    an_effect_outside_a_step,
    |world| world.count("mail") == 1,
    r#"after step "charge" was saved; the process was only paused, and carried on after another had finished"#
);

#[idempotent(scope = global, on_crash = resume)]
async fn a_step_with_no_downstream_key(State(world): State<World>, attempt: Attempt) -> Done {
    attempt
        .step("charge", world.call_with_no_key("charge"))
        .await
        .map(drop)
}
caught!(
    a_step_with_no_downstream_key,
    |world| world.count("charge") == 1,
    r#"before step "charge" ran; the process was only paused, and carried on after another had finished"#
);

#[idempotent(scope = global, on_crash = resume)]
async fn a_key_made_on_each_attempt(State(world): State<World>, attempt: Attempt) -> Done {
    let key = attempt.downstream_key(&format!("charge {}", attempt.number()));
    attempt
        .step("charge", world.call("charge", &key))
        .await
        .map(drop)
}
caught!(
    a_key_made_on_each_attempt,
    |world| world.count("charge") == 1,
    r#"before step "charge" ran; the process was only paused, and carried on after another had finished"#
);

#[idempotent(scope = global, on_crash = resume)]
async fn a_random_id_shared_by_two_steps(State(world): State<World>, attempt: Attempt) -> Done {
    let order = fresh_id();
    let paid_for = attempt
        .step("reserve", async { Ok::<_, StatusCode>(order.clone()) })
        .await?;
    let shipped = attempt
        .step("ship", async { Ok::<_, StatusCode>(order.clone()) })
        .await?;
    world
        .call("order", &paid_for)
        .await
        .and(world.call("order", &shipped).await)
        .map(drop)
}
caught!(
    a_random_id_shared_by_two_steps,
    |world| world.count("order") == 1,
    r#"after step "reserve" was saved; the client retried"#
);

#[idempotent(scope = global, on_crash = resume)]
async fn a_check_outside_a_step(State(world): State<World>, attempt: Attempt) -> Done {
    // The customer can afford one charge.
    if world.count("charge") > 0 {
        return Err(StatusCode::PAYMENT_REQUIRED);
    }
    charge(&world, &attempt).await.map(drop)
}

#[tokio::test]
#[should_panic = r#"half done, because of "charge""#]
async fn a_check_outside_a_step_needs_no_assertion() {
    for crash in crashes() {
        let world = World::default();
        crash
            .run(routes!(resume a_check_outside_a_step, world), request())
            .await;
    }
}

#[derive(Serialize, Deserialize)]
struct Cart {
    cents: u32,
    #[serde(default, skip_serializing)]
    coupon: u32,
}

#[idempotent(scope = global, on_crash = resume)]
async fn parameters_that_do_not_survive(
    State(world): State<World>,
    attempt: Attempt,
    Json(cart): Json<Cart>,
) -> Done {
    attempt
        .step(
            "charge",
            world.call("charge", &(cart.cents - cart.coupon).to_string()),
        )
        .await
        .map(drop)
}
caught!(
    parameters_that_do_not_survive,
    |world| world.keys("charge") == ["450".into()].into(),
    "after the key was claimed; the client was gone"
);

#[derive(Serialize, Deserialize)]
struct Receipt {
    #[serde(skip)]
    id: String,
}

#[idempotent(scope = global, on_crash = resume)]
async fn a_result_that_does_not_survive(State(world): State<World>, attempt: Attempt) -> Done {
    let receipt = attempt
        .step("charge", async {
            Ok::<_, StatusCode>(Receipt { id: "r-1".into() })
        })
        .await?;
    attempt
        .step("mail", world.call("mail", &receipt.id))
        .await
        .map(drop)
}
caught!(
    a_result_that_does_not_survive,
    |world| world.keys("mail") == ["r-1".into()].into(),
    r#"after step "charge" was saved; the client retried"#
);

#[idempotent(scope = global, on_crash = resume)]
async fn a_variable_set_inside_a_step(State(world): State<World>, attempt: Attempt) -> Done {
    let mut is_paid = false;
    let pay = async {
        is_paid = true;
        Ok::<_, StatusCode>(())
    };
    attempt.step("charge", pay).await?;
    if is_paid {
        attempt
            .step("ship", world.call("ship", &attempt.downstream_key("ship")))
            .await?;
    }
    Ok(())
}
caught!(
    a_variable_set_inside_a_step,
    |world| world.count("ship") == 1,
    r#"after step "charge" was saved; the client retried"#
);

#[idempotent(scope = global, on_crash = resume)]
async fn a_step_named_by_chance(State(world): State<World>, attempt: Attempt) -> Done {
    let name = format!("charge {}", fresh_id());
    attempt
        .step(&name, world.call("charge", &attempt.downstream_key(&name)))
        .await
        .map(drop)
}
caught!(
    a_step_named_by_chance,
    |world| world.count("charge") == 1,
    "; the process was only paused, and carried on after another had finished"
);

#[idempotent(scope = global, on_crash = rerun)]
async fn writes_beside_the_transaction(State(url): State<String>, attempt: Attempt) -> Done {
    let _unused = attempt.transaction::<sqlx::Postgres>().await?;
    sql(&url, "INSERT INTO orders VALUES ('', '')").await;
    Ok(())
}

#[tokio::test]
async fn a_write_beside_the_transaction_is_caught_in_its_table() {
    let Backend { url, store, .. } = &Backend::start(Kind::Postgres).await;
    sql(url, ORDERS).await;
    let mut caught = Vec::new();
    for crash in crashes() {
        crash
            .on(store.clone())
            .run(routes!(writes_beside_the_transaction, url), request())
            .await;
        if sql(url, "DELETE FROM orders RETURNING receipt").await.len() != 1 {
            caught.push(crash.to_string());
        }
    }
    assert!(
        caught.contains(&"before the transaction committed; the client retried".into()),
        "{caught:?}"
    );
}

/// A seat that is given back when this is dropped.
struct Seat(Arc<AtomicU32>);

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

#[idempotent(scope = global, on_crash = rerun)]
async fn cleans_up_in_drop(State(taken): State<Arc<AtomicU32>>, attempt: Attempt) -> Done {
    taken.fetch_add(1, SeqCst);
    let _seat = Seat(taken);
    attempt.step("charge", async { Ok(()) }).await
}

#[tokio::test(start_paused = true)]
async fn a_process_that_dies_runs_no_destructor() {
    let mut caught = Vec::new();
    for crash in crashes() {
        let taken = Arc::<AtomicU32>::default();
        crash
            .run(routes!(cleans_up_in_drop, taken), request())
            .await;
        caught.extend((taken.load(SeqCst) != 0).then(|| crash.to_string()));
    }
    assert_eq!(caught[0], r#"before step "charge" ran; the client retried"#);
}
