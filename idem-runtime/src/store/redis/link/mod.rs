//! The way to one server, which replaces itself when it breaks, falls silent or reaches a replica.

mod batch;
mod pipe;
mod replicas;

use std::{
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use futures_util::future::try_join;
use parking_lot::Mutex;
use redis::{ConnectionInfo, Value};
use tokio::time::Instant;

use self::{pipe::Pipe, replicas::Replicated};
use super::{
    call::{Call, CallError, Cause, Wait},
    dial::{Terms, dial},
    flight::Flight,
};

/// For this long after a dial has failed, calls are refused at once.
const REDIAL_AFTER: Duration = Duration::from_millis(50);
/// A call that was given up on sooner than this says nothing about its connection.
const SILENCE: Duration = Duration::from_millis(20);

pub(super) struct Link {
    pub info: ConnectionInfo,
    pub terms: Terms,
    state: Mutex<State>,
    dialling: Flight,
    /// Whether replicas were missing when they were last waited for, on any connection.
    short_of_replicas: Arc<AtomicBool>,
}

enum State {
    Closed,
    Open(Arc<Open>),
    Failed(Instant, Cause),
}

/// The two are opened and replaced together, so that a name which moves cannot part them.
struct Open {
    direct: Pipe,
    replicated: Option<Replicated>,
}

impl Link {
    /// It connects at its first call.
    pub fn new(info: ConnectionInfo, terms: Terms) -> Arc<Self> {
        let dialling = Flight::at_most_every(Duration::ZERO);
        Arc::new(Self {
            info,
            terms,
            state: Mutex::new(State::Closed),
            dialling,
            short_of_replicas: Arc::default(),
        })
    }

    /// Sends `call`, and sends it once more on a new connection if the first was no good.
    pub async fn call(self: &Arc<Self>, call: &Call<'_>) -> Result<Value, CallError> {
        match self.try_once(call).await {
            Err(first) if first.blames_connection() => {
                Box::pin(self.try_once(call)).await.map_err(|second| second.after(first.in_doubt))
            }
            result => result,
        }
    }

    async fn try_once(self: &Arc<Self>, call: &Call<'_>) -> Result<Value, CallError> {
        let open = match self.current() {
            Some(open) => open,
            None => Box::pin(self.reopen()).await,
        }?;
        match open.replicated.as_ref().filter(|_| call.wait != Wait::No) {
            Some(replicated) => Box::pin(self.send_and_wait(&open, replicated, call)).await,
            None => self.send(&open, &open.direct, call).await,
        }
    }

    async fn send_and_wait(
        &self,
        open: &Arc<Open>,
        replicated: &Replicated,
        call: &Call<'_>,
    ) -> Result<Value, CallError> {
        let result = match replicated.stall() {
            Some(cause) => Err(cause.not_applied()),
            None => self.send(open, &replicated.pipe, call).await,
        };
        match result {
            Err(CallError { cause: cause @ Cause::TooFewReplicas { .. }, in_doubt: false })
                if call.wait == Wait::OrDoubt =>
            {
                self.send(open, &open.direct, call).await.and(Err(cause.in_doubt()))
            }
            result => result,
        }
    }

    async fn send(&self, open: &Arc<Open>, pipe: &Pipe, call: &Call<'_>) -> Result<Value, CallError> {
        let watch = Watch { link: self, open, pipe, replies: pipe.replies(), since: Instant::now() };
        let result = pipe.send(call).await;
        std::mem::forget(watch);
        if result.as_ref().is_err_and(CallError::blames_connection) {
            self.close(open);
        }
        result
    }

    /// `None` if it is time to dial.
    fn current(&self) -> Option<Result<Arc<Open>, CallError>> {
        match &*self.state.lock() {
            State::Open(open) => Some(Ok(open.clone())),
            State::Failed(at, cause) if at.elapsed() < REDIAL_AFTER => Some(Err(cause.clone().not_applied())),
            _ => None,
        }
    }

    async fn reopen(self: &Arc<Self>) -> Result<Arc<Open>, CallError> {
        loop {
            let link = self.clone();
            let dial = async move {
                if link.current().is_none() {
                    let opened = link.open().await.map(Arc::new);
                    *link.state.lock() =
                        opened.map_or_else(|cause| State::Failed(Instant::now(), cause), State::Open);
                }
            };
            self.dialling.join(dial).await;
            if let Some(result) = self.current() {
                return result;
            }
        }
    }

    async fn open(&self) -> Result<Open, Cause> {
        let dial = || dial(&self.info, &self.terms);
        if self.terms.replicas == 0 {
            return Ok(Open { direct: Pipe::new(dial().await?), replicated: None });
        }
        let (first, second) = try_join(dial(), dial()).await?;
        let replicated = Replicated::new(second, self.terms.replicas, self.short_of_replicas.clone());
        Ok(Open { direct: Pipe::new(first), replicated: Some(replicated) })
    }

    /// Calls that are in flight keep `old` until they end.
    fn close(&self, old: &Arc<Open>) {
        let mut state = self.state.lock();
        if matches!(&*state, State::Open(open) if Arc::ptr_eq(open, old)) {
            *state = State::Closed;
        }
    }
}

/// Dropped only when a call is given up on, which is the one sign of a silently dead connection.
struct Watch<'a> {
    link: &'a Link,
    open: &'a Arc<Open>,
    pipe: &'a Pipe,
    replies: u64,
    since: Instant,
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        if self.pipe.replies() == self.replies && self.since.elapsed() > SILENCE {
            self.link.close(self.open);
        }
    }
}
