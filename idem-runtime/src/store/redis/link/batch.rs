//! The commands that are ready together, as one pipeline, and who gets each reply.

use redis::{Cmd, Pipeline, Value};
use tokio::sync::oneshot;

use crate::{
    format::wire::millis,
    store::{
        Listed,
        redis::{
            call::{CallError, Cause},
            scripts::{PUT, queue_key},
        },
    },
};

pub(super) type Caller = oneshot::Sender<Result<Value, CallError>>;

pub(super) struct Job {
    pub command: Cmd,
    pub asking: bool,
    pub listed: Option<Listed>,
    pub caller: Caller,
}

pub(super) struct Batch {
    pub pipeline: Pipeline,
    pub callers: Callers,
}

/// One for each command.
pub(super) struct Callers(Vec<Addressee>);

enum Addressee {
    Nobody,
    /// It puts entries for the claims that follow.
    Entries,
    Claim(Caller),
    One(Caller),
}

impl Batch {
    pub fn of(jobs: Vec<Job>) -> Self {
        let (mut pipeline, mut callers) =
            (Pipeline::with_capacity(jobs.len() + 2), Vec::with_capacity(jobs.len() + 1));
        let mut entries: Vec<_> = jobs.iter().filter_map(|job| job.listed.as_ref()).collect();
        entries.sort_unstable_by_key(|listed| listed.queue.as_bytes());
        for entries in entries.chunk_by(|one, other| one.queue == other.queue) {
            // By its source, since the claims would go ahead after a NOSCRIPT.
            pipeline.cmd("EVAL").arg(PUT.source).arg(1).arg(queue_key(entries[0].queue));
            for listed in entries {
                pipeline.arg(millis(listed.delay)).arg(&listed.entry.as_bytes()[..]);
            }
            callers.push(Addressee::Entries);
        }
        for Job { command, asking, listed, caller } in jobs {
            // It lasts for one command, so no other may come between the two.
            if asking {
                pipeline.cmd("ASKING");
                callers.push(Addressee::Nobody);
            }
            pipeline.add_command(command);
            callers.push(if listed.is_some() { Addressee::Claim(caller) } else { Addressee::One(caller) });
        }
        Self { pipeline, callers: Callers(callers) }
    }
}

impl Callers {
    /// Gives `each` every caller, with its own reply.
    pub fn pair(self, values: Vec<Value>, mut each: impl FnMut(Caller, Result<Value, CallError>)) {
        let mut unlisted = None;
        for (addressee, value) in self.0.into_iter().zip(values) {
            match (addressee, value.extract_error().map_err(CallError::from), &unlisted) {
                (Addressee::Entries, Err(failure), _) => {
                    unlisted = Some(Cause::Unlisted(failure.cause.into()));
                }
                (Addressee::Nobody | Addressee::Entries, ..) => {}
                (Addressee::Claim(caller), Ok(_), Some(cause)) => each(caller, Err(cause.clone().in_doubt())),
                (Addressee::Claim(caller) | Addressee::One(caller), reply, _) => each(caller, reply),
            }
        }
    }

    pub fn fail(self, failure: &CallError) {
        for addressee in self.0 {
            if let Addressee::Claim(caller) | Addressee::One(caller) = addressee {
                _ = caller.send(Err(failure.clone()));
            }
        }
    }
}
