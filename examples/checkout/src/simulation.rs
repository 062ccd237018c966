//! How a visitor makes a payment go wrong. A real shop has none of this.

use axum::{extract::FromRequestParts, http::request::Parts};
use serde::{Deserialize, Serialize};

use crate::error::ShopError;

/// A test card, such as real gateways have. It does as the `X-Simulate` header says: `slow`, or
/// `slow, fail`.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Card {
    One(Event),
    Two(Event, Event),
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Event {
    Approve,
    Decline,
    /// The gateway charges, and takes two seconds to say so.
    Slow,
    /// The gateway charges, and never says so.
    Timeout,
    /// The first attempt fails to write the order.
    Fail,
    /// The first attempt fails to write the order, and the next finds that it can never be written.
    Unwritable,
}

impl Card {
    pub fn has(self, event: Event) -> bool {
        match self {
            Self::One(only) => only == event,
            Self::Two(first, second) => first == event || second == event,
        }
    }

    /// What befalls the order that this card has paid for.
    pub fn trouble(self, attempt: u32) -> Result<(), ShopError> {
        match (attempt, self.has(Event::Fail), self.has(Event::Unwritable)) {
            (1, true, _) | (1, _, true) => Err(ShopError::Outage),
            (_, _, true) => Err(ShopError::Unwritable),
            _ => Ok(()),
        }
    }
}

impl Default for Card {
    fn default() -> Self {
        Self::One(Event::Approve)
    }
}

impl<S: Sync> FromRequestParts<S> for Card {
    type Rejection = ShopError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ShopError> {
        let Some(header) = parts.headers.get("x-simulate") else {
            return Ok(Self::default());
        };
        let text = header.to_str().or(Err(ShopError::BadSimulation))?;
        Ok(match text.split_once(',') {
            Some((first, second)) => Self::Two(event(first)?, event(second)?),
            None => Self::One(event(text)?),
        })
    }
}

fn event(name: &str) -> Result<Event, ShopError> {
    match name.trim() {
        "decline" => Ok(Event::Decline),
        "slow" => Ok(Event::Slow),
        "timeout" => Ok(Event::Timeout),
        "fail" => Ok(Event::Fail),
        "unwritable" => Ok(Event::Unwritable),
        _ => Err(ShopError::BadSimulation),
    }
}
