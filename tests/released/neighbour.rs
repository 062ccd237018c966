//! One application, built against each release. It may use only what the release of format 1 has.
//!
//! It prints each effect as a line. The `Then` header, which is no part of a fingerprint, says how
//! a run ends.

use axum::{
    Json, Router,
    extract::{Path, State},
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
    routing::post,
};
use idem_runtime::{
    Attempt, Idempotency, Outcome, idempotent,
    sqlx::{self, Postgres, Sqlite},
};
use serde_json::{Value, json};
use tokio::sync::watch;

#[derive(Clone)]
struct Shop {
    store_url: String,
    let_go: watch::Sender<()>,
}

impl Shop {
    async fn end(&self, attempt: &Attempt, headers: &HeaderMap, receipt: Value) -> Response {
        let mut let_go = self.let_go.subscribe();
        println!("ran {}", attempt.key().unwrap_or_default());
        match headers.get("then").and_then(|then| then.to_str().ok()) {
            Some("fail") => return StatusCode::BAD_GATEWAY.into_response(),
            Some("doubt") => {
                return (Outcome::Unknown, StatusCode::GATEWAY_TIMEOUT).into_response();
            }
            Some("overflow") => return (StatusCode::CREATED, "x".repeat(2 << 20)).into_response(),
            Some("wait") => _ = let_go.changed().await,
            _ => {}
        }
        let receipt =
            json!({ "for": receipt, "attempt": attempt.number(), "process": std::process::id() });
        (
            StatusCode::CREATED,
            [("location", "/receipts/1")],
            Json(receipt),
        )
            .into_response()
    }
}

#[idempotent(scope = (7, &user), namespace = "till", lease = "1s")]
async fn pay(
    State(shop): State<Shop>,
    Path(user): Path<String>,
    attempt: Attempt,
    headers: HeaderMap,
    Json(cart): Json<Value>,
) -> Response {
    shop.end(&attempt, &headers, cart).await
}

#[idempotent(scope = global, lease = "1s", on_crash = rerun)]
async fn order(
    State(shop): State<Shop>,
    attempt: Attempt,
    headers: HeaderMap,
) -> Result<Response, StatusCode> {
    let key = attempt.key().unwrap_or_default();
    let charge = async {
        println!("charged {key}");
        Ok::<_, StatusCode>(attempt.downstream_key("charge"))
    };
    let charge = attempt.step("charge", charge).await?;

    let insert = "INSERT INTO orders VALUES ($1, $2)";
    let inserted = if shop.store_url.starts_with("postgres") {
        let mut tx = attempt.transaction::<Postgres>().await?;
        sqlx::query(insert)
            .bind(key)
            .bind(&charge)
            .execute(&mut *tx)
            .await
            .map(drop)
    } else if shop.store_url.starts_with("sqlite") {
        let mut tx = attempt.transaction::<Sqlite>().await?;
        sqlx::query(insert)
            .bind(key)
            .bind(&charge)
            .execute(&mut *tx)
            .await
            .map(drop)
    } else {
        Ok(())
    };
    inserted.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(shop
        .end(
            &attempt,
            &headers,
            json!([charge, attempt.downstream_key("charge")]),
        )
        .await)
}

#[tokio::main(worker_threads = 2)]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let store_url = std::env::var("IDEM_URL")?;
    let store = idem_runtime::store::connect(&store_url).await?;
    let idem = Idempotency::builder(store)
        .prefix("shop")
        .store_deadline(std::time::Duration::from_secs(20));
    let idem = idem.build();
    let router = Router::new()
        .route("/pay/{user}", post(pay))
        .route("/order", post(order))
        .route(
            "/let-go",
            post(async |State(shop): State<Shop>| shop.let_go.send_replace(())),
        )
        .layer(idem.layer())
        .with_state(Shop {
            store_url,
            let_go: watch::Sender::default(),
        });
    let listener =
        tokio::net::TcpListener::bind(("127.0.0.1", std::env::var("PORT")?.parse()?)).await?;
    Ok(axum::serve(listener, router).await?)
}
