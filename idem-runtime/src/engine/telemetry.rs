//! The events and metrics of requests. `docs/guides/monitoring.md` lists them, and those of store
//! calls.
//!
//! Nothing here is given a body, a scope or a key, and every label is from a fixed set or is a
//! route's pattern or a handler's registered name.

#![cfg_attr(not(feature = "metrics"), allow(unused_variables))]

use std::{fmt, time::Duration};

use axum::extract::MatchedPath;
use tracing::{Span, field::Empty, level_filters::LevelFilter};

use super::answer::Answer;
#[cfg(feature = "metrics")]
use super::counters;
use crate::{
    format::{
        id::RecordId,
        record::{Ended, Record, Unreadable},
    },
    protocol::{
        books::{Books, Way},
        code::Code,
        due::Resumed,
        half_done::HalfDone,
    },
};

/// Users' log filters name it, so it stays wherever this file goes.
const TARGET: &str = "idem_runtime::telemetry";

/// A route's pattern, which unlike its path is safe as a label.
#[derive(Clone)]
pub(crate) enum Route {
    Request(Option<MatchedPath>),
    Job,
    Resumed,
}

impl Route {
    pub fn as_str(&self) -> &str {
        match self {
            Self::Request(pattern) => pattern.as_ref().map_or("unmatched", MatchedPath::as_str),
            Self::Job => "once",
            Self::Resumed => "resume",
        }
    }
}

/// What joins every line of a request's attempts, the handler's own too. At this level, it is shown
/// whenever they are.
pub(crate) fn attempt<'a>(
    id: RecordId,
    name: Option<&str>,
    number: impl FnOnce() -> u32,
    traceparent: impl FnOnce() -> Option<&'a str>,
) -> Span {
    // With no subscriber, tracing's `log` feature would make an error's line of it.
    if LevelFilter::current() == LevelFilter::OFF {
        return Span::none();
    }
    tracing::error_span!(target: TARGET, "attempt", record_id = %id, name, attempt = number(), traceparent = traceparent(), status = Empty)
}

/// What an effect runs in. Its name may have a request's data in it, so it is a field.
pub(crate) fn effect(name: &str, way: Way) -> Span {
    if LevelFilter::current() == LevelFilter::OFF {
        return Span::none();
    }
    let kind = match way {
        Way::Call => "call",
        Way::Database => "step_in",
        Way::Step | Way::Look => "step",
    };
    tracing::info_span!(target: TARGET, "effect", effect = name, kind)
}

pub(crate) fn answered(route: &Route, answer: &Answer, id: Option<RecordId>) {
    #[cfg(feature = "testing")]
    match answer {
        Answer::Rejected(rejection) => super::probe::note_cause(rejection),
        Answer::Unguarded => {
            super::probe::note_cause("the key is `optional`, and the request has none: send one");
        }
        _ => {}
    }
    let (outcome, is_unknown) = match answer {
        Answer::Ran => ("ran", false),
        Answer::Failed => ("failed", false),
        Answer::Unknown => ("unknown", true),
        Answer::Unguarded => ("unguarded", false),
        Answer::Replayed(_) => ("replayed", false),
        Answer::Interim(_) => ("interim", false),
        Answer::Rejected(rejection) => (
            rejection.code().as_str(),
            rejection.code() == Code::OutcomeUnknown,
        ),
    };
    let route = route.as_str();
    let record_id = id.map(tracing::field::display);
    if is_unknown {
        tracing::warn!(target: TARGET, outcome, record_id, route, "idempotent request");
    } else {
        tracing::info!(target: TARGET, outcome, record_id, "idempotent request");
    }
    #[cfg(feature = "metrics")]
    {
        counters::requests(route, outcome).increment(1);
        if is_unknown || answer.is_rejection(Code::Misconfigured) {
            counters::troubled(outcome).increment(1);
        }
    }
}

/// For a key that no client of the application chose. Its sender will not try another.
pub(crate) fn key_reused(route: &Route, id: Option<RecordId>) {
    let cure = match route {
        Route::Request(_) | Route::Resumed => {
            "name what stays the same in `fingerprint`, as in `fingerprint = event.id`, and keep the path and query the same"
        }
        Route::Job => "give `once` only what stays the same as its payload",
    };
    let route = route.as_str();
    let record_id = id.map(tracing::field::display);
    tracing::warn!(target: TARGET, route, record_id, "key_reused, so a delivery was not handled: if redeliveries may differ, {cure}");
}

pub(crate) fn still_running(route: &Route, id: RecordId, limit: Duration) {
    let route = route.as_str();
    tracing::warn!(target: TARGET, route, record_id = %id, ?limit, "an attempt has run for `detach_limit`, and still holds its key: it may hang");
}

pub(crate) fn cut_off(route: &Route, id: RecordId, limit: Duration) {
    let route = route.as_str();
    tracing::warn!(target: TARGET, route, record_id = %id, ?limit, "cut off an attempt that ran on for `detach_limit` after its caller left");
}

pub(crate) fn final_despite_broken_body(route: &Route, id: RecordId) {
    let route = route.as_str();
    tracing::warn!(target: TARGET, route, record_id = %id, "an upload broke off, but its response is final, so no retry can repair it: answer a body's error with a 4xx");
}

pub(crate) fn too_large_for_middleware(route: &Route) {
    let route = route.as_str();
    tracing::warn!(target: TARGET, route, "a middleware refused a body as too large: it cannot see a route's own `DefaultBodyLimit`, so raise the limit above it");
}

pub(crate) fn step_dropped(route: &Route, id: RecordId, step: &str) {
    let route = route.as_str();
    tracing::warn!(target: TARGET, route, record_id = %id, step, "a step was dropped while it ran, and its request has failed: it may have had its effect");
}

pub(crate) fn step_passed_over(route: &Route, id: RecordId, step: &str) {
    let route = route.as_str();
    tracing::warn!(target: TARGET, route, record_id = %id, step, "an attempt completed without asking for a saved step, whose effect may so have been repeated: keep a step's name, and save a failure that changes the course as a step's `Ok`");
}

/// Nothing in the row says which of these it is.
pub(crate) fn row_found(route: &Route, id: RecordId, step: &str) {
    let route = route.as_str();
    tracing::warn!(target: TARGET, route, record_id = %id, step, "a first attempt found its `step_in` committed, and wrote nothing: either the store has lost its record, or another application with the same name shares the database, and then each needs its own `prefix` or `program`");
    #[cfg(feature = "metrics")]
    counters::unexpected_rows().increment(1);
}

/// `refused` counts those since the last line, if it is time for another.
pub(crate) fn overloaded(refused: Option<usize>) {
    if let Some(refused) = refused {
        tracing::error!(target: TARGET, refused, "the store is slower than its callers, so new requests are being refused");
    }
    #[cfg(feature = "metrics")]
    counters::overloaded().increment(1);
}

pub(crate) fn lease_lost(id: RecordId) {
    tracing::warn!(target: TARGET, record_id = %id, "lost the lease: the record was taken over, or is gone");
    #[cfg(feature = "metrics")]
    counters::lost_leases().increment(1);
}

pub(crate) fn replied(id: RecordId, is_interim: bool) {
    let kind = if is_interim { "interim" } else { "final" };
    tracing::info!(target: TARGET, record_id = %id, kind, "replied before the handler's end");
    #[cfg(feature = "metrics")]
    counters::replies(kind).increment(1);
}

pub(crate) fn result_lost(id: RecordId) {
    tracing::error!(target: TARGET, record_id = %id, "the result that was to replace a 202 broke off or is too large to store, so the request is given up: raise `max_response`, or return a link");
}

/// What has become of a `wait_until`.
#[derive(Clone, Copy)]
pub(crate) enum Waited {
    Began,
    Found,
    Expired,
}

/// A wait's name may have a request's data in it, so it is no label.
pub(crate) fn waited(id: RecordId, wait: &str, waited: Waited) {
    let outcome = match waited {
        Waited::Began => "began",
        Waited::Found => "found",
        Waited::Expired => "expired",
    };
    tracing::info!(target: TARGET, record_id = %id, wait, outcome, "a wait for something outside");
    #[cfg(feature = "metrics")]
    counters::waits(outcome).increment(1);
}

pub(crate) fn woken(id: RecordId) {
    tracing::info!(target: TARGET, record_id = %id, "woke a request");
    #[cfg(feature = "metrics")]
    counters::wakes().increment(1);
}

pub(crate) fn key_closed(id: RecordId) {
    tracing::info!(target: TARGET, record_id = %id, "closed a key that has had no effect");
    #[cfg(feature = "metrics")]
    counters::closed_keys().increment(1);
}

pub(crate) fn undoing(id: RecordId) {
    tracing::info!(target: TARGET, record_id = %id, "undoing a request that its handler has refused");
}

/// An undo's name may have a request's data in it, so it is no label.
pub(crate) fn undo_ended(id: Option<RecordId>, undo: &str, error: Option<&str>) {
    let record_id = id.map(tracing::field::display);
    if let Some(error) = error {
        tracing::warn!(target: TARGET, record_id, undo, error, "an undo failed");
    } else {
        tracing::info!(target: TARGET, record_id, undo, "an undo is done");
    }
    #[cfg(feature = "metrics")]
    counters::undos(error.map_or("done", |_| "failed")).increment(1);
}

pub(crate) fn undo_missing(id: RecordId) {
    tracing::warn!(target: TARGET, record_id = %id, "cannot undo a request, since its handler did not reach an undo for all that it has done: `idem inspect` shows its steps and undos");
}

pub(crate) fn undo_passed_over(id: RecordId, step: &str) {
    tracing::error!(target: TARGET, record_id = %id, step, "the result of a `step_in` no longer decodes, so its undo cannot run, and its writes stand");
}

pub(crate) fn undone(id: RecordId) {
    tracing::info!(target: TARGET, record_id = %id, "undid a request");
    #[cfg(feature = "metrics")]
    counters::undone().increment(1);
}

/// `ending` has been stored.
pub(crate) fn warn_if_half_done(id: RecordId, ending: &Record) {
    if let Some(HalfDone { effect, cure }) = HalfDone::of(ending).first() {
        tracing::warn!(target: TARGET, record_id = %id, effect, "a request is half done: {cure}");
        #[cfg(feature = "metrics")]
        counters::half_done().increment(1);
    }
}

pub(crate) fn warn_if_left_with_no_key(books: &Books) {
    if books.is_final {
        tracing::error!(target: TARGET, "a request with no key has failed after its final reply, and nothing can finish it later");
    } else if books.is_open() {
        let effect = books.open_effects().first().map(|effect| effect.name);
        tracing::error!(target: TARGET, effect, "a request with no key is left half undone, since nothing can try its undos later");
    }
}

/// How an attempt ended that no client is there to see.
pub(crate) fn resumed(name: &str, id: RecordId, resumed: Resumed) {
    let outcome = match resumed {
        Resumed::Completed => "completed",
        Resumed::Retrying(_) => "retrying",
        Resumed::Waiting(_) => "waiting",
        Resumed::Refused => "refused",
        Resumed::Undoing => "undoing",
        Resumed::Undone => "undone",
        Resumed::GivenUp { .. } => "given_up",
    };
    match resumed {
        Resumed::Completed | Resumed::Retrying(_) | Resumed::Undone => {
            tracing::info!(target: TARGET, name, outcome, record_id = %id, "resumed a request");
        }
        // There may be thousands of looks, and the wait's own lines say what matters.
        Resumed::Waiting(_) => {
            tracing::debug!(target: TARGET, name, outcome, record_id = %id, "resumed a request");
        }
        Resumed::Refused => {
            tracing::warn!(target: TARGET, name, outcome, record_id = %id, "a resumed request was refused by its handler, and no client has been told");
        }
        Resumed::Undoing => {
            tracing::warn!(target: TARGET, name, outcome, record_id = %id, "gave up resuming a request, which is now to be undone");
        }
        Resumed::GivenUp {
            ended: Some(ended @ (Ended::UndoFailed | Ended::UndoMissing)),
            ..
        } => {
            tracing::warn!(target: TARGET, name, outcome, record_id = %id, %ended, "gave up undoing a request: fix the cause and run `idem retry`, which carries on backwards");
        }
        // The warning that it is half done has said more.
        Resumed::GivenUp {
            ended: Some(Ended::Refused | Ended::HalfUndone | Ended::TooLate | Ended::RecordLost),
            ..
        } => {}
        Resumed::GivenUp {
            ended,
            keeps_crashing,
        } => {
            let ended = ended.map(tracing::field::display);
            let why = if keeps_crashing {
                ", which may be what crashes its process"
            } else {
                ""
            };
            tracing::warn!(target: TARGET, name, outcome, record_id = %id, ended, "gave up resuming a request{why}: its outcome is unknown, so fix the cause and run `idem retry`");
        }
    }
    #[cfg(feature = "metrics")]
    counters::resumed(name, outcome).increment(1);
}

/// Why a request that is due is left alone.
#[derive(Clone, Copy)]
pub(crate) enum Stranded {
    Unregistered,
    Undecodable,
    OtherScope,
    OtherProgram,
    OtherRoute,
    Unreadable(Unreadable),
}

/// The cure.
impl fmt::Display for Stranded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Unregistered => "no live process has registered its name with `resume`",
            Self::Undecodable => "this release cannot decode all of its parameters: deploy one that can",
            Self::OtherScope => {
                "its scope or namespace works out differently here: take the scope from what is saved, and not from `State`"
            }
            Self::OtherProgram => {
                "another program began it: start that one or, if this is it under a new name, give `Builder::program` the old name"
            }
            Self::OtherRoute => {
                "it came by another route, whose state may differ: register its name for the right route with `resume_on`"
            }
            Self::Unreadable(why) => return why.fmt(f),
        })
    }
}

/// `name` comes from a record if it is not registered, so it is no label.
pub(crate) fn stranded(name: &str, id: RecordId, cure: Stranded) {
    let cause = match cure {
        Stranded::Unregistered => "unregistered",
        Stranded::Undecodable => "undecodable",
        Stranded::OtherScope => "other_scope",
        Stranded::OtherProgram => "other_program",
        Stranded::OtherRoute => "other_route",
        Stranded::Unreadable(_) => "unreadable",
    };
    tracing::warn!(target: TARGET, name, cause, record_id = %id, "a request is waiting, and cannot be resumed here: {cure}");
    #[cfg(feature = "metrics")]
    counters::stranded(cause).increment(1);
}

/// Adds one to a gauge for as long as it lives.
pub(crate) struct Counted {
    #[cfg(feature = "metrics")]
    gauge: metrics::Gauge,
}

impl Counted {
    pub fn detached_handler() -> Self {
        Self::new("idem_detached_handlers")
    }

    pub fn pending_write() -> Self {
        Self::new("idem_pending_writes")
    }

    fn new(name: &'static str) -> Self {
        Self {
            #[cfg(feature = "metrics")]
            gauge: {
                let gauge = metrics::gauge!(name);
                gauge.increment(1);
                gauge
            },
        }
    }
}

#[cfg(feature = "metrics")]
impl Drop for Counted {
    fn drop(&mut self) {
        self.gauge.decrement(1);
    }
}
