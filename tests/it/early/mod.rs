//! Answering before a handler's end, waiting, and asking where a request stands.

mod exports;
mod killed_processes;
mod misuse;
mod replies;
mod status;
mod waits;

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{Router, extract::State, http::StatusCode};
use idem_runtime::{Attempt, Idempotency, admin, idempotent};
use idem_tests::{Probe, until};

use crate::{
    books::{Outside, app},
    support::report,
};

type Handled = Result<&'static str, StatusCode>;

const LIMIT: Duration = Duration::from_mins(30);

/// Other services, and a bank that has its own time.
#[derive(Clone, Default)]
struct Shop {
    outside: Outside,
    verdict: Arc<Mutex<Option<bool>>>,
    /// Each run is a look, which has read the verdict and has yet to return.
    looks: Probe,
}

impl Shop {
    fn decide(&self, is_approved: bool) {
        *self.verdict.lock().unwrap() = Some(is_approved);
    }

    async fn look(&self) -> Result<Option<bool>, StatusCode> {
        let verdict = *self.verdict.lock().unwrap();
        self.looks.run().await;
        Ok(verdict)
    }

    async fn charge(&self, attempt: &Attempt) -> Result<u32, StatusCode> {
        let outside = self.outside.clone();
        let charge = attempt.call("charge", |key| self.outside.call("charge", key));
        charge.undo(move |key, _| outside.call("refund", key)).await
    }

    async fn conclude(&self, attempt: &Attempt) -> Handled {
        attempt.reply("receipt").await?;
        let mail = attempt.call("mail", |key| self.outside.call("mail", key));
        mail.await.map(|_| "for nobody")
    }

    fn open(&self, idem: &Idempotency) -> Router {
        app!(idem, self, [], resume[mails, confirms])
    }
}

#[idempotent(scope = global, on_crash = resume, on_give_up = undo, ttl = "20s", optional)]
async fn mails(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    shop.charge(&attempt).await?;
    shop.conclude(&attempt).await
}

#[idempotent(
    scope = global,
    on_crash = resume,
    on_give_up = undo,
    ttl = "20s",
    optional,
    unguarded = confirms_unguarded
)]
async fn confirms(State(shop): State<Shop>, attempt: Attempt) -> Handled {
    shop.charge(&attempt).await?;
    attempt.reply((StatusCode::ACCEPTED, "challenge")).await?;
    match attempt.wait_until("paid", LIMIT, || shop.look()).await? {
        Some(true) => shop.conclude(&attempt).await,
        _ => Err(StatusCode::PAYMENT_REQUIRED),
    }
}

/// Waits until this attempt of the key's, or a later one, has gone to sleep.
async fn asleep(idem: &Idempotency, key: &str, attempt: u32) {
    until("the request sleeps", async || {
        let report = report(idem, key).await;
        report.state == admin::State::Waiting
            && report.attempt.unwrap().number >= attempt
            && report.resumption.unwrap().ended == Some(admin::Ended::Waiting)
    })
    .await;
}
