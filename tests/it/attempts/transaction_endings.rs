//! What is kept when a handler fails inside its transaction, or changes it.

use axum::{
    Extension, Router,
    extract::{Path, State},
    http::StatusCode,
    routing::post,
};
use idem_runtime::{Attempt, AttemptError, Outcome, idempotent};
use idem_tests::{Backend, Kind, Logs, Probe, Server, on_stores, shop::sql};
use sqlx::{AssertSqlSafe, Connection, Postgres, Sqlite};

use crate::{
    attempts::transactions::{self, ORDER, orders, write},
    support::serve_routes,
};

on_stores!(sql:
    a_refusal_over_a_lost_transaction_is_stored_and_a_success_is_not,
    a_cached_5xx_rolls_back_unless_the_handler_calls_it_final,
    a_savepoint_lets_the_handler_carry_on,
    no_setting_of_the_handlers_affects_our_write,
);

/// Fails on Postgres too, which does not know the syntax.
const FATAL: &str = "INSERT OR ROLLBACK INTO orders (sku) VALUES (NULL)";

/// Runs each line of the body, whether or not it fails, and then ends as the path says.
#[idempotent(scope = global, optional, cache = "all")]
async fn script(
    State(probe): State<Probe>,
    Extension(kind): Extension<Kind>,
    Path((status, is_final)): Path<(u16, bool)>,
    attempt: Attempt,
    statements: String,
) -> Result<(StatusCode, Option<Outcome>, String), AttemptError> {
    let mut failures = 0;
    for statement in statements.lines() {
        let statement = sqlx::raw_sql(AssertSqlSafe(statement));
        failures += usize::from(match kind {
            Kind::Sqlite => statement
                .execute(&mut *attempt.transaction::<Sqlite>().await?)
                .await
                .is_err(),
            _ => statement
                .execute(&mut *attempt.transaction::<Postgres>().await?)
                .await
                .is_err(),
        });
    }
    probe.run().await;
    Ok((
        StatusCode::from_u16(status).unwrap(),
        is_final.then_some(Outcome::Final),
        format!("{failures} failed"),
    ))
}

#[idempotent(scope = global)]
async fn careful(
    Extension(kind): Extension<Kind>,
    attempt: Attempt,
) -> Result<StatusCode, AttemptError> {
    let bad = sqlx::raw_sql("INSERT INTO orders (sku) VALUES (NULL)");
    if kind == Kind::Sqlite {
        bad.execute(
            &mut *attempt
                .transaction::<Sqlite>()
                .await?
                .begin()
                .await
                .unwrap(),
        )
        .await
        .unwrap_err();
    } else {
        bad.execute(
            &mut *attempt
                .transaction::<Postgres>()
                .await?
                .begin()
                .await
                .unwrap(),
        )
        .await
        .unwrap_err();
    }
    write(&attempt, kind, ORDER).await?.unwrap();
    Ok(StatusCode::CREATED)
}

async fn serve(backend: &Backend, probe: &Probe) -> Server {
    transactions::serve(&backend.url, &backend.idem(), probe).await;
    let routes = Router::new()
        .route("/{status}/{final}", post(script))
        .route("/careful", post(careful));
    serve_routes(
        routes.layer(Extension(backend.kind)),
        &backend.idem(),
        probe,
    )
    .await
}

/// Sends a script twice under one key.
async fn twice(server: &Server, path: &str, lines: &[&str]) -> [String; 2] {
    let key = fastrand::u64(..).to_string();
    let send = async || {
        let reply = server
            .post(path, &key)
            .body("text/plain", lines.join("\n"))
            .await;
        if reply.text().ends_with("failed") {
            format!("{}: {}", reply.verdict(), reply.text())
        } else {
            reply.verdict()
        }
    };
    [send().await, send().await]
}

async fn a_refusal_over_a_lost_transaction_is_stored_and_a_success_is_not(backend: Backend) {
    let (probe, logs) = (Probe::default(), Logs::capture());
    let server = serve(&backend, &probe).await;
    assert_eq!(
        twice(&server, "/409/true", &[ORDER, FATAL]).await,
        ["409: 1 failed", "409 replayed: 1 failed"]
    );
    assert_eq!(
        twice(&server, "/422/false", &[ORDER, FATAL]).await,
        ["422: 1 failed", "422 replayed: 1 failed"]
    );
    server
        .request("POST", "/409/true")
        .body("text/plain", FATAL)
        .await
        .is("409");
    assert!(!logs.text().contains("use a savepoint"));

    // What follows the end of the transaction is not kept either.
    assert_eq!(
        twice(&server, "/409/true", &[ORDER, FATAL, ORDER]).await[1],
        "409 replayed: 2 failed"
    );
    for path in ["/201/false", "/303/true"] {
        assert_eq!(
            twice(&server, path, &[ORDER, FATAL, ORDER]).await,
            ["500 outcome_unknown"; 2]
        );
    }
    assert_eq!(
        twice(&server, "/201/false", &[ORDER, "ROLLBACK"]).await,
        ["500 outcome_unknown"; 2]
    );
    logs.assert_has("use a savepoint");
    assert_eq!((orders(&backend.url).await, probe.runs()), (0, 7));
    assert_eq!(
        twice(&server, "/201/false", &[ORDER]).await[1],
        "201 replayed: 0 failed"
    );
    assert_eq!(orders(&backend.url).await, 1);
}

async fn a_cached_5xx_rolls_back_unless_the_handler_calls_it_final(backend: Backend) {
    let server = serve(&backend, &Probe::default()).await;
    for (status, is_final, total) in [
        (500, false, 0),
        (503, false, 0),
        (500, true, 1),
        (402, false, 2),
    ] {
        let verdicts = twice(&server, &format!("/{status}/{is_final}"), &[ORDER]).await;
        assert_eq!(
            verdicts,
            [
                format!("{status}: 0 failed"),
                format!("{status} replayed: 0 failed")
            ]
        );
        assert_eq!(orders(&backend.url).await, total);
    }
    server
        .request("POST", "/500/false")
        .body("text/plain", ORDER)
        .await
        .is("500");
    assert_eq!(orders(&backend.url).await, 2);
}

async fn a_savepoint_lets_the_handler_carry_on(backend: Backend) {
    serve(&backend, &Probe::default())
        .await
        .post("/careful", "k")
        .await
        .is("201");
    assert_eq!(orders(&backend.url).await, 1);
}

async fn no_setting_of_the_handlers_affects_our_write(backend: Backend) {
    const SHADOW: &str = "CREATE TEMP TABLE IF NOT EXISTS idem_records (id text)";
    let server = serve(&backend, &Probe::default()).await;
    let scripts: &[&[&str]] = if backend.kind == Kind::Sqlite {
        &[&[ORDER, SHADOW], &[ORDER, "PRAGMA query_only = ON"]]
    } else {
        // Deferred triggers must see the handler's settings, and our write its own.
        let tenant = "CREATE ROLE tenant; CREATE SCHEMA tenant; CREATE TABLE tenant.idem_records (LIKE idem_records INCLUDING ALL);
            CREATE FUNCTION demand() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                ASSERT current_setting(TG_ARGV[0]) = TG_ARGV[1]; RETURN NEW; END $$;
            CREATE TABLE tenant.notes (note text);
            CREATE CONSTRAINT TRIGGER a AFTER INSERT ON tenant.notes INITIALLY DEFERRED
                FOR EACH ROW EXECUTE FUNCTION demand('search_path', 'tenant');
            CREATE CONSTRAINT TRIGGER a AFTER UPDATE ON idem_records INITIALLY DEFERRED
                FOR EACH ROW EXECUTE FUNCTION demand('synchronous_commit', 'on');
            CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_sleep(0.3); RETURN NEW; END $$;
            CREATE TRIGGER b BEFORE UPDATE ON idem_records FOR EACH ROW EXECUTE FUNCTION dawdle()";
        sql(&backend.url, tenant).await;
        &[
            &[
                ORDER,
                "SET LOCAL search_path = tenant",
                "INSERT INTO notes VALUES ('')",
            ],
            &[ORDER, "SET LOCAL ROLE tenant"],
            &[ORDER, "SET LOCAL SESSION AUTHORIZATION tenant"],
            &[ORDER, "SET LOCAL statement_timeout = 200"],
            &[ORDER, "SET LOCAL synchronous_commit = off"],
            &[
                ORDER,
                "SET LOCAL bytea_output = escape; SET LOCAL TimeZone = 'Asia/Tokyo'; SET LOCAL IntervalStyle = sql_standard",
            ],
            &[ORDER, SHADOW],
            &["SET TRANSACTION ISOLATION LEVEL SERIALIZABLE", ORDER],
            &["SET TRANSACTION READ ONLY", "SELECT FROM orders"],
        ]
    };
    for script in scripts {
        let verdicts = twice(&server, "/201/false", script).await;
        assert_eq!(
            verdicts,
            ["201: 0 failed", "201 replayed: 0 failed"],
            "{script:?}"
        );
    }
    assert_eq!(
        orders(&backend.url).await,
        scripts
            .iter()
            .filter(|script| script.contains(&ORDER))
            .count()
    );
}
