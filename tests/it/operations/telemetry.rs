//! Events and metrics.

use std::time::Duration;

use axum::{
    Json, Router,
    body::Body,
    extract,
    http::{Request, StatusCode},
    routing::post,
};
use idem_runtime::{Attempt, Global, Idempotency, admin::State, idempotent, store::MemoryStore};
use idem_tests::{Backend, Fault, Faulty, Kind, Logs, Op, Probe, until};
use metrics_exporter_prometheus::PrometheusBuilder;
use serde_json::Value;
use tower::ServiceExt;

use crate::support::{
    becomes, id, routes,
    script::{End::Panic, first_run},
    serve, serve_routes, state,
};
use crate::undo::{ask, given_up};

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

#[idempotent(scope = global, on_crash = resume, ttl = "5s")]
async fn never_ships(attempt: Attempt) -> Result<(), StatusCode> {
    tracing::info!(is_resumed = attempt.is_resumed(), "shipping");
    attempt
        .call("ship", async |_| Err(StatusCode::BAD_GATEWAY))
        .await
}

fn shipping(idem: &Idempotency) -> Router {
    idem.resume("ship", never_ships, ());
    Router::new()
        .route("/ship", post(never_ships))
        .layer(idem.layer())
}

#[tokio::test(start_paused = true)]
async fn each_counter_is_at_0_before_its_first_event() {
    for is_installed_late in [false, true] {
        let recorder = PrometheusBuilder::new().build_recorder();
        let install = || metrics::set_default_local_recorder(&recorder);
        let early = (!is_installed_late).then(install);
        let idem = Idempotency::memory();
        let app = shipping(&idem);
        let _installed = early.unwrap_or_else(install);
        tokio::time::sleep(Duration::from_secs(u64::from(is_installed_late))).await;
        let before = recorder.handle().render();

        ask(&app, "/ship", "k").await.is("502");
        let after_first = recorder.handle().render();
        given_up(&idem, "k").await;
        ask(&app, "/ship", "").await.is("400 key_missing");
        let after = recorder.handle().render();
        idem.shutdown().await;

        let is_counter = |line: &&str| line.starts_with("idem_") && line.contains("_total");
        for (series, _) in after
            .lines()
            .filter(is_counter)
            .filter_map(|it| it.rsplit_once(' '))
        {
            let is_of_a_route = series.starts_with("idem_requests_total");
            let is_there = before.contains(&format!("{series} 0\n"))
                || is_of_a_route && after_first.contains(series);
            assert!(is_there, "{series}");
        }
        for series in [
            r#"idem_resumed_total{name="ship",outcome="given_up"} 1"#,
            r#"idem_troubled_requests_total{outcome="unknown"} 0"#,
            "idem_half_done_total 1",
        ] {
            assert!(after.contains(series), "{series} is not in {after}");
        }
        let manual = include_str!("../../../docs/guides/monitoring.md");
        let named = manual
            .lines()
            .filter_map(|line| line.strip_prefix("| `")?.split('`').next());
        for counter in named.filter(|name| name.ends_with("_total")) {
            assert!(after_first.contains(counter), "{counter}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_resumed_attempts_span_has_the_first_requests_traceparent_and_no_other_text() {
    let good = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    for (sent, kept) in [
        (good.to_owned(), true),
        (format!("{good}-secret"), true),
        (good.replace("b7ad6b", "secret"), false),
        ("secret".into(), false),
    ] {
        let (logs, idem) = (Logs::capture(), Idempotency::memory());
        let request = Request::post("/ship")
            .header("Idempotency-Key", "k")
            .header("traceparent", sent);
        shipping(&idem)
            .oneshot(request.body(Body::empty()).unwrap())
            .await
            .unwrap();
        given_up(&idem, "k").await;
        idem.shutdown().await;
        let resumed = logs.count("INFO", &["is_resumed=true"]);
        let traced = logs.count("INFO", &["shipping", &format!("traceparent={good:?}")]);
        assert!(
            resumed > 0 && traced == resumed * usize::from(kept),
            "{}",
            logs.text()
        );
        assert!(!logs.text().contains("secret"));
    }
}
