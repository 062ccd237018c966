//! The pools that one application's steps use, and what is known of the table of each.

use std::{
    any::{Any, TypeId},
    sync::Arc,
};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::{
    Database,
    error::Fault,
    hold::Hold,
    search::{self, Home},
    statements::Place,
    table::{Known, Table},
};
use crate::{
    format::{application::Application, row::ApplicationId},
    store::timed::TimedStore,
};

pub(crate) struct Tables {
    prefix: Box<str>,
    pools: Mutex<HashMap<(TypeId, usize), Arc<dyn AnyPool>>>,
}

struct Pool<D> {
    hold: Arc<Hold<D>>,
    searching: tokio::sync::Mutex<()>,
    homes: Mutex<Homes>,
}

#[derive(Default)]
struct Homes {
    fixed: Option<Arc<Known>>,
    /// See [`Home::OfSession`].
    of_sessions: HashMap<Place, Arc<Known>>,
}

trait AnyPool: Any + Send + Sync {
    fn is_alive(&self) -> bool;
}

impl<D: Database> AnyPool for Pool<D> {
    fn is_alive(&self) -> bool {
        self.hold.is_alive()
    }
}

impl Tables {
    pub fn new(prefix: &str) -> Self {
        Self {
            prefix: prefix.into(),
            pools: Mutex::default(),
        }
    }

    /// On the first use of `db`, this makes sure of its table and starts to sweep it.
    pub async fn open<'a, D: Database>(
        &self,
        db: &'a D,
        store: &TimedStore,
        application: Application<'_>,
    ) -> Result<Table<'a, D>, Fault> {
        let pool = self.pool(db);
        pool.hold.note_use(db);
        let known = match pool.fixed() {
            Some(known) => known,
            None => Box::pin(pool.search(db, &self.prefix)).await?,
        };
        let application = ApplicationId::derive(application, &self.prefix);
        let table = Table::open(db, application, known).await;
        // The migration that mends this may put the table elsewhere on the `search_path`.
        if let Err(Fault::Table(..)) = table {
            pool.homes.lock().fixed = None;
        }
        table.inspect(|table| table.keep_swept(&pool.hold, store))
    }

    fn pool<D: Database>(&self, db: &D) -> Arc<Pool<D>> {
        let key = (TypeId::of::<D>(), db.id());
        let mut pools = self.pools.lock();
        let alive = pools.get(&key).filter(|pool| pool.is_alive());
        if let Some(Ok(pool)) =
            alive.map(|pool| Arc::<dyn Any + Send + Sync>::downcast(pool.clone()))
        {
            return pool;
        }
        pools.retain(|_, pool| pool.is_alive());
        let pool = Arc::new(Pool {
            hold: Hold::on(db).into(),
            searching: tokio::sync::Mutex::default(),
            homes: Mutex::default(),
        });
        pools.insert(key, pool.clone());
        pool
    }
}

impl<D: Database> Pool<D> {
    fn fixed(&self) -> Option<Arc<Known>> {
        self.homes.lock().fixed.clone()
    }

    /// Steps that come meanwhile wait for the first. If that fails they all try at once, so that no
    /// queue of timeouts forms.
    async fn search(&self, db: &D, prefix: &str) -> Result<Arc<Known>, Fault> {
        let is_first = self.homes.lock().of_sessions.is_empty();
        let first = is_first.then(|| self.searching.try_lock());
        if let Some(Err(_)) = first {
            drop(self.searching.lock().await);
        }
        if let Some(known) = self.fixed() {
            return Ok(known);
        }
        let home = search::home(db).await?;
        let new = |place, has_rival| Arc::new(Known::new(place, has_rival, prefix));
        let homes = &mut *self.homes.lock();
        let known = match home {
            Home::Fixed { place, has_rival } => {
                homes.fixed.get_or_insert_with(|| new(place, has_rival))
            }
            Home::OfSession(place) => {
                (homes.of_sessions.entry(place.clone())).or_insert_with(|| new(place, false))
            }
        };
        Ok(known.clone())
    }
}
