//! The processes under test, and what is done to them.

use std::{
    collections::{BTreeMap, HashSet},
    process::Command,
    sync::{Arc, Mutex},
    time::Duration,
};

use fastrand::Rng;
use idem_runtime::RecordId;
use idem_tests::{
    Backend, Client, Kind, Postgres, Proxy, Redis, Signal,
    shop::{App, Ledger, ORDERS, POINTS, Point, sql},
    until,
};
use tokio::{sync::oneshot, time::sleep};

#[derive(Debug, Clone, Copy)]
enum Fault {
    Kill,
    /// Holds the next handler that reaches this point, and kills its process there.
    KillAt(Point),
    Pause,
    CutStoreConnections,
    LoseStoreReplies,
    RestartStore,
}

enum Server {
    Redis(Redis),
    Postgres(Postgres),
    Sqlite { _file: Backend },
}

/// Told which process has reached a point, along with the means to let it go.
type Trap = Arc<Mutex<Option<(Point, oneshot::Sender<(u32, oneshot::Sender<()>)>)>>>;

pub struct Rig {
    pub ledger: Ledger,
    pub store_url: String,
    pub faults: BTreeMap<String, usize>,
    apps: Vec<App>,
    proxy: Option<Proxy>,
    server: Server,
    trap: Trap,
    rng: Rng,
}

impl Rig {
    pub async fn start(kind: Kind, seed: u64) -> Self {
        let (store_url, port, server) = match kind {
            Kind::Redis => {
                let redis = Redis::start("appendonly yes\nappendfsync always").await;
                (redis.url(), Some(redis.port), Server::Redis(redis))
            }
            Kind::Postgres => {
                let postgres = Postgres::start(&["fsync=on", "max_connections=200"]).await;
                (postgres.url(), Some(postgres.port), Server::Postgres(postgres))
            }
            _ => {
                let file = Backend::start(Kind::Sqlite).await;
                (file.url.clone(), None, Server::Sqlite { _file: file })
            }
        };
        if kind != Kind::Redis {
            sql(&store_url, ORDERS).await;
        }
        let (mut proxy, mut app_url) = (None, store_url.clone());
        if let Some(port) = port {
            app_url =
                store_url.replace(&port.to_string(), &proxy.insert(Proxy::to(port).await).port.to_string());
        }

        let (trap, declines) = (Trap::default(), Arc::new(Mutex::new(Rng::with_seed(seed))));
        let set = trap.clone();
        let ledger = Ledger::start(move |event| {
            let sprung = set.lock().unwrap().take_if(|(point, _)| *point == event.point);
            // Under `refuse`, a handler may report a retryable failure only before its effect.
            let may_fail = kind != Kind::Redis || event.point == Point::BeforeSteps;
            let fails = may_fail && declines.lock().unwrap().u8(..100) == 0;
            Box::pin(async move {
                if let Some((_, caught)) = sprung {
                    let (release, released) = oneshot::channel();
                    _ = caught.send((event.process, release));
                    _ = released.await;
                }
                !fails
            })
        })
        .await;

        let (program, mut apps) = (std::env::current_exe().unwrap().with_file_name("app"), Vec::new());
        for _ in 0..3 {
            apps.push(App::start(Command::new(&program), &app_url, &ledger).await);
        }
        Self {
            ledger,
            store_url,
            faults: BTreeMap::new(),
            apps,
            proxy,
            server,
            trap,
            rng: Rng::with_seed(seed),
        }
    }

    pub fn clients(&self) -> Vec<Client> {
        self.apps.iter().map(|app| app.client.clone()).collect()
    }

    /// The records whose outcome a process could not store at once, if it was killed afterwards.
    pub fn pending_in_killed_processes(&self) -> HashSet<RecordId> {
        let lines = self.apps.iter().flat_map(|app| app.last_words.lines());
        let id =
            |line: &str| line.split_once("retrying in the background record_id=")?.1.get(..32)?.parse().ok();
        lines.filter_map(id).collect()
    }

    /// Injects faults until `work` is done. They come in shuffled rounds, so a short run has each kind.
    pub async fn disturb<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut round = vec![Fault::Kill, Fault::Pause];
        let points = if matches!(self.server, Server::Redis(_)) { &POINTS[..2] } else { &POINTS };
        round.extend(points.iter().copied().map(Fault::KillAt));
        if self.proxy.is_some() {
            round.extend([Fault::CutStoreConnections, Fault::LoseStoreReplies, Fault::RestartStore]);
        }
        let result = tokio::sync::OnceCell::new();
        let faults = async {
            while !result.initialized() {
                self.rng.shuffle(&mut round);
                for fault in round.iter().take_while(|_| !result.initialized()) {
                    sleep(Duration::from_millis(self.rng.u64(100..700))).await;
                    if self.inject(*fault).await.is_some() {
                        *self.faults.entry(format!("{fault:?}")).or_default() += 1;
                    }
                    self.revive().await;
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
                let (process, _held) =
                    tokio::time::timeout(Duration::from_secs(2), catch).await.ok()?.ok()?;
                self.apps.iter_mut().find(|app| app.process.id() == process)?.crash();
            }
            // On either side of the lease, which is a second.
            Fault::Pause => {
                self.apps[app].process.signal(Signal::STOP);
                sleep(Duration::from_millis(self.rng.u64(500..2000))).await;
                self.apps[app].process.signal(Signal::CONT);
            }
            Fault::CutStoreConnections => self.proxy.as_ref()?.cut(),
            Fault::LoseStoreReplies => {
                self.proxy.as_ref()?.lose_replies(true);
                sleep(Duration::from_millis(self.rng.u64(1..100))).await;
                self.proxy.as_ref()?.lose_replies(false);
            }
            Fault::RestartStore => match &mut self.server {
                Server::Redis(redis) => redis.restart().await,
                Server::Postgres(postgres) => postgres.restart().await,
                Server::Sqlite { .. } => return None,
            },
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
                tokio::net::TcpStream::connect(("127.0.0.1", app.client.port)).await.is_ok()
            })
            .await;
        }
    }
}
