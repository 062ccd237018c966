//! What hosted plans have in common: TLS, other names and old versions.

use std::{
    future::ready,
    sync::{Arc, Mutex},
};

use idem_runtime::{
    Idempotency,
    store::{self, RedisStore, Store},
};
use idem_tests::{
    Certificates, Cluster, Flavour, Logs, Probe, Process, Redis, Sentinels, Setup,
    shop::{App, Ledger},
};

use crate::support::{app_binary, buy, id, refusal, serve, unhurried};

#[tokio::test]
async fn tls_reaches_every_topology_and_checks_its_certificates_unless_told_not_to() {
    let (certificates, ledger) = (
        Certificates::generate(),
        Ledger::start(|_| Box::pin(async { true })).await,
    );
    let setup = Setup {
        tls: Some(&certificates),
        ..Setup::PLAIN
    };
    let (redis, cluster, group) = tokio::join!(
        setup.start(),
        Cluster::start(setup),
        Sentinels::start(setup, 1)
    );
    for url in [
        format!("rediss://127.0.0.1:{}", redis.tls_port),
        format!("valkeys://127.0.0.1:{}", cluster.0[1].tls_port),
        format!("rediss+cluster://127.0.0.1:{}", cluster.0[0].tls_port),
        format!(
            "rediss+sentinel://127.0.0.1:{}/shop?replicas=1",
            group.sentinels[0].tls_port
        ),
    ] {
        let untrusted = refusal(&url).await;
        assert!(
            untrusted.contains("UnknownIssuer") && untrusted.contains("#insecure"),
            "{untrusted}"
        );
        buy(
            &serve(
                &unhurried(&format!("{url}#insecure")).await,
                &Probe::default(),
            )
            .await,
            &url,
            "201",
        )
        .await;

        let mut command = app_binary();
        command.env("SSL_CERT_FILE", certificates.file("ca.crt"));
        let app = App::start(command, &url, &ledger).await;
        for key in ["a", "b", "c", "d", "e", "f"].map(|key| format!("{url}{key}")) {
            app.client.retry("/charge/1", &key).await.is("201");
            app.client.retry("/charge/1", &key).await.is("201 replayed");
        }
    }
}

#[tokio::test]
async fn valkey_conforms_and_goes_by_its_name() {
    let valkey = Setup::of(Flavour::Valkey).start().await;
    let url = valkey.url().replace("redis", "valkey");
    store::conformance::run(store::connect(&url).await.unwrap()).await;
    assert!(
        unhurried(&url)
            .await
            .admin()
            .check()
            .await
            .iter()
            .any(|found| found.message.starts_with("Valkey "))
    );
}

#[tokio::test]
async fn on_valkey_an_ending_takes_no_script_unless_it_is_refused_or_the_server_is_full() {
    let (valkey, probe) = (Setup::of(Flavour::Valkey).start().await, Probe::holding());
    let (idem, store) = (
        unhurried(&valkey.url()).await,
        store::connect(&valkey.url()).await.unwrap(),
    );
    let server = serve(&idem, &probe).await;
    let keys = ["plain", "taken over", "full"];
    let [plain, taken_over, full] = keys.map(|key| server.post("/pay", key).spawn());
    probe.started(3).await;
    let claim = async |key| store.read(id(&idem, key)).await.unwrap().unwrap();
    let (first, second) = (claim("plain").await, claim("taken over").await);
    let replace = async |key, old, new| {
        store
            .replace_known(id(&idem, key), old, new, first.remaining)
            .await
            .unwrap()
    };

    valkey.run::<()>("CONFIG RESETSTAT").await;
    assert!(replace("taken over", &second.record, &first.record).await);
    assert!(
        !valkey
            .run::<String>("INFO commandstats")
            .await
            .contains("eval")
    );
    assert!(!replace("taken over", &second.record, &second.record).await);

    valkey.run::<()>("CONFIG SET maxmemory 1").await;
    probe.release_all();
    for reply in [plain, taken_over, full] {
        reply.await.unwrap().is("201");
    }
    server.post("/pay", "full").await.is("201 replayed");
    assert_eq!(claim("taken over").await.record, first.record);
}

#[tokio::test]
async fn redis_6_is_refused_by_its_version() {
    let refusal = refusal(&Setup::of(Flavour::Redis6).start().await.url()).await;
    assert!(
        refusal.contains("Redis 6.2") && refusal.contains("too old"),
        "{refusal}"
    );
}

#[tokio::test]
async fn a_server_that_could_serve_no_first_request_is_refused_with_the_cause() {
    for (config, cause) in [
        ("user default on nopass ~* +@all -set", "'set'"),
        ("user default on nopass ~* +@all -eval", "'eval'"),
        ("user default on nopass ~* +@all -pttl", "script"),
        ("user default on nopass ~other:* +@all", "keys"),
        ("rename-command EVALSHA \"\"", "EVALSHA"),
        ("min-replicas-to-write 1", "Not enough good replicas"),
        ("requirepass secret", "NOAUTH"),
    ] {
        let refusal = refusal(&Redis::start(config).await.url()).await;
        assert!(refusal.contains(cause), "{config}: {refusal}");
    }
}

#[tokio::test]
async fn a_full_server_or_an_unknown_parameter_is_only_a_warning() {
    let (redis, logs) = (Redis::start("maxmemory 1").await, Logs::capture());
    Idempotency::connect(&format!("{}?replica=1", redis.url()))
        .await
        .unwrap();
    logs.assert_has("Redis is full");
    logs.assert_has("a parameter that idem ignores");
}

#[tokio::test]
async fn nodes_that_announce_addresses_are_verified_by_the_name_that_was_given() {
    let (certificates, ledger) = (
        Certificates::naming("DNS:localhost"),
        Ledger::start(|_| Box::pin(async { true })).await,
    );
    let setup = Setup {
        tls: Some(&certificates),
        ..Setup::PLAIN
    };
    let (cluster, group) = tokio::join!(Cluster::start(setup), Sentinels::start(setup, 1));
    let trusting = || {
        let mut command = app_binary();
        command.env("SSL_CERT_FILE", certificates.file("ca.crt"));
        command
    };
    let port = cluster.0[0].tls_port;
    for url in [
        format!("rediss://localhost:{port}"),
        format!(
            "rediss+sentinel://localhost:{}/shop",
            group.sentinels[0].tls_port
        ),
    ] {
        let app = App::start(trusting(), &url, &ledger).await;
        for key in 0..20 {
            app.client
                .retry("/charge/1", &key.to_string())
                .await
                .is("201");
        }
    }
    for node in &cluster.0[..3] {
        assert!(node.run::<u32>("DBSIZE").await > 0);
    }
    let mut unnamed =
        Process::spawn(trusting().env("IDEM_URL", format!("rediss://127.0.0.1:{port}")));
    assert!(!unnamed.succeeds().await);
    let said = unnamed.output();
    assert!(
        said.contains("Connect by a name") && !said.contains("#insecure"),
        "{said}"
    );
}

#[tokio::test]
async fn each_new_connection_asks_for_credentials() {
    let setup = Setup {
        config: "user app on >token-0 ~* +@all",
        ..Setup::PLAIN
    };
    let (redis, cluster) = tokio::join!(
        setup.start(),
        Cluster::shaped(setup, &["0 8000", "8001 16383"], &[])
    );
    for (url, nodes) in [
        (redis.url(), std::slice::from_ref(&redis)),
        (cluster.url(), &cluster.0[..]),
    ] {
        let token = Arc::new(Mutex::new(Ok(0)));
        let current = token.clone();
        let credentials = move || {
            ready(
                current
                    .lock()
                    .unwrap()
                    .map(|token| ("app".to_owned(), format!("token-{token}"))),
            )
        };
        let store = RedisStore::connect_with_credentials(&url, credentials)
            .await
            .unwrap();
        let idem = Idempotency::builder(store)
            .store_deadline(std::time::Duration::from_secs(20))
            .build();
        let (server, logs) = (serve(&idem, &Probe::default()).await, Logs::capture());
        buy(&server, "before", "201").await;

        *token.lock().unwrap() = Err("the identity service is away");
        for node in nodes {
            node.run::<()>("ACL SETUSER app resetpass >token-1").await;
            assert!(node.run::<u32>("CLIENT KILL USER app").await > 0);
        }
        server
            .post("/pay", "during")
            .await
            .is("503 store_unavailable");
        logs.assert_has("the identity service is away");
        *token.lock().unwrap() = Ok(1);
        buy(&server, "after", "201").await;
        assert!(!logs.text().contains("token-"));
    }
}
