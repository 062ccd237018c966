//! The application's own database, in which [`Attempt::step_in`](crate::Attempt::step_in) commits a
//! step.
//!
//! Most applications need nothing from here. They turn on their library's feature, and pass their
//! pool:
//!
//! | Library | Cargo feature | `db` | `tx` is `&mut` of |
//! |---|---|---|---|
//! | sqlx 0.9 | `postgres`, `sqlite`, `mysql` | `&Pool` | Its connection |
//! | sqlx 0.8, on Postgres | `sqlx08` | `&PgPool` | `PgConnection` |
//! | SeaORM 2 | `sea-orm` | `&DatabaseConnection` | `DatabaseTransaction` |
//! | tokio-postgres | `deadpool-postgres` | `&Pool` | A wrapper that dereferences to the pool's `Client` |
//! | diesel-async, on Postgres | `diesel-async` | `&deadpool::Pool<AsyncPgConnection>` | `AsyncPgConnection` |
//!
#![doc = include_str!("../reference/database.md")]

// `statements` has the SQL, once for each database, and `table` sends it through one of the
// `adapters`.
mod adapters;
mod dialect;
pub(crate) mod error;
pub(crate) mod handle;
mod hold;
pub(crate) mod pools;
mod search;
mod statements;
pub(crate) mod sweep;
pub(crate) mod table;
pub(crate) mod transaction;

use std::{ops::DerefMut, pin::Pin};

use axum::BoxError;

pub use self::dialect::Dialect;

/// A pool of connections to a SQL database. It only carries statements, which idem writes.
///
/// Implement it for a wrapper around your library's pool, and test that with
/// `testing::check_adapter`. idem never drops a future of `begin`, `commit` or `rollback` before
/// its end.
pub trait Database: Clone + Send + Sync + 'static {
    /// What a step's body gets.
    type Connection: Send;
    /// An open transaction. Dropping it must roll it back, or close its connection.
    type Transaction: DerefMut<Target = Self::Connection> + Send + 'static;

    /// The kind of database that it reaches.
    fn dialect(&self) -> Dialect;

    /// A number that clones of this pool share, and no other live pool of this type has, such as
    /// the address of what they share.
    fn id(&self) -> usize;

    /// Takes a connection, and begins a transaction on it: on SQLite, with `BEGIN IMMEDIATE`.
    fn begin(&self) -> impl Future<Output = Result<Self::Transaction, BoxError>> + Send;

    /// As [`begin`](Self::begin), but on a new connection, which has only the settings that every
    /// connection of this pool starts with. idem asks it once where `idem_steps` is, and may drop
    /// the future without polling it.
    ///
    /// With `None`, the default, each step first asks a connection of the pool where its table is.
    /// A step's body still cannot move its row, but what sets a schema before the body can.
    fn begin_afresh(&self) -> Option<Beginning<Self>> {
        None
    }

    /// A handle with which idem sweeps the table, and which does not keep the pool alive.
    ///
    /// With `None`, the default, idem keeps a clone until no step has used it for two to four
    /// seconds, and sweeps only meanwhile.
    fn downgrade(&self) -> Option<Box<dyn WeakDatabase<Self>>> {
        None
    }

    /// Commits, and gives the connection back.
    fn commit(transaction: Self::Transaction) -> impl Future<Output = Result<(), BoxError>> + Send;

    /// Rolls back, and gives the connection back.
    fn rollback(
        transaction: Self::Transaction,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;

    /// Runs one statement, with `values` bound in their order. Each row that it returns has the
    /// binary column `bytes`, and then the 64-bit integer `number`.
    fn query(
        connection: &mut Self::Connection,
        sql: &'static str,
        values: &[Value<'_>],
    ) -> impl Future<Output = Result<Vec<(Vec<u8>, i64)>, BoxError>> + Send;

    /// Sends one or more statements as one text, without preparing them, and fails if any of them
    /// does.
    fn batch(
        connection: &mut Self::Connection,
        sql: &'static str,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;
}

/// What [`Database::begin_afresh`] returns.
pub type Beginning<D> =
    Pin<Box<dyn Future<Output = Result<<D as Database>::Transaction, BoxError>> + Send>>;

/// A handle on the pool `D` that does not keep it alive.
pub trait WeakDatabase<D>: Send + Sync {
    /// Whether the application still has the pool, and has not closed it. This must be false before
    /// another pool can have the same [`id`](Database::id).
    fn is_alive(&self) -> bool;

    /// The pool, if it is alive.
    fn upgrade(&self) -> Option<D>;

    /// Whether `upgrade` gives another pool with the same settings, for a library that has no weak
    /// handle. idem then uses it only while no step brings the pool itself.
    fn gives_stand_ins(&self) -> bool {
        false
    }
}

/// A value that is bound to a statement. Adapters must bind every kind, so there will never be
/// another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Value<'a> {
    /// `bytea`, or a blob.
    Bytes(&'a [u8]),
    /// `bigint`.
    Integer(i64),
}
