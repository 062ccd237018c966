//! Lets only as many claims at the store as it can answer in time.
//!
//! A claim that misses its deadline is carried out all the same, and then has to be given back. So
//! once the store is slower than its callers, the rest wait here, and are refused at no cost to it.
//! Renewals, steps and endings do not come this way, and so queue behind no more than the claims
//! that were let in.

mod width;

use std::{
    future::pending,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::Instant,
};

pub(super) use self::width::ClaimResult;
use self::width::{Passage, Width};

/// How many waiting requests may look for their replay at once, while no claim gets through.
const LOOKS: usize = 2;
/// A refusal costs CPU, and its client soon comes back. So no more than about this many are refused
/// in one deadline: beyond that, requests wait for longer.
const REFUSALS_A_DEADLINE: u32 = 1000;
const LONGEST_WAIT_IN_DEADLINES: u32 = 16;

pub(super) struct Gate {
    deadline: Duration,
    free_places: Semaphore,
    waiting: AtomicU32,
    looks: Semaphore,
    state: Mutex<GateState>,
}

struct GateState {
    width: Width,
    /// How many places there are, free or taken. After a narrowing it is above the width until
    /// claims have left.
    places: usize,
    latest_win: Option<Instant>,
    refusals_reported: Option<Instant>,
    unreported_refusals: usize,
}

/// A permit to send one claim.
pub(super) struct Place<'a> {
    gate: &'a Gate,
    permit: Option<SemaphorePermit<'a>>,
    entered: Instant,
}

/// A request that has found the gate full.
pub(super) struct InLine<'a> {
    gate: &'a Gate,
    /// When it is to be refused.
    pub until: Instant,
}

impl Gate {
    pub fn new(deadline: Duration) -> Self {
        let width = Width::new(deadline);
        let places = width.places();
        let state = GateState {
            width,
            places,
            latest_win: None,
            refusals_reported: None,
            unreported_refusals: 0,
        };
        Self {
            deadline,
            free_places: Semaphore::new(places),
            waiting: AtomicU32::new(0),
            looks: Semaphore::new(LOOKS),
            state: state.into(),
        }
    }

    pub fn try_enter(&self) -> Option<Place<'_>> {
        Some(self.place(Some(self.free_places.try_acquire().ok()?)))
    }

    pub fn join_line(&self) -> InLine<'_> {
        let ahead = self.waiting.fetch_add(1, Relaxed);
        let deadlines = LONGEST_WAIT_IN_DEADLINES.min(1 + ahead / REFUSALS_A_DEADLINE);
        InLine {
            gate: self,
            until: Instant::now() + self.deadline * deadlines,
        }
    }

    /// A permit to read a waiting request's record. It comes only while no claim is being won.
    pub async fn turn_to_look(&self) -> SemaphorePermit<'_> {
        let is_stalled = || {
            self.state
                .lock()
                .latest_win
                .is_none_or(|won| won.elapsed() > self.deadline / 2)
        };
        if is_stalled()
            && let Ok(turn) = self.looks.acquire().await
            && is_stalled()
        {
            return turn;
        }
        pending().await
    }

    /// Counts a refusal. Returns how many to report, about once in each `period`.
    pub fn refuse(&self, period: Duration) -> Option<usize> {
        let mut state = self.state.lock();
        state.unreported_refusals += 1;
        state
            .refusals_reported
            .is_none_or(|at| at.elapsed() >= period)
            .then(|| {
                state.refusals_reported = Some(Instant::now());
                std::mem::take(&mut state.unreported_refusals)
            })
    }

    fn place<'a>(&'a self, permit: Option<SemaphorePermit<'a>>) -> Place<'a> {
        Place {
            gate: self,
            permit,
            entered: Instant::now(),
        }
    }
}

impl<'a> InLine<'a> {
    pub async fn enter(&self) -> Place<'a> {
        self.gate.place(self.gate.free_places.acquire().await.ok())
    }
}

impl Drop for InLine<'_> {
    fn drop(&mut self) {
        self.gate.waiting.fetch_sub(1, Relaxed);
    }
}

impl Place<'_> {
    /// Its claim has taken this many `calls` to the store, one after another.
    pub fn leave(self, result: ClaimResult, calls: u32) {
        let Self {
            gate,
            permit,
            entered,
        } = self;
        let now = Instant::now();
        let mut state = gate.state.lock();
        if result == ClaimResult::Won {
            state.latest_win = Some(now);
        }
        let taken = state
            .places
            .saturating_sub(gate.free_places.available_permits());
        state.width.note(&Passage {
            result,
            entered,
            took: (now - entered) / calls,
            taken,
        });

        let wanted = state.width.places();
        if wanted > state.places {
            gate.free_places.add_permits(wanted - state.places);
            state.places = wanted;
        } else if wanted < state.places {
            // This place goes first, or a waiting request would be handed it.
            permit.into_iter().for_each(SemaphorePermit::forget);
            state.places -= 1;
            state.places -= gate.free_places.forget_permits(state.places - wanted);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep_until;

    use super::*;

    const DEADLINE: Duration = Duration::from_secs(1);

    /// Ten claims miss their deadline, beside others that are won after these many milliseconds.
    /// Returns the width.
    async fn burst(gate: &Gate, wins: &[u64]) -> usize {
        let start = Instant::now();
        let enter = || gate.try_enter().unwrap();
        let frozen = [(); 10].map(|()| enter());
        for (place, after) in wins
            .iter()
            .map(|after| (enter(), *after))
            .collect::<Vec<_>>()
        {
            sleep_until(start + Duration::from_millis(after)).await;
            place.leave(ClaimResult::Won, 1);
        }
        sleep_until(start + DEADLINE).await;
        for place in frozen {
            place.leave(ClaimResult::Failed, 1);
        }
        gate.state.lock().width.places()
    }

    #[tokio::test(start_paused = true)]
    async fn a_frozen_shard_does_not_narrow_it_between_bursts_but_a_frozen_or_slowing_store_does() {
        let gate = Gate::new(DEADLINE);
        assert_eq!(burst(&gate, &[1, 2]).await, 32);
        assert_eq!(burst(&gate, &[1, 2]).await, 32);
        assert_eq!(burst(&gate, &[]).await, 2);
        assert_eq!(burst(&Gate::new(DEADLINE), &[1, 600]).await, 2);
    }

    #[tokio::test(start_paused = true)]
    async fn a_store_that_refuses_at_once_does_not_narrow_it() {
        let gate = Gate::new(DEADLINE);
        for place in [(); 10].map(|()| gate.try_enter().unwrap()) {
            place.leave(ClaimResult::Failed, 1);
        }
        assert_eq!(gate.state.lock().width.places(), 32);
    }
}
