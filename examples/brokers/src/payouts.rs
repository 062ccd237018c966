//! The job, which is the same for any broker.

use std::time::Duration;

use idem_runtime::{Disposition, Idempotency, OnceError};

use crate::bank::{Bank, BankError, Transfer};

/// The header or attribute in which the producer names a payout. An offset or a message id would be
/// new when it sends twice.
pub const KEY: &str = "idempotency-key";
/// The one in which a dead letter says why.
pub const REASON: &str = "dead-letter-reason";
/// Longer than a message can wait, as a dead letter too.
const TTL: Duration = Duration::from_hours(30 * 24);
const LEASE: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
enum PayoutError {
    #[error("the message has no {KEY}")]
    NoKey,
    #[error("the message is not a transfer: {0}")]
    Malformed(serde_json::Error),
    #[error("{cause}, in attempt {attempt}")]
    Bank { cause: BankError, attempt: u32 },
}

impl PayoutError {
    fn has_not_paid(&self) -> bool {
        !matches!(
            self,
            Self::Bank {
                cause: BankError::Unconfirmed,
                ..
            }
        )
    }

    /// The store counts the attempts, so a message that always fails cannot hold up a partition for
    /// ever.
    fn is_permanent(&self, most_attempts: u32) -> bool {
        !matches!(self, Self::Bank { cause: BankError::Away, attempt } if *attempt < most_attempts)
    }
}

pub struct Payouts {
    idem: Idempotency,
    bank: Bank,
    most_attempts: u32,
}

impl Payouts {
    pub async fn from_env() -> crate::Result<Self> {
        let url = std::env::var("IDEM_URL").map_err(|_| "set IDEM_URL")?;
        let most_attempts = std::env::var("MOST_ATTEMPTS").map_or(Ok(20), |most| most.parse())?;
        Ok(Self {
            idem: Idempotency::connect(&url).await?,
            bank: Bank::from_env()?,
            most_attempts,
        })
    }

    /// Says what to do with the message, and why.
    pub async fn handle(&self, key: Option<&str>, body: &[u8]) -> (Disposition, String) {
        let Err(error) = self.pay_once(key, body).await else {
            return (Disposition::Ack, "paid".into());
        };
        // An error may quote the whole message.
        let why = error.to_string().chars().take(400).collect();
        (
            error.disposition(|own| own.is_permanent(self.most_attempts)),
            why,
        )
    }

    /// Waits for outcomes that the store has yet to confirm.
    pub async fn finish(&self) {
        self.idem.shutdown().await;
    }

    async fn pay_once(&self, key: Option<&str>, body: &[u8]) -> Result<(), OnceError<PayoutError>> {
        let key = key.ok_or(OnceError::Failed(PayoutError::NoKey))?;
        let transfer: Transfer = serde_json::from_slice(body)
            .map_err(PayoutError::Malformed)
            .map_err(OnceError::Failed)?;
        let (bank, payload) = (self.bank.clone(), transfer.clone());
        let job = self
            .idem
            .once("payouts", key, &payload, async move |attempt| {
                bank.pay(&transfer)
                    .await
                    .map_err(|cause| PayoutError::Bank {
                        cause,
                        attempt: attempt.number(),
                    })
            });
        // If your bank takes a key, pay inside `attempt.call("transfer", |key| ..)` and add
        // `.on_crash(OnCrash::Rerun)`: a crash then leaves no dead letter.
        job.ttl(TTL)
            .lease(LEASE)
            .retry_if(PayoutError::has_not_paid)
            .await
    }
}
