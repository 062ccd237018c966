//! A SQL store's own few connections.
//!
//! They are apart from the pool that handlers' transactions come from, so that a full pool cannot
//! starve a renewal. Unlike sqlx's pool, this costs a request no round trip to test a connection,
//! and a caller takes whichever comes first: a new connection, or one that is given back.

mod lent;

use std::{
    pin::pin,
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use sqlx::Connection;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};

pub(super) use self::lent::Lent;
use super::dialect::{SqlError, SqlFault, Tried};

/// A connection that has been idle for this long is closed.
pub(super) const IDLE_LIMIT: Duration = Duration::from_secs(10);
/// A connection that has been idle for this long is in doubt: a NAT may have forgotten it without a
/// word.
const TRUSTED: Duration = Duration::from_millis(500);
/// The least time that such a connection has to answer a ping. A slow dial shows that it needs
/// more.
const PING_PATIENCE: Duration = Duration::from_millis(100);
/// A serverless database takes seconds to wake.
const DIAL_PATIENCE: Duration = Duration::from_secs(10);
/// The pause after a failed dial: while the store has no connection, and while it has some to make
/// do with.
const REDIAL_AFTER: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(5)];
/// How long a caller queues at a server that has no connection to spare, before it is told so.
const FULL_PATIENCE: Duration = Duration::from_secs(5);

/// A connection, as a dialect wraps it.
pub(super) trait Session: Send + Sized + 'static {
    type Connection: Connection;

    fn connection(&mut self) -> &mut Self::Connection;

    fn into_connection(self) -> Self::Connection;

    fn fault(error: &sqlx::Error) -> SqlFault;

    /// The server's process that has its statement. `None` if closing the connection is sure to end
    /// that.
    fn backend(&self) -> Option<Backend> {
        None
    }

    /// Whether the process of another connection is still in a transaction.
    fn is_at_work(&mut self, _: Backend) -> impl Future<Output = sqlx::Result<bool>> + Send {
        async { Ok(false) }
    }
}

#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "postgres"), expect(dead_code))]
pub(super) struct Backend {
    pub id: i32,
    /// Whether its connection is as good as new once its statement has ended.
    pub is_reusable: bool,
}

/// Opens a connection. Its argument says whether the store has none at all.
type Dial<S> = dyn Fn(bool) -> BoxFuture<'static, sqlx::Result<S>> + Send + Sync;

pub(super) struct Connections<S> {
    dial: Box<Dial<S>>,
    state: Mutex<PoolState<S>>,
    /// Callers queue here, so that a busy lane cannot take its connection straight back.
    queue: tokio::sync::Mutex<()>,
    changed: Notify,
    /// Held by the one connection beyond the limit, which asks about an abandoned statement.
    asking: tokio::sync::Mutex<()>,
}

struct PoolState<S> {
    limit: usize,
    /// The most recently used is last, and is taken first. So connections that are not needed stay
    /// idle, and are closed.
    idle: Vec<(Instant, S)>,
    lent: usize,
    dialling: bool,
    /// When the latest dial to succeed ended, and how long it took.
    latest_dial: (Instant, Duration),
    failed: Option<(Instant, SqlError)>,
    /// Until this time the last connection stays open, however long it has been idle.
    needed_until: Instant,
}

enum BorrowMove<S> {
    Use(Duration, S),
    Dial,
    Wait,
    Fail(SqlError),
}

impl<S: Session> Connections<S> {
    pub fn new<F>(limit: usize, dial: impl Fn(bool) -> F + Send + Sync + 'static) -> Arc<Self>
    where
        F: Future<Output = sqlx::Result<S>> + Send + 'static,
    {
        let state = PoolState {
            limit,
            idle: Vec::new(),
            lent: 0,
            dialling: false,
            latest_dial: (Instant::now(), Duration::ZERO),
            failed: None,
            needed_until: Instant::now(),
        };
        let connections = Arc::new(Self {
            dial: Box::new(move |has_none| Box::pin(dial(has_none))),
            state: Mutex::new(state),
            queue: tokio::sync::Mutex::new(()),
            changed: Notify::new(),
            asking: tokio::sync::Mutex::new(()),
        });
        tokio::spawn(close_idle(Arc::downgrade(&connections)));
        connections
    }

    async fn dial(&self, has_none: bool) -> sqlx::Result<S> {
        let timed_out = |_| Err(std::io::Error::from(std::io::ErrorKind::TimedOut).into());
        timeout(DIAL_PATIENCE, (self.dial)(has_none))
            .await
            .unwrap_or_else(timed_out)
    }

    /// For a connection in doubt that has not answered. Whatever silenced it has probably silenced
    /// the other idle ones.
    fn give_up_on_idle(&self) -> SqlError {
        self.state.lock().idle.clear();
        SqlError::new(
            SqlFault::Broken,
            std::io::Error::from(std::io::ErrorKind::TimedOut).into(),
        )
    }

    #[cfg(feature = "postgres")]
    pub fn set_limit(&self, limit: usize) {
        let mut state = self.state.lock();
        state.limit = limit;
        state.idle.truncate(limit);
    }

    #[cfg(feature = "postgres")]
    pub fn keep_one_for(&self, time: Duration) {
        let mut state = self.state.lock();
        state.needed_until = state.needed_until.max(Instant::now() + time);
    }

    /// Closes those that are not in use, so that new ones get new settings.
    #[cfg(feature = "postgres")]
    pub fn start_afresh(&self) {
        self.state.lock().idle.clear();
    }

    /// If a connection was being made within the last `so_far`, the time that this and its first
    /// statements should take.
    #[cfg(feature = "postgres")]
    pub fn connecting(&self, so_far: Duration) -> Duration {
        let PoolState {
            dialling,
            latest_dial: (ended, took),
            ..
        } = *self.state.lock();
        if dialling || ended.elapsed() < so_far {
            took * 2
        } else {
            Duration::ZERO
        }
    }

    /// For work that no request waits for. It lets others go first, but not for ever.
    #[cfg(feature = "postgres")]
    pub async fn borrow_last(self: &Arc<Self>) -> Tried<Lent<S>> {
        let lull = async {
            while self.queue.try_lock().is_err() {
                self.changed.notified().await;
            }
        };
        _ = timeout(PING_PATIENCE, lull).await;
        self.borrow().await
    }

    /// A connection that is known to answer, for a statement that may take long.
    pub async fn borrow(self: &Arc<Self>) -> Tried<Lent<S>> {
        loop {
            let mut lent = self.borrow_untested().await?;
            if lent.test().await.is_ok() {
                return Ok(lent);
            }
        }
    }

    /// A connection for a short statement that is safe to repeat. If the connection is in doubt,
    /// that statement is its test, and fails as [`SqlFault::Broken`] unless it is soon answered.
    pub async fn borrow_untested(self: &Arc<Self>) -> Tried<Lent<S>> {
        let _first = self.queue.lock().await;
        let since = Instant::now();
        loop {
            let changed = pin!(self.changed.notified());
            let (next, dial_time) = {
                let mut state = self.state.lock();
                (state.next(since), state.latest_dial.1)
            };
            match next {
                BorrowMove::Use(idle, session) => {
                    let ping_patience = (idle >= TRUSTED).then(|| PING_PATIENCE.max(dial_time));
                    return Ok(Lent::new(self.clone(), session, ping_patience));
                }
                BorrowMove::Dial => drop(tokio::spawn(Dialling(self.clone()).run())),
                BorrowMove::Wait => {}
                BorrowMove::Fail(failure) => return Err(failure),
            }
            _ = timeout(REDIAL_AFTER[0], changed).await;
        }
    }
}

impl<S> PoolState<S> {
    fn open(&self) -> usize {
        self.lent + self.idle.len()
    }

    fn take_unneeded(&mut self) -> Vec<(Instant, S)> {
        let spare = self
            .idle
            .len()
            .saturating_sub(usize::from(Instant::now() < self.needed_until));
        self.idle
            .extract_if(..spare, |(since, _)| since.elapsed() > IDLE_LIMIT)
            .collect()
    }

    fn next(&mut self, waiting_since: Instant) -> BorrowMove<S> {
        if let Some((since, session)) = self.idle.pop() {
            self.lent += 1;
            return BorrowMove::Use(since.elapsed(), session);
        }
        let pause = REDIAL_AFTER[usize::from(self.lent > 0)];
        match self.failed.as_ref().filter(|(at, _)| at.elapsed() < pause) {
            Some((_, failure)) if self.lent == 0 => match failure.fault {
                SqlFault::Busy if waiting_since.elapsed() < FULL_PATIENCE => BorrowMove::Wait,
                _ => BorrowMove::Fail(SqlError {
                    fault: SqlFault::Unreachable,
                    ..failure.clone()
                }),
            },
            None if !self.dialling && self.lent < self.limit => {
                self.dialling = true;
                BorrowMove::Dial
            }
            _ => BorrowMove::Wait,
        }
    }
}

/// A dial, which runs in a task of its own so that no caller's deadline cancels it.
struct Dialling<S>(Arc<Connections<S>>);

impl<S: Session> Dialling<S> {
    async fn run(self) {
        let since = Instant::now();
        let has_none = self.0.state.lock().open() == 0;
        let dialled = self.0.dial(has_none).await;
        let mut state = self.0.state.lock();
        let now = Instant::now();
        match dialled {
            Ok(session) => {
                state.latest_dial = (now, now - since);
                state.failed = None;
                state.idle.push((now, session));
            }
            Err(error) => {
                let failure = SqlError::new(S::fault(&error), error);
                if failure.fault == SqlFault::Busy && state.failed.is_none() {
                    tracing::warn!(error = %failure.error, "the database has no connection to spare; requests queue");
                }
                state.failed = Some((now, failure));
            }
        }
    }
}

impl<S> Drop for Dialling<S> {
    fn drop(&mut self) {
        self.0.state.lock().dialling = false;
        self.0.changed.notify_waiters();
    }
}

async fn close_idle<S: Session>(connections: Weak<Connections<S>>) {
    loop {
        sleep(IDLE_LIMIT / 5).await;
        let Some(connections) = connections.upgrade() else {
            return;
        };
        let old = connections.state.lock().take_unneeded();
        for (_, session) in old {
            close(session).await;
        }
    }
}

/// Says goodbye before closing, or the server would log a broken connection.
async fn close(session: impl Session) {
    _ = timeout(PING_PATIENCE, session.into_connection().close()).await;
}
