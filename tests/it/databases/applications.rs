//! Applications that share a database, each with a store of its own and no prefix.

use std::time::Duration;

use idem_runtime::{Idempotency, store::MemoryStore};
use idem_tests::{Logs, shop::sql, until};
use metrics_exporter_prometheus::PrometheusBuilder;

use super::{order, pool, receipts, with_orders};

fn program(name: &str) -> Idempotency {
    Idempotency::builder(MemoryStore::new())
        .program(name)
        .build()
}

#[tokio::test]
async fn two_subscribers_each_write_and_two_of_one_name_are_reported() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let ((_postgres, url), logs) = (with_orders(&[]).await, Logs::capture());
    let db = pool(&url, 2).await;
    let reports = || {
        logs.count(
            "WARN",
            &[
                "a first attempt found its `step_in` committed",
                "step=\"order\"",
            ],
        )
    };
    for name in ["billing", "shipping"] {
        order(&program(name), &db, "event").await.unwrap();
    }
    assert_eq!((receipts(&url, "event").await.len(), reports()), (2, 0));

    order(&program("billing"), &db, "event").await.unwrap();
    assert_eq!((receipts(&url, "event").await.len(), reports()), (2, 1));
    assert!(
        recorder
            .handle()
            .render()
            .contains("idem_unexpected_rows_total 1")
    );
}

#[tokio::test]
async fn a_program_sweeps_only_its_own_rows() {
    let (_postgres, url) = with_orders(&[]).await;
    let db = pool(&url, 2).await;
    let rows = async || {
        sql(
            &url,
            "SELECT (sweep_at < extract(epoch FROM now()) * 1000)::text FROM idem_steps",
        )
        .await
    };
    // Each of these is gone before its next sweep.
    for name in ["billing", "shipping"] {
        order(&program(name), &db, "old")
            .ttl(Duration::from_millis(200))
            .await
            .unwrap();
    }
    until("both rows are due", async || rows().await == ["true"; 2]).await;
    let shipping = program("shipping");
    order(&shipping, &db, "new").await.unwrap();
    until("a sweep has run", async || rows().await.len() < 3).await;
    assert_eq!(rows().await, ["true", "false"]);
}

#[tokio::test]
async fn the_id_of_a_row_depends_on_its_key() {
    let (_postgres, url) = with_orders(&[]).await;
    let (idem, db) = (Idempotency::memory(), pool(&url, 2).await);
    for key in ["one", "other"] {
        order(&idem, &db, key).await.unwrap();
    }
    assert_eq!(
        sql(
            &url,
            "SELECT DISTINCT encode(substr(id, 17), 'hex') FROM idem_steps"
        )
        .await
        .len(),
        2
    );
}
