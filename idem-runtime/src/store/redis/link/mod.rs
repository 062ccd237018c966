//! The way to one server, which replaces itself when it breaks, falls silent or reaches a replica.

mod batch;
mod pipe;
mod quorum;
mod replicas;

use std::{sync::Arc, time::Duration};

use futures_util::future::{join, try_join};
use parking_lot::Mutex;
use redis::{ConnectionInfo, Value};
use tokio::time::{Instant, timeout};

use self::{
    pipe::Pipe,
    quorum::{COUNT, Quorum},
    replicas::Replicated,
};
use super::{
    call::{Call, CallError, Cause, To, Wait},
    dial::{CONNECT_TIMEOUT, Replicas, Terms, dial},
    flight::Flight,
    health::{Info, NO_WAIT, TRY_WAIT},
};

/// For this long after a dial has failed, calls are refused at once.
const REDIAL_AFTER: Duration = Duration::from_millis(50);
/// A call that was given up on sooner than this says nothing about its connection.
const SILENCE: Duration = Duration::from_millis(20);
/// While writes are sent to a primary with no replicas, one of them takes a look for any along this
/// often.
const RECOUNT: Duration = Duration::from_secs(1);

pub(super) struct Link {
    pub info: ConnectionInfo,
    pub terms: Terms,
    state: Mutex<LinkState>,
    dialling: Flight,
    quorum: Arc<Quorum>,
}

enum LinkState {
    Closed,
    Open(Arc<OpenLink>),
    Failed(Instant, Cause),
}

/// The two are opened and replaced together, so that a name which moves cannot part them.
struct OpenLink {
    direct: Pipe,
    replicated: Option<Replicated>,
    /// Whether the server has replicas, and refuses WAIT.
    cannot_wait: bool,
}

impl Link {
    /// It connects at its first call.
    pub fn new(info: ConnectionInfo, terms: Terms) -> Arc<Self> {
        let dialling = Flight::at_most_every(Duration::ZERO);
        let quorum = Arc::new(Quorum::new(terms.replicas));
        Arc::new(Self {
            info,
            terms,
            state: Mutex::new(LinkState::Closed),
            dialling,
            quorum,
        })
    }

    /// Sends `call`, and sends it once more on a new connection if the first was no good.
    pub async fn call(self: &Arc<Self>, call: &Call<'_>) -> Result<Value, CallError> {
        match self.try_once(call).await {
            Err(first) if first.blames_connection() => Box::pin(self.try_once(call))
                .await
                .map_err(|second| second.after(first.in_doubt)),
            result => result,
        }
    }

    async fn try_once(self: &Arc<Self>, call: &Call<'_>) -> Result<Value, CallError> {
        let open = match self.current() {
            Some(open) => open,
            None => Box::pin(self.reopen()).await,
        }?;
        match &open.replicated {
            _ if call.wait == Wait::No => self.send(&open, &open.direct, call).await,
            Some(replicated) => Box::pin(self.send_and_wait(&open, replicated, call)).await,
            None if !open.cannot_wait && self.quorum.is_time_to_count(RECOUNT) => {
                Box::pin(self.send_and_count(&open, call)).await
            }
            None => self.send(&open, &open.direct, call).await,
        }
    }

    /// The two share a round trip. If a replica has joined, the write is sent again on a connection
    /// that waits for it.
    async fn send_and_count(
        &self,
        open: &Arc<OpenLink>,
        call: &Call<'_>,
    ) -> Result<Value, CallError> {
        let count = Call::new(&COUNT, To::Slot(0));
        let (result, counted) = join(
            self.send(open, &open.direct, call),
            open.direct.send(&count),
        )
        .await;
        self.quorum.hear(counted.ok().and_then(Info::of).as_ref());
        if self.quorum.wanted() == 0 {
            return result;
        }
        self.close(open);
        result.and(Err(Cause::Closed.in_doubt()))
    }

    async fn send_and_wait(
        &self,
        open: &Arc<OpenLink>,
        replicated: &Replicated,
        call: &Call<'_>,
    ) -> Result<Value, CallError> {
        let result = match replicated.stall() {
            Some(cause) => Err(cause.not_applied()),
            None => self.send(open, &replicated.pipe, call).await,
        };
        match result {
            Err(CallError {
                cause: cause @ Cause::TooFewReplicas { .. },
                in_doubt: false,
            }) if call.wait == Wait::OrDoubt => self
                .send(open, &open.direct, call)
                .await
                .and(Err(cause.in_doubt())),
            result => result,
        }
    }

    async fn send(
        &self,
        open: &Arc<OpenLink>,
        pipe: &Pipe,
        call: &Call<'_>,
    ) -> Result<Value, CallError> {
        let watch = Watch {
            link: self,
            open,
            pipe,
            replies: pipe.replies(),
            since: Instant::now(),
        };
        let result = pipe.send(call).await;
        std::mem::forget(watch);
        if result.as_ref().is_err_and(CallError::blames_connection) {
            self.close(open);
        }
        result
    }

    /// `None` if it is time to dial.
    fn current(&self) -> Option<Result<Arc<OpenLink>, CallError>> {
        match &*self.state.lock() {
            LinkState::Open(open) => Some(Ok(open.clone())),
            LinkState::Failed(at, cause) if at.elapsed() < REDIAL_AFTER => {
                Some(Err(cause.clone().not_applied()))
            }
            _ => None,
        }
    }

    async fn reopen(self: &Arc<Self>) -> Result<Arc<OpenLink>, CallError> {
        loop {
            let link = self.clone();
            let dial = async move {
                if link.current().is_none() {
                    let opened = link.open().await.map(Arc::new);
                    *link.state.lock() = opened.map_or_else(
                        |cause| LinkState::Failed(Instant::now(), cause),
                        LinkState::Open,
                    );
                }
            };
            self.dialling.join(dial).await;
            if let Some(result) = self.current() {
                return result;
            }
        }
    }

    async fn open(&self) -> Result<OpenLink, Cause> {
        let dial = || dial(&self.info, &self.terms);
        let (direct, second) = match self.terms.replicas {
            Replicas::Exactly(1..) => try_join(dial(), dial())
                .await
                .map(|(first, second)| (first, Some(second)))?,
            Replicas::Exactly(0) | Replicas::Online => (dial().await?, None),
        };
        let direct = Pipe::new(direct);
        let mut second = second;
        let mut cannot_wait = false;
        if self.terms.replicas == Replicas::Online {
            let info = ask(&direct, &COUNT).await?.and_then(Info::of);
            self.quorum.hear(info.as_ref());
            if self.quorum.wanted() > 0 {
                // A replica refuses WAIT too, but may be promoted while this connection lasts.
                cannot_wait = !info.is_some_and(|info| info.is_replica())
                    && ask(&direct, &TRY_WAIT).await?.is_none();
                if cannot_wait {
                    tracing::warn!("{NO_WAIT}");
                } else {
                    second = Some(dial().await?);
                }
            }
        }
        let replicated = second
            .map(|second| Replicated::new(second, self.quorum.clone(), self.terms.waiting.clone()));
        Ok(OpenLink {
            direct,
            replicated,
            cannot_wait,
        })
    }

    /// Calls that are in flight keep `old` until they end.
    fn close(&self, old: &Arc<OpenLink>) {
        let mut state = self.state.lock();
        if matches!(&*state, LinkState::Open(open) if Arc::ptr_eq(open, old)) {
            *state = LinkState::Closed;
        }
    }
}

/// A question to a server that has just been dialled. `None` if it does not know or allow the
/// command.
async fn ask(pipe: &Pipe, words: &[&[u8]]) -> Result<Option<Value>, Cause> {
    match timeout(CONNECT_TIMEOUT, pipe.send(&Call::new(words, To::Slot(0)))).await {
        Ok(Ok(reply)) => Ok(Some(reply)),
        Ok(Err(failure)) if failure.is_not_allowed() => Ok(None),
        Ok(Err(failure)) => Err(failure.cause),
        Err(_) => Err(Cause::Silent),
    }
}

/// Dropped only when a call is given up on, which is the one sign of a silently dead connection.
struct Watch<'a> {
    link: &'a Link,
    open: &'a Arc<OpenLink>,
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
