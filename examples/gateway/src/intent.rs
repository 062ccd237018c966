//! Intents, and what each request does to one.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sqlx::SqliteConnection;

use crate::{Bank, Card, Error};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Intent {
    pub id: String,
    pub customer: String,
    pub cents: i64,
    pub status: Status,
    pub is_refunded: bool,
    pub metadata: BTreeMap<String, String>,
    /// The card that was last tried.
    pub card: Option<Card>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    /// It is new, or its last card has failed.
    RequiresPaymentMethod,
    /// The bank is asking the buyer.
    RequiresAction,
    /// It stays so after a refund.
    Succeeded,
    Canceled,
}

#[derive(Serialize)]
pub(crate) enum Request<'a> {
    Create {
        customer: &'a str,
        cents: i64,
        metadata: BTreeMap<String, String>,
    },
    Confirm {
        id: &'a str,
        card: Card,
    },
    Authenticate {
        id: &'a str,
        approves: bool,
    },
    Cancel {
        id: &'a str,
    },
    Refund {
        id: &'a str,
    },
}

impl Request<'_> {
    /// Returns the intent as the request has left it. Unless it does, nothing has changed.
    pub async fn carry_out(self, tx: &mut SqliteConnection) -> Result<Intent, Error> {
        let mut intent = match &self {
            Self::Create {
                customer,
                cents,
                metadata,
            } => Intent {
                id: sqlx::query_scalar("SELECT 'pi_' || lower(hex(randomblob(8)))")
                    .fetch_one(&mut *tx)
                    .await?,
                customer: (*customer).into(),
                cents: *cents,
                status: Status::RequiresPaymentMethod,
                is_refunded: false,
                metadata: metadata.clone(),
                card: None,
            },
            Self::Confirm { id, .. }
            | Self::Authenticate { id, .. }
            | Self::Cancel { id }
            | Self::Refund { id } => Intent::read(tx, id).await?,
        };
        intent.status = match (self, intent.status) {
            (Self::Create { .. }, status) => status,
            (Self::Confirm { card, .. }, Status::RequiresPaymentMethod) => {
                intent.card = Some(card);
                match card.bank {
                    Bank::Approves => Status::Succeeded,
                    Bank::Declines => Status::RequiresPaymentMethod,
                    Bank::Asks => Status::RequiresAction,
                }
            }
            (Self::Authenticate { approves: true, .. }, Status::RequiresAction) => {
                Status::Succeeded
            }
            (Self::Authenticate { .. }, Status::RequiresAction) => Status::RequiresPaymentMethod,
            (Self::Cancel { .. }, Status::RequiresPaymentMethod | Status::RequiresAction) => {
                Status::Canceled
            }
            (Self::Refund { .. }, _) if intent.is_refunded => return Err(Error::AlreadyRefunded),
            (Self::Refund { .. }, Status::Succeeded) => {
                intent.is_refunded = true;
                Status::Succeeded
            }
            _ => return Err(Error::UnexpectedState),
        };
        intent.write(tx).await?;
        Ok(intent)
    }
}

impl Intent {
    /// Whether its last card was declined, by the bank or by the buyer.
    #[must_use]
    pub fn has_failed(&self) -> bool {
        self.status == Status::RequiresPaymentMethod && self.card.is_some()
    }

    /// Where the buyer answers the bank, while it is asking.
    #[must_use]
    pub fn challenge(&self) -> Option<String> {
        (self.status == Status::RequiresAction).then(|| format!("/bank/{}", self.id))
    }

    /// As Stripe would send it.
    #[must_use]
    pub fn to_wire(&self) -> Value {
        let declined = json!({ "type": "card_error", "code": "card_declined" });
        let redirect =
            |url| json!({ "type": "redirect_to_url", "redirect_to_url": { "url": url } });
        json!({
            "id": self.id,
            "object": "payment_intent",
            "amount": self.cents,
            "amount_capturable": 0,
            "amount_received": if self.status == Status::Succeeded { self.cents } else { 0 },
            "capture_method": "automatic",
            "confirmation_method": "automatic",
            "created": 0,
            "currency": "usd",
            "last_payment_error": self.has_failed().then_some(declined),
            "livemode": false,
            "metadata": self.metadata,
            "next_action": self.challenge().map(redirect),
            "payment_method_types": ["card"],
            "status": self.status,
        })
    }

    pub(crate) async fn read(db: &mut SqliteConnection, id: &str) -> Result<Self, Error> {
        let find = sqlx::query_scalar("SELECT intent FROM gateway_intents WHERE id = ?").bind(id);
        let json: Option<String> = find.fetch_optional(db).await?;
        Ok(serde_json::from_str(&json.ok_or(Error::NoSuchIntent)?)?)
    }

    async fn write(&self, tx: &mut SqliteConnection) -> Result<(), Error> {
        let keep =
            "INSERT INTO gateway_intents VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET intent = ?3";
        let keep = sqlx::query(keep).bind(&self.id).bind(&self.customer);
        let keep = keep.bind(serde_json::to_string(self)?);
        keep.execute(&mut *tx).await?;
        if self.status == Status::Succeeded {
            let book = "INSERT INTO gateway_ledger VALUES (?1, ?1, ?2, ?3, NULL) ON CONFLICT DO UPDATE SET refund_key = id";
            let book = sqlx::query(book).bind(&self.id).bind(&self.customer);
            book.bind(self.cents).execute(tx).await?;
        }
        Ok(())
    }
}
