//! One application with `step_in` and an undo, built against each release that has them. It has no prefix.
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
    sqlx::{self, SqliteConnection, SqlitePool},
    store::{self, AnyStore, Store},
};

#[derive(Clone)]
struct Shop {
    db: SqlitePool,
    store: AnyStore,
}

async fn book(tx: &mut SqliteConnection, word: &str, entry: &str) -> Result<String, StatusCode> {
    let insert = sqlx::query("INSERT INTO orders VALUES ($1, $2)").bind(word).bind(entry);
    insert
        .execute(tx)
        .await
        .map(|_| format!("by {}", std::process::id()))
        .or(Err(StatusCode::SERVICE_UNAVAILABLE))
}

#[idempotent(scope = global, lease = "1s", on_crash = resume)]
async fn order(
    State(shop): State<Shop>,
    attempt: Attempt,
    Path(word): Path<String>,
) -> Result<String, StatusCode> {
    let (fails, id) = (std::env::var_os("FAILS").is_some(), attempt.record_id().unwrap());
    let claim = shop.store.read(id).await.unwrap().unwrap();
    let hold = attempt.step_in("reserve", &shop.db, async |tx| book(tx, &word, "reserved").await).await?;
    let (db, own) = (shop.db.clone(), word.clone());
    attempt.undo("put back", async move |attempt| {
        let put_back = async |tx: &mut _| {
            if fails { Err(StatusCode::BAD_GATEWAY) } else { book(tx, &own, "put back").await }
        };
        attempt.step_in("release", &db, put_back).await
    })?;
    match &*word {
        "refused" => Err(StatusCode::PAYMENT_REQUIRED),
        "waiting" if fails => Err(StatusCode::BAD_GATEWAY),
        // As if the process had died between the step's commit and its save.
        "crashed" if fails => {
            let saved = shop.store.read(id).await.unwrap().unwrap().record.revision();
            assert!(shop.store.replace(id, saved, &claim.record, claim.remaining).await.unwrap());
            std::process::exit(1)
        }
        _ => Ok(hold),
    }
}

#[tokio::main(worker_threads = 2)]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let store = store::connect(&std::env::var("IDEM_URL")?).await?;
    let idem = Idempotency::builder(store.clone()).store_deadline(Duration::from_secs(20)).build();
    let shop = Shop { db: SqlitePool::connect(&std::env::var("DATABASE_URL")?).await?, store };
    idem.resume("order", order, shop.clone());
    let router = Router::new().route("/order/{word}", post(order)).layer(idem.layer()).with_state(shop);
    let listener = tokio::net::TcpListener::bind(("127.0.0.1", std::env::var("PORT")?.parse()?)).await?;
    Ok(axum::serve(listener, router).await?)
}
