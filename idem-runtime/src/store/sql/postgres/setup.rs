//! Creates the table, and says what is wrong with it or with its server.

use sqlx::{AssertSqlSafe, Executor, Row, postgres::PgRow};

use super::{database::Database, statements};
use crate::store::{
    Finding, Severity, Topic,
    sql::{
        connections::Session,
        dialect::{SqlError, SqlFault, Tried, schema_finding},
    },
};

/// Serialises the creation of the table. It spells "idem".
const SCHEMA_LOCK: u32 = 0x6964_656d;

/// The roles that Supabase, Neon and `PostgREST` give to visitors.
macro_rules! visitors {
    () => {
        "SELECT * FROM pg_roles WHERE rolname IN ('anon', 'anonymous', 'authenticated', 'web_anon')"
    };
}

/// Default privileges may hand every new table to roles that a web API switches to, and ours holds
/// responses. Grants that the team's own logins inherit are kept: its other services need them.
const CLOSE: &str = concat!(
    "FOR other IN
        SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM pg_class, aclexplode(relacl) WHERE oid = 'idem_records'::regclass AND grantee <> relowner
            AND (grantee = 0 OR grantee IN (SELECT oid FROM (", visitors!(), ") v) OR NOT EXISTS (
                SELECT FROM pg_roles r WHERE rolcanlogin AND NOT rolsuper AND pg_has_role(r.oid, grantee, 'USAGE')))
    LOOP
        EXECUTE 'REVOKE ALL ON idem_records FROM ' || other;
    END LOOP;"
);

const SERVER: &str = "
    SELECT current_setting('server_version'), pg_is_in_recovery() OR current_setting('transaction_read_only') = 'on',
        current_setting('fsync') = 'on'
            AND (current_setting('synchronous_commit') <> 'off' OR current_setting('idem.synchronous_commit', true) IS DISTINCT FROM 'off')";

/// No row if there is no table.
const RIGHTS: &str = concat!(
    "SELECT current_user::text,
        ARRAY(SELECT r FROM unnest('{SELECT,INSERT,UPDATE}'::text[]) r WHERE NOT has_any_column_privilege(t.oid, r)),
        has_table_privilege(t.oid, 'DELETE'),
        row_security_active(t.oid) AND EXISTS (
            SELECT FROM unnest('{r,a,w}'::text[]) command WHERE NOT EXISTS (
                SELECT FROM pg_policy, unnest(polroles) r
                WHERE polrelid = t.oid AND polpermissive AND polcmd::text IN ('*', command)
                    AND CASE r WHEN 0 THEN true ELSE pg_has_role(r, 'USAGE') END)),
        ARRAY(
            SELECT visitor FROM (
                SELECT 'public' UNION ALL
                SELECT rolname::text FROM (", visitors!(), ") v
            ) v (visitor)
            WHERE NOT t.relrowsecurity AND has_table_privilege(visitor, t.oid, 'SELECT, INSERT, UPDATE, DELETE, TRUNCATE')
            ORDER BY 1)
    FROM pg_class t WHERE t.oid = to_regclass('idem_records')"
);

pub(super) async fn create_table(database: &Database) -> Tried<()> {
    let exists = sqlx::query("SELECT WHERE to_regclass('idem_records') IS NOT NULL");
    if !database.fetch(exists, |_| Ok(())).await?.is_empty() {
        return Ok(());
    }
    let create = format!(
        "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '5s';
        SELECT pg_advisory_xact_lock({SCHEMA_LOCK});
        DO $$ DECLARE other text; BEGIN
            IF NOT EXISTS (SELECT FROM pg_tables WHERE schemaname = current_schema() AND tablename = 'idem_records') THEN
                {} {CLOSE}
            END IF;
        END $$",
        statements::SCHEMA
    );
    let mut lent = database.own.borrow().await?;
    lent.run(async |session| session.connection().execute(AssertSqlSafe(create)).await)
        .await?;
    // It has prepared nothing, for want of a table.
    lent.close().await;
    Ok(())
}

pub(super) async fn check(database: &Database) -> Tried<Vec<Finding>> {
    let mut findings = database.fetch(sqlx::query(SERVER), server).await?.concat();
    let rights = database.fetch(sqlx::query(RIGHTS), rights).await?.concat();
    let selected = database
        .fetch(sqlx::query(statements::HAS_EVERY_COLUMN), |_| Ok(()))
        .await;
    // A refusal for want of a right is better told by the finding that names them all.
    let denied = rights
        .iter()
        .any(|finding| finding.severity == Severity::Error);
    if !(denied
        && matches!(
            selected,
            Err(SqlError {
                fault: SqlFault::Refused,
                ..
            })
        ))
    {
        findings.push(schema_finding(selected)?);
    }
    findings.extend(rights);
    if findings
        .iter()
        .all(|finding| finding.severity != Severity::Error)
    {
        findings.extend(try_writes(database).await?);
    }
    Ok(findings)
}

/// With no rows. It finds what the catalogue hides, such as a grant on too few columns, or
/// partitions that leave `id` with no unique index.
async fn try_writes(database: &Database) -> Tried<Option<Finding>> {
    let upsert = sqlx::query(statements::PUT_ENTRIES)
        .bind(Vec::<String>::new())
        .bind(Vec::<i64>::new());
    for statement in [
        database.writing(statements::INSERT, &[]),
        database.writing(statements::UPDATE, &[]),
        upsert,
    ] {
        if let Err(failure) = database.fetch(statement, |_| Ok(())).await {
            let SqlError {
                fault: SqlFault::Refused,
                error,
            } = failure
            else {
                return Err(failure);
            };
            let message =
                format!("this role cannot write idem_records as an application must: {error}");
            return Ok(Some(Finding::new(Topic::Rights, Severity::Error, message)));
        }
    }
    Ok(None)
}

fn server(row: &PgRow) -> sqlx::Result<Vec<Finding>> {
    let name = format!("PostgreSQL {}", row.try_get::<&str, _>(0)?);
    let version = if row.try_get(1)? {
        Finding::new(
            Topic::Version,
            Severity::Error,
            format!("{name} is a standby, or read-only: connect to the primary"),
        )
    } else {
        Finding::new(Topic::Version, Severity::Ok, name)
    };
    let persistence = if row.try_get(2)? {
        Finding::new(
            Topic::Persistence,
            Severity::Ok,
            "commits are synced to disk",
        )
    } else {
        let message = "fsync or synchronous_commit is off, so a crash forgets recent keys";
        Finding::new(Topic::Persistence, Severity::Warning, message)
    };
    Ok(vec![version, persistence])
}

/// Only what is wrong.
fn rights(row: &PgRow) -> sqlx::Result<Vec<Finding>> {
    let (role, mut missing, may_delete): (&str, Vec<String>, bool) =
        (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
    let (shut_out, visitors): (bool, Vec<String>) = (row.try_get(3)?, row.try_get(4)?);
    let mut findings = Vec::new();
    let mut found =
        |severity, message| findings.push(Finding::new(Topic::Rights, severity, message));

    if !missing.is_empty() {
        missing.extend((!may_delete).then(|| "DELETE".to_owned()));
        let missing = missing.join(", ");
        found(
            Severity::Error,
            format!(
                "the role {role:?} lacks {missing} on idem_records, which an application needs"
            ),
        );
    } else if !may_delete {
        found(
            Severity::Warning,
            format!("the role {role:?} lacks DELETE on idem_records, so expired rows pile up"),
        );
    }
    if shut_out {
        found(
            Severity::Error,
            format!(
                "row-level security shuts the role {role:?} out of idem_records: give it a policy for all commands"
            ),
        );
    }
    if !visitors.is_empty() {
        let visitors = visitors.join(", ");
        found(
            Severity::Warning,
            format!(
                "idem_records holds responses, and is open to {visitors}: REVOKE ALL ON idem_records FROM {visitors}"
            ),
        );
    }
    Ok(findings)
}
