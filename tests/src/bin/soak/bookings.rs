//! Reserve, charge and order with `step_in`, on a Sentinel group that is flushed, and loses writes
//! when it fails over.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use futures_util::{StreamExt, TryStreamExt, stream};
use idem_tests::shop::{Point, sql};
use tokio::{sync::Semaphore, time::sleep};

use crate::{
    CLIENTS,
    chaos::Rig,
    clients::{Ending, Shopper},
    servers::Store,
};

/// Each client asks again this much later, by when a failover may have lost its record.
const SECOND_ASK: Duration = Duration::from_secs(3);
/// So many may wait to ask again, which they then do well within the `ttl`.
const MOST_WAITING: usize = 3000;
/// All rows, and those that are still there 45 seconds after they expired.
const ROWS: &str = "SELECT count(*)::text FROM idem_steps
    UNION ALL SELECT count(*)::text FROM idem_steps WHERE expires_at < extract(epoch FROM now()) * 1000 - 45000";

pub async fn soak(intents: u64, seed: u64) -> bool {
    let (started, mut rig) = (Instant::now(), Rig::start(Store::StepIn, seed).await);
    let (shopper, may_end) = (
        Arc::new(Shopper::new(rig.clients(), "booked", seed)),
        AtomicBool::new(false),
    );
    let database = rig.servers.database.as_ref().unwrap().url.clone();

    let askers = Arc::new(Semaphore::new(CLIENTS));
    let shopping =
        stream::iter((0..).take_while(|intent| *intent < intents || !may_end.load(Relaxed)))
            .map(|intent| tokio::spawn(shopper.clone().buy(intent)))
            .buffer_unordered(CLIENTS)
            .map_ok(|(intent, ending)| {
                let (shopper, askers) = (shopper.clone(), askers.clone());
                tokio::spawn(async move {
                    sleep(SECOND_ASK).await;
                    let _turn = askers.acquire().await;
                    shopper.confirm(intent, &ending, false).await;
                    (intent, ending)
                })
            })
            .try_buffer_unordered(MOST_WAITING);
    let (mut sizes, mut overdue) = (Vec::new(), 0);
    let watch = async {
        loop {
            sleep(Duration::from_secs(10)).await;
            let counts: Vec<usize> = sql(&database, ROWS)
                .await
                .iter()
                .map(|count| count.parse().unwrap())
                .collect();
            sizes.push(counts[0]);
            overdue = overdue.max(counts[1]);
        }
    };
    let endings = tokio::select! {
        endings = rig.disturb(&may_end, shopping.try_collect::<Vec<_>>()) => endings.unwrap(),
        () = watch => unreachable!(),
    };

    let mut rows = crate::receipts(&database).await;
    let (mut duplicates, mut missing, mut unfinished, mut lost) = (0, 0, 0, 0);
    for (intent, ending) in &endings {
        let intent = intent.to_string();
        let [holds, orders] = [format!("hold {intent}"), intent.clone()]
            .map(|of| rows.remove(&of).unwrap_or_default());
        let effects = [
            holds.len(),
            rig.ledger.effects(Point::Charged, &intent),
            orders.len(),
        ];
        duplicates += usize::from(effects.iter().any(|count| *count > 1));
        lost += usize::from(rig.ledger.effects(Point::BeforeSteps, &intent) > 1);
        if let Ending::Receipt(receipt) = ending {
            let is_of_hold = holds.iter().any(|hold| receipt.starts_with(hold));
            missing +=
                usize::from(effects.contains(&0) || !orders.contains(receipt) || !is_of_hold);
        } else {
            unfinished += 1;
        }
    }

    rig.print(started, endings.len(), shopper.disconnects());
    println!("records that were lost  {lost}");
    println!("duplicate effects       {duplicates}");
    println!("missing effects         {missing}");
    println!("differing replays       {}", shopper.differing());
    println!("unknown or unfinished   {unfinished}");
    println!("rows in idem_steps      {sizes:?}");
    println!("  {:<34}{overdue}", "most that were overdue");
    [
        duplicates,
        missing,
        shopper.differing(),
        unfinished,
        overdue,
    ] == [0; 5]
        && lost > 0
}
