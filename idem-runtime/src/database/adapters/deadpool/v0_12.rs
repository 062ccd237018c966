//! For deadpool-postgres 0.14.1 and 0.14.0.

#![allow(clippy::duplicate_mod, reason = "`managed` differs")]

#[path = "pool.rs"]
mod pool;
#[path = "tokio_postgres.rs"]
mod tokio_postgres;

use deadpool012::managed;
