//! Clients of a handler with `resume`, most of whom ask once and never return.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, TryStreamExt, future::ready, stream};
use idem_runtime::{
    Global, RecordId,
    admin::{Admin, State},
};
use idem_tests::shop::{Ledger, Point};

use crate::clients::{Ending, Shopper, key};

/// Their intents are numbered from here.
const FIRST: u64 = 1 << 31;
/// For the last of them to be resumed, several pauses included.
const PATIENCE: Duration = Duration::from_mins(2);

pub fn is_leavers(intent: &str) -> bool {
    intent.parse().is_ok_and(|intent: u64| intent >= FIRST)
}

/// One comes with every fourth ordinary intent. One in four of them retries, and so races the
/// resumers.
pub async fn visit(shopper: Arc<Shopper>, beside: u64) -> Option<(u64, Option<Ending>)> {
    let intent = FIRST + beside;
    match beside % 16 {
        0 => Some((intent, Some(shopper.buy(intent).await.1))),
        4 | 8 | 12 => Some((intent, shopper.ask_once(intent).await)),
        _ => None,
    }
}

/// Waits until nothing is left to resume. Nobody sends a request meanwhile.
pub async fn drain(admin: &Admin) {
    let since = Instant::now();
    let is_busy = |report: &idem_runtime::admin::Report| {
        report.resumption.is_some() && matches!(report.state, State::InProgress | State::Waiting)
    };
    while since.elapsed() < PATIENCE
        && admin
            .list()
            .try_any(|batch| ready(batch.iter().any(is_busy)))
            .await
            .unwrap()
    {
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

#[derive(Default)]
pub struct Tally {
    pub resumed: usize,
    pub duplicates: usize,
    pub differing: usize,
    pub without_order: usize,
    pub unfinished: usize,
}

/// `orders` is `None` where the ledger keeps them. The records of `expiring` intents may be gone by
/// now.
pub async fn tally(
    visits: &[(u64, Option<Ending>)],
    expiring: &[u64],
    admin: &Admin,
    ledger: &Ledger,
    orders: Option<&HashMap<String, Vec<String>>>,
    pending: &HashSet<RecordId>,
) -> Tally {
    let inspect =
        |(intent, _): &(u64, _)| admin.inspect(admin.record_id("", Global, key(*intent)).unwrap());
    let reports: Vec<_> = stream::iter(visits)
        .map(inspect)
        .buffered(32)
        .try_collect()
        .await
        .unwrap();
    let mut tally = Tally::default();
    let rows =
        |intent: &str| orders.map(|orders| orders.get(intent).map_or(&[][..], Vec::as_slice));
    let count = |tally: &mut Tally, intent: &str| {
        let charges = ledger.effects(Point::Charged, intent);
        let orders =
            rows(intent).map_or_else(|| ledger.effects(Point::BeforeCommit, intent), <[_]>::len);
        tally.duplicates += usize::from(charges > 1 || orders > charges);
        tally.without_order += usize::from(orders < charges);
        charges
    };
    for intent in expiring {
        count(&mut tally, &intent.to_string());
    }
    for ((intent, ending), report) in visits.iter().zip(reports) {
        let (intent, state) = (
            intent.to_string(),
            report.as_ref().map(|report| report.state),
        );
        let id = report.as_ref().map(|report| report.id);
        let stored =
            report.and_then(|report| String::from_utf8(report.response?.body().to_vec()).ok());
        let (rows, charges) = (rows(&intent), count(&mut tally, &intent));
        tally.resumed += usize::from(
            stored
                .as_ref()
                .is_some_and(|stored| stored.contains("resumed true")),
        );
        let is_over = state == Some(State::Completed)
            || charges == 0 && matches!(state, None | Some(State::Failed));
        tally.unfinished +=
            usize::from(!is_over || matches!(ending, Some(Ending::Unknown | Ending::Stuck)));
        let given = if let Some(Ending::Receipt(receipt)) = ending {
            Some(receipt)
        } else {
            None
        };
        let mut receipts = given.into_iter().chain(rows.unwrap_or_default());
        if let Some(receipt) = receipts.find(|receipt| Some(*receipt) != stored.as_ref()) {
            let was_pending = id.is_some_and(|id| pending.contains(&id));
            println!(
                "{intent} was given {receipt:?}, and has {stored:?}; pending in a killed process: {was_pending}"
            );
            tally.differing += 1;
        }
    }
    tally
}
