//! Undos beside `step_in` and `transaction()`.

use std::time::Duration;

use axum::{
    Router,
    extract::{Path, State},
    http::StatusCode,
    routing::post,
};
use idem_runtime::{
    Attempt, Idempotency, admin::Ended, idempotent, store::Store, testing::crashes,
};
use idem_tests::{
    Backend, Faulty, Kind, Probe, on_stores,
    shop::{ORDERS, sql},
    until,
};
use serde::{Deserialize, Serialize};
use sqlx::{PgConnection, PgPool};

use super::{Shop, ask, completed, given_up};
use crate::{
    crashes::request,
    databases::{pool, receipts, with_orders, write_order},
    support::id,
};

on_stores!(sql: a_refusal_rolls_the_transaction_back_before_any_undo);

#[derive(Clone)]
struct Books {
    db: PgPool,
    url: String,
    number: u64,
    shop: Shop,
    /// It holds a run of "order" once that has written.
    probe: Probe,
    /// It is cut off at the same moment.
    store: Option<Faulty>,
}

impl Books {
    fn new(db: &PgPool, url: &str, shop: Shop) -> Self {
        Self {
            db: db.clone(),
            url: url.into(),
            number: fastrand::u64(..),
            shop,
            probe: Probe::default(),
            store: None,
        }
    }

    async fn write(&self, tx: &mut PgConnection, what: &'static str) -> Result<String, StatusCode> {
        let written = write_order(tx, &format!("{what} {}", self.number)).await;
        self.shop.check(what)?;
        if what == "order" {
            self.store.iter().for_each(Faulty::cut_off);
            self.probe.run().await;
        }
        written.or(Err(StatusCode::SERVICE_UNAVAILABLE))
    }

    async fn write_with(
        &self,
        attempt: &Attempt,
        what: &'static str,
        undo: Option<&'static str>,
    ) -> Result<(), StatusCode> {
        attempt
            .step_in(what, &self.db, async |tx| self.write(tx, what).await)
            .await?;
        let (books, Some(undo)) = (self.clone(), undo) else {
            return Ok(());
        };
        Ok(attempt.undo(undo, async move |attempt| {
            attempt
                .step_in(undo, &books.db, async |tx| books.write(tx, undo).await)
                .await
        })?)
    }

    /// How often each of "reserve", "release", "order" and "cancel" has committed.
    async fn rows(&self) -> Vec<usize> {
        let count = async |what| {
            receipts(&self.url, &format!("{what} {}", self.number))
                .await
                .len()
        };
        futures_util::future::join_all(["reserve", "release", "order", "cancel"].map(count)).await
    }

    fn open(&self, idem: &Idempotency) -> Router {
        idem.resume("checkout", checkout, self.clone());
        Router::new()
            .route("/{order}", post(checkout))
            .layer(idem.layer())
            .with_state(self.clone())
    }
}

/// Whether the last step of a checkout has an undo.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Order {
    WithUndo,
    Bare,
}

impl Order {
    fn path(self) -> String {
        format!("/{self:?}")
    }
}

/// The lease is never in doubt, so only a row can stop a commit.
#[idempotent(scope = global, on_crash = resume, lease = "10m")]
async fn checkout(
    State(books): State<Books>,
    attempt: Attempt,
    Path(order): Path<Order>,
) -> Result<(), StatusCode> {
    books
        .write_with(&attempt, "reserve", Some("release"))
        .await?;
    books.shop.step_with(&attempt, "charge", "refund").await?;
    books
        .write_with(
            &attempt,
            "order",
            (order == Order::WithUndo).then_some("cancel"),
        )
        .await
}

#[tokio::test]
async fn the_crash_tester_passes_a_refused_checkout() {
    let (_postgres, url) = with_orders(&[]).await;
    let db = pool(&url, 5).await;
    for crash in crashes() {
        let books = Books::new(&db, &url, Shop::failing(&[("order", 422)]));
        let mut request = request();
        *request.uri_mut() = Order::WithUndo.path().parse().unwrap();
        let response = crash.run(|idem| books.open(idem), request).await;
        assert_eq!(
            (response.status().as_u16(), books.rows().await),
            (422, vec![1, 1, 0, 0])
        );
        assert_eq!(books.shop.effects(), ["charge", "refund"]);
    }
}

/// The first owner is held just before it commits the order, and its lease is made to lapse behind
/// its back.
async fn held_before_its_commit(
    books: &Books,
    backend: &Backend,
    order: Order,
) -> (Probe, Idempotency) {
    let store = Faulty::over(&backend.store).with_index();
    let first = Books {
        probe: Probe::holding(),
        store: Some(store.clone()),
        ..books.clone()
    };
    let (app, idem) = (
        first.open(&Idempotency::builder(store).build()),
        backend.idem(),
    );
    tokio::spawn(async move { ask(&app, &order.path(), "k").await });
    first.probe.started(1).await;
    let stored = backend.store.read(id(&idem, "k")).await.unwrap().unwrap();
    let lapsed = stored.remaining.saturating_sub(Duration::from_mins(10));
    assert!(
        backend
            .store
            .renew(id(&idem, "k"), &stored.record, lapsed)
            .await
            .unwrap()
    );
    (first.probe, idem)
}

async fn no_transaction_is_open(url: &str) {
    let open = "SELECT state FROM pg_stat_activity WHERE backend_xid IS NOT NULL";
    until("the first owner has ended its transaction", async || {
        sql(url, open).await.is_empty()
    })
    .await;
}

#[tokio::test]
async fn a_paused_owner_cannot_commit_once_its_request_is_undone() {
    let (_postgres, url) = with_orders(&[]).await;
    let db = pool(&url, 5).await;
    for by_an_operator in [true, false] {
        let (books, backend) = (
            Books::new(&db, &url, Shop::default()),
            Backend::start(Kind::Memory).await,
        );
        sql(&url, "DROP TABLE IF EXISTS idem_steps").await;
        let (first, idem) = held_before_its_commit(&books, &backend, Order::WithUndo).await;
        let (admin, id) = (idem.admin(), id(&idem, "k"));
        // Otherwise a resumer's own run of the step refuses.
        if by_an_operator {
            admin.undo(id).await
        } else {
            admin.retry(id).await
        }
        .unwrap();
        drop(
            Books {
                shop: Shop::failing(&[("order", 422)]),
                ..books.clone()
            }
            .open(&idem),
        );
        completed(&idem, "k").await;
        first.release_all();
        no_transaction_is_open(&url).await;
        assert_eq!(books.rows().await, [1, 1, 0, 0]);

        // The rows outlast the record, so even then the order is never written.
        assert_eq!(
            ask(
                &books.open(&Idempotency::memory()),
                &Order::WithUndo.path(),
                "k"
            )
            .await
            .status,
            410
        );
        assert_eq!(books.rows().await, [1, 1, 0, 0]);
    }
}

#[tokio::test]
async fn a_step_that_committed_and_was_never_saved_is_undone_if_it_has_an_undo() {
    let (_postgres, url) = with_orders(&[]).await;
    let db = pool(&url, 5).await;
    for order in [Order::WithUndo, Order::Bare] {
        let (books, backend) = (
            Books::new(&db, &url, Shop::default()),
            Backend::start(Kind::Memory).await,
        );
        let (first, idem) = held_before_its_commit(&books, &backend, order).await;
        idem.admin().undo(id(&idem, "k")).await.unwrap();
        first.release_all();
        no_transaction_is_open(&url).await;
        drop(books.open(&idem));
        if order == Order::WithUndo {
            completed(&idem, "k").await;
            assert_eq!(
                (books.rows().await, books.shop.effects()),
                (vec![1; 4], vec!["charge", "refund"])
            );
        } else {
            assert_eq!(given_up(&idem, "k").await, Some(Ended::UndoMissing));
            assert_eq!(
                (books.rows().await, books.shop.effects()),
                (vec![1, 0, 1, 0], vec!["charge"])
            );
        }
    }
}

async fn a_refusal_rolls_the_transaction_back_before_any_undo(backend: Backend) {
    const INSERT: &str = "INSERT INTO orders VALUES ('k', 'the handler')";

    /// With no undo, a 402 that `cache` lists would commit.
    #[idempotent(scope = global, on_crash = resume, cache = "all")]
    async fn writes(State(url): State<String>, attempt: Attempt) -> Result<(), StatusCode> {
        let (is_sqlite, is_resumed) = (url.starts_with("sqlite"), attempt.is_resumed());
        // It would wait for ever on a transaction that was still open, and fail on one that had
        // committed.
        attempt.undo("write", async move |_| {
            Ok::<_, ()>(sql(&url, "INSERT INTO orders VALUES ('k', 'the undo')").await)
        })?;
        let after = async move |_| {
            if is_resumed {
                Ok(())
            } else {
                Err("it has to be found again")
            }
        };
        if is_sqlite {
            sqlx::query(INSERT)
                .execute(&mut *attempt.transaction::<sqlx::Sqlite>().await?)
                .await
                .unwrap();
        } else {
            sqlx::query(INSERT)
                .execute(&mut *attempt.transaction::<sqlx::Postgres>().await?)
                .await
                .unwrap();
        }
        attempt.undo("after it", after)?;
        Err(StatusCode::PAYMENT_REQUIRED)
    }
    let (idem, url) = (backend.idem(), &backend.url);
    sql(
        url,
        &format!("{ORDERS}; CREATE UNIQUE INDEX one ON orders (intent)"),
    )
    .await;
    idem.resume("writes", writes, url.clone());
    let app = Router::new()
        .route("/", post(writes))
        .layer(idem.layer())
        .with_state(url.clone());
    ask(&app, "/", "k").await.is("402");
    completed(&idem, "k").await;
    assert_eq!(receipts(url, "k").await, ["the undo"]);
}
