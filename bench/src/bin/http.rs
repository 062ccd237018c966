//! Requests a second under wrk, as ratios within each of several interleaved rounds.

use std::{collections::HashMap, process::Command};

use clap::Parser;
use idem_bench::{REQUEST, Way, spread, steps, wrk};
use idem_tests::{Client, Postgres, Process, Redis, Setup, free_port, shop::sql};

const REPLAYED_KEYS: u64 = 1000;

#[derive(Parser)]
struct Args {
    #[arg(long, default_value_t = 15)]
    rounds: usize,
    #[arg(long, default_value_t = 2)]
    seconds: u32,
    /// Only the cases whose names contain one of these
    #[arg(long, default_value = "")]
    only: Vec<String>,
}

#[derive(Debug, Clone, Copy)]
enum Store {
    Memory,
    Redis,
    /// A primary and its replica.
    Pair,
    /// The same, with `replicas=1`.
    Waiting,
    Postgres,
    Sqlite,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Load {
    First,
    Replay,
    /// First requests, on one connection.
    Lone,
}

const CASES: [(Store, Way, &[Load]); 32] = {
    use Load::*;
    [
        (Store::Memory, Way::Bare, &[First]),
        (Store::Memory, Way::Resume, &[First]),
        (Store::Memory, Way::Idem, &[First, Replay]),
        (Store::Memory, Way::Middleware, &[First]),
        (Store::Memory, Way::Sealed, &[First]),
        (Store::Redis, Way::Recipe, &[First, Replay]),
        (Store::Redis, Way::Resume, &[First]),
        (Store::Redis, Way::Idem, &[First, Replay]),
        (Store::Redis, Way::Middleware, &[First]),
        (Store::Redis, Way::Sealed, &[First]),
        (Store::Redis, Way::Peer, &[First, Replay]),
        (Store::Redis, Way::Steps, &[First]),
        (Store::Redis, Way::Undos, &[First]),
        (Store::Redis, Way::Step, &[First]),
        (Store::Redis, Way::StepIn, &[First]),
        (Store::Redis, Way::ThreeSteps, &[First]),
        (Store::Postgres, Way::Durare, &[First]),
        (Store::Postgres, Way::ThreeSteps, &[First]),
        (Store::Pair, Way::Idem, &[First]),
        (Store::Waiting, Way::Idem, &[First]),
        (Store::Postgres, Way::Recipe, &[First, Replay, Lone]),
        (Store::Postgres, Way::Resume, &[First]),
        (Store::Postgres, Way::Idem, &[First, Replay, Lone]),
        (Store::Postgres, Way::Middleware, &[First]),
        (Store::Postgres, Way::Sealed, &[First]),
        (Store::Postgres, Way::Grouped, &[First]),
        (Store::Sqlite, Way::Recipe, &[First, Replay, Lone]),
        (Store::Sqlite, Way::Resume, &[First]),
        (Store::Sqlite, Way::Idem, &[First, Replay, Lone]),
        (Store::Sqlite, Way::Middleware, &[First]),
        (Store::Sqlite, Way::Sealed, &[First]),
        (Store::Sqlite, Way::Grouped, &[First]),
    ]
};

#[derive(Clone, Copy)]
struct Sample {
    per_second: f64,
    p99_millis: f64,
    /// What the store took for each record, where that is measured.
    bytes: Option<f64>,
    cpu_micros: Option<f64>,
}

/// Runs wrk against a new server, and checks by counting what ran.
async fn measure(way: Way, url: &str, database: &str, load: Load, seconds: u32) -> Sample {
    let (replay, connections) = (
        load == Load::Replay,
        if load == Load::Lone { 1 } else { 64 },
    );
    let (port, server) = (
        free_port(),
        std::env::current_exe().unwrap().with_file_name("server"),
    );
    let args = [&format!("{way:?}").to_lowercase(), url, &port.to_string()];
    let server = Process::spawn(
        Command::new(server)
            .args(args)
            .env("DATABASE_URL", database),
    );
    let (_server, client) = (server.listening(port).await, Client::new(port));
    let keys = if replay { REPLAYED_KEYS } else { 0 };
    for key in 0..keys {
        let call = client.post("/pay", &format!("6a6c1b87-ff63-48b1-9e65-{key:012}"));
        assert_eq!(
            call.header("Authorization", "Bearer alice")
                .json(REQUEST)
                .await
                .is("201")
                .body
                .len(),
            200
        );
    }

    let output = wrk(&client.url("/"), connections, seconds, keys)
        .output()
        .expect("wrk is missing");
    let output = String::from_utf8(output.stdout).unwrap();
    let numbers: Vec<u64> = output
        .lines()
        .last()
        .unwrap()
        .split('\t')
        .map(|number| number.parse().unwrap())
        .collect();
    let [requests, micros, p99, errors] = numbers[..] else {
        panic!("{output}")
    };

    let ran = client
        .request("GET", "/runs")
        .await
        .text()
        .parse::<u64>()
        .unwrap()
        - keys;
    let expected = if replay {
        0..=0
    } else {
        requests..=requests + connections
    };
    assert!(
        errors == 0 && expected.contains(&ran),
        "{way:?} at {url}: {ran} runs, {errors} errors\n{output}"
    );
    Sample {
        per_second: requests as f64 * 1e6 / micros as f64,
        p99_millis: p99 as f64 / 1e3,
        bytes: None,
        cpu_micros: None,
    }
}

/// Bytes of memory and microseconds of CPU, so far.
async fn usage(redis: &Redis) -> (f64, f64) {
    let info: String = redis.run("INFO").await;
    let field = |name| {
        info.lines()
            .find_map(|line| line.strip_prefix(name))
            .unwrap()
            .parse::<f64>()
            .unwrap()
    };
    (
        field("used_memory:"),
        (field("used_cpu_sys:") + field("used_cpu_user:")) * 1e6,
    )
}

/// Only idem's table is measured.
async fn bytes_a_row(way: Way, url: &str, size: &str) -> Option<f64> {
    let query = format!("SELECT CAST({size} / count(*) AS text) FROM idem_records");
    if way == Way::Idem {
        sql(url, &query).await[0].parse().ok()
    } else {
        None
    }
}

async fn sample(store: Store, way: Way, load: Load, seconds: u32, postgres: &Postgres) -> Sample {
    let database = postgres.url();
    sql(
        &database,
        &format!(
            "DROP SCHEMA public CASCADE; CREATE SCHEMA public; {}",
            steps::TABLE
        ),
    )
    .await;
    let run = async |url: &str| measure(way, url, &database, load, seconds).await;
    match store {
        Store::Memory => run("memory:").await,
        Store::Redis => {
            let redis = Redis::start("").await;
            let (before, sample) = (usage(&redis).await, run(&redis.url()).await);
            let (after, records) = (usage(&redis).await, redis.run::<f64>("DBSIZE").await);
            Sample {
                bytes: Some((after.0 - before.0) / records),
                cpu_micros: Some((after.1 - before.1) / records),
                ..sample
            }
        }
        Store::Pair | Store::Waiting => {
            let servers = Setup::PLAIN.replicated(1).await;
            // A new replica is sent nothing until it has reported once, and this waits for that.
            idem_runtime::store::connect(&format!("{}?replicas=1", servers[0].url()))
                .await
                .unwrap();
            let query = if matches!(store, Store::Waiting) {
                "?replicas=1"
            } else {
                "?replicas=0"
            };
            run(&(servers[0].url() + query)).await
        }
        Store::Postgres => {
            let sample = run(&database).await;
            Sample {
                bytes: bytes_a_row(way, &database, "pg_total_relation_size('idem_records')").await,
                ..sample
            }
        }
        Store::Sqlite => {
            let folder = tempfile::tempdir().unwrap();
            let url = format!("sqlite://{}/idem.db", folder.path().display());
            let size = "(SELECT page_count * page_size FROM pragma_page_count, pragma_page_size)";
            let sample = run(&url).await;
            Sample {
                bytes: bytes_a_row(way, &url, size).await,
                ..sample
            }
        }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let Args {
        rounds,
        seconds,
        only,
    } = Args::parse();
    let postgres = Postgres::start(&["fsync=on"]).await;
    let mut cases = Vec::new();
    for (store, way, loads) in CASES {
        cases.extend(loads.iter().map(|load| {
            (
                format!("{store:?}, {way:?}, {load:?}").to_lowercase(),
                store,
                way,
                *load,
            )
        }));
    }
    cases.retain(|(name, ..)| only.iter().any(|part| name.contains(part)));

    let mut samples = HashMap::<&str, Vec<Sample>>::new();
    for round in 0..rounds {
        eprintln!("round {} of {rounds}", round + 1);
        // Backwards in every other round, so that no case always follows the same one.
        for index in 0..cases.len() {
            let (name, store, way, load) = &cases[if round % 2 == 0 {
                index
            } else {
                cases.len() - 1 - index
            }];
            samples
                .entry(name)
                .or_default()
                .push(sample(*store, *way, *load, seconds, &postgres).await);
        }
    }

    println!(
        "| Case | Requests a second | p99, ms | Bytes a record | Redis CPU, µs |\n|---|---|---|---|---|"
    );
    for (name, _, _, load) in &cases {
        let all = &samples[&**name];
        let cost = |of: fn(&Sample) -> Option<f64>| {
            let values = all
                .iter()
                .map(of)
                .collect::<Option<Vec<_>>>()
                .filter(|_| *load == Load::First);
            values.map(|values| spread(values, 0)).unwrap_or_default()
        };
        println!(
            "| {name} | {} | {} | {} | {} |",
            spread(all.iter().map(|s| s.per_second), 0),
            spread(all.iter().map(|s| s.p99_millis), 1),
            cost(|s| s.bytes),
            cost(|s| s.cpu_micros)
        );
    }
    println!("\n| Ratio within a round | Median (range) |\n|---|---|");
    let rate: fn(&Sample) -> f64 = |s| s.per_second;
    let size: fn(&Sample) -> f64 = |s| s.bytes.unwrap();
    let ratio = |title: &str, ours: &str, theirs: &str, figure: fn(&Sample) -> f64| {
        if let (Some(ours), Some(theirs)) = (samples.get(ours), samples.get(theirs)) {
            println!(
                "| {title} | {} |",
                spread(
                    ours.iter().zip(theirs).map(|(a, b)| figure(a) / figure(b)),
                    2
                )
            );
        }
    };
    for (title, ours, theirs, figure) in [
        (
            "Redis, first request, against the peer",
            "redis, idem, first",
            "redis, peer, first",
            rate,
        ),
        (
            "Redis, replay, against the peer",
            "redis, idem, replay",
            "redis, peer, replay",
            rate,
        ),
        (
            "Redis, first request, against the recipe",
            "redis, idem, first",
            "redis, recipe, first",
            rate,
        ),
        (
            "Redis, replay, against the recipe",
            "redis, idem, replay",
            "redis, recipe, replay",
            rate,
        ),
        (
            "Redis, first request, replicas=1 against none",
            "waiting, idem, first",
            "pair, idem, first",
            rate,
        ),
        (
            "Postgres, first request, against the recipe",
            "postgres, idem, first",
            "postgres, recipe, first",
            rate,
        ),
        (
            "Postgres, first request, against grouped",
            "postgres, idem, first",
            "postgres, grouped, first",
            rate,
        ),
        (
            "Postgres, replay, against the recipe",
            "postgres, idem, replay",
            "postgres, recipe, replay",
            rate,
        ),
        (
            "Postgres, one connection, against the recipe",
            "postgres, idem, lone",
            "postgres, recipe, lone",
            rate,
        ),
        (
            "SQLite, first request, against the recipe",
            "sqlite, idem, first",
            "sqlite, recipe, first",
            rate,
        ),
        (
            "SQLite, first request, against grouped",
            "sqlite, idem, first",
            "sqlite, grouped, first",
            rate,
        ),
        (
            "SQLite, replay, against the recipe",
            "sqlite, idem, replay",
            "sqlite, recipe, replay",
            rate,
        ),
        (
            "SQLite, one connection, against the recipe",
            "sqlite, idem, lone",
            "sqlite, recipe, lone",
            rate,
        ),
        (
            "Three steps with two undos, against none",
            "redis, undos, first",
            "redis, steps, first",
            rate,
        ),
        (
            "One step_in, against a plain step",
            "redis, stepin, first",
            "redis, step, first",
            rate,
        ),
        (
            "Three step_in, on Redis, against durare",
            "redis, threesteps, first",
            "postgres, durare, first",
            rate,
        ),
        (
            "Three step_in, on Postgres, against durare",
            "postgres, threesteps, first",
            "postgres, durare, first",
            rate,
        ),
        (
            "Memory, first request, against bare",
            "memory, idem, first",
            "memory, bare, first",
            rate,
        ),
        (
            "Memory, replay, against bare",
            "memory, idem, replay",
            "memory, bare, first",
            rate,
        ),
        (
            "Redis bytes a record, against the peer",
            "redis, idem, first",
            "redis, peer, first",
            size,
        ),
    ] {
        ratio(title, ours, theirs, figure);
    }
    for (way, feature) in [
        ("resume", "resume"),
        ("sealed", "encryption"),
        ("middleware", "a middleware"),
    ] {
        for store in ["memory", "redis", "postgres", "sqlite"] {
            let title =
                format!("{store}, first request, with {feature} against the plain attribute");
            ratio(
                &title,
                &format!("{store}, {way}, first"),
                &format!("{store}, idem, first"),
                rate,
            );
        }
    }
}
