//! Events and metrics.

use idem_runtime::{Idempotency, admin::State};
use idem_tests::{Backend, Fault, Faulty, Kind, Logs, Op, Probe, until};
use metrics_exporter_prometheus::PrometheusBuilder;

use crate::support::{becomes, id, routes, serve, serve_routes};

#[tokio::test]
async fn events_have_the_outcome_and_the_id_and_no_body_scope_or_key() {
    let (logs, idem) = (Logs::capture(), Idempotency::memory());
    let server = serve(&idem, &Probe::default()).await;
    for body in ["\"secret body\"", "\"secret body\"", "\"secret change\""] {
        server.post("/mine", "secret key").header("user", "secret token").json(body).await;
    }
    let id = idem.admin().record_id("", "secret token", "secret key").unwrap();
    for outcome in ["ran", "replayed", "key_reused"] {
        logs.assert_has(&format!("outcome=\"{outcome}\" record_id={id}"));
    }
    assert!(!logs.text().contains("secret") && !logs.text().contains("run 1"));
}

#[tokio::test]
async fn metrics_have_bounded_labels_and_gauges_that_return_to_zero() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let shows = async |line: &str| {
        until(line, async || recorder.handle().render().lines().any(|shown| shown == line)).await;
    };

    let (store, probe) = (Faulty::over(&Backend::start(Kind::Memory).await.store), Probe::holding());
    let idem = Idempotency::builder(store.clone()).build();
    let server = serve_routes(axum::Router::new().nest("/{tenant}", routes()), &idem, &probe).await;
    store.set(Op::Renew, Fault::Fails);
    let first = server.post("/a/leased", "k").spawn();
    probe.started(1).await;
    first.abort();
    shows("idem_detached_handlers 1").await;
    becomes(&idem, "k", Some(State::Unknown)).await;
    idem.admin().release(id(&idem, "k")).await.unwrap();

    store.set(Op::Replace, Fault::Fails);
    probe.release_all();
    shows("idem_detached_handlers 0").await;
    shows("idem_pending_writes 1").await;
    store.set(Op::Replace, Fault::None);
    shows("idem_pending_writes 0").await;
    shows("idem_lost_leases_total 1").await;

    for tenant in ["a", "b"] {
        server.post(&format!("/{tenant}/pay"), "j").await;
    }
    shows(r#"idem_requests_total{route="/{tenant}/pay",outcome="ran"} 1"#).await;
    shows(r#"idem_requests_total{route="/{tenant}/pay",outcome="key_reused"} 1"#).await;
    shows(r#"idem_store_duration_seconds_count{operation="insert"} 3"#).await;
    assert!(
        recorder.handle().render().contains(r#"idem_store_errors_total{operation="replace",kind="failed"}"#)
    );
}
