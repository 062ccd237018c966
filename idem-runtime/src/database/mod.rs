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

// `dialect` has the SQL, once for each database, and `table` sends it through one of the
// `adapters`.
mod adapters;
mod dialect;
pub(crate) mod error;
pub(crate) mod handle;
pub(crate) mod sweep;
pub(crate) mod table;
pub(crate) mod transaction;

use std::ops::DerefMut;

use axum::BoxError;

pub use self::dialect::Dialect;

/// A pool of connections to a SQL database. It only carries statements, which idem writes.
///
/// Implement it for a wrapper around your library's pool, and test that with
/// `testing::check_adapter`. idem never drops a future of `begin`, `commit` or `rollback` before
/// its end, and keeps one clone of each pool to sweep its table.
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

/// A value that is bound to a statement. Adapters must bind every kind, so there will never be
/// another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Value<'a> {
    /// `bytea`, or a blob.
    Bytes(&'a [u8]),
    /// `bigint`.
    Integer(i64),
}
