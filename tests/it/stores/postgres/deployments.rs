//! Postgres as it is really deployed.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use idem_runtime::{
    AttemptError, Global, Idempotency,
    store::{self, PostgresStore, Store, conformance},
};
use idem_tests::{Certificates, Logs, PgBouncer, Postgres, Probe, shop::sql, until};
use sqlx::{Connection, PgConnection};

use crate::{
    attempts::transactions,
    support::{id, refusal, renewed, serve},
};

/// The conformance suite, and then transactions that overlap each other and their own renewals.
async fn works_at(url: &str) {
    let store = store::connect(url).await.unwrap();
    conformance::run(store.clone()).await;
    let (idem, probe) = (
        Idempotency::builder(store)
            .store_deadline(Duration::from_secs(20))
            .build(),
        Probe::holding(),
    );
    let server = transactions::serve(url, &idem, &probe).await;
    let calls: Vec<_> = (0..6)
        .map(|key| server.post("/order", &key.to_string()).spawn())
        .collect();
    probe.started(6).await;
    renewed(&idem, "0", 4).await;
    server.post("/order", "0").await.is("409 in_progress");
    probe.release_all();
    for reply in join_all(calls).await {
        reply.unwrap().is("201");
    }
    server.post("/order", "0").await.is("201 replayed");
    assert_eq!(transactions::orders(url).await, 6);
}

#[tokio::test]
async fn with_serializable_as_the_default() {
    works_at(
        &Postgres::start(&["default_transaction_isolation=serializable"])
            .await
            .url(),
    )
    .await;
}

#[tokio::test]
async fn behind_pgbouncer_in_transaction_mode() {
    let postgres = Postgres::start(&[]).await;
    let bouncer = PgBouncer::start(&postgres).await;
    works_at(&bouncer.url()).await;
    // A prepared statement or a setting that we left on a shared session would be somebody else's.
    let leftovers = "SELECT name FROM pg_prepared_statements
        UNION SELECT name FROM pg_settings WHERE source = 'session' AND name !~* 'application_name|timezone|datestyle|encoding|^transaction_'";
    for _ in 0..16 {
        assert_eq!(sql(&bouncer.url(), leftovers).await, [""; 0]);
    }
}

#[tokio::test]
async fn what_the_manual_says_of_pgbouncer_is_so() {
    let postgres = Postgres::start(&[]).await;
    let unprepared = PgBouncer::with(&postgres, "").await;
    assert!(
        refusal(&unprepared.url())
            .await
            .contains("unsupported startup parameter: extra_float_digits")
    );

    // With two server connections, taken in turn, no two round trips in a row reach the same one.
    // Nothing here may run in the background, as a pool's pings and rollbacks do: it would take a
    // turn.
    let bouncer = PgBouncer::start(&postgres).await;
    let connect = async || PgConnection::connect(&bouncer.url()).await.unwrap();
    let (mut one, mut other) = (connect().await, connect().await);
    let (mut first, second) = (one.begin().await.unwrap(), other.begin().await.unwrap());
    second.commit().await.unwrap();
    let query = || {
        sqlx::query_scalar::<_, i32>("SELECT $1")
            .bind(1)
            .persistent(false)
    };
    assert_eq!(query().fetch_one(&mut *first).await.unwrap(), 1);
    first.commit().await.unwrap();
    let alone = query().fetch_one(&mut one).await.unwrap_err().to_string();
    assert!(
        alone.contains("unnamed prepared statement does not exist"),
        "{alone}"
    );
}

#[tokio::test]
async fn over_tls_with_a_checked_certificate() {
    let certificates = Certificates::generate();
    let postgres = Postgres::start_with_tls(&certificates).await;
    let url = postgres.url() + "?sslmode=verify-full";
    let untrusted = Idempotency::connect(&url).await.unwrap_err().to_string();
    assert!(untrusted.contains("UnknownIssuer"), "{untrusted}");
    works_at(&format!(
        "{url}&sslrootcert={}",
        certificates.file("ca.crt").display()
    ))
    .await;
}

#[tokio::test]
async fn instances_that_start_together_create_one_table() {
    let postgres = Postgres::start(&["default_transaction_isolation=serializable"]).await;
    let url = postgres.url();
    for _ in 0..3 {
        try_join_all((0..8).map(|_| Idempotency::connect(&url)))
            .await
            .unwrap();
        sql(&url, "DROP TABLE idem_records").await;
    }
}

#[tokio::test]
async fn a_user_who_cannot_create_tables_uses_a_migrated_one() {
    let postgres = Postgres::start(&[]).await;
    let url = postgres.url().replace("idem@", "app@");
    sql(
        &postgres.url(),
        "CREATE ROLE app LOGIN; REVOKE CREATE ON SCHEMA public FROM public",
    )
    .await;
    assert!(
        Idempotency::connect(&url)
            .await
            .unwrap_err()
            .to_string()
            .contains("permission denied")
    );
    let grant = "GRANT SELECT, INSERT, UPDATE, DELETE ON idem_records TO app";
    sql(
        &postgres.url(),
        &format!("{} {grant}", PostgresStore::SCHEMA),
    )
    .await;
    serve(
        &Idempotency::connect(&url).await.unwrap(),
        &Probe::default(),
    )
    .await
    .retry("/pay", "k")
    .await
    .is("201");
}

#[tokio::test]
async fn the_pools_session_settings_apply_to_the_store() {
    let postgres = Postgres::start(&[]).await;
    sql(&postgres.url(), "CREATE SCHEMA shop").await;
    let options = sqlx::postgres::PgPoolOptions::new().after_connect(|connection, _| {
        Box::pin(async {
            sqlx::Executor::execute(connection, "SET search_path = shop")
                .await
                .map(drop)
        })
    });
    PostgresStore::from_pool(options.connect(&postgres.url()).await.unwrap())
        .await
        .unwrap();
    assert_eq!(
        sql(
            &postgres.url(),
            "SELECT schemaname::text FROM pg_tables WHERE tablename = 'idem_records'"
        )
        .await,
        ["shop"]
    );
}

#[tokio::test]
async fn a_restart_a_dead_connection_and_a_lost_commit_reply_all_heal() {
    let (mut postgres, probe, logs) = (
        Postgres::start(&[]).await,
        Probe::holding(),
        Logs::capture(),
    );
    let (proxy, url) = postgres.proxied().await;
    let url = url.replace("idem@", "idem:hunter2@");
    let server = transactions::serve(
        &postgres.url(),
        &Idempotency::connect(&url).await.unwrap(),
        &probe,
    )
    .await;

    let first = server.post("/order", "k").spawn();
    probe.started(1).await;
    proxy.lose_replies(true);
    probe.release_all();
    first.await.unwrap().is("503 store_unavailable");
    proxy.lose_replies(false);
    server.retry("/order", "k").await.is("201").says("run 2");

    postgres.restart().await;
    server.retry("/order", "k").await.is("201 replayed");
    proxy.silence();
    server.retry("/order", "k").await.is("201 replayed");
    assert_eq!(transactions::orders(&postgres.url()).await, 1);
    // Neither the password nor the response, as text or in hexadecimal.
    assert!(
        ["hunter2", "run 2", "72756e2032"]
            .iter()
            .all(|secret| !logs.text().contains(secret))
    );
}

#[tokio::test]
async fn an_outage_is_refused_with_its_cause_and_locks_no_key() {
    let (mut postgres, probe, logs) = (
        Postgres::start(&[]).await,
        Probe::default(),
        Logs::capture(),
    );
    let store = store::connect(&postgres.url()).await.unwrap();
    // Longer than the client waits, so no refusal here comes from the deadline.
    let idem = Idempotency::builder(store)
        .store_deadline(Duration::from_mins(5))
        .build();
    let (server, keys) = (
        serve(&idem, &probe).await,
        (0..100).map(|key| key.to_string()),
    );
    postgres.process.stop();
    for reply in join_all(
        keys.clone()
            .map(|key| server.post("/pay", &key).into_future()),
    )
    .await
    {
        reply.is("503 store_unavailable");
    }
    logs.assert_has("Connection refused");
    postgres.restart().await;
    for key in keys {
        server.retry("/pay", &key).await.is("201");
    }
    assert_eq!(probe.runs(), 100);
}

#[tokio::test]
async fn a_transaction_commits_after_a_step_whose_reply_was_lost() {
    let (postgres, probe) = (Postgres::start(&[]).await, Probe::holding());
    let (proxy, url) = postgres.proxied().await;
    let store = store::connect(&url).await.unwrap();
    let idem = Idempotency::builder(store)
        .store_deadline(Duration::from_secs(20))
        .build();
    let held = probe.clone();
    let job = idem.once(Global, "k", &(), async move |attempt| {
        let run = attempt
            .step("charge", async { Ok::<_, AttemptError>(held.run().await) })
            .await?;
        attempt.transaction::<sqlx::Postgres>().await.map(|_| run)
    });
    let job = tokio::spawn(job.into_future());
    probe.started(1).await;

    proxy.lose_replies(true);
    probe.release_all();
    let direct = Idempotency::connect(&postgres.url()).await.unwrap();
    until("the step is in the store", async || {
        let report = direct
            .admin()
            .inspect(id(&direct, "k"))
            .await
            .ok()
            .flatten();
        report
            .and_then(|report| report.attempt)
            .is_some_and(|attempt| matches!(&attempt.steps[..], [step] if step.name == "charge"))
    })
    .await;
    proxy.lose_replies(false);
    assert_eq!(job.await.unwrap().unwrap(), 1);
}

#[tokio::test]
async fn on_a_table_that_is_partitioned_by_id_and_on_no_other() {
    let postgres = Postgres::start(&[]).await;
    let partitioned =
        |how: &str| PostgresStore::SCHEMA.replacen("\n);", &format!(") PARTITION BY {how};"), 1);
    let by_time = partitioned("RANGE (created_at)").replace("PRIMARY KEY", "");
    sql(
        &postgres.url(),
        &format!("{by_time} CREATE TABLE rest PARTITION OF idem_records DEFAULT"),
    )
    .await;
    let refused = refusal(&postgres.url()).await;
    assert!(
        refused.contains("no unique or exclusion constraint"),
        "{refused}"
    );

    let part = |at| {
        format!(
            "CREATE TABLE part_{at} PARTITION OF idem_records FOR VALUES WITH (MODULUS 2, REMAINDER {at});"
        )
    };
    sql(
        &postgres.url(),
        &format!(
            "DROP TABLE idem_records; {} {} {}",
            partitioned("HASH (id)"),
            part(0),
            part(1)
        ),
    )
    .await;
    works_at(&postgres.url()).await;
    let store = idem_tests::connect(&postgres.url()).await;
    let alerted = async || store.scan_unfinished(None).await.unwrap().0;
    let (id, before) = (idem_runtime::RecordId::from_bytes([7; 16]), alerted().await);
    let damaged = idem_runtime::store::Record::from_bytes(b"damaged");
    store
        .insert(id, &damaged, Duration::from_hours(1))
        .await
        .unwrap();
    assert!(!before.contains(&id) && alerted().await.contains(&id));
}

#[tokio::test]
async fn its_commits_are_durable_whatever_the_default_unless_it_is_told_otherwise() {
    const WATCH: &str = "
        CREATE TABLE seen (setting text);
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN INSERT INTO public.seen VALUES (current_setting('synchronous_commit')); RETURN NULL; END $$;
        CREATE TRIGGER note AFTER INSERT OR UPDATE ON idem_records FOR EACH ROW EXECUTE FUNCTION note();
        CREATE TRIGGER note AFTER INSERT ON idem_steps FOR EACH ROW EXECUTE FUNCTION note()";
    let postgres = Postgres::start(&["synchronous_commit=off"]).await;
    let (url, bouncer) = (postgres.url(), PgBouncer::start(&postgres).await);
    sql(
        &url,
        &format!(
            "{} {} {WATCH}",
            PostgresStore::SCHEMA,
            idem_runtime::database::Dialect::Postgres.schema()
        ),
    )
    .await;
    let seen = async || {
        sql(
            &url,
            "WITH gone AS (DELETE FROM seen RETURNING setting) SELECT DISTINCT setting FROM gone",
        )
        .await
    };
    for (key, store_url, is_durable) in [
        ("direct", &url, true),
        ("pooled", &bouncer.url(), true),
        ("told", &url, false),
    ] {
        let store = PostgresStore::connect(store_url).await.unwrap();
        let store = if is_durable {
            store
        } else {
            store.allow_synchronous_commit_off()
        };
        let idem = Idempotency::builder(store)
            .store_deadline(Duration::from_secs(20))
            .build();
        let job = idem.once("jobs", key, &(), async |attempt| {
            attempt.transaction::<sqlx::Postgres>().await.map(drop)
        });
        job.await.unwrap();
        assert_eq!(
            seen().await,
            [if is_durable { "on" } else { "off" }],
            "{key}"
        );
    }
    let db = sqlx::PgPool::connect(&url).await.unwrap();
    let job = Idempotency::memory().once("jobs", "k", &(), async move |attempt| {
        attempt
            .step_in("order", &db, async |_| Ok::<_, AttemptError>(()))
            .await
    });
    job.await.unwrap();
    assert_eq!(seen().await, ["on"]);
}
