//! How a visitor makes a payment go wrong, and plays the bank. A real shop has none of this.

use axum::{
    Json, Router,
    body::Body,
    extract::{FromRequestParts, Path, State},
    http::{Request, StatusCode, request::Parts},
};
use gateway::{Answer, Bank, Delivery, Error, Webhook};
use idem_runtime::Attempt;
use serde::{Deserialize, Serialize};
use tower::ServiceExt;

use crate::{Shop, error::ShopError};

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
    /// The bank asks the buyer to confirm.
    Challenge,
    /// The gateway charges, and takes two seconds to say so.
    Slow,
    /// The gateway charges, and its answer is lost.
    Timeout,
    /// The gateway charges, and answers with a 500.
    Error,
    LateWebhook,
    DoubledWebhook,
    LostWebhook,
    /// The first attempt fails to write the order.
    Fail,
    /// The first attempt fails to write the order, and the next finds that it can never be written.
    Unwritable,
    /// The mail server is down for five seconds.
    MailDown,
}

pub const EVENTS: [(&str, Event); 11] = [
    ("decline", Event::Decline),
    ("challenge", Event::Challenge),
    ("slow", Event::Slow),
    ("timeout", Event::Timeout),
    ("error", Event::Error),
    ("late-webhook", Event::LateWebhook),
    ("doubled-webhook", Event::DoubledWebhook),
    ("lost-webhook", Event::LostWebhook),
    ("fail", Event::Fail),
    ("unwritable", Event::Unwritable),
    ("mail-down", Event::MailDown),
];

impl Card {
    fn events(self) -> [Event; 2] {
        match self {
            Self::One(only) => [only; 2],
            Self::Two(first, second) => [first, second],
        }
    }

    pub fn has(self, event: Event) -> bool {
        self.events().contains(&event)
    }

    pub fn spoil_order(self, attempt: &Attempt) -> Result<(), ShopError> {
        let is_unwritable = self.has(Event::Unwritable);
        match attempt.number() {
            1 if is_unwritable || self.has(Event::Fail) => Err(ShopError::Outage),
            _ if is_unwritable => Err(ShopError::Unwritable),
            _ => Ok(()),
        }
    }
}

impl From<Card> for gateway::Card {
    fn from(simulated: Card) -> Self {
        let mut card = Self::default();
        for event in simulated.events() {
            match event {
                Event::Decline => card.bank = Bank::Declines,
                Event::Challenge => card.bank = Bank::Asks,
                Event::Slow => card.answer = Answer::Slow,
                Event::Timeout => card.answer = Answer::Lost,
                Event::Error => card.answer = Answer::Failure,
                Event::LateWebhook => card.webhooks = Delivery::Late,
                Event::DoubledWebhook => card.webhooks = Delivery::Doubled,
                Event::LostWebhook => card.webhooks = Delivery::Lost,
                Event::Approve | Event::Fail | Event::Unwritable | Event::MailDown => {}
            }
        }
        card
    }
}

impl<S: Sync> FromRequestParts<S> for Card {
    type Rejection = ShopError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ShopError> {
        let Some(header) = parts.headers.get("x-simulate") else {
            return Ok(Self::One(Event::Approve));
        };
        let event = |name: &str| {
            let known = EVENTS.iter().find(|(known, _)| *known == name.trim());
            known
                .map(|(_, event)| *event)
                .ok_or(ShopError::BadSimulation)
        };
        let text = header.to_str().or(Err(ShopError::BadSimulation))?;
        Ok(match text.split_once(',') {
            Some((first, second)) => Self::Two(event(first)?, event(second)?),
            None => Self::One(event(text)?),
        })
    }
}

#[derive(Deserialize)]
pub struct Choice {
    approves: bool,
}

/// The bank's own page, where a buyer approves a payment or refuses it.
pub async fn bank(
    State(shop): State<Shop>,
    Path(intent): Path<String>,
    Json(choice): Json<Choice>,
) -> Result<StatusCode, ShopError> {
    match shop.payments.0.authenticate(&intent, choice.approves).await {
        Ok(_) => Ok(StatusCode::NO_CONTENT),
        Err(Error::NoSuchIntent | Error::UnexpectedState) => Err(ShopError::NotAsked),
        Err(error) => Err(error.into()),
    }
}

/// Hands a webhook to the shop's routes, as a network would. One that fails is lost.
pub async fn deliver(app: Router, webhook: Webhook) {
    let request = Request::post("/webhooks/gateway").header("stripe-signature", webhook.signature);
    if let Ok(request) = request.body(Body::from(webhook.body)) {
        _ = app.oneshot(request).await;
    }
}
