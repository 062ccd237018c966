//! A future that is not cancelled when its caller drops it.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::runtime::Handle;

/// Polls a future in place, and moves it to a task only if it is dropped before its end.
pub struct RunOn<F: Detach>(Option<F>);

/// A future that can carry on with no caller.
pub trait Detach: Future + Unpin {
    /// What a task is to run. `None` if the future may be cancelled after all.
    fn detach(self) -> Option<impl Future<Output = ()> + Send + 'static>;
}

impl<T: 'static> Detach for BoxFuture<'static, T> {
    fn detach(self) -> Option<impl Future<Output = ()> + Send + 'static> {
        Some(self.map(drop))
    }
}

impl<F: Detach> RunOn<F> {
    pub(crate) fn new(future: F) -> Self {
        Self(Some(future))
    }
}

impl<F: Detach> Future for RunOn<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        // The future is taken out while it runs, so that one which has finished or panicked is
        // never detached.
        let Some(mut future) = self.0.take() else {
            return Poll::Pending;
        };
        let poll = future.poll_unpin(cx);
        self.0 = poll.is_pending().then_some(future);
        poll
    }
}

impl<F: Detach> Drop for RunOn<F> {
    fn drop(&mut self) {
        if let Some(future) = self.0.take()
            && let Ok(runtime) = Handle::try_current()
            && let Some(detached) = future.detach()
        {
            runtime.spawn(detached);
        }
    }
}
