//! Records that the store cannot read.

use std::time::Duration;

use axum::{
    Router,
    extract::{Path, State},
    http::StatusCode,
    routing::post,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use idem_runtime::{
    Attempt, Idempotency,
    admin::{AdminError, State as Standing, Unreadable},
    idempotent,
    store::Store,
};
use idem_tests::{Backend, Kind, Logs, Probe, Server, on_stores, shop::sql};

use crate::{
    attempts::transactions,
    operations::command::idem_with_keys,
    support::{
        becomes, id, renewed,
        script::{
            End::{Hang, SaysUnknown, Status},
            Play::{FailedStep, SavedStep},
            SUCCESS, Till, ask, first_run, router, scripted, stopped,
        },
        serve,
    },
};

const OLD: [u8; 32] = [0xa7; 32];
const NEW: [u8; 32] = [0xc3; 32];

on_stores!(all: nothing_of_a_request_is_readable, keys_rotate_on_a_live_fleet, a_record_that_no_key_opens_never_runs);
on_stores!(shared: the_command_takes_keys_from_the_environment);
on_stores!(sql: a_transaction_commits_a_sealed_response);

#[idempotent(scope = global, lease = "3s", on_crash = resume)]
async fn secretive(
    State(probe): State<Probe>,
    attempt: Attempt,
    Path(_): Path<String>,
    _body: String,
) -> Result<&'static str, StatusCode> {
    attempt
        .step("secret name", async {
            Ok::<_, StatusCode>("secret step".to_owned())
        })
        .await?;
    if probe.run().await == 1 {
        Err(StatusCode::BAD_GATEWAY)
    } else {
        Ok("secret response")
    }
}

/// The record's bytes, and its other columns.
async fn stored(backend: &Backend, idem: &Idempotency, key: &str) -> (Vec<u8>, String) {
    let record = backend
        .store
        .read(id(idem, key))
        .await
        .unwrap()
        .unwrap()
        .record;
    let columns =
        "SELECT id || state || coalesce(method, '') || coalesce(path, '') FROM idem_records";
    let is_sql = backend.kind.is_sql();
    let columns = if is_sql {
        sql(&backend.url, columns).await.concat()
    } else {
        String::new()
    };
    let text = String::from_utf8_lossy(record.as_bytes()).into_owned() + &columns;
    (record.as_bytes().to_vec(), text)
}

async fn nothing_of_a_request_is_readable(backend: Backend) {
    let run = async |idem: Idempotency| {
        let (probe, key, mut seen) = (Probe::holding(), "secret key", Vec::new());
        idem.resume("secret handler", secretive, probe.clone());
        let routes = Router::new()
            .route("/{path}", post(secretive))
            .layer(idem.layer());
        let server = Server::start(routes.with_state(probe.clone())).await;
        let call = || {
            server
                .post("/secret", key)
                .body("text/plain", "secret body")
        };
        let first = call().spawn();
        for run in 1..=2 {
            probe.started(run).await;
            renewed(&idem, key, usize::from(run == 1)).await;
            seen.push(stored(&backend, &idem, key).await);
            probe.release(run);
        }
        first.await.unwrap().is("502");
        becomes(&idem, key, Some(Standing::Completed)).await;
        seen.push(stored(&backend, &idem, key).await);
        call().await.is("200 replayed").says("secret response");
        seen
    };
    let sealed = run(backend.builder().encrypt_with(NEW).build()).await;
    let plain = run(backend.builder().prefix("plain").build()).await;
    let fingerprint = &plain[2].0[14..30];
    for ((bytes, text), (_, plain)) in sealed.iter().zip(&plain) {
        assert!(
            plain.contains("secret") && !text.contains("secret") && !text.contains("POST"),
            "{text}"
        );
        assert!(bytes.windows(16).all(|window| window != fingerprint));
    }
}

async fn keys_rotate_on_a_live_fleet(backend: Backend) {
    let (probe, mut fleet) = (Probe::default(), Vec::new());
    for builder in [
        backend.builder(),
        backend.builder().also_decrypt_with(OLD),
        backend.builder().encrypt_with(OLD),
        backend.builder().also_decrypt_with(NEW).encrypt_with(OLD),
        backend
            .builder()
            .encrypt_with(NEW)
            .also_decrypt_with([0; 32])
            .also_decrypt_with(OLD),
        backend.builder().encrypt_with(NEW),
    ] {
        fleet.push(serve(&builder.build(), &probe).await);
    }
    for (stage, pair) in fleet.windows(2).enumerate() {
        for (key, writer, reader) in [("up", &pair[0], &pair[1]), ("down", &pair[1], &pair[0])] {
            let key = format!("{key} {stage}");
            let first = writer.post("/pay", &key).await.is("201");
            reader
                .post("/pay", &key)
                .await
                .is("201 replayed")
                .says(first.text());
        }
    }
    fleet[5].post("/pay", "up 0").await.is("201 replayed");
    fleet[5]
        .post("/pay", "up 2")
        .await
        .is("503 store_unavailable");
    assert_eq!(probe.runs(), 10);
}

async fn a_record_that_no_key_opens_never_runs(backend: Backend) {
    let (logs, probe, idem) = (
        Logs::capture(),
        Probe::default(),
        backend.builder().encrypt_with(NEW).build(),
    );
    let server = serve(&idem, &probe).await;
    let path = first_run("/reruns", Status(500));
    server.post(&path, "k").await.is("500");
    let record = backend
        .store
        .read(id(&idem, "k"))
        .await
        .unwrap()
        .unwrap()
        .record;
    backend
        .store
        .insert(id(&idem, "copy"), &record, Duration::from_mins(9))
        .await
        .unwrap();

    let others = [backend.idem(), backend.builder().encrypt_with(OLD).build()];
    for (idem, key) in [(&idem, "copy"), (&others[0], "k"), (&others[1], "k")] {
        serve(idem, &probe)
            .await
            .post(&path, key)
            .await
            .is("503 store_unavailable");
        let (admin, id) = (idem.admin().force(), id(idem, key));
        assert_eq!(
            admin.inspect(id).await.unwrap().unwrap().unreadable,
            Some(Unreadable::Sealed)
        );
        assert!(matches!(admin.release(id).await, Err(AdminError::Sealed)));
    }
    assert_eq!(
        (
            probe.runs(),
            logs.count("ERROR", &["encrypted, and no key opens it"])
        ),
        (1, 3)
    );
}

async fn a_transaction_commits_a_sealed_response(backend: Backend) {
    let idem = backend.builder().encrypt_with(NEW).build();
    let server = transactions::serve(&backend.url, &idem, &Probe::default()).await;
    server.post("/order", "k").await.is("201").says("run 1");
    server
        .post("/order", "k")
        .await
        .is("201 replayed")
        .says("run 1");
    let (_, text) = stored(&backend, &idem, "k").await;
    assert!(
        !text.contains("run 1") && text.ends_with("completed"),
        "{text}"
    );
}

async fn the_command_takes_keys_from_the_environment(backend: Backend) {
    let (idem, url) = (backend.builder().encrypt_with(OLD).build(), &backend.url);
    let path = first_run("/pay", SaysUnknown(504));
    serve(&idem, &Probe::default())
        .await
        .post(&path, "k")
        .await
        .is("504");
    let (old, new) = (BASE64_STANDARD.encode(OLD), hex::encode(NEW));
    let mut printed = String::new();
    for (keys, args, code, says) in [
        (
            "",
            "list --state unknown",
            1,
            "no key in IDEM_ENCRYPTION_KEYS opens 1",
        ),
        (&new, "inspect --global --key k", 0, "no key opens it"),
        (
            &new,
            "release --global --key k --force",
            1,
            "no key opens it",
        ),
        (
            &format!("{old},{new}0"),
            "list",
            2,
            "key 2 of IDEM_ENCRYPTION_KEYS is not 32 bytes",
        ),
        (&old, "--help", 0, "IDEM_ENCRYPTION_KEYS"),
        (&old, "list --state unknown", 0, "POST  /pay  k"),
        (
            &format!("{new}, {old}"),
            "resolve --global --key k --status 201 --body secret",
            0,
            "secret",
        ),
    ] {
        let (exit, output, errors) = idem_with_keys(url, keys, args).await;
        assert!(
            exit == code && (output.contains(says) || errors.contains(says)),
            "{args}: {output}{errors}"
        );
        printed += &(output + &errors);
    }
    assert!(!printed.contains(&old[..8]) && !printed.contains(&new[..8]));
    assert!(!stored(&backend, &idem, "k").await.1.contains("secret"));
    let server = serve(
        &backend.builder().encrypt_with(NEW).build(),
        &Probe::default(),
    )
    .await;
    server
        .post(&path, "k")
        .await
        .is("201 replayed")
        .says("secret");
    assert!(!format!("{:?} {idem:?}", backend.builder().encrypt_with(OLD)).contains("167"));
}

#[tokio::test(start_paused = true)]
async fn a_process_that_only_decrypts_leaves_nothing_in_the_clear_that_was_not() {
    use Standing::{Completed, Failed, InProgress, Unknown};
    let (backend, till) = (Backend::start(Kind::Memory).await, Till::default());
    let (sealing, reading) = (
        backend.builder().encrypt_with(NEW).build(),
        backend.builder(),
    );
    let reading = reading
        .also_decrypt_with(OLD)
        .also_decrypt_with(NEW)
        .build();
    let paths = [
        scripted("/pay", &[FailedStep(Status(502)), SavedStep(Hang)]),
        scripted("/pay", &[SavedStep(Status(500)), SUCCESS]),
        scripted("/instant", &[SavedStep(Status(500))]),
        scripted("/pay", &[SavedStep(Status(402)), SUCCESS]),
        scripted("/pay", &[SavedStep(Status(402))]),
        scripted("/hourly", &[SavedStep(Status(402))]),
    ];
    let app = stopped(&sealing, &till).await;
    for path in &paths {
        ask(&app, path, path).await;
    }
    let app = router(&reading, &till);
    ask(&app, &paths[3], &paths[3]).await;
    reading
        .admin()
        .release(id(&reading, &paths[4]))
        .await
        .unwrap();
    reading
        .admin()
        .resolve(id(&reading, &paths[5]), "secret")
        .await
        .unwrap();
    ask(&app, &scripted("/pay", &[SUCCESS]), "its own").await;
    tokio::time::sleep(Duration::from_mins(1)).await;
    let keyless = async |key| {
        backend
            .idem()
            .admin()
            .inspect(id(&sealing, key))
            .await
            .unwrap()
            .unwrap()
            .unreadable
    };
    for (path, state) in paths
        .iter()
        .zip([InProgress, Completed, Unknown, Completed, Failed, Completed])
    {
        assert_eq!(
            (
                crate::support::state(&sealing, path).await,
                keyless(path).await
            ),
            (Some(state), Some(Unreadable::Sealed)),
            "{path}"
        );
    }
    assert_eq!(keyless("its own").await, None);
}

/// So a store whose `renew` compares bytes keeps its leases.
#[tokio::test]
async fn a_renewal_writes_the_same_bytes_and_another_record_has_another_nonce() {
    let (backend, probe) = (Backend::start(Kind::Memory).await, Probe::holding());
    let idem = backend.builder().encrypt_with(OLD).build();
    let server = serve(&idem, &probe).await;
    let call = server.post("/leased", "k").spawn();
    probe.started(1).await;
    let stored = async || {
        backend
            .store
            .read(id(&idem, "k"))
            .await
            .unwrap()
            .unwrap()
            .record
    };
    let claimed = stored().await;
    renewed(&idem, "k", 1).await;
    assert_eq!(stored().await, claimed);
    probe.release_all();
    call.await.unwrap().is("201");
    let completed = stored().await;
    assert!(
        claimed.as_bytes()[20..44]
            .windows(8)
            .all(|part| !completed.as_bytes().windows(8).any(|other| other == part))
    );
}
