//! What the processes of one turn share: the store, the crash that is to happen, and the account of
//! it all.

use std::{sync::Arc, time::Duration};

use axum::{body::Bytes, response::Response};
use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};
use tokio_util::sync::CancellationToken;

use super::{
    plan::{Fault, Mishap, Survey},
    story::Story,
};
use crate::{
    engine::probe::{Point, Side, Wire},
    format::id::RecordId,
    protocol::half_done::HalfDone,
    store::{AnyStore, MemoryStore, Revision},
};

pub(super) struct Stage {
    /// What the first turn saw. In that turn it is empty.
    pub first: Arc<Survey>,
    pub prefix: String,
    /// It has the index, and the records unless the test gives a store.
    pub memory: MemoryStore,
    /// Cancelled once the futures of a process that has stopped are to be dropped.
    pub burial: CancellationToken,
    state: Mutex<State>,
}

#[derive(Default)]
#[expect(
    clippy::struct_excessive_bools,
    reason = "none of them follows from another"
)]
pub(super) struct State {
    pub store: Option<AnyStore>,
    pub mishap: Option<Mishap>,
    pub has_struck: bool,
    /// Whether a fault that lasts has come to its end.
    pub has_recovered: bool,
    pub has_ended: bool,
    pub survey: Survey,
    pub story: Story,
    /// The request's record.
    pub id: Option<RecordId>,
    /// The time that each record has left. It passes only when the director says so.
    pub clock: HashMap<RecordId, (Revision, Duration)>,
    /// How the latest attempt to end did so. `None` stands for a panic, or for a job.
    pub response: Option<Response<Bytes>>,
    /// What the request has left standing at the end of the turn.
    pub half_done: Vec<HalfDone>,
    /// Whether the request has a final reply, and has yet to finish.
    pub has_final_reply: bool,
    /// Where a mock service has had an effect.
    pub affected: Vec<Point>,
    /// One of those steps whose error the handler has then returned as a refusal.
    pub false_refusal: Option<String>,
    /// Why the test cannot go on.
    pub dead_end: Option<String>,
}

impl Stage {
    pub fn new(mishap: Option<Mishap>, first: Arc<Survey>) -> Arc<Self> {
        Arc::new(Self {
            first,
            prefix: format!("crash-test-{}", RecordId::random()),
            memory: MemoryStore::new(),
            burial: CancellationToken::new(),
            state: State {
                mishap,
                ..State::default()
            }
            .into(),
        })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn use_store(&self, store: AnyStore) {
        self.state().store = Some(store);
    }

    pub fn store(&self) -> AnyStore {
        self.state()
            .store
            .get_or_insert_with(|| AnyStore::new(self.memory.clone()))
            .clone()
    }

    /// Notes that a process has got here, and says whether this is where the crash happens.
    pub fn reach(&self, point: &Point, side: Side) -> Option<Fault> {
        let State {
            mishap,
            has_struck,
            has_recovered,
            survey,
            ..
        } = &mut *self.state();
        if !survey.points.contains(point) {
            survey.points.push(point.clone());
        }
        let mishap = mishap.as_mut().filter(|mishap| {
            mishap.may_strike(*has_struck, *has_recovered)
                && mishap.side == side
                && mishap.is_at(point, &self.first, survey)
        })?;
        (mishap.point, *has_struck) = (point.clone(), true);
        Some(mishap.fault)
    }

    /// The fault of this turn, once it has happened.
    pub fn struck(&self) -> Option<Mishap> {
        let state = self.state();
        state.mishap.clone().filter(|_| state.has_struck)
    }

    /// What a mock service is to do at `point`, which a process is about to pass.
    pub fn wire(&self, point: &Point) -> Wire {
        let state = self.state();
        let Some(mishap) = &state.mishap else {
            return Wire::default();
        };
        let strikes = mishap.may_strike(state.has_struck, state.has_recovered)
            && mishap.is_at(point, &self.first, &state.survey);
        Wire {
            trouble: mishap.fault.trouble().filter(|_| strikes),
            has_forgotten: state.has_struck && mishap.fault == Fault::Forgotten,
            ..Wire::default()
        }
    }

    /// It changes whenever anything happens.
    pub fn progress(&self) -> usize {
        self.state().story.deeds.len()
    }

    pub fn is_client_gone(&self) -> bool {
        self.struck().is_some_and(|mishap| mishap.is_client_gone)
    }

    pub fn has_ended(&self) -> bool {
        self.state().has_ended
    }

    pub fn survey(&self) -> Survey {
        self.state().survey.clone()
    }

    pub fn crash(&self) -> String {
        let state = self.state();
        state
            .mishap
            .as_ref()
            .map_or_else(|| "with no crash".into(), ToString::to_string)
    }

    pub fn story(&self) -> String {
        let state = self.state();
        let was_missed = state.has_ended && state.mishap.is_some() && !state.has_struck;
        let missed = if was_missed {
            "  The handler took another way, so there was no crash.\n"
        } else {
            ""
        };
        format!("{missed}{}", state.story)
    }

    /// Lets go of all that the turn's processes hold, such as connections.
    pub fn clear(&self) {
        self.burial.cancel();
        self.state().store = None;
    }
}
