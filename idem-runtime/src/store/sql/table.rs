//! The [`Store`] that both databases share: which statements each call takes.

use std::{sync::Arc, time::Duration};

use tokio::sync::Mutex;

use super::{
    dialect::{Dialect, PAGE, Reply, SWEEP_BATCH, SqlFault, StatementKind, TableCall, Tried},
    lane::Lane,
    tries::{Tries, persist},
};
use crate::{
    format::id::RecordId,
    store::{
        Cursor, Finding, Ids, Index, IndexedWrites, Page, Record, Revision, Store, StoreError,
        Stored, Transactions,
        opening::{Role, patiently, vet},
        sweeper::Sweeper,
        transactions::Lender,
    },
};

pub(super) struct Table<D> {
    pub dialect: Arc<D>,
    /// One for each [`StatementKind`].
    lanes: [Arc<Lane<D>>; 4],
    /// A queue for calls that have met a locked row. They run one at a time, so that they hold up
    /// no group.
    alone: Mutex<()>,
    sweeper: Option<Sweeper>,
}

impl<D: Dialect> Table<D> {
    /// An application's table is vetted and swept. An operator's is taken as it is.
    pub async fn open(dialect: Arc<D>, role: Role) -> Result<Arc<Self>, StoreError> {
        let mut sweeper = None;
        if role == Role::Application {
            patiently(persist(|| dialect.create_table())).await?;
            vet(patiently(persist(|| dialect.check())).await?)?;
            let dialect = dialect.clone();
            sweeper = Some(Sweeper::start("expired records", move || {
                sweep(dialect.clone())
            }));
        }
        let lanes = [
            StatementKind::Read,
            StatementKind::Insert,
            StatementKind::Update,
            StatementKind::Renew,
        ]
        .map(|kind| Lane::new(&dialect, kind));
        Ok(Arc::new(Self {
            dialect,
            lanes,
            alone: Mutex::new(()),
            sweeper,
        }))
    }

    /// The reply is never [`Reply::Again`].
    async fn call(
        &self,
        kind: StatementKind,
        call: &TableCall,
        tries: &mut Tries,
    ) -> Result<Reply, StoreError> {
        if let Some(sweeper) = self.sweeper.as_ref().filter(|_| call.write.is_some()) {
            sweeper.note_use();
        }
        let mut alone = false;
        loop {
            let result = if alone {
                Box::pin(self.call_alone(kind, call)).await
            } else {
                self.lanes[kind as usize].call(call.clone()).await
            };
            match result {
                Ok(Reply::Again) => tries.pause().await,
                Ok(reply) => return Ok(reply),
                Err(failure) => {
                    alone |= failure.fault == SqlFault::Locked;
                    tries.survive(failure).await?;
                }
            }
        }
    }

    pub async fn claim(&self, call: TableCall) -> Result<Option<Record>, StoreError> {
        let mut tries = Tries::default();
        // The loop repeats only if a rival's record came or went between the insert and the update.
        loop {
            for kind in [StatementKind::Insert, StatementKind::Update] {
                match self.call(kind, &call, &mut tries).await? {
                    Reply::Written => return Ok(None),
                    Reply::Found(found) => return Ok(Some(found.record)),
                    Reply::Nothing | Reply::Again => {}
                }
            }
            tries.pause().await;
        }
    }

    pub async fn send(&self, kind: StatementKind, call: TableCall) -> Result<bool, StoreError> {
        Ok(matches!(
            self.call(kind, &call, &mut Tries::default()).await?,
            Reply::Written
        ))
    }

    async fn call_alone(&self, kind: StatementKind, call: &TableCall) -> Tried<Reply> {
        let _alone = self.alone.lock().await;
        let turn = self.dialect.turn(kind).await?;
        Ok(self
            .dialect
            .run(turn, kind, std::slice::from_ref(call))
            .await?
            .pop()
            .unwrap_or(Reply::Again))
    }
}

impl<D: Dialect> Store for Table<D>
where
    Arc<D>: Lender,
{
    async fn insert(
        &self,
        id: RecordId,
        record: &Record,
        life: Duration,
    ) -> Result<Option<Record>, StoreError> {
        self.claim(TableCall::write(id, None, record, life)).await
    }

    async fn replace(
        &self,
        id: RecordId,
        expected: Revision,
        record: &Record,
        life: Duration,
    ) -> Result<bool, StoreError> {
        self.send(
            StatementKind::Update,
            TableCall::write(id, Some(expected), record, life),
        )
        .await
    }

    async fn append(
        &self,
        id: RecordId,
        expected: Revision,
        record: &Record,
        kept: usize,
        life: Duration,
    ) -> Result<bool, StoreError> {
        self.send(
            StatementKind::Update,
            TableCall {
                kept: Some(kept),
                ..TableCall::write(id, Some(expected), record, life)
            },
        )
        .await
    }

    async fn renew(
        &self,
        id: RecordId,
        record: &Record,
        life: Duration,
    ) -> Result<bool, StoreError> {
        let kind = if self.dialect.renews_aside(id) {
            StatementKind::Renew
        } else {
            StatementKind::Update
        };
        self.send(
            kind,
            TableCall::write(id, Some(record.revision()), record, life),
        )
        .await
    }

    async fn replace_damaged(
        &self,
        id: RecordId,
        damaged: &Record,
        record: &Record,
        life: Duration,
    ) -> Result<bool, StoreError> {
        persist(|| self.dialect.copy_revision(id, damaged)).await?;
        self.replace(id, damaged.revision(), record, life).await
    }

    async fn read(&self, id: RecordId) -> Result<Option<Stored>, StoreError> {
        Ok(
            match self
                .call(
                    StatementKind::Read,
                    &TableCall::read(id),
                    &mut Tries::default(),
                )
                .await?
            {
                Reply::Found(found) => Some(found),
                _ => None,
            },
        )
    }

    /// Pages go by id. A cursor is the last id of the page before, as text.
    async fn scan(&self, from: Option<Cursor>) -> Result<Page, StoreError> {
        let after = String::from_utf8_lossy(from.as_ref().map_or(&[], Cursor::as_bytes));
        let rows = persist(|| self.dialect.scan(&after)).await?;
        let last = rows.last().filter(|_| rows.len() == usize::from(PAGE));
        let next = last.map(|(id, _)| Cursor::from_bytes(id.as_bytes()));
        Ok(Page::new(
            rows.into_iter()
                .filter_map(|(id, stored)| Some((id.parse().ok()?, stored)))
                .collect(),
            next,
        ))
    }

    async fn scan_unfinished(&self, from: Option<Cursor>) -> Result<Ids, StoreError> {
        let from = from.and_then(|from| from.as_bytes().try_into().ok());
        let from = from.map_or(0, i64::from_be_bytes);
        let (ids, next) = persist(|| self.dialect.unfinished(from)).await?;
        let ids = ids.iter().filter_map(|id| id.parse().ok()).collect();
        Ok((
            ids,
            next.map(|next| Cursor::from_bytes(&next.to_be_bytes())),
        ))
    }

    async fn check(&self) -> Result<Vec<Finding>, StoreError> {
        persist(|| self.dialect.check()).await
    }

    fn index(&self) -> Option<&dyn Index> {
        Some(self)
    }

    fn indexed_writes(&self) -> Option<&dyn IndexedWrites> {
        Some(self)
    }

    fn transactions(&self) -> Option<Transactions<'_>> {
        Some(Transactions(&self.dialect))
    }
}

async fn sweep(dialect: Arc<impl Dialect>) -> Result<bool, StoreError> {
    Ok(patiently(persist(|| dialect.sweep())).await? >= SWEEP_BATCH.into())
}
