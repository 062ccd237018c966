//! The effect: a bank that knows nothing of keys, and pays as often as it is asked.

use std::time::Duration;

use reqwest::{Client, StatusCode, redirect::Policy};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub struct Transfer {
    account: String,
    cents: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum BankError {
    #[error("the bank refused the transfer, with {0}")]
    Refused(StatusCode),
    #[error("the bank is away")]
    Away,
    #[error("the bank did not say whether it paid")]
    Unconfirmed,
}

#[derive(Clone)]
pub struct Bank {
    client: Client,
    url: String,
}

impl Bank {
    pub fn from_env() -> crate::Result<Self> {
        let url = std::env::var("BANK_URL").map_err(|_| "set BANK_URL")?;
        Ok(Self {
            client: Client::builder()
                .redirect(Policy::none())
                .timeout(Duration::from_mins(1))
                .build()?,
            url,
        })
    }

    pub async fn pay(&self, transfer: &Transfer) -> Result<(), BankError> {
        match self
            .client
            .post(&self.url)
            .json(transfer)
            .send()
            .await
            .map(|reply| reply.status())
        {
            Ok(status) if status.is_success() => Ok(()),
            Ok(StatusCode::TOO_MANY_REQUESTS) => Err(BankError::Away),
            Ok(status) if status.is_client_error() => Err(BankError::Refused(status)),
            Err(error) if error.is_connect() => Err(BankError::Away),
            // A 503 too, which a proxy may send after it has passed the request on.
            _ => Err(BankError::Unconfirmed),
        }
    }
}
