//! Answers claims while the server takes no writes.
//!
//! A claim is an INSERT even when it turns out to be a replay, and Postgres refuses that statement
//! whether or not it would write a row.

use sqlx::postgres::PgRow;

use super::{
    database::{Statement, ids},
    session::{PgSession, SqlState},
    statements::READ_UNWRITABLE,
};
use crate::store::sql::dialect::TableCall;

/// Runs `insert`, or returns the rows that it would have returned had it written nothing.
///
/// A call that is left without a record goes on to its update. That fails, and has the connection
/// replaced, which is what mends a connection that leads to a standby.
pub(super) async fn claim(
    session: &mut PgSession,
    insert: Statement,
    calls: &[TableCall],
) -> sqlx::Result<Vec<PgRow>> {
    // So that a replay still takes one round trip.
    let mut read_already = None;
    if session.has_refused_a_claim {
        let rows = read(session, calls).await?;
        if rows.iter().all(has_record) {
            return Ok(rows);
        }
        read_already = Some(rows);
    }
    let inserted = session.fetch(insert).await;
    let state = inserted.as_ref().err().map(SqlState::of);
    session.has_refused_a_claim = matches!(state, Some(SqlState::ReadOnly | SqlState::Denied));
    if !session.has_refused_a_claim {
        return inserted;
    }
    let rows = match read_already {
        Some(rows) => rows,
        None => read(session, calls).await?,
    };
    // Some hosts enforce a quota by revoking INSERT. An update would not fail there, so the refusal
    // must stand. It splits the group, until its replays are apart from its new keys.
    if state == Some(SqlState::Denied) && !rows.iter().all(has_record) {
        return inserted;
    }
    Ok(rows)
}

async fn read(session: &mut PgSession, calls: &[TableCall]) -> sqlx::Result<Vec<PgRow>> {
    let read = sqlx::query(READ_UNWRITABLE).bind(ids(calls));
    session.fetch(read).await
}

fn has_record(row: &PgRow) -> bool {
    matches!(sqlx::Row::try_get::<Option<&[u8]>, _>(row, 1), Ok(Some(_)))
}
