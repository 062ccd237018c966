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
            "SELECT id, record, ",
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

/// Takes the parameters of `INSERT`, and then the expected revision.
macro_rules! update {
    () => {
        concat!(
            "UPDATE idem_records AS r SET state = ?2, method = coalesce(?3, method), path = coalesce(?4, path), status = ?5, ",
            "attempt = coalesce(?6, attempt), updated_at = ", now!(), ", lease_until = ", now!(), " + ?7, ",
            "expires_at = ", now!(), " + ?8, revision = ?9, record = ?10 WHERE id = ?1 AND revision = ?11"
        )
    };
}

pub const ATTACH: &str = "ATTACH ?1 AS idem";

pub const PREPARE_LEASES: &str = "
    PRAGMA idem.journal_mode = WAL;
    PRAGMA idem.synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS idem.idem_leases (
        id TEXT PRIMARY KEY NOT NULL, revision BLOB NOT NULL, expires_at INTEGER NOT NULL
    );
    CREATE INDEX IF NOT EXISTS idem.idem_leases_expires_at ON idem_leases (expires_at)";

pub const INSERT: &str = concat!(
    "INSERT OR REPLACE INTO idem_records ",
    "(id, state, method, path, status, attempt, created_at, updated_at, lease_until, expires_at, revision, record) ",
    "SELECT ?1, ?2, ?3, ?4, ?5, ?6, ",
    now!(),
    ", ",
    now!(),
    ", ",
    now!(),
    " + ?7, ",
    now!(),
    " + ?8, ?9, ?10 ",
    "WHERE NOT EXISTS (SELECT 1 FROM idem_records r WHERE id = ?1 AND ",
    live!(),
    ") RETURNING 1"
);

pub const REPLACE: &str = concat!(update!(), " AND ", live!(), " RETURNING 1");

/// Runs on the application's connection, which has no lease file. The revision is fence enough.
pub const COMPLETE: &str = concat!(update!(), " RETURNING 1");

pub const RENEW: &str = concat!(
    "INSERT OR REPLACE INTO idem.idem_leases SELECT id, revision, ",
    now!(),
    " + ?3 ",
    "FROM idem_records r WHERE id = ?1 AND revision = ?2 AND ",
    live!(),
    " RETURNING 1"
);

pub const READ: &str = select!("id = ?1");

pub const SCAN: &str = select!("id > ?1 ORDER BY id LIMIT ?2");

/// Spares an idle store the write lock.
pub const ANY_EXPIRED: &str = concat!("SELECT 1 FROM idem_records WHERE expires_at <= ", now!(), " LIMIT 1");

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
