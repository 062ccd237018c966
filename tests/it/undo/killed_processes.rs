//! A process is killed at each effect of a refused checkout, and no client returns.

use std::sync::{Arc, Mutex};

use idem_tests::{
    Postgres, Probe, Redis,
    shop::{App, Fate, Ledger, Point},
};

use super::completed;
use crate::{
    databases::{receipts, with_orders},
    support::{app_binary, unhurried},
};

#[tokio::test]
async fn on_redis() {
    let (redis, (postgres, _)) = tokio::join!(Redis::start(""), with_orders(&[]));
    kill_at_each_effect(&redis.url(), &postgres).await;
}

#[tokio::test]
async fn on_postgres() {
    let (postgres, url) = with_orders(&[]).await;
    kill_at_each_effect(&url, &postgres).await;
}

async fn kill_at_each_effect(store: &str, database: &Postgres) {
    let (probe, trap, seen) = (
        Probe::holding(),
        Arc::new(Mutex::new(None)),
        Arc::new(Mutex::new(Vec::new())),
    );
    let shared = (probe.clone(), trap.clone(), seen.clone());
    let ledger = Ledger::start(move |event| {
        let (probe, sprung) = (
            shared.0.clone(),
            shared.1.lock().unwrap().take_if(|at| *at == event.point),
        );
        shared.2.lock().unwrap().push(event.point);
        Box::pin(async move { sprung.is_none() || probe.run().await > 0 })
    })
    .await;
    let mut command = app_binary();
    command
        .env("RELEASE", "1")
        .env("DATABASE_URL", database.url());
    let (mut app, idem) = (
        App::start(command, store, &ledger).await,
        unhurried(store).await,
    );

    let points = [
        Point::Reserved,
        Point::Charged,
        Point::Ordered,
        Point::Refunded,
        Point::PutBack,
    ];
    let intents = (0..)
        .filter(|intent| Fate::of(*intent) == Fate::Refused)
        .map(|intent| intent.to_string());
    for ((turn, point), intent) in points.into_iter().enumerate().zip(intents) {
        let path = format!("/checkout/{intent}");
        *trap.lock().unwrap() = Some(point);
        tokio::spawn(app.client.post(&path, &intent).send());
        probe.started(turn + 1).await;
        app.crash();
        completed(&idem, &intent).await;

        let mut seen = std::mem::take(&mut *seen.lock().unwrap());
        assert_eq!(
            seen.len(),
            points.len() + 1,
            "only the call that was cut off is made again: {seen:?}"
        );
        seen.dedup();
        assert_eq!(seen, points);
        for (effect, count) in [
            ("Reserved", 1),
            ("PutBack", 1),
            ("Ordered", 0),
            ("Cancelled", 0),
        ] {
            assert_eq!(
                receipts(&database.url(), &format!("{effect} {intent}"))
                    .await
                    .len(),
                count,
                "{effect}"
            );
        }
        assert_eq!(
            [Point::Charged, Point::Refunded].map(|effect| ledger.effects(effect, &intent)),
            [1, 1]
        );
        app.client.retry(&path, &intent).await.is("422 replayed");
    }
}
