//! A schema for each tenant, which a body or a pool's hooks choose.

use std::time::Duration;

use axum::{
    BoxError, Router,
    extract::{Path, State},
    http::StatusCode,
    routing::post,
};
use idem_runtime::{
    Attempt, Global, Idempotency, OnCrash, admin,
    database::{Database, Dialect},
    idempotent,
};
use idem_tests::{
    Backend, Kind, Postgres, connect,
    released::{App, Fixture, Program, Site},
    shop::sql,
    until,
};
use sqlx::{
    AssertSqlSafe, Executor, PgConnection, PgPool, postgres::PgPoolOptions,
    sqlite::SqlitePoolOptions,
};

use super::{numbers, pool, run, sqlite_file};
use crate::undo::ask;

/// A step that runs `body` in a new process, whose store has no record, and then ends as it is told.
async fn deliver<D: Database>(
    db: &D,
    body: &'static str,
    ending: Result<i64, &'static str>,
) -> i64 {
    deliver_in(&Idempotency::memory(), "k", db, body, ending)
        .await
        .unwrap()
}

pub async fn deliver_in<D: Database>(
    idem: &Idempotency,
    key: &str,
    db: &D,
    body: &'static str,
    ending: Result<i64, &'static str>,
) -> Result<i64, String> {
    let db = db.clone();
    let job = idem.once("jobs", key, &(), async move |attempt| {
        let step = attempt.step_in("order", &db, async |tx| {
            D::batch(tx, body).await?;
            ending.map_err(BoxError::from)
        });
        step.await
    });
    job.on_crash(OnCrash::Rerun)
        .await
        .map_err(|error| error.to_string())
}

/// The tenant has a table of idem's too, as after a migration that ran for each. What the body sets
/// outlasts it, so with a pool of one the later processes begin on the tenant's connection.
pub async fn a_body_does_not_move_its_row<D: Database>(db: &D) {
    let (tenant, body, ledger, strays) = match db.dialect() {
        Dialect::Postgres => (
            "CREATE SCHEMA tenant; SET LOCAL search_path = tenant;
            CREATE TABLE ledger (bytes bytea, number bigint)",
            "SET search_path = tenant; INSERT INTO ledger VALUES ('', 1)",
            "SELECT bytes, number FROM tenant.ledger",
            "SELECT id AS bytes, sweep_at AS number FROM tenant.idem_steps",
        ),
        Dialect::MySql => (
            "CREATE DATABASE tenant; USE tenant; CREATE TABLE ledger (bytes BLOB, number BIGINT)",
            "USE tenant; INSERT INTO ledger VALUES ('', 1)",
            "SELECT bytes, number FROM tenant.ledger",
            "SELECT id AS bytes, sweep_at AS number FROM tenant.idem_steps",
        ),
        _ => (
            "CREATE TABLE orders (bytes BLOB, number BIGINT); CREATE TEMP TABLE idem_steps
                (id BLOB PRIMARY KEY, application, expires_at, sweep_at, result)",
            "INSERT INTO orders VALUES (x'', 1)",
            "SELECT bytes, number FROM orders",
            "SELECT id AS bytes, sweep_at AS number FROM temp.idem_steps",
        ),
    };
    let mut transaction = db.begin().await.unwrap();
    D::batch(&mut transaction, tenant).await.unwrap();
    if db.dialect() != Dialect::Sqlite {
        D::batch(&mut transaction, db.dialect().schema())
            .await
            .unwrap();
    }
    D::commit(transaction).await.unwrap();

    for ending in [Ok(1), Ok(2), Err("out of stock")] {
        assert_eq!(deliver(db, body, ending).await, 1);
    }
    assert_eq!(numbers(db, ledger).await, [1]);
    assert_eq!(numbers(db, strays).await, [0; 0]);
}

#[tokio::test]
async fn a_search_path_that_a_body_leaves_moves_no_row() {
    let postgres = Postgres::start(&[]).await;
    a_body_does_not_move_its_row(&pool(&postgres.url(), 1).await).await;
}

#[tokio::test]
async fn a_temporary_table_on_sqlite_takes_no_row() {
    let (_folder, url) = sqlite_file();
    let db = SqlitePoolOptions::new().max_connections(1).connect(&url);
    a_body_does_not_move_its_row(&db.await.unwrap()).await;
}

#[tokio::test]
async fn an_attached_table_on_sqlite_is_used_only_if_every_connection_has_it() {
    let rows = "SELECT id AS bytes, 1 AS number FROM other.idem_steps";
    for is_on_every in [false, true] {
        let ((_folder, url), (other, other_url)) = (sqlite_file(), sqlite_file());
        sql(&other_url, Dialect::Sqlite.schema()).await;
        let attach = format!("ATTACH '{}/shop.db' AS other", other.path().display());
        let on_connect = if is_on_every {
            attach.clone()
        } else {
            "SELECT 1".into()
        };
        let options = SqlitePoolOptions::new().after_connect(move |connection, _| {
            let on_connect = AssertSqlSafe(on_connect.clone());
            Box::pin(async move { connection.execute(on_connect).await.map(drop) })
        });
        let db = options.max_connections(1).connect(&url).await.unwrap();
        if !is_on_every {
            db.execute(AssertSqlSafe(attach)).await.unwrap();
        }
        for ending in [Ok(1), Ok(2)] {
            assert_eq!(deliver(&db, "SELECT 1", ending).await, 1);
        }
        assert_eq!(numbers(&db, rows).await.len(), usize::from(is_on_every));
    }
}

const GUARDED_TENANT: &str = "
    CREATE ROLE tenant; CREATE SCHEMA tenant AUTHORIZATION tenant; SET LOCAL ROLE tenant; SET LOCAL search_path = tenant;
    CREATE TABLE orders (number bigint); CREATE TABLE audit (who text);
    CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
        $$ BEGIN INSERT INTO audit VALUES (current_user); RETURN NULL; END $$;
    CREATE CONSTRAINT TRIGGER note AFTER INSERT ON orders INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note()";
const AS_THE_TENANT: &str =
    "SET LOCAL ROLE tenant; SET LOCAL search_path = tenant; INSERT INTO orders VALUES (1)";

#[tokio::test]
async fn a_deferred_trigger_has_the_bodys_role_and_path() {
    let postgres = Postgres::start(&[]).await;
    let db = pool(&postgres.url(), 1).await;
    run(&db, GUARDED_TENANT).await;
    for ending in [Ok(1), Ok(2)] {
        assert_eq!(deliver(&db, AS_THE_TENANT, ending).await, 1);
    }
    assert_eq!(
        sql(&postgres.url(), "SELECT who FROM tenant.audit").await,
        ["tenant"]
    );
}

#[tokio::test]
async fn the_first_role_that_is_made_later_costs_one_retry() {
    let postgres = Postgres::start(&[]).await;
    let (idem, db) = (Idempotency::memory(), pool(&postgres.url(), 1).await);
    deliver_in(&idem, "early", &db, "SELECT 1", Ok(1))
        .await
        .unwrap();
    run(&db, GUARDED_TENANT).await;
    let late = async || deliver_in(&idem, "late", &db, AS_THE_TENANT, Ok(1)).await;
    assert!(late().await.unwrap_err().contains("permission denied"));
    assert_eq!(late().await, Ok(1));
    assert_eq!(
        sql(&postgres.url(), "SELECT who FROM tenant.audit").await,
        ["tenant"]
    );
}

#[tokio::test]
async fn so_does_one_of_the_servers_own() {
    let postgres = Postgres::start(&[]).await;
    let (idem, db) = (Idempotency::memory(), pool(&postgres.url(), 1).await);
    let step = async || deliver_in(&idem, "k", &db, "SET LOCAL ROLE pg_read_all_data", Ok(1)).await;
    assert!(step().await.unwrap_err().contains("permission denied"));
    assert_eq!(step().await, Ok(1));
}

#[tokio::test]
async fn any_name_will_do_for_a_schema_and_a_role() {
    let postgres = Postgres::start(&[]).await;
    let odd = r#""It's ""$1"" \ odd""#;
    let create = format!("CREATE ROLE {odd}; CREATE SCHEMA AUTHORIZATION {odd}");
    sql(&postgres.url(), &format!("{create}; CREATE ROLE other")).await;
    let options = PgPoolOptions::new().after_connect(move |connection, _| {
        let set = AssertSqlSafe(format!("SET ROLE {odd}"));
        Box::pin(async move { connection.execute(set).await.map(drop) })
    });
    let db = options.connect(&postgres.url()).await.unwrap();
    for ending in [Ok(1), Ok(2)] {
        assert_eq!(deliver(&db, "SET LOCAL ROLE other", ending).await, 1);
    }
    let rows = format!("SELECT count(*)::text FROM {odd}.idem_steps");
    assert_eq!(sql(&postgres.url(), &rows).await, ["1"]);
}

tokio::task_local! {
    static TENANT: String;
}

/// Its hooks run what `setting` gives them, if anything.
fn pool_that_sets(url: &str, setting: fn() -> sqlx::Result<Option<String>>) -> PgPool {
    async fn set(connection: &mut PgConnection, sql: Option<String>) -> sqlx::Result<()> {
        let sql = AssertSqlSafe(sql.unwrap_or_default());
        connection.execute(sql).await.map(drop)
    }
    PgPoolOptions::new()
        .max_connections(1)
        .acquire_timeout(Duration::from_secs(5))
        .after_connect(move |connection, _| {
            Box::pin(async move { set(connection, setting()?).await })
        })
        .before_acquire(move |connection, _| {
            Box::pin(async move { set(connection, setting()?).await.map(|()| true) })
        })
        .connect_lazy(url)
        .unwrap()
}

fn tenants_path() -> Option<String> {
    let set = |tenant: &String| format!("SET search_path = {tenant}, public");
    TENANT.try_with(set).ok()
}

/// Its hooks set the schema of the task's tenant. With no tenant they leave the last one.
fn pool_with_hooks(url: &str) -> PgPool {
    pool_that_sets(url, || Ok(tenants_path()))
}

async fn step_as(tenant: &str, idem: &Idempotency, db: &PgPool) -> Result<(), String> {
    let (db, tenant) = (db.clone(), tenant.to_owned());
    let job = idem.once("jobs", tenant.clone(), &(), async move |attempt| {
        let step = attempt.step_in("look", &db, async |_| Ok::<_, BoxError>(()));
        TENANT.scope(tenant, step).await
    });
    job.await.map_err(|error| error.to_string())
}

/// Any other place would be the last tenant's, and so differ from one attempt to the next.
#[tokio::test]
async fn no_step_runs_while_only_a_tenant_can_say_where_the_table_is() {
    let postgres = Postgres::start(&[]).await;
    let url = postgres.url();
    sql(&url, "CREATE SCHEMA a").await;
    let fails = || tenants_path().map(Some).ok_or(sqlx::Error::RowNotFound);
    let panics = || Ok(Some(tenants_path().expect("a tenant")));
    for db in [pool_that_sets(&url, fails), pool_that_sets(&url, panics)] {
        let error = step_as("a", &Idempotency::memory(), &db).await.unwrap_err();
        assert!(error.contains("hooks succeed with no tenant"), "{error}");
    }
    sql(&url, "DROP SCHEMA public").await;
    let error = step_as("a", &Idempotency::memory(), &pool_with_hooks(&url)).await;
    assert!(error.unwrap_err().contains("name one in the pool's URL"));
    let tables = "SELECT '' FROM pg_class WHERE relname = 'idem_steps'";
    assert_eq!(sql(&url, tables).await, [""; 0]);
}

/// As Supabase's `authenticator` is.
#[tokio::test]
async fn a_login_with_no_rights_of_its_own_uses_those_of_each_request() {
    let postgres = Postgres::start(&[]).await;
    let roles = "CREATE ROLE member; CREATE ROLE login LOGIN NOINHERIT IN ROLE member;
        GRANT CREATE ON SCHEMA public TO member";
    sql(&postgres.url(), roles).await;
    let url = postgres.url().replace("idem@", "login@");
    // The first makes the table, and the second finds it.
    for _ in 0..2 {
        let db = pool_that_sets(&url, || {
            Ok(TENANT.try_with(|role| format!("SET ROLE {role}")).ok())
        });
        step_as("member", &Idempotency::memory(), &db)
            .await
            .unwrap();
    }
    let rows = "SELECT count(*)::text FROM idem_steps";
    assert_eq!(sql(&postgres.url(), rows).await, ["1"]);
}

async fn book(tx: &mut PgConnection, entry: &str) -> Result<String, StatusCode> {
    let insert = sqlx::query("INSERT INTO public.orders VALUES ('', $1)").bind(entry);
    insert
        .execute(tx)
        .await
        .or(Err(StatusCode::SERVICE_UNAVAILABLE))?;
    Ok(entry.into())
}

/// Before it refuses, another tenant has the connection. Its undo has no tenant.
#[idempotent(scope = global, on_crash = resume)]
async fn refused(
    State(db): State<PgPool>,
    attempt: Attempt,
    Path(tenant): Path<String>,
) -> Result<(), StatusCode> {
    let reserve = attempt.step_in("reserve", &db, async |tx| book(tx, "reserved").await);
    let reserve = reserve.undo(async |tx, _| book(tx, "put back").await);
    TENANT.scope(tenant, reserve).await?;
    drop(TENANT.scope("b".into(), db.acquire()).await);
    Err(StatusCode::PAYMENT_REQUIRED)
}

#[tokio::test]
async fn hooks_that_follow_the_request_move_no_row() {
    let (_postgres, url) = super::with_orders(&[]).await;
    for tenant in ["a", "b"] {
        let schema = Dialect::Postgres.schema();
        sql(
            &url,
            &format!("CREATE SCHEMA {tenant}; SET search_path = {tenant}; {schema}"),
        )
        .await;
    }
    // The second process has lost the record, and meets another tenant first.
    for (first_tenant, verdict) in [("a", "402"), ("b", "410")] {
        let (idem, db) = (Idempotency::memory(), pool_with_hooks(&url));
        step_as(first_tenant, &idem, &db).await.unwrap();
        idem.resume("refused", refused, db.clone());
        let app = Router::new()
            .route("/{tenant}", post(refused))
            .layer(idem.layer())
            .with_state(db);
        ask(&app, "/a", "k").await.is(verdict);
    }
    assert_eq!(
        sql(&url, "SELECT receipt FROM orders").await,
        ["reserved", "put back"]
    );
    let strays = "SELECT 'a' FROM a.idem_steps UNION ALL SELECT 'b' FROM b.idem_steps";
    assert_eq!(sql(&url, strays).await, [""; 0]);
}

/// The first step of `tests/released/undoer.rs`.
#[idempotent(scope = global, on_crash = rerun)]
async fn as_released(State(db): State<PgPool>, attempt: Attempt) -> Result<String, StatusCode> {
    let reserve = attempt.step_in("reserve", &db, async |tx| book(tx, "again").await);
    TENANT.scope("tenant".into(), reserve).await
}

#[tokio::test]
async fn rows_that_a_release_left_in_a_tenants_table_are_found() {
    let backend = Backend::start(Kind::Postgres).await;
    for (_, fixture) in Fixture::each(Program::Undoer, backend.kind) {
        let site = Site::on(&backend).await;
        fixture.load(&site).await;
        let moved = "CREATE SCHEMA tenant; ALTER TABLE idem_steps SET SCHEMA tenant";
        sql(&site.database, moved).await;

        // The store has lost this one. Its retry comes with its tenant, after a step that had none.
        let (idem, db) = (Idempotency::memory(), pool_with_hooks(&site.database));
        deliver_in(&idem, "k", &db, "SELECT 1", Ok(1))
            .await
            .unwrap();
        let app = Router::new()
            .route("/order/lost", post(as_released))
            .layer(idem.layer())
            .with_state(db);
        ask(&app, "/order/lost", "lost")
            .await
            .is("200")
            .says(fixture.answer("lost"));

        // This one had committed and not saved, and is resumed with no tenant.
        let _app = App::start(&mut App::command(env!("CARGO_BIN_EXE_undoer"), &site)).await;
        let admin = Idempotency::builder(connect(&site.store).await)
            .store_deadline(Duration::from_secs(20))
            .build()
            .admin();
        let id = admin.record_id("", Global, "crashed").unwrap();
        until("it is completed", async || {
            admin.inspect(id).await.unwrap().unwrap().state == admin::State::Completed
        })
        .await;
        let reserved = "SELECT receipt FROM orders WHERE intent IN ('', 'crashed')";
        assert_eq!(sql(&site.database, reserved).await, ["reserved"]);
    }
}
