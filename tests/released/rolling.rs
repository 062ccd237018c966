//! In a rolling upgrade from 0.1.0, nothing runs twice. `tests/released/rolling` runs this.

#![deny(warnings)]

use std::{env, path::Path, process::Command};

use futures_util::future::join_all;
use idem_runtime::{Global, Idempotency};
use idem_tests::{
    Backend, Kind, connect, eventually, on_stores,
    released::{App, Part, Route, Site},
    shop::{ORDERS, sql},
    until,
};

on_stores!(in_format_1: plain_handlers, resumed_requests, steps_in_a_database);

const KEYS: usize = 24;

fn old(program: &str, site: &Site) -> Command {
    let folder = env::var("RELEASED_PROGRAMS").expect("`tests/released/rolling` sets this");
    App::command(Path::new(&folder).join(program), site)
}

fn new(program: &str, site: &Site) -> Command {
    let folder = Path::new(env!("CARGO_BIN_EXE_neighbour")).with_file_name(program);
    App::command(folder, site)
}

/// Each key goes to both releases at once, or to either first. Every success must have one body.
async fn send_to_both(route: Route, name: &str, old: &App, new: &App) -> Vec<String> {
    let mut keys = Vec::new();
    for number in 0..KEYS {
        let key = format!("{name}-{number}");
        let mut replies = match number % 3 {
            0 => vec![route(old, &key).await, route(new, &key).await],
            1 => vec![route(new, &key).await, route(old, &key).await],
            _ => join_all([old, new, old, new].map(|app| route(app, &key).into_future())).await,
        };
        let last = new.settled(route, &key).await;
        assert!(last.verdict().ends_with("replayed"), "{last:?}");
        replies.push(route(old, &key).await);
        for reply in replies {
            let is_put_off =
                ["409 in_progress", "503 store_unavailable"].contains(&&*reply.verdict());
            assert!(is_put_off || reply.body == last.body, "{key}: {reply:?}");
        }
        if number % 3 == 1 {
            route(old, &key).await.is("503 store_unavailable");
        }
        keys.push(key);
    }
    keys
}

fn printed(word: &str, apps: &[&App]) -> Vec<String> {
    sorted(apps.iter().flat_map(|app| app.printed(word)).collect())
}

fn sorted(mut lines: Vec<String>) -> Vec<String> {
    lines.sort();
    lines
}

/// Kills it at the end of both its handlers.
async fn crash(app: &mut App, key: &str) {
    for (route, key) in [
        (App::pay as Route, format!("pay-{key}")),
        (App::order, format!("order-{key}")),
    ] {
        tokio::spawn(route(app, &key).header("then", "wait").send());
        until("it runs", async || app.printed("ran").contains(&key)).await;
    }
    app.process.stop();
}

async fn plain_handlers(backend: Backend) {
    let site = Site::on(&backend).await;
    let mut earlier = App::start(&mut old("neighbour", &site)).await;
    let later = App::start(&mut new("neighbour", &site)).await;
    if site.kind.is_sql() {
        sql(&site.store, ORDERS).await;
    }
    let paid = send_to_both(App::pay, "pay", &earlier, &later).await;
    let mut orders = send_to_both(App::order, "order", &earlier, &later).await;
    let keys = sorted([paid, orders.clone()].concat());
    assert_eq!(printed("ran", &[&earlier, &later]), keys);

    let mut doomed = App::start(&mut new("neighbour", &site)).await;
    crash(&mut doomed, "new").await;
    later
        .settled(App::pay, "pay-new")
        .await
        .is("500 outcome_unknown");
    earlier.pay("pay-new").await.is("503 store_unavailable");
    earlier.order("order-new").await.is("503 store_unavailable");
    crash(&mut earlier, "old").await;
    later
        .settled(App::pay, "pay-old")
        .await
        .is("500 outcome_unknown");
    for key in ["order-new", "order-old"] {
        later.settled(App::order, key).await.is("201");
        orders.push(key.into());
    }
    let orders = sorted(orders);
    assert_eq!(printed("charged", &[&earlier, &later, &doomed]), orders);
    if site.kind.is_sql() {
        assert_eq!(
            sorted(sql(&site.store, "SELECT intent FROM orders").await),
            orders
        );
    }
}

async fn resumed_requests(backend: Backend) {
    let site = Site::on(&backend).await;
    let mut failing = [
        App::start(old("resumer", &site).env("FAILS", "1")).await,
        App::start(new("resumer", &site).env("FAILS", "1")).await,
    ];
    let keys = ["begun-by-the-old", "begun-by-the-new"];
    for (app, key) in failing.iter().zip(keys) {
        app.check_out(key).await.is("502");
    }
    // Both releases have now met both requests in the index.
    let idem = Idempotency::builder(connect(&site.store).await).prefix("shop");
    let admin = idem.build().admin();
    let report = async |key| {
        admin
            .inspect(admin.record_id("", Global, key).unwrap())
            .await
            .unwrap()
            .unwrap()
    };
    for key in keys {
        until("it is resumed", async || {
            report(key).await.attempt.unwrap().number >= 3
        })
        .await;
    }
    for app in &mut failing {
        app.process.stop();
    }

    let earlier = App::start(&mut old("resumer", &site)).await;
    let later = App::start(&mut new("resumer", &site)).await;
    for key in keys {
        let response = eventually("it is finished", async || report(key).await.response).await;
        assert_eq!(*response.body(), format!("{key} true"));
    }
    let mut all = send_to_both(App::check_out, "cart", &earlier, &later).await;
    all.extend(keys.map(String::from));
    let apps = [&failing[0], &failing[1], &earlier, &later];
    assert_eq!(printed("charged", &apps), sorted(all));
}

async fn steps_in_a_database(backend: Backend) {
    let site = Site::on(&backend).await;
    let database = site.url_of(Part::Database);
    if site.kind != Kind::Postgres {
        sql(&database, "PRAGMA journal_mode = WAL").await;
    }
    sql(&database, ORDERS).await;
    let mut crashing = App::start(old("undoer", &site).env("FAILS", "1")).await;
    crashing.check_out("refused").await.is("402");
    crashing.check_out("crashed").send().await.unwrap_err();
    until("it has gone", async || crashing.process.has_exited()).await;

    let earlier = App::start(&mut old("undoer", &site)).await;
    let later = App::start(&mut new("undoer", &site)).await;
    let mut keys = send_to_both(App::check_out, "cart", &earlier, &later).await;
    assert_eq!(later.settled(App::check_out, "crashed").await.status, 200);
    let rows = async |entry| {
        sorted(
            sql(
                &database,
                &format!("SELECT intent FROM orders WHERE receipt = '{entry}'"),
            )
            .await,
        )
    };
    until("it is undone", async || !rows("put back").await.is_empty()).await;
    keys.extend(["crashed", "refused"].map(String::from));
    assert_eq!(rows("reserved").await, sorted(keys));
    assert_eq!(rows("put back").await, ["refused"]);
}
