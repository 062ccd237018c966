//! A statement that nobody waits for any more.
//!
//! Its process may outlive its connection, as one does that waits for an absent standby. So it
//! keeps its place among the store's connections until the server is done with it. It is never
//! cancelled, which would commit it on the primary alone.

use std::{pin::pin, time::Duration};

use futures_util::future::{Either, select};
use sqlx::Connection;
use tokio::time::timeout;

use super::Lent;
use crate::{
    store::sql::connections::{Backend, Connections, DIAL_PATIENCE, Session, close},
    task::Backoff,
};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// `place` has no connection, and is given back at the end.
pub(super) async fn wait_out<S: Session>(mut place: Lent<S>, mut session: S, backend: Backend) {
    let ended = match select(
        pin!(session.connection().ping()),
        pin!(is_idle(&place.from, backend)),
    )
    .await
    {
        Either::Left((answer, _)) => Ok(answer.is_ok()),
        Either::Right((asker, _)) => Err(asker),
    };
    place.session = match ended {
        Ok(has_answered) => (has_answered && backend.is_reusable).then_some(session),
        // Its answer will never come, and whatever silenced it has probably done the same to the
        // others.
        Err(asker) => {
            place.from.state.lock().idle.clear();
            Some(asker)
        }
    };
}

/// Returns once the server says that `backend` has nothing to do, with the connection on which it
/// did.
async fn is_idle<S: Session>(connections: &Connections<S>, backend: Backend) -> S {
    let mut backoff = Backoff::between(FIRST_PAUSE, LONGEST_PAUSE);
    loop {
        backoff.pause().await;
        let _asking = connections.asking.lock().await;
        let Ok(mut asker) = connections.dial(false).await else {
            continue;
        };
        match timeout(DIAL_PATIENCE, asker.is_at_work(backend)).await {
            Ok(Ok(false)) => return asker,
            _ => close(asker).await,
        }
    }
}
