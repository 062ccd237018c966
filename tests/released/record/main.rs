//! Has a release's applications store each kind of record, and saves that for `tests/it/released`.
//! `tests/run fixtures` runs this.

#![deny(warnings)]

mod dump;

use std::{
    env,
    path::Path,
    process::Command,
    time::{Duration, Instant},
};

use idem_tests::{
    Backend, Kind, Reply, on_stores,
    released::{App, Fixture, Part, Program, Release, Route, Site, now_ms},
    shop::{ORDERS, sql},
    until,
};
use tokio::task::JoinHandle;

on_stores!(in_format_1: record);

const LEASE: Duration = Duration::from_secs(1);

async fn record(backend: Backend) {
    let [commit, folder] = ["RELEASED_COMMIT", "RELEASED_PROGRAMS"]
        .map(|name| env::var(name).expect("`tests/run fixtures` sets this"));
    let release = Release::all()
        .find(|release| release.commit == commit)
        .unwrap();
    for program in [Program::Neighbour, Program::Resumer, Program::Undoer] {
        if !release.can_build(program) {
            continue;
        }
        let site = Site::on(&backend).await;
        let mut command = App::command(Path::new(&folder).join(program.to_string()), &site);
        command.env("FAILS", "1");
        let mut parts = vec![Part::Store];
        parts.extend((site.kind == Kind::Sqlite).then_some(Part::Leases));
        let mut answers = Answers::default();
        let mut app = match program {
            Program::Neighbour => neighbour(&mut command, &site, &mut answers).await,
            Program::Resumer => resumer(&mut command).await,
            Program::Undoer => {
                parts.push(Part::Database);
                undoer(&mut command, &site, &mut answers).await
            }
        };
        let now = now_ms();
        app.process.stop();
        let mut fixture = Fixture {
            answers: answers.0,
            parts: Vec::new(),
        };
        for part in parts {
            fixture
                .parts
                .push((part, dump::dump(&site, part, now).await));
        }
        fixture.save(release, program, site.kind);
    }
}

#[derive(Default)]
struct Answers(Vec<(String, String)>);

impl Answers {
    fn note(&mut self, key: &str, reply: &Reply) {
        self.0.push((key.into(), reply.text().into()));
    }
}

async fn neighbour(command: &mut Command, site: &Site, answers: &mut Answers) -> App {
    let app = App::start(command).await;
    if site.kind.is_sql() {
        sql(&site.store, ORDERS).await;
    }
    for key in ["completed", "folded, folded"] {
        answers.note(key, &app.pay(key).await.is("201"));
        app.settled(App::pay, key).await.is("201 replayed");
    }
    assert_eq!(
        app.pay("oversize")
            .header("then", "overflow")
            .await
            .is("201")
            .body
            .len(),
        2 << 20
    );
    app.settled(App::pay, "oversize")
        .await
        .is("410 response_not_stored");
    app.pay("unknown").header("then", "doubt").await.is("504");
    app.settled(App::pay, "unknown")
        .await
        .is("500 outcome_unknown");
    for key in ["failed", "failed-folded, failed-folded"] {
        app.order(key).header("then", "fail").await.is("502");
    }

    let held = hold(&app, "renewed").await;
    app.client.request("POST", "/let-go").await.is("200");
    for (route, key, reply) in held {
        answers.note(&key, &reply.await.unwrap().unwrap().is("201"));
        app.settled(route, &key).await.is("201 replayed");
    }
    hold(&app, "crashed").await;
    assert_eq!(
        [app.printed("ran").len(), app.printed("charged").len()],
        [10, 4]
    );
    app
}

/// Has a request wait at the end of each handler for two leases, so that only its renewals hold it.
async fn hold(app: &App, name: &str) -> Vec<(Route, String, JoinHandle<reqwest::Result<Reply>>)> {
    let mut held = Vec::new();
    for (route, key) in [
        (App::pay as Route, name.to_owned()),
        (App::order, format!("{name}-in-a-transaction")),
    ] {
        let reply = tokio::spawn(route(app, &key).header("then", "wait").send());
        until("the handler runs", async || {
            app.printed("ran").contains(&key)
        })
        .await;
        held.push((route, key, reply));
    }
    let since = Instant::now();
    until("two leases have passed", async || {
        for (route, key, _) in &held {
            route(app, key).await.is("409 in_progress");
        }
        since.elapsed() > LEASE * 2
    })
    .await;
    held
}

async fn resumer(command: &mut Command) -> App {
    let (app, keys) = (App::start(command).await, ["waiting", "retried"]);
    for key in keys {
        app.check_out(key).await.is("502");
    }
    assert_eq!(app.printed("charged"), keys);
    app
}

async fn undoer(command: &mut Command, site: &Site, answers: &mut Answers) -> App {
    let wal = if site.kind == Kind::Postgres {
        ""
    } else {
        "PRAGMA journal_mode = WAL;"
    };
    sql(&site.url_of(Part::Database), &format!("{wal}{ORDERS}")).await;
    let forgetful = App::start(command.env("IDEM_URL", "memory:")).await;
    answers.note("lost", &forgetful.check_out("lost").await.is("200"));
    drop(forgetful);

    let mut app = App::start(command.env("IDEM_URL", &site.store)).await;
    answers.note("sold", &app.check_out("sold").await.is("200"));
    app.check_out("waiting").await.is("502");
    app.check_out("refused").await.is("402");
    app.check_out("crashed").send().await.unwrap_err();
    until("the release has gone", async || app.process.has_exited()).await;
    app
}
