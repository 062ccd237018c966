//! One connection while a caller has it: its statements, and its return.

mod abandoned;

use std::{sync::Arc, time::Duration};

use sqlx::Connection;
use tokio::time::{Instant, timeout};

use super::{Connections, Session, TRUSTED};
use crate::store::sql::dialect::{SqlError, SqlFault, Tried};

/// A statement has to wait for a disk too, and so gets this many times as long.
const STATEMENT_PATIENCE: u32 = 3;

/// A borrowed connection, which goes back when this is dropped.
pub(in crate::store::sql) struct Lent<S: Session> {
    /// `None` once it has broken.
    session: Option<S>,
    /// Whether a statement is running. It stays set if that statement is given up on.
    is_busy: bool,
    /// For a connection that is in doubt, how long its next statement may take.
    patience: Option<Duration>,
    from: Arc<Connections<S>>,
}

impl<S: Session> Lent<S> {
    /// There is a `ping_patience` only for a connection that is in doubt.
    pub(super) fn new(
        from: Arc<Connections<S>>,
        session: S,
        ping_patience: Option<Duration>,
    ) -> Self {
        Self {
            session: Some(session),
            is_busy: false,
            patience: ping_patience.map(|ping| ping * STATEMENT_PATIENCE),
            from,
        }
    }

    /// Pings a connection that is in doubt, so that its next statement may take any time.
    pub async fn test(&mut self) -> Tried<()> {
        let Some(patience) = self.patience else {
            return Ok(());
        };
        self.patience = Some(patience / STATEMENT_PATIENCE);
        let pinged = self
            .run(async |session| session.connection().ping().await)
            .await;
        self.session.take_if(|_| pinged.is_err());
        pinged
    }

    pub async fn run<T>(&mut self, work: impl AsyncFnOnce(&mut S) -> sqlx::Result<T>) -> Tried<T> {
        let session = self.session.as_mut().filter(|_| !self.is_busy);
        let session =
            session.ok_or_else(|| SqlError::new(SqlFault::Broken, sqlx::Error::PoolClosed))?;
        self.is_busy = true;
        let work = work(session);
        let result = match self.patience.take() {
            Some(patience) => timeout(patience, work)
                .await
                .map_err(|_| self.from.give_up_on_idle())?,
            None => work.await,
        };
        let tried = result.map_err(|error| SqlError::new(S::fault(&error), error));
        self.is_busy = false;
        self.session.take_if(|_| {
            matches!(
                tried,
                Err(SqlError {
                    fault: SqlFault::Broken,
                    ..
                })
            )
        });
        tried
    }

    #[cfg(feature = "postgres")]
    pub async fn close(mut self) {
        if let Some(session) = self.session.take() {
            super::close(session).await;
        }
    }
}

impl<S: Session> Drop for Lent<S> {
    fn drop(&mut self) {
        if let Some(session) = self.session.take_if(|_| self.is_busy)
            && let Some(backend) = session.backend()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let place = Self {
                session: None,
                is_busy: false,
                patience: None,
                from: self.from.clone(),
            };
            runtime.spawn(abandoned::wait_out(place, session, backend));
            return;
        }
        let mut state = self.from.state.lock();
        state.lent -= 1;
        match self.session.take() {
            Some(session) if state.open() < state.limit => {
                // A connection that was in doubt, and was not used, is still in doubt.
                let now = Instant::now();
                let since = self.patience.and_then(|_| now.checked_sub(TRUSTED));
                state.idle.push((since.unwrap_or(now), session));
            }
            Some(_) => {}
            // Whatever broke or silenced this one has probably done the same to the others.
            None => state.idle.clear(),
        }
        self.from.changed.notify_waiters();
    }
}
