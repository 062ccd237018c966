//! What a database must do for the table, and the words that the two use.

use std::{sync::Arc, time::Duration};

pub(super) use crate::format::write::Write;
use crate::{
    format::id::RecordId,
    store::{Finding, Record, Revision, Severity, StoreError, Stored, Topic},
};

/// Small, so that a sweep never holds up a request for long.
pub(super) const SWEEP_BATCH: u16 = 500;
pub(super) const PAGE: u16 = 200;

pub(super) trait Dialect: Send + Sync + 'static {
    /// How many statements of one kind can usefully run side by side.
    const STATEMENTS_AT_ONCE: usize;

    /// A connection, and whatever else a statement must hold.
    type Turn: Send;

    /// Waits until a statement of this kind can run.
    fn turn(&self, kind: StatementKind) -> impl Future<Output = Tried<Self::Turn>> + Send;

    /// Runs one statement and one commit for `calls`, which are in the order of their distinct ids.
    /// The replies are in that order too.
    fn run(
        &self,
        turn: Self::Turn,
        kind: StatementKind,
        calls: &[TableCall],
    ) -> impl Future<Output = Tried<Vec<Reply>>> + Send;

    /// Whether this lease must be renewed without touching its row, for a transaction's sake.
    fn renews_aside(&self, id: RecordId) -> bool;

    /// Makes the revision column agree with `record`, if the row holds those bytes.
    fn copy_revision(
        &self,
        id: RecordId,
        record: &Record,
    ) -> impl Future<Output = Tried<()>> + Send;

    /// Up to [`PAGE`] live records whose ids, as text, follow `after`.
    fn scan(&self, after: &str) -> impl Future<Output = Tried<Vec<(String, Stored)>>> + Send;

    /// The ids of unfinished requests in one stretch of the table, and where the next stretch starts.
    ///
    /// It goes in the order in which rows are stored, which is several times quicker than by id. An
    /// index would cost every request two more writes.
    fn unfinished(
        &self,
        from: i64,
    ) -> impl Future<Output = Tried<(Vec<String>, Option<i64>)>> + Send;

    /// Writes the index's rows of these ids, each due after its milliseconds.
    fn put_entries(&self, rows: &[(String, i64)]) -> impl Future<Output = Tried<()>> + Send;

    fn remove_entries(&self, ids: &[String]) -> impl Future<Output = Tried<()>> + Send;

    /// For each of `fronts`, the ids that start with it and have been due for longest, with those
    /// milliseconds. They are in any order, and may repeat.
    fn due_entries(
        &self,
        fronts: &[String],
        limit: u16,
    ) -> impl Future<Output = Tried<Vec<(String, i64)>>> + Send;

    /// Deletes up to [`SWEEP_BATCH`] expired rows, and returns how many.
    fn sweep(&self) -> impl Future<Output = Tried<usize>> + Send;

    /// Does nothing if it is there.
    fn create_table(&self) -> impl Future<Output = Tried<()>> + Send;

    fn check(&self) -> impl Future<Output = Tried<Vec<Finding>>> + Send;
}

/// The statements that calls share.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum StatementKind {
    Read,
    /// Reads where there is a live record, and writes elsewhere if that is cheap. For an insert
    /// that gets nothing here, an update follows.
    Insert,
    /// Writes where the live record is the expected one.
    Update,
    /// Extends a lease without touching its record's row.
    Renew,
}

#[derive(Clone)]
pub(super) struct TableCall {
    pub id: RecordId,
    /// `None` for a read.
    pub write: Option<Write>,
    /// How many bytes of the record the row has already, but for the revision.
    #[cfg_attr(not(feature = "postgres"), expect(dead_code))]
    pub kept: Option<usize>,
    /// A row of the index, as [`Dialect::put_entries`] takes it. It is written in the same commit
    /// if the record is.
    pub listed: Option<(String, i64)>,
    /// The id of a row of the index. It is deleted in the same commit if the record is written.
    pub unlisted: Option<String>,
}

impl TableCall {
    pub fn read(id: RecordId) -> Self {
        Self {
            id,
            write: None,
            kept: None,
            listed: None,
            unlisted: None,
        }
    }

    pub fn write(
        id: RecordId,
        expected: Option<Revision>,
        record: &Record,
        life: Duration,
    ) -> Self {
        Self {
            write: Some(Write {
                expected,
                record: record.clone(),
                life,
            }),
            ..Self::read(id)
        }
    }

    pub fn changes_index(&self) -> bool {
        self.listed.is_some() || self.unlisted.is_some()
    }

    /// The only one of `calls`, if it writes a record and nothing else. A quiet service sends
    /// little else.
    #[cfg(feature = "postgres")]
    pub fn lone(calls: &[Self]) -> Option<(&Self, &Write)> {
        match calls {
            [
                call @ Self {
                    write: Some(write), ..
                },
            ] if !call.changes_index() => Some((call, write)),
            _ => None,
        }
    }
}

#[derive(Clone)]
pub(super) enum Reply {
    Written,
    Found(Stored),
    /// A read found no live record, or a write's condition did not hold.
    Nothing,
    /// Another writer had the row just then.
    Again,
}

pub(super) type Tried<T> = Result<T, SqlError>;

#[derive(Clone)]
pub(super) struct SqlError {
    pub fault: SqlFault,
    pub error: Arc<sqlx::Error>,
}

/// What an error says about its statement and its connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SqlFault {
    /// The statement was refused, perhaps for the sake of one of its rows.
    Refused,
    /// It gave up waiting for a lock, perhaps on one of its rows.
    Locked,
    /// The database has no room for another writer or connection just now.
    Busy,
    /// The connection is no good, and the statement may have been carried out.
    Broken,
    /// There was no connection to send it on.
    Unreachable,
}

impl SqlError {
    pub fn new(fault: SqlFault, error: sqlx::Error) -> Self {
        Self {
            fault,
            error: Arc::new(error),
        }
    }

    pub fn into_error(self, in_doubt: bool) -> StoreError {
        if in_doubt {
            StoreError::new(self.error)
        } else {
            StoreError::not_applied(self.error)
        }
    }
}

pub(super) fn stored(record: &[u8], remaining_millis: i64) -> Stored {
    Stored::new(
        Record::from_bytes(record),
        Duration::from_millis(remaining_millis.try_into().unwrap_or(0)),
    )
}

/// What came of selecting every column.
pub(super) fn schema_finding<T>(selected: Tried<T>) -> Tried<Finding> {
    let (severity, message) = match selected {
        Ok(_) => (
            Severity::Ok,
            "the table idem_records has every column".to_owned(),
        ),
        Err(SqlError {
            fault: SqlFault::Refused,
            error,
        }) => (
            Severity::Error,
            format!("the table idem_records cannot be used: {error}"),
        ),
        Err(failure) => return Err(failure),
    };
    Ok(Finding::new(Topic::Schema, severity, message))
}
