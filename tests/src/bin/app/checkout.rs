//! Reserve, charge and order, each with an undo.

use std::{sync::Arc, time::Duration};

use axum::{
    extract::{Path, State},
    http::StatusCode,
};
use idem_runtime::{Attempt, idempotent};
use idem_tests::shop::{Fate, Point};

use crate::{World, book};

/// A checkout that can never be written is given up after this long.
const TTL: Duration = Duration::from_secs(20);

#[derive(Clone)]
struct Sale {
    world: Arc<World>,
    intent: String,
}

impl Sale {
    fn is_in_database(&self, effect: Point) -> bool {
        self.world.db.is_some() && !matches!(effect, Point::Charged | Point::Refunded)
    }

    async fn tell(&self, point: Point, key: Option<String>) -> Result<String, StatusCode> {
        self.world
            .reach(point, &self.intent, key)
            .await
            .or(Err(StatusCode::SERVICE_UNAVAILABLE))
    }

    /// One step, which has its effect unless it has a `failure`.
    async fn step(
        &self,
        attempt: &Attempt,
        effect: Point,
        failure: Option<StatusCode>,
    ) -> Result<String, StatusCode> {
        let (name, may) = (format!("{effect:?}"), failure.map_or(Ok(()), Err));
        let receipt = if let Some(db) = self
            .world
            .db
            .as_ref()
            .filter(|_| self.is_in_database(effect))
        {
            let write = attempt.step_in(&name, db, async |tx| {
                let receipt = book(tx, &format!("{name} {}", self.intent), "").await?;
                self.tell(effect, None).await.and(may).map(|()| receipt)
            });
            write.await?
        } else {
            let call = async {
                may?;
                self.tell(effect, Some(attempt.downstream_key(&name))).await
            };
            attempt.step(&name, call).await?
        };
        Ok(receipt)
    }

    /// The ledger's answer may be lost, so there the undo comes first, and cancels whether or not
    /// the call was made.
    async fn step_with(
        &self,
        attempt: &Attempt,
        [effect, undo]: [Point; 2],
        failure: Option<StatusCode>,
    ) -> Result<String, StatusCode> {
        let sale = self.clone();
        let give = || {
            attempt.undo(&format!("{undo:?}"), async move |attempt| {
                sale.step(&attempt, undo, None).await
            })
        };
        if self.is_in_database(effect) {
            let receipt = self.step(attempt, effect, failure).await?;
            give()?;
            Ok(receipt)
        } else {
            give()?;
            self.step(attempt, effect, failure).await
        }
    }
}

#[idempotent(scope = global, lease = "1s", ttl = TTL, on_crash = resume, on_give_up = undo)]
pub async fn checkout(
    State(world): State<Arc<World>>,
    Path(intent): Path<u64>,
    attempt: Attempt,
) -> Result<(StatusCode, String), StatusCode> {
    let (charge, order) = match Fate::of(intent) {
        Fate::Sold => (None, None),
        Fate::Declined => (Some(StatusCode::PAYMENT_REQUIRED), None),
        Fate::Refused => (None, Some(StatusCode::UNPROCESSABLE_ENTITY)),
        Fate::NeverWritten => (None, Some(StatusCode::SERVICE_UNAVAILABLE)),
    };
    let sale = Sale {
        world,
        intent: intent.to_string(),
    };
    sale.step_with(&attempt, [Point::Reserved, Point::PutBack], None)
        .await?;
    sale.step_with(&attempt, [Point::Charged, Point::Refunded], charge)
        .await?;
    Ok((
        StatusCode::CREATED,
        sale.step_with(&attempt, [Point::Ordered, Point::Cancelled], order)
            .await?,
    ))
}
