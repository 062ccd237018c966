use std::process::Command;

use futures_util::future::join_all;
use redis::{FromRedisValue, RedisResult};
use tempfile::TempDir;

use crate::{Certificates, Process, free_port, until};

pub struct Redis {
    /// Always plain and without a password, for the test's own commands.
    pub port: u16,
    /// Where it also speaks TLS, if it was given certificates.
    pub tls_port: u16,
    pub process: Process,
    command: Command,
    _folder: TempDir,
}

impl Redis {
    /// `config` is lines of a `redis.conf`.
    pub async fn start(config: &str) -> Self {
        Self::launch(config, None, &[]).await
    }

    pub async fn start_with_tls(config: &str, certificates: &Certificates) -> Self {
        Self::launch(config, Some(certificates), &[]).await
    }

    async fn launch(config: &str, tls: Option<&Certificates>, args: &[&str]) -> Self {
        let (folder, port, tls_port) = (TempDir::new().unwrap(), free_port(), free_port());
        let tls = tls.map(|tls| tls.redis_config(tls_port)).unwrap_or_default();
        let (file, saving) = (
            folder.path().join("redis.conf"),
            if args.is_empty() { "save \"\"\nrepl-diskless-sync-delay 0" } else { "" },
        );
        std::fs::write(&file, format!("bind 127.0.0.1\nport {port}\n{saving}\n{tls}\n{config}\n")).unwrap();
        let mut command = Command::new("redis-server");
        command.arg(file).args(args).current_dir(folder.path());
        Self {
            port,
            tls_port,
            process: Process::spawn(&mut command).listening(port).await,
            command,
            _folder: folder,
        }
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Kills it, if it is running, and starts it on the same port and files.
    pub async fn restart(&mut self) {
        self.process.stop();
        self.process = Process::spawn(&mut self.command).listening(self.port).await;
        until("Redis has loaded its files", async || self.try_run::<()>(&redis::cmd("PING")).await.is_ok())
            .await;
    }

    pub async fn try_run<T: FromRedisValue>(&self, command: &redis::Cmd) -> RedisResult<T> {
        let config =
            redis::AsyncConnectionConfig::new().set_response_timeout(None).set_connection_timeout(None);
        let client = redis::Client::open(self.url())?;
        command.query_async(&mut client.get_multiplexed_async_connection_with_config(&config).await?).await
    }

    /// Runs a command whose arguments hold no spaces.
    pub async fn run<T: FromRedisValue>(&self, command: &str) -> T {
        let words: Vec<_> = command.split(' ').collect();
        self.try_run(redis::Cmd::new().arg(words)).await.unwrap_or_else(|error| panic!("{command}: {error}"))
    }

    pub async fn reports(&self, command: &str, text: &str) {
        until(&format!("{command} has {text}"), async || self.run::<String>(command).await.contains(text))
            .await;
    }

    /// Waits until its replica has every write so far.
    pub async fn is_replicated(&self) {
        self.reports("INFO replication", "state=online").await;
        let offset = async |name: &str| -> Option<u64> {
            let info: String = self.run("INFO replication").await;
            info.split(name).nth(1)?.split([',', '\r']).next()?.parse().ok()
        };
        let written = offset("master_repl_offset:").await;
        until("the replica catches up", async || offset(",offset=").await >= written).await;
    }
}

/// Three primaries, and then a replica of the first.
pub struct Cluster(pub Vec<Redis>);

impl Cluster {
    pub async fn start(tls: Option<&Certificates>) -> Self {
        let node = async |_| {
            let bus = free_port();
            let secure = if tls.is_some() { "tls-cluster yes\ntls-replication yes" } else { "" };
            let config =
                format!("cluster-enabled yes\ncluster-port {bus}\ncluster-node-timeout 2000\n{secure}");
            (Redis::launch(&config, tls, &[]).await, bus)
        };
        let (nodes, buses): (Vec<_>, Vec<_>) = join_all((0..4).map(node)).await.into_iter().unzip();
        for (index, (node, slots)) in nodes.iter().zip(["0 5460", "5461 10922", "10923 16383"]).enumerate() {
            node.run::<()>(&format!("CLUSTER ADDSLOTSRANGE {slots}")).await;
            node.run::<()>(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1)).await;
        }
        for (node, bus) in nodes.iter().zip(buses).skip(1) {
            let port = if tls.is_some() { node.tls_port } else { node.port };
            nodes[0].run::<()>(&format!("CLUSTER MEET 127.0.0.1 {port} {bus}")).await;
        }
        for node in &nodes {
            node.reports("CLUSTER INFO", "cluster_state:ok").await;
        }
        nodes[3]
            .run::<()>(&format!("CLUSTER REPLICATE {}", nodes[0].run::<String>("CLUSTER MYID").await))
            .await;
        for node in &nodes {
            node.reports("CLUSTER NODES", "slave").await;
        }
        Self(nodes)
    }

    pub fn url(&self) -> String {
        format!("redis+cluster://127.0.0.1:{},127.0.0.1:{}", self.0[0].port, self.0[1].port)
    }

    /// Moves one slot and its keys, as `redis-cli --cluster reshard` does.
    pub async fn move_slot(&self, slot: u16, from: usize, to: usize) {
        let (source, target) = (&self.0[from], &self.0[to]);
        let (source_id, target_id) =
            (source.run::<String>("CLUSTER MYID").await, target.run::<String>("CLUSTER MYID").await);
        target.run::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {source_id}")).await;
        source.run::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {target_id}")).await;
        for key in source.run::<Vec<String>>(&format!("CLUSTER GETKEYSINSLOT {slot} 1000")).await {
            source.run::<()>(&format!("MIGRATE 127.0.0.1 {} {key} 0 5000", target.port)).await;
        }
        for node in [target, source] {
            node.run::<()>(&format!("CLUSTER SETSLOT {slot} NODE {target_id}")).await;
        }
    }
}

/// A primary called `shop`, its replica, and three sentinels.
pub struct Sentinels {
    pub primary: Redis,
    pub replica: Redis,
    pub sentinels: Vec<Redis>,
}

impl Sentinels {
    pub async fn start(tls: Option<&Certificates>) -> Self {
        let primary = Redis::launch("", tls, &[]).await;
        let (port, secure) =
            if tls.is_some() { (primary.tls_port, "tls-replication yes") } else { (primary.port, "") };
        let replica = Redis::launch(&format!("{secure}\nreplicaof 127.0.0.1 {port}"), tls, &[]).await;
        primary.is_replicated().await;
        let config = format!(
            "{secure}\nsentinel monitor shop 127.0.0.1 {port} 2\nsentinel down-after-milliseconds shop 2000\n\
             sentinel failover-timeout shop 4000\nuser watcher on >eyes +@all"
        );
        let sentinels = join_all((0..3).map(|_| Redis::launch(&config, tls, &["--sentinel"]))).await;
        for sentinel in &sentinels {
            sentinel.reports("INFO sentinel", "slaves=1,sentinels=3").await;
        }
        Self { primary, replica, sentinels }
    }

    pub fn url(&self) -> String {
        let hosts: Vec<_> =
            self.sentinels.iter().map(|sentinel| format!("127.0.0.1:{}", sentinel.port)).collect();
        format!("redis+sentinel://{}/shop?sentinel_username=watcher&sentinel_password=eyes", hosts.join(","))
    }
}
