//! The statements on one `idem_steps`, which name it in full so that no setting moves them. Times
//! are milliseconds since the Unix epoch, by the database's own clock.

use std::sync::LazyLock;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::Dialect;

/// How many rows one turn of a sweep looks at.
pub(super) const BATCH: usize = 100;

/// Takes the role that [`Statements::take_role`] has returned.
pub(super) const RESTORE_ROLE: &str = "SELECT ''::bytea AS bytes, 0::bigint AS number
    WHERE set_config('role', convert_from($1, 'UTF8'), true) IS NULL";

/// Where a table is.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Place {
    pub dialect: Dialect,
    /// On MySQL and SQLite, a database. `None` if the session has none, which the server will say.
    pub schema: Option<String>,
    /// On Postgres, the role that uses it. With `None`, that is whichever the session has.
    pub role: Option<String>,
}

impl Place {
    /// Adapters take text that lives for ever, so it is made only once for each place.
    pub fn statements(&self) -> &'static Statements {
        static MADE: LazyLock<Mutex<HashMap<Place, &'static Statements>>> =
            LazyLock::new(Mutex::default);
        let make = || -> &'static Statements {
            Box::leak(Box::new(match self.dialect {
                Dialect::Postgres => postgres(self),
                Dialect::MySql => mysql(self),
                Dialect::Sqlite => sqlite(self),
            }))
        };
        MADE.lock().entry(self.clone()).or_insert_with(make)
    }

    fn quoted(&self, name: &str) -> String {
        let quote = if self.dialect == Dialect::MySql {
            "`"
        } else {
            "\""
        };
        [quote, &name.replace(quote, &quote.repeat(2)), quote].concat()
    }

    fn full_name(&self, name: &str) -> String {
        match &self.schema {
            Some(schema) => format!("{}.{name}", self.quoted(schema)),
            None => name.into(),
        }
    }

    fn table(&self) -> String {
        self.full_name("idem_steps")
    }
}

/// Postgres reads this form alike under any `standard_conforming_strings`.
fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

pub(super) struct Statements {
    /// What follows the start of a transaction in which idem only reads, and of one in which it
    /// writes. Neither lets a process that stops there leave a row locked.
    pub reading: Option<String>,
    pub writing: Option<String>,
    pub create: String,
    /// Returns a row if the session can take a role that may not write to the table.
    pub weaker_role: Option<String>,
    /// Takes the place's role until the commit. It returns the session's, if that was another.
    pub take_role: Option<String>,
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

fn postgres(place: &Place) -> Statements {
    let now = "(date_part('epoch', statement_timestamp()) * 1000)::bigint";
    let table = place.table();
    // Only a transaction that is open can have written before, and so have an id. The setting frees
    // the row for a successor if this process stops before its commit. The commit must be durable,
    // since the record will say that it has happened, and no reload may change that meanwhile.
    let insert = format!(
        "INSERT INTO {table} (id, application, expires_at, sweep_at, result)
        SELECT $1, $2, {now} + $3, {now} + $3, $4
        WHERE txid_current_if_assigned() IS NOT NULL
            AND set_config('idle_in_transaction_session_timeout', '5s', true) IS NOT NULL
            AND set_config('synchronous_commit', coalesce(nullif(current_setting('synchronous_commit'), 'off'), 'on'), true) IS NOT NULL
        {}",
        on_conflict(now)
    );
    let path = place.schema.as_deref().map_or(String::new(), |schema| {
        format!(
            "SET LOCAL search_path = {}, pg_temp; ",
            place.quoted(schema)
        )
    });
    // The rights on a table that is there already are its owner's business.
    let create = format!(
        "{path}DO $create$ BEGIN IF to_regclass('idem_steps') IS NULL THEN {} END IF; END $create$",
        Dialect::Postgres.schema()
    );
    let role = place.role.as_deref();
    let set_role = role.map_or(String::new(), |role| {
        format!("; SET LOCAL role = {}", place.quoted(role))
    });
    let opening = format!("SET LOCAL idle_in_transaction_session_timeout = '5s'{set_role}");
    let take_role = role.map(literal).map(|role| {
        format!(
            "SELECT convert_to(theirs, 'UTF8') AS bytes, 0::bigint AS number
            FROM (SELECT current_setting('role') AS theirs OFFSET 0) session
            WHERE CASE theirs WHEN {role} THEN false ELSE set_config('role', {role}, true) IS NOT NULL END"
        )
    });
    let weaker_role = format!(
        "SELECT ''::bytea AS bytes, 0::bigint AS number FROM pg_roles r, pg_class t
        WHERE t.oid = {}::regclass AND rolname <> current_user AND rolname !~ '^pg_'
            AND pg_has_role(session_user, r.oid, 'MEMBER')
            AND (relrowsecurity OR NOT has_schema_privilege(r.oid, relnamespace, 'USAGE')
                OR EXISTS (SELECT FROM unnest(ARRAY['SELECT', 'INSERT', 'UPDATE']) needed
                    WHERE NOT has_table_privilege(r.oid, t.oid, needed)))
        LIMIT 1",
        literal(&table)
    );
    let shared = shared(place, now);
    Statements {
        // Pgpool-II would send it to a standby, even in a transaction.
        look: format!("/*NO LOAD BALANCE*/ {}", shared.look),
        reading: Some(opening.clone()),
        writing: Some(opening),
        create,
        weaker_role: Some(weaker_role),
        take_role,
        insert,
        ..shared
    }
}

fn sqlite(place: &Place) -> Statements {
    let now = "CAST(round((julianday('now') - 2440587.5) * 86400000) AS INTEGER)";
    let table = place.table();
    let insert = format!(
        "INSERT INTO {table} (id, application, expires_at, sweep_at, result)
        VALUES ($1, $2, {now} + $3, {now} + $3, $4) {}",
        on_conflict(now)
    );
    // SQLite takes an index's table to be in the same database as the index.
    let index = "idem_steps_sweep_at";
    let create = (Dialect::Sqlite.schema().replacen("idem_steps", &table, 1)).replace(
        &format!("EXISTS {index}"),
        &format!("EXISTS {}", place.full_name(index)),
    );
    Statements {
        create,
        insert,
        ..shared(place, now)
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
fn mysql(place: &Place) -> Statements {
    let now = "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)";
    let table = place.table();
    let insert =
        "SET @idem_id = ?, @idem_application = ?, @idem_ttl = ?, @idem_result = ?, @idem_age = ?";
    let insert_and_commit = Some(format!(
        "{}; INSERT INTO {table} (id, application, expires_at, sweep_at, result)
        VALUES (@idem_id, @idem_application, {now} + @idem_ttl, {now} + @idem_ttl, @idem_result)
        ON DUPLICATE KEY UPDATE
            expires_at = CASE WHEN expires_at <= {now} - @idem_age THEN {now} + @idem_ttl ELSE expires_at + {} END,
            sweep_at = {now} + @idem_ttl, result = @idem_result;
        COMMIT",
        Dialect::MySql.still_open(),
        i64::MAX
    ));
    Statements {
        // A proxy sends a read outside a transaction to a replica. At this level it locks no row.
        reading: Some(
            "COMMIT; SET TRANSACTION ISOLATION LEVEL READ COMMITTED; START TRANSACTION".into(),
        ),
        // The one statement then commits by itself.
        writing: Some("COMMIT".into()),
        create: Dialect::MySql.schema().replacen("idem_steps", &table, 1),
        insert: insert.into(),
        insert_and_commit,
        ..shared(place, now)
    }
}

fn shared(place: &Place, now: &str) -> Statements {
    let dialect = place.dialect;
    let table = place.table();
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
        reading: None,
        writing: None,
        create: String::new(),
        weaker_role: None,
        take_role: None,
        look: format!(
            "SELECT result AS bytes, expires_at AS number FROM {table}
            WHERE id = {first} AND expires_at > {now} - {second}"
        ),
        any: format!(
            "SELECT result AS bytes, expires_at AS number FROM {table}
            WHERE application = {first} ORDER BY sweep_at LIMIT 1"
        ),
        insert: String::new(),
        insert_and_commit: None,
        due: format!(
            "SELECT id AS bytes, sweep_at AS number FROM {table}
            WHERE application = {first} AND sweep_at <= {now} ORDER BY sweep_at LIMIT {BATCH}"
        ),
        // A row that is kept is looked at ever more rarely, down to once an hour.
        keep: format!(
            "UPDATE {table} SET sweep_at = {now} + {least}({now} - expires_at + 1000, 3600000) WHERE {batch}"
        ),
        delete: format!("DELETE FROM {table} WHERE {batch}"),
    }
}
