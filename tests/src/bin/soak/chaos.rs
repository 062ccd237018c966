//! The processes under test, and what is done to them.

use std::{
    collections::{BTreeMap, HashSet},
    process::Command,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use fastrand::Rng;
use idem_runtime::RecordId;
use idem_tests::{
    Client, Signal,
    shop::{Act, App, Effect, Ledger, ORDERS, POINTS, Point, sql},
    until,
};
use tokio::{sync::oneshot, time::sleep};

use crate::{
    servers::{Servers, Store, StoreFault},
    weather::{Trouble, Weather},
};

const DOWNSTREAM_TTL: Duration = Duration::from_secs(6);
/// How long the services remember a key. The margin is for a call that idem has let through in
/// time, and that a slow write and a pause of its process then hold up.
const KEY_MEMORY: Duration = Duration::from_secs(10);
const CHECKOUT_KILLS: [Act; 4] = [
    Act::Make(Effect::Stock),
    Act::Make(Effect::Payment),
    Act::TakeBack(Effect::Payment),
    Act::TakeBack(Effect::Stock),
];

#[derive(Debug, Clone, Copy)]
enum Fault {
    Kill,
    /// Holds the next handler that reaches this point, and kills its process there.
    KillAt(Point),
    Pause,
    Store(StoreFault),
}

impl Fault {
    fn changes_topology(self) -> bool {
        matches!(self, Self::Store(fault) if fault.changes_topology())
    }

    fn name(self) -> String {
        match self {
            Self::Store(fault) => format!("{fault:?}"),
            Self::KillAt(Point::Checkout(act)) => format!("KillAt({act:?})"),
            _ => format!("{self:?}"),
        }
    }
}

/// Told which process has reached a point, along with the means to let it go.
type Trap = Arc<Mutex<Option<(Point, oneshot::Sender<(u32, oneshot::Sender<()>)>)>>>;

pub struct Rig {
    pub ledger: Ledger,
    pub servers: Servers,
    pub weather: Weather,
    pub faults: BTreeMap<String, usize>,
    apps: Vec<App>,
    store: Store,
    trap: Trap,
    seed: u64,
    rng: Rng,
}

impl Rig {
    pub async fn start(store: Store, seed: u64) -> Self {
        let servers = Servers::start(store).await;
        let database = servers.database.as_ref();
        if let Some(url) = database
            .map(|database| &database.url)
            .or(store.is_sql().then_some(&servers.url))
        {
            sql(url, ORDERS).await;
        }

        let (trap, weather) = (Trap::default(), Weather::new(seed, store.is_sql()));
        let shared = (trap.clone(), weather.clone());
        let ledger = Ledger::start(move |event| {
            let sprung = shared
                .0
                .lock()
                .unwrap()
                .take_if(|(point, _)| *point == event.point);
            let trouble = shared.1.at(&event);
            Box::pin(async move {
                if let Some((_, caught)) = sprung {
                    let (release, released) = oneshot::channel();
                    _ = caught.send((event.process, release));
                    _ = released.await;
                }
                if trouble.is_some_and(Trouble::is_silence) {
                    std::future::pending::<()>().await;
                }
                trouble.is_none()
            })
        })
        .await;
        ledger.forget_keys_after(KEY_MEMORY);

        let (program, mut apps) = (
            std::env::current_exe().unwrap().with_file_name("app"),
            Vec::new(),
        );
        for _ in 0..3 {
            let mut command = Command::new(&program);
            command.env("RELEASE", "1").env("PATIENCE_MS", "3000");
            command.env("DOWNSTREAM_TTL_MS", DOWNSTREAM_TTL.as_millis().to_string());
            let own = (store == Store::Postgres).then_some(&servers.app_url);
            command.envs(
                database
                    .map(|database| &database.app_url)
                    .or(own)
                    .map(|url| ("DATABASE_URL", url)),
            );
            apps.push(App::start(command, &servers.app_url, &ledger).await);
        }
        Self {
            ledger,
            servers,
            weather,
            faults: BTreeMap::new(),
            apps,
            store,
            trap,
            seed,
            rng: Rng::with_seed(seed),
        }
    }

    pub fn clients(&self) -> Vec<Client> {
        self.apps.iter().map(|app| app.client.clone()).collect()
    }

    /// How many faults the processes and the store have had.
    pub fn injected(&self) -> usize {
        self.faults.values().sum()
    }

    pub fn print(&self, started: Instant, intents: usize, disconnects: usize) {
        println!(
            "store                   {:?}, seed {}, {} s",
            self.store,
            self.seed,
            started.elapsed().as_secs()
        );
        println!("intents                 {intents}");
        println!("faults injected         {}", disconnects + self.injected());
        println!("  {:<34}{disconnects}", "Disconnect");
        for (fault, count) in &self.faults {
            println!("  {fault:<34}{count}");
        }
    }

    /// The records whose outcome a process could not store at once, if it was killed afterwards.
    pub fn pending_in_killed_processes(&self) -> HashSet<RecordId> {
        let lines = self.apps.iter().flat_map(|app| app.last_words.lines());
        let id = |line: &str| {
            line.split_once("retrying in the background record_id=")?
                .1
                .get(..32)?
                .parse()
                .ok()
        };
        lines.filter_map(id).collect()
    }

    /// Injects faults until `work` is done. They come in shuffled rounds, so a short run has each
    /// kind.
    ///
    /// The first round starts with the changes of topology, and `may_end` is set once they are
    /// over.
    pub async fn disturb<T>(&mut self, may_end: &AtomicBool, work: impl Future<Output = T>) -> T {
        let mut round = vec![Fault::Kill, Fault::Pause];
        let points: &[_] = match self.store {
            Store::StepIn => &[Point::BeforeSteps, Point::Charged, Point::BeforeCommit],
            store if store.is_sql() => &POINTS,
            _ => &POINTS[..2],
        };
        round.extend(points.iter().copied().map(Fault::KillAt));
        if !matches!(self.store, Store::StepIn | Store::SentinelWithoutReplicas) {
            round.extend(CHECKOUT_KILLS.map(Point::Checkout).map(Fault::KillAt));
        }
        round.extend(self.servers.faults().iter().copied().map(Fault::Store));
        let result = tokio::sync::OnceCell::new();
        let faults = async {
            let mut outage = Duration::ZERO;
            while !result.initialized() {
                self.rng.shuffle(&mut round);
                if self.faults.is_empty() {
                    round.sort_by_key(|fault| !fault.changes_topology());
                }
                for fault in &round {
                    may_end.fetch_or(!fault.changes_topology(), Relaxed);
                    sleep(Duration::from_millis(self.rng.u64(100..700))).await;
                    if result.initialized() {
                        break;
                    }
                    let since = Instant::now();
                    if self.inject(*fault).await.is_some() {
                        *self.faults.entry(fault.name()).or_default() += 1;
                    }
                    if fault.changes_topology() {
                        outage += since.elapsed();
                    }
                    self.revive().await;
                }
                // Failovers take longer as the store fills, and would leave the clients no time.
                let until = Instant::now() + std::mem::take(&mut outage);
                while Instant::now() < until && !result.initialized() {
                    sleep(Duration::from_millis(100)).await;
                }
            }
        };
        tokio::join!(result.get_or_init(|| work), faults);
        result.into_inner().unwrap()
    }

    async fn inject(&mut self, fault: Fault) -> Option<()> {
        let app = self.rng.usize(..self.apps.len());
        match fault {
            Fault::Kill => self.apps[app].crash(),
            Fault::KillAt(point) => {
                let (caught, catch) = oneshot::channel();
                *self.trap.lock().unwrap() = Some((point, caught));
                let (process, _held) = tokio::time::timeout(Duration::from_secs(2), catch)
                    .await
                    .ok()?
                    .ok()?;
                self.apps
                    .iter_mut()
                    .find(|app| app.process.id() == process)?
                    .crash();
            }
            // On either side of the lease, which is a second.
            Fault::Pause => {
                self.apps[app].process.signal(Signal::STOP);
                sleep(Duration::from_millis(self.rng.u64(500..2000))).await;
                self.apps[app].process.signal(Signal::CONT);
            }
            Fault::Store(fault) => self.servers.inject(fault, &mut self.rng).await,
        }
        Some(())
    }

    /// An application that starts while its store is away exits, and is started again.
    async fn revive(&mut self) {
        for app in &mut self.apps {
            until("an application is back", async || {
                if app.process.has_exited() {
                    app.crash();
                }
                tokio::net::TcpStream::connect(("127.0.0.1", app.client.port))
                    .await
                    .is_ok()
            })
            .await;
        }
    }
}
