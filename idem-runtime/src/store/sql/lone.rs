//! Runs a lone call's statement on its caller, which spares it a task and two wake-ups.
//!
//! The statement holds a connection, and on SQLite the write lock. So it moves to a task if its
//! caller is dropped, and also if it is still running a moment later: the caller may be a job that
//! nobody is polling.

use std::{future::poll_fn, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use crate::task::RunOn;

/// The longest that a statement is left to its caller. One timer serves all the statements that
/// start within it.
const LONGEST_ON_CALLER: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(super) struct LoneRunner(Arc<Mutex<OnCaller>>);

#[derive(Default)]
struct OnCaller {
    runner: Option<RunOn<BoxFuture<'static, ()>>>,
    /// When the latest timer rings.
    moves_at: Option<Instant>,
}

impl LoneRunner {
    /// Polls `runner` until `reply` is ready.
    pub async fn drive<F: Future + Unpin>(
        &self,
        runner: BoxFuture<'static, ()>,
        mut reply: F,
    ) -> F::Output {
        let _moves_when_dropped = MoveToTask(self.0.clone());
        self.start(runner);
        poll_fn(|cx| {
            self.0
                .lock()
                .runner
                .take_if(|runner| runner.poll_unpin(cx).is_ready());
            reply.poll_unpin(cx)
        })
        .await
    }

    fn start(&self, runner: BoxFuture<'static, ()>) {
        let mut on_caller = self.0.lock();
        on_caller.runner = Some(RunOn::new(runner));
        let now = Instant::now();
        if on_caller.moves_at.is_none_or(|at| at <= now) {
            let at = *on_caller.moves_at.insert(now + LONGEST_ON_CALLER);
            drop(on_caller);
            let moves_when_dropped = MoveToTask(self.0.clone());
            tokio::spawn(sleep_until(at).map(|()| drop(moves_when_dropped)));
        }
    }
}

struct MoveToTask(Arc<Mutex<OnCaller>>);

impl Drop for MoveToTask {
    fn drop(&mut self) {
        let runner = self.0.lock().runner.take();
        drop(runner);
    }
}
