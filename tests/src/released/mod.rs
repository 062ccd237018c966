//! What the recorder of a release's fixtures shares with the tests that load them.

mod fixture;

use std::{path::Path, process::Command};

pub use self::fixture::{Fixture, Part, Program, Release, now_ms};
use crate::{Backend, Call, Client, Kind, Process, Reply, eventually, free_port, shop::sql};

/// An empty store in which today's code has made no table, and a database for `step_in`.
pub struct Site {
    pub kind: Kind,
    pub store: String,
    /// On Postgres if the store is, and otherwise on SQLite.
    pub database: String,
    _folder: tempfile::TempDir,
}

impl Site {
    pub async fn on(backend: &Backend) -> Self {
        let folder = tempfile::TempDir::new().unwrap();
        let file = |name: &str| format!("sqlite://{}/{name}.db", folder.path().display());
        let (store, database) = match backend.kind {
            Kind::Redis => {
                redis::cmd("FLUSHALL")
                    .exec(&mut redis_at(&backend.url))
                    .unwrap();
                (backend.url.clone(), file("shop"))
            }
            Kind::Postgres => (
                new_database(&backend.url).await,
                new_database(&backend.url).await,
            ),
            Kind::Sqlite => (file("store"), file("shop")),
            Kind::Memory | Kind::DynamoDb => panic!("{:?} has no fixtures", backend.kind),
        };
        Self {
            kind: backend.kind,
            store,
            database,
            _folder: folder,
        }
    }

    /// It makes a file that is missing.
    pub fn url_of(&self, part: Part) -> String {
        let url = match part {
            Part::Store => self.store.clone(),
            Part::Leases => format!("{}-leases", self.store),
            Part::Database => self.database.clone(),
        };
        if url.starts_with("sqlite:") {
            url + "?mode=rwc"
        } else {
            url
        }
    }
}

async fn new_database(url: &str) -> String {
    let name = format!("shop_{}", fastrand::u64(..));
    sql(url, &format!("CREATE DATABASE {name}")).await;
    format!("{}{name}", url.strip_suffix("postgres").unwrap())
}

pub fn redis_at(url: &str) -> redis::Connection {
    redis::Client::open(url).unwrap().get_connection().unwrap()
}

/// A process of one of the applications in `tests/released`.
pub struct App {
    pub client: Client,
    pub process: Process,
}

pub type Route = fn(&App, &str) -> Call;

impl App {
    pub fn command(program: impl AsRef<Path>, site: &Site) -> Command {
        let mut command = Command::new(program.as_ref());
        command
            .env("IDEM_URL", &site.store)
            .env("DATABASE_URL", &site.database);
        command
    }

    pub async fn start(command: &mut Command) -> Self {
        let port = free_port();
        let process = Process::spawn(command.env("PORT", port.to_string()))
            .listening(port)
            .await;
        Self {
            client: Client::new(port),
            process,
        }
    }

    /// The neighbour's plain handler.
    pub fn pay(&self, key: &str) -> Call {
        self.client
            .post("/pay/alice?a=1&b=2", key)
            .json(r#"{"sku":"mug","cents":1400}"#)
    }

    /// The neighbour's handler with a step and the transaction.
    pub fn order(&self, key: &str) -> Call {
        self.client.post("/order", key)
    }

    /// The one handler of the resumer, or of the undoer.
    pub fn check_out(&self, key: &str) -> Call {
        self.client.post(&format!("/order/{key}"), key)
    }

    pub async fn settled(&self, route: Route, key: &str) -> Reply {
        eventually("the key is no longer in progress", async || {
            Some(route(self, key).await).filter(|reply| reply.status != 409)
        })
        .await
    }

    /// What it has printed after this word, line by line.
    pub fn printed(&self, word: &str) -> Vec<String> {
        let output = self.process.output();
        output
            .lines()
            .filter_map(|line| Some(line.strip_prefix(word)?.strip_prefix(' ')?.into()))
            .collect()
    }
}
