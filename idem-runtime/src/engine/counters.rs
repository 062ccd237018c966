//! The counters of requests, each of which is registered at 0. Prometheus's `increase` misses the
//! first event of a series that appears at 1, and for an alert that event may be the only one.

use foldhash::HashSet;
use metrics::{Counter, counter};
use parking_lot::RwLock;

use crate::{protocol::code::Code, store::timed};

/// Those of an attempt. A rejection's is its code.
const OUTCOMES: [&str; 6] = [
    "ran",
    "failed",
    "unknown",
    "unguarded",
    "replayed",
    "interim",
];
const RESUMED: [&str; 7] = [
    "completed",
    "retrying",
    "waiting",
    "refused",
    "undoing",
    "undone",
    "given_up",
];

/// Makes a function for each counter, and `register_fixed` for all their series.
macro_rules! fixed {
    ($($function:ident: $name:literal $(, $label:ident in $values:expr)?;)*) => {
        $(pub(super) fn $function($($label: &'static str)?) -> Counter {
            counter!($name $(, stringify!($label) => $label)?)
        })*

        fn register_fixed() {
            $(fixed!(@ $function $($values)?);)*
        }
    };
    (@ $function:ident) => { $function().increment(0) };
    (@ $function:ident $values:expr) => { for value in $values { $function(value).increment(0) } };
}

fixed! {
    troubled: "idem_troubled_requests_total", outcome in ["unknown", "outcome_unknown", "misconfigured"];
    half_done: "idem_half_done_total";
    undos: "idem_undos_total", outcome in ["done", "failed"];
    undone: "idem_undone_total";
    replies: "idem_replies_total", kind in ["interim", "final"];
    waits: "idem_waits_total", outcome in ["began", "found", "expired"];
    wakes: "idem_wakes_total";
    closed_keys: "idem_closed_keys_total";
    stranded: "idem_stranded_total", cause in
        ["unregistered", "undecodable", "other_scope", "other_program", "other_route", "unreadable"];
    unexpected_rows: "idem_unexpected_rows_total";
    overloaded: "idem_overloaded_total";
    lost_leases: "idem_lost_leases_total";
}

pub(super) fn requests(route: &str, outcome: &'static str) -> Counter {
    counter!("idem_requests_total", "route" => route.to_owned(), "outcome" => outcome)
}

pub(super) fn resumed(name: &str, outcome: &'static str) -> Counter {
    counter!("idem_resumed_total", "name" => name.to_owned(), "outcome" => outcome)
}

/// Every series whose labels are known from the start. A recorder may be installed after the engine
/// is built, so this is called again now and then.
pub(super) fn register() {
    register_fixed();
    timed::register_error_counters();
}

/// The series of a handler with `resume`.
pub(super) fn register_name(name: &str) {
    for outcome in RESUMED {
        resumed(name, outcome).increment(0);
    }
}

pub(super) fn register_route(route: &str) {
    for outcome in OUTCOMES.into_iter().chain(Code::ALL.map(Code::as_str)) {
        requests(route, outcome).increment(0);
    }
}

/// The routes whose series are registered. idem learns of a route only from its first request.
#[derive(Default)]
pub(crate) struct KnownRoutes(RwLock<HashSet<Box<str>>>);

impl KnownRoutes {
    pub fn see(&self, route: &str) {
        if self.0.read().contains(route) {
            return;
        }
        self.0.write().insert(route.into());
        register();
        register_route(route);
    }
}
