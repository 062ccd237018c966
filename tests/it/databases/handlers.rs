//! `step_in` in handlers, and beside the rest of an attempt.

use axum::{BoxError, Json, extract::State, http::StatusCode};
use idem_runtime::{
    Attempt, AttemptError, Idempotency, OnceError, idempotent,
    store::{AnyStore, MemoryStore, SqliteStore},
    testing::crashes,
};
use idem_tests::{Backend, Faulty, Kind, on_stores, shop::ORDERS};
use serde::{Deserialize, Serialize};
use sqlx::{PgPool, SqlitePool, sqlite::SqlitePoolOptions};

use super::{pool, receipts, with_orders, write_order};
use crate::crashes::{World, request, routes};

#[derive(Clone)]
struct Shop {
    db: PgPool,
    world: World,
    number: String,
}

#[derive(Serialize, Deserialize)]
struct Cart {
    cents: u64,
}

impl Shop {
    async fn write(
        &self,
        tx: &mut sqlx::PgConnection,
        what: &str,
        cart: &Cart,
    ) -> Result<String, StatusCode> {
        assert_eq!(cart.cents, 500);
        write_order(tx, &format!("{what} {}", self.number))
            .await
            .or(Err(StatusCode::SERVICE_UNAVAILABLE))
    }
}

#[idempotent(scope = global, on_crash = resume)]
async fn checkout(
    State(shop): State<Shop>,
    attempt: Attempt,
    Json(cart): Json<Cart>,
) -> Result<String, StatusCode> {
    let hold = attempt
        .step_in("reserve", &shop.db, async |tx| {
            shop.write(tx, "hold", &cart).await
        })
        .await?;
    attempt
        .step("charge", shop.world.call("charge", &hold))
        .await?;
    attempt
        .step_in("order", &shop.db, async |tx| {
            shop.write(tx, "order", &cart).await
        })
        .await
}

#[idempotent(scope = global, on_crash = resume)]
async fn in_a_plain_step(
    State(shop): State<Shop>,
    attempt: Attempt,
    Json(cart): Json<Cart>,
) -> Result<String, StatusCode> {
    attempt
        .step("reserve", async {
            shop.write(&mut shop.db.acquire().await.unwrap(), "hold", &cart)
                .await
        })
        .await
}

#[tokio::test]
async fn the_crash_tester_passes_a_checkout_and_fails_a_write_in_a_plain_step() {
    let (_postgres, url) = with_orders(&[]).await;
    let (db, mut stories) = (pool(&url, 5).await, Vec::new());
    let shop = || Shop {
        db: db.clone(),
        world: World::default(),
        number: fastrand::u64(..).to_string(),
    };
    let written =
        async |what, shop: &Shop| receipts(&url, &format!("{what} {}", shop.number)).await;
    for crash in crashes() {
        let shop = shop();
        let response = crash.run(routes!(resume checkout, shop), request()).await;
        assert_eq!(
            (
                written("hold", &shop).await.len(),
                shop.world.count("charge")
            ),
            (1, 1)
        );
        assert_eq!(
            written("order", &shop).await,
            [String::from_utf8_lossy(response.body())]
        );
        stories.push(format!("{crash:#}"));
    }
    for told in [
        r#"before step "order" committed; the process was only paused"#,
        r#"step "reserve" committed, but the answer was lost; the client was gone"#,
        r#"after step "reserve" ran, before it was saved; the client was gone"#,
        r#"began attempt 2, found "reserve" committed"#,
    ] {
        assert!(
            stories.iter().any(|story| story.contains(told)),
            "no {told} in {stories:#?}"
        );
    }

    let mut most = 0;
    for crash in crashes() {
        let shop = shop();
        crash
            .run(routes!(resume in_a_plain_step, shop), request())
            .await;
        most = most.max(written("hold", &shop).await.len());
    }
    assert_eq!(most, 2);
}

async fn sqlite(url: &str) -> SqlitePool {
    let db = SqlitePoolOptions::new()
        .max_connections(1)
        .connect(url)
        .await
        .unwrap();
    sqlx::query(ORDERS).execute(&db).await.unwrap();
    db
}

async fn add(tx: &mut sqlx::SqliteConnection) -> Result<i64, BoxError> {
    Ok(
        sqlx::query_scalar("INSERT INTO orders VALUES ('', '') RETURNING rowid")
            .fetch_one(tx)
            .await?,
    )
}

async fn count(db: &SqlitePool) -> i64 {
    sqlx::query_scalar("SELECT count(*) FROM orders")
        .fetch_one(db)
        .await
        .unwrap()
}

/// The error that `job` ends with.
async fn error_of<F>(
    idem: &Idempotency,
    db: &SqlitePool,
    job: fn(Attempt, SqlitePool) -> F,
) -> AttemptError
where
    F: Future<Output = Result<i64, BoxError>> + Send + 'static,
{
    let db = db.clone();
    match idem
        .once("jobs", fastrand::u64(..), &(), move |attempt| {
            job(attempt, db)
        })
        .await
    {
        Err(OnceError::Failed(error)) => *error.downcast().unwrap(),
        other => panic!("{other:?}"),
    }
}

on_stores!(all: steps_run_in_parallel_and_in_a_step_with_any_store);

async fn steps_run_in_parallel_and_in_a_step_with_any_store(backend: Backend) {
    let (idem, db) = (backend.idem(), sqlite("sqlite::memory:").await);
    for _ in 0..2 {
        let db = std::sync::Arc::new(db.clone());
        let job = idem.once("jobs", "k", &(), async move |attempt| {
            let step = |name| attempt.step_in(name, &db, async |tx| add(tx).await);
            let (one, other) = tokio::try_join!(step("one"), attempt.step("outer", step("other")))?;
            Ok::<_, BoxError>(one + other)
        });
        assert_eq!(job.await.unwrap(), 3);
    }
    assert_eq!(count(&db).await, 2);
}

#[tokio::test]
async fn a_pool_of_one_serves_the_store_a_step_and_the_transaction() {
    let backend = Backend::start(Kind::Sqlite).await;
    let db = sqlite(&backend.url).await;
    let idem = Idempotency::builder(SqliteStore::from_pool(db.clone()).await.unwrap()).build();
    let own = db.clone();
    let job = idem.once("jobs", "k", &(), async move |attempt| {
        attempt
            .step_in("first", &own, async |tx| add(tx).await)
            .await?;
        add(&mut *attempt.transaction::<sqlx::Sqlite>().await?).await
    });
    assert_eq!((job.await.unwrap(), count(&db).await), (2, 2));

    let after = error_of(&idem, &db, |attempt, db| async move {
        let _tx = attempt.transaction::<sqlx::Sqlite>().await?;
        attempt.step_in("late", &db, async |tx| add(tx).await).await
    });
    assert!(matches!(after.await, AttemptError::StepInTransaction));
}

#[tokio::test]
async fn a_step_inside_it_and_a_name_used_twice_are_refused() {
    let (idem, db) = (Idempotency::memory(), sqlite("sqlite::memory:").await);
    let inside = error_of(&idem, &db, |attempt, db| async move {
        attempt
            .step_in("outer", &db, async |tx| {
                attempt.step("inner", add(tx)).await
            })
            .await
    });
    assert_eq!(
        inside.await.to_string(),
        r#"step "inner" is inside a `step_in`, whose rollback it would outlive: put it before or after"#
    );
    let twice = error_of(&idem, &db, |attempt, db| async move {
        attempt
            .step("same", async { Ok::<_, BoxError>(()) })
            .await?;
        attempt.step_in("same", &db, async |tx| add(tx).await).await
    });
    assert!(matches!(twice.await, AttemptError::DuplicateStep(_)));
    assert_eq!(count(&db).await, 0);
}

#[tokio::test]
async fn writes_after_sqlite_has_rolled_back_do_not_commit_alone() {
    let (idem, db) = (Idempotency::memory(), sqlite("sqlite::memory:").await);
    let error = error_of(&idem, &db, |attempt, db| async move {
        let step = attempt.step_in("order", &db, async |tx| {
            _ = sqlx::query("INSERT OR ROLLBACK INTO orders VALUES (NULL, NULL)")
                .execute(&mut *tx)
                .await;
            Ok::<_, BoxError>(add(tx).await.unwrap_or_default())
        });
        step.await
    });
    assert!(
        error
            .await
            .to_string()
            .contains("the_steps_own_code_ended_its_transaction")
    );
    assert_eq!(count(&db).await, 0);
    assert_eq!(add(&mut db.acquire().await.unwrap()).await.unwrap(), 1);
}

#[tokio::test]
async fn a_result_that_the_record_cannot_hold_is_rolled_back() {
    let small = Faulty::over(&AnyStore::new(MemoryStore::new())).with_max_record(2000);
    let idem = Idempotency::builder(small).build();
    let db = sqlite("sqlite::memory:").await;
    let error = error_of(&idem, &db, |attempt, db| async move {
        attempt
            .step_in("order", &db, async |tx| {
                add(tx).await.map(|_| "x".repeat(2000))
            })
            .await
            .map(|_| 0)
    });
    assert!(matches!(error.await, AttemptError::StepTooLarge { .. }));
    assert_eq!(count(&db).await, 0);

    // Either would fit alone. The plain step ends while the other commits.
    let error = error_of(&idem, &db, |attempt, db| async move {
        let (has_run, ran) = tokio::sync::oneshot::channel();
        let order = attempt.step_in("order", &db, async |tx| {
            add(tx).await?;
            _ = has_run.send(());
            Ok::<_, BoxError>("x".repeat(800))
        });
        let (order, other) = tokio::join!(
            order,
            attempt.step("other", async { Ok(ran.await.map(|()| "y".repeat(800))?) })
        );
        order.and(other).map(|_| 0)
    });
    assert!(matches!(error.await, AttemptError::StepTooLarge { name, .. } if name == "other"));
}
