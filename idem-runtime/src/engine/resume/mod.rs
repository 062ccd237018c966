//! Starts the attempts that no client asks for.
//!
//! Each registered handler has a [`resumer`], to which [`poll`] gives what is due in its queue.
//! Every process looks at the same due entries, and the conditional write that takes a key over
//! picks one of them. [`directory`] sees to the queues that nobody polls.

mod directory;
mod poll;
mod registry;
mod resumer;
mod routes;
mod turns;

use std::{
    any::{Any, TypeId},
    sync::Arc,
    time::Duration,
};

use futures_util::future::BoxFuture;

pub(super) use self::registry::Registry;
pub(crate) use self::routes::RouterState;
use super::{
    Engine,
    answer::Answer,
    attempt::Attempt,
    index::QueueWriter,
    intent::Intent,
    rejection::Rejection,
    telemetry::{self, Route},
};
use crate::{
    format::{
        id::RecordId,
        record::{Resumption, Token},
    },
    protocol::{
        due::{Due, Here, Resumed, due},
        late_claim::bar_late_claims,
        policy::Policy,
        wait::may_be_woken,
    },
    store::{Entry, Queue, StoreError, Stored},
};

const BATCH: u16 = 256;
/// Between reports of one cause for one name.
const REPORT_PERIOD: Duration = Duration::from_mins(1);

/// Makes a handler's future from saved parameters.
pub(crate) trait Restore: Send + Sync + 'static {
    /// The name of the type of the handler's future.
    fn type_name(&self) -> &'static str;

    /// `None` if this release does not understand all of them. `state` is that of the request's
    /// route, if it is known.
    fn restore<'a>(
        &'a self,
        parameters: &'a [u8],
        state: Option<&'a (dyn Any + Send + Sync)>,
    ) -> BoxFuture<'a, Option<Box<dyn Restored>>>;
}

/// A handler that has worked out its options, and stopped short of its body.
pub(crate) trait Restored: Send {
    fn policy(&self) -> Policy;

    fn attempt(&self) -> Attempt;

    /// The id that `key` has under those options.
    fn id(&self, key: &str) -> RecordId;

    /// As [`Engine::execute`].
    fn execute<'a>(
        self: Box<Self>,
        intent: &'a Intent<'a>,
    ) -> BoxFuture<'a, Result<Answer, Answer>>;
}

impl Engine {
    /// Resumes the requests of `handler` until shutdown.
    #[track_caller]
    pub fn resume(
        self: &Arc<Self>,
        route: Option<&str>,
        name: &str,
        handler: TypeId,
        restore: Box<dyn Restore>,
    ) {
        let queue = QueueWriter::start(&self.store, &self.prefix, name);
        let routes = routes::Routes::new(route);
        self.registry.add(handler, queue.clone(), routes.clone());
        #[cfg(feature = "metrics")]
        self.register_counters();
        if let Err(error) = self.store.index() {
            return tracing::error!(
                name,
                "cannot resume, so the handler will answer `misconfigured`: {error}"
            );
        }
        let mut poller = self.registry.poller.lock();
        if poller.is_none() {
            self.until_shutdown(directory::watch(self.clone()));
        }
        poller.take_if(|poller| poller.is_closed());
        let poller = poller.get_or_insert_with(|| {
            let (sender, news) = tokio::sync::mpsc::unbounded_channel();
            self.until_shutdown(poll::poll(self.clone(), sender.clone(), news));
            sender
        });
        _ = poller.send(poll::News::Registered(resumer::Resumer::new(
            self.clone(),
            queue,
            routes,
            restore,
        )));
    }

    /// Where the requests of `handler` on `route` are listed. There is a `state` if the handler
    /// takes any.
    pub fn queue_of(
        &self,
        handler: TypeId,
        route: &Route,
        state: Option<RouterState>,
    ) -> Result<Arc<QueueWriter>, Rejection> {
        self.store.index().map_err(Rejection::misconfigured)?;
        self.registry
            .queue_of(handler, route.as_str(), state)
            .map_err(Rejection::misconfigured)
    }

    /// Makes `entry` due at once, in the queue of the request that has saved `resumption`.
    pub async fn make_due(
        &self,
        resumption: Resumption<'_>,
        entry: Entry,
    ) -> Result<(), StoreError> {
        let prefix = resumption.history.and_then(|history| history.prefix);
        let queue = Queue::derive(prefix.unwrap_or(&self.prefix), resumption.name);
        self.store.put(queue, &[(entry, Duration::ZERO)]).await?;
        if let Some(poller) = &*self.registry.poller.lock() {
            _ = poller.send(poll::News::MayHaveMore);
        }
        Ok(())
    }

    /// Has the request of `id` look again, if it waits or may be about to.
    ///
    /// The wake is an entry in the index, and only an attempt that begins after it takes it out.
    pub async fn wake(&self, id: RecordId) -> Result<(), Rejection> {
        let unavailable = |error| Rejection::store_unavailable(Some(id), error);
        let Some(Stored { record, .. }) = self.store.read(id).await.map_err(unavailable)? else {
            return Ok(());
        };
        let contents = record
            .decode()
            .map_err(|why| Rejection::unreadable(Some(id), why))?;
        if let Some(resumption) = contents.resumption().filter(|it| may_be_woken(*it)) {
            let entry = Entry::wake(id, contents.revision.owner);
            let made_due = self.make_due(resumption, entry).await;
            made_due.map_err(unavailable)?;
            telemetry::woken(id);
        }
        Ok(())
    }

    #[cfg(feature = "metrics")]
    fn register_counters(&self) {
        super::counters::register();
        super::counters::register_route(Route::Resumed.as_str());
        for queue in self.registry.queues() {
            super::counters::register_name(&queue.name);
        }
    }

    fn until_shutdown(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.attempts
            .spawn(self.registry.stop.clone().run_until_cancelled_owned(task));
    }

    /// Reads the record behind an entry of `queue`, and says what is to become of it. Giving up is
    /// done here, and so is whatever makes it safe to remove the entry.
    async fn look(
        &self,
        queue: Queue,
        entry: Entry,
        here: Here,
    ) -> Result<(Due, Option<Stored>), StoreError> {
        let id = entry.id();
        let found = self.store.read(id).await?;
        let mut name = "";
        let due = due(
            found.as_ref(),
            entry.is_wake(),
            Token::random(),
            &self.prefix,
            |resumption, owner| {
                name = resumption.name;
                let is_its_turn =
                    Queue::derive(&self.prefix, name) == queue && !self.leases.has(owner);
                if is_its_turn { here } else { Here::NotItsTurn }
            },
        );
        if let Due::GiveUp(write) = &due {
            let mut written = self.store.write(id, write).await;
            if let Ok(false) = written {
                written = self.store.holds(id, &write.record).await;
            }
            // A write that is in doubt is reported too, since nobody else would.
            if written
                .as_ref()
                .map_or_else(StoreError::may_have_applied, |written| *written)
                && let Ok(given_up) = write.record.decode()
            {
                let was_undoing = found
                    .as_ref()
                    .is_some_and(|found| found.record.is_undoing());
                telemetry::resumed(name, id, Resumed::of(&given_up, was_undoing));
                telemetry::warn_if_half_done(id, &write.record);
            }
            written?;
        }
        if due == Due::Unlist && !self.bar_late_claims(id, found.as_ref()).await? {
            return Ok((Due::Wait(Duration::ZERO), found));
        }
        Ok((due, found))
    }

    /// Returns `false` if the record has changed since it was `found`.
    async fn bar_late_claims(
        &self,
        id: RecordId,
        found: Option<&Stored>,
    ) -> Result<bool, StoreError> {
        if self.store.writes_with_index() {
            return Ok(true);
        }
        let Some(write) = bar_late_claims(Token::random(), found, self.store.clock_skew) else {
            return Ok(true);
        };
        match self.store.write(id, &write).await {
            // A store that has no room for this write has none for the claim.
            Err(error) if error.is_full() => Ok(true),
            written => written,
        }
    }
}
