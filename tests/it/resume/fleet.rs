//! Registering, shutting down, other releases, and a backlog.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    time::Duration,
};

use axum::{
    Router,
    extract::{Path, State},
    response::IntoResponse,
    routing::post,
};
use futures_util::{StreamExt, TryStreamExt, stream};
use idem_runtime::{
    Attempt, Idempotency, admin::State as Standing, idempotent, store::MemoryStore,
};
use idem_tests::{Backend, Faulty, Kind, Logs, Probe, Redis, Server, on_stores, shop::sql, until};
use metrics_exporter_prometheus::PrometheusBuilder;
use serde_json::json;
use sqlx::{Connection, SqliteConnection};
use tokio::time::sleep;

use crate::{
    operations::command::{idem as command, json_lines},
    support::script::{
        End::{Held, SaysUnknown, Status},
        Play::{NoStep, SavedStep},
        SUCCESS, Script, Till, as_saved, ask, first_run, register, router, scripted, stopped,
        unregistered,
    },
    support::{backlog, becomes, id, report, serve, state},
};

on_stores!(all: a_backlog_drains_a_few_at_a_time_beside_live_requests);
on_stores!(shared: the_command_shows_what_is_waiting_and_the_alert_what_is_unknown);
on_stores!(sql: the_index_is_rows_that_go_when_their_requests_end);

#[idempotent(scope = global, on_crash = resume)]
async fn numbered(State(probe): State<Probe>, Path(_): Path<u32>) {
    probe.run().await;
}

#[tokio::test]
async fn a_handler_that_nothing_would_resume_is_misconfigured() {
    let (logs, till, backend) = (
        Logs::capture(),
        Till::default(),
        Backend::start(Kind::Memory).await,
    );
    let server = Server::start(unregistered(&backend.idem(), &till)).await;
    let path = scripted("/pay", &[SUCCESS]);
    server.post(&path, "k").await.is("500 misconfigured");
    logs.assert_has("is not registered: call `idem.resume(");

    let idem = Idempotency::builder(Faulty::over(&backend.store)).build();
    let server = Server::start(router(&idem, &till)).await;
    assert_eq!(
        logs.count(
            "ERROR",
            &["no index", "implement `Store::index`", "name=\"pay\""]
        ),
        1
    );
    server.post(&path, "k").await.is("500 misconfigured");
    assert_eq!(till.times("k"), []);
    serve(&idem, &Probe::default())
        .await
        .post("/pay", "k")
        .await
        .is("201");
}

#[tokio::test]
async fn registering_a_name_twice_panics() {
    let idem = Idempotency::memory();
    register(&idem, &Till::default());
    let panic = |name| {
        let panic = catch_unwind(AssertUnwindSafe(|| {
            idem.resume(name, numbered, Probe::default());
        }))
        .err()?;
        panic
            .downcast_ref::<String>()
            .cloned()
            .or(panic.downcast_ref::<&str>().map(|text| (*text).to_owned()))
    };
    assert!(
        panic("pay")
            .unwrap()
            .contains("the name \"pay\" is registered twice")
    );
    assert!(panic("").unwrap().contains("needs a name"));
}

#[tokio::test(start_paused = true)]
async fn a_handler_keeps_its_old_name_and_the_first_takes_new_requests() {
    #[idempotent(scope = global, on_crash = resume)]
    async fn renamed(
        State(till): State<Till>,
        attempt: Attempt,
        Path(script): Path<Script>,
    ) -> impl IntoResponse {
        till.act(&attempt, &script).await
    }
    let (backend, till) = (Backend::start(Kind::Memory).await, Till::default());
    let failing = scripted("/pay", &[SavedStep(Status(500)), SUCCESS]);
    ask(&stopped(&backend.idem(), &till).await, &failing, "old").await;
    let idem = backend.idem();
    idem.resume("checkout", renamed, till.clone());
    idem.resume("pay", renamed, till.clone());
    let app = Router::new()
        .route("/checkout/{script}", post(renamed))
        .layer(idem.layer())
        .with_state(till);
    ask(
        &app,
        &scripted("/checkout", &[SavedStep(Status(500))]),
        "new",
    )
    .await;
    becomes(&idem, "old", Some(Standing::Completed)).await;
    assert_eq!(
        report(&idem, "new").await.resumption.unwrap().name,
        "checkout"
    );
}

#[tokio::test]
async fn a_process_that_registers_nothing_does_no_background_work() {
    let redis = Redis::start("").await;
    let idem = Idempotency::connect(&redis.url()).await.unwrap();
    serve(&idem, &Probe::default())
        .await
        .post("/pay", "k")
        .await
        .is("201");
    let calls = async || redis.run::<String>("INFO commandstats").await;
    assert!(!calls().await.contains("cmdstat_z"));
    assert_eq!(redis.run::<u32>("DBSIZE").await, 1);

    // The key is part of the format.
    let idem = Idempotency::builder(idem_runtime::store::connect(&redis.url()).await.unwrap())
        .prefix("shop")
        .build();
    let probe = Probe::holding();
    idem.resume("checkout", numbered, probe.clone());
    let routes = Router::new()
        .route("/{n}", post(numbered))
        .layer(idem.layer())
        .with_state(probe.clone());
    let server = Server::start(routes).await;
    let (call, entries) = (
        server.post("/1", "k").spawn(),
        "ZCARD idem:due:SiUBgFtWEHIAqniLzdSKOA",
    );
    probe.started(1).await;
    assert_eq!(redis.run::<u32>(entries).await, 1);
    probe.release_all();
    call.await.unwrap().is("200");
    until("the entry is removed", async || {
        redis.run::<u32>(entries).await == 0
    })
    .await;
    assert!(calls().await.contains("cmdstat_zrange"));
}

async fn the_index_is_rows_that_go_when_their_requests_end(backend: Backend) {
    let (idem, probe) = (backend.builder().prefix("shop").build(), Probe::holding());
    idem.resume("checkout", numbered, probe.clone());
    let routes = Router::new()
        .route("/{n}", post(numbered))
        .layer(idem.layer())
        .with_state(probe.clone());
    let server = Server::start(routes).await;
    let call = server.post("/1", "k").spawn();
    probe.started(1).await;
    // The id is part of the format.
    let entries = format!(
        "SELECT state FROM idem_records WHERE id LIKE '~4a2501805b56107200aa788bcdd48a38{}________________'",
        id(&idem, "k")
    );
    assert_eq!(sql(&backend.url, &entries).await, ["index"]);
    assert_eq!(idem.admin().list().try_concat().await.unwrap().len(), 1);
    probe.release_all();
    call.await.unwrap().is("200");
    until("the entry is removed", async || {
        sql(&backend.url, &entries).await.is_empty()
    })
    .await;
}

#[tokio::test]
async fn a_replay_does_not_wait_for_the_index() {
    let (backend, till) = (Backend::start(Kind::Sqlite).await, Till::default());
    let app = router(&backend.idem(), &till);
    let path = scripted("/pay", &[SUCCESS]);
    assert_eq!(ask(&app, &path, "k").await, Some(201));
    let mut writer = SqliteConnection::connect(&backend.url).await.unwrap();
    let _locked = writer.begin_with("BEGIN IMMEDIATE").await.unwrap();
    assert_eq!(
        (ask(&app, &path, "k").await, till.times("k").len()),
        (Some(201), 1)
    );
}

#[tokio::test]
async fn a_full_store_still_replays_and_resumes() {
    let (redis, till) = (Redis::start("").await, Till::default());
    let connect = async || Idempotency::connect(&redis.url()).await.unwrap();
    let (idem, peer) = (connect().await, connect().await);
    let app = stopped(&idem, &till).await;
    let unknown = scripted("/pay", &[NoStep(SaysUnknown(504)), SUCCESS]);
    ask(&app, &unknown, "k").await;
    redis.run::<()>("CONFIG SET maxmemory 1").await;
    register(&peer, &till);
    becomes(&idem, "k", Some(Standing::Completed)).await;
    assert_eq!(
        [
            ask(&app, &unknown, "k").await,
            ask(&app, &scripted("/pay", &[SUCCESS]), "new").await
        ],
        [Some(201), Some(503)]
    );
    // What is left is the directory, and the one record.
    until("no entry is left", async || {
        redis.run::<u32>("DBSIZE").await == 2
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn shutdown_waits_for_what_is_running_and_takes_nothing_new() {
    let (idem, till) = (Idempotency::memory(), Till::holding());
    let app = router(&idem, &till);
    ask(
        &app,
        &scripted("/pay", &[NoStep(SaysUnknown(504)), NoStep(Held(201))]),
        "running",
    )
    .await;
    till.probe.started(1).await;
    let stopping = idem.clone();
    let stopping = tokio::spawn(async move { stopping.shutdown().await });
    tokio::task::yield_now().await;
    ask(
        &app,
        &scripted("/pay", &[NoStep(SaysUnknown(504)), SUCCESS]),
        "new",
    )
    .await;
    sleep(Duration::from_mins(1)).await;
    assert!(!stopping.is_finished());
    till.probe.release_all();
    stopping.await.unwrap();
    let states = [state(&idem, "running").await, state(&idem, "new").await];
    assert_eq!(states, [Some(Standing::Completed), Some(Standing::Waiting)]);
}

#[tokio::test(start_paused = true)]
async fn what_this_release_cannot_take_is_reported_and_left_for_one_that_can() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let (logs, store, till, probe) = (
        Logs::capture(),
        MemoryStore::new(),
        Till::default(),
        Probe::default(),
    );
    let start = || Idempotency::builder(store.clone()).build();
    let (old, new) = (start(), start());
    let app = router(&old, &till);
    sleep(Duration::from_secs(1)).await;
    old.shutdown().await;
    // More than one look at the index returns.
    for key in 0..600 {
        ask(
            &app,
            &scripted("/pay", &[NoStep(SaysUnknown(504)), SUCCESS]),
            &key.to_string(),
        )
        .await;
    }
    ask(
        &app,
        &scripted("/leased", &[NoStep(SaysUnknown(504)), SUCCESS]),
        "unregistered",
    )
    .await;
    new.resume("pay", numbered, probe.clone());
    sleep(Duration::from_secs(1)).await;
    assert_eq!(logs.count("WARN", &["cannot be resumed here"]), 0);
    sleep(Duration::from_secs(30)).await;
    for (cause, name) in [("undecodable", "pay"), ("unregistered", "leased")] {
        assert_eq!(
            logs.count(
                "WARN",
                &["cannot be resumed here", cause, &format!("name=\"{name}\"")]
            ),
            1
        );
        assert!(
            recorder
                .handle()
                .render()
                .contains(&format!("idem_stranded_total{{cause=\"{cause}\"}} 1"))
        );
    }
    assert_eq!(
        (probe.runs(), state(&new, "0").await),
        (0, Some(Standing::Waiting))
    );

    register(&start(), &till);
    sleep(Duration::from_secs(8)).await;
    let reports = new.admin().list().try_concat().await.unwrap();
    assert_eq!(
        reports
            .iter()
            .filter(|report| report.state == Standing::Completed)
            .count(),
        601
    );
    assert_eq!(till.times("0").len(), 2);
}

#[tokio::test(start_paused = true)]
async fn what_no_release_takes_is_given_up_after_its_ttl() {
    let (logs, backend, till) = (
        Logs::capture(),
        Backend::start(Kind::Memory).await,
        Till::default(),
    );
    let (old, new) = (backend.idem(), backend.idem());
    let app = router(&old, &till);
    sleep(Duration::from_secs(1)).await;
    old.shutdown().await;
    for name in ["brief", "hourly"] {
        ask(
            &app,
            &scripted(&format!("/{name}"), &[SavedStep(Status(500))]),
            name,
        )
        .await;
    }
    new.resume("brief", numbered, Probe::default());
    for (name, minutes) in [("brief", 1), ("hourly", 59)] {
        sleep(Duration::from_mins(minutes) + Duration::from_secs(2)).await;
        assert_eq!(state(&new, name).await, Some(Standing::Unknown));
        assert_eq!(logs.count("WARN", &["gave up", name]), 1);
    }
}

async fn a_backlog_drains_a_few_at_a_time_beside_live_requests(backend: Backend) {
    let due = backlog(if matches!(backend.kind, Kind::Memory | Kind::Redis) {
        10_000
    } else {
        2_000
    });
    let (idem, till) = (backend.builder().resume_limit(40).build(), Till::holding());
    let app = stopped(&backend.idem(), &till).await;
    let held = scripted("/pay", &[NoStep(SaysUnknown(504)), NoStep(Held(201))]);
    let fail = async |key: usize| assert_eq!(ask(&app, &held, &key.to_string()).await, Some(504));
    stream::iter(0..due).for_each_concurrent(200, fail).await;

    let server = Server::start(router(&idem, &till)).await;
    till.probe.started(40).await;
    let succeeding = scripted("/pay", &[SUCCESS]);
    for key in 0..20 {
        server
            .post(&succeeding, &format!("held {key}"))
            .await
            .is("201");
    }
    assert_eq!(till.probe.runs(), 40);
    till.probe.release_all();
    let mut live = 0;
    until("all have been resumed", async || {
        live += 1;
        server
            .post(&succeeding, &format!("live {live}"))
            .await
            .is("201");
        till.probe.runs() >= due
    })
    .await;
    idem.shutdown().await;
    assert!(
        live > 3 && till.probe.runs() == due,
        "{live} served, {} runs",
        till.probe.runs()
    );
}

async fn the_command_shows_what_is_waiting_and_the_alert_what_is_unknown(backend: Backend) {
    let (idem, url) = (backend.idem(), &backend.url);
    let script = [SavedStep(Status(500))];
    ask(
        &stopped(&idem, &Till::default()).await,
        &scripted("/pay", &script),
        "k",
    )
    .await;
    let shown = json_lines(url, "inspect --global --key k").await.remove(0);
    let fields =
        ["state", "resume", "tries", "next_try_seconds", "parameters"].map(|name| &shown[name]);
    assert_eq!(
        json!(fields),
        json!(["waiting", "pay", 1, 0, [as_saved(&script)]])
    );
    let (_, listed, _) = command(url, "list --state waiting").await;
    assert!(
        listed.ends_with("  k  resume=pay  tries=1  next_try_seconds=0\n"),
        "{listed}"
    );

    let runbook = include_str!("../../../docs/guides/monitoring.md");
    let alert = runbook
        .lines()
        .find(|line| line.starts_with("unknown=$(idem "))
        .unwrap();
    let passes = async |url: &str| {
        let script = format!(
            "idem() {{ '{}' \"$@\"; }}; {alert}",
            env!("CARGO_BIN_EXE_idem-command")
        );
        let mut shell = tokio::process::Command::new("sh");
        shell
            .envs(idem_tests::store_env(url))
            .args(["-c", &script])
            .output()
            .await
            .unwrap()
            .status
            .success()
    };
    assert!(passes(url).await && !passes("sqlite:///nowhere/idem.db").await);
    serve(&idem, &Probe::default())
        .await
        .post(&first_run("/pay", SaysUnknown(504)), "j")
        .await
        .is("504");
    assert!(!passes(url).await);
}
