//! The commands that are ready together, as one pipeline, and who gets each reply.

use redis::{Cmd, Pipeline, Value};
use tokio::sync::oneshot;

use crate::store::redis::call::CallError;

pub(super) type Caller = oneshot::Sender<Result<Value, CallError>>;

pub(super) struct Job {
    pub command: Cmd,
    pub asking: bool,
    pub caller: Caller,
}

pub(super) struct Batch {
    pub pipeline: Pipeline,
    pub callers: Callers,
}

/// One for each command. Nobody waits for the reply to ASKING.
pub(super) struct Callers(Vec<Option<Caller>>);

impl Batch {
    pub fn of(jobs: Vec<Job>) -> Self {
        let mut pipeline = Pipeline::with_capacity(jobs.len() + 2);
        let mut callers = Vec::with_capacity(jobs.len());
        for Job {
            command,
            asking,
            caller,
        } in jobs
        {
            // ASKING lasts for one command, so no other may come between the two.
            if asking {
                pipeline.cmd("ASKING");
                callers.push(None);
            }
            pipeline.add_command(command);
            callers.push(Some(caller));
        }
        Self {
            pipeline,
            callers: Callers(callers),
        }
    }
}

impl Callers {
    /// Gives `each` every caller, with its own reply.
    pub fn pair(self, values: Vec<Value>, mut each: impl FnMut(Caller, Result<Value, CallError>)) {
        for (caller, value) in self.0.into_iter().zip(values) {
            if let Some(caller) = caller {
                each(caller, value.extract_error().map_err(CallError::from));
            }
        }
    }

    pub fn fail(self, failure: &CallError) {
        for caller in self.0.into_iter().flatten() {
            _ = caller.send(Err(failure.clone()));
        }
    }
}
