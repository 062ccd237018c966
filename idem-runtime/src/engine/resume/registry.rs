//! The handlers that this process resumes.

use std::{any::TypeId, sync::Arc};

use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, mpsc::UnboundedSender};
use tokio_util::sync::CancellationToken;

use super::{
    poll::News,
    routes::{RouterState, Routes},
    turns::Turns,
};
use crate::engine::index::QueueWriter;

pub(in crate::engine) struct Registry {
    handlers: RwLock<Vec<Registered>>,
    pub(super) added: Notify,
    pub(super) poller: Mutex<Option<UnboundedSender<News>>>,
    pub(super) turns: Turns,
    pub stop: CancellationToken,
}

/// One name of one handler.
struct Registered {
    /// The type of its future, which a request knows too.
    handler: TypeId,
    queue: Arc<QueueWriter>,
    routes: Routes,
}

/// Why a request may not run. Each names its cure.
#[derive(Debug, thiserror::Error)]
pub(super) enum Unregistered {
    #[error(
        "the handler of {0} has `on_crash = resume`, and is not registered: call `idem.resume(\"name\", handler, state)` at start-up"
    )]
    Handler(Box<str>),
    #[error(
        "the handler of {route} has `on_crash = resume`, and is registered for {other}, whose state may differ: for each of its routes, call `idem.resume_on(\"{route}\", \"name\", handler, state)` with a name of its own"
    )]
    Route { route: Box<str>, other: Box<str> },
}

impl Registry {
    pub fn new(limit: usize) -> Self {
        Self {
            handlers: RwLock::default(),
            added: Notify::new(),
            poller: Mutex::default(),
            turns: Turns::new(limit),
            stop: CancellationToken::new(),
        }
    }

    /// A mistake here is in the program's text, and shows at start-up.
    #[track_caller]
    pub(super) fn add(&self, handler: TypeId, queue: Arc<QueueWriter>, routes: Routes) {
        let mut handlers = self.handlers.write();
        let name = &queue.name;
        assert!(
            !name.is_empty(),
            "`resume` needs a name for the handler, such as \"checkout\""
        );
        let is_new = handlers.iter().all(|other| other.queue.name != *name);
        assert!(
            is_new,
            "the name {name:?} is registered twice: give each handler its own"
        );
        handlers.push(Registered {
            handler,
            queue,
            routes,
        });
        self.added.notify_one();
    }

    /// Whether `resume_on` has been called for `route`.
    pub(super) fn names(&self, route: &str) -> bool {
        self.handlers
            .read()
            .iter()
            .any(|own| own.routes.named() == Some(route))
    }

    pub(super) fn queues(&self) -> Vec<Arc<QueueWriter>> {
        self.handlers
            .read()
            .iter()
            .map(|own| own.queue.clone())
            .collect()
    }

    /// That of the handler's first name for `route`. There is a `state` if the handler takes any.
    pub(super) fn queue_of(
        &self,
        handler: TypeId,
        route: &str,
        state: Option<RouterState>,
    ) -> Result<Arc<QueueWriter>, Unregistered> {
        let handlers = self.handlers.read();
        let own = || handlers.iter().filter(|other| other.handler == handler);
        let registered = (own().find(|own| own.routes.named() == Some(route)))
            .or_else(|| own().find(|own| own.routes.named().is_some()))
            .or_else(|| own().next())
            .ok_or_else(|| Unregistered::Handler(route.into()))?;
        let allowed = state.map_or(route, |state| registered.routes.allowed(route, state));
        if allowed != route {
            return Err(Unregistered::Route {
                route: route.into(),
                other: allowed.into(),
            });
        }
        Ok(registered.queue.clone())
    }
}
