//! Today's code answers rightly for each kind of record that a release wrote.

use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use idem_runtime::{Global, Idempotency, admin::State, store::Store};
use idem_tests::{
    Backend, Reply, connect, on_stores,
    released::{App, Fixture, Program, Route, Site},
    shop::sql,
};

on_stores!(in_format_1: today_reads_what_each_release_wrote, a_lease_that_a_release_renewed_holds);

const FOLDED: &str = "folded, folded";

async fn today(site: &Site) -> App {
    App::start(&mut App::command(env!("CARGO_BIN_EXE_neighbour"), site)).await
}

async fn today_reads_what_each_release_wrote(backend: Backend) {
    for (release, fixture) in Fixture::each(Program::Neighbour, backend.kind) {
        let site = Site::on(&backend).await;
        fixture.load(&site).await;
        let app = today(&site).await;
        let admin = Idempotency::builder(connect(&site.store).await)
            .store_deadline(Duration::from_secs(20));
        let listed = admin
            .prefix("shop")
            .build()
            .admin()
            .list()
            .try_concat()
            .await
            .unwrap();
        assert!(
            listed.len() >= 10
                && listed
                    .iter()
                    .all(|report| report.state != State::Unreadable),
            "{listed:?}"
        );

        completed(&app, fixture.answer("completed")).await;
        app.pay("oversize").await.is("410 response_not_stored");
        app.pay("unknown").await.is("500 outcome_unknown");
        app.pay("renewed")
            .await
            .is("201 replayed")
            .says(fixture.answer("renewed"));
        let key = "renewed-in-a-transaction";
        app.order(key)
            .await
            .is("201 replayed")
            .says(fixture.answer(key));
        app.pay(FOLDED)
            .await
            .is("201 replayed")
            .says(fixture.answer(FOLDED));
        // The first release took the whole text for the key. The later ones left a reservation
        // there.
        if release.format > 1 {
            app.pay("folded")
                .await
                .is("201 replayed")
                .says(fixture.answer(FOLDED));
        }
        app.settled(App::pay, "crashed")
            .await
            .is("500 outcome_unknown");
        assert_eq!(app.printed("ran"), [""; 0]);

        for key in [
            "failed",
            "failed-folded, failed-folded",
            "crashed-in-a-transaction",
        ] {
            let receipt = finishes(&app, key).await;
            app.order(key).await.is("201 replayed").says(receipt.text());
        }
        assert_eq!(
            [app.printed("ran").len(), app.printed("charged").len()],
            [3, 0]
        );
        if site.kind.is_sql() {
            let orders = sql(&site.store, "SELECT intent FROM orders ORDER BY intent").await;
            let keys: Vec<_> = orders
                .iter()
                .map(|key| key.split(',').next().unwrap())
                .collect();
            assert_eq!(
                keys,
                [
                    "crashed-in-a-transaction",
                    "failed",
                    "failed-folded",
                    "renewed-in-a-transaction"
                ]
            );
        }
    }
}

async fn completed(app: &App, first: &str) {
    let again = |body| {
        app.client
            .post("/pay/alice?b=2&a=1", "completed")
            .json(body)
    };
    let replay = again(r#"{ "cents": 14e2, "sku": "mug" }"#)
        .await
        .is("201 replayed");
    replay.says(first);
    assert_eq!(
        [&replay.headers["location"], &replay.headers["content-type"]],
        ["/receipts/1", "application/json"]
    );
    again(r#"{"sku":"mug","cents":1401}"#)
        .await
        .is("400 key_reused");
}

/// Today's code makes the second attempt, with the release's step and the same downstream key.
async fn finishes(app: &App, key: &str) -> Reply {
    let reply = app.settled(App::order, key).await.is("201");
    let receipt = reply.json();
    assert!(
        receipt["attempt"] == 2 && receipt["for"][0] == receipt["for"][1],
        "{receipt}"
    );
    reply
}

async fn a_lease_that_a_release_renewed_holds(backend: Backend) {
    let (ahead, kept) = (Duration::from_hours(1), Duration::from_hours(24));
    for (_, fixture) in Fixture::each(Program::Neighbour, backend.kind) {
        let (site, since) = (Site::on(&backend).await, Instant::now());
        fixture.load_ahead(&site, ahead).await;
        let store = connect(&site.store).await;
        let admin = Idempotency::builder(store.clone())
            .prefix("shop")
            .build()
            .admin();
        let id = admin
            .record_id("", Global, "crashed-in-a-transaction")
            .unwrap();
        // In SQL only a second row says so: the claim's own lease had lapsed a second before the
        // release stopped.
        let remaining = store.read(id).await.unwrap().unwrap().remaining;
        assert!(remaining + since.elapsed() > ahead + kept, "{remaining:?}");

        let app = today(&site).await;
        for (route, key) in [
            (App::pay as Route, "crashed"),
            (App::order, "crashed-in-a-transaction"),
        ] {
            route(&app, key).await.is("409 in_progress");
        }
        assert_eq!(app.printed("ran"), [""; 0]);
    }
}
