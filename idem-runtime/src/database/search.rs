//! Finds out where a pool's `idem_steps` is.
//!
//! It is where a new connection would find it, or make it. That is the same in every process, and
//! for every tenant of one pool. A connection that has been used is no guide, since a hook or an
//! earlier request may have set its schema.

use axum::BoxError;
use tokio_util::task::AbortOnDropHandle;

use super::{
    Beginning, Database, Dialect, error::Fault, statements::Place, transaction::Transaction,
};

/// The first row has the session's schema, with 1 if a table is there. The second has its role,
/// unless that may not use the table, as with a login whose hooks give each request a role.
const POSTGRES_SESSION: &str = "
    WITH found AS (
        SELECT nspname, t.oid FROM unnest(current_schemas(false)) WITH ORDINALITY path (nspname, rank)
            JOIN pg_namespace n USING (nspname) JOIN pg_class t ON relnamespace = n.oid
        WHERE relname = 'idem_steps' AND relpersistence <> 't' ORDER BY rank LIMIT 1)
    SELECT convert_to(coalesce((SELECT nspname FROM found), current_schema(), ''), 'UTF8') AS bytes,
        (SELECT count(*) FROM found) AS number
    UNION ALL SELECT convert_to(current_setting('role'), 'UTF8'), -1
    WHERE coalesce((SELECT has_table_privilege(oid, 'INSERT') FROM found), has_schema_privilege(current_schema(), 'CREATE'))
    ORDER BY number DESC";

/// A row if nothing has set the session's schema or its role since it began.
const POSTGRES_IS_UNTOUCHED: &str = "
    SELECT ''::bytea AS bytes, 0::bigint AS number FROM pg_settings
    WHERE name = 'search_path' AND source <> 'session' AND current_user = session_user";

const POSTGRES_TABLES: &str = "
    SELECT convert_to(nspname, 'UTF8') AS bytes, 1::bigint AS number
    FROM pg_class t JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relname = 'idem_steps' AND relpersistence <> 't'
        AND has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(t.oid, 'SELECT')";

const MYSQL_SESSION: &str = "
    SELECT CAST(COALESCE(DATABASE(), '') AS BINARY) AS bytes, COUNT(*) AS number
    FROM information_schema.tables WHERE table_schema = DATABASE() AND table_name = 'idem_steps'";

const MYSQL_TABLES: &str = "
    SELECT CAST(table_schema AS BINARY) AS bytes, CAST(1 AS SIGNED) AS number
    FROM information_schema.tables WHERE table_name = 'idem_steps'";

/// In the order in which SQLite searches them.
const SQLITE_TABLES: &str = "
    SELECT CAST(d.name AS BLOB) AS bytes, 1 AS number FROM pragma_database_list d
    WHERE d.name <> 'temp' AND EXISTS (SELECT 1 FROM pragma_table_info('idem_steps', d.name))
    ORDER BY d.seq";

const SQLITE_MAIN: &str = "main";

/// Where one session would find the table, or make it.
pub(super) struct Session {
    pub place: Place,
    pub has_table: bool,
}

pub(super) enum Home {
    /// It holds for every connection of the pool.
    Fixed {
        place: Place,
        /// Whether there is another table, to which earlier releases may have written.
        has_rival: bool,
    },
    /// There is no new connection to ask, so each step must ask the session that it is given.
    OfSession(Place),
}

pub(super) async fn home<D: Database>(db: &D) -> Result<Home, Fault> {
    let Some(afresh) = db.begin_afresh() else {
        return Ok(Home::OfSession(session(db).await?.place));
    };
    let session = match untouched_session(db).await? {
        Some(session) => session,
        None => new_session::<D>(afresh, db.dialect()).await?,
    };
    let place = session.place;
    if place.schema.is_none() {
        return Err(Fault::NoSchema);
    }
    let tables = every_table(db).await?;
    let has_rival = tables.iter().any(|table| table.schema != place.schema);
    Ok(Home::Fixed { place, has_rival })
}

async fn new_session<D: Database>(
    afresh: Beginning<D>,
    dialect: Dialect,
) -> Result<Session, Fault> {
    // In a task of its own, a hook sees no tenant in the request's task-locals.
    let begun = AbortOnDropHandle::new(tokio::spawn(afresh)).await;
    let begun = begun.unwrap_or_else(|panic| Err(panic.into()));
    let open = begun.map_err(|error| Fault::Afresh(error.into()))?;
    ask_once(Transaction::<D>::of(open, dialect), dialect).await
}

/// A session of the pool, if it is known to answer as a new one would.
async fn untouched_session<D: Database>(db: &D) -> Result<Option<Session>, Fault> {
    match db.dialect() {
        Dialect::MySql => Ok(None),
        Dialect::Sqlite => {
            let session = Some(session(db).await?);
            Ok(session.filter(|it| it.place.schema.as_deref() == Some(SQLITE_MAIN)))
        }
        Dialect::Postgres => {
            let mut transaction = Transaction::own(db, None).await?;
            let untouched = transaction.query(POSTGRES_IS_UNTOUCHED, &[]).await;
            let session = ask_once(transaction, Dialect::Postgres).await;
            let is_untouched = !untouched.map_err(unreadable)?.is_empty();
            Ok(is_untouched.then_some(session?))
        }
    }
}

/// Of a connection as the pool gives it to this caller.
pub(super) async fn session<D: Database>(db: &D) -> Result<Session, Fault> {
    ask_once(Transaction::own(db, None).await?, db.dialect()).await
}

/// Every `idem_steps` that such a connection may read.
pub(super) async fn every_table<D: Database>(db: &D) -> Result<Vec<Place>, Fault> {
    let dialect = db.dialect();
    let sql = match dialect {
        Dialect::Postgres => POSTGRES_TABLES,
        Dialect::MySql => MYSQL_TABLES,
        Dialect::Sqlite => SQLITE_TABLES,
    };
    let mut transaction = Transaction::own(db, None).await?;
    let rows = transaction.query(sql, &[]).await;
    transaction.rollback().await;
    let place = |(schema, _): &(Vec<u8>, i64)| Place {
        dialect,
        schema: name(schema),
        role: None,
    };
    Ok(rows.map_err(unreadable)?.iter().map(place).collect())
}

async fn ask_once<D: Database>(
    mut transaction: Transaction<D>,
    dialect: Dialect,
) -> Result<Session, Fault> {
    let session = ask(&mut transaction, dialect).await;
    transaction.rollback().await;
    session.map_err(unreadable)
}

async fn ask<D: Database>(
    transaction: &mut Transaction<D>,
    dialect: Dialect,
) -> Result<Session, BoxError> {
    let sql = match dialect {
        Dialect::Postgres => POSTGRES_SESSION,
        Dialect::MySql => MYSQL_SESSION,
        Dialect::Sqlite => SQLITE_TABLES,
    };
    let rows = transaction.query(sql, &[]).await?;
    let name_in = |row: usize| rows.get(row).and_then(|(bytes, _)| name(bytes));
    let (schema, role) = match dialect {
        Dialect::Postgres => (name_in(0), name_in(1)),
        Dialect::MySql => (name_in(0), None),
        Dialect::Sqlite => (name_in(0).or(Some(SQLITE_MAIN.into())), None),
    };
    Ok(Session {
        place: Place {
            dialect,
            schema,
            role,
        },
        has_table: rows.first().is_some_and(|(_, tables)| *tables > 0),
    })
}

fn name(bytes: &[u8]) -> Option<String> {
    (!bytes.is_empty()).then(|| String::from_utf8_lossy(bytes).into())
}

fn unreadable(error: BoxError) -> Fault {
    Fault::Look(error.into())
}
