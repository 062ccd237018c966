//! A SQL store's own connections.
//!
//! They are apart from the pool that handlers' transactions come from, so that a full pool cannot
//! starve a renewal. Unlike sqlx's pool, this makes no round trip to test a connection: it repeats
//! the call on a new one, which every statement of a store allows.

use std::{sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use sqlx::{Database, Execute, Executor};
use tokio::{runtime::Handle, sync::Semaphore, time::Instant};

use crate::store::StoreError;

/// A statement that is given up on after this long casts doubt on the idle connections too.
const SILENCE: Duration = Duration::from_millis(100);
/// How long it may run on. Closing its connection at once would leave an overloaded store doing
/// nothing but reconnect.
const GRACE: Duration = Duration::from_secs(2);
/// For this long after a dial has failed, calls that need one are refused at once.
const REDIAL_AFTER: Duration = Duration::from_millis(100);

type Dial<DB> = dyn Fn() -> BoxFuture<'static, sqlx::Result<<DB as Database>::Connection>> + Send + Sync;

pub(super) struct Connections<DB: Database> {
    shared: Arc<Shared<DB>>,
    permits: Arc<Semaphore>,
}

struct Shared<DB: Database> {
    dial: Box<Dial<DB>>,
    classify: fn(&sqlx::Error) -> Fault,
    idle: Mutex<Vec<DB::Connection>>,
    failed_dial: Mutex<Option<(Instant, Arc<sqlx::Error>)>>,
}

/// What an error says about its statement and its connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    /// The statement was refused, or never sent.
    Refused,
    /// Another writer has the database. Try again.
    Busy,
    /// The connection is no good, and the statement may have been carried out.
    Broken,
}

type Tried<T> = Result<T, (Fault, Arc<sqlx::Error>)>;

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
        let dial = Box::new(move || Box::pin(dial()) as _);
        let shared =
            Arc::new(Shared { dial, classify, idle: Mutex::default(), failed_dial: Mutex::default() });
        Self { shared, permits: Arc::new(Semaphore::new(limit)) }
    }

    /// Runs a statement. While the database is busy it keeps trying: the caller has the deadline.
    pub async fn fetch<Q: Execute<'static, DB> + 'static>(
        &self,
        query: impl Fn() -> Q,
    ) -> Result<Vec<DB::Row>, StoreError> {
        let mut in_doubt = false;
        loop {
            let permit = self.permits.clone().acquire_owned().await.map_err(StoreError::not_applied)?;
            let (shared, query) = (self.shared.clone(), query());
            let statement = Box::pin(async move { (shared.run(query).await, permit).0 });
            let mut running = Running { statement: None, shared: &self.shared, since: Instant::now() };
            let tried = running.statement.insert(statement).await;
            running.statement = None;

            match tried {
                Ok(rows) => return Ok(rows),
                Err((Fault::Busy, _)) => {
                    tokio::time::sleep(Duration::from_millis(rand::random_range(1..4))).await;
                }
                Err((Fault::Broken, _)) if !in_doubt => in_doubt = true,
                Err((_, error)) if in_doubt => return Err(StoreError::new(error)),
                Err((_, error)) => return Err(StoreError::not_applied(error)),
            }
        }
    }
}

impl<DB: Database> Shared<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    async fn run(&self, query: impl Execute<'static, DB> + 'static) -> Tried<Vec<DB::Row>> {
        let idle = self.idle.lock().pop();
        let mut connection = match idle {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        let tried =
            connection.fetch_all(query).await.map_err(|error| ((self.classify)(&error), Arc::new(error)));
        match tried {
            Err((Fault::Broken, _)) => self.idle.lock().clear(),
            _ => self.idle.lock().push(connection),
        }
        tried
    }

    async fn connect(&self) -> Tried<DB::Connection> {
        if let Some((_, error)) =
            self.failed_dial.lock().clone().filter(|(at, _)| at.elapsed() < REDIAL_AFTER)
        {
            return Err((Fault::Refused, error));
        }
        (self.dial)().await.map_err(Arc::new).map_err(|error| {
            if (self.classify)(&error) == Fault::Busy {
                return (Fault::Busy, error);
            }
            *self.failed_dial.lock() = Some((Instant::now(), error.clone()));
            (Fault::Refused, error)
        })
    }
}

/// Still holds its statement only if the call was given up on.
struct Running<'a, DB: Database> {
    statement: Option<BoxFuture<'static, Tried<Vec<DB::Row>>>>,
    shared: &'a Shared<DB>,
    since: Instant,
}

impl<DB: Database> Drop for Running<'_, DB> {
    fn drop(&mut self) {
        if let Some(statement) = self.statement.take()
            && let Ok(runtime) = Handle::try_current()
        {
            if self.since.elapsed() > SILENCE {
                self.shared.idle.lock().clear();
            }
            runtime.spawn(tokio::time::timeout(GRACE, statement));
        }
    }
}
