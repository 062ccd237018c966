//! The SQL of the SQLite store. Times are milliseconds since the Unix epoch.
//!
//! A handler's transaction holds the database's one write lock, so leases are renewed in a second,
//! attached file, which has a lock of its own.

macro_rules! now {
    () => {
        "CAST(round(unixepoch('subsec') * 1000) AS INTEGER)"
    };
}

/// When the row `r` expires.
macro_rules! expiry {
    () => {
        "max(r.expires_at, coalesce((SELECT l.expires_at FROM idem.idem_leases l WHERE l.id = r.id AND l.revision = r.revision), 0))"
    };
}

macro_rules! live {
    () => {
        concat!(expiry!(), " > ", now!())
    };
}

macro_rules! select {
    ($condition:literal) => {
        concat!(
            "SELECT id, CAST(record AS BLOB), ",
            expiry!(),
            " - ",
            now!(),
            " FROM idem_records r WHERE ",
            live!(),
            " AND ",
            $condition
        )
    };
}

pub const SCHEMA: &str = include_str!("schema.sql");

pub const ATTACH: &str = "ATTACH ?1 AS idem";

pub const PREPARE_LEASES: &str = "
    PRAGMA idem.journal_mode = WAL;
    PRAGMA idem.synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS idem.idem_leases (
        id TEXT PRIMARY KEY NOT NULL, revision BLOB NOT NULL, expires_at INTEGER NOT NULL
    );
    CREATE INDEX IF NOT EXISTS idem.idem_leases_expires_at ON idem_leases (expires_at)";

/// How many values [`write`] takes for each row.
pub const VALUES_A_ROW: usize = 11;

/// Writes each row where the live record, if any, has the expected revision, and returns those ids.
/// Rows whose id is NULL are padding.
pub fn write(rows: usize) -> String {
    let row = format!("({})", ["?"; VALUES_A_ROW].join(", "));
    format!(
        concat!(
            "WITH w (id, state, method, path, status, attempt, lease, life, revision, record, expected) AS (VALUES {})
            INSERT INTO idem_records
                (id, state, method, path, status, attempt, created_at, updated_at, lease_until, expires_at, revision, record)
            SELECT w.id, w.state, coalesce(w.method, r.method), coalesce(w.path, r.path), w.status,
                coalesce(w.attempt, r.attempt), coalesce(r.created_at, now), now, now + w.lease,
                now + w.life, w.revision, w.record
            FROM (SELECT ", now!(), " AS now LIMIT 1) CROSS JOIN w
            LEFT JOIN idem_records r ON r.id = w.id AND (r.expires_at > now OR ", expiry!(), " > now)
            WHERE w.id IS NOT NULL AND r.revision IS w.expected
            ON CONFLICT (id) DO UPDATE SET state = excluded.state, method = excluded.method, path = excluded.path,
                status = excluded.status, attempt = excluded.attempt, created_at = excluded.created_at,
                updated_at = excluded.updated_at, lease_until = excluded.lease_until, expires_at = excluded.expires_at,
                revision = excluded.revision, record = excluded.record
            RETURNING id"
        ),
        vec![row; rows].join(", ")
    )
}

/// These two take one row of [`write`], and know only the usual case. If they change nothing,
/// `write` has the last word.
pub const INSERT_LONE: &str = concat!(
    "INSERT INTO idem_records
        (id, state, method, path, status, attempt, created_at, updated_at, lease_until, expires_at, revision, record)
    VALUES (?1, ?2, ?3, ?4, ?5, ?6, ", now!(), ", ", now!(), ", ", now!(), " + ?7, ", now!(), " + ?8, ?9, ?10)
    ON CONFLICT DO NOTHING"
);

pub const UPDATE_LONE: &str = concat!(
    "UPDATE idem_records SET state = ?2, method = coalesce(?3, method), path = coalesce(?4, path), status = ?5,
        attempt = coalesce(?6, attempt), updated_at = ", now!(), ", lease_until = ", now!(), " + ?7,
        expires_at = ", now!(), " + ?8, revision = ?9, record = ?10
    WHERE id = ?1 AND revision = ?11 AND expires_at > ", now!()
);

/// Runs on the application's connection, which has no lease file, and may have a temporary table of
/// this name. The revision is fence enough.
pub const COMPLETE: &str = concat!(
    "UPDATE main.idem_records SET state = ?2, status = ?3, updated_at = ",
    now!(),
    ", lease_until = NULL,
    expires_at = ",
    now!(),
    " + ?4, revision = ?5, record = ?6 WHERE id = ?1 AND revision = ?7"
);

/// Takes a JSON array of ids, each with its revision in hexadecimal and its life.
pub const RENEW: &str = concat!(
    "INSERT OR REPLACE INTO idem.idem_leases SELECT r.id, r.revision, ",
    now!(),
    " + (w.value ->> 2)
    FROM json_each(?1) w CROSS JOIN idem_records r ON r.id = w.value ->> 0
    WHERE hex(r.revision) = w.value ->> 1 AND ",
    live!(),
    " RETURNING id"
);

pub const COPY_REVISION: &str =
    "UPDATE idem_records SET revision = ?3 WHERE id = ?1 AND CAST(record AS BLOB) = ?2";

pub const READ: &str = select!("id IN (SELECT value FROM json_each(?1))");

pub const SCAN: &str = select!("id > ?1 AND id < '~' ORDER BY id LIMIT ?2");

pub const UNFINISHED: &str = "SELECT id FROM idem_records
    WHERE rowid >= ?1 AND rowid < ?2 AND state IN ('started', 'failed', 'unknown', 'unreadable')";

pub const NEXT_ROW: &str =
    "SELECT rowid FROM idem_records WHERE rowid >= ?1 ORDER BY rowid LIMIT 1";

/// Takes a JSON array of pairs. An entry is due at `lease_until`, and expires in the year 9999.
pub const PUT_ENTRIES: &str =
    concat!(
    "INSERT INTO idem_records (id, state, created_at, updated_at, lease_until, expires_at, revision, record)
    SELECT value ->> 0, 'index', now, now, now + (value ->> 1), 253370764800000, x'', x''
    FROM (SELECT ", now!(), " AS now LIMIT 1) CROSS JOIN json_each(?1) WHERE true
    ON CONFLICT (id) DO UPDATE SET updated_at = excluded.updated_at, lease_until = excluded.lease_until"
);

pub const REMOVE_ENTRIES: &str =
    "DELETE FROM idem_records WHERE id IN (SELECT value FROM json_each(?1))";

pub const DUE_ENTRIES: &str = concat!(
    "SELECT id, ",
    now!(),
    " - lease_until FROM idem_records
    WHERE id > ?1 AND id < ?1 || '~' AND lease_until <= ",
    now!(),
    " ORDER BY lease_until LIMIT ?2"
);

/// Spares an idle store the write lock.
pub const ANY_EXPIRED: &str = concat!(
    "SELECT 1 FROM idem_records WHERE expires_at <= ",
    now!(),
    " LIMIT 1"
);

pub const SWEEP: &str = concat!(
    "DELETE FROM idem_records WHERE id IN (SELECT id FROM idem_records r ",
    "WHERE expires_at <= ",
    now!(),
    " AND NOT ",
    live!(),
    " LIMIT ?1) RETURNING 1"
);

pub const SWEEP_LEASES: &str = concat!(
    "DELETE FROM idem.idem_leases WHERE id IN (SELECT id FROM idem.idem_leases WHERE expires_at <= ",
    now!(),
    " LIMIT ?1) RETURNING 1"
);

pub const HAS_EVERY_COLUMN: &str = "
    SELECT id, state, method, path, status, attempt, created_at, updated_at, lease_until, expires_at, revision, record
    FROM idem_records LIMIT 0";

/// Changes nothing, but is refused by a file that cannot be written.
pub const CAN_WRITE: &str = "DELETE FROM idem_records WHERE 0";
