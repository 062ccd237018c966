//! sqlx has no weak handle on a pool, and no way to ask one for a new connection. A second pool with
//! the same settings does for both.

use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;

use crate::database::{Beginning, Database, WeakDatabase};

/// Makes [`StandIns`] for a pool of either version of sqlx.
macro_rules! stand_ins {
    ($pool:expr) => {{
        let settings = std::sync::Arc::downgrade(&$pool.connect_options());
        let watched = settings.clone();
        let options = ($pool.options().clone().min_connections(0))
            .idle_timeout(None)
            .max_lifetime(None);
        $crate::database::adapters::stand_ins::StandIns {
            closed: parking_lot::Mutex::new(Box::pin($pool.close_event())),
            has_same_settings: Box::new(move || watched.strong_count() > 0),
            make: Box::new(move || {
                let settings = (*settings.upgrade()?).clone();
                Some(options.clone().connect_lazy_with(settings).into())
            }),
        }
    }};
}
pub(super) use stand_ins;

pub(super) struct StandIns<D> {
    /// It is ready once the pool is closed or dropped, and stays so.
    pub closed: Mutex<BoxFuture<'static, ()>>,
    /// The application may replace them, as when it rotates a password.
    pub has_same_settings: Box<dyn Fn() -> bool + Send + Sync>,
    pub make: Box<dyn Fn() -> Option<D> + Send + Sync>,
}

impl<D: Database> StandIns<D> {
    pub fn begin(self) -> Beginning<D> {
        Box::pin(async move {
            let stand_in = self
                .upgrade()
                .ok_or("the pool was closed, or given new settings")?;
            stand_in.begin().await
        })
    }
}

impl<D> WeakDatabase<D> for StandIns<D> {
    fn is_alive(&self) -> bool {
        self.closed.lock().as_mut().now_or_never().is_none() && (self.has_same_settings)()
    }

    fn upgrade(&self) -> Option<D> {
        self.is_alive().then(&self.make)?
    }

    fn gives_stand_ins(&self) -> bool {
        true
    }
}
