//! Takes turns at SQLite's one write lock: within this process, with the application's own pool,
//! and with other processes.

use std::{pin::pin, sync::Arc, time::Duration};

use parking_lot::Mutex;
use sqlx::{Sqlite, SqlitePool, pool::PoolConnection};
use tokio::{
    sync::OwnedMutexGuard,
    time::{Instant, sleep, timeout},
};

use super::session::SqliteSession;
use crate::store::sql::connections::Lent;

/// Other processes poll for the lock, and would never find it free. So after this long without a
/// lull it is left alone for a gap, which is longer than their poll.
const LONGEST_STREAK: Duration = Duration::from_millis(60);
const GAP: Duration = Duration::from_millis(5);
/// How long a pool of one may go without a commit before its holder is taken to be waiting for us.
const PATIENCE: Duration = Duration::from_millis(300);
/// How many times that is waited while commits go on, since they may be another process's.
const MOST_LOOKS: usize = 32;

pub(super) struct Writer {
    /// SQLite's own lock is unfair, so this process queues here first.
    streak: Arc<tokio::sync::Mutex<Streak>>,
    /// Lets one transaction at a time join that queue, so a claim waits behind one at most.
    transactions: Arc<tokio::sync::Mutex<()>>,
    patience: Mutex<Duration>,
}

/// Writes that have followed each other without a gap.
struct Streak {
    began: Instant,
    latest_ended: Instant,
}

pub(super) struct Turn(Place<Streak>);

/// The head of a queue.
pub(super) struct Place<T = ()> {
    guard: OwnedMutexGuard<T>,
    pub waited: bool,
}

impl Writer {
    pub fn new() -> Self {
        Self {
            streak: Arc::new(
                Streak {
                    began: Instant::now(),
                    latest_ended: Instant::now(),
                }
                .into(),
            ),
            transactions: Arc::default(),
            patience: Mutex::new(PATIENCE),
        }
    }

    pub async fn turn(&self) -> Turn {
        Turn(Place::at(&self.streak).await)
    }

    /// `None` also if a write would have to [`hold`](Self::hold) the pool.
    pub fn turn_if_free(&self, pool: &SqlitePool) -> Option<Turn> {
        let guard = self
            .streak
            .clone()
            .try_lock_owned()
            .ok()
            .filter(|_| !is_of_one(pool))?;
        Some(Turn(Place {
            guard,
            waited: false,
        }))
    }

    pub async fn queue_transaction(&self) -> Place {
        Place::at(&self.transactions).await
    }

    /// Keeps the only connection of `pool` from the application, for as long as the result is held.
    ///
    /// With a pool of one, an application's transactions may read and then write, since nobody
    /// writes in between. To keep that true, we write only while we hold its connection. But
    /// whoever has it may be waiting for our write, as an extractor does for the claim. So when
    /// nothing commits we go ahead without it, and sooner each time, until
    /// [`trust_pool`](Self::trust_pool).
    pub async fn hold(
        &self,
        pool: &SqlitePool,
        own: &mut Lent<SqliteSession>,
    ) -> Option<PoolConnection<Sqlite>> {
        if !is_of_one(pool) {
            return None;
        }
        let mut acquire = pin!(pool.acquire());
        let mut seen = None;
        let patience = *self.patience.lock();
        let mut looks = 0;
        loop {
            if let Ok(connection) = timeout(patience, &mut acquire).await {
                return connection.ok();
            }
            let version = sqlx::query_scalar::<_, i64>("PRAGMA data_version");
            let version = own
                .run(async |session| version.fetch_one(&mut session.0).await)
                .await
                .ok();
            // A handler's transaction has the lock, and no write could go ahead anyway.
            let in_transaction = self.streak.try_lock().is_err();
            looks += 1;
            if (seen.replace(version) == Some(version) || looks >= MOST_LOOKS) && !in_transaction {
                *self.patience.lock() = patience / 2;
                return None;
            }
        }
    }

    /// Notes that the pool was to be had for a claim.
    pub fn trust_pool(&self) {
        *self.patience.lock() = PATIENCE;
    }
}

pub(super) fn is_of_one(pool: &SqlitePool) -> bool {
    pool.options().get_max_connections() == 1
}

impl<T> Place<T> {
    async fn at(lock: &Arc<tokio::sync::Mutex<T>>) -> Self {
        match lock.clone().try_lock_owned() {
            Ok(guard) => Self {
                guard,
                waited: false,
            },
            Err(_) => Self {
                guard: lock.clone().lock_owned().await,
                waited: true,
            },
        }
    }
}

impl Turn {
    /// Call before writing. A writer that has met no other in this process is never delayed.
    pub async fn let_others_in(&mut self, crowded: bool) {
        let Place {
            guard: streak,
            waited,
        } = &mut self.0;
        if streak.latest_ended.elapsed() < GAP {
            if !(*waited || crowded) || streak.began.elapsed() < LONGEST_STREAK {
                return;
            }
            sleep(GAP).await;
        }
        streak.began = Instant::now();
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.guard.latest_ended = Instant::now();
    }
}
