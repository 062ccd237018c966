//! What hosted plans have in common: TLS, other names and old versions.

use idem_runtime::{Idempotency, store};
use idem_tests::{
    Certificates, Cluster, Flavour, Logs, Probe, Redis, Sentinels, Setup,
    shop::{App, Ledger},
};

use crate::support::{app_binary, buy, refusal, serve, unhurried};

#[tokio::test]
async fn tls_reaches_every_topology_and_checks_its_certificates_unless_told_not_to() {
    let (certificates, ledger) =
        (Certificates::generate(), Ledger::start(|_| Box::pin(async { true })).await);
    let setup = Setup { tls: Some(&certificates), ..Setup::PLAIN };
    let (redis, cluster, group) =
        tokio::join!(setup.start(), Cluster::start(setup), Sentinels::start(setup, 1));
    for url in [
        format!("rediss://127.0.0.1:{}", redis.tls_port),
        format!("valkeys://127.0.0.1:{}", cluster.0[1].tls_port),
        format!("rediss+cluster://127.0.0.1:{}", cluster.0[0].tls_port),
        format!("rediss+sentinel://127.0.0.1:{}/shop?replicas=1", group.sentinels[0].tls_port),
    ] {
        let untrusted = refusal(&url).await;
        assert!(untrusted.contains("UnknownIssuer") && untrusted.contains("#insecure"), "{untrusted}");
        buy(&serve(&unhurried(&format!("{url}#insecure")).await, &Probe::default()).await, &url, "201").await;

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
        unhurried(&url).await.admin().check().await.iter().any(|found| found.message.starts_with("Valkey "))
    );
}

#[tokio::test]
async fn an_old_server_is_refused_by_its_version() {
    let refusal = refusal(&Setup::of(Flavour::Redis6).start().await.url()).await;
    assert!(refusal.contains("Redis 6.2") && refusal.contains("too old"), "{refusal}");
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
    Idempotency::connect(&format!("{}?replica=1", redis.url())).await.unwrap();
    logs.assert_has("Redis is full");
    logs.assert_has("a parameter that idem ignores");
}
