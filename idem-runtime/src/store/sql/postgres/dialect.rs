//! The table's statements, as Postgres runs them.

use std::sync::atomic::Ordering::Relaxed;

use sqlx::{Row, postgres::PgRow};

use super::{
    database::{Database, ids},
    read_only,
    session::PgSession,
    setup, statements,
};
use crate::{
    format::id::RecordId,
    store::{
        Finding, Record, Stored,
        sql::{
            columns::Columns,
            connections::Lent,
            dialect::{Dialect, PAGE, Reply, SWEEP_BATCH, StatementKind, TableCall, Tried, stored},
        },
    },
};

/// A statement that writes more may be slow on a healthy connection, so it cannot serve as its
/// test.
const QUICK_BYTES: usize = 64 << 10;

/// How many blocks, of 8 kB each, one statement of a search for unfinished requests reads.
const STRETCH: i64 = 2048;

impl Dialect for Database {
    const STATEMENTS_AT_ONCE: usize = 4;

    type Turn = Lent<PgSession>;

    async fn turn(&self, _: StatementKind) -> Tried<Self::Turn> {
        self.own.borrow_untested().await
    }

    async fn run(
        &self,
        mut lent: Self::Turn,
        kind: StatementKind,
        calls: &[TableCall],
    ) -> Tried<Vec<Reply>> {
        let writes = calls.iter().filter_map(|call| call.write.as_ref());
        if writes.map(|write| write.record.size()).sum::<usize>() > QUICK_BYTES {
            lent.test().await?;
        }
        let lone = TableCall::lone(calls);
        if let Some((call, write)) =
            lone.filter(|(_, write)| kind == StatementKind::Update && write.expected.is_some())
        {
            let update = self.writing_lone(statements::UPDATE_LONE, call, write);
            if !lent
                .run(async |session| session.fetch(update).await)
                .await?
                .is_empty()
            {
                return Ok(vec![Reply::Written]);
            }
        }
        let changes_index = calls.iter().any(TableCall::changes_index);
        let (statement, usual) = match kind {
            StatementKind::Read => (
                sqlx::query(statements::READ).bind(ids(calls)),
                Reply::Nothing,
            ),
            StatementKind::Insert if changes_index => (
                self.writing_indexed(statements::INSERT_INDEXED, calls),
                Reply::Written,
            ),
            StatementKind::Update if calls.iter().any(|call| call.unlisted.is_some()) => (
                self.writing_indexed(statements::UPDATE_INDEXED, calls),
                Reply::Written,
            ),
            StatementKind::Update if changes_index => (
                self.writing_indexed(statements::UPDATE_LISTED, calls),
                Reply::Written,
            ),
            StatementKind::Insert => match lone {
                Some((call, write)) => (
                    self.writing_lone(statements::INSERT_LONE, call, write),
                    Reply::Written,
                ),
                None => (self.writing(statements::INSERT, calls), Reply::Written),
            },
            StatementKind::Update => (self.writing(statements::UPDATE, calls), Reply::Written),
            StatementKind::Renew => {
                return lent
                    .run(async |session| self.renew_aside(session, calls).await)
                    .await;
            }
        };
        lent.run(async |session| {
            let mut replies = vec![usual; calls.len()];
            let rows = if kind == StatementKind::Insert {
                read_only::claim(session, statement, calls).await?
            } else {
                session.fetch(statement).await?
            };
            for row in rows {
                let place = usize::try_from(row.try_get::<i64, _>(0)?)
                    .ok()
                    .and_then(|n| n.checked_sub(1));
                *place
                    .and_then(|place| replies.get_mut(place))
                    .ok_or(sqlx::Error::RowNotFound)? = reply(kind, &row)?;
            }
            Ok(replies)
        })
        .await
    }

    fn renews_aside(&self, id: RecordId) -> bool {
        self.in_transaction.lock().contains_key(&id)
    }

    async fn copy_revision(&self, id: RecordId, record: &Record) -> Tried<()> {
        let copy = sqlx::query(statements::COPY_REVISION)
            .bind(id.to_string())
            .bind(record.as_bytes());
        let copy = copy.bind(&record.revision().to_bytes()[..]);
        self.fetch(copy, |_| Ok(())).await.map(drop)
    }

    async fn scan(&self, after: &str) -> Tried<Vec<(String, Stored)>> {
        let scan = sqlx::query(statements::SCAN)
            .bind(after)
            .bind(i64::from(PAGE));
        self.fetch(scan, |row| {
            Ok((row.try_get(0)?, stored(row.try_get(1)?, row.try_get(2)?)))
        })
        .await
    }

    /// A place is the table's files, above a block in them. A rewrite, as by `VACUUM FULL`, moves
    /// every row, so the search then starts again.
    async fn unfinished(&self, from: i64) -> Tried<(Vec<String>, Option<i64>)> {
        let block = from & i64::from(u32::MAX);
        let search = sqlx::query(statements::UNFINISHED)
            .bind(block)
            .bind(STRETCH);
        let mut rows = self
            .fetch(search, |row| {
                Ok((row.try_get(0)?, row.try_get(1)?, row.try_get(2)?))
            })
            .await?;
        let (ids, next, files): (_, Option<i64>, i64) = rows.pop().unwrap_or_default();
        if block > 0 && from >> 32 != files {
            return Ok((Vec::new(), Some(0)));
        }
        Ok((ids, next.map(|next| files << 32 | next)))
    }

    async fn put_entries(&self, rows: &[(String, i64)]) -> Tried<()> {
        let (ids, delays): (Vec<_>, Vec<_>) =
            rows.iter().map(|(id, delay)| (&**id, *delay)).unzip();
        self.fetch(
            sqlx::query(statements::PUT_ENTRIES).bind(ids).bind(delays),
            |_| Ok(()),
        )
        .await
        .map(drop)
    }

    async fn remove_entries(&self, ids: &[String]) -> Tried<()> {
        self.fetch(
            sqlx::query(statements::REMOVE_ENTRIES).bind(ids),
            |_| Ok(()),
        )
        .await
        .map(drop)
    }

    async fn due_entries(&self, fronts: &[String], limit: u16) -> Tried<Vec<(String, i64)>> {
        self.own
            .borrow_last()
            .await?
            .run(async |session| self.looks.look(session, fronts, limit).await)
            .await
    }

    async fn sweep(&self) -> Tried<usize> {
        let sweep = sqlx::query(statements::SWEEP)
            .bind(i64::from(SWEEP_BATCH))
            .bind(self.swept_to.load(Relaxed));
        let expiries: Vec<i64> = self.fetch(sweep, |row| row.try_get(0)).await?;
        let latest = expiries
            .iter()
            .max()
            .filter(|_| expiries.len() >= SWEEP_BATCH.into());
        self.swept_to.store(latest.copied().unwrap_or(0), Relaxed);
        Ok(expiries.len())
    }

    async fn create_table(&self) -> Tried<()> {
        setup::create_table(self).await
    }

    async fn check(&self) -> Tried<Vec<Finding>> {
        setup::check(self).await
    }
}

impl Database {
    /// One by one, since there are no more than the pool has transactions.
    async fn renew_aside(
        &self,
        session: &mut PgSession,
        calls: &[TableCall],
    ) -> sqlx::Result<Vec<Reply>> {
        let mut replies = Vec::new();
        for (id, write) in calls
            .iter()
            .filter_map(|call| Some((call.id, call.write.as_ref()?)))
        {
            let Columns { lease, life, .. } = Columns::of(write);
            self.expect_renewal(lease);
            let renew = sqlx::query(statements::RENEW_ASIDE).bind(id.to_string());
            let renew = renew
                .bind(write.record.revision().to_bytes())
                .bind(lease)
                .bind(life);
            replies.push(if session.fetch(renew).await?.is_empty() {
                Reply::Nothing
            } else {
                Reply::Written
            });
        }
        Ok(replies)
    }
}

fn reply(kind: StatementKind, row: &PgRow) -> sqlx::Result<Reply> {
    Ok(match kind {
        StatementKind::Read => Reply::Found(stored(row.try_get(1)?, row.try_get(2)?)),
        // An insert's caller has no use for the time that is left.
        StatementKind::Insert => row
            .try_get::<Option<_>, _>(1)?
            .map_or(Reply::Nothing, |found| Reply::Found(stored(found, 0))),
        StatementKind::Update | StatementKind::Renew => row
            .try_get::<Option<bool>, _>(1)?
            .map_or(Reply::Nothing, |_| Reply::Again),
    })
}
