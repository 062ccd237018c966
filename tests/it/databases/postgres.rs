//! What `step_in` asks of Postgres, and what it leaves there.

use std::time::Duration;

use axum::{BoxError, http::StatusCode};
use idem_runtime::{
    AttemptError, Idempotency, OnCrash, OnceError, database::Dialect, store::MemoryStore,
};
use idem_tests::{Logs, Probe, Redis, free_port, shop::sql, until};
use sqlx::postgres::PgPoolOptions;

use super::{order, pool, receipts, with_orders, write_order};
use crate::support::{redis_key, unhurried};

const DELETE: &str = r#"DELETE FROM "public".idem_steps"#;

#[track_caller]
fn failure(result: Result<String, OnceError<BoxError>>, words: &[&str]) -> StatusCode {
    let Err(OnceError::Failed(error)) = result else {
        panic!("{result:?}")
    };
    assert!(
        words.iter().all(|word| error.to_string().contains(word)),
        "{error}"
    );
    StatusCode::from(*error.downcast::<AttemptError>().unwrap())
}

#[tokio::test]
async fn a_first_attempt_adds_one_statement_with_no_value_in_its_text() {
    let (postgres, url) = with_orders(&["log_statement=all", "log_parameter_max_length=0"]).await;
    let (idem, db) = (Idempotency::memory(), pool(&url, 1).await);
    order(&idem, &db, "secret-1").await.unwrap();
    until("the first sweep has run", async || {
        postgres.process.output().contains("SELECT id AS bytes")
    })
    .await;
    drop(db.acquire().await.unwrap());
    let before = postgres.process.output().len();
    order(&idem, &db, "secret-2").await.unwrap();

    let log = postgres.process.output();
    let statements = log[before..]
        .lines()
        .filter_map(|line| Some(line.split_once("LOG:  ")?.1.split_once(": ")?.1));
    let statements: Vec<_> = statements
        .map(|sql| sql.split(' ').take(3).collect::<Vec<_>>().join(" "))
        .collect();
    assert_eq!(
        statements,
        [
            "BEGIN",
            "INSERT INTO orders",
            "INSERT INTO \"public\".idem_steps",
            "COMMIT"
        ]
    );
    assert!(
        ["secret", "736563726574"]
            .iter()
            .all(|secret| !log.contains(secret)),
        "{log}"
    );
}

#[tokio::test]
async fn a_table_that_cannot_be_made_or_written_is_named_and_a_migration_mends_it() {
    let ((_postgres, url), logs) = (with_orders(&[]).await, Logs::capture());
    sql(
        &url,
        "CREATE ROLE shop LOGIN; GRANT ALL ON orders TO shop; REVOKE CREATE ON SCHEMA public FROM PUBLIC",
    )
    .await;
    let (idem, db) = (
        Idempotency::memory(),
        pool(&url.replace("idem@", "shop@"), 1).await,
    );
    let words = [
        "\"public.idem_steps\" does not exist",
        "permission denied for schema public",
        "`Dialect::schema`",
    ];
    assert_eq!(
        failure(order(&idem, &db, "k").await, &words),
        StatusCode::INTERNAL_SERVER_ERROR
    );
    assert_eq!(logs.count("ERROR", &words), 1);

    sql(&url, Dialect::Postgres.schema()).await;
    failure(
        order(&idem, &db, "k").await,
        &["permission denied for table idem_steps", "grant"],
    );
    sql(&url, "GRANT SELECT ON idem_steps TO shop").await;
    failure(
        order(&idem, &db, "k").await,
        &["permission denied for table idem_steps"],
    );
    assert_eq!(receipts(&url, "k").await, [""; 0]);

    sql(&url, "GRANT INSERT, UPDATE, DELETE ON idem_steps TO shop").await;
    let receipt = order(&idem, &db, "k").await.unwrap();
    assert_eq!(receipts(&url, "k").await, [receipt]);
}

#[tokio::test]
async fn processes_make_the_table_together_and_again_if_it_is_dropped() {
    let (_postgres, url) = with_orders(&["default_transaction_isolation=serializable"]).await;
    let (db, processes) = (
        pool(&url, 8).await,
        ["a", "b", "c", "d", "e", "f"].map(|key| (Idempotency::memory(), key)),
    );
    let orders = processes
        .iter()
        .map(|(idem, key)| order(idem, &db, key).into_future());
    futures_util::future::try_join_all(orders).await.unwrap();

    sql(&url, "DROP TABLE idem_steps").await;
    failure(
        order(&processes[0].0, &db, "k").await,
        &["\"public.idem_steps\" does not exist"],
    );
    let receipt = order(&processes[0].0, &db, "k").await.unwrap();
    assert_eq!(receipts(&url, "k").await, [receipt]);
}

#[tokio::test]
async fn a_database_that_is_away_is_named() {
    let options = PgPoolOptions::new().acquire_timeout(Duration::from_millis(200));
    let db = options
        .connect_lazy(&format!(
            "postgres://idem@127.0.0.1:{}/postgres",
            free_port()
        ))
        .unwrap();
    let words =
        [r#"step "order" failed in its database: no transaction could be begun: pool timed out"#];
    assert_eq!(
        failure(order(&Idempotency::memory(), &db, "k").await, &words),
        StatusCode::SERVICE_UNAVAILABLE
    );
}

#[tokio::test]
async fn the_table_is_closed_to_visitors_however_it_is_made() {
    let (_postgres, url) = with_orders(&[]).await;
    let defaults = "CREATE ROLE anon; CREATE ROLE authenticated; CREATE ROLE \"Odd one\"; CREATE ROLE writers;
        CREATE ROLE worker LOGIN IN ROLE writers, anon;
        ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT ALL ON TABLES TO anon, authenticated, \"Odd one\", writers;
        ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO PUBLIC";
    sql(&url, defaults).await;
    let grantees = "SELECT DISTINCT grantee::text FROM information_schema.table_privileges WHERE table_name = 'idem_steps' ORDER BY 1";
    order(&Idempotency::memory(), &pool(&url, 1).await, "k")
        .await
        .unwrap();
    assert_eq!(sql(&url, grantees).await, ["idem", "writers"]);
    sql(
        &url,
        &format!("DROP TABLE idem_steps; {}", Dialect::Postgres.schema()),
    )
    .await;
    assert_eq!(sql(&url, grantees).await, ["idem", "writers"]);
}

#[tokio::test]
async fn a_commit_that_the_isolation_level_fails_is_a_clean_retry() {
    let (_postgres, url) = with_orders(&["default_transaction_isolation=serializable"]).await;
    let (idem, db, probe) = (Idempotency::memory(), pool(&url, 3).await, Probe::holding());
    let numbered = |key: &'static str| {
        let (db, probe) = (db.clone(), probe.clone());
        idem.once("orders", key, &(), async move |attempt| {
            let step = attempt.step_in("order", &db, async |tx| {
                let count = sqlx::query_scalar("SELECT count(*)::text FROM orders")
                    .fetch_one(&mut *tx)
                    .await?;
                write_order(tx, key).await?;
                probe.run().await;
                Ok::<String, BoxError>(count)
            });
            step.await
        })
        .on_crash(OnCrash::Rerun)
    };
    let first = tokio::spawn(numbered("a").into_future());
    probe.started(1).await;
    let second = tokio::spawn(numbered("b").into_future());
    probe.started(2).await;
    probe.release(1);
    assert_eq!(first.await.unwrap().unwrap(), "0");
    probe.release_all();
    assert_eq!(
        failure(second.await.unwrap(), &["could not serialize"]),
        StatusCode::SERVICE_UNAVAILABLE
    );
    assert_eq!(
        (
            numbered("b").await.unwrap(),
            receipts(&url, "b").await.len()
        ),
        ("1".into(), 1)
    );
}

#[tokio::test]
async fn results_are_encrypted_and_one_that_no_key_opens_does_not_run_again() {
    let (_postgres, url) = with_orders(&[]).await;
    let (db, fresh) = (pool(&url, 2).await, || {
        Idempotency::builder(MemoryStore::new())
    });
    let plain = order(&fresh().build(), &db, "plain").await.unwrap();
    let sealed = order(&fresh().encrypt_with([1; 32]).build(), &db, "sealed")
        .await
        .unwrap();
    let stored = sql(&url, "SELECT encode(result, 'escape') FROM idem_steps")
        .await
        .concat();
    assert!(
        stored.contains(&plain) && !stored.contains(&sealed),
        "{stored}"
    );

    failure(
        order(&fresh().encrypt_with([2; 32]).build(), &db, "sealed").await,
        &["no key opens it"],
    );
    let rotated = fresh()
        .encrypt_with([2; 32])
        .also_decrypt_with([1; 32])
        .build();
    for (key, receipt) in [("plain", plain), ("sealed", sealed)] {
        assert_eq!(order(&rotated, &db, key).await.unwrap(), receipt);
        assert_eq!(receipts(&url, key).await, [receipt]);
    }
}

#[tokio::test]
async fn a_task_sweeps_its_own_rows_in_batches_from_the_first_use_until_the_end() {
    let (postgres, url) = with_orders(&["log_statement=mod", "log_parameter_max_length=0"]).await;
    let (db, under) = (pool(&url, 2).await, |prefix| {
        Idempotency::builder(MemoryStore::new())
            .prefix(prefix)
            .build()
    });
    for prefix in ["ours", "theirs"] {
        order(&under(prefix), &db, prefix).await.unwrap();
    }
    let expired =
        "INSERT INTO idem_steps SELECT sha256(id || n::text::bytea), application, 0, n, result
        FROM idem_steps, generate_series(1, 250) n";
    sql(&url, expired).await;

    let idem = under("ours");
    idem.once("jobs", "k", &(), async |_| Ok::<_, ()>(()))
        .await
        .unwrap();
    assert!(!postgres.process.output().contains(DELETE));
    order(&idem, &db, "k").await.unwrap();
    let counts = "SELECT count(*)::text FROM idem_steps GROUP BY application ORDER BY count(*)";
    until("the rows are swept", async || {
        sql(&url, counts).await == ["2", "251"]
    })
    .await;
    assert_eq!(postgres.process.output().matches(DELETE).count(), 3);

    drop((idem, db));
    let others = "SELECT query FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()";
    until("the pool is let go", async || {
        sql(&url, others).await.is_empty()
    })
    .await;
}

#[tokio::test]
async fn a_record_that_cannot_be_read_keeps_its_row_and_stops_no_other() {
    let ((_postgres, url), redis, logs) = (
        with_orders(&[]).await,
        Redis::start("").await,
        Logs::capture(),
    );
    let (db, earlier) = (pool(&url, 2).await, Idempotency::memory());
    for key in ["readable", "unreadable"] {
        order(&earlier, &db, key).await.unwrap();
    }
    let id = earlier
        .admin()
        .record_id("", "orders", "unreadable")
        .unwrap();
    drop(earlier);
    redis
        .run::<()>(&format!("SADD {} member", redis_key(id)))
        .await;
    sql(&url, "UPDATE idem_steps SET expires_at = 0, sweep_at = 0").await;

    let idem = unhurried(&redis.url()).await;
    order(&idem, &db, "new").await.unwrap();
    until("the sweep warns", async || {
        logs.count("WARN", &["could not sweep idem_steps"]) == 1
    })
    .await;
    let put_off =
        "SELECT left(encode(id, 'hex'), 32) || (sweep_at > 0) FROM idem_steps WHERE expires_at = 0";
    assert_eq!(sql(&url, put_off).await, [format!("{id}true")]);
}
