//! Three application processes, with clients that retry and clients that never return, under random
//! faults.
//!
//! The seed fixes which faults are tried and in what order; where they land depends on timing.

mod audit;
mod bookings;
mod chaos;
mod clients;
mod doubters;
mod leavers;
mod outage;
mod returns;
mod servers;
mod weather;

use std::{
    collections::HashMap,
    process::ExitCode,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use clap::Parser;
use futures_util::{StreamExt, TryStreamExt, stream};
use idem_runtime::{
    Global, Idempotency, RecordId,
    admin::{Admin, Report, State},
};
use idem_tests::{
    connect,
    shop::{Act, Point, sql},
};

use self::{
    audit::Books,
    chaos::Rig,
    clients::{Ending, Shopper},
    servers::Store,
};

const CLIENTS: usize = 48;
/// For each 100,000 intents.
const TIME_LIMIT: Duration = Duration::from_mins(9);

#[derive(Parser)]
struct Args {
    #[arg(default_value = "redis")]
    store: Store,
    /// 100,000 on Redis, and 10,000 on the others. A short run goes on until it has had each kind
    /// of failover
    intents: Option<u32>,
    #[arg(default_value_t = 1)]
    seed: u64,
}

#[tokio::main]
async fn main() -> ExitCode {
    let Args {
        store,
        intents,
        seed,
    } = Args::parse();
    let intents = intents.unwrap_or(if store.is_sql() || store == Store::Dynamodb {
        10_000
    } else {
        100_000
    });
    let limit = TIME_LIMIT * intents.div_ceil(100_000).max(1);
    let soak = async {
        if store == Store::StepIn {
            bookings::soak(intents.into(), seed).await
        } else {
            soak(store, intents.into(), seed).await
        }
    };
    match tokio::time::timeout(limit, Box::pin(soak)).await {
        Ok(true) => return ExitCode::SUCCESS,
        Ok(false) => println!("FAILED"),
        Err(_) => println!("FAILED: not done after {limit:?}"),
    }
    ExitCode::FAILURE
}

async fn soak(store: Store, intents: u64, seed: u64) -> bool {
    let (started, exactly_once) = (Instant::now(), store.is_sql());
    let mut rig = Rig::start(store, seed).await;
    let route = if exactly_once { "order" } else { "charge" };
    let shopper = Arc::new(Shopper::new(rig.clients(), route, seed));

    let leaver = Arc::new(Shopper::new(rig.clients(), "resumed", seed));
    // Without replicas a failover loses entries of the index too, which is not what that run is to
    // show.
    let has_leavers = store != Store::SentinelWithoutReplicas;

    let shoppers = Shoppers {
        shopper: &shopper,
        leaver: &leaver,
        has_leavers,
    };
    let Traffic {
        endings,
        doubts,
        visits,
        stranded,
        checkouts,
    } = send_traffic(&mut rig, shoppers, intents, seed).await;
    let admin = Idempotency::builder(connect(&rig.servers.url).await)
        .build()
        .admin();
    leavers::drain(&admin).await;
    // Before any operator has helped.
    let mut shown = outage::unknown(&admin).await;
    let books = audit(&checkouts, &mut shown, &admin, &rig, exactly_once).await;
    let alert = outage::alert(&stranded, shown, &admin, &rig.ledger);
    let troubles = rig.weather.clear();
    outage::retry_all(&rig.servers.url).await;
    leavers::drain(&admin).await;
    // By now a payout that was sent again would be answered, and paid again.
    let mut shown = outage::unknown(&admin).await;
    let retried = audit(&checkouts, &mut shown, &admin, &rig, exactly_once).await;

    let in_progress = still_in_progress(&admin).await;

    // After all the faults, each response must still be the one that was first given.
    let pending = rig.pending_in_killed_processes();
    let replays = endings.iter().map(|(intent, ending)| {
        let id = admin.record_id("", Global, clients::key(*intent)).unwrap();
        shopper.confirm(*intent, ending, !exactly_once && pending.contains(&id))
    });
    stream::iter(replays)
        .buffer_unordered(CLIENTS)
        .count()
        .await;

    let orders = rows(&rig, exactly_once).await;
    let (doubled, unanswered) = doubters::tally(&doubts, &rig.ledger);
    let Effects {
        duplicates,
        missing,
        unknown,
        stuck,
    } = count_effects(&endings, &rig, &orders, exactly_once);
    let stuck = stuck + in_progress + unanswered;
    let unstored = shopper.unstored();
    let unknown = unknown + unstored;
    let left = leavers::tally(
        &visits,
        &stranded,
        &admin,
        &rig.ledger,
        exactly_once.then_some(&orders),
        &pending,
    )
    .await;
    let duplicates = duplicates + doubled + left.duplicates;
    let differing = shopper.differing() + left.differing + leaver.differing();

    rig.print(started, endings.len(), shopper.disconnects());
    println!("duplicate effects       {duplicates}");
    println!("missing effects         {missing}");
    println!("differing replays       {differing}");
    println!("unknown outcomes        {unknown}");
    println!("  {:<34}{unstored}", "sent, and killed before stored");
    println!("keys stuck in progress  {stuck}");
    println!("errors after the charge {}", doubts.len());
    print_resumed(visits.len(), &left, stranded.len(), &alert);
    books.print(&retried);
    println!("troubles in handlers    {troubles:?}");
    for saved in &alert.unexplained {
        println!("shown with no cause     {saved:?}");
    }
    books.print_cases(&retried);
    let wrong = [
        duplicates,
        missing,
        differing,
        stuck,
        left.without_order,
        left.unfinished,
    ];
    wrong
        .into_iter()
        .chain([alert.unexplained.len(), alert.silent])
        .chain([books.wrong(), retried.wrong()])
        .all(|count| count == 0)
        && (unknown == 0 || !exactly_once)
        && (left.resumed > 0 && alert.shown > 0 && books.has_every_ending() || !has_leavers)
}

/// Takes the checkouts' reports out of `shown`.
async fn audit(
    checkouts: &[(u64, Option<u16>)],
    shown: &mut HashMap<RecordId, Report>,
    admin: &Admin,
    rig: &Rig,
    is_sql: bool,
) -> Books {
    let rows = rows(rig, is_sql).await;
    let mut books = Books::after(rig.injected());
    for &(intent, told) in checkouts {
        let id = admin.record_id("", Global, clients::key(intent)).unwrap();
        let count = |act: Act| {
            rig.ledger.acts(act, intent) + rows.get(&act.row(intent)).map_or(0, Vec::len)
        };
        books.enter(intent, told, count, shown.remove(&id).as_ref());
    }
    books
}

fn print_resumed(visits: usize, left: &leavers::Tally, stranded: usize, alert: &outage::Alert) {
    println!("intents with `resume`   {visits}");
    println!("  {:<34}{}", "finished with no client", left.resumed);
    println!("  {:<34}{}", "charged, with no order", left.without_order);
    println!(
        "  {:<34}{}",
        "unknown or unfinished",
        left.unfinished + alert.unexplained.len()
    );
    println!("  {:<34}{}", "retried after three crashes", alert.crashed);
    println!("intents in the outage   {stranded}");
    println!("  {:<34}{}", "shown, and retried", alert.shown);
    println!("  {:<34}{}", "charged, and not shown", alert.silent);
}

/// The clients that the soak asks again afterwards.
struct Shoppers<'a> {
    shopper: &'a Arc<Shopper>,
    leaver: &'a Arc<Shopper>,
    has_leavers: bool,
}

/// What each kind of client was told.
struct Traffic {
    endings: Vec<(u64, Ending)>,
    doubts: Vec<(u64, Ending)>,
    visits: Vec<(u64, Option<Ending>)>,
    stranded: Vec<u64>,
    checkouts: Vec<(u64, Option<u16>)>,
}

/// Sends every intent, while the rig injects its faults.
async fn send_traffic(rig: &mut Rig, shoppers: Shoppers<'_>, intents: u64, seed: u64) -> Traffic {
    let Shoppers {
        shopper,
        leaver,
        has_leavers,
    } = shoppers;
    let stranded = Arc::new(Shopper::new(rig.clients(), "brief", seed));
    let buyers =
        ["checkout", "stepped"].map(|route| Arc::new(Shopper::new(rig.clients(), route, seed)));
    let doubter = Arc::new(Shopper::new(rig.clients(), "doubt", seed));
    let bank = rig.ledger.bank();
    let may_end = AtomicBool::new(false);
    let shopping =
        stream::iter((0..).take_while(|intent| *intent < intents || !may_end.load(Relaxed)))
            .map(|intent| {
                let (buy, visit) = (
                    shopper.clone().buy(intent),
                    leavers::visit(leaver.clone(), intent),
                );
                let strand = outage::visit(stranded.clone(), intent);
                let check_out = returns::visit(buyers.clone(), bank.clone(), intent, intents);
                let doubt = doubters::visit(doubter.clone(), intent);
                tokio::spawn(async move {
                    (
                        buy.await,
                        doubt.await,
                        if has_leavers {
                            (visit.await, strand.await, check_out.await)
                        } else {
                            (None, None, None)
                        },
                    )
                })
            })
            .buffer_unordered(CLIENTS);
    let (endings, doubts, (visits, stranded, checkouts)): (
        Vec<_>,
        Vec<_>,
        (Vec<_>, Vec<_>, Vec<_>),
    ) = rig.disturb(&may_end, shopping.try_collect()).await.unwrap();
    Traffic {
        endings,
        doubts: made(doubts),
        visits: made(visits),
        stranded: made(stranded),
        checkouts: made(checkouts),
    }
}

/// How many intents came to each bad or doubtful end.
#[derive(Default)]
struct Effects {
    duplicates: usize,
    missing: usize,
    unknown: usize,
    stuck: usize,
}

fn count_effects(
    endings: &[(u64, Ending)],
    rig: &Rig,
    orders: &HashMap<String, Vec<String>>,
    exactly_once: bool,
) -> Effects {
    let mut counts = Effects::default();
    for (intent, ending) in endings {
        let intent = intent.to_string();
        let orders = orders.get(&intent).map_or(&[][..], Vec::as_slice);
        let mut effects = vec![rig.ledger.effects(Point::Charged, &intent)];
        effects.extend(
            [rig.ledger.effects(Point::Emailed, &intent), orders.len()]
                .into_iter()
                .filter(|_| exactly_once),
        );
        counts.duplicates += usize::from(effects.iter().any(|count| *count > 1));
        match ending {
            Ending::Receipt(receipt) => {
                counts.missing +=
                    usize::from(effects.contains(&0) || exactly_once && !orders.contains(receipt));
            }
            Ending::Unknown => counts.unknown += 1,
            Ending::Stuck => counts.stuck += 1,
        }
    }
    counts
}

fn made<T>(visits: Vec<Option<T>>) -> Vec<T> {
    visits.into_iter().flatten().collect()
}

async fn rows(rig: &Rig, is_sql: bool) -> HashMap<String, Vec<String>> {
    if is_sql {
        receipts(&rig.servers.url).await
    } else {
        HashMap::new()
    }
}

/// Those of each intent in the table `orders`.
async fn receipts(database: &str) -> HashMap<String, Vec<String>> {
    let mut receipts = HashMap::<_, Vec<_>>::new();
    for row in sql(database, "SELECT intent || ':' || receipt FROM orders").await {
        let (intent, receipt) = row.split_once(':').unwrap();
        receipts
            .entry(intent.into())
            .or_default()
            .push(receipt.into());
    }
    receipts
}

/// Every lease has had time to lapse once a scan finds none, or after 10 seconds of scans.
async fn still_in_progress(admin: &Admin) -> usize {
    let quiet = Instant::now();
    loop {
        let count = async |sum, batch: Vec<Report>| {
            Ok(sum
                + batch
                    .iter()
                    .filter(|r| r.state == State::InProgress)
                    .count())
        };
        let in_progress = admin.list().try_fold(0, count).await.unwrap();
        if in_progress == 0 || quiet.elapsed() >= Duration::from_secs(10) {
            return in_progress;
        }
    }
}
