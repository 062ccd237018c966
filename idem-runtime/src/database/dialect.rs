//! The SQL of each database. Times are milliseconds since the Unix epoch, by the database's own
//! clock.

use std::sync::LazyLock;

/// How many rows one turn of a sweep looks at.
pub(super) const BATCH: usize = 100;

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

    /// What follows the start of one of idem's own, so that a process which stops there leaves no
    /// lock behind.
    pub(super) fn own_opening(self) -> Option<&'static str> {
        match self {
            Self::Postgres => Some("SET LOCAL idle_in_transaction_session_timeout = '5s'"),
            // Its one statement then commits by itself.
            Self::MySql => Some("COMMIT"),
            Self::Sqlite => None,
        }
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

    pub(super) fn statements(self) -> &'static Statements {
        static POSTGRES: LazyLock<Statements> = LazyLock::new(postgres);
        static MYSQL: LazyLock<Statements> = LazyLock::new(mysql);
        static SQLITE: LazyLock<Statements> = LazyLock::new(sqlite);
        match self {
            Self::Postgres => &POSTGRES,
            Self::MySql => &MYSQL,
            Self::Sqlite => &SQLITE,
        }
    }
}

pub(super) struct Statements {
    pub create: String,
    /// Takes an id and the request's age. A row counts if it had not expired when the request
    /// began.
    pub look: String,
    /// Takes an application, and returns one of its rows.
    pub any: String,
    /// Takes an id, the application, the `ttl`, the result and the request's age. It replaces only
    /// a row that does not count, and returns the row that it has written.
    pub insert: String,
    /// If there is one, `insert` only hands the values over, and this writes the row or fails.
    pub insert_and_commit: Option<String>,
    /// Takes the application, and returns ids with their `sweep_at`.
    pub due: String,
    /// Both take the latest `sweep_at` that was seen, so as to spare a row that was written since,
    /// and a batch of ids.
    pub keep: String,
    pub delete: String,
}

fn postgres() -> Statements {
    let now = "(date_part('epoch', statement_timestamp()) * 1000)::bigint";
    // Only a transaction that is open can have written before, and so have an id. The setting frees
    // the row for a successor if this process stops before its commit. The commit must be durable,
    // since the record will say that it has happened, and no reload may change that meanwhile.
    let insert = format!(
        "INSERT INTO idem_steps (id, application, expires_at, sweep_at, result)
        SELECT $1, $2, {now} + $3, {now} + $3, $4
        WHERE txid_current_if_assigned() IS NOT NULL
            AND set_config('idle_in_transaction_session_timeout', '5s', true) IS NOT NULL
            AND set_config('synchronous_commit', coalesce(nullif(current_setting('synchronous_commit'), 'off'), 'on'), true) IS NOT NULL
        {}",
        on_conflict(now)
    );
    // The rights on a table that is there already are its owner's business.
    let create = format!(
        "DO $create$ BEGIN IF to_regclass('idem_steps') IS NULL THEN {} END IF; END $create$",
        Dialect::Postgres.schema()
    );
    Statements {
        create,
        insert,
        ..shared(Dialect::Postgres, now)
    }
}

fn sqlite() -> Statements {
    let now = "CAST(round((julianday('now') - 2440587.5) * 86400000) AS INTEGER)";
    let insert = format!(
        "INSERT INTO idem_steps (id, application, expires_at, sweep_at, result)
        VALUES ($1, $2, {now} + $3, {now} + $3, $4) {}",
        on_conflict(now)
    );
    Statements {
        insert,
        ..shared(Dialect::Sqlite, now)
    }
}

fn on_conflict(now: &str) -> String {
    format!(
        "ON CONFLICT (id) DO UPDATE
        SET expires_at = excluded.expires_at, sweep_at = excluded.sweep_at, result = excluded.result
        WHERE idem_steps.expires_at <= {now} - $5 RETURNING id AS bytes, expires_at AS number"
    )
}

/// MySQL cannot time one transaction out, so the row and the commit are sent together: then no
/// pause of ours can leave the row locked. Only an error stops the commit, and the overflow makes
/// one if a row that counts is in the way.
fn mysql() -> Statements {
    let now = "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)";
    let insert =
        "SET @idem_id = ?, @idem_application = ?, @idem_ttl = ?, @idem_result = ?, @idem_age = ?";
    let insert_and_commit = Some(format!(
        "{}; INSERT INTO idem_steps (id, application, expires_at, sweep_at, result)
        VALUES (@idem_id, @idem_application, {now} + @idem_ttl, {now} + @idem_ttl, @idem_result)
        ON DUPLICATE KEY UPDATE
            expires_at = CASE WHEN expires_at <= {now} - @idem_age THEN {now} + @idem_ttl ELSE expires_at + {} END,
            sweep_at = {now} + @idem_ttl, result = @idem_result;
        COMMIT",
        Dialect::MySql.still_open(),
        i64::MAX
    ));
    Statements {
        insert: insert.into(),
        insert_and_commit,
        ..shared(Dialect::MySql, now)
    }
}

fn shared(dialect: Dialect, now: &str) -> Statements {
    let value = |number| {
        if dialect == Dialect::MySql {
            "?".into()
        } else {
            format!("${number}")
        }
    };
    let first = value(1);
    let second = value(2);
    let ids = (2..BATCH + 2)
        .map(value)
        .collect::<Vec<String>>()
        .join(", ");
    let batch = format!("sweep_at <= {first} AND id IN ({ids})");
    let least = if dialect == Dialect::Sqlite {
        "min"
    } else {
        "LEAST"
    };
    Statements {
        create: dialect.schema().into(),
        look: format!(
            "SELECT result AS bytes, expires_at AS number FROM idem_steps
            WHERE id = {first} AND expires_at > {now} - {second}"
        ),
        any: format!(
            "SELECT result AS bytes, expires_at AS number FROM idem_steps
            WHERE application = {first} ORDER BY sweep_at LIMIT 1"
        ),
        insert: String::new(),
        insert_and_commit: None,
        due: format!(
            "SELECT id AS bytes, sweep_at AS number FROM idem_steps
            WHERE application = {first} AND sweep_at <= {now} ORDER BY sweep_at LIMIT {BATCH}"
        ),
        // A row that is kept is looked at ever more rarely, down to once an hour.
        keep: format!(
            "UPDATE idem_steps SET sweep_at = {now} + {least}({now} - expires_at + 1000, 3600000) WHERE {batch}"
        ),
        delete: format!("DELETE FROM idem_steps WHERE {batch}"),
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
