//! The table's statements, as SQLite runs them.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use sqlx::{Executor, Row, Sqlite, SqlitePool, pool::PoolConnection, sqlite::SqliteRow};

use super::{
    group::{Statement, in_order, with_json, write_group},
    session::SqliteSession,
    statements,
    writer::{self, Writer},
};
use crate::{
    format::id::RecordId,
    store::{
        Finding, Record, Severity, Stored, Topic,
        sql::{
            columns::signed_millis,
            connections::{Connections, Lent},
            dialect::{
                Dialect, PAGE, Reply, SWEEP_BATCH, SqlError, SqlFault, StatementKind, TableCall,
                Tried, schema_finding, stored,
            },
        },
    },
};

/// How many rows one statement of a search for unfinished requests reads.
const STRETCH: i64 = 20_000;

pub(super) struct Database {
    /// For handlers' transactions.
    pub pool: SqlitePool,
    pub own: Arc<Connections<SqliteSession>>,
    pub writer: Writer,
    /// A guess at the next key. A new one is written at once, and any other is read first.
    pub latest_key_was_new: AtomicBool,
}

pub(super) struct Turn {
    lent: Lent<SqliteSession>,
    writing: Option<writer::Turn>,
    held: Option<PoolConnection<Sqlite>>,
}

impl Database {
    /// For a statement that needs no write lock on the main file.
    async fn fetch<T>(
        &self,
        statement: Statement,
        read: fn(&SqliteRow) -> sqlx::Result<T>,
    ) -> Tried<Vec<T>> {
        self.turn(StatementKind::Read)
            .await?
            .fetch(statement, read)
            .await
    }

    /// For a statement that writes this many rows outside a group.
    async fn change(&self, statement: Statement, rows: usize) -> Tried<()> {
        let mut turn = self.turn(StatementKind::Update).await?;
        if let Some(writing) = &mut turn.writing {
            writing.let_others_in(rows > 1).await;
        }
        turn.fetch(statement, |_| Ok(())).await.map(drop)
    }
}

impl Turn {
    async fn fetch<T>(
        &mut self,
        statement: Statement,
        read: fn(&SqliteRow) -> sqlx::Result<T>,
    ) -> Tried<Vec<T>> {
        self.lent
            .run(async |session| {
                session
                    .0
                    .fetch_all(statement)
                    .await?
                    .iter()
                    .map(read)
                    .collect()
            })
            .await
    }

    async fn read(&mut self, ids: &[String]) -> Tried<Vec<Reply>> {
        let read = sqlx::query(statements::READ).bind(format!("[\"{}\"]", ids.join("\",\"")));
        let rows = self.fetch(read, found).await?;
        Ok(in_order(
            ids,
            rows.into_iter()
                .map(|(id, found)| (id, Reply::Found(found))),
        ))
    }

    async fn renew(&mut self, ids: &[String], calls: &[TableCall]) -> Tried<Vec<Reply>> {
        let lease = |(id, call): (_, &TableCall)| {
            let write = call.write.as_ref()?;
            Some((
                id,
                hex::encode_upper(write.record.revision().to_bytes()),
                signed_millis(write.life),
            ))
        };
        let leases: Vec<_> = ids.iter().zip(calls).filter_map(lease).collect();
        let renew = with_json(statements::RENEW, &leases);
        let renewed = self.fetch(renew, |row| row.try_get(0)).await?;
        Ok(in_order(
            ids,
            renewed.into_iter().map(|id| (id, Reply::Written)),
        ))
    }

    async fn write(&mut self, ids: &[String], calls: &[TableCall]) -> Tried<Vec<Reply>> {
        let write =
            async |session: &mut SqliteSession| write_group(&mut session.0, ids, calls).await;
        self.lent.run(write).await
    }
}

impl Dialect for Database {
    const STATEMENTS_AT_ONCE: usize = 1;

    type Turn = Turn;

    async fn turn(&self, kind: StatementKind) -> Tried<Turn> {
        let mut lent = self.own.borrow().await?;
        if kind != StatementKind::Update {
            return Ok(Turn {
                lent,
                writing: None,
                held: None,
            });
        }
        // The pool is taken before the write lock, as a transaction takes them. The other order
        // could deadlock.
        let held = self.writer.hold(&self.pool, &mut lent).await;
        Ok(Turn {
            lent,
            writing: Some(self.writer.turn().await),
            held,
        })
    }

    async fn run(
        &self,
        mut turn: Turn,
        kind: StatementKind,
        calls: &[TableCall],
    ) -> Tried<Vec<Reply>> {
        let ids: Vec<_> = calls.iter().map(|call| call.id.to_string()).collect();
        if kind == StatementKind::Renew {
            return turn.renew(&ids, calls).await;
        }
        if let Some(writing) = &mut turn.writing {
            writing.let_others_in(calls.len() > 1).await;
            if turn.held.is_some()
                && calls
                    .iter()
                    .flat_map(|call| &call.write)
                    .any(|write| write.expected.is_none())
            {
                self.writer.trust_pool();
            }
            return turn.write(&ids, calls).await;
        }
        // An insert only reads here, so that a replay never waits for the write lock. A lone one
        // that is probably new, and finds the lock free, saves itself the read.
        if kind == StatementKind::Insert
            && calls.len() == 1
            && self.latest_key_was_new.load(Relaxed)
            && let Some(_writing) = self.writer.turn_if_free(&self.pool)
        {
            match turn.write(&ids, calls).await {
                Ok(replies) if matches!(replies[..], [Reply::Written]) => return Ok(replies),
                Err(failure) if failure.fault == SqlFault::Broken => return Err(failure),
                _ => {}
            }
        }
        let replies = turn.read(&ids).await?;
        if kind == StatementKind::Insert {
            self.latest_key_was_new
                .store(matches!(replies[..], [Reply::Nothing]), Relaxed);
        }
        Ok(replies)
    }

    fn renews_aside(&self, _: RecordId) -> bool {
        true
    }

    async fn copy_revision(&self, id: RecordId, record: &Record) -> Tried<()> {
        let copy = sqlx::query(statements::COPY_REVISION)
            .bind(id.to_string())
            .bind(record.as_bytes());
        let copy = copy.bind(&record.revision().to_bytes()[..]);
        self.change(copy, 1).await
    }

    async fn scan(&self, after: &str) -> Tried<Vec<(String, Stored)>> {
        self.fetch(sqlx::query(statements::SCAN).bind(after).bind(PAGE), found)
            .await
    }

    async fn unfinished(&self, from: i64) -> Tried<(Vec<String>, Option<i64>)> {
        let beyond = from.saturating_add(STRETCH);
        let search = sqlx::query(statements::UNFINISHED).bind(from).bind(beyond);
        let ids = self.fetch(search, |row| row.try_get(0)).await?;
        let next = sqlx::query(statements::NEXT_ROW).bind(beyond);
        Ok((ids, self.fetch(next, |row| row.try_get(0)).await?.pop()))
    }

    async fn put_entries(&self, rows: &[(String, i64)]) -> Tried<()> {
        self.change(with_json(statements::PUT_ENTRIES, rows), rows.len())
            .await
    }

    async fn remove_entries(&self, ids: &[String]) -> Tried<()> {
        self.change(with_json(statements::REMOVE_ENTRIES, ids), ids.len())
            .await
    }

    async fn due_entries(&self, fronts: &[String], limit: u16) -> Tried<Vec<(String, i64)>> {
        let mut turn = self.turn(StatementKind::Read).await?;
        let mut rows = Vec::new();
        for front in fronts {
            let due = sqlx::query(statements::DUE_ENTRIES).bind(front).bind(limit);
            rows.extend(
                turn.fetch(due, |row| Ok((row.try_get(0)?, row.try_get(1)?)))
                    .await?,
            );
        }
        Ok(rows)
    }

    async fn sweep(&self) -> Tried<usize> {
        let leases = self
            .fetch(
                sqlx::query(statements::SWEEP_LEASES).bind(SWEEP_BATCH),
                |_| Ok(()),
            )
            .await?
            .len();
        if self
            .fetch(sqlx::query(statements::ANY_EXPIRED), |_| Ok(()))
            .await?
            .is_empty()
        {
            return Ok(leases);
        }
        let sweep = sqlx::query(statements::SWEEP).bind(SWEEP_BATCH);
        Ok(self
            .turn(StatementKind::Update)
            .await?
            .fetch(sweep, |_| Ok(()))
            .await?
            .len()
            .max(leases))
    }

    async fn create_table(&self) -> Tried<()> {
        self.fetch(sqlx::query(statements::SCHEMA), |_| Ok(()))
            .await
            .map(drop)
    }

    async fn check(&self) -> Tried<Vec<Finding>> {
        let settings =
            sqlx::query("SELECT sqlite_version(), journal_mode FROM pragma_journal_mode");
        let mut findings = self.fetch(settings, file_findings).await?.concat();
        let schema = schema_finding(
            self.fetch(sqlx::query(statements::HAS_EVERY_COLUMN), |_| Ok(()))
                .await,
        )?;
        let usable = schema.severity == Severity::Ok;
        findings.push(schema);
        if usable
            && let Err(SqlError {
                fault: SqlFault::Refused,
                error,
            }) = self
                .fetch(sqlx::query(statements::CAN_WRITE), |_| Ok(()))
                .await
        {
            let message =
                format!("the file cannot be written, which an application needs: {error}");
            findings.push(Finding::new(Topic::Rights, Severity::Error, message));
        }
        Ok(findings)
    }
}

fn found(row: &SqliteRow) -> sqlx::Result<(String, Stored)> {
    Ok((row.try_get(0)?, stored(row.try_get(1)?, row.try_get(2)?)))
}

fn file_findings(row: &SqliteRow) -> sqlx::Result<Vec<Finding>> {
    let (severity, persistence) = match row.try_get(1)? {
        "wal" => (
            Severity::Ok,
            "the file is in WAL mode, and commits are synced to disk",
        ),
        _ => (
            Severity::Error,
            "the file cannot be put in WAL mode: keep it on a local disk",
        ),
    };
    let version = Finding::new(
        Topic::Version,
        Severity::Ok,
        format!("SQLite {}", row.try_get::<&str, _>(0)?),
    );
    Ok(vec![
        version,
        Finding::new(Topic::Persistence, severity, persistence),
    ])
}
