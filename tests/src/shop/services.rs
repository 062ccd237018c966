//! The gateway of `/checkout`, and its warehouse and order book where the shop has no database.
//!
//! As at Stripe, a key's first answer is replayed, an error too, until the key is forgotten.
//! Nothing can be found or cancelled by a key. A call whose key is not remembered always takes
//! effect, even where a real service would notice the repeat, so that the audit sees it.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use axum::http::StatusCode;
use serde::{Deserialize, Serialize};

use super::{Act, Effect, Fate};

#[derive(Debug, Serialize, Deserialize)]
pub struct ServiceCall {
    pub act: Act,
    /// The number of the checkout, which is also the id of its reservation and its order.
    pub intent: u64,
    /// The id of the payment intent, with which alone a payment is confirmed or taken back.
    pub payment: Option<String>,
    pub key: String,
    pub process: u32,
}

type Answer = Result<String, StatusCode>;

#[derive(Default)]
pub struct Services {
    /// With none, a key is never forgotten.
    pub memory: Option<Duration>,
    answers: HashMap<String, (Instant, Answer)>,
    /// The checkout of each payment intent.
    payments: HashMap<String, u64>,
    counts: HashMap<(Act, u64), usize>,
}

impl Services {
    pub fn answer(&mut self, call: &ServiceCall) -> Answer {
        let is_remembered = |since: &Instant| self.memory.is_none_or(|it| since.elapsed() < it);
        if let Some((_, answer)) = (self.answers.get(&call.key)).filter(|it| is_remembered(&it.0)) {
            return answer.clone();
        }
        let answer = self.act(call);
        self.answers
            .insert(call.key.clone(), (Instant::now(), answer.clone()));
        answer
    }

    fn act(&mut self, call: &ServiceCall) -> Answer {
        let (Act::Make(effect) | Act::TakeBack(effect)) = call.act;
        let intent = if effect == Effect::Payment {
            let known = call.payment.as_ref().and_then(|id| self.payments.get(id));
            *known.ok_or(StatusCode::NOT_FOUND)?
        } else {
            call.intent
        };
        Fate::of(intent).allows(call.act)?;
        // A call that was dropped, or whose process was paused, may arrive after its own undo.
        if call.act == Act::Make(effect) && self.count(Act::TakeBack(effect), intent) > 0 {
            return Err(StatusCode::CONFLICT);
        }
        *self.counts.entry((call.act, intent)).or_default() += 1;
        let id = format!("{:032x}", fastrand::u128(..));
        if effect == Effect::PaymentIntent {
            self.payments.insert(id.clone(), intent);
        }
        Ok(id)
    }

    pub fn approve(&mut self, intent: u64) {
        self.counts.insert((Act::Make(Effect::Approval), intent), 1);
    }

    pub fn count(&self, act: Act, intent: u64) -> usize {
        self.counts.get(&(act, intent)).copied().unwrap_or_default()
    }
}
