//! A process is killed in each effect of a refused checkout and in each undo. No client returns.

use std::sync::{Arc, Mutex};

use idem_tests::{
    Backend, Kind, Probe, on_stores,
    shop::{
        Act::{self, Make, TakeBack},
        App,
        Effect::{Order, Payment, PaymentIntent, Stock},
        Fate, Ledger, Point,
    },
};

use super::completed;
use crate::{
    databases::{receipts, with_orders},
    support::{app_binary, unhurried},
};

on_stores!(shared: where_every_effect_is_a_call);

const ACTS: [Act; 7] = [
    Make(Stock),
    Make(PaymentIntent),
    Make(Payment),
    Make(Order),
    TakeBack(Order),
    TakeBack(Payment),
    TakeBack(Stock),
];

async fn where_every_effect_is_a_call(backend: Backend) {
    kill_in_each_act(&backend.url, None).await;
}

#[tokio::test]
async fn with_a_database_beside_redis() {
    let (redis, (_postgres, url)) = tokio::join!(Backend::start(Kind::Redis), with_orders(&[]));
    kill_in_each_act(&redis.url, Some(&url)).await;
}

#[tokio::test]
async fn with_a_database_that_is_the_store_too() {
    let (_postgres, url) = with_orders(&[]).await;
    kill_in_each_act(&url, Some(&url)).await;
}

/// With a `database`, the stock and the order are each a `step_in`.
async fn kill_in_each_act(store: &str, database: Option<&str>) {
    let (probe, trap, seen) = (
        Probe::holding(),
        Arc::new(Mutex::new(None)),
        Arc::new(Mutex::new(Vec::new())),
    );
    let shared = (probe.clone(), trap.clone(), seen.clone());
    let ledger = Ledger::start(move |event| {
        let (probe, mut sprung) = (shared.0.clone(), None);
        if let Point::Checkout(act) = event.point {
            sprung = shared.1.lock().unwrap().take_if(|at| *at == act);
            shared.2.lock().unwrap().push(act);
        }
        Box::pin(async move { sprung.is_none() || probe.run().await > 0 })
    })
    .await;
    let mut command = app_binary();
    command
        .env("RELEASE", "1")
        .envs(database.map(|url| ("DATABASE_URL", url)));
    let (mut app, idem) = (
        App::start(command, store, &ledger).await,
        unhurried(store).await,
    );

    let intents = (0..).filter(|intent| Fate::of(*intent) == Fate::Undeliverable);
    for ((turn, cut_off), intent) in ACTS.into_iter().enumerate().zip(intents) {
        let (path, key) = (format!("/checkout/{intent}"), intent.to_string());
        *trap.lock().unwrap() = Some(cut_off);
        tokio::spawn(app.client.post(&path, &key).send());
        probe.started(turn + 1).await;
        app.crash();
        completed(&idem, &key).await;

        assert_eq!(
            std::mem::take(&mut *seen.lock().unwrap()),
            [&ACTS[..=turn], &ACTS[turn..]].concat(),
            "only the call that was cut off is made again"
        );
        for act in ACTS {
            let rows = match database {
                Some(url) => receipts(url, &act.row(intent)).await.len(),
                None => 0,
            };
            let count = ledger.acts(act, intent) + rows;
            assert_eq!(count, 1, "{act:?}, after a kill in {cut_off:?}");
        }
        app.client.retry(&path, &key).await.is("422 replayed");
    }
}
