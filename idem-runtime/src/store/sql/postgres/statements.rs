//! The SQL of the Postgres store.
//!
//! Each call is one simple query: one round trip, one transaction, and no prepared statement for
//! PgBouncer to lose. Simple queries take no parameters, so every value goes in as a number or as
//! hexadecimal digits, and nothing a user wrote is ever SQL text.

use std::{fmt::Display, time::Duration};

use super::super::{PAGE, SWEEP_BATCH, columns::Columns};
use crate::{
    RecordId,
    store::{Record, Revision},
};

/// Whatever the default isolation is, each statement sees all that has committed before it.
pub const PROLOGUE: &str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '5s';";

/// Unlike `now()`, it moves on inside a handler's transaction.
const NOW: &str = "statement_timestamp()";

const COLUMNS: &str = "id, state, method, path, status, attempt, created_at, updated_at, lease_until, expires_at, revision, record";

/// When the row `r` expires. While a handler's transaction is open its lease is renewed in a second
/// row, because a SERIALIZABLE transaction cannot complete a row that has changed since it began.
const EXPIRY: &str = "greatest(r.expires_at, (SELECT l.expires_at FROM idem_records l WHERE l.id = r.id || '+' AND l.revision = r.revision))";

/// Completes a record inside a handler's transaction, and returns a row holding true if it did.
///
/// An upsert takes no predicate locks, where an UPDATE would make SERIALIZABLE handlers abort each
/// other. The timeout frees the row if the process is paused before its COMMIT.
pub const COMPLETE: &str = "
    INSERT INTO idem_records AS r (id, state, status, created_at, updated_at, expires_at, revision, record)
    VALUES ($1, $2, $3, statement_timestamp(), statement_timestamp(), statement_timestamp() + $4 * interval '1 ms', $5, $6)
    ON CONFLICT (id) DO UPDATE SET state = $2, status = $3, updated_at = excluded.updated_at, lease_until = NULL,
        expires_at = excluded.expires_at, revision = $5, record = $6
    WHERE r.revision = $7
    RETURNING r.xmax::text <> '0', set_config('idle_in_transaction_session_timeout', '5s', true)";

/// Returns the live record afterwards, from a statement of its own so that it sees a rival's.
pub fn insert(id: RecordId, record: &Record, life: Duration) -> String {
    let Values { state, method, path, status, attempt, lease_until, expires_at, revision, record } =
        Values::of(record, life);
    let excluded = COLUMNS.replace(", ", ", excluded.");
    format!(
        "INSERT INTO idem_records AS r ({COLUMNS})
         SELECT '{id}', '{state}', {method}, {path}, {status}, {attempt}, {NOW}, {NOW}, {lease_until}, {expires_at}, {revision}, {record}
         WHERE NOT EXISTS (SELECT FROM idem_records WHERE id = '{id}' AND expires_at > {NOW})
         ON CONFLICT (id) DO UPDATE SET ({COLUMNS}) = (excluded.{excluded}) WHERE {EXPIRY} <= {NOW};
         SELECT encode(record, 'hex') FROM idem_records WHERE id = '{id}'"
    )
}

pub fn replace(id: RecordId, expected: Revision, record: &Record, life: Duration) -> String {
    let Values { state, method, path, status, attempt, lease_until, expires_at, revision, record } =
        Values::of(record, life);
    format!(
        "UPDATE idem_records r SET state = '{state}', method = coalesce({method}, method), path = coalesce({path}, path),
             status = {status}, attempt = coalesce({attempt}, attempt), updated_at = {NOW}, lease_until = {lease_until},
             expires_at = {expires_at}, revision = {revision}, record = {record}
         WHERE {} RETURNING 1",
        holds(id, expected)
    )
}

pub fn renew_aside(id: RecordId, record: &Record, life: Duration) -> String {
    let Values { lease_until, expires_at, .. } = Values::of(record, life);
    format!(
        "INSERT INTO idem_records (id, state, created_at, updated_at, lease_until, expires_at, revision, record)
         SELECT id || '+', 'lease', {NOW}, {NOW}, {lease_until}, {expires_at}, revision, '' FROM idem_records r WHERE {}
         ON CONFLICT (id) DO UPDATE SET updated_at = excluded.updated_at, lease_until = excluded.lease_until,
             expires_at = excluded.expires_at, revision = excluded.revision
         RETURNING 1",
        holds(id, record.revision())
    )
}

pub fn read(id: RecordId) -> String {
    select(format_args!("id = '{id}'"))
}

pub fn scan(after: &[u8]) -> String {
    select(format_args!("id > {} AND state <> 'lease' ORDER BY id LIMIT {PAGE}", text(after)))
}

pub fn sweep() -> String {
    format!(
        "DELETE FROM idem_records WHERE id IN (
             SELECT id FROM idem_records r WHERE expires_at <= {NOW} AND {EXPIRY} <= {NOW}
             LIMIT {SWEEP_BATCH} FOR UPDATE SKIP LOCKED)
         RETURNING 1"
    )
}

pub fn has_every_column() -> String {
    format!("SELECT {COLUMNS} FROM idem_records LIMIT 0")
}

fn select(condition: impl Display) -> String {
    format!(
        "SELECT id, encode(record, 'hex'), floor(extract(epoch FROM {EXPIRY} - {NOW}) * 1000)::bigint
         FROM idem_records r WHERE {EXPIRY} > {NOW} AND {condition}"
    )
}

fn holds(id: RecordId, revision: Revision) -> String {
    format!("r.id = '{id}' AND r.revision = {} AND {EXPIRY} > {NOW}", bytes(&revision.to_bytes()))
}

/// SQL expressions for one row.
struct Values {
    state: &'static str,
    method: String,
    path: String,
    status: String,
    attempt: String,
    lease_until: String,
    expires_at: String,
    revision: String,
    record: String,
}

impl Values {
    fn of(record: &Record, life: Duration) -> Self {
        let columns = Columns::of(record, life);
        let or_null = |value: Option<String>, kind: &str| value.unwrap_or_else(|| format!("NULL::{kind}"));
        let from_now = |millis: i64| format!("{NOW} + {millis} * interval '1 ms'");
        Self {
            state: columns.state,
            method: or_null(columns.method.map(|method| text(method.as_bytes())), "text"),
            path: or_null(columns.path.map(|path| text(path.as_bytes())), "text"),
            status: or_null(columns.status.map(|status| status.to_string()), "integer"),
            attempt: or_null(columns.attempt.map(|attempt| attempt.to_string()), "bigint"),
            lease_until: or_null(columns.lease.map(from_now), "timestamptz"),
            expires_at: from_now(columns.life),
            revision: bytes(&record.revision().to_bytes()),
            record: bytes(record.as_bytes()),
        }
    }
}

fn bytes(bytes: &[u8]) -> String {
    format!("decode('{}', 'hex')", hex::encode(bytes))
}

fn text(text: &[u8]) -> String {
    format!("convert_from({}, 'UTF8') COLLATE \"C\"", bytes(text))
}
