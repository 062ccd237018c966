//! A process is killed between the charge and the order, and no client returns.

use std::{
    collections::HashSet,
    sync::{Arc, Mutex},
};

use idem_runtime::admin::State;
use idem_tests::{
    Backend, Cluster, Probe, Sentinels, Setup, on_stores,
    shop::{App, Ledger, ORDERS, Point, sql},
};

use crate::support::{app_binary, becomes, unhurried};

const REQUESTS: usize = 50;

on_stores!(shared: live_peers_finish_them, the_next_release_to_start_finishes_them);

async fn live_peers_finish_them(backend: Backend) {
    kill_and_finish(&backend.url, true).await;
}

async fn the_next_release_to_start_finishes_them(backend: Backend) {
    kill_and_finish(&backend.url, false).await;
}

#[tokio::test]
async fn live_peers_finish_them_on_a_cluster() {
    kill_and_finish(&Cluster::start(Setup::PLAIN).await.url(), true).await;
}

#[tokio::test]
async fn live_peers_finish_them_behind_sentinel() {
    let sentinels = Sentinels::start(Setup::PLAIN, 1).await;
    kill_and_finish(&format!("{}&replicas=1", sentinels.url()), true).await;
}

async fn kill_and_finish(url: &str, has_peers: bool) {
    let (probe, resumers) = (Probe::holding(), Arc::new(Mutex::new(HashSet::new())));
    let shared = (probe.clone(), resumers.clone());
    let ledger = Ledger::start(move |event| {
        let (probe, resumers) = shared.clone();
        Box::pin(async move {
            if event.point == Point::AfterSteps && probe.run().await > REQUESTS {
                resumers
                    .lock()
                    .unwrap()
                    .insert((event.intent, event.process));
            }
            true
        })
    })
    .await;
    let is_sql = url.starts_with("postgres") || url.starts_with("sqlite");
    if is_sql {
        sql(url, ORDERS).await;
    }
    let start = async |release| {
        let mut command = app_binary();
        command.env("RELEASE", release);
        App::start(command, url, &ledger).await
    };
    let (mut doomed, idem) = (start("1").await, unhurried(url).await);
    let mut others = if has_peers {
        vec![start("1").await, start("1").await]
    } else {
        Vec::new()
    };
    let intents: Vec<_> = (0..REQUESTS).map(|intent| intent.to_string()).collect();
    for intent in &intents {
        tokio::spawn(
            doomed
                .client
                .post(&format!("/resumed/{intent}?note=x"), intent)
                .send(),
        );
    }
    probe.started(REQUESTS).await;
    doomed.process.stop();
    probe.release_all();
    if !has_peers {
        becomes(&idem, "0", Some(State::Waiting)).await;
        others.push(start("2").await);
    }

    for intent in &intents {
        becomes(&idem, intent, Some(State::Completed)).await;
    }
    assert_eq!(resumers.lock().unwrap().len(), REQUESTS);
    for intent in &intents {
        let replay = others[0]
            .client
            .retry(&format!("/resumed/{intent}?note=x"), intent)
            .await
            .is("201 replayed");
        assert!(replay.text().contains(if has_peers {
            "resumed true release 1"
        } else {
            "resumed true release 2"
        }));
        assert_eq!(
            [Point::Charged, Point::BeforeCommit].map(|effect| ledger.effects(effect, intent)),
            [1, 1]
        );
    }
    if is_sql {
        let mut orders = sql(url, "SELECT intent FROM orders").await;
        orders.sort_by_key(|intent| intent.parse::<usize>().unwrap());
        assert_eq!(orders, intents);
    }
}
