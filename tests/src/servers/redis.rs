//! One Redis or Valkey.

use std::{path::PathBuf, process::Command};

use redis::{FromRedisValue, RedisResult};
use tempfile::TempDir;

use crate::{Certificates, Process, free_port, until};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flavour {
    Redis,
    Valkey,
    /// Too old for idem.
    Redis6,
}

impl Flavour {
    fn program(self) -> PathBuf {
        match self {
            Self::Redis => "redis-server".into(),
            Self::Valkey => super::installed("valkey/bin/valkey-server"),
            Self::Redis6 => super::installed("redis-6/bin/redis-server"),
        }
    }
}

/// What each server of a test is started with.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub flavour: Flavour,
    /// Lines of a `redis.conf`.
    pub config: &'a str,
    pub tls: Option<&'a Certificates>,
}

impl Setup<'_> {
    pub const PLAIN: Self = Self {
        flavour: Flavour::Redis,
        config: "",
        tls: None,
    };

    pub fn of(flavour: Flavour) -> Self {
        Self {
            flavour,
            ..Self::PLAIN
        }
    }

    pub async fn start(self) -> Redis {
        self.start_with("").await
    }

    pub async fn start_with(self, more: &str) -> Redis {
        let secure = if self.tls.is_some() {
            "tls-replication yes"
        } else {
            ""
        };
        self.launch(
            &format!(
                "save \"\"\nrepl-diskless-sync-delay 0\n{secure}\n{}\n{more}",
                self.config
            ),
            &[],
        )
        .await
    }

    pub(super) async fn launch(self, config: &str, args: &[&str]) -> Redis {
        let (folder, port, tls_port) = (TempDir::new().unwrap(), free_port(), free_port());
        let tls = self
            .tls
            .map(|tls| tls.redis_config(tls_port))
            .unwrap_or_default();
        let file = folder.path().join("redis.conf");
        std::fs::write(
            &file,
            format!("bind 127.0.0.1\nport {port}\n{tls}\n{config}\n"),
        )
        .unwrap();
        let mut command = Command::new(self.flavour.program());
        command.arg(file).args(args).current_dir(folder.path());
        let process = Process::spawn(&mut command).listening(port).await;
        Redis {
            port,
            tls_port,
            process,
            command,
            _folder: folder,
        }
    }

    /// Where other servers reach `redis`.
    pub(super) fn port_of(self, redis: &Redis) -> u16 {
        if self.tls.is_some() {
            redis.tls_port
        } else {
            redis.port
        }
    }

    /// A primary, and then its replicas.
    pub async fn replicated(self, replicas: usize) -> Vec<Redis> {
        let mut servers = vec![self.start().await];
        for _ in 0..replicas {
            servers.push(
                self.start_with(&format!(
                    "replicaof 127.0.0.1 {}",
                    self.port_of(&servers[0])
                ))
                .await,
            );
        }
        // A Valkey primary calls a replica online before that has loaded its copy, so ask the
        // replica too.
        for replica in &servers[1..] {
            replica
                .reports("INFO replication", "master_link_status:up")
                .await;
        }
        servers[0].is_replicated_to(replicas).await;
        servers
    }
}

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
        Setup {
            config,
            ..Setup::PLAIN
        }
        .start()
        .await
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Kills it, if it is running, and starts it on the same port and files.
    pub async fn restart(&mut self) {
        self.process.stop();
        self.process = Process::spawn(&mut self.command).listening(self.port).await;
        until("Redis has loaded its files", async || {
            self.try_run::<()>(&redis::cmd("PING")).await.is_ok()
        })
        .await;
    }

    pub async fn try_run<T: FromRedisValue>(&self, command: &redis::Cmd) -> RedisResult<T> {
        let config = redis::AsyncConnectionConfig::new()
            .set_response_timeout(None)
            .set_connection_timeout(None);
        let client = redis::Client::open(self.url())?;
        command
            .query_async(
                &mut client
                    .get_multiplexed_async_connection_with_config(&config)
                    .await?,
            )
            .await
    }

    /// Runs a command whose arguments hold no spaces.
    pub async fn run<T: FromRedisValue>(&self, command: &str) -> T {
        let words: Vec<_> = command.split(' ').collect();
        self.try_run(redis::Cmd::new().arg(words))
            .await
            .unwrap_or_else(|error| panic!("{command}: {error}"))
    }

    pub async fn reports(&self, command: &str, text: &str) {
        until(&format!("{command} has {text}"), async || {
            self.run::<String>(command).await.contains(text)
        })
        .await;
    }

    /// A field of INFO, if it has that one and answers.
    pub async fn info(&self, field: &str) -> Option<String> {
        let info: String = self.try_run(redis::cmd("INFO").arg("all")).await.ok()?;
        info.lines()
            .find_map(|line| Some(line.strip_prefix(field)?.strip_prefix(':')?.to_owned()))
    }

    /// Waits until this many replicas have confirmed every write so far.
    pub async fn is_replicated_to(&self, replicas: usize) {
        let number = |text: &str| text.split([',', '\r']).next()?.parse::<u64>().ok();
        let written = number(&self.info("master_repl_offset").await.unwrap());
        until("the replicas catch up", async || {
            let info: String = self.run("INFO replication").await;
            let offsets = info.split("state=online,offset=").skip(1).map(number);
            offsets.filter(|offset| *offset >= written).count() >= replicas
        })
        .await;
    }

    /// Keeps this replica from its primary, while both stay up and answer everybody else.
    pub async fn cut_replication(&self) {
        self.run::<()>("CONFIG SET masterauth wrong").await;
        self.run::<()>("CLIENT KILL TYPE master").await;
    }

    pub async fn mend_replication(&self) {
        self.run::<()>("CONFIG SET masterauth ").await;
    }
}
