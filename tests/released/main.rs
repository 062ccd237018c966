//! Today's code opens all that an earlier release stored, and that release runs nothing that today's has stored.
//! `tests/run released` runs this.

#![deny(warnings)]

mod resuming;
mod undoing;

use std::{
    process::Command,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use idem_tests::{
    Backend, Call, Client, Kind, Process, Reply, eventually, free_port, on_stores,
    shop::{ORDERS, sql},
    until,
};

on_stores!(in_format_1: today_reads_what_the_release_wrote, the_release_runs_nothing_that_today_wrote);

const TODAY: &str = env!("CARGO_BIN_EXE_neighbour");
const LEASE: Duration = Duration::from_secs(1);

fn release() -> String {
    std::env::var("RELEASED_NEIGHBOUR").expect("`tests/run released` builds the release, and names it")
}

async fn the_release_runs_nothing_that_today_wrote(backend: Backend) {
    let (today, release) =
        (Neighbour::start(TODAY, &backend.url).await, Neighbour::start(&release(), &backend.url).await);
    for (key, then) in
        [("completed", "succeed"), ("oversize", "overflow"), ("failed", "fail"), ("unknown", "doubt")]
    {
        today.pay(key).header("then", then).await;
    }
    today.pay("folded, folded").await.is("201");
    today.hold(Neighbour::pay, "running").await;
    for key in ["completed", "oversize", "failed", "unknown", "folded, folded", "running"] {
        // `key_reused` would tell the client to pay under a new key.
        release.pay(key).await.is("503 store_unavailable");
    }
    assert!(!release.process.output().contains("ran "));
}

struct Neighbour {
    client: Client,
    process: Process,
}

impl Neighbour {
    async fn start(program: &str, url: &str) -> Self {
        let (port, mut command) = (free_port(), Command::new(program));
        command.env("IDEM_URL", url).env("PORT", port.to_string());
        let process = Process::spawn(&mut command).listening(port).await;
        Self { client: Client::new(port), process }
    }

    fn pay(&self, key: &str) -> Call {
        self.client.post("/pay/alice?a=1&b=2", key).json(r#"{"sku":"mug","cents":1400}"#)
    }

    fn order(&self, key: &str) -> Call {
        self.client.post("/order", key)
    }

    fn count(&self, line: &str) -> usize {
        self.process.output().lines().filter(|printed| *printed == line).count()
    }

    /// Sends a request whose handler waits at its end, and returns once it is there.
    async fn hold(&self, route: Route, key: &str) -> tokio::task::JoinHandle<reqwest::Result<Reply>> {
        let held = tokio::spawn(route(self, key).header("then", "wait").send());
        until("the handler runs", async || self.count(&format!("ran {key}")) == 1).await;
        held
    }

    async fn let_go(&self) {
        self.client.request("POST", "/let-go").await.is("200");
    }
}

type Route = fn(&Neighbour, &str) -> Call;

/// The writer is the release, and the reader is today's.
struct Pair {
    writer: Neighbour,
    reader: Neighbour,
}

async fn today_reads_what_the_release_wrote(backend: Backend) {
    // A database of its own, so that the writer is the one to create the table.
    let url = match backend.kind {
        Kind::Postgres => {
            sql(&backend.url, "CREATE DATABASE shop").await;
            format!("{}shop", backend.url.strip_suffix("postgres").unwrap())
        }
        _ => backend.url.replace("idem.db", "shop.db"),
    };
    let writer = Neighbour::start(&release(), &url).await;
    let mut pair = Pair { writer, reader: Neighbour::start(TODAY, &url).await };
    if backend.kind != Kind::Redis {
        sql(&url, ORDERS).await;
    }

    pair.completed().await;
    pair.oversize().await;
    pair.failed_with_a_step().await;
    pair.unknown().await;
    pair.running(Neighbour::pay, "running").await;
    pair.running(Neighbour::order, "running-in-a-transaction").await;
    pair.race().await;
    pair.folded().await;
    pair.crashed().await;

    if backend.kind != Kind::Redis {
        let orders = sql(&url, "SELECT intent FROM orders ORDER BY intent").await;
        assert_eq!(orders, ["crashed-in-a-transaction", "failed", "running-in-a-transaction"]);
    }
}

impl Pair {
    fn count(&self, line: &str) -> [usize; 2] {
        [self.writer.count(line), self.reader.count(line)]
    }

    async fn completed(&self) {
        let first = self.writer.pay("completed").await.is("201");
        let again = |body| self.reader.client.post("/pay/alice?b=2&a=1", "completed").json(body);
        let replay = again(r#"{ "cents": 14e2, "sku": "mug" }"#).await.is("201 replayed");
        replay.says(first.text());
        assert_eq!(
            [&replay.headers["location"], &replay.headers["content-type"]],
            ["/receipts/1", "application/json"]
        );
        again(r#"{"sku":"mug","cents":1401}"#).await.is("400 key_reused");
        assert_eq!(self.count("ran completed"), [1, 0]);
    }

    async fn oversize(&self) {
        assert_eq!(
            self.writer.pay("oversize").header("then", "overflow").await.is("201").body.len(),
            2 << 20
        );
        self.settled(Neighbour::pay, "oversize").await.is("410 response_not_stored");
        assert_eq!(self.count("ran oversize"), [1, 0]);
    }

    async fn failed_with_a_step(&self) {
        self.writer.order("failed").header("then", "fail").await.is("502");
        let receipt = self.finishes("failed").await;
        self.reader.order("failed").await.is("201 replayed").says(receipt.text());
    }

    async fn unknown(&self) {
        self.writer.pay("unknown").header("then", "doubt").await.is("504");
        self.reader.pay("unknown").await.is("500 outcome_unknown");
        assert_eq!(self.count("ran unknown"), [1, 0]);
    }

    /// For two leases, so that the reader must see the writer's renewals.
    async fn running(&self, route: Route, key: &str) {
        let (held, since) = (self.writer.hold(route, key).await, Instant::now());
        until("two leases have passed", async || {
            route(&self.reader, key).await.is("409 in_progress");
            since.elapsed() > LEASE * 2
        })
        .await;
        self.writer.let_go().await;
        let receipt = held.await.unwrap().unwrap().is("201");
        route(&self.reader, key).await.is("201 replayed").says(receipt.text());
        assert_eq!(self.count(&format!("ran {key}")), [1, 0]);
    }

    async fn race(&self) {
        for round in 0..20 {
            let (key, both) = (format!("race-{round}"), [&self.writer, &self.reader]);
            let rivals = both.iter().cycle().skip(round).take(16).map(|app| app.pay(&key).into_future());
            let replies = join_all(rivals).await;
            let receipt = self.settled(Neighbour::pay, &key).await.is("201 replayed");
            for reply in replies.iter().filter(|reply| !matches!(reply.status, 409 | 503)) {
                reply.says(receipt.text());
            }
            assert_eq!(self.count(&format!("ran {key}")).iter().sum::<usize>(), 1);
        }
    }

    async fn folded(&self) {
        let first = self.writer.pay("folded, folded").await.is("201");
        self.reader.pay("folded, folded").await.is("201 replayed").says(first.text());
        assert!(!self.reader.process.output().contains("ran folded"));
    }

    async fn crashed(&mut self) {
        self.writer.hold(Neighbour::pay, "crashed").await;
        self.writer.hold(Neighbour::order, "crashed-in-a-transaction").await;
        self.writer.process.stop();
        self.settled(Neighbour::pay, "crashed").await.is("500 outcome_unknown");
        assert_eq!(self.count("ran crashed"), [1, 0]);
        self.finishes("crashed-in-a-transaction").await;
    }

    /// The reader makes the second attempt, with the writer's step and the same downstream key.
    async fn finishes(&self, key: &str) -> Reply {
        let reply = self.settled(Neighbour::order, key).await.is("201");
        let receipt = reply.json();
        assert!(receipt["attempt"] == 2 && receipt["for"][0] == receipt["for"][1], "{receipt}");
        assert_eq!(self.count(&format!("charged {key}")), [1, 0]);
        reply
    }

    async fn settled(&self, route: Route, key: &str) -> Reply {
        eventually("the key is no longer in progress", async || {
            Some(route(&self.reader, key).await).filter(|reply| reply.status != 409)
        })
        .await
    }
}
