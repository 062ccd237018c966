//! The `idem` command.

use axum::BoxError;
use idem_runtime::{Attempt, Global, Idempotency, RecordId, store::Store};
use idem_tests::{
    Backend, Cluster, Kind, Probe, Redis, connect, free_port, on_stores, shop::sql, store_env,
};
use serde_json::{Value, json};

use crate::support::{
    id, redis_key,
    script::{
        End::{SaysFinal, SaysUnknown, Status},
        first_run,
    },
    serve,
};

on_stores!(shared: force_settles_a_healthy_encrypted_record, settles_unknown_outcomes, erases_a_response_and_keeps_its_key_taken, overwrites_a_damaged_record_by_force_and_never_a_newer_one);

/// The exit code, the output and the errors.
pub async fn idem(url: &str, args: &str) -> (i32, String, String) {
    idem_with_keys(url, "", args).await
}

pub async fn idem_with_keys(url: &str, keys: &str, args: &str) -> (i32, String, String) {
    let mut command = tokio::process::Command::new(env!("CARGO_BIN_EXE_idem-command"));
    command.env("IDEM_ENCRYPTION_KEYS", keys);
    let output = command
        .envs(store_env(url))
        .args(args.split(' '))
        .output()
        .await
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (
        output.status.code().unwrap(),
        text(output.stdout),
        text(output.stderr),
    )
}

pub async fn json_lines(url: &str, args: &str) -> Vec<Value> {
    let (code, output, errors) = idem(url, &format!("{args} --json")).await;
    assert_eq!(code, 0, "{args}: {errors}");
    output
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

async fn settles_unknown_outcomes(backend: Backend) {
    runbook(&backend.url).await;
}

#[tokio::test]
async fn settles_unknown_outcomes_on_a_cluster() {
    runbook(&Cluster::start(idem_tests::Setup::PLAIN).await.url()).await;
}

async fn runbook(url: &str) {
    let application = Idempotency::builder(connect(url).await).prefix("shop");
    let application = application
        .store_deadline(std::time::Duration::from_secs(20))
        .build();
    for key in 0..30 {
        application
            .once(("org", 7), key, &(), async move |_| Ok::<_, ()>(key))
            .namespace("jobs")
            .await
            .unwrap();
    }
    let path = &first_run("/mine", SaysUnknown(504));
    let mut servers = Vec::new();
    for key in ["paid", "unpaid"] {
        servers.push(serve(&application, &Probe::default()).await);
        servers.last().unwrap().post(path, key).await.is("504");
    }
    let id = servers[0]
        .post(path, "paid")
        .await
        .is("500 outcome_unknown")
        .json()["record_id"]
        .take();
    let id = id.as_str().unwrap();

    assert_eq!(json_lines(url, "list").await.len(), 32);
    let (_, listed, progress) = idem(url, "list --state unknown").await;
    assert_eq!(
        (listed.lines().count(), progress.lines().last()),
        (2, Some("2 of 2 unfinished records"))
    );
    assert!(
        listed.contains(&format!("{id}  unknown  "))
            && listed.contains("POST  /mine  paid")
            && !listed.contains("alice")
    );

    let by_id = json_lines(url, &format!("inspect {id}")).await.remove(0);
    assert_eq!(
        [&by_id["state"], &by_id["key"], &by_id["attempt"]],
        [&json!("unknown"), &json!("paid"), &json!(1)]
    );
    assert_eq!(
        json_lines(url, "inspect --prefix shop --scope alice --key paid").await[0]["id"],
        id
    );
    assert_eq!(
        json_lines(
            url,
            "inspect --prefix shop --namespace jobs --scope org --scope 7 --key 5"
        )
        .await[0]["body"],
        "5"
    );

    json_lines(
        url,
        &format!(r#"resolve {id} --status 201 --header Location:/o/1 --body {{"order":1}}"#),
    )
    .await;
    let replay = servers[0].post(path, "paid").await.is("201 replayed");
    assert_eq!(
        [&replay.headers["location"], &replay.headers["content-type"]],
        ["/o/1", "application/json"]
    );
    replay.says(r#"{"order":1}"#);
    assert_eq!(
        idem(url, &format!("release {id}")).await,
        (
            1,
            String::new(),
            "error: the key already has its final response\n".into()
        )
    );

    assert_eq!(
        json_lines(url, "release --prefix shop --scope alice --key unpaid").await[0]["state"],
        "failed"
    );
    servers[1]
        .post(path, "unpaid")
        .await
        .is("201")
        .says("run 2");

    let topics: Vec<_> = json_lines(url, "check")
        .await
        .iter()
        .map(|finding| finding["topic"].clone())
        .collect();
    let own: &[_] = match url.split([':', '+']).next() {
        Some("redis") => &["version", "eviction", "persistence"],
        Some("dynamodb") => &["schema", "rights", "expiry", "clock"],
        _ => &["version", "persistence", "schema"],
    };
    assert_eq!(topics, [&["reachability"], own].concat());
}

/// As a stray command would, which on Redis also takes the expiry, and elsewhere leaves the
/// revision's own field.
async fn overwrite(backend: &Backend, id: RecordId, bytes: &[u8]) {
    if backend.kind == Kind::Redis {
        let mut redis = redis::Client::open(&*backend.url)
            .unwrap()
            .get_connection()
            .unwrap();
        return redis::cmd("SET")
            .arg(redis_key(id))
            .arg(bytes)
            .exec(&mut redis)
            .unwrap();
    }
    #[cfg(feature = "dynamodb")]
    if backend.kind == Kind::DynamoDb {
        let record = json!({ "Value": { "B": base64::Engine::encode(&base64::prelude::BASE64_STANDARD, bytes) } });
        return idem_tests::aws::dynamodb::update(&backend.url, id, json!({ "record": record }))
            .await;
    }
    let hex = bytes
        .iter()
        .fold(String::new(), |hex, byte| format!("{hex}{byte:02x}"));
    let bytes = if backend.kind == Kind::Postgres {
        format!("'\\x{hex}'")
    } else {
        format!("x'{hex}'")
    };
    sql(
        &backend.url,
        &format!("UPDATE idem_records SET record = {bytes} WHERE id = '{id}'"),
    )
    .await;
}

async fn overwrites_a_damaged_record_by_force_and_never_a_newer_one(backend: Backend) {
    type Damage = fn(&[u8]) -> Vec<u8>;
    let (application, probe, url) = (backend.idem(), Probe::default(), &backend.url);
    let server = serve(&application, &probe).await;
    let (release, resolve) = ("release", "resolve --status 202");
    let cases: [(Damage, _, _, _); 8] = [
        (|_| Vec::new(), release, "is damaged", "201"),
        (|_| b"junk".into(), release, "is damaged", "201"),
        (
            |_| b"written by another program".into(),
            resolve,
            "is damaged",
            "503 store_unavailable",
        ),
        // The status, which only a replay looks at.
        (
            |whole| [&whole[..30], &[0x80, 0], &whole[32..]].concat(),
            resolve,
            "is damaged",
            "202 replayed",
        ),
        (
            |whole| [&whole[..30], &[0x80, 0], &whole[32..]].concat(),
            release,
            "is damaged",
            "201",
        ),
        (
            |whole| whole[..32].into(),
            resolve,
            "is damaged",
            "202 replayed",
        ),
        (
            |whole| [&[9], &whole[1..]].concat(),
            release,
            "format 9, which is newer",
            "503 store_unavailable",
        ),
        (
            |whole| [&[9], &whole[1..]].concat(),
            resolve,
            "format 9, which is newer",
            "503 store_unavailable",
        ),
    ];
    for (key, (damage, command, cause, afterwards)) in cases.into_iter().enumerate() {
        let key = key.to_string();
        let (id, runs) = (id(&application, &key), probe.runs());
        server.post("/pay", &key).await.is("201");
        overwrite(
            &backend,
            id,
            &damage(
                backend
                    .store
                    .read(id)
                    .await
                    .unwrap()
                    .unwrap()
                    .record
                    .as_bytes(),
            ),
        )
        .await;

        assert!(idem(url, &format!("inspect {id}")).await.1.contains(cause));
        let (code, _, errors) = idem(url, &format!("{command} {id}")).await;
        assert!(code == 1 && errors.contains(cause), "{errors}");
        server.post("/pay", &key).await.is("503 store_unavailable");

        assert_eq!(
            errors.contains("damaged") && errors.contains("--force"),
            cause == "is damaged"
        );
        let (code, _, errors) = idem(url, &format!("{command} {id} --force")).await;
        assert_eq!(
            code == 0,
            afterwards != "503 store_unavailable",
            "{key}: {errors}"
        );
        server.post("/pay", &key).await.is(afterwards);
        assert_eq!(probe.runs() - runs, if afterwards == "201" { 2 } else { 1 });
    }
    assert_eq!(
        idem(url, "release --global --key 0 --force").await.2,
        "error: the key already has its final response\n"
    );
}

async fn force_settles_a_healthy_encrypted_record(backend: Backend) {
    let application = backend.builder().encrypt_with([7; 32]).build();
    let path = first_run("/pay", Status(502));
    for (key, command, verdict) in [
        ("a", "release", "201"),
        ("b", "resolve --status 202", "202 replayed"),
    ] {
        let server = serve(&application, &Probe::default()).await;
        server.post(&path, key).await.is("502");
        let args = format!("{command} --global --key {key} --force");
        let (code, _, errors) = idem_with_keys(&backend.url, &"07".repeat(32), &args).await;
        assert_eq!(code, 0, "{errors}");
        server.post(&path, key).await.is(verdict);
    }
}

#[tokio::test]
async fn an_erased_refusal_does_not_say_that_it_succeeded() {
    let application = Idempotency::memory();
    let server = serve(&application, &Probe::default()).await;
    let path = first_run("/pay", SaysFinal(402));
    server.post(&path, "k").await.is("402");
    application
        .admin()
        .erase(id(&application, "k"))
        .await
        .unwrap();
    let detail = server
        .post(&path, "k")
        .await
        .is("410 response_not_stored")
        .json()["detail"]
        .to_string();
    assert!(
        detail.contains("has finished") && !detail.contains("succe"),
        "{detail}"
    );
}

#[tokio::test]
async fn what_clients_wrote_cannot_reach_the_terminal() {
    let redis = Redis::start("").await;
    let application = Idempotency::connect(&redis.url()).await.unwrap();
    let job = application
        .once(Global, "k", &(), async |_| Err::<(), _>(()))
        .namespace("\x1b[2J\nforged");
    job.await.unwrap_err();
    let id = application
        .admin()
        .record_id("\x1b[2J\nforged", Global, "k")
        .unwrap();
    assert!(
        idem(&redis.url(), "list")
            .await
            .1
            .ends_with("once  \\u{1b}[2J\\nforged  k\n")
    );
    application
        .admin()
        .resolve(id, "\"\u{9b}0m\"\r")
        .await
        .unwrap();
    assert!(
        idem(&redis.url(), &format!("inspect {id}"))
            .await
            .1
            .ends_with("\"\\u{9b}0m\"\\r\n")
    );
}

#[tokio::test]
async fn shows_what_to_ask_the_gateway_and_refuses_a_result_that_no_job_could_read() {
    let redis = Redis::start("").await;
    let (url, application) = (
        redis.url(),
        Idempotency::connect(&redis.url()).await.unwrap(),
    );
    let job = || {
        let charge = async |attempt: Attempt| {
            attempt
                .step("charge", async {
                    Ok::<_, BoxError>(attempt.downstream_key("charge"))
                })
                .await?;
            Err::<u32, BoxError>("timed out".into())
        };
        application
            .once(Global, "k", &(), charge)
            .unknown_if(|_| true)
    };
    job().await.unwrap_err();

    let inspect = "inspect --global --key k --downstream-key charge";
    let record = json_lines(&url, inspect).await.remove(0);
    let sent = record["downstream_keys"]["charge"].as_str().unwrap();
    assert_eq!(
        record["step_results"],
        json!({ "charge": format!("\"{sent}\"") })
    );
    assert!(idem(&url, inspect).await.1.contains(&format!(
        "charge: \"{sent}\"\neffects            charge: done, has no undo\ndownstream_keys    charge: {sent}\n\nIf you have checked"
    )));
    assert!(!idem(&url, "list --json").await.1.contains(sent));

    for response in [
        "--status 200 --body paid",
        "--status 200",
        "--status 500 --body 7",
    ] {
        let (code, _, errors) = idem(&url, &format!("resolve --global --key k {response}")).await;
        assert!(
            code == 1 && errors.contains("result as JSON"),
            "{response}: {errors}"
        );
    }
    json_lines(&url, "resolve --global --key k --status 200 --body 7").await;
    assert_eq!(job().await.unwrap(), 7);
}

#[tokio::test]
async fn mistakes_are_named_and_change_nothing() {
    let (redis, folder) = (Redis::start("").await, tempfile::tempdir().unwrap());
    let (url, id, absent) = (
        redis.url(),
        "0".repeat(32),
        format!("redis://:hunter2@127.0.0.1:{}", free_port()),
    );
    let sqlite = |name| format!("sqlite://{}/{name}", folder.path().display());
    for (url, args, code, message) in [
        (&*url, "inspect 12", 2, "32 hexadecimal digits"),
        (&url, "inspect --key k", 2, "--scope"),
        (&url, "inspect --global --key k", 1, "no such record"),
        (&url, "inspect --global --key null", 1, "JavaScript"),
        (&url, &format!("resolve {id} --status 99"), 2, "200 to 599"),
        (
            &url,
            &format!("resolve {id} --status 200 --body-file missing"),
            1,
            "cannot read missing",
        ),
        (
            &url,
            &format!("resolve {id} --status 200 --body {{id:1}}"),
            1,
            "not valid JSON",
        ),
        ("memory:", "list", 2, "own process"),
        (&absent, "check", 1, "reachability"),
        (&absent, "--help", 0, "IDEM_URL"),
        (
            &sqlite("typo.db"),
            "list",
            1,
            "typo.db\": it does not exist",
        ),
        (
            &sqlite("typo.db"),
            "check",
            1,
            "typo.db\": it does not exist",
        ),
        (
            &sqlite("typo/shop.db"),
            "check",
            1,
            "shop.db\": it does not exist, and nor does its folder",
        ),
        (&sqlite(""), "check", 1, "it is a folder"),
    ] {
        let (status, output, errors) = idem(url, args).await;
        let text = output + &errors;
        assert!(
            status == code && text.contains(message) && !text.contains("hunter2"),
            "{args}: {status} {text}"
        );
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

async fn erases_a_response_and_keeps_its_key_taken(backend: Backend) {
    let (application, probe, url) = (backend.idem(), Probe::default(), &backend.url);
    let server = serve(&application, &probe).await;
    server.post("/pay", "k").await.is("201").says("run 1");
    let stored = async || {
        backend
            .store
            .read(id(&application, "k"))
            .await
            .unwrap()
            .unwrap()
    };
    let before = stored().await.remaining;
    for _ in 0..2 {
        let erased = json_lines(url, "erase --global --key k").await.remove(0);
        assert_eq!(
            [&erased["state"], &erased["status"]],
            [&json!("not_stored"), &json!(201)]
        );
    }
    let after = stored().await;
    assert!(!String::from_utf8_lossy(after.record.as_bytes()).contains("run 1"));
    assert!(after.remaining.abs_diff(before).as_secs() < 30);
    server.post("/pay", "k").await.is("410 response_not_stored");
    assert_eq!(probe.runs(), 1);

    application
        .once(Global, "failed", &(), async |_| Err::<(), _>(()))
        .await
        .unwrap_err();
    let (code, _, said) = idem(url, "erase --global --key failed").await;
    assert!(code == 1 && said.contains("has not completed"), "{said}");
}
