//! Carries out what `protocol` decides, with a store, a clock and a runtime.
//!
//! Start with [`execute`], which has the whole course of a request, a job or a resumed request.
//! [`claim`] gets the key once [`gate`] lets it, [`attempt`] holds its state and makes its fenced
//! writes, and [`run`] sees to the ending. [`index`] lists what may need resuming, and [`resume`]
//! starts the attempts that no client asks for.

pub(crate) mod answer;
pub(crate) mod attempt;
mod claim;
#[cfg(feature = "metrics")]
mod counters;
pub(crate) mod detach;
mod execute;
mod gate;
pub(crate) mod index;
pub(crate) mod intent;
mod leases;
mod moment;
mod pending;
pub(crate) mod probe;
pub(crate) mod rejection;
pub(crate) mod resume;
pub(crate) mod run;
pub(crate) mod telemetry;
mod waiters;

use std::{sync::atomic::AtomicU32, time::Duration};

use tokio_util::task::TaskTracker;

use crate::{database::pools::Tables, format::application::Application, store::timed::TimedStore};

/// What all the attempts of one application share.
pub(crate) struct Engine {
    pub store: TimedStore,
    pub prefix: String,
    /// What the builder has put in place of the name of a handler's crate.
    pub program: Option<String>,
    /// How long an attempt may run on once nobody is waiting for it.
    pub detach_limit: Duration,
    pub replay_set_cookie: bool,
    /// What shutdown waits for. A caller counts from before its claim, and not from when it is
    /// detached: a server may report that it has stopped just before it drops its last handler.
    pub attempts: TaskTracker,
    #[cfg(feature = "testing")]
    pub probe: Option<std::sync::Arc<dyn probe::Probe>>,
    pub tables: Tables,
    #[cfg(feature = "metrics")]
    known_routes: counters::KnownRoutes,
    gate: gate::Gate,
    /// Counts the claims that a client or a consumer has asked for, so that a backlog can give way
    /// to them.
    live_claims: AtomicU32,
    leases: leases::Leases,
    waiters: waiters::Waiters,
    pending: pending::Pending,
    registry: resume::Registry,
}

impl Engine {
    pub fn new(
        store: TimedStore,
        prefix: String,
        detach_limit: Duration,
        resume_limit: usize,
    ) -> Self {
        #[cfg(feature = "metrics")]
        counters::register();
        Self {
            #[cfg(feature = "metrics")]
            known_routes: counters::KnownRoutes::default(),
            gate: gate::Gate::new(store.deadline),
            live_claims: AtomicU32::new(0),
            store,
            tables: Tables::new(&prefix),
            prefix,
            program: None,
            detach_limit,
            replay_set_cookie: false,
            attempts: TaskTracker::new(),
            #[cfg(feature = "testing")]
            probe: None,
            leases: leases::Leases::default(),
            waiters: waiters::Waiters::default(),
            pending: pending::Pending::new(detach_limit),
            registry: resume::Registry::new(resume_limit),
        }
    }

    /// The application that a handler or a job is part of, given the name of its type.
    pub fn application<'a>(&'a self, type_name: &'a str) -> Application<'a> {
        if !self.prefix.is_empty() {
            return Application::Prefix(&self.prefix);
        }
        Application::Program(
            self.program
                .as_deref()
                .unwrap_or_else(|| crate_of(type_name)),
        )
    }

    /// Has the counters of `route` start at 0.
    #[cfg_attr(
        not(feature = "metrics"),
        expect(unused_variables, clippy::unused_self)
    )]
    pub fn see(&self, route: &telemetry::Route) {
        #[cfg(feature = "metrics")]
        self.known_routes.see(route.as_str());
    }

    /// Returns once shutdown has begun.
    pub async fn stopping(&self) {
        self.registry.stop.cancelled().await;
    }

    pub fn stop_resuming(&self) {
        self.registry.stop.cancel();
    }

    pub async fn shutdown(&self) {
        self.stop_resuming();
        self.attempts.close();
        self.attempts.wait().await;
        self.pending.drain().await;
    }
}

/// The first name in a type's path. Unlike the executable's, it is the same in every release and
/// every kind of process.
fn crate_of(type_name: &str) -> &str {
    let first = type_name.split(':').next().unwrap_or_default();
    first.rsplit(['<', '&', ' ']).next().unwrap_or_default()
}

/// Rust does not promise these names, and records hold them.
#[cfg(test)]
#[test]
fn a_handler_is_known_by_its_crate() {
    struct Api;
    impl Default for Api {
        fn default() -> Self {
            assert_eq!(
                crate_of(std::any::type_name_of_val(&async {})),
                "idem_runtime"
            );
            Self
        }
    }
    let Api = <Api as Default>::default();
    assert_eq!(
        crate_of(std::any::type_name_of_val(&async {})),
        "idem_runtime"
    );
}
