//! For diesel-async, and for deadpool-postgres from 0.14.2.

#![allow(clippy::duplicate_mod, reason = "`managed` differs")]

#[cfg(feature = "diesel-async")]
#[path = "diesel_async.rs"]
mod diesel_async;
#[path = "pool.rs"]
mod pool;
#[cfg(feature = "deadpool-postgres")]
#[path = "tokio_postgres.rs"]
mod tokio_postgres;

use deadpool::managed;
