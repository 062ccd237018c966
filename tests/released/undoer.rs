//! One application with `step_in` and an undo, built against each release that has them. It has no
//! prefix.
//!
//! Each word of the path is what goes wrong with that request, if `FAILS` is set.

use std::time::Duration;

use axum::{
    Router,
    extract::{Path, State},
    http::StatusCode,
    routing::post,
};
use idem_runtime::{
    Attempt, Idempotency, idempotent,
    sqlx::{self, PgPool, SqlitePool},
    store::{self, AnyStore, Store},
};

#[derive(Clone)]
struct Shop {
    db: Database,
    store: AnyStore,
}

#[derive(Clone)]
enum Database {
    Postgres(PgPool),
    Sqlite(SqlitePool),
}

impl Database {
    async fn connect(url: &str) -> sqlx::Result<Self> {
        if url.starts_with("postgres") {
            PgPool::connect(url).await.map(Self::Postgres)
        } else {
            SqlitePool::connect(url).await.map(Self::Sqlite)
        }
    }

    async fn book(
        &self,
        attempt: &Attempt,
        step: &str,
        word: &str,
        entry: &str,
    ) -> Result<String, StatusCode> {
        let insert = "INSERT INTO orders VALUES ($1, $2)";
        let receipt = |inserted: sqlx::Result<()>| {
            inserted
                .map(|()| format!("by {}", std::process::id()))
                .or(Err(StatusCode::SERVICE_UNAVAILABLE))
        };
        match self {
            Self::Postgres(db) => {
                let insert = sqlx::query(insert).bind(word).bind(entry);
                attempt
                    .step_in(step, db, async |tx| {
                        receipt(insert.execute(tx).await.map(drop))
                    })
                    .await
            }
            Self::Sqlite(db) => {
                let insert = sqlx::query(insert).bind(word).bind(entry);
                attempt
                    .step_in(step, db, async |tx| {
                        receipt(insert.execute(tx).await.map(drop))
                    })
                    .await
            }
        }
    }
}

#[idempotent(scope = global, lease = "1s", on_crash = resume)]
async fn order(
    State(shop): State<Shop>,
    attempt: Attempt,
    Path(word): Path<String>,
) -> Result<String, StatusCode> {
    let (fails, id) = (
        std::env::var_os("FAILS").is_some(),
        attempt.record_id().unwrap(),
    );
    let claim = shop.store.read(id).await.unwrap().unwrap();
    let hold = shop.db.book(&attempt, "reserve", &word, "reserved").await?;
    let (db, own) = (shop.db.clone(), word.clone());
    attempt.undo("put back", async move |attempt| {
        if fails {
            Err(StatusCode::BAD_GATEWAY)
        } else {
            db.book(&attempt, "release", &own, "put back").await
        }
    })?;
    match &*word {
        "refused" => Err(StatusCode::PAYMENT_REQUIRED),
        "waiting" if fails => Err(StatusCode::BAD_GATEWAY),
        // As if the process had died between the step's commit and its save.
        "crashed" if fails => {
            let saved = shop
                .store
                .read(id)
                .await
                .unwrap()
                .unwrap()
                .record
                .revision();
            assert!(
                shop.store
                    .replace(id, saved, &claim.record, claim.remaining)
                    .await
                    .unwrap()
            );
            std::process::exit(1)
        }
        _ => Ok(hold),
    }
}

#[tokio::main(worker_threads = 2)]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let store = store::connect(&std::env::var("IDEM_URL")?).await?;
    let idem = Idempotency::builder(store.clone())
        .store_deadline(Duration::from_secs(20))
        .build();
    let shop = Shop {
        db: Database::connect(&std::env::var("DATABASE_URL")?).await?,
        store,
    };
    idem.resume("order", order, shop.clone());
    let router = Router::new()
        .route("/order/{word}", post(order))
        .layer(idem.layer())
        .with_state(shop);
    let listener =
        tokio::net::TcpListener::bind(("127.0.0.1", std::env::var("PORT")?.parse()?)).await?;
    Ok(axum::serve(listener, router).await?)
}
