//! Separate processes, with their records in Redis and their orders in Postgres.

use std::sync::{Arc, Mutex};

use idem_tests::{
    Postgres, Probe, Redis, Reply, Signal,
    shop::{App, Ledger, Point, sql},
};

use super::{receipts, with_orders};
use crate::support::app_binary;

struct Shop {
    apps: [App; 2],
    ledger: Ledger,
    /// It holds the first handler that reaches the point in `trap`.
    probe: Probe,
    trap: Arc<Mutex<Option<Point>>>,
    redis: Redis,
    postgres: Postgres,
}

impl Shop {
    async fn start() -> Self {
        let (redis, (postgres, url)) = tokio::join!(Redis::start(""), with_orders(&[]));
        let (probe, trap) = (Probe::holding(), Arc::<Mutex<Option<Point>>>::default());
        let ledger = Ledger::holding(&probe, &trap).await;
        let start = async || {
            let mut command = app_binary();
            command.env("DATABASE_URL", &url);
            App::start(command, &redis.url(), &ledger).await
        };
        Self {
            apps: tokio::join!(start(), start()).into(),
            ledger,
            probe,
            trap,
            redis,
            postgres,
        }
    }

    async fn has_one_of_each(&self, intent: &str, reply: &Reply) {
        let holds = receipts(&self.postgres.url(), &format!("hold {intent}")).await;
        assert!(
            holds.len() == 1 && reply.text().starts_with(&holds[0]),
            "{holds:?} for {}",
            reply.text()
        );
        assert_eq!(self.ledger.effects(Point::Charged, intent), 1);
        assert_eq!(receipts(&self.postgres.url(), intent).await, [reply.text()]);
    }
}

#[tokio::test]
async fn a_kill_or_a_flush_leaves_one_of_each() {
    let mut shop = Shop::start().await;
    for (index, point) in [Point::BeforeSteps, Point::Charged, Point::BeforeCommit]
        .into_iter()
        .enumerate()
    {
        let (intent, path) = (index.to_string(), format!("/booked/{index}"));
        *shop.trap.lock().unwrap() = Some(point);
        tokio::spawn(shop.apps[0].client.post(&path, &intent).send());
        shop.probe.started(index + 1).await;
        shop.apps[0].crash();
        shop.apps.swap(0, 1);
        let reply = shop.apps[0].client.retry(&path, &intent).await.is("201");

        shop.redis.run::<()>("FLUSHALL").await;
        shop.apps[1]
            .client
            .retry(&path, &intent)
            .await
            .is("201")
            .says(reply.text());
        shop.has_one_of_each(&intent, &reply).await;
    }
}

#[tokio::test]
async fn an_owner_that_is_paused_inside_its_transaction_commits_nothing() {
    let mut shop = Shop::start().await;
    *shop.trap.lock().unwrap() = Some(Point::BeforeCommit);
    let first = shop.apps[0].client.post("/booked/1", "k").spawn();
    shop.probe.started(1).await;
    shop.apps[0].process.signal(Signal::STOP);
    let reply = shop.apps[1].client.retry("/booked/1", "k").await.is("201");
    // With no row to meet, only its lost lease can stop it.
    sql(&shop.postgres.url(), "DELETE FROM idem_steps").await;

    shop.apps[0].process.signal(Signal::CONT);
    shop.probe.release_all();
    first.await.unwrap().is("201 replayed").says(reply.text());
    shop.has_one_of_each("1", &reply).await;
}
