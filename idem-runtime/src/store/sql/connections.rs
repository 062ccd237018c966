//! A SQL store's own connections.
//!
//! They are apart from the pool that handlers' transactions come from, so that a full pool cannot
//! starve a renewal. Unlike sqlx's pool, this makes no round trip to test a connection: it repeats
//! the call on a new one, which every statement of a store allows.

use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use sqlx::{Database, Execute, Executor};
use tokio::{sync::Semaphore, time::Instant};

use crate::store::StoreError;

/// A call that is given up on after this long casts doubt on the idle connections too.
const SILENCE: Duration = Duration::from_millis(100);

type Dial<DB> = dyn Fn() -> BoxFuture<'static, sqlx::Result<<DB as Database>::Connection>> + Send + Sync;

pub(super) struct Connections<DB: Database> {
    dial: Box<Dial<DB>>,
    idle: Mutex<Vec<DB::Connection>>,
    permits: Semaphore,
    classify: fn(&sqlx::Error) -> Fault,
}

/// What an error says about its statement and its connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    /// The database refused the statement.
    Refused,
    /// Another writer has the database. Try again.
    #[cfg_attr(not(feature = "sqlite"), expect(dead_code))]
    Busy,
    /// The connection is no good, and the statement may have been carried out.
    Broken,
}

impl<DB: Database> Connections<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    pub fn new<F>(
        limit: usize,
        classify: fn(&sqlx::Error) -> Fault,
        dial: impl Fn() -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = sqlx::Result<DB::Connection>> + Send + 'static,
    {
        Self {
            dial: Box::new(move || Box::pin(dial())),
            idle: Mutex::default(),
            permits: Semaphore::new(limit),
            classify,
        }
    }

    /// Runs a statement. While the database is busy it keeps trying: the caller has the deadline.
    pub async fn fetch<Q: Execute<'static, DB> + 'static>(
        &self,
        query: impl Fn() -> Q,
    ) -> Result<Vec<DB::Row>, StoreError> {
        let _permit = self.permits.acquire().await.map_err(StoreError::not_applied)?;
        let mut in_doubt = false;
        let failed =
            |error, in_doubt| if in_doubt { StoreError::new(error) } else { StoreError::not_applied(error) };
        loop {
            let idle = self.idle.lock().pop();
            let reused = idle.is_some();
            let mut connection = match idle {
                Some(connection) => connection,
                None => match (self.dial)().await {
                    Ok(connection) => connection,
                    Err(error) if (self.classify)(&error) == Fault::Busy => {
                        tokio::time::sleep(Duration::from_millis(rand::random_range(1..10))).await;
                        continue;
                    }
                    Err(error) => return Err(failed(error, in_doubt)),
                },
            };

            let watch = Watch { idle: &self.idle, since: Instant::now() };
            let result = connection.fetch_all(query()).await;
            std::mem::forget(watch);

            let fault = result.as_ref().err().map(self.classify);
            if fault == Some(Fault::Broken) {
                self.idle.lock().clear();
                in_doubt = true;
            } else {
                self.idle.lock().push(connection);
            }
            match fault {
                Some(Fault::Busy) => tokio::time::sleep(Duration::from_millis(1)).await,
                Some(Fault::Broken) if reused => {}
                _ => return result.map_err(|error| failed(error, in_doubt)),
            }
        }
    }
}

/// Dropped only when a call is given up on. Its own connection is dropped with it.
struct Watch<'a, C> {
    idle: &'a Mutex<Vec<C>>,
    since: Instant,
}

impl<C> Drop for Watch<'_, C> {
    fn drop(&mut self) {
        if self.since.elapsed() > SILENCE {
            self.idle.lock().clear();
        }
    }
}
