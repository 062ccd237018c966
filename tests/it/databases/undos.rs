//! `step_in(..).undo(..)`, as a handler writes it in each library.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use axum::{Router, http::StatusCode};
use idem_runtime::{
    Idempotency,
    admin::State,
    database::{Database, Dialect},
};
use idem_tests::Postgres;

use super::{numbers, pool, run, sqlite_file};
use crate::{support::report, undo::ask};

pub const RESERVE: &str = "INSERT INTO stock (number) VALUES (7)";
pub const READ: &str = "SELECT count(*) FROM stock";

#[derive(Clone)]
pub struct Shop<D> {
    pub db: D,
    declines: Arc<AtomicBool>,
}

impl<D> Shop<D> {
    pub fn charge(&self) -> Result<(), StatusCode> {
        if self.declines.load(SeqCst) {
            Err(StatusCode::PAYMENT_REQUIRED)
        } else {
            Ok(())
        }
    }
}

/// Makes a module whose `check` takes a `$pool`. `$execute` is the library's own way to run `$sql`,
/// which is a `String`, on `$tx`.
macro_rules! undoes {
    ($library:ident, $pool:ty, |$tx:ident, $sql:ident| $execute:expr) => {
        mod $library {
            use axum::{Router, extract::State, http::StatusCode, routing::post};
            use idem_runtime::{Attempt, Idempotency, idempotent};
            use $crate::databases::undos::{READ, RESERVE, Shop, undoes_once};

            const AWAY: StatusCode = StatusCode::SERVICE_UNAVAILABLE;

            #[idempotent(scope = global, on_crash = resume)]
            async fn checkout(
                State(shop): State<Shop<$pool>>,
                attempt: Attempt,
            ) -> Result<(), StatusCode> {
                let reserve = attempt.step_in("reserve", &shop.db, async |$tx| {
                    let $sql = RESERVE.to_owned();
                    $execute.await.map(|_| 7).or(Err(AWAY))
                });
                let reserve = reserve.undo(async |$tx, taken: i64| {
                    let $sql = format!("INSERT INTO stock (number) VALUES (-{taken})");
                    $execute.await.map(drop)
                });
                reserve.await?;
                shop.charge()
            }

            #[idempotent(scope = global)]
            async fn reads(
                State(shop): State<Shop<$pool>>,
                attempt: Attempt,
            ) -> Result<(), StatusCode> {
                let read = attempt.step_in("read", &shop.db, async |$tx| {
                    let $sql = READ.to_owned();
                    $execute.await.map(drop).or(Err(AWAY))
                });
                read.await?;
                shop.charge()
            }

            pub async fn check(db: $pool) {
                let routes = |idem: &Idempotency, shop: Shop<$pool>| {
                    idem.resume("checkout", checkout, shop.clone());
                    Router::new()
                        .route("/checkout", post(checkout))
                        .route("/reads", post(reads))
                        .layer(idem.layer())
                        .with_state(shop)
                };
                undoes_once(db, routes).await;
            }
        }
    };
}
#[cfg(feature = "databases")]
pub(super) use undoes;

pub async fn undoes_once<D: Database>(db: D, routes: impl Fn(&Idempotency, Shop<D>) -> Router) {
    let create = match db.dialect() {
        Dialect::Postgres => "CREATE TABLE stock (bytes bytea DEFAULT '', number bigint)",
        Dialect::MySql => "CREATE TABLE stock (bytes VARBINARY(1) DEFAULT '', number BIGINT)",
        _ => "CREATE TABLE stock (bytes BLOB DEFAULT x'', number BIGINT)",
    };
    run(&db, create).await;
    let shop = Shop {
        db,
        declines: Arc::new(true.into()),
    };
    let stock = async || numbers(&shop.db, "SELECT bytes, number FROM stock ORDER BY number").await;

    let idem = Idempotency::memory();
    let app = routes(&idem, shop.clone());
    for verdict in ["402", "402 replayed"] {
        ask(&app, "/checkout", "k").await.is(verdict);
        assert_eq!(stock().await, [-7, 7]);
    }

    ask(&app, "/reads", "reads").await.is("402");
    let read = report(&idem, "reads").await;
    let effects = read.attempt.map_or(0, |attempt| attempt.effects.len());
    // MySQL has no cheap way to tell that a transaction has only read.
    let expected = if shop.db.dialect() == Dialect::MySql {
        (State::Unknown, 1)
    } else {
        (State::Failed, 0)
    };
    assert_eq!((read.state, effects), expected);

    // The store has lost the record, and the charge would now go through.
    shop.declines.store(false, SeqCst);
    let app = routes(&Idempotency::memory(), shop.clone());
    ask(&app, "/checkout", "k").await.is("410");
    assert_eq!(stock().await, [-7, 7]);
    ask(&app, "/checkout", "new").await.is("200");
    assert_eq!(stock().await, [-7, 7, 7]);
}

undoes!(on_postgres, sqlx::PgPool, |tx, sql| sqlx::query(
    sqlx::AssertSqlSafe(sql)
)
.execute(tx));
undoes!(on_sqlite, sqlx::SqlitePool, |tx, sql| sqlx::query(
    sqlx::AssertSqlSafe(sql)
)
.execute(tx));

#[tokio::test]
async fn in_sqlx_on_postgres() {
    let postgres = Postgres::start(&[]).await;
    on_postgres::check(pool(&postgres.url(), 1).await).await;
}

#[tokio::test]
async fn in_sqlx_on_sqlite() {
    let (_folder, url) = sqlite_file();
    on_sqlite::check(sqlx::SqlitePool::connect(&url).await.unwrap()).await;
}
