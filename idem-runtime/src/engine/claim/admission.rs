//! The wait of a claim that has found the gate full.

use std::{pin::pin, sync::Arc, time::Duration};

use futures_util::future::{Either, select};
use tokio::time::{Instant, sleep, timeout_at};

use super::Claimant;
use crate::{
    engine::{
        Engine, answer::Answer, gate::Place, intent::Intent, rejection::Rejection, telemetry,
    },
    protocol::code::Code,
};

const FIRST_LOOK: Duration = Duration::from_millis(500);
const REPORT_PERIOD: Duration = Duration::from_secs(10);

impl Engine {
    pub(super) async fn wait_for_place<'a>(
        self: &'a Arc<Self>,
        intent: &Intent<'_>,
    ) -> Result<Place<'a>, Answer> {
        let in_line = self.gate.join_line();
        let deadline = in_line.until;
        let mut enter = pin!(in_line.enter());
        let turn_to_look = async {
            sleep((self.store.deadline / 2).min(FIRST_LOOK)).await;
            self.gate.turn_to_look().await
        };
        let place = match timeout_at(deadline, select(&mut enter, pin!(turn_to_look))).await {
            Ok(Either::Left((place, _))) => Some(place),
            // A store that takes no writes can still serve a replay. The turn is kept until the
            // read ends, so that abandoned reads cannot pile up at the store.
            Ok(Either::Right((turn, _))) => {
                if let Ok(Some(found)) = self.store.read(intent.id).await {
                    Claimant::new(self, intent).meet(&found.record, Some(found.remaining))?;
                }
                drop(turn);
                if Instant::now() < deadline {
                    timeout_at(deadline, enter).await.ok()
                } else {
                    None
                }
            }
            Err(_) => None,
        };
        place.ok_or_else(|| {
            telemetry::overloaded(self.gate.refuse(REPORT_PERIOD));
            Rejection::new(Code::StoreUnavailable, Some(intent.id)).into()
        })
    }
}
