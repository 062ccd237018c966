//! A reload of the server's settings, while the store's connections stay open.

use std::time::Duration;

use idem_runtime::{Attempt, AttemptError, Idempotency, database::Dialect, store::PostgresStore};
use idem_tests::{Postgres, shop::sql};

/// Its triggers run at the commit. A setting that the transaction has not made its own could still
/// be changed by a reload.
const WATCH: &str = "
    CREATE TABLE seen (setting text);
    CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO public.seen SELECT setting || ' by ' || source FROM pg_settings WHERE name = 'synchronous_commit';
        RETURN NULL;
    END $$;
    CREATE CONSTRAINT TRIGGER note AFTER INSERT OR UPDATE ON idem_records INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note();
    CREATE CONSTRAINT TRIGGER note AFTER INSERT ON idem_steps INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note()";

#[tokio::test]
async fn a_reload_can_raise_the_durability_of_its_commits_and_cannot_turn_it_off() {
    let postgres = Postgres::start(&[]).await;
    let url = postgres.url();
    let (records, steps) = (PostgresStore::SCHEMA, Dialect::Postgres.schema());
    sql(&url, &format!("{records} {steps} {WATCH}")).await;
    let db = sqlx::PgPool::connect(&url).await.unwrap();
    let store = PostgresStore::connect(&url).await.unwrap();
    let idem = Idempotency::builder(store.with_connections(1))
        .store_deadline(Duration::from_secs(20))
        .build();

    let seen =
        "WITH gone AS (DELETE FROM seen RETURNING setting) SELECT DISTINCT setting FROM gone";
    for (reloaded, expected) in [("off", "on"), ("remote_apply", "remote_apply")] {
        super::reload(&postgres, "synchronous_commit", reloaded).await;
        // At once, so that some share their statements.
        let jobs = (0..8).map(|number| {
            let (key, db) = (format!("{reloaded}-{number}"), db.clone());
            let job = idem.once("jobs", key, &(), async move |attempt: Attempt| {
                let step = attempt.step_in("order", &db, async |_| Ok::<_, AttemptError>(()));
                step.await?;
                if number % 2 == 0 {
                    attempt.transaction::<sqlx::Postgres>().await?;
                }
                Ok::<_, AttemptError>(())
            });
            job.into_future()
        });
        futures_util::future::try_join_all(jobs).await.unwrap();
        assert_eq!(sql(&url, seen).await, [format!("{expected} by session")]);
    }
}
