//! Sees to the requests whose name no live process has registered.
//!
//! Each process keeps its own names from falling due in the application's directory. So one that is
//! due there is a name that nobody serves.

use std::{sync::Arc, time::Duration};

use super::{BATCH, REPORT_PERIOD};
use crate::{
    engine::{
        Engine,
        telemetry::{self, Stranded},
    },
    protocol::due::{Due, Here},
    store::{MOST_ENTRIES, Queue, StoreError},
};

const HEARTBEAT: Duration = Duration::from_secs(3);
const SILENCE: Duration = Duration::from_secs(10);

pub(super) async fn watch(engine: Arc<Engine>) {
    loop {
        // A process that only resumes may have no request to do this for a late recorder.
        #[cfg(feature = "metrics")]
        engine.register_counters();
        // An outage is the resumers' to log.
        _ = beat(&engine).await;
        _ = tokio::time::timeout(HEARTBEAT, engine.registry.added.notified()).await;
    }
}

async fn beat(engine: &Engine) -> Result<(), StoreError> {
    let store = &engine.store;
    let directory = Queue::directory(&engine.prefix);
    let own: Vec<_> = engine
        .registry
        .queues()
        .iter()
        .map(|own| (own.queue.entry(), SILENCE))
        .collect();
    for own in own.chunks(MOST_ENTRIES) {
        store.put(directory, own).await?;
    }
    for (silent, _) in store.due(directory, BATCH).await? {
        let delay = visit(engine, silent.queue()).await?;
        store.put(directory, &[(silent, delay)]).await?;
    }
    Ok(())
}

/// Clears a queue's stale entries, gives up what has had its time, and reports the first of the
/// rest. Returns when to come again.
async fn visit(engine: &Engine, queue: Queue) -> Result<Duration, StoreError> {
    let due = engine.store.due(queue, BATCH).await?;
    let mut again = None;
    for &(entry, _) in &due {
        match engine.look(queue, entry, Here::Unable).await? {
            (Due::Unlist, _) => engine.store.remove(queue, &[entry]).await?,
            (Due::Stranded { deadline, .. }, Some(found)) => {
                if again.is_none() {
                    match found
                        .record
                        .decode()
                        .map(|contents| contents.resumption().map_or("", |r| r.name))
                    {
                        Ok(name) => telemetry::stranded(name, entry.id(), Stranded::Unregistered),
                        Err(why) => telemetry::stranded("", entry.id(), Stranded::Unreadable(why)),
                    }
                }
                again = Some(again.unwrap_or(REPORT_PERIOD).min(deadline));
            }
            _ => {}
        }
    }
    Ok(again.unwrap_or(if due.len() < BATCH.into() {
        SILENCE
    } else {
        Duration::ZERO
    }))
}
