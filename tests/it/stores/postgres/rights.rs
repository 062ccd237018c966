//! Who can see what Postgres holds for us, and what our own role needs.

use futures_util::TryStreamExt;
use idem_runtime::{
    Global, Idempotency,
    store::{self, PostgresStore, Severity, Topic},
};
use idem_tests::{Logs, PgBouncer, Postgres, Probe, shop::sql, until};

use crate::{
    attempts::transactions,
    support::{id, refusal, renewed, serve, unhurried},
};

#[tokio::test]
async fn no_value_is_in_the_text_of_any_statement() {
    let postgres = Postgres::start(&["log_statement=all", "log_parameter_max_length=0"]).await;
    let bouncer = PgBouncer::start(&postgres).await;
    for (key, url) in [
        ("secret-key-1", postgres.url()),
        ("secret-key-2", bouncer.url()),
    ] {
        let (idem, probe) = (unhurried(&url).await, Probe::holding());
        let server = transactions::serve(&url, &idem, &probe).await;
        let order = server.post("/order", key).spawn();
        probe.started(1).await;
        renewed(&idem, key, 1).await;
        probe.release_all();
        order.await.unwrap().is("201");
        idem.once(Global, format!("{key}-job"), &(), async |_| {
            Ok::<_, ()>("secret-result".to_owned())
        })
        .await
        .unwrap();
        assert!(!idem.admin().list().try_concat().await.unwrap().is_empty());

        let log = postgres.process.output();
        assert!(log.contains("INSERT INTO idem_records"));
        let secrets = [
            "secret",
            "run 1",
            "/order",
            "736563726574",
            "72756e2031",
            &id(&idem, key).to_string(),
        ];
        assert!(secrets.iter().all(|secret| !log.contains(secret)), "{log}");
    }
}

#[tokio::test]
async fn a_failed_write_leaves_no_response_in_the_servers_log() {
    let (postgres, probe) = (Postgres::start(&[]).await, Probe::holding());
    let server = serve(&unhurried(&postgres.url()).await, &probe).await;
    let request = server.post("/pay", "k").spawn();
    probe.started(1).await;
    sql(&postgres.url(), "ALTER TABLE idem_records RENAME TO away").await;
    probe.release_all();
    request.await.unwrap().is("201");
    until("the failure is logged", async || {
        postgres.process.output().contains("UPDATE idem_records")
    })
    .await;
    assert!(
        ["run 1", "72756e2031"]
            .iter()
            .all(|secret| !postgres.process.output().contains(secret))
    );
}

#[tokio::test]
async fn default_privileges_do_not_open_a_new_table_and_an_open_one_is_reported() {
    let (postgres, logs) = (Postgres::start(&[]).await, Logs::capture());
    let url = postgres.url();
    let defaults = "CREATE ROLE anon; CREATE ROLE authenticated; CREATE ROLE \"Odd one\";
        CREATE ROLE api LOGIN NOINHERIT IN ROLE \"Odd one\"; CREATE ROLE writers; CREATE ROLE worker LOGIN IN ROLE writers, anon;
        ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT ALL ON TABLES TO anon, authenticated, \"Odd one\", writers;
        ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO PUBLIC";
    sql(&url, defaults).await;
    let warnings = async || {
        let findings = unhurried(&url).await.admin().check().await.into_iter();
        findings
            .filter(|found| found.topic == Topic::Rights)
            .map(|found| (found.severity, found.message))
            .collect::<Vec<_>>()
    };
    assert_eq!(warnings().await, []);
    let grantees = "SELECT DISTINCT grantee::text FROM information_schema.table_privileges WHERE table_name = 'idem_records' ORDER BY 1";
    assert_eq!(sql(&url, grantees).await, ["idem", "writers"]);
    unhurried(&url.replace("idem@", "worker@")).await;

    sql(
        &url,
        &format!("DROP TABLE idem_records; {}", PostgresStore::SCHEMA),
    )
    .await;
    let [(Severity::Warning, message)] = &warnings().await[..] else {
        panic!()
    };
    logs.assert_has("is open to anon, authenticated, public");
    assert_eq!(
        sql(&url, grantees).await.len(),
        6,
        "an existing table's rights are left alone"
    );
    sql(&url, message.split_once(": ").unwrap().1).await;
    assert_eq!(warnings().await, []);
}

#[tokio::test]
async fn a_role_that_cannot_serve_is_refused_and_can_still_inspect() {
    let (postgres, logs) = (Postgres::start(&[]).await, Logs::capture());
    let (owner, url) = (postgres.url(), postgres.url().replace("idem@", "app@"));
    let idem = unhurried(&owner).await;
    serve(&idem, &Probe::default())
        .await
        .post("/pay", "k")
        .await
        .is("201");
    sql(&owner, "CREATE ROLE app LOGIN").await;
    let grant = async |rights: &str| {
        sql(
            &owner,
            &format!("REVOKE ALL ON idem_records FROM app; GRANT {rights} ON idem_records TO app"),
        )
        .await
    };
    for (rights, missing) in [
        ("INSERT, UPDATE, DELETE", "SELECT"),
        ("SELECT, INSERT, DELETE", "UPDATE"),
        ("SELECT", "INSERT, UPDATE, DELETE"),
    ] {
        grant(rights).await;
        let refusal = refusal(&url).await;
        assert!(
            refusal.contains(&format!("\"app\" lacks {missing} on idem_records")),
            "{refusal}"
        );
    }
    let admin = Idempotency::builder(store::connect_existing(&url).await.unwrap())
        .build()
        .admin();
    assert!(admin.inspect(id(&idem, "k")).await.unwrap().is_some());
    assert_eq!(admin.list().try_concat().await.unwrap().len(), 1);

    grant("SELECT, INSERT, UPDATE (state)").await;
    assert!(refusal(&url).await.contains("permission denied"));

    grant("SELECT, INSERT, UPDATE").await;
    serve(&unhurried(&url).await, &Probe::default())
        .await
        .post("/pay", "new")
        .await
        .is("201");
    logs.assert_has("lacks DELETE");

    sql(&owner, "ALTER TABLE idem_records ENABLE ROW LEVEL SECURITY").await;
    for policy in [
        "",
        "CREATE POLICY a ON idem_records FOR SELECT USING (true)",
        "CREATE POLICY b ON idem_records TO idem USING (true)",
    ] {
        sql(&owner, policy).await;
        assert!(
            refusal(&url).await.contains("row-level security"),
            "{policy}"
        );
    }
    sql(
        &owner,
        "CREATE POLICY app ON idem_records TO app USING (true)",
    )
    .await;
    unhurried(&url).await;
    sql(
        &owner,
        "ALTER ROLE app SET default_transaction_read_only = on",
    )
    .await;
    assert!(refusal(&url).await.contains("read-only"));
}
