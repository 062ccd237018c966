//! The stores' servers.

mod cluster;
pub(crate) mod dynalite;
#[cfg(feature = "databases")]
mod mariadb;
#[cfg(feature = "databases")]
mod mysql;
mod postgres;
mod redis;
mod sentinels;
mod tls;

use std::path::{Path, PathBuf};

use idem_runtime::{
    Builder, Idempotency,
    store::{self, AnyStore},
};
use tempfile::TempDir;

pub use self::{
    cluster::Cluster,
    dynalite::Dynalite,
    postgres::{PgBouncer, Postgres},
    redis::{Flavour, Redis, Setup},
    sentinels::Sentinels,
    tls::Certificates,
};
#[cfg(feature = "databases")]
pub use self::{mariadb::MariaDb, mysql::MySql};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Memory,
    Redis,
    Postgres,
    Sqlite,
    DynamoDb,
}

impl Kind {
    pub fn is_sql(self) -> bool {
        matches!(self, Self::Postgres | Self::Sqlite)
    }
}

/// Where `tests/run` installs a server that Debian lacks.
pub fn installed(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../target/servers")
        .join(path)
}

/// Opens any test server's URL. That of a [`Dynalite`] ends in its port, which idem itself takes
/// only from the environment.
pub async fn connect(url: &str) -> AnyStore {
    #[cfg(feature = "dynamodb")]
    if let Some((table, port)) = dynalite::table_and_port(url) {
        let client = crate::aws::dynamodb::client(port);
        return AnyStore::new(
            store::DynamoDbStore::from_client(&client, table)
                .await
                .unwrap(),
        );
    }
    store::connect(url).await.unwrap()
}

/// What another process needs to open that URL.
pub fn store_env(url: &str) -> Vec<(&'static str, String)> {
    match dynalite::table_and_port(url) {
        None => vec![("IDEM_URL", url.into())],
        Some((table, port)) => [
            vec![("IDEM_URL", format!("dynamodb://{table}"))],
            crate::aws::env(port),
        ]
        .concat(),
    }
}

/// A store of any kind, with its server if it has one.
pub struct Backend {
    pub kind: Kind,
    pub url: String,
    /// For the memory store, the only way in.
    pub store: AnyStore,
    _server: Box<dyn Send + Sync>,
}

impl Backend {
    pub async fn start(kind: Kind) -> Self {
        let (url, server): (_, Box<dyn Send + Sync>) = match kind {
            Kind::Memory => ("memory:".into(), Box::new(())),
            Kind::Redis => {
                let redis = Redis::start("").await;
                (redis.url(), Box::new(redis))
            }
            Kind::Postgres => {
                let postgres = Postgres::start(&[]).await;
                (postgres.url(), Box::new(postgres))
            }
            Kind::Sqlite => {
                let folder = TempDir::new().unwrap();
                (
                    format!("sqlite://{}/idem.db", folder.path().display()),
                    Box::new(folder),
                )
            }
            Kind::DynamoDb => {
                let dynalite = Dynalite::start(&[]).await;
                (dynalite.url(), Box::new(dynalite))
            }
        };
        Self {
            kind,
            store: connect(&url).await,
            url,
            _server: server,
        }
    }

    /// With a deadline that a busy machine does not miss.
    pub fn builder(&self) -> Builder {
        Idempotency::builder(self.store.clone()).store_deadline(std::time::Duration::from_secs(20))
    }

    /// Each call gives an instance that shares nothing with the others but the store.
    pub fn idem(&self) -> Idempotency {
        self.builder().build()
    }
}
