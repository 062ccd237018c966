//! Lets only as many claims at the store as it can answer in time.
//!
//! A claim that misses its deadline is carried out all the same, and then has to be given back. So once the store is
//! slower than its callers, the rest wait here, and are refused at no cost to it. Renewals, steps and endings do not come
//! this way, and so queue behind no more than the claims that were let in.

use std::{
    future::pending,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::Instant,
};

const LEAST: usize = 2;
/// Only a missed deadline narrows it beyond this, since a store may be slow just by being far away.
const FEW: usize = 8;
const AT_FIRST: usize = 32;
const MOST: usize = 4096;
/// How many waiting requests may look for their replay at once, while no claim gets through.
const LOOKS: usize = 2;

pub(super) struct Gate {
    deadline: Duration,
    places: Semaphore,
    /// How many of the places that are taken have been done away with.
    surplus: AtomicUsize,
    looks: Semaphore,
    state: Mutex<State>,
}

struct State {
    limit: usize,
    /// Quarters of a place that have been earned.
    credit: usize,
    /// The least that a claim has taken to be won, which is what distance alone costs.
    quickest: Duration,
    /// When a claim was last won, and when one was in good time.
    won: Option<Instant>,
    won_in_time: Option<Instant>,
    cut: Option<Instant>,
    /// When refusals were last reported, and how many there have been since.
    refused: (Option<Instant>, usize),
}

/// What became of a claim.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    Won,
    /// It met a record, which a store may find quickly however slowly it writes.
    Answered,
    Failed,
}

pub(super) struct Place<'a> {
    gate: &'a Gate,
    permit: Option<SemaphorePermit<'a>>,
    since: Instant,
}

impl Gate {
    pub fn new(deadline: Duration) -> Self {
        let state = State {
            limit: AT_FIRST,
            credit: 0,
            quickest: deadline,
            won: None,
            won_in_time: None,
            cut: None,
            refused: (None, 0),
        };
        let (places, looks) = (Semaphore::new(AT_FIRST), Semaphore::new(LOOKS));
        Self { deadline, places, surplus: 0.into(), looks, state: state.into() }
    }

    pub fn try_enter(&self) -> Option<Place<'_>> {
        Some(Place { gate: self, permit: Some(self.places.try_acquire().ok()?), since: Instant::now() })
    }

    pub async fn enter(&self) -> Place<'_> {
        Place { gate: self, permit: self.places.acquire().await.ok(), since: Instant::now() }
    }

    /// It comes only while no claim is being won.
    pub async fn turn_to_look(&self) -> SemaphorePermit<'_> {
        let is_stalled = || self.state.lock().won.is_none_or(|won| won.elapsed() > self.deadline / 2);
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
        let (reported, count) = &mut self.state.lock().refused;
        *count += 1;
        reported.is_none_or(|at| at.elapsed() >= period).then(|| {
            *reported = Some(Instant::now());
            std::mem::take(count)
        })
    }

    fn widen(&self, state: &mut State, took: Duration) {
        state.credit += if took < self.deadline / 8 || state.limit < FEW { 4 } else { 1 };
        if state.credit >= 4 && state.limit < MOST {
            (state.credit, state.limit) = (0, state.limit + 1);
            if !self.take_surplus() {
                self.places.add_permits(1);
            }
        }
    }

    /// A claim that was let in before the latest cut says nothing of it. Nor does one that is slow while others are won in
    /// time, which is the fault of its own shard or row.
    fn narrow(&self, state: &mut State, since: Instant, fate: Fate) {
        let taken =
            (state.limit + self.surplus.load(Relaxed)).saturating_sub(self.places.available_permits());
        // After a burst nothing is left to win, so unless wins have slowed, those beside this claim still count.
        let from = if state.won == state.won_in_time { since } else { Instant::now() };
        let is_alone = state.won_in_time.is_some_and(|won| from.duration_since(won) < self.deadline / 4);
        let (least, part) = if fate == Fate::Failed { (LEAST, 3) } else { (FEW, 2) };
        if taken.min(state.limit) <= least || is_alone || state.cut.is_some_and(|cut| since < cut) {
            return;
        }
        let limit = least.max(taken.min(state.limit) / part);
        let fewer = std::mem::replace(&mut state.limit, limit) - limit;
        self.surplus.fetch_add(fewer - self.places.forget_permits(fewer), Relaxed);
        state.cut = Some(Instant::now());
    }

    fn take_surplus(&self) -> bool {
        self.surplus.fetch_update(Relaxed, Relaxed, |surplus| surplus.checked_sub(1)).is_ok()
    }
}

impl Place<'_> {
    /// Its claim has taken this many `calls` to the store, one after another.
    pub fn leave(self, fate: Fate, calls: u32) {
        let (gate, now) = (self.gate, Instant::now());
        let (state, took) =
            (&mut *gate.state.lock(), (now - self.since) / if fate == Fate::Failed { 1 } else { calls });
        let is_in_time = fate != Fate::Failed && (took < gate.deadline / 2 || took < state.quickest / 4 * 5);
        if fate == Fate::Won {
            (state.won, state.quickest) = (Some(now), state.quickest.min(took));
            state.won_in_time = is_in_time.then_some(now).or(state.won_in_time);
        }
        let is_telling = fate == Fate::Won || state.cut.is_none_or(|cut| (now - cut) / 4 > gate.deadline);
        if is_in_time && is_telling && gate.places.available_permits() == 0 {
            gate.widen(state, took);
        } else if !is_in_time && took > gate.deadline / 3 * 2 {
            gate.narrow(state, self.since, fate);
        }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        if let Some(permit) = self.permit.take_if(|_| self.gate.take_surplus()) {
            permit.forget();
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep_until;

    use super::*;

    const DEADLINE: Duration = Duration::from_secs(1);

    /// Ten claims miss their deadline, beside others that are won after these many milliseconds. Returns the limit.
    async fn burst(gate: &Gate, wins: &[u64]) -> usize {
        let (start, enter) = (Instant::now(), || gate.try_enter().unwrap());
        let frozen = [(); 10].map(|()| enter());
        for (place, after) in wins.iter().map(|after| (enter(), *after)).collect::<Vec<_>>() {
            sleep_until(start + Duration::from_millis(after)).await;
            place.leave(Fate::Won, 1);
        }
        sleep_until(start + DEADLINE).await;
        for place in frozen {
            place.leave(Fate::Failed, 1);
        }
        gate.state.lock().limit
    }

    #[tokio::test(start_paused = true)]
    async fn a_frozen_shard_does_not_narrow_it_between_bursts_but_a_frozen_or_slowing_store_does() {
        let gate = Gate::new(DEADLINE);
        assert_eq!(burst(&gate, &[1, 2]).await, AT_FIRST);
        assert_eq!(burst(&gate, &[1, 2]).await, AT_FIRST);
        assert_eq!(burst(&gate, &[]).await, 3);
        assert_eq!(burst(&Gate::new(DEADLINE), &[1, 600]).await, 3);
    }
}
