//! [`Database`](super::Database) for each library.

#[cfg(any(feature = "deadpool-postgres", feature = "diesel-async"))]
mod deadpool;
#[cfg(feature = "sea-orm")]
mod sea_orm;
#[cfg(feature = "sqlx08")]
mod sqlx08;
#[cfg(feature = "mysql")]
mod sqlx_mysql;
#[cfg(feature = "postgres")]
mod sqlx_postgres;
#[cfg(feature = "sqlite")]
mod sqlx_sqlite;
#[cfg(any(
    feature = "postgres",
    feature = "sqlite",
    feature = "mysql",
    feature = "sqlx08",
    feature = "sea-orm"
))]
mod stand_ins;

/// Binds `$values` to a query of either version of sqlx.
#[cfg(any(
    feature = "postgres",
    feature = "sqlite",
    feature = "mysql",
    feature = "sqlx08"
))]
macro_rules! bound {
    ($query:expr, $values:expr) => {
        $values.iter().fold($query, |query, value| match *value {
            $crate::database::Value::Bytes(bytes) => query.bind(bytes),
            $crate::database::Value::Integer(number) => query.bind(number),
        })
    };
}
#[cfg(any(
    feature = "postgres",
    feature = "sqlite",
    feature = "mysql",
    feature = "sqlx08"
))]
use bound;
