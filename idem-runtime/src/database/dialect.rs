//! The kinds of database, and what a transaction needs on each.

/// Some errors end a transaction, and later statements then run outside it. This savepoint ends
/// with it, and is named for the error that the database then gives.
macro_rules! witness {
    () => {
        "SAVEPOINT the_steps_own_code_ended_its_transaction"
    };
}

/// A kind of database.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Dialect {
    /// PostgreSQL.
    Postgres,
    /// MySQL or MariaDB, with InnoDB tables.
    MySql,
    /// SQLite 3.35 or later.
    Sqlite,
}

impl Dialect {
    /// The statements that make the table `idem_steps`, for an application that runs its own
    /// migrations. Otherwise idem runs them on first use. The application needs `SELECT`, `INSERT`,
    /// `UPDATE` and `DELETE` on the table.
    #[must_use]
    pub const fn schema(self) -> &'static str {
        match self {
            Self::Postgres => include_str!("schema/postgres.sql"),
            Self::MySql => include_str!("schema/mysql.sql"),
            Self::Sqlite => include_str!("schema/sqlite.sql"),
        }
    }

    /// What follows the start of a step's transaction.
    pub(super) fn opening(self) -> Option<&'static str> {
        (self != Self::Postgres).then_some(witness!())
    }

    /// It fails if the transaction has ended, when a commit would report success.
    pub(super) fn still_open(self) -> &'static str {
        match self {
            Self::Postgres => concat!(witness!(), "; SELECT txid_current()"),
            Self::MySql | Self::Sqlite => concat!("RELEASE ", witness!()),
        }
    }

    /// It returns a number that grows with each write on the connection. Postgres needs none, since
    /// its `insert` tells, and MySQL has none that is cheap.
    pub(super) fn count_of_writes(self) -> Option<&'static str> {
        let count = "SELECT x'' AS bytes, total_changes() + schema_version AS number FROM pragma_schema_version";
        (self == Self::Sqlite).then_some(count)
    }
}

/// Users have these tables. A change to one needs a migration, and every statement must work on
/// both.
#[cfg(test)]
#[test]
fn golden_schemas() {
    use sha2::{Digest, Sha256};

    for (dialect, golden) in [
        (Dialect::Postgres, "1e43ab0432b2066a386c0633ef4f4968"),
        (Dialect::MySql, "2f76ff4422814203fad661c64ad17146"),
        (Dialect::Sqlite, "78bdc44cec5fa922b846e3580e468702"),
    ] {
        assert_eq!(hex::encode(&Sha256::digest(dialect.schema())[..16]), golden);
    }
}
