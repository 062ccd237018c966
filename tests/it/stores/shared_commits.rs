//! Calls that share a statement and a commit, and must not share their troubles.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use idem_runtime::{
    RecordId,
    store::{self, AnyStore, Record, Store},
};
use idem_tests::{Backend, Kind, PgBouncer, Postgres, on_stores, shop::sql};
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection};

on_stores!(sql: waiting_calls_share_a_commit, a_bad_record_fails_alone, calls_for_one_key_each_get_a_true_answer);

const LIFE: Duration = Duration::from_mins(5);

fn id(number: u8) -> RecordId {
    RecordId::from_bytes([number; 16])
}

fn record(byte: u8) -> Record {
    Record::from_bytes(&[byte; 20])
}

async fn insert(store: &AnyStore, number: u8) -> Result<bool, store::StoreError> {
    Ok(store.insert(id(number), &record(1), LIFE).await?.is_none())
}

async fn replace(store: &AnyStore, number: u8) -> Result<bool, store::StoreError> {
    store
        .replace(id(number), record(1).revision(), &record(2), LIFE)
        .await
}

async fn waiting_calls_share_a_commit(backend: Backend) {
    // Each commit has its own transaction id in Postgres, and adds a page or more to SQLite's log.
    let commits = async || match backend.url.strip_prefix("sqlite://") {
        Some(path) => std::fs::metadata(format!("{path}-wal")).unwrap().len() / 4096,
        None => sql(&backend.url, "SELECT txid_current()::text").await[0]
            .parse()
            .unwrap(),
    };
    let before = commits().await;
    assert_eq!(
        try_join_all((0..250).map(|n| insert(&backend.store, n)))
            .await
            .unwrap(),
        [true; 250]
    );
    assert_eq!(
        try_join_all((0..250).map(|n| replace(&backend.store, n)))
            .await
            .unwrap(),
        [true; 250]
    );
    assert!(commits().await - before < 250);
}

async fn a_bad_record_fails_alone(backend: Backend) {
    let bad = format!(
        "(NEW.id = '{}' OR NEW.id = '{}' AND NEW.record <> (SELECT record FROM idem_records WHERE id = NEW.id))",
        id(7),
        id(20)
    );
    let triggers = if backend.kind == Kind::Sqlite {
        let refuse =
            format!("ON idem_records WHEN {bad} BEGIN SELECT RAISE(ABORT, 'a bad record'); END");
        format!("CREATE TRIGGER a BEFORE INSERT {refuse}; CREATE TRIGGER b BEFORE UPDATE {refuse}")
    } else {
        format!(
            "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN IF {bad} THEN RAISE 'a bad record'; END IF; RETURN NEW; END $$;
            CREATE TRIGGER a BEFORE INSERT OR UPDATE ON idem_records FOR EACH ROW EXECUTE FUNCTION f()"
        )
    };
    sql(&backend.url, &triggers).await;
    let inserted = join_all((0..40).map(|n| insert(&backend.store, n))).await;
    let replaced = join_all((0..40).map(|n| replace(&backend.store, n))).await;
    for (number, (inserted, replaced)) in inserted.into_iter().zip(replaced).enumerate() {
        match number {
            7 => assert!(
                inserted.unwrap_err().to_string().contains("a bad record") && !replaced.unwrap()
            ),
            20 => assert!(
                inserted.unwrap() && replaced.unwrap_err().to_string().contains("a bad record")
            ),
            _ => assert!(inserted.unwrap() && replaced.unwrap()),
        }
    }
}

async fn calls_for_one_key_each_get_a_true_answer(backend: Backend) {
    let store = &backend.store;
    insert(store, 0).await.unwrap();
    let step = async |from: u8, to: u8| {
        store
            .replace(id(0), record(from).revision(), &record(to), LIFE)
            .await
    };
    // One that is refused, a renewal, a winner and its rival.
    let answers = try_join_all([step(9, 8), step(1, 1), step(1, 4), step(1, 4)])
        .await
        .unwrap();
    assert!(
        matches!(
            answers[..],
            [false, _, true, false] | [false, _, false, true]
        ),
        "{answers:?}"
    );
    let reads = try_join_all((0..300).map(|_| store.read(id(0))))
        .await
        .unwrap();
    assert!(
        reads
            .into_iter()
            .all(|found| found.unwrap().record == record(4))
    );
}

#[tokio::test]
async fn locked_rows_hold_up_only_their_own_calls() {
    let postgres = Postgres::start(&[]).await;
    let bouncer = PgBouncer::start(&postgres).await;
    for url in [postgres.url(), bouncer.url()] {
        let store = store::connect(&url).await.unwrap();
        try_join_all((0..50).map(|n| insert(&store, n)))
            .await
            .unwrap();
        let mut other = PgConnection::connect(&postgres.url()).await.unwrap();
        let [locked, changed, deleted, expired, inserted] = [3, 13, 23, 33, 73];
        let locks = format!(
            "UPDATE idem_records SET expires_at = now() WHERE id = '{3}'; COMMIT; BEGIN;
            SELECT FROM idem_records WHERE id IN ('{0}', '{3}') FOR UPDATE; UPDATE idem_records SET status = 1 WHERE id = '{1}';
            DELETE FROM idem_records WHERE id = '{2}';
            INSERT INTO idem_records VALUES ('{4}', '', '', '', 0, 0, now(), now(), now(), now(), '', '')",
            id(locked), id(changed), id(deleted), id(expired), id(inserted),
        );
        other.execute(AssertSqlSafe(locks)).await.unwrap();

        let mut calls: Vec<_> = (0..100)
            .map(|n| {
                let store = store.clone();
                let call = async move {
                    if n < 50 && n != expired {
                        replace(&store, n).await
                    } else {
                        insert(&store, n).await
                    }
                };
                (n, tokio::spawn(call))
            })
            .collect();
        let held: Vec<_> = calls
            .extract_if(.., |(n, _)| {
                [locked, changed, deleted, expired, inserted].contains(n)
            })
            .collect();
        for (_, call) in calls {
            assert!(
                tokio::time::timeout(Duration::from_mins(1), call)
                    .await
                    .unwrap()
                    .unwrap()
                    .unwrap()
            );
        }
        assert!(
            !insert(&store, locked).await.unwrap(),
            "a locked row can still be read"
        );
        assert!(held.iter().all(|(_, call)| !call.is_finished()));
        other.execute("ROLLBACK").await.unwrap();
        for (_, call) in held {
            assert!(call.await.unwrap().unwrap());
        }
        other.execute("DELETE FROM idem_records").await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn two_processes_that_want_the_same_keys_never_deadlock() {
    let postgres = Postgres::start(&["deadlock_timeout=1ms"]).await;
    let (one, other) = (
        store::connect(&postgres.url()).await.unwrap(),
        store::connect(&postgres.url()).await.unwrap(),
    );
    for _ in 0..20 {
        let (up, down) = tokio::join!(
            try_join_all((0..200).map(|n| insert(&one, n))),
            try_join_all((0..200).rev().map(|n| insert(&other, n)))
        );
        assert_eq!(
            up.unwrap()
                .into_iter()
                .chain(down.unwrap())
                .filter(|won| *won)
                .count(),
            200
        );
        let (up, down) = tokio::join!(
            try_join_all((0..200).map(|n| replace(&one, n))),
            try_join_all((0..200).rev().map(|n| replace(&other, n)))
        );
        assert_eq!(
            up.unwrap()
                .into_iter()
                .chain(down.unwrap())
                .filter(|won| *won)
                .count(),
            200
        );
        sql(&postgres.url(), "DELETE FROM idem_records").await;
    }
    assert!(!postgres.process.output().contains("deadlock detected"));
}
