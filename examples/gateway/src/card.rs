//! Test cards, which say how a payment goes wrong.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Card {
    pub bank: Bank,
    pub answer: Answer,
    pub webhooks: Delivery,
}

/// What the card's bank does.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Bank {
    #[default]
    Approves,
    Declines,
    /// It leaves that to the buyer, as 3-D Secure does.
    Asks,
}

/// What becomes of the answer to a confirmation. The bank has done its part in every case.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    #[default]
    Prompt,
    /// It takes two seconds, in which the key is in use.
    Slow,
    /// It is lost, and the key is in use for a second more.
    Lost,
    /// It is a 500, which the key then replays.
    Failure,
}

/// When the payment's webhooks come.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Delivery {
    /// Before the answer to the request that caused them.
    #[default]
    Early,
    /// Three seconds after it.
    Late,
    /// Both early and late.
    Doubled,
    Lost,
}
