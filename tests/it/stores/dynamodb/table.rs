//! The table: its definition, its items, its rights, and what is wrong with it.

use std::time::{Duration, SystemTime};

use futures_util::{TryStreamExt, future::join_all};
use idem_runtime::{
    RecordId,
    admin::State,
    store::{DynamoDbStore, Entry, Queue, Record, Severity, Store, Stored},
};
use idem_tests::{
    Backend, Dynalite, Kind, Logs, Probe, Server,
    aws::{
        Front, Trouble,
        dynamodb::{call, client, config, update},
    },
    free_port,
};
use serde_json::{Value, json};

use super::{MANUAL, clocks::Clock, store, unhurried};
use crate::{
    operations::command::idem,
    support::script::{
        End::{SaysUnknown, Status},
        Play::SavedStep,
        SUCCESS, Till, first_run, router, scripted,
    },
    support::{becomes, id, refusal, serve},
};

/// The block of JSON in the manual that has `member`.
fn from_manual(member: &str) -> Value {
    let blocks = MANUAL
        .split("```json")
        .skip(1)
        .map(|rest| rest.split_once("```").unwrap().0);
    blocks
        .map(|json| serde_json::from_str::<Value>(json).unwrap())
        .find(|json| json.get(member).is_some())
        .unwrap()
}

async fn why_not(port: u16) -> String {
    DynamoDbStore::from_client(&client(port), "idem")
        .await
        .unwrap_err()
        .to_string()
}

#[tokio::test]
async fn a_missing_table_is_created_as_the_manual_defines_it_and_with_its_ttl_on() {
    let (logs, front) = (Logs::capture(), Front::start().await);
    let findings = store(config(front.port())).await.check().await.unwrap();
    assert!(
        findings
            .iter()
            .all(|finding| finding.severity == Severity::Ok),
        "{findings:?}"
    );
    let created = front
        .calls()
        .into_iter()
        .find(|(action, _)| action == "CreateTable")
        .unwrap();
    assert_eq!(created.1, from_manual("KeySchema"));
    assert_eq!(logs.count("WARN", &[]), 0);

    // The emulator alone has no call to turn it on.
    store(config(front.dynalite.port)).await;
    assert_eq!(logs.count("WARN", &["expired items pile up"]), 1);
    front.script(|action, _| {
        if action == "DescribeTable" {
            Trouble::Global
        } else {
            Trouble::None
        }
    });
    store(config(front.port())).await;
    assert_eq!(logs.count("WARN", &["global table"]), 1);
}

#[tokio::test]
async fn processes_that_start_together_wait_for_one_table() {
    let dynalite = Dynalite::start(&["--createTableMs", "1000"]).await;
    let first_request = async |key: usize| {
        let server = serve(
            &unhurried(store(config(dynalite.port)).await),
            &Probe::default(),
        )
        .await;
        server.post("/pay", &key.to_string()).await.is("201");
    };
    join_all((0..6).map(first_request)).await;
}

#[tokio::test]
async fn the_manuals_policy_is_enough_and_has_nothing_to_spare() {
    let (logs, front) = (Logs::capture(), Front::start().await);
    call(&front.url(), "CreateTable", from_manual("KeySchema")).await;
    let ttl = json!({ "TimeToLiveSpecification": { "Enabled": true, "AttributeName": "ttl" } });
    call(&front.url(), "UpdateTimeToLive", ttl).await;
    front.calls();

    let idem = unhurried(store(config(front.port())).await);
    let path = scripted("/pay", &[SavedStep(Status(500)), SUCCESS]);
    Server::start(router(&idem, &Till::default()))
        .await
        .post(&path, "k")
        .await
        .is("500");
    becomes(&idem, "k", Some(State::Completed)).await;
    let mut used: Vec<_> = front
        .actions()
        .iter()
        .map(|action| format!("dynamodb:{action}"))
        .collect();
    used.sort();
    used.dedup();
    assert_eq!(
        json!(used),
        from_manual("Statement")["Statement"][0]["Action"]
    );
    assert_eq!(logs.count("WARN", &["table"]), 0);
}

#[tokio::test]
async fn a_missing_right_is_named() {
    let (logs, front) = (Logs::capture(), Front::start().await);
    let deny = |denied: &'static str| {
        front.script(move |action, _| {
            if action == denied {
                Trouble::Denied
            } else {
                Trouble::None
            }
        });
    };
    for denied in ["CreateTable", "DescribeTable", "PutItem", "GetItem"] {
        deny(denied);
        let error = why_not(front.port()).await;
        assert!(
            error.contains(&format!(
                "dynamodb:{denied} on the table \"idem\" failed: AccessDenied"
            )),
            "{error}"
        );
    }
    deny("DescribeTimeToLive");
    store(config(front.port())).await;
    assert_eq!(logs.count("WARN", &["dynamodb:DescribeTimeToLive"]), 1);

    front.script(|action, _| {
        if action.ends_with("Item") {
            Trouble::Throttled
        } else {
            Trouble::None
        }
    });
    store(config(front.port())).await;
}

#[tokio::test]
async fn a_mistake_is_named_and_the_command_creates_nothing() {
    for url in [
        "dynamodb:",
        "dynamodb://",
        "dynamodb://ab",
        "dynamodb://key:hunter2@host/table",
        "dynamodb://idem?region=x",
    ] {
        let error = refusal(url).await;
        assert!(
            error.contains("write dynamodb://table") && !error.contains("hunter2"),
            "{error}"
        );
    }
    let away = why_not(free_port()).await;
    assert!(away.contains("Connection refused"), "{away}");

    let dynalite = Dynalite::start(&[]).await;
    for (args, says) in [
        ("check", "there is no table \"idem\""),
        ("list", "ResourceNotFoundException"),
    ] {
        let (code, output, errors) = idem(&dynalite.url(), args).await;
        assert!(
            code == 1 && (output + &errors).contains(says),
            "{args}: {errors}"
        );
    }
    let mut command = tokio::process::Command::new(env!("CARGO_BIN_EXE_idem-command"));
    command
        .envs(idem_tests::store_env(&dynalite.url()))
        .env_remove("AWS_REGION")
        .env_remove("AWS_DEFAULT_REGION");
    assert!(
        String::from_utf8(command.arg("list").output().await.unwrap().stderr)
            .unwrap()
            .contains("AWS_REGION")
    );

    let mut unindexed = from_manual("KeySchema");
    unindexed
        .as_object_mut()
        .unwrap()
        .remove("LocalSecondaryIndexes");
    unindexed["AttributeDefinitions"]
        .as_array_mut()
        .unwrap()
        .pop();
    call(&dynalite.url(), "CreateTable", unindexed).await;
    assert!(why_not(dynalite.port).await.contains("is not idem's"));
}

#[tokio::test]
async fn an_item_that_has_lost_an_attribute_runs_nothing_and_yields_to_force() {
    let (backend, probe) = (Backend::start(Kind::DynamoDb).await, Probe::default());
    let (idem, gone, text) = (
        backend.idem(),
        json!({ "Action": "DELETE" }),
        json!({ "Value": { "S": "junk" } }),
    );
    let server = serve(&idem, &probe).await;
    let path = first_run("/pay", SaysUnknown(504));
    for (key, attributes, verdict) in [
        (
            "no bytes",
            json!({ "record": gone }),
            "503 store_unavailable",
        ),
        ("text", json!({ "record": text }), "503 store_unavailable"),
        (
            "nothing",
            json!({ "record": gone, "revision": gone, "expires_ms": gone }),
            "503 store_unavailable",
        ),
        (
            "no revision",
            json!({ "revision": gone }),
            "500 outcome_unknown",
        ),
        (
            "no expiry",
            json!({ "expires_ms": text }),
            "500 outcome_unknown",
        ),
    ] {
        let first = serve(&idem, &Probe::default()).await;
        first.post(&path, key).await.is("504");
        update(&backend.url, id(&idem, key), attributes).await;
        server.post(&path, key).await.is(verdict);
        idem.admin().force().release(id(&idem, key)).await.unwrap();
        first.post(&path, key).await.is("201");
    }
    let foreign = json!({ "pk": { "S": "someone else's" }, "sk": { "S": "record" } });
    call(&backend.url, "PutItem", json!({ "Item": foreign })).await;
    assert_eq!(
        (
            idem.admin().list().try_concat().await.unwrap().len(),
            probe.runs()
        ),
        (5, 0)
    );
}

/// These items are released: they must be written, and read, for ever.
#[tokio::test]
async fn golden_items() {
    let golden = json!([
        {
            "pk": { "S": "abababababababababababababababab" },
            "sk": { "S": "record" },
            "record": { "B": "AAECAwQFBgcICQoLDA0O" },
            "revision": { "B": "AQIDBAUGBwgJCgsM" },
            "expires_ms": { "N": "1800000060123" },
            "ttl": { "N": "1800003660" },
        },
        {
            "pk": { "S": "~cdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcd3" },
            "sk": { "S": "efefefefefefefefefefefefefefefefefefefefefefefef" },
            "due_ms": { "N": "1800000000123" },
        },
    ]);
    let (id, queue, entry) = (
        RecordId::from_bytes([0xab; 16]),
        Queue::from_bytes([0xcd; 16]),
        Entry::from_bytes([0xef; 24]),
    );
    let (record, life) = (
        Record::from_bytes(&(0..15).collect::<Vec<_>>()),
        Duration::from_mins(1),
    );
    let clock = Clock::at(SystemTime::UNIX_EPOCH + Duration::from_millis(1_800_000_000_123));

    let dynalite = Dynalite::start(&[]).await;
    let store = clock.store(dynalite.port).await;
    store.insert(id, &record, life).await.unwrap();
    store
        .index()
        .unwrap()
        .put(queue, &[(entry, Duration::ZERO)])
        .await
        .unwrap();
    let mut written = call(&dynalite.url(), "Scan", json!({})).await["Items"].take();
    written
        .as_array_mut()
        .unwrap()
        .sort_by_key(|item| item["pk"].to_string());
    assert_eq!(written, golden);

    let dynalite = Dynalite::start(&[]).await;
    let key = |name, kind| json!({ "AttributeName": name, "KeyType": kind });
    let attributes = [("pk", "S"), ("sk", "S"), ("due_ms", "N")];
    let definition = json!({
        "BillingMode": "PAY_PER_REQUEST",
        "AttributeDefinitions": attributes.map(|(name, kind)| json!({ "AttributeName": name, "AttributeType": kind })),
        "KeySchema": [key("pk", "HASH"), key("sk", "RANGE")],
        "LocalSecondaryIndexes": [{
            "IndexName": "due",
            "KeySchema": [key("pk", "HASH"), key("due_ms", "RANGE")],
            "Projection": { "ProjectionType": "KEYS_ONLY" },
        }],
    });
    call(&dynalite.url(), "CreateTable", definition).await;
    let store = clock.store(dynalite.port).await;
    for item in golden.as_array().unwrap() {
        call(&dynalite.url(), "PutItem", json!({ "Item": item })).await;
    }
    assert_eq!(
        store.scan(None).await.unwrap().records,
        [(id, Stored::new(record, life))]
    );
    assert_eq!(
        store.index().unwrap().due(queue, 9).await.unwrap(),
        [(entry, Duration::ZERO)]
    );
}
