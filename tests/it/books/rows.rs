//! A `step_in` as an effect, with its undo.

use std::{sync::Arc, time::Duration};

use axum::{Router, extract::State, http::StatusCode};
use futures_util::future::join_all;
use idem_runtime::{
    Attempt, Idempotency,
    admin::{
        EffectState::Done,
        Ended,
        State::{Failed, Unknown, Waiting},
    },
    idempotent,
    store::{AnyStore, MemoryStore},
};
use idem_tests::{Faulty, Postgres, until};
use sqlx::{PgConnection, PgPool};
use tokio::time::sleep;

use super::{
    Answer::{Never, Status},
    Outside, app, assert_books, books,
};
use crate::{
    support::{becomes, count, id, state},
    undo::{ask, completed, given_up},
};

type Handled = Result<(), StatusCode>;

const STOCK: i32 = 1000;

#[derive(Clone)]
struct Shop {
    db: PgPool,
    outside: Outside,
    ttl: Duration,
    _server: Arc<Postgres>,
}

impl Shop {
    async fn new(outside: Outside) -> Self {
        let server = Postgres::start(&[]).await;
        let db = PgPool::connect(&server.url()).await.unwrap();
        let create = "CREATE TABLE stock AS SELECT 1000 AS free";
        sqlx::query(create).execute(&db).await.unwrap();
        let ttl = Duration::from_hours(24);
        Self {
            db,
            outside,
            ttl,
            _server: server.into(),
        }
    }

    async fn taken(&self) -> i32 {
        let free = sqlx::query_scalar::<_, i32>("SELECT free FROM stock");
        STOCK - free.fetch_one(&self.db).await.unwrap()
    }

    /// A new process, with a store of its own.
    fn open(&self) -> (Idempotency, Router) {
        let idem = Idempotency::memory();
        let app = self.routes(&idem);
        (idem, app)
    }

    fn routes(&self, idem: &Idempotency) -> Router {
        app!(idem, self, [reads, reruns], resume[checkout, beside_a_check, free_beside_a_check, late_branch])
    }

    async fn reserve(&self, attempt: &Attempt) -> Handled {
        let reserve = attempt.step_in("reserve", &self.db, async |tx| take(tx, 1).await);
        reserve
            .undo(async |tx, taken| take(tx, -taken).await)
            .await
            .map(drop)
    }

    async fn reserve_with_free_undo(&self, attempt: &Attempt) -> Handled {
        attempt
            .step_in("reserve", &self.db, async |tx| take(tx, 1).await)
            .await?;
        let db = self.db.clone();
        Ok(attempt.undo("put back", async move |attempt| {
            attempt
                .step_in("release", &db, async |tx| take(tx, -1).await)
                .await
        })?)
    }
}

async fn take(tx: &mut PgConnection, units: i32) -> Result<i32, StatusCode> {
    let update = sqlx::query("UPDATE stock SET free = free - $1").bind(units);
    update
        .execute(tx)
        .await
        .or(Err(StatusCode::SERVICE_UNAVAILABLE))?;
    Ok(units)
}

#[idempotent(scope = global, on_crash = resume, on_give_up = undo)]
async fn checkout(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    shop.reserve(&attempt).await?;
    let outside = shop.outside.clone();
    let charge = attempt.call("charge", |key| shop.outside.call("charge", key));
    charge
        .undo(move |key, _| outside.call("refund", key))
        .await?;
    shop.outside.call("check", String::new()).await.map(drop)
}

/// It refuses within 20 ms, and so at any point of a reservation.
async fn fraud(attempt: &Attempt) -> Handled {
    let check = async {
        sleep(Duration::from_micros(fastrand::u64(..20_000))).await;
        Err(StatusCode::FORBIDDEN)
    };
    attempt.step("fraud", check).await
}

#[idempotent(scope = global, on_crash = resume)]
async fn beside_a_check(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    tokio::try_join!(shop.reserve(&attempt), fraud(&attempt)).map(drop)
}

#[idempotent(scope = global, on_crash = resume)]
async fn free_beside_a_check(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    tokio::try_join!(shop.reserve_with_free_undo(&attempt), fraud(&attempt)).map(drop)
}

#[tokio::test]
async fn a_refusal_beside_a_reservation_leaves_no_stock_taken() {
    fastrand::seed(1);
    let shop = Shop::new(Outside::default()).await;
    let (idem, app) = shop.open();
    for path in ["/beside_a_check", "/free_beside_a_check"] {
        for batch in 0..25 {
            let refused = async |key| {
                ask(&app, path, &format!("{path} {batch} {key}"))
                    .await
                    .is("403")
            };
            join_all((0..4).map(refused)).await;
        }
    }
    until("all stock is back", async || {
        shop.taken().await == 0 && count(&idem, Waiting).await == 0
    })
    .await;
    assert_eq!(count(&idem, Unknown).await, 0);
}

#[idempotent(scope = global, on_crash = resume, on_give_up = undo, ttl = "1s")]
async fn late_branch(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    let reserve = async {
        sleep(Duration::from_millis(50)).await;
        shop.reserve_with_free_undo(&attempt).await?;
        sleep(Duration::from_millis(50)).await;
        let outside = shop.outside.clone();
        attempt.undo("apologise", move |_| outside.call("sorry", String::new()))?;
        shop.outside.call("reserved", String::new()).await
    };
    let check = async {
        shop.outside.called("reserved").await;
        Err::<(), _>(StatusCode::SERVICE_UNAVAILABLE)
    };
    tokio::try_join!(attempt.step("check", check), reserve).map(drop)
}

#[tokio::test]
async fn a_search_for_undos_waits_for_a_branch_that_awaits_something_else_first() {
    let shop = Shop::new(Outside::default()).await;
    let (idem, app) = shop.open();
    ask(&app, "/late_branch", "k").await.is("503");
    completed(&idem, "k").await;
    ask(&app, "/late_branch", "k").await.is("410 replayed");
    assert_eq!(shop.outside.calls().last(), Some(&"sorry"));
    assert_eq!(shop.taken().await, 0);
}

#[tokio::test]
async fn the_rows_of_an_undone_request_say_so_when_the_store_has_lost_it() {
    let shop = Shop::new(Outside::with(&[("check", Status(422))])).await;
    ask(&shop.open().1, "/checkout", "k").await.is("422");
    shop.outside.mend("check");

    let (_, app) = shop.open();
    ask(&app, "/checkout", "k").await.is("410");
    ask(&app, "/checkout", "k").await.is("410 replayed");
    assert_eq!(shop.taken().await, 0);
    assert_eq!(shop.outside.calls(), ["charge", "check", "refund"]);
}

#[tokio::test]
async fn a_request_that_was_lost_halfway_back_is_an_operators_case() {
    let shop = Shop::new(Outside::with(&[("check", Status(422)), ("refund", Never)])).await;
    let (_, app) = shop.open();
    tokio::spawn(async move { ask(&app, "/checkout", "k").await });
    shop.outside.called("refund").await;
    shop.outside.mend("check");

    let (idem, app) = shop.open();
    ask(&app, "/checkout", "k").await.is("500 outcome_unknown");
    assert_eq!(given_up(&idem, "k").await, Some(Ended::RecordLost));
    idem.admin().undo(id(&idem, "k")).await.unwrap();
    assert_eq!(given_up(&idem, "k").await, Some(Ended::RecordLost));
    assert_eq!(shop.taken().await, 1);
    assert_eq!(shop.outside.calls(), ["charge", "check", "refund"]);
}

#[idempotent(scope = global)]
async fn reads(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    let look = async |tx: &mut PgConnection| {
        let free = sqlx::query_scalar::<_, i32>("SELECT free FROM stock");
        free.fetch_one(tx)
            .await
            .or(Err(StatusCode::SERVICE_UNAVAILABLE))
    };
    attempt.step_in("look", &shop.db, look).await?;
    shop.outside.call("check", String::new()).await?;
    attempt
        .step_in("reserve", &shop.db, async |tx| take(tx, 1).await)
        .await?;
    Err(StatusCode::CONFLICT)
}

#[tokio::test]
async fn only_a_step_in_that_writes_is_an_effect() {
    let shop = Shop::new(Outside::with(&[("check", Status(422))])).await;
    // The second store finds the row.
    for _ in 0..2 {
        let (idem, app) = shop.open();
        ask(&app, "/reads", "k").await.is("422");
        assert_books(books(&idem, "k").await, Failed, &[]);
    }
    shop.outside.mend("check");
    let (idem, app) = shop.open();
    ask(&app, "/reads", "k").await.is("409");
    assert_books(books(&idem, "k").await, Unknown, &[("reserve", Done)]);
}

#[idempotent(scope = global, on_crash = rerun, ttl = shop.ttl, lease = "1s")]
async fn reruns(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    attempt
        .step_in("reserve", &shop.db, async |tx| take(tx, 1).await)
        .await?;
    shop.outside.call("check", String::new()).await.map(drop)
}

#[tokio::test]
async fn a_row_still_counts_after_a_release_has_raised_the_ttl() {
    let shop = Shop::new(Outside::default()).await;
    let store = MemoryStore::new();
    let faulty = Faulty::over(&AnyStore::new(store.clone()));
    let before = Shop {
        ttl: Duration::from_millis(300),
        outside: Outside::with(&[("check", Never)]),
        ..shop.clone()
    };
    // The store hears that the step begins, and no more.
    let mut lock = shop.db.begin().await.unwrap();
    sqlx::query("LOCK stock").execute(&mut *lock).await.unwrap();
    let idem = Idempotency::builder(store).build();
    let app = before.routes(&Idempotency::builder(faulty.clone()).build());
    tokio::spawn(async move { ask(&app, "/reruns", "k").await });
    until("the step is on record", async || {
        state(&idem, "k").await.is_some() && !books(&idem, "k").await.1.is_empty()
    })
    .await;
    faulty.cut_off();
    lock.rollback().await.unwrap();
    before.outside.called("check").await;
    let expired = "SELECT expires_at < date_part('epoch', now()) * 1000 - 500 FROM idem_steps";
    until("its row has expired", async || {
        sqlx::query_scalar(expired)
            .fetch_one(&shop.db)
            .await
            .unwrap()
    })
    .await;
    becomes(&idem, "k", Some(Unknown)).await;

    ask(&shop.routes(&idem), "/reruns", "k").await.is("200");
    assert_eq!(shop.taken().await, 1);
}

/// It would come back as `Few`.
#[derive(serde::Serialize, serde::Deserialize)]
#[serde(untagged)]
enum Units {
    Few(i8),
    Many(i32),
}

#[idempotent(scope = global, on_crash = resume)]
async fn cannot_be_undone(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    let reserve = attempt.step_in("reserve", &shop.db, async |tx| {
        take(tx, 1).await.map(Units::Many)
    });
    reserve
        .undo(async |tx, _| take(tx, -1).await)
        .await
        .map(drop)
}

#[tokio::test]
async fn a_step_in_whose_undo_could_not_have_its_result_is_rolled_back() {
    let (shop, idem) = (Shop::new(Outside::default()).await, Idempotency::memory());
    let app = app!(idem, shop, [], resume[cannot_be_undone]);
    ask(&app, "/cannot_be_undone", "k").await.is("500");
    assert_eq!(shop.taken().await, 0);
}

/// Its commit fails.
#[idempotent(scope = global, on_crash = resume, optional)]
async fn orders_twice(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    shop.reserve(&attempt).await?;
    let order = attempt.step_in("order", &shop.db, async |tx| {
        let twice = "CREATE TABLE orders (id int UNIQUE INITIALLY DEFERRED); INSERT INTO orders VALUES (1), (1)";
        sqlx::Executor::execute(tx, twice).await.unwrap();
        tracing::info!("inside the order");
        Ok(())
    });
    order.undo(async |tx, ()| take(tx, 100).await).await
}

#[tokio::test]
async fn with_no_key_a_commit_that_fails_keeps_no_other_undo_from_running() {
    let (shop, idem) = (Shop::new(Outside::default()).await, Idempotency::memory());
    let logs = idem_tests::Logs::capture();
    let app = app!(idem, shop, [], resume[orders_twice]);
    ask(&app, "/orders_twice", "").await.is("503");
    assert_eq!(shop.taken().await, 0);
    let span = r#"effect{effect="order" kind="step_in"}"#;
    assert_eq!(logs.count("INFO", &[span, "inside the order"]), 1);
}

/// A later release has changed the type of its last two results.
#[idempotent(scope = global, on_crash = resume, lease = "1s")]
async fn changes_its_types(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    async fn sell<T>(shop: &Shop, attempt: &Attempt) -> Handled
    where
        T: Default + serde::Serialize + serde::de::DeserializeOwned + Send + 'static,
    {
        let outside = shop.outside.clone();
        let charge = attempt.call("charge", async |key| {
            shop.outside.call("charge", key).await.map(|_| T::default())
        });
        let charge = charge.undo(move |key, _| outside.call("refund", key));
        let reserve = attempt.step_in("reserve", &shop.db, async |tx| {
            take(tx, 1).await.map(|_| T::default())
        });
        let reserve = reserve.undo(async |tx, _| take(tx, -1).await);
        let (charged, reserved) = (charge.await, reserve.await);
        charged.and(reserved)?;
        Err(StatusCode::SERVICE_UNAVAILABLE)
    }
    match attempt.number() {
        1 => sell::<u8>(&shop, &attempt).await,
        _ => sell::<String>(&shop, &attempt).await,
    }
}

#[tokio::test]
async fn an_operator_gets_past_results_that_no_longer_decode() {
    let (shop, idem) = (Shop::new(Outside::default()).await, Idempotency::memory());
    let logs = idem_tests::Logs::capture();
    let app = app!(idem, shop, [], resume[changes_its_types]);
    ask(&app, "/changes_its_types", "k").await.is("503");
    let (admin, id) = (idem.admin(), id(&idem, "k"));
    idem_tests::until("it is undone", async || admin.undo(id).await.is_ok()).await;
    let has_failed = async || logs.count("WARN", &["an undo failed", "reserve"]) > 0;
    idem_tests::until("the undo fails", has_failed).await;
    assert_eq!(shop.outside.calls(), ["charge"]);

    let force = async || idem.admin().force().undo(id).await.is_ok();
    idem_tests::until("it is forced", force).await;
    completed(&idem, "k").await;
    assert_eq!(shop.outside.calls(), ["charge", "refund"]);
    assert_eq!(shop.taken().await, 1);
    assert_eq!(logs.count("ERROR", &["its writes stand", "reserve"]), 1);
}
