//! Safe retries for axum handlers and queue consumers.
//!
//! Put [`#[idempotent]`](idempotent) on a handler, and an [`Idempotency`]'s layer on its router. A
//! retry with the same `Idempotency-Key` then gets the first response, and the handler does not run
//! again. Races, disconnects, a 5xx, panics, killed processes and store outages cause no second
//! run, unless the handler asks for one with `on_crash = rerun` or `resume`. The promise lasts for
//! `ttl`, and for as long as the store keeps what it acknowledged.
//!
//! ```no_run
//! use axum::{Extension, Json, Router, routing::post};
//! use idem_runtime::{Idempotency, idempotent};
//! # #[derive(Clone)] struct User { id: u64 }
//!
//! #[idempotent(ttl = "24h", scope = user.id)]
//! async fn pay(Extension(user): Extension<User>, Json(cents): Json<u64>) -> String {
//!     format!("charged {cents}")
//! }
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let idem = Idempotency::connect("redis://127.0.0.1").await?;
//! let app = Router::new().route("/pay", post(pay)).layer(idem.layer());
//! axum::serve(tokio::net::TcpListener::bind("127.0.0.1:3000").await?, app).await?;
//! idem.shutdown().await;
//! # Ok(()) }
//! ```
//!
//! - [`Attempt`] makes a handler safe to run again after a crash, with calls, steps and undos.
//! - [`Attempt::step_in`] makes a write to your own database happen exactly once, with any store.
//! - [`Idempotency::resume`] then finishes it, even if its client never returns.
//! - [`Attempt::reply`] answers before the handler's end, [`Attempt::wait_until`] waits for a
//!   webhook, and [`Idempotency::status`] says where a request stands.
//! - [`Idempotency::once`] does the same for a job or a message.
//! - `testing::crashes` shows in one test whether a handler is safe to crash.
//! - [`admin`] looks keys up, settles unknown outcomes, and retries what was given up.
//! - [`store`] has the stores, and the trait for writing one.
//!
//! # Cargo features
//!
//! | Feature | Adds |
//! |---|---|
//! | `redis` (default) | The Redis store, with Cluster and Sentinel |
//! | `postgres`, `sqlite` | The SQL stores, their transactions, and `step_in` for sqlx 0.9 |
//! | `mysql`, `sqlx08`, `sea-orm`, `deadpool-postgres`, `diesel-async` | `step_in` for that [`database`] library |
//! | `dynamodb` | The DynamoDB store, on the AWS SDK |
//! | `tls` | TLS for Redis and Postgres, with rustls and the system's certificates |
//! | `typed-path` (default) | Handlers whose only parameter is an axum-extra `TypedPath` |
//! | `encryption` | Records that the store cannot read |
//! | `metrics` | Metrics, through the `metrics` crate |
//! | `utoipa`, `aide` | The key header and the rejections in an OpenAPI document |
//! | `client` | Retries for a reqwest caller, with one key |
//! | `testing` | The crash tester and the test suite for an adapter, for `[dev-dependencies]` |
//! | `conformance` | The test suite for a store |
//! | `cli` | The `idem` command |
//!
#![doc = include_str!("reference/failures.md")]
#![warn(missing_docs)]
#![cfg_attr(docsrs, feature(doc_cfg))]

// A request goes one way: from `http` to `engine`, which asks `protocol` what to do and has `store`
// and the application's `database` do it, with `format`, `json` and `task` beneath them all. The
// other modules are the entry points, which may import any.
pub mod admin;
#[cfg(feature = "client")]
pub mod client;
pub mod database;
mod engine;
mod format;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod http;
mod idempotency;
mod json;
mod once;
#[cfg(any(feature = "utoipa", feature = "aide"))]
pub mod openapi;
mod protocol;
pub mod status;
pub mod store;
mod task;
#[cfg(feature = "testing")]
pub mod testing;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod transaction;

/// The version of the AWS SDK that [`store::DynamoDbStore`] takes a client of.
#[cfg(feature = "dynamodb")]
pub use aws_sdk_dynamodb;
#[doc = include_str!("reference/attribute.md")]
pub use idem_macros::idempotent;
/// The version of the `redis` crate that [`store::RedisStore`] takes a client of.
#[cfg(feature = "redis")]
pub use redis;
/// The version of `sqlx` that the SQL stores take a pool of, and that the features `postgres`,
/// `sqlite` and `mysql` are for.
#[cfg(any(feature = "postgres", feature = "sqlite", feature = "mysql"))]
pub use sqlx;

#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub use self::transaction::Transaction;
pub use self::{
    engine::{
        attempt::{Attempt, AttemptError, Step},
        rejection::Rejection,
    },
    format::{
        id::{ParseRecordIdError, RecordId},
        scope::{Global, Scope},
    },
    http::layer::{IdempotencyLayer, IdempotencyService},
    idempotency::{Builder, Idempotency},
    once::{Disposition, Once, OnceError},
    protocol::{
        code::Code,
        policy::{OnCrash, Outcome},
    },
};

/// What the attribute's expansion names. It may change in any release.
#[doc(hidden)]
pub mod __private {
    /// Its name is all that the compiler tells someone who calls a handler as a function.
    pub use crate::http::guarded::Guarded as ToCallThisFn_AddTheOption_unguarded;
    pub use crate::http::{
        head::{DefaultHeader, Expression, Header, Middleware, Optional, OwnFingerprint, Resumes},
        options::Options,
        parameters::{Parameters, Saves},
        running::Running,
    };
}
