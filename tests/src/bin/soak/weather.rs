//! What goes wrong in the services that handlers call.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use fastrand::Rng;
use idem_tests::shop::{Act, Effect, Event, Point};

use crate::{leavers::is_leavers, outage::is_stranded, returns::is_a_checkout};

/// Each comes after the call's effect.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trouble {
    Failure,
    /// The money has moved, and the step fails.
    LostAnswer,
    /// The card is charged, and the handler's timeout drops the step.
    DroppedStep,
    /// It lasts until `detach_limit`.
    HungAttempt,
}

impl Trouble {
    pub fn is_silence(self) -> bool {
        matches!(self, Self::DroppedStep | Self::HungAttempt)
    }
}

#[derive(Clone)]
pub struct Weather(Arc<Mutex<State>>);

struct State {
    rng: Rng,
    /// Under `refuse`, a handler may report a retryable failure only before its effect.
    fails_anywhere: bool,
    has_cleared: bool,
    counts: BTreeMap<Trouble, usize>,
}

impl Weather {
    pub fn new(seed: u64, fails_anywhere: bool) -> Self {
        let state = State {
            rng: Rng::with_seed(seed),
            fails_anywhere,
            has_cleared: false,
            counts: BTreeMap::new(),
        };
        Self(Arc::new(Mutex::new(state)))
    }

    pub fn at(&self, event: &Event) -> Option<Trouble> {
        let mut state = self.0.lock().unwrap();
        let (roll, is_leavers) = (state.rng.u8(..100), is_leavers(&event.intent));
        let trouble = match (event.point, roll) {
            _ if state.has_cleared => None,
            (Point::AfterSteps, _) if is_stranded(&event.intent) => Some(Trouble::Failure),
            (Point::Checkout(Act::Make(Effect::Payout)), _) => Some(Trouble::LostAnswer),
            (_, 0..3) if is_a_checkout(&event.intent) => Some(Trouble::Failure),
            (Point::Charged, 0..3) if is_leavers => Some(Trouble::LostAnswer),
            (Point::Charged, 3..5) if is_leavers => Some(Trouble::DroppedStep),
            (Point::AfterSteps, 3) if is_leavers => Some(Trouble::HungAttempt),
            (_, 0..3) if is_leavers => Some(Trouble::Failure),
            (point, 0) if state.fails_anywhere || point == Point::BeforeSteps => {
                Some(Trouble::Failure)
            }
            _ => None,
        }?;
        *state.counts.entry(trouble).or_default() += 1;
        Some(trouble)
    }

    /// Ends the outage, and every other trouble. Returns how many there were of each.
    pub fn clear(&self) -> BTreeMap<Trouble, usize> {
        let mut state = self.0.lock().unwrap();
        state.has_cleared = true;
        state.counts.clone()
    }
}
