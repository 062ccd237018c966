//! Writes a group of calls, and their changes to the index, in one commit.

use std::sync::LazyLock;

use sqlx::{
    Connection, Executor, Row, Sqlite, SqliteConnection, query::Query, sqlite::SqliteArguments,
};

use super::statements;
use crate::store::sql::{
    columns::Columns,
    dialect::{Reply, TableCall},
};

pub(super) type Statement = Query<'static, Sqlite, SqliteArguments>;

/// For 1, 2, 4 and so on up to 256 rows, so that a few prepared statements serve every group.
static WRITES: LazyLock<Vec<String>> =
    LazyLock::new(|| (0..=8).map(|power| statements::write(1 << power)).collect());

/// `ids` are those of `calls`, as text.
pub(super) async fn write_group(
    connection: &mut SqliteConnection,
    ids: &[String],
    calls: &[TableCall],
) -> sqlx::Result<Vec<Reply>> {
    if !calls.iter().any(TableCall::changes_index) {
        return write_records(connection, ids, calls).await;
    }
    let mut transaction = connection.begin().await?;
    let replies = write_records(&mut transaction, ids, calls).await?;
    change_index(&mut transaction, calls, &replies).await?;
    transaction.commit().await.map(|()| replies)
}

async fn write_records(
    connection: &mut SqliteConnection,
    ids: &[String],
    calls: &[TableCall],
) -> sqlx::Result<Vec<Reply>> {
    if let [
        TableCall {
            write: Some(write), ..
        },
    ] = calls
    {
        let sql = if write.expected.is_some() {
            statements::UPDATE_LONE
        } else {
            statements::INSERT_LONE
        };
        if connection
            .execute(bound(sql, ids, calls))
            .await?
            .rows_affected()
            > 0
        {
            return Ok(vec![Reply::Written]);
        }
    }
    let sql = WRITES
        .iter()
        .enumerate()
        .find(|(power, _)| 1 << power >= calls.len())
        .map_or("", |(_, sql)| sql);
    let rows = connection.fetch_all(bound(sql, ids, calls)).await?;
    let written = rows
        .iter()
        .map(|row| row.try_get(0))
        .collect::<sqlx::Result<Vec<String>>>()?;
    Ok(in_order(
        ids,
        written.into_iter().map(|id| (id, Reply::Written)),
    ))
}

/// Makes the changes to the index of those `calls` whose records were written.
async fn change_index(
    connection: &mut SqliteConnection,
    calls: &[TableCall],
    replies: &[Reply],
) -> sqlx::Result<()> {
    let written = || {
        calls
            .iter()
            .zip(replies)
            .filter(|(_, reply)| matches!(reply, Reply::Written))
    };
    let listed: Vec<_> = written()
        .filter_map(|(call, _)| call.listed.as_ref())
        .collect();
    let unlisted: Vec<_> = written()
        .filter_map(|(call, _)| call.unlisted.as_ref())
        .collect();
    if !listed.is_empty() {
        connection
            .execute(with_json(statements::PUT_ENTRIES, &listed))
            .await?;
    }
    if !unlisted.is_empty() {
        connection
            .execute(with_json(statements::REMOVE_ENTRIES, &unlisted))
            .await?;
    }
    Ok(())
}

/// A statement whose one value is a JSON array.
pub(super) fn with_json(sql: &'static str, rows: &[impl serde::Serialize]) -> Statement {
    sqlx::query(sql).bind(serde_json::json!(rows).to_string())
}

/// `ids` are sorted, and those with no row get nothing.
pub(super) fn in_order(ids: &[String], rows: impl Iterator<Item = (String, Reply)>) -> Vec<Reply> {
    let mut replies = vec![Reply::Nothing; ids.len()];
    for (id, reply) in rows {
        if let Ok(place) = ids.binary_search(&id) {
            replies[place] = reply;
        }
    }
    replies
}

/// SQLite takes the values that are not given, those of the padding, as NULL.
fn bound(sql: &'static str, ids: &[String], calls: &[TableCall]) -> Statement {
    let writes = ids
        .iter()
        .zip(calls)
        .filter_map(|(id, call)| Some((id, call.write.as_ref()?)));
    writes.fold(sqlx::query(sql), |statement, (id, write)| {
        let Columns {
            state,
            method,
            path,
            status,
            attempt,
            lease,
            life,
        } = Columns::of(write);
        let statement = statement
            .bind(id)
            .bind(state)
            .bind(method.as_deref())
            .bind(path.as_deref());
        let statement = statement.bind(status).bind(attempt).bind(lease).bind(life);
        let expected = write.expected.map(|revision| revision.to_bytes().to_vec());
        statement
            .bind(&write.record.revision().to_bytes()[..])
            .bind(write.record.as_bytes())
            .bind(expected)
    })
}
