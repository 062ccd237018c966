//! Real servers, faults and processes for idem's tests. Everything listens on loopback only.

#![expect(
    clippy::missing_panics_doc,
    clippy::missing_errors_doc,
    clippy::must_use_candidate,
    clippy::return_self_not_must_use,
    reason = "a harness fails by panicking"
)]

pub mod aws;
mod browser;
mod client;
mod faulty;
mod load;
mod logs;
mod probe;
mod process;
mod proxy;
pub mod released;
mod servers;
pub mod shop;

use std::time::{Duration, Instant};

#[cfg(feature = "databases")]
pub use self::servers::{MariaDb, MySql};
pub use self::{
    browser::Browser,
    client::{Call, Client, Reply, Server},
    faulty::{Fault, Faulty, Op},
    load::Load,
    logs::Logs,
    probe::Probe,
    process::{Process, Signal, free_port},
    proxy::Proxy,
    servers::{
        Backend, Certificates, Cluster, Dynalite, Flavour, Kind, PgBouncer, Postgres, Redis,
        Sentinels, Setup, connect, installed, store_env,
    },
};

/// Polls until `check` gives something, and fails the test if that takes a minute.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let since = Instant::now();
    loop {
        if let Some(value) = check().await {
            return value;
        }
        assert!(
            since.elapsed() < Duration::from_mins(1),
            "gave up waiting until {what}"
        );
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

pub async fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    eventually(what, async || condition().await.then_some(())).await;
}

/// Makes one test of `async fn name(backend: Backend)` for each kind of store.
#[macro_export]
macro_rules! on_stores {
    (all: $($test:ident),* $(,)?) => { $($crate::on_stores!(@ $test: memory Memory, redis Redis, postgres Postgres, sqlite Sqlite, #[cfg(feature = "dynamodb")] dynamodb DynamoDb);)* };
    (shared: $($test:ident),* $(,)?) => { $($crate::on_stores!(@ $test: redis Redis, postgres Postgres, sqlite Sqlite, #[cfg(feature = "dynamodb")] dynamodb DynamoDb);)* };
    (in_format_1: $($test:ident),* $(,)?) => { $($crate::on_stores!(@ $test: redis Redis, postgres Postgres, sqlite Sqlite);)* };
    (sql: $($test:ident),* $(,)?) => { $($crate::on_stores!(@ $test: postgres Postgres, sqlite Sqlite);)* };
    (@ $test:ident: $($(#[$only:meta])? $name:ident $kind:ident),*) => {
        mod $test {$(
            $(#[$only])?
            #[tokio::test]
            async fn $name() {
                Box::pin(super::$test($crate::Backend::start($crate::Kind::$kind).await)).await;
            }
        )*}
    };
}

/// Compiles the Rust in the manual.
#[cfg(doctest)]
mod manual {
    macro_rules! pages {
        ($($name:ident $path:literal)*) => { $(#[doc = include_str!(concat!("../../", $path))] mod $name {})* };
    }
    pages! {
        readme "README.md"
        package "idem-runtime/README.md"
        tutorial "docs/tutorial.md"
        clients "docs/guides/clients.md"
        databases "docs/guides/databases.md"
        deploys "docs/guides/deploys.md"
        early "docs/guides/early.md"
        encryption "docs/guides/encryption.md"
        failures "docs/guides/failures.md"
        forms "docs/guides/forms.md"
        migrating "docs/guides/migrating.md"
        queues "docs/guides/queues.md"
        resume "docs/guides/resume.md"
        router "docs/guides/router.md"
        settling "docs/guides/settling.md"
        steps "docs/guides/steps.md"
        testing "docs/guides/testing.md"
        undo "docs/guides/undo.md"
        users "docs/guides/users.md"
        webhooks "docs/guides/webhooks.md"
        stores "docs/stores/README.md"
        dynamo_db "docs/stores/dynamodb.md"
        postgres "docs/stores/postgres.md"
    }
}
