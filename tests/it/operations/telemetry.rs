//! Events and metrics.

use std::time::Duration;

use axum::{Json, Router, body::Body, extract, http::StatusCode, routing::post};
use idem_runtime::{Global, Idempotency, admin::State, idempotent, store::MemoryStore};
use idem_tests::{Backend, Fault, Faulty, Kind, Logs, Op, Probe, until};
use metrics_exporter_prometheus::PrometheusBuilder;
use serde_json::Value;

use crate::support::{
    becomes, id, routes,
    script::{End::Panic, first_run},
    serve, serve_routes, state,
};

#[tokio::test]
async fn events_have_the_outcome_and_the_id_and_no_body_scope_or_key() {
    let (logs, idem) = (Logs::capture(), Idempotency::memory());
    let server = serve(&idem, &Probe::default()).await;
    for body in ["\"secret body\"", "\"secret body\"", "\"secret change\""] {
        server
            .post("/mine", "secret key")
            .header("user", "secret token")
            .json(body)
            .await;
    }
    let id = idem
        .admin()
        .record_id("", "secret token", "secret key")
        .unwrap();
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
        until(line, async || {
            recorder
                .handle()
                .render()
                .lines()
                .any(|shown| shown == line)
        })
        .await;
    };

    let (store, probe) = (
        Faulty::over(&Backend::start(Kind::Memory).await.store),
        Probe::holding(),
    );
    let idem = Idempotency::builder(store.clone()).build();
    let server = serve_routes(Router::new().nest("/{tenant}", routes()), &idem, &probe).await;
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
        recorder
            .handle()
            .render()
            .contains(r#"idem_store_errors_total{operation="replace",kind="failed"}"#)
    );
}

#[tokio::test]
async fn a_redelivery_that_differs_is_a_warning_and_fingerprint_cures_it() {
    fn handle(event: &Value) -> StatusCode {
        if event["attempt"] == 1 {
            StatusCode::INTERNAL_SERVER_ERROR
        } else {
            StatusCode::OK
        }
    }
    #[idempotent(scope = global, key = event["id"].as_str())]
    async fn lost(Json(event): Json<Value>) -> StatusCode {
        handle(&event)
    }
    #[idempotent(scope = global, namespace = "cured", key = event["id"].as_str(), fingerprint = event["id"], on_crash = rerun)]
    async fn cured(Json(event): Json<Value>) -> StatusCode {
        handle(&event)
    }
    #[idempotent(scope = global, header = "X-Idempotency-Key")]
    async fn renamed() {}

    let (logs, idem) = (Logs::capture(), Idempotency::memory());
    let routes = routes()
        .route("/lost", post(lost))
        .route("/cured", post(cured))
        .route("/renamed", post(renamed));
    let server = serve_routes(routes, &idem, &Probe::default()).await;
    let deliver = |path, attempt| {
        server
            .request("POST", path)
            .json(&format!(r#"{{"id":"e1","attempt":{attempt}}}"#))
    };
    for (attempt, verdict) in [(1, "500"), (2, "200"), (3, "200 replayed")] {
        deliver("/cured", attempt).await.is(verdict);
    }
    for (path, header) in [
        ("/pay", "Idempotency-Key"),
        ("/renamed", "X-Idempotency-Key"),
        ("/webhook", "webhook-id"),
    ] {
        assert_eq!(logs.count("WARN", &[]), 0);
        deliver(path, 1).header(header, path).await;
        deliver(path, 2)
            .header(header, path)
            .await
            .is("400 key_reused");
    }
    assert_eq!(
        logs.count("WARN", &["key_reused", "`fingerprint`", "/webhook"]),
        1
    );

    deliver("/lost", 1).await.is("500");
    deliver("/lost", 2).await.is("400 key_reused");
    assert_eq!(
        logs.count(
            "WARN",
            &[
                "key_reused",
                "`fingerprint`",
                "/lost",
                &id(&idem, "e1").to_string()
            ]
        ),
        1
    );

    idem.once(Global, "job", &1, async |_| Ok::<_, ()>(()))
        .await
        .unwrap();
    idem.once(Global, "job", &2, async |_| Ok::<_, ()>(()))
        .await
        .unwrap_err();
    assert_eq!(
        logs.count(
            "WARN",
            &["key_reused", "payload", &id(&idem, "job").to_string()]
        ),
        1
    );
}

#[tokio::test]
async fn what_hangs_is_a_warning_and_so_is_cutting_it_off() {
    #[idempotent(scope = global)]
    async fn endless(extract::State(probe): extract::State<Probe>) -> Body {
        Body::from_stream(futures_util::stream::once(async move {
            Ok::<_, String>(probe.run().await.to_string())
        }))
    }
    let (logs, probe) = (Logs::capture(), Probe::holding());
    let idem = Idempotency::builder(MemoryStore::new())
        .detach_limit(Duration::from_millis(200))
        .build();
    let routes = Router::new().nest("/{tenant}", routes().route("/endless", post(endless)));
    let server = serve_routes(routes, &idem, &probe).await;
    let held = probe.clone();
    let job = idem.once(Global, "once", &(), async move |_| {
        Ok::<_, ()>(held.run().await)
    });

    let callers = [
        (
            "/{tenant}/pay",
            "pay",
            server.post("/a/pay", "pay").spawn().abort_handle(),
        ),
        (
            "/{tenant}/endless",
            "endless",
            server.post("/a/endless", "endless").spawn().abort_handle(),
        ),
        (
            "once",
            "once",
            tokio::spawn(job.into_future()).abort_handle(),
        ),
    ];
    for (route, key, caller) in callers {
        let record_id = id(&idem, key).to_string();
        let warns = async |text| {
            until(text, async || {
                logs.count("WARN", &[text, route, &record_id]) == 1
            })
            .await;
        };
        warns("may hang").await;
        assert_eq!(state(&idem, key).await, Some(State::InProgress));
        caller.abort();
        warns("cut off").await;
    }
    assert_eq!(
        (
            logs.count("WARN", &["may hang"]),
            logs.count("WARN", &["outcome=\"unknown\""])
        ),
        (3, 2)
    );
}

#[tokio::test]
async fn a_panic_is_logged_as_an_unknown_outcome() {
    let (logs, idem) = (Logs::capture(), Idempotency::memory());
    serve(&idem, &Probe::default())
        .await
        .post(&first_run("/pay", Panic), "k")
        .send()
        .await
        .unwrap_err();
    assert_eq!(
        logs.count(
            "WARN",
            &["outcome=\"unknown\"", &id(&idem, "k").to_string()]
        ),
        1
    );
}
