//! The SQL of the Postgres store. Every value is bound, so none reaches the server's log.
//!
//! A group's values come as one array for each column, and a lone call's as they are, which halves
//! its cost to the server. Rows are looked up by subqueries, since a join might be planned once,
//! for an empty table, and kept.

/// Unlike `now()`, it moves on inside a transaction.
macro_rules! now {
    () => {
        "statement_timestamp()"
    };
}

macro_rules! after {
    ($millis:literal) => {
        concat!(now!(), " + ", $millis, " * interval '1 ms'")
    };
}

/// While a handler's transaction is open its lease is renewed in a second row, because a
/// SERIALIZABLE transaction cannot complete a row that has changed since it began.
macro_rules! renewed_until {
    () => {
        "(SELECT l.expires_at FROM idem_records l WHERE l.id = r.id || '+' AND l.revision = r.revision)"
    };
}

/// Whether the row `r` is live.
macro_rules! live {
    () => {
        concat!(
            "(r.expires_at > ",
            now!(),
            " OR coalesce(",
            renewed_until!(),
            " > ",
            now!(),
            ", false))"
        )
    };
}

macro_rules! remaining {
    () => {
        concat!(
            "floor(extract(epoch FROM greatest(r.expires_at, ",
            renewed_until!(),
            ") - ",
            now!(),
            ") * 1000)::bigint"
        )
    };
}

/// About 200 years, in a unit that no calendar bends.
macro_rules! ages {
    () => {
        "interval '1753200 hours'"
    };
}

macro_rules! overdue {
    () => {
        concat!(
            "floor(extract(epoch FROM ",
            now!(),
            " - lease_until) * 1000)::bigint"
        )
    };
}

/// A condition that always holds, and fixes `synchronous_commit` until the commit, since a reload
/// can turn it off between any two messages. It raises only `off`, and so keeps any wait for a
/// standby. A store that allows `off` says so in a setting of our own.
macro_rules! durably {
    () => {
        "(SELECT set_config('synchronous_commit', coalesce(nullif(current_setting('synchronous_commit'), 'off'),
            nullif(current_setting('idem.synchronous_commit', true), ''), 'on'), true)) IS NOT NULL"
    };
}

macro_rules! columns {
    () => {
        "id, state, method, path, status, attempt, created_at, updated_at, lease_until, expires_at, revision, record"
    };
}

/// The group, with each call's place in it as `n`.
macro_rules! group {
    () => {
        "SELECT * FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::integer[], $6::bigint[],
            $7::bigint[], $8::bigint[], $9::bytea[], $10::bytea[], $11::bytea[], $12::boolean[]) WITH ORDINALITY
            AS w (id, state, method, path, status, attempt, lease, life, revision, record, expected, adds, n)"
    };
}

/// A lone call, with the columns of a group.
macro_rules! lone {
    () => {
        "(VALUES ($1::text, $2::text, $3::text, $4::text, $5::integer, $6::bigint,
            $7::bigint, $8::bigint, $9::bytea, $10::bytea, $11::bytea, $12::boolean))
            AS w (id, state, method, path, status, attempt, lease, life, revision, record, expected, adds)"
    };
}

/// Whether the row `r` is what the write `w` expects.
macro_rules! expected {
    () => {
        concat!(
            "r.id = w.id AND CASE WHEN ",
            live!(),
            " THEN r.revision END IS NOT DISTINCT FROM w.expected"
        )
    };
}

pub const SCHEMA: &str = include_str!("schema.sql");

/// For the store's own statements, whatever the database's defaults are.
///
/// Only a row that another transaction is still inserting can make a group wait, and it cannot be
/// skipped. The group gives up soon, and goes on in halves.
///
/// A bitmap scan would visit every removed entry of the index until the next vacuum. A plain one
/// marks them dead as it passes.
pub const SETTINGS: [&str; 5] = [
    "lock_timeout = '10ms'",
    "enable_seqscan = off",
    "enable_bitmapscan = off",
    "jit = off",
    "plan_cache_mode = force_generic_plan",
];

/// An entry is due at `lease_until`. It expires so much later that no sweep takes it, which also
/// files it by its due time in the table's one other index.
macro_rules! put_entries {
    ($from:expr) => {
        concat!(
            "INSERT INTO idem_records (id, state, created_at, updated_at, lease_until, expires_at, revision, record)
            SELECT id, 'index', ", now!(), ", ", now!(), ", ", after!("delay"), ", ", after!("delay"), " + ", ages!(), ", '', ''
            FROM ", $from, " ORDER BY id
            ON CONFLICT (id) DO UPDATE SET updated_at = excluded.updated_at, lease_until = excluded.lease_until,
                expires_at = excluded.expires_at"
        )
    };
}

/// Inserts each row of `w` that meets the condition.
macro_rules! insert_from {
    ($w:expr, $condition:literal) => {
        concat!(
            "INSERT INTO idem_records (",
            columns!(),
            ")
            SELECT id, state, method, path, status, attempt, ",
            now!(),
            ", ",
            now!(),
            ", ",
            after!("lease"),
            ", ",
            after!("life"),
            ", revision, record
            FROM ",
            $w,
            " WHERE ",
            $condition,
            " AND ",
            durably!(),
            " ON CONFLICT DO NOTHING RETURNING id"
        )
    };
}

/// Returns a row for each call that wrote nothing, with the live record in its way if there is one.
macro_rules! insert {
    ($($more:expr),*) => {
        concat!(
            "WITH w AS MATERIALIZED (
                SELECT w.*, r.* FROM (", group!(), ") w LEFT JOIN LATERAL (
                    SELECT true AS taken, CASE WHEN ", live!(), " THEN r.record END AS found
                    FROM idem_records r WHERE r.id = w.id OFFSET 0) r ON true
            ), written AS (", insert_from!("w", "taken IS NULL"), ")", $($more,)* "
            SELECT n, found FROM w WHERE id NOT IN (SELECT id FROM written)"
        )
    };
}

pub const INSERT: &str = insert!();

pub const INSERT_LONE: &str = concat!(
    "WITH written AS (",
    insert_from!(
        lone!(),
        "NOT EXISTS (SELECT FROM idem_records r WHERE r.id = $1)"
    ),
    ") SELECT 1::bigint, (SELECT r.record FROM idem_records r WHERE r.id = $1 AND ",
    live!(),
    ") WHERE NOT EXISTS (SELECT FROM written)"
);

/// Puts the entries of the records that were `written`. It takes three more arrays: entries' ids,
/// their delays, and their records' ids. An entry with no delay is one to remove.
macro_rules! listed {
    () => {
        concat!(
            ", entries AS MATERIALIZED (SELECT * FROM unnest($13::text[], $14::bigint[], $15::text[]) AS e (id, delay, record_id)
                WHERE record_id IN (SELECT id FROM written)), listed AS (",
            put_entries!("entries WHERE delay IS NOT NULL"),
            ")"
        )
    };
}

pub const INSERT_INDEXED: &str = insert!(listed!());

/// Updates the row `r` that meets the condition for each row of `w`, unless it is locked.
///
/// It joins by `ctid`, so that no plan can walk the whole index. The id only tells partitions
/// apart.
macro_rules! update_from {
    ($w:expr, $condition:expr) => {
        concat!(
            "UPDATE idem_records t SET state = w.state, status = w.status, revision = w.revision,
                record = CASE WHEN w.adds THEN overlay(w.record PLACING substring(t.record FROM 14) FROM 14 FOR 0) ELSE w.record END,
                updated_at = ", now!(), ", lease_until = ", after!("w.lease"), ", expires_at = ", after!("w.life"), ",
                created_at = CASE WHEN w.expected IS NULL THEN ", now!(), " ELSE t.created_at END,
                method = coalesce(w.method, CASE WHEN w.expected IS NOT NULL THEN t.method END),
                path = coalesce(w.path, CASE WHEN w.expected IS NOT NULL THEN t.path END),
                attempt = coalesce(w.attempt, CASE WHEN w.expected IS NOT NULL THEN t.attempt END)
            FROM ", $w, " WHERE t.id IS NOT DISTINCT FROM w.id AND ", durably!(), "
                AND t.ctid = (SELECT r.ctid FROM idem_records r WHERE ", $condition, " FOR NO KEY UPDATE SKIP LOCKED)"
        )
    };
}

/// Returns a row for each call that wrote nothing, with whether only another's lock was in its way.
macro_rules! update {
    ($($more:expr),*) => {
        concat!(
            "WITH w AS MATERIALIZED (", group!(), "), written AS (", update_from!("w", expected!()),
            " RETURNING w.n, w.id)", $($more,)* " SELECT n, (SELECT true FROM idem_records r WHERE ", expected!(),
            ") FROM w WHERE n NOT IN (SELECT n FROM written)"
        )
    };
}

pub const UPDATE: &str = update!();

pub const UPDATE_INDEXED: &str = update!(
    listed!(),
    ", unlisted AS (DELETE FROM idem_records WHERE id = ANY (ARRAY(SELECT id FROM entries WHERE delay IS NULL)))"
);

/// As [`UPDATE_INDEXED`] with nothing to remove, which a role without DELETE can run.
pub const UPDATE_LISTED: &str = update!(listed!());

/// Returns a row if it wrote. It knows only the usual case, so otherwise [`UPDATE`] has the last
/// word.
pub const UPDATE_LONE: &str = concat!(
    update_from!(
        lone!(),
        concat!(
            "r.id = $1 AND CASE WHEN r.expires_at > ",
            now!(),
            " THEN r.revision END = $11"
        )
    ),
    " RETURNING 1"
);

pub const READ: &str = concat!(
    "SELECT n, r.* FROM unnest($1::text[]) WITH ORDINALITY AS w (id, n), LATERAL (
        SELECT r.record, ",
    remaining!(),
    " FROM idem_records r WHERE r.id = w.id AND ",
    live!(),
    " OFFSET 0) r"
);

/// What [`INSERT`] returns when it writes nothing. A standby may not have heard yet that a request
/// has ended, so it speaks only of those that have.
pub const READ_UNWRITABLE: &str = concat!(
    "SELECT n, (SELECT r.record FROM idem_records r WHERE r.id = w.id AND ",
    live!(),
    " AND (r.state IN ('completed', 'not_stored') OR NOT pg_is_in_recovery()))
    FROM unnest($1::text[]) WITH ORDINALITY AS w (id, n)"
);

pub const RENEW_ASIDE: &str = concat!(
    "INSERT INTO idem_records (id, state, created_at, updated_at, lease_until, expires_at, revision, record)
    SELECT id || '+', 'lease', ",
    now!(),
    ", ",
    now!(),
    ", ",
    after!("$3::bigint"),
    ", ",
    after!("$4::bigint"),
    ", revision, ''
    FROM idem_records r WHERE r.id = $1 AND r.revision = $2 AND ",
    live!(),
    " AND ",
    durably!(),
    "
    ON CONFLICT (id) DO UPDATE SET updated_at = excluded.updated_at, lease_until = excluded.lease_until,
        expires_at = excluded.expires_at, revision = excluded.revision
    RETURNING 1"
);

pub const COPY_REVISION: &str =
    "UPDATE idem_records SET revision = $3 WHERE id = $1 AND record = $2";

pub const SCAN: &str = concat!(
    "SELECT id, record, ",
    remaining!(),
    " FROM idem_records r
    WHERE id > $1 AND id < '~' AND state <> 'lease' AND ",
    live!(),
    " ORDER BY id LIMIT $2"
);

/// Takes the first block, and how many to read, which the partitions share. It also returns the next
/// block if there is one, and a number that changes when the table is rewritten.
pub const UNFINISHED: &str = "
    SELECT ARRAY(SELECT id FROM idem_records
            WHERE ctid >= format('(%s,0)', $1::bigint)::tid AND ctid < format('(%s,0)', beyond)::tid
                AND state IN ('started', 'failed', 'unknown', 'unreadable')),
        CASE WHEN beyond < blocks THEN beyond END, files
    FROM (SELECT $1::bigint + 1 + $2::bigint / greatest(count(pg_relation_filenode(relid)), 1) AS beyond,
            max(pg_relation_size(relid)) / current_setting('block_size')::bigint AS blocks,
            coalesce(sum(pg_relation_filenode(relid)::bigint) % (1 << 30), 0)::bigint AS files
        FROM (SELECT relid FROM pg_partition_tree('idem_records') UNION SELECT 'idem_records'::regclass) AS part) AS whole";

pub const PUT_ENTRIES: &str = put_entries!(concat!(
    "unnest($1::text[], $2::bigint[]) AS w (id, delay) WHERE ",
    durably!()
));

pub const REMOVE_ENTRIES: &str = "DELETE FROM idem_records WHERE id = ANY ($1::text[])";

/// Takes ranges of ids and a limit for each. A last row, with no id, has the microseconds that it
/// took.
pub const DUE_ENTRIES: &str = concat!(
    "SELECT e.* FROM unnest($1::text[], $2::text[]) AS w (first, beyond), LATERAL (
        SELECT id, ",
    overdue!(),
    " FROM idem_records
        WHERE id >= first AND id < beyond AND lease_until <= ",
    now!(),
    " ORDER BY lease_until LIMIT $3) e
    UNION ALL SELECT '', (extract(epoch FROM clock_timestamp() - ",
    now!(),
    ") * 1000000)::bigint"
);

/// Takes the queues' fronts, how many milliseconds to look back, and a limit.
pub const LATELY_DUE: &str = concat!(
    "SELECT id, ",
    overdue!(),
    " FROM idem_records
    WHERE expires_at BETWEEN ",
    after!("-$2::bigint"),
    " + ",
    ages!(),
    " AND ",
    now!(),
    " + ",
    ages!(),
    "
        AND left(id, 33) = ANY ($1::text[]) AND lease_until <= ",
    now!(),
    " ORDER BY expires_at LIMIT $3"
);

/// Takes a limit and where to start, since a long snapshot keeps the rows that earlier batches
/// deleted in the way.
pub const SWEEP: &str = concat!(
    "DELETE FROM idem_records WHERE id = ANY (ARRAY(
        SELECT id FROM idem_records r
        WHERE expires_at BETWEEN to_timestamp($2::bigint / 1000.0) AND ",
    now!(),
    " AND NOT ",
    live!(),
    "
        ORDER BY expires_at LIMIT $1 FOR UPDATE SKIP LOCKED))
    RETURNING floor(extract(epoch FROM expires_at) * 1000)::bigint"
);

pub const HAS_EVERY_COLUMN: &str = concat!("SELECT ", columns!(), " FROM idem_records LIMIT 0");

/// Completes a record inside a handler's transaction, and returns a row holding true if it did.
///
/// An upsert takes no predicate locks, where an UPDATE would make SERIALIZABLE handlers abort each
/// other. A row that it has inserted has no attempt.
pub const COMPLETE: &str = concat!(
    "INSERT INTO idem_records AS r (id, state, status, created_at, updated_at, expires_at, revision, record)
    VALUES ($1, $2, $3, ", now!(), ", ", now!(), ", ", after!("$4"), ", $5, $6)
    ON CONFLICT (id) DO UPDATE SET state = $2, status = $3, updated_at = excluded.updated_at, lease_until = NULL,
        expires_at = excluded.expires_at, revision = $5, record = $6
    WHERE r.revision = $7
    RETURNING r.attempt IS NOT NULL"
);
