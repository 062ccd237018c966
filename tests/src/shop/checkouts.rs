//! What `/checkout` does, and what becomes of each of its intents.

use axum::http::StatusCode;
use serde::{Deserialize, Serialize};

/// An effect of a checkout.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Effect {
    Stock,
    /// It moves no money, and gives the payment an id.
    PaymentIntent,
    Payment,
    /// The bank's word that a payment which it has asked about may stand.
    Approval,
    Order,
    Mail,
    Voucher,
    Payout,
}

impl Effect {
    pub const ALL: [Self; 8] = [
        Self::Stock,
        Self::PaymentIntent,
        Self::Payment,
        Self::Approval,
        Self::Order,
        Self::Mail,
        Self::Voucher,
        Self::Payout,
    ];

    /// The name of its step.
    pub fn name(self) -> &'static str {
        match self {
            Self::Stock => "reserve",
            Self::PaymentIntent => "intent",
            Self::Payment => "confirm",
            Self::Approval => "paid",
            Self::Order => "order",
            Self::Mail => "receipt",
            Self::Voucher => "voucher",
            Self::Payout => "payout",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Act {
    Make(Effect),
    TakeBack(Effect),
}

impl Act {
    /// What it writes in the table `orders`, where the shop has a database.
    pub fn row(self, intent: u64) -> String {
        format!("{self:?} {intent}")
    }
}

/// What becomes of an intent, if no fault gets in its way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    /// Its client has its receipt before that is mailed.
    Sold,
    /// The same, once the bank has asked the buyer, for which the request waits.
    ConfirmedLate,
    /// The bank asks, and the buyer walks away.
    NeverConfirmed,
    /// The fraud check, which runs beside the reservation, refuses it.
    Flagged,
    Declined,
    /// Its order is refused after the charge.
    Refused,
    /// The courier refuses it after the order.
    Undeliverable,
    /// Its order fails every time, so it is given up.
    NeverWritten,
    /// A voucher, which has no undo, is sent before the courier refuses it. So it ends half done.
    Gifted,
    /// It ends with a payout, which has no undo. In a soak all of the payout's answers are lost, so
    /// it ends half done too.
    PaidOut,
}

impl Fate {
    pub fn of(intent: u64) -> Self {
        let is_odd_round = intent / 9 % 2 == 1;
        // An odd number of them, so that every second intent still has each.
        [
            Self::Sold,
            Self::Flagged,
            if is_odd_round {
                Self::NeverConfirmed
            } else {
                Self::Declined
            },
            Self::Refused,
            Self::ConfirmedLate,
            Self::Undeliverable,
            Self::NeverWritten,
            Self::Gifted,
            Self::PaidOut,
        ][(intent % 9) as usize]
    }

    /// The error is the status with which this act always fails, having done nothing.
    pub fn allows(self, act: Act) -> Result<(), StatusCode> {
        match (self, act) {
            (Self::Declined, Act::Make(Effect::Payment)) => Err(StatusCode::PAYMENT_REQUIRED),
            (Self::Refused, Act::Make(Effect::Order)) => Err(StatusCode::UNPROCESSABLE_ENTITY),
            (Self::NeverWritten, Act::Make(Effect::Order)) => Err(StatusCode::SERVICE_UNAVAILABLE),
            _ => Ok(()),
        }
    }
}
