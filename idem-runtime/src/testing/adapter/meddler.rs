//! An adapter around the one under test, which makes a commit go wrong.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
};

use axum::BoxError;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::database::{Beginning, Database, Dialect, Value, WeakDatabase};

#[derive(Clone)]
pub(super) enum Trouble {
    /// The next commit is rolled back.
    Refused,
    /// The next commit happens, and reports an error.
    AnswerLost,
    /// The same, and then the database is away.
    AnswerLostAndAway,
    Away,
    /// The next commit cancels the first token, and waits for the second.
    Stalled(CancellationToken, CancellationToken),
}

/// A clone shares its trouble.
#[derive(Clone)]
pub(super) struct Meddler<D> {
    pub inner: D,
    pub trouble: Arc<Mutex<Option<Trouble>>>,
}

pub(super) struct Meddled<D: Database>(D::Transaction, Arc<Mutex<Option<Trouble>>>);

impl<D: Database> Database for Meddler<D> {
    type Connection = D::Connection;
    type Transaction = Meddled<D>;

    fn dialect(&self) -> Dialect {
        self.inner.dialect()
    }

    fn id(&self) -> usize {
        self.inner.id()
    }

    async fn begin(&self) -> Result<Meddled<D>, BoxError> {
        if matches!(*self.trouble.lock(), Some(Trouble::Away)) {
            return Err("the suite has taken the database away".into());
        }
        Ok(Meddled(self.inner.begin().await?, self.trouble.clone()))
    }

    fn begin_afresh(&self) -> Option<Beginning<Self>> {
        let begin = self.inner.begin_afresh()?;
        Some(Box::pin(async {
            Ok(Meddled(begin.await?, Arc::default()))
        }))
    }

    fn downgrade(&self) -> Option<Box<dyn WeakDatabase<Self>>> {
        Some(Box::new(Calm(self.inner.clone())))
    }

    async fn commit(Meddled(transaction, trouble): Meddled<D>) -> Result<(), BoxError> {
        let next = trouble
            .lock()
            .take_if(|trouble| !matches!(trouble, Trouble::Away));
        match next {
            None | Some(Trouble::Away) => return D::commit(transaction).await,
            Some(Trouble::Stalled(reached, woken)) => {
                reached.cancel();
                woken.cancelled().await;
                return D::commit(transaction).await;
            }
            Some(Trouble::Refused) => D::rollback(transaction).await?,
            Some(Trouble::AnswerLost) => D::commit(transaction).await?,
            Some(Trouble::AnswerLostAndAway) => {
                D::commit(transaction).await?;
                *trouble.lock() = Some(Trouble::Away);
            }
        }
        Err("the suite has failed this commit".into())
    }

    async fn rollback(meddled: Meddled<D>) -> Result<(), BoxError> {
        D::rollback(meddled.0).await
    }

    async fn query(
        connection: &mut D::Connection,
        sql: &'static str,
        values: &[Value<'_>],
    ) -> Result<Vec<(Vec<u8>, i64)>, BoxError> {
        D::query(connection, sql, values).await
    }

    async fn batch(connection: &mut D::Connection, sql: &'static str) -> Result<(), BoxError> {
        D::batch(connection, sql).await
    }
}

/// What a sweeper gets, so that it meets no trouble that was meant for a step.
struct Calm<D>(D);

impl<D: Database> WeakDatabase<Meddler<D>> for Calm<D> {
    fn is_alive(&self) -> bool {
        true
    }

    fn upgrade(&self) -> Option<Meddler<D>> {
        Some(Meddler {
            inner: self.0.clone(),
            trouble: Arc::default(),
        })
    }
}

impl<D: Database> Deref for Meddled<D> {
    type Target = D::Connection;

    fn deref(&self) -> &D::Connection {
        &self.0
    }
}

impl<D: Database> DerefMut for Meddled<D> {
    fn deref_mut(&mut self) -> &mut D::Connection {
        &mut self.0
    }
}
