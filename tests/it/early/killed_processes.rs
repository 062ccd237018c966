//! A process is killed at each point of a checkout that waits for its bank, and then mails.
//! Another is killed in an export.

use std::sync::{Arc, Mutex};

use idem_tests::{
    Backend, Kind, Probe, on_stores,
    shop::{
        Act::{Make, TakeBack},
        App,
        Effect::{Mail, Order, Payment, Stock},
        Fate, Ledger,
        Point::{self, Checkout, Looked},
    },
};

use crate::{
    databases::{receipts, with_orders},
    support::{app_binary, unhurried},
    undo::completed,
};

/// When the bank approves.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Bank {
    /// Before the gateway has answered, and so before the wait.
    Early,
    /// While the process is at the point where it is killed.
    Meanwhile,
    /// The same, with no webhook. The buyer returns.
    Silently,
    AfterTheLimit,
}

const TURNS: [(Point, Bank); 7] = [
    (Checkout(Make(Payment)), Bank::Meanwhile),
    (Looked, Bank::Meanwhile),
    (Looked, Bank::Silently),
    (Checkout(Make(Order)), Bank::Early),
    (Checkout(Make(Mail)), Bank::Early),
    (Looked, Bank::AfterTheLimit),
    (Checkout(TakeBack(Payment)), Bank::AfterTheLimit),
];

#[tokio::test]
async fn on_redis() {
    let redis = Backend::start(Kind::Redis).await;
    kill_at_each_point(&redis.url, None).await;
}

#[tokio::test]
async fn on_postgres() {
    let (_postgres, url) = with_orders(&[]).await;
    kill_at_each_point(&url, Some(&url)).await;
}

async fn kill_at_each_point(store: &str, database: Option<&str>) {
    let (probe, trap) = (Probe::holding(), Arc::new(Mutex::new(None)));
    let ledger = Ledger::holding(&probe, &trap).await;
    let start = async |resumes: bool| {
        let mut command = app_binary();
        command.envs(resumes.then_some(("RELEASE", "1")));
        command.envs(database.map(|url| ("DATABASE_URL", url)));
        App::start(command, store, &ledger).await
    };
    let (mut app, other, idem) = tokio::join!(start(true), start(false), unhurried(store));

    let intents = (0..).filter(|intent| Fate::of(*intent) == Fate::ConfirmedLate);
    for ((turn, (point, bank)), intent) in TURNS.into_iter().enumerate().zip(intents) {
        let (path, key) = (format!("/checkout/{intent}"), intent.to_string());
        let approve = async |webhooks| {
            ledger.bank()(intent);
            for _ in 0..webhooks {
                let webhook = other.client.request("POST", &format!("/webhook/{key}"));
                webhook.await.is("200");
            }
        };
        if bank == Bank::Early {
            approve(1).await;
        }
        *trap.lock().unwrap() = Some(point);
        tokio::spawn(app.client.post(&path, &key).send());
        probe.started(turn + 1).await;
        match bank {
            Bank::Meanwhile => approve(2).await,
            Bank::Silently => approve(0).await,
            Bank::Early | Bank::AfterTheLimit => {}
        }
        app.crash();
        if bank == Bank::Silently {
            app.client.retry(&path, &key).await;
        }
        completed(&idem, &key).await;
        approve(1).await;

        let is_sold = bank != Bank::AfterTheLimit;
        for (act, expected) in [
            (Make(Stock), true),
            (Make(Payment), true),
            (Make(Order), is_sold),
            (Make(Mail), is_sold),
            (TakeBack(Order), false),
            (TakeBack(Payment), !is_sold),
            (TakeBack(Stock), !is_sold),
        ] {
            let rows = match database {
                Some(url) => receipts(url, &act.row(intent)).await.len(),
                None => 0,
            };
            let count = ledger.acts(act, intent) + rows;
            assert_eq!(count, usize::from(expected), "{act:?}, {point:?}, {bank:?}");
        }
        let verdict = if is_sold {
            "201 replayed"
        } else {
            "402 replayed"
        };
        app.client.retry(&path, &key).await.is(verdict);
    }
}

on_stores!(@ an_export_outlasts_a_kill_and_then_its_lease_and_detach_limit: redis Redis, postgres Postgres);

async fn an_export_outlasts_a_kill_and_then_its_lease_and_detach_limit(backend: Backend) {
    let trap = Arc::new(Mutex::new(Some(Point::BetweenSteps)));
    let probe = Probe::holding();
    let ledger = Ledger::holding(&probe, &trap).await;
    let mut command = app_binary();
    command.env("RELEASE", "1").env("PATIENCE_MS", "4000");
    let mut app = App::start(command, &backend.url, &ledger).await;
    app.client.retry("/export", "k").await.is("202");
    probe.started(1).await;
    app.crash();
    completed(&unhurried(&backend.url).await, "k").await;
    let last = app.client.retry("/export", "k").await;
    last.is("200 replayed").says("attempt 2");
}
