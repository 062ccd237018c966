//! What people write by hand on SQL.

use axum::{
    Json, Router,
    body::Bytes,
    extract::State,
    http::{HeaderMap, HeaderValue, StatusCode, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
    routing::post,
};
use sha2::{Digest, Sha256};
use sqlx::{
    PgPool, SqlitePool,
    pool::PoolOptions,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous},
};

use crate::{User, bare};

const TABLE: &str = "CREATE TABLE recipe (key text PRIMARY KEY, hash text NOT NULL, response text)";
const CLAIM: &str = "INSERT INTO recipe (key, hash) VALUES ($1, $2) ON CONFLICT DO NOTHING";
const COMPLETE: &str = "UPDATE recipe SET response = $2 WHERE key = $1";
const READ: &str = "SELECT hash, response FROM recipe WHERE key = $1";

#[derive(Clone)]
enum Pool {
    Postgres(PgPool),
    Sqlite(SqlitePool),
}

/// By default sqlx pings before every statement, which would flatter idem.
fn pool<D: sqlx::Database>(connections: u32) -> PoolOptions<D> {
    PoolOptions::new()
        .max_connections(connections)
        .test_before_acquire(false)
}

pub async fn router(url: &str) -> Router {
    let pool = if url.starts_with("sqlite") {
        let options = url
            .parse::<SqliteConnectOptions>()
            .unwrap()
            .create_if_missing(true);
        let options = options
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full);
        let pool = pool(1).connect_with(options).await.unwrap();
        sqlx::query(TABLE).execute(&pool).await.unwrap();
        Pool::Sqlite(pool)
    } else {
        let pool = pool(10).connect(url).await.unwrap();
        sqlx::query(TABLE).execute(&pool).await.unwrap();
        Pool::Postgres(pool)
    };
    Router::new().route("/pay", post(pay)).with_state(pool)
}

async fn pay(
    user: User,
    State(pool): State<Pool>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, StatusCode> {
    let order = Json::from_bytes(&body).map_err(|_| StatusCode::BAD_REQUEST)?;
    let key = headers
        .get("idempotency-key")
        .and_then(|key| key.to_str().ok())
        .ok_or(StatusCode::BAD_REQUEST)?;
    let (key, hash) = (
        format!("{}:{key}", user.0),
        hex::encode(Sha256::digest(&body)),
    );

    let response = if pool.write(CLAIM, &key, &hash).await {
        let response = serde_json::to_string(&bare(user, order).await.1.0).unwrap();
        assert!(pool.write(COMPLETE, &key, &response).await);
        response
    } else {
        let (found, response): (String, Option<String>) = match &pool {
            Pool::Postgres(pool) => sqlx::query_as(READ)
                .bind(&key)
                .fetch_one(pool)
                .await
                .unwrap(),
            Pool::Sqlite(pool) => sqlx::query_as(READ)
                .bind(&key)
                .fetch_one(pool)
                .await
                .unwrap(),
        };
        if found != hash {
            return Err(StatusCode::UNPROCESSABLE_ENTITY);
        }
        response.ok_or(StatusCode::CONFLICT)?
    };
    Ok((
        StatusCode::CREATED,
        [(CONTENT_TYPE, HeaderValue::from_static("application/json"))],
        response,
    )
        .into_response())
}

impl Pool {
    async fn write(&self, sql: &'static str, key: &str, value: &str) -> bool {
        let rows = match self {
            Pool::Postgres(pool) => sqlx::query(sql)
                .bind(key)
                .bind(value)
                .execute(pool)
                .await
                .unwrap()
                .rows_affected(),
            Pool::Sqlite(pool) => sqlx::query(sql)
                .bind(key)
                .bind(value)
                .execute(pool)
                .await
                .unwrap()
                .rows_affected(),
        };
        rows == 1
    }
}
