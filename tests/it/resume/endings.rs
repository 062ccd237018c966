//! Which endings are resumed, when, and how often.

use std::time::Duration;

use axum::{
    Router,
    extract::Path,
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::post,
};
use idem_runtime::{
    Attempt, Idempotency, Outcome,
    admin::{AdminError, State as Standing},
    idempotent,
};
use idem_tests::{Backend, Fault, Faulty, Kind, Logs, Op, Server, on_stores, shop::sql, until};
use metrics_exporter_prometheus::PrometheusBuilder;
use tokio::time::sleep;

use crate::support::{
    becomes, id, renewed, report,
    script::{Till, ask, mortal, register, router, send},
    state,
};

on_stores!(all: what_may_be_paid_for_is_resumed_and_a_refusal_is_not, a_slow_owner_is_left_alone);

async fn what_may_be_paid_for_is_resumed_and_a_refusal_is_not(backend: Backend) {
    let (idem, till) = (backend.idem(), Till::default());
    let server = Server::start(router(&idem, &till)).await;
    let refused = [
        "402",
        "+402",
        "+retryable",
        "500",
        "+final",
        "!402",
        "!retryable",
        "~409",
        "408",
        "429",
        "+429-retryable",
    ];
    let resumed = [
        "panic,201",
        "unknown,201",
        "+500,201",
        "!502,201",
        "~504,201",
        "+twice,201",
        "+own,201",
        "+handled,201",
        "~408,201",
        "+429,201",
        "!425,201",
        // The second attempts have no step, but the first may have charged.
        "unknown,500,201",
        "!502,500,201",
        "+500,503-forget,201",
    ];
    for script in refused.iter().chain(&resumed) {
        let Ok(reply) = server.post(&format!("/pay/{script}"), script).send().await else { continue };
        let marks = ["idempotent-resuming", "retry-after"]
            .map(|name| reply.headers.get(name).map(|value| value.to_str().unwrap()));
        assert_eq!(
            marks,
            if resumed.contains(script) { [Some("true"), Some("1")] } else { [None; 2] },
            "{script}"
        );
    }
    for script in resumed {
        becomes(&idem, script, Some(Standing::Completed)).await;
        let (attempts, replay) =
            (script.split(',').count(), server.post(&format!("/pay/{script}"), script).await);
        replay.is("201 replayed").says(&format!("attempt {attempts}, resumed true"));
        assert_eq!((till.times(script).len(), report(&idem, script).await.resumption), (attempts, None));
    }
    for script in refused {
        assert_eq!((till.times(script).len(), report(&idem, script).await.resumption), (1, None), "{script}");
    }
    server.post("/pay/402", "402").await.is("402").says("attempt 2, resumed false");
}

#[tokio::test(start_paused = true)]
async fn a_retryable_failure_that_no_client_saw_or_that_follows_a_crash_is_shown_to_an_operator() {
    let (idem, till) = (Idempotency::memory(), Till::default());
    let app = router(&idem, &till);
    let scripts = ["+500,retryable,201", "unknown,retryable,201"];
    for script in scripts {
        ask(&app, &format!("/brief/{script}"), script).await;
    }
    sleep(Duration::from_mins(16)).await;
    for script in scripts {
        assert_eq!((state(&idem, script).await, till.times(script).len()), (Some(Standing::Unknown), 2));
        idem.admin().retry(id(&idem, script)).await.unwrap();
        becomes(&idem, script, Some(Standing::Completed)).await;
    }
}

#[tokio::test]
async fn a_refusal_that_may_carry_an_attempt_error_is_not_sent_for_a_request_that_goes_on() {
    let app = router(&Idempotency::memory(), &Till::default());
    assert_eq!(ask(&app, "/pay/+handled,201", "k").await, Some(503));
}

async fn a_slow_owner_is_left_alone(backend: Backend) {
    let (idem, till) = (backend.idem(), Till::holding());
    let server = Server::start(router(&idem, &till)).await;
    register(&backend.idem(), &till);
    let first = server.post("/leased/hold", "first").spawn();
    server.post("/leased/unknown,hold", "resumed").await.is("504");
    till.probe.started(2).await;
    renewed(&idem, "resumed", 4).await;
    server.post("/leased/unknown,hold", "resumed").await.is("409 in_progress");
    till.probe.release_all();
    first.await.unwrap().is("201");
    server.retry("/leased/unknown,hold", "resumed").await.is("201 replayed");
    assert_eq!(till.probe.runs(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_always_panics_backs_off_delays_no_other_and_is_given_up() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let (logs, idem, till) = (Logs::capture(), Idempotency::memory(), Till::default());
    let app = router(&idem, &till);
    assert_eq!(ask(&app, "/pay/panic", "k").await, None);
    sleep(Duration::from_secs(20)).await;
    let waiting = report(&idem, "k").await;
    let resumption = waiting.resumption.unwrap();
    assert_eq!((waiting.state, &*resumption.name, resumption.tries), (Standing::Waiting, "pay", 5));
    assert!((5..16).contains(&resumption.next_try_in.unwrap().as_secs()));
    ask(&app, "/pay/unknown,201", "other").await;
    sleep(Duration::from_secs(1)).await;
    assert_eq!(state(&idem, "other").await, Some(Standing::Completed));

    sleep(Duration::from_hours(2)).await;
    let times = till.times("k");
    assert_eq!(times.len(), 20);
    for (pair, full) in times.windows(2).zip([0, 2, 4, 8, 16, 32, 64, 128, 256].into_iter().chain([300; 10]))
    {
        let (pause, full) = ((pair[1] - pair[0]).as_secs_f64(), f64::from(full));
        assert!((full * 0.8 - 0.001..full + 1.0).contains(&pause), "{pause} for {full}");
    }
    let unknown = report(&idem, "k").await;
    assert_eq!((unknown.state, unknown.resumption.unwrap().next_try_in), (Standing::Unknown, None));
    assert_eq!(logs.count("WARN", &["gave up resuming", &id(&idem, "k").to_string()]), 1);
    for (outcome, count) in [("retrying", 18), ("given_up", 1), ("completed", 1)] {
        let line = format!(r#"idem_resumed_total{{name="pay",outcome="{outcome}"}} {count}"#);
        assert!(recorder.handle().render().lines().any(|shown| shown == line), "{line}");
    }

    // A client that returns may still try, and starts the count again.
    ask(&app, "/pay/panic", "k").await;
    assert_eq!(report(&idem, "k").await.state, Standing::Waiting);
}

#[tokio::test(start_paused = true)]
async fn it_gives_up_before_the_first_try_is_a_ttl_old() {
    let (logs, idem, till) = (Logs::capture(), Idempotency::memory(), Till::default());
    ask(&router(&idem, &till), "/brief/+500", "k").await;
    sleep(Duration::from_secs(61)).await;
    let times = till.times("k");
    assert!(times.len() >= 6 && times[times.len() - 1] - times[0] < Duration::from_secs(61));
    assert_eq!((state(&idem, "k").await, logs.count("WARN", &["gave up"])), (Some(Standing::Unknown), 1));
}

#[tokio::test(start_paused = true)]
async fn a_crash_is_resumed_though_its_lease_outlasts_its_ttl() {
    let (till, backend) = (Till::default(), Backend::start(Kind::Memory).await);
    send(&mortal(&backend, &till).1, "/instant/+crash,201", "k");
    register(&backend.idem(), &till);
    becomes(&backend.idem(), "k", Some(Standing::Completed)).await;
    let times = till.times("k");
    assert_eq!((times.len(), (times[1] - times[0]).as_secs()), (2, 30));
}

#[tokio::test(start_paused = true)]
async fn a_first_attempt_that_outlasts_its_ttl_is_resumed() {
    let (idem, till) = (Idempotency::memory(), Till::holding());
    send(&router(&idem, &till), "/brief/+hold-502,201", "k");
    sleep(Duration::from_mins(2)).await;
    till.probe.release_all();
    becomes(&idem, "k", Some(Standing::Completed)).await;
}

#[tokio::test(start_paused = true)]
async fn an_error_of_idems_is_final_only_if_the_handler_says_so() {
    #[idempotent(scope = global, on_crash = resume, cache = "all")]
    async fn order(attempt: Attempt, Path(how): Path<String>) -> Result<Response, StatusCode> {
        let step = async |name| attempt.step(name, async { Ok::<_, StatusCode>(()) }).await;
        step("charge").await?;
        if attempt.is_resumed() {
            return Ok(StatusCode::CREATED.into_response());
        }
        let error = attempt.transaction::<sqlx::Postgres>().await.unwrap_err();
        if how.ends_with("after-a-step") {
            step("tell support").await?;
        }
        match how.trim_end_matches("-after-a-step") {
            "status" => Err(error.into()),
            "response" => Ok(error.into()),
            _ => Ok((Outcome::Final, error).into_response()),
        }
    }
    let (idem, till) = (Idempotency::memory(), Till::default());
    idem.resume("order", order, ());
    let app = router(&idem, &till).route("/{how}", post(order).layer(idem.layer()));
    for (path, stored) in [
        ("/status", 201),
        ("/status-after-a-step", 201),
        ("/response", 201),
        ("/response-after-a-step", 201),
        ("/final", 500),
        ("/all/+500,201", 500),
    ] {
        assert_eq!(ask(&app, path, path).await, Some(500));
        sleep(Duration::from_secs(2)).await;
        assert_eq!(report(&idem, path).await.response.unwrap().status(), stored, "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_detach_limit_ends_a_resumed_attempt_too() {
    let (idem, till) = (Idempotency::memory(), Till::default());
    ask(&router(&idem, &till), "/pay/unknown,hang,201", "k").await;
    sleep(Duration::from_secs(305)).await;
    assert_eq!((state(&idem, "k").await, till.times("k").len()), (Some(Standing::Completed), 3));
}

#[tokio::test(start_paused = true)]
async fn a_refusal_that_nobody_sees_is_a_warning_and_is_never_tried_again() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let (logs, idem, till) = (Logs::capture(), Idempotency::memory(), Till::default());
    let app = router(&idem, &till);
    for script in ["402", "+500,402", "+500,final"] {
        ask(&app, &format!("/pay/{script}"), script).await;
    }
    sleep(Duration::from_mins(10)).await;
    for (script, attempts) in [("402", 1), ("+500,402", 2), ("+500,final", 2)] {
        let warnings = logs.count("WARN", &["refused", "status=402", &id(&idem, script).to_string()]);
        assert_eq!((till.times(script).len(), warnings), (attempts, attempts - 1), "{script}");
    }
    assert!(recorder.handle().render().contains(r#"idem_resumed_total{name="pay",outcome="refused"} 2"#));
}

#[tokio::test(start_paused = true)]
async fn an_operator_may_settle_what_is_waiting() {
    let (idem, till) = (Idempotency::memory(), Till::default());
    let app = router(&idem, &till);
    for key in ["released", "resolved"] {
        ask(&app, "/pay/+500", key).await;
    }
    assert!(matches!(idem.admin().release(id(&idem, "released")).await, Err(AdminError::Resumable)));
    idem.admin().force().release(id(&idem, "released")).await.unwrap();
    idem.admin().resolve(id(&idem, "resolved"), StatusCode::ACCEPTED).await.unwrap();
    let attempts = || [till.times("released"), till.times("resolved")];
    let before = attempts();
    sleep(Duration::from_mins(1)).await;
    assert_eq!((attempts(), report(&idem, "released").await.resumption), (before, None));
    assert_eq!(ask(&app, "/pay/+500", "resolved").await, Some(202));
}

#[tokio::test]
async fn a_takeover_whose_write_is_repeated_or_unanswered_runs_once() {
    for fault in [Fault::Repeats, Fault::LosesReply] {
        let (backend, till) = (Backend::start(Kind::Memory).await, Till::default());
        let (idem, store) = (backend.idem(), Faulty::over(&backend.store).with_index());
        let app = router(&idem, &till);
        idem.shutdown().await;
        ask(&app, "/pay/unknown,201", "k").await;
        store.set(Op::Replace, fault);
        register(&Idempotency::builder(store.clone()).build(), &till);
        until("it is taken over", async || store.calls(Op::Replace) > 0).await;
        store.set(Op::Replace, Fault::None);
        becomes(&idem, "k", Some(Standing::Completed)).await;
        assert_eq!(till.times("k").len(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_counts_against_the_limit_until_it_is_stored() {
    let (idem, till) =
        (Backend::start(Kind::Memory).await.builder().resume_limit(1).build(), Till::holding());
    let app = router(&idem, &till);
    for key in ["one", "other"] {
        ask(&app, "/pay/unknown,stream", key).await;
    }
    sleep(Duration::from_secs(9)).await;
    assert_eq!(till.probe.runs(), 1);
    till.probe.release_all();
    for key in ["one", "other"] {
        becomes(&idem, key, Some(Standing::Completed)).await;
    }
}

#[tokio::test]
async fn a_failed_commit_is_resumed_unless_it_was_a_refusals() {
    #[idempotent(scope = global, on_crash = resume, cache = "2xx, 402")]
    async fn order(attempt: Attempt, Path(status): Path<u16>) -> Result<StatusCode, StatusCode> {
        let mut tx = attempt.transaction::<sqlx::Postgres>().await?;
        let insert = sqlx::query("INSERT INTO once VALUES (1), ($1)").bind(i64::from(attempt.number()));
        insert.execute(&mut *tx).await.unwrap();
        Ok(status.try_into().unwrap())
    }
    let backend = Backend::start(Kind::Postgres).await;
    sql(&backend.url, "CREATE TABLE once (n bigint UNIQUE DEFERRABLE INITIALLY DEFERRED)").await;
    let idem = backend.idem();
    idem.resume("order", order, ());
    let app = Router::new().route("/{status}", post(order)).layer(idem.layer());
    let server = Server::start(app).await;
    for (path, key, is_resumed) in [("/402", "declined", false), ("/201", "paid", true)] {
        let reply = server.post(path, key).await.is("503 store_unavailable");
        assert_eq!(reply.headers.contains_key("idempotent-resuming"), is_resumed);
    }
    becomes(&idem, "paid", Some(Standing::Completed)).await;
    let declined = report(&idem, "declined").await;
    assert_eq!(
        (declined.state, declined.attempt.unwrap().number, declined.resumption),
        (Standing::Unknown, 1, None)
    );
}
