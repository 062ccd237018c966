//! What goes into the engine.

use std::sync::Arc;

use super::{index::QueueWriter, rejection::ParameterFault, telemetry::Route};
use crate::{
    format::{id::RecordId, index::Entry, record::Record},
    protocol::{claim::Request, standing::Waiting},
};

/// One request or job: what a client means to happen once, however often it asks.
#[derive(Clone, Copy)]
pub(crate) struct Intent<'a> {
    pub id: RecordId,
    pub route: &'a Route,
    pub request: Request<'a>,
    pub resume: Option<&'a Resume<'a>>,
}

/// What `on_crash = resume` adds to that.
pub(crate) struct Resume<'a> {
    pub queue: &'a Arc<QueueWriter>,
    /// An error refuses only a request that would run, and never a replay.
    pub parameters: Result<&'a [u8], ParameterFault>,
    /// The pattern of the request's route, if its handler takes `State`.
    pub route: &'a str,
    /// The request's header of that name, if it is well formed.
    pub traceparent: Option<&'a str>,
    /// For a resumer: the entry that fell due, and the record that it found behind it.
    pub found: Option<(Entry, &'a Record, Waiting)>,
}
