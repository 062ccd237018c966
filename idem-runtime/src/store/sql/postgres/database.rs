//! The store's connections, and how a statement gets onto one.

use std::{
    borrow::Cow,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicI64},
    },
    time::Duration,
};

use foldhash::HashMap;
use parking_lot::Mutex;
use sqlx::{
    PgPool, Postgres,
    postgres::{PgArguments, PgRow},
    query::Query,
};
use tokio::sync::OnceCell;

use super::{looks::Looks, session::PgSession};
use crate::{
    format::id::RecordId,
    store::{
        Revision, renewal_interval,
        sql::{
            columns::Columns,
            connections::Connections,
            dialect::{TableCall, Tried, Write},
        },
    },
};

pub(super) type Statement = Query<'static, Postgres, PgArguments>;

pub(super) struct Database {
    /// For handlers' transactions.
    pub pool: PgPool,
    pub own: Arc<Connections<PgSession>>,
    /// Whether new connections override `synchronous_commit = off`.
    pub is_durable: Arc<AtomicBool>,
    pub looks: Looks,
    /// The latest expiry that the sweep under way has deleted, in milliseconds since 1970.
    pub swept_to: AtomicI64,
    /// How many transactions of this process are open for each key.
    pub in_transaction: Mutex<HashMap<RecordId, usize>>,
    /// The SQL that undoes a handler's settings before the record is written in its transaction.
    pub restore: OnceCell<Arc<str>>,
    /// Held by a transaction that has waited long for the pool, so that later ones cannot pass it.
    pub overdue: tokio::sync::Mutex<()>,
}

impl Database {
    pub async fn fetch<T>(
        &self,
        statement: Statement,
        read: fn(&PgRow) -> sqlx::Result<T>,
    ) -> Tried<Vec<T>> {
        self.own
            .borrow()
            .await?
            .run(async |session| session.fetch(statement).await?.iter().map(read).collect())
            .await
    }

    /// A connection that is given back may not be had again, so one is kept until the lease's next
    /// renewal.
    pub fn expect_renewal(&self, lease_millis: Option<i64>) {
        if let Some(lease) = lease_millis.and_then(|millis| u32::try_from(millis).ok()) {
            self.own.keep_one_for(
                renewal_interval(Duration::from_millis(lease.into())) + Duration::from_secs(1),
            );
        }
    }

    pub fn writing(&self, statement: &'static str, calls: &[TableCall]) -> Statement {
        fn each<'a, R, T>(rows: &'a [R], column: impl Fn(&'a R) -> T) -> Vec<T> {
            rows.iter().map(column).collect()
        }
        let writes: Vec<_> = calls
            .iter()
            .filter_map(|call| call.write.as_ref())
            .collect();
        let rows = each(&writes, |write| Columns::of(write));
        let bytes = each(calls, sent);
        self.expect_renewal(rows.iter().filter_map(|row| row.lease).max());
        sqlx::query(statement)
            .bind(ids(calls))
            .bind(each(&rows, |row| row.state))
            .bind(each(&rows, |row| row.method.as_deref()))
            .bind(each(&rows, |row| row.path.as_deref()))
            .bind(each(&rows, |row| row.status))
            .bind(each(&rows, |row| row.attempt))
            .bind(each(&rows, |row| row.lease))
            .bind(each(&rows, |row| row.life))
            .bind(each(&writes, |write| write.record.revision().to_bytes()))
            .bind(each(&bytes, |bytes| &**bytes))
            .bind(each(&writes, |write| {
                write.expected.map(Revision::to_bytes)
            }))
            .bind(each(calls, |call| call.kept.is_some()))
    }

    /// As [`writing`](Self::writing), for a statement that also takes the calls' changes to the
    /// index.
    pub fn writing_indexed(&self, statement: &'static str, calls: &[TableCall]) -> Statement {
        let listed = calls.iter().filter_map(|call| {
            let (id, delay) = call.listed.as_ref()?;
            Some((id.as_str(), Some(*delay), call.id.to_string()))
        });
        let unlisted = calls
            .iter()
            .filter_map(|call| Some((call.unlisted.as_deref()?, None, call.id.to_string())));
        let (entries, delays, records): (Vec<_>, Vec<_>, Vec<_>) = listed.chain(unlisted).collect();
        self.writing(statement, calls)
            .bind(entries)
            .bind(delays)
            .bind(records)
    }

    pub fn writing_lone(
        &self,
        statement: &'static str,
        call: &TableCall,
        write: &Write,
    ) -> Statement {
        let Columns {
            state,
            method,
            path,
            status,
            attempt,
            lease,
            life,
        } = Columns::of(write);
        self.expect_renewal(lease);
        let statement = sqlx::query(statement).bind(call.id.to_string()).bind(state);
        (statement
            .bind(method.as_deref())
            .bind(path.as_deref())
            .bind(status)
            .bind(attempt)
            .bind(lease))
        .bind(life)
        .bind(write.record.revision().to_bytes())
        .bind(&*sent(call))
        .bind(write.expected.map(Revision::to_bytes))
        .bind(call.kept.is_some())
    }
}

/// The bytes of its record that the row does not have already.
fn sent(call: &TableCall) -> Cow<'_, [u8]> {
    match (&call.write, call.kept) {
        (Some(write), Some(kept)) => Cow::Owned(write.record.addition(kept)),
        (write, _) => Cow::Borrowed(write.as_ref().map_or(&[], |write| write.record.as_bytes())),
    }
}

pub(super) fn ids(calls: &[TableCall]) -> Vec<String> {
    calls.iter().map(|call| call.id.to_string()).collect()
}
