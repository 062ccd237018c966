//! The store under test, and what is done to it.

use std::time::Duration;

use fastrand::Rng;
use idem_tests::{
    Backend, Cluster, Dynalite, Kind, Postgres, Proxy, Redis, Sentinels, Setup, until,
};
use tokio::time::sleep;

/// Each write is in the kernel's hands before its reply, so `kill -9` of a server loses none.
const KEEPS_WRITES: Setup = Setup {
    config: "appendonly yes\nappendfsync no",
    ..Setup::PLAIN
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Store {
    Redis,
    Sentinel,
    /// It must fail: it shows that the soak finds what waiting for replicas prevents
    SentinelWithoutReplicas,
    /// That same group, for a handler that writes to Postgres with `step_in`
    StepIn,
    Cluster,
    Postgres,
    Sqlite,
    Dynamodb,
}

impl Store {
    pub fn is_sql(self) -> bool {
        matches!(self, Self::Postgres | Self::Sqlite)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StoreFault {
    CutStoreConnections,
    LoseStoreReplies,
    RestartStore,
    /// An outage of a service whose servers never stop. A request in flight is applied whole, or
    /// not at all.
    RefuseStoreConnections,
    PlannedFailover,
    /// Cuts replication, lets the primary run on, and sends it `kill -9`.
    KillPrimaryAheadOfReplicas,
    Reshard,
    /// `FLUSHALL`, once clients are getting through.
    Flush,
}

impl StoreFault {
    pub fn changes_topology(self) -> bool {
        matches!(
            self,
            Self::PlannedFailover | Self::KillPrimaryAheadOfReplicas | Self::Reshard | Self::Flush
        )
    }
}

enum Running {
    Redis(Box<Redis>),
    Sentinel {
        group: Sentinels,
        _fronts: Vec<Proxy>,
    },
    Cluster(Cluster),
    Postgres(Box<Postgres>),
    Sqlite {
        _file: Backend,
    },
    Dynalite {
        _server: Box<Dynalite>,
    },
}

pub struct Servers {
    /// For the soak's own use.
    pub url: String,
    /// The way that the applications take.
    pub app_url: String,
    /// The application's own, if that is not the store.
    pub database: Option<Database>,
    proxies: Vec<Proxy>,
    running: Running,
}

pub struct Database {
    pub url: String,
    pub app_url: String,
    _server: Postgres,
}

impl Servers {
    pub async fn start(store: Store) -> Self {
        match store {
            Store::Redis => {
                let redis = Redis::start("appendonly yes\nappendfsync always").await;
                Self::behind_proxy(redis.url(), redis.port, Running::Redis(redis.into())).await
            }
            Store::Postgres => {
                let postgres = Postgres::start(&["fsync=on", "max_connections=200"]).await;
                Self::behind_proxy(
                    postgres.url(),
                    postgres.port,
                    Running::Postgres(postgres.into()),
                )
                .await
            }
            Store::Sqlite => {
                let file = Backend::start(Kind::Sqlite).await;
                let (url, app_url) = (file.url.clone(), file.url.clone());
                Self {
                    url,
                    app_url,
                    database: None,
                    proxies: Vec::new(),
                    running: Running::Sqlite { _file: file },
                }
            }
            Store::Dynamodb => {
                let dynalite = Dynalite::start(&[]).await;
                let (url, port) = (dynalite.url(), dynalite.port);
                Self::behind_proxy(
                    url,
                    port,
                    Running::Dynalite {
                        _server: dynalite.into(),
                    },
                )
                .await
            }
            Store::Sentinel => Self::sentinel("").await,
            Store::SentinelWithoutReplicas => Self::sentinel("&replicas=0").await,
            Store::StepIn => {
                let (mut servers, postgres) = (
                    Self::sentinel("&replicas=0").await,
                    Postgres::start(&[]).await,
                );
                let (proxy, app_url) = postgres.proxied().await;
                servers.proxies.push(proxy);
                servers.database = Some(Database {
                    url: postgres.url(),
                    app_url,
                    _server: postgres,
                });
                servers
            }
            Store::Cluster => {
                let cluster = Cluster::replicated(KEEPS_WRITES).await;
                let (url, app_url) = (cluster.url(), format!("{}?replicas=1", cluster.url()));
                Self {
                    url,
                    app_url,
                    database: None,
                    proxies: Vec::new(),
                    running: Running::Cluster(cluster),
                }
            }
        }
    }

    async fn behind_proxy(url: String, port: u16, running: Running) -> Self {
        let proxy = Proxy::to(port).await;
        let app_url = url.replace(&port.to_string(), &proxy.port.to_string());
        Self {
            url,
            app_url,
            database: None,
            proxies: vec![proxy],
            running,
        }
    }

    /// The applications hear the sentinels through proxies that name a proxy for each server.
    async fn sentinel(query: &str) -> Self {
        let group = Sentinels::start(KEEPS_WRITES, 2).await;
        group.hurry().await;
        let (mut proxies, mut fronts) = (Vec::new(), Vec::new());
        for server in &group.servers {
            proxies.push(Proxy::to(server.port).await);
        }
        for sentinel in &group.sentinels {
            let front = Proxy::to(sentinel.port).await;
            for (server, proxy) in group.servers.iter().zip(&proxies) {
                front.rewrite(
                    format!("\n{}\r", server.port),
                    format!("\n{}\r", proxy.port),
                );
            }
            fronts.push(front);
        }
        let app_url = Sentinels::url_for(fronts.iter().map(|front| front.port)) + query;
        Self {
            url: group.url(),
            app_url,
            database: None,
            proxies,
            running: Running::Sentinel {
                group,
                _fronts: fronts,
            },
        }
    }

    pub fn faults(&self) -> &'static [StoreFault] {
        use StoreFault::{
            CutStoreConnections, Flush, KillPrimaryAheadOfReplicas, LoseStoreReplies,
            PlannedFailover, RefuseStoreConnections, Reshard, RestartStore,
        };
        match self.running {
            Running::Redis(_) | Running::Postgres(_) => {
                &[CutStoreConnections, LoseStoreReplies, RestartStore]
            }
            // Killed in the middle of a write, the emulator can lose an item from its index, which
            // DynamoDB never does.
            Running::Dynalite { .. } => &[
                CutStoreConnections,
                LoseStoreReplies,
                RefuseStoreConnections,
            ],
            Running::Sentinel { .. } if self.database.is_some() => &[
                CutStoreConnections,
                LoseStoreReplies,
                RestartStore,
                PlannedFailover,
                KillPrimaryAheadOfReplicas,
                Flush,
            ],
            Running::Sentinel { .. } => &[
                CutStoreConnections,
                LoseStoreReplies,
                RestartStore,
                PlannedFailover,
                KillPrimaryAheadOfReplicas,
            ],
            Running::Cluster(_) => &[
                CutStoreConnections,
                PlannedFailover,
                KillPrimaryAheadOfReplicas,
                Reshard,
            ],
            Running::Sqlite { .. } => &[],
        }
    }

    /// Returns once the store is whole again.
    pub async fn inject(&mut self, fault: StoreFault, rng: &mut Rng) {
        match (&mut self.running, fault) {
            (Running::Cluster(cluster), _) => disturb_cluster(cluster, fault, rng).await,
            (_, StoreFault::CutStoreConnections) => self.proxies.iter().for_each(Proxy::cut),
            (_, StoreFault::LoseStoreReplies) => {
                self.proxies
                    .iter()
                    .for_each(|proxy| proxy.lose_replies(true));
                sleep(Duration::from_millis(rng.u64(1..100))).await;
                self.proxies
                    .iter()
                    .for_each(|proxy| proxy.lose_replies(false));
            }
            (Running::Sentinel { group, .. }, _) => disturb_group(group, fault, rng).await,
            (Running::Redis(redis), _) => redis.restart().await,
            (Running::Postgres(postgres), _) => postgres.restart().await,
            // On either side of the lease, which is a second.
            (Running::Dynalite { .. }, _) => {
                self.proxies[0]
                    .refuse_for(Duration::from_millis(rng.u64(500..1500)))
                    .await;
            }
            (Running::Sqlite { .. }, _) => unreachable!("a file has no faults"),
        }
    }
}

async fn disturb_group(group: &mut Sentinels, fault: StoreFault, rng: &mut Rng) {
    let primary = group.settles().await;
    match fault {
        StoreFault::PlannedFailover => {
            group.fail_over(rng.usize(..3)).await;
            group.primary_other_than(Some(primary)).await;
        }
        StoreFault::KillPrimaryAheadOfReplicas => {
            let replicas: Vec<_> = (0..3).filter(|server| *server != primary).collect();
            for replica in &replicas {
                group.servers[*replica].cut_replication().await;
                sleep(Duration::from_millis(rng.u64(50..700))).await;
            }
            group.servers[primary].process.stop();
            for replica in &replicas {
                group.servers[*replica].mend_replication().await;
            }
            group.primary_other_than(Some(primary)).await;
            group.servers[primary].restart().await;
        }
        StoreFault::Flush => {
            let size = async || group.servers[primary].run::<usize>("DBSIZE").await;
            let before = size().await;
            let busy = until("keys are new", async || size().await.abs_diff(before) > 100);
            // The clients may all have finished.
            _ = tokio::time::timeout(Duration::from_secs(10), busy).await;
            group.servers[primary].run::<()>("FLUSHALL").await;
        }
        _ => group.servers[primary].restart().await,
    }
    group.settles().await;
}

async fn disturb_cluster(cluster: &mut Cluster, fault: StoreFault, rng: &mut Rng) {
    let mut pairs = cluster.pairs().await;
    rng.shuffle(&mut pairs);
    let (primary, replica) = pairs[0];
    match fault {
        StoreFault::PlannedFailover => {
            // A replica gives up after five seconds if it cannot catch up or gets no votes.
            until("the replica takes over", async || {
                _ = cluster.0[replica]
                    .try_run::<()>(redis::cmd("CLUSTER").arg("FAILOVER"))
                    .await;
                sleep(Duration::from_millis(500)).await;
                cluster.0[replica].info("role").await.as_deref() == Some("master")
            })
            .await;
        }
        StoreFault::KillPrimaryAheadOfReplicas => {
            cluster.0[replica].cut_replication().await;
            sleep(Duration::from_millis(rng.u64(100..1400))).await;
            cluster.0[primary].process.stop();
            cluster.0[replica].mend_replication().await;
            cluster.0[replica]
                .reports("INFO replication", "role:master")
                .await;
            cluster.0[primary].restart().await;
        }
        StoreFault::Reshard => {
            cluster
                .reshard(rng.usize(50..200), primary, pairs[1].0)
                .await;
        }
        _ => cluster.0[primary].run("CLIENT KILL TYPE normal").await,
    }
    cluster.settles(3).await;
}
