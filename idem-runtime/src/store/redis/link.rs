//! One connection that replaces itself when it breaks, falls silent or reaches a replica.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use redis::{Cmd, ErrorKind, FromRedisValue, RedisError, ServerErrorKind};
use tokio::{sync::watch, time::Instant};

use super::dial::{Connection, Target};
use crate::store::StoreError;

/// For this long after a dial has failed, calls are refused at once.
const REDIAL_AFTER: Duration = Duration::from_millis(50);
/// A call that was given up on sooner than this says nothing about its connection.
const SILENCE: Duration = Duration::from_millis(20);
const SENTINEL_POLL: Duration = Duration::from_millis(250);

pub(super) struct Link {
    target: Target,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    live: Option<Arc<Live>>,
    /// Closes when the dial ends. It is a task of its own, so no caller's deadline cancels it.
    dial: Option<watch::Receiver<()>>,
    failed: Option<(Instant, RedisError)>,
}

struct Live {
    connection: Connection,
    replies: AtomicU64,
}

/// A failed call.
pub(super) struct Failure {
    pub error: RedisError,
    /// Whether the command may have been carried out.
    pub in_doubt: bool,
}

impl From<Failure> for StoreError {
    fn from(Failure { error, in_doubt }: Failure) -> Self {
        if in_doubt { Self::new(error) } else { Self::not_applied(error) }
    }
}

impl Link {
    pub fn new(target: Target) -> Arc<Self> {
        let link = Arc::new(Self { target, state: Mutex::default() });
        if matches!(link.target, Target::Sentinel(_)) {
            tokio::spawn(follow_primary(Arc::downgrade(&link)));
        }
        link
    }

    pub fn is_cluster(&self) -> bool {
        matches!(self.target, Target::Cluster(_))
    }

    /// Sends `command`, and sends it once more on a new connection if the first was no good. Every
    /// command of the store is safe to repeat.
    pub async fn call<T: FromRedisValue>(
        self: &Arc<Self>,
        command: impl Fn() -> Cmd,
        slot: Option<u16>,
    ) -> Result<T, Failure> {
        // The Cluster client repeats commands itself, so a refusal may follow a success.
        let (mut in_doubt, mut may_repeat) = (false, !self.is_cluster());
        loop {
            let live = self.live().await.map_err(|error| Failure { error, in_doubt })?;
            let watch =
                Watch { link: self, live: &live, replies: live.replies.load(Relaxed), since: Instant::now() };
            let reply = live.connection.send(command(), slot).await;
            std::mem::forget(watch);
            live.replies.fetch_add(1, Relaxed);

            let error = match reply {
                Ok(value) => {
                    return T::from_redis_value(value)
                        .map_err(|_| Failure { error: unexpected(), in_doubt: true });
                }
                Err(error) => error,
            };
            let refused = error.code().is_some();
            in_doubt |= !refused || self.is_cluster();
            let demoted = matches!(
                error.kind(),
                ErrorKind::Server(ServerErrorKind::ReadOnly | ServerErrorKind::MasterDown)
            );
            if demoted || !refused {
                self.retire(&live);
                if std::mem::take(&mut may_repeat) {
                    continue;
                }
            }
            return Err(Failure { error, in_doubt });
        }
    }

    async fn live(self: &Arc<Self>) -> Result<Arc<Live>, RedisError> {
        loop {
            let mut dial = {
                let mut state = self.state.lock();
                match (&state.live, &state.failed) {
                    (Some(live), _) => return Ok(live.clone()),
                    (_, Some((at, error))) if at.elapsed() < REDIAL_AFTER => return Err(error.clone()),
                    _ => self.dial(&mut state),
                }
            };
            _ = dial.changed().await;
        }
    }

    fn dial(self: &Arc<Self>, state: &mut State) -> watch::Receiver<()> {
        if let Some(dial) = state.dial.as_ref().filter(|dial| dial.has_changed().is_ok()) {
            return dial.clone();
        }
        let ((ended, dial), link) = (watch::channel(()), self.clone());
        tokio::spawn(async move {
            let dialled = link.target.dial().await;
            let mut state = link.state.lock();
            match dialled {
                Ok(connection) => {
                    state.live = Some(Arc::new(Live { connection, replies: AtomicU64::new(0) }));
                }
                Err(error) => state.failed = Some((Instant::now(), error)),
            }
            drop(ended);
        });
        state.dial.insert(dial).clone()
    }

    fn retire(self: &Arc<Self>, old: &Arc<Live>) {
        let mut state = self.state.lock();
        if !state.live.as_ref().is_some_and(|live| Arc::ptr_eq(live, old)) {
            return;
        }
        if !self.is_cluster() {
            state.live = None;
        } else if tokio::runtime::Handle::try_current().is_ok() {
            // The old one serves the healthy nodes until the new one is ready.
            self.dial(&mut state);
        }
    }
}

/// The client's own error would quote the reply, which may be a response body.
fn unexpected() -> RedisError {
    (ErrorKind::UnexpectedReturnType, "Redis gave a reply of an unexpected shape").into()
}

/// Dropped only when a call is given up on, which is the one sign of a silently dead connection.
struct Watch<'a> {
    link: &'a Arc<Link>,
    live: &'a Arc<Live>,
    replies: u64,
    since: Instant,
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        // On a Cluster, replies from other nodes prove nothing.
        let silent = self.link.is_cluster() || self.live.replies.load(Relaxed) == self.replies;
        if silent && self.since.elapsed() > SILENCE {
            self.link.retire(self.live);
        }
    }
}

/// A replaced primary accepts writes until it is told, and then loses them. So it is left first.
async fn follow_primary(link: Weak<Link>) {
    loop {
        tokio::time::sleep(SENTINEL_POLL).await;
        let Some(link) = link.upgrade() else { return };
        let (Target::Sentinel(sentinels), Some(live)) = (&link.target, link.state.lock().live.clone()) else {
            continue;
        };
        if let (Ok(primary), Connection::Single(_, address)) = (sentinels.primary().await, &live.connection)
            && primary.addr() != address
        {
            tracing::warn!(primary = %primary.addr(), "following a Redis failover");
            link.retire(&live);
        }
    }
}
