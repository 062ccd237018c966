//! Clients of a plain handler that fails after its charge. They retry until they hear that its
//! outcome is unknown.

use std::sync::Arc;

use idem_tests::shop::{Ledger, Point};

use crate::clients::{Ending, Shopper};

/// Their intents are numbered from here.
const FIRST: u64 = 1 << 29;

/// One comes with every 32nd ordinary intent.
pub async fn visit(shopper: Arc<Shopper>, beside: u64) -> Option<(u64, Ending)> {
    let intent = (beside % 32 == 3).then_some(FIRST + beside)?;
    Some(shopper.buy(intent).await)
}

/// How many were charged twice, and how many got no answer.
pub fn tally(visits: &[(u64, Ending)], ledger: &Ledger) -> (usize, usize) {
    let twice = visits
        .iter()
        .filter(|(intent, _)| ledger.effects(Point::Charged, &intent.to_string()) > 1);
    (
        twice.count(),
        visits
            .iter()
            .filter(|(_, ending)| *ending != Ending::Unknown)
            .count(),
    )
}
