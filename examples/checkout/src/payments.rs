//! What a checkout needs of a gateway. Only a declined card is a refusal: after any other error the
//! money may have moved, so that is a 5xx, and the checkout is resumed.

use gateway::{Error, Gateway, Status};
use idem_runtime::Attempt;
use serde::{Deserialize, Serialize};

use crate::{auth::User, error::ShopError, simulation::Card, stock::Hold};

#[derive(Clone)]
pub struct Payments(pub Gateway);

#[derive(Serialize, Deserialize)]
pub struct Intent {
    pub id: String,
    pub cents: i64,
}

/// Where the buyer must answer the bank.
#[derive(Serialize, Deserialize)]
pub struct Challenge {
    bank: String,
}

impl Payments {
    pub async fn create(
        &self,
        key: String,
        user: &User,
        hold: Hold,
        attempt: &Attempt,
    ) -> Result<Intent, ShopError> {
        // A webhook says which request to wake, and the books match an intent to its purchase.
        let record = attempt.record_id().map(|id| ("record", id.to_string()));
        let purchase = attempt.key().map(|key| ("purchase", key.to_owned()));
        let metadata = record.into_iter().chain(purchase);
        let metadata = metadata.map(|(name, value)| (name.into(), value)).collect();
        let gateway::Intent { id, cents, .. } =
            (self.0.create(Some(&key), &user.id, hold.cents, metadata)).await?;
        Ok(Intent { id, cents })
    }

    /// Returns nothing if the card has been charged.
    pub async fn confirm(
        &self,
        key: String,
        intent: &Intent,
        card: Card,
    ) -> Result<Option<Challenge>, ShopError> {
        let intent = match self.0.confirm(Some(&key), &intent.id, card.into()).await {
            // The key would give the same answer for a day, though the card may have been charged.
            Err(Error::Internal | Error::UnexpectedState | Error::KeyReused) => {
                self.0.retrieve(&intent.id).await?
            }
            Err(Error::CardDeclined) => return Err(ShopError::Declined),
            other => other?,
        };
        match (outcome(&intent), intent.challenge()) {
            (Some(true), _) => Ok(None),
            (Some(false), _) => Err(ShopError::Declined),
            (None, Some(bank)) => Ok(Some(Challenge { bank })),
            (None, None) => Err(Error::Internal.into()),
        }
    }

    /// Whether the buyer has paid, or `None` while that is open.
    pub async fn outcome(&self, intent: &Intent) -> Result<Option<bool>, ShopError> {
        Ok(outcome(&self.0.retrieve(&intent.id).await?))
    }

    /// Leaves the buyer with their money, whatever has happened or is about to.
    ///
    /// It sends no key, which would replay a failure. Neither call can take effect twice, and if the
    /// payment succeeds just before it is cancelled, this fails and the next try refunds it.
    pub async fn void(&self, id: &str) -> Result<(), ShopError> {
        let voided = match self.0.retrieve(id).await?.status {
            Status::Canceled => return Ok(()),
            Status::Succeeded => self.0.refund(None, id).await,
            Status::RequiresPaymentMethod | Status::RequiresAction => self.0.cancel(None, id).await,
        };
        match voided {
            Ok(_) | Err(Error::AlreadyRefunded) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

fn outcome(intent: &gateway::Intent) -> Option<bool> {
    match intent.status {
        Status::Succeeded => Some(true),
        Status::Canceled => Some(false),
        _ => intent.has_failed().then_some(false),
    }
}
