//! What people write by hand on SQL, and the same two writes shared by every request that is
//! waiting.

use std::collections::HashSet;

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
    PgPool, QueryBuilder, SqlitePool,
    pool::PoolOptions,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous},
};
use tokio::sync::{mpsc, oneshot};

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

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Claim,
    Complete,
}

/// A key, its hash or response, and whether its row was written.
struct Write(Kind, String, String, oneshot::Sender<bool>);

#[derive(Clone)]
struct Database {
    pool: Pool,
    /// Where claims and completions wait, if they are grouped.
    queues: Option<[mpsc::UnboundedSender<Write>; 2]>,
}

/// By default sqlx pings before every statement, which would flatter idem.
fn pool<D: sqlx::Database>(connections: u32) -> PoolOptions<D> {
    PoolOptions::new()
        .max_connections(connections)
        .test_before_acquire(false)
}

pub async fn router(url: &str, grouped: bool) -> Router {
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
    let queue = || {
        let (queue, writes) = mpsc::unbounded_channel();
        tokio::spawn(commit_groups(pool.clone(), writes));
        queue
    };
    let queues = grouped.then(|| match (&pool, queue()) {
        (Pool::Postgres(_), claims) => [claims, queue()],
        (Pool::Sqlite(_), both) => [both.clone(), both],
    });
    Router::new()
        .route("/pay", post(pay))
        .with_state(Database { pool, queues })
}

async fn pay(
    user: User,
    State(database): State<Database>,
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

    let response = if database.write(Kind::Claim, &key, &hash).await {
        let response = serde_json::to_string(&bare(user, order).await.1.0).unwrap();
        assert!(database.write(Kind::Complete, &key, &response).await);
        response
    } else {
        let (found, response): (String, Option<String>) = match &database.pool {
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

impl Database {
    async fn write(&self, kind: Kind, key: &str, value: &str) -> bool {
        if let Some(queues) = &self.queues {
            let (reply, written) = oneshot::channel();
            _ = queues[kind as usize].send(Write(kind, key.into(), value.into(), reply));
            return written.await.unwrap();
        }
        let sql = if kind == Kind::Claim { CLAIM } else { COMPLETE };
        let rows = match &self.pool {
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

async fn commit_groups(pool: Pool, mut queue: mpsc::UnboundedReceiver<Write>) {
    let mut writes = Vec::new();
    let (mut postgres, mut sqlite) = match pool {
        Pool::Postgres(pool) => (pool.acquire().await.ok(), None),
        Pool::Sqlite(pool) => (None, pool.acquire().await.ok()),
    };
    while queue.recv_many(&mut writes, 1024).await > 0 {
        let written = match (&mut postgres, &mut sqlite) {
            (Some(connection), _) => postgres_group(connection, &writes).await,
            (_, connection) => sqlite_group(connection.as_mut().unwrap(), &writes).await,
        };
        let written: HashSet<_> = written.unwrap().into_iter().collect();
        writes
            .drain(..)
            .for_each(|Write(_, key, _, reply)| _ = reply.send(written.contains(&key)));
    }
}

async fn postgres_group(
    connection: &mut sqlx::PgConnection,
    writes: &[Write],
) -> sqlx::Result<Vec<String>> {
    let sql = match writes[0].0 {
        Kind::Claim => {
            "INSERT INTO recipe (key, hash) SELECT * FROM unnest($1::text[], $2::text[])
             ON CONFLICT DO NOTHING RETURNING key"
        }
        // As an upsert, which always goes by the index, where a join may be planned for an empty
        // table.
        Kind::Complete => {
            "INSERT INTO recipe SELECT key, '', response FROM unnest($1::text[], $2::text[]) AS w (key, response)
             ON CONFLICT (key) DO UPDATE SET response = excluded.response RETURNING key"
        }
    };
    let (keys, values): (Vec<_>, Vec<_>) =
        writes.iter().map(|write| (&*write.1, &*write.2)).unzip();
    sqlx::query_scalar(sql)
        .bind(keys)
        .bind(values)
        .fetch_all(connection)
        .await
}

async fn sqlite_group(
    connection: &mut sqlx::SqliteConnection,
    writes: &[Write],
) -> sqlx::Result<Vec<String>> {
    let (mut transaction, mut written) = (sqlx::Connection::begin(connection).await?, Vec::new());
    for (kind, head, tail) in [
        (
            Kind::Claim,
            "INSERT INTO recipe (key, hash) ",
            " ON CONFLICT DO NOTHING RETURNING key",
        ),
        (
            Kind::Complete,
            "UPDATE recipe SET response = column2 FROM (",
            ") WHERE key = column1 RETURNING key",
        ),
    ] {
        let rows: Vec<_> = writes.iter().filter(|write| write.0 == kind).collect();
        if !rows.is_empty() {
            let mut sql = QueryBuilder::new(head);
            sql.push_values(rows, |mut row, write| {
                _ = row.push_bind(&write.1).push_bind(&write.2)
            })
            .push(tail);
            written.extend(
                sql.build_query_scalar::<String>()
                    .fetch_all(&mut *transaction)
                    .await?,
            );
        }
    }
    transaction.commit().await?;
    Ok(written)
}
