//! A response that is sent before its handler's end.

use axum::response::IntoResponse;

use super::options::returned;
use crate::{
    engine::attempt::{Attempt, AttemptError},
    protocol::policy::Statuses,
};

impl Attempt {
    /// Stores `response` and sends it. The handler carries on with no client. It needs `on_crash =
    /// resume`, and on a later attempt it does nothing.
    ///
    /// ```
    /// use axum::http::StatusCode;
    /// use idem_runtime::{Attempt, idempotent};
    /// # async fn charge(key: String) -> Result<String, StatusCode> { Ok(key) }
    /// # async fn mail(key: String, receipt: &str) -> Result<(), StatusCode> { Ok(()) }
    ///
    /// #[idempotent(scope = global, on_crash = resume)]
    /// async fn pay(attempt: Attempt) -> Result<String, StatusCode> {
    ///     let receipt = attempt.call("charge", charge).await?;
    ///     attempt.reply(receipt.clone()).await?; // the customer does not wait for the mail
    ///     attempt.call("mail", |key| mail(key, &receipt)).await?;
    ///     Ok(receipt)
    /// }
    /// ```
    ///
    #[doc = include_str!("../reference/reply.md")]
    ///
    /// # Errors
    ///
    /// If the store is away, or another attempt has taken over. Also if the response is no
    /// success, is a stream, is over `max_response` or follows a final one, if this is inside a
    /// step, an undo or the transaction, or if the handler lacks `resume`.
    pub async fn reply(&self, response: impl IntoResponse) -> Result<(), AttemptError> {
        let response = response.into_response();
        let returned = returned(&response, Statuses::default());
        self.give_reply(response, returned).await
    }
}
