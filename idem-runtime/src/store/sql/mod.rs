//! The Postgres and SQLite stores.
//!
//! A call goes to the [`table`], waits in a [`lane`] for the statement before it, and shares the
//! next one with every call that has come meanwhile. Only the SQL and its quirks are a
//! [`dialect`]'s.

mod columns;
mod connections;
mod dialect;
mod index;
mod lane;
mod lone;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "sqlite")]
mod sqlite;
mod table;
mod transaction;
mod tries;

#[cfg(feature = "postgres")]
pub use self::postgres::PostgresStore;
#[cfg(feature = "sqlite")]
pub use self::sqlite::SqliteStore;
pub(crate) use self::transaction::Open;
