//! `idem inspect` offers only the commands that are right for a request.

use std::{process::Stdio, time::Duration};

use axum::{
    Router,
    body::Body,
    extract::Path,
    http::{Request, StatusCode},
    routing::post,
};
use idem_runtime::{
    Attempt, Global, Idempotency, RecordId,
    admin::State,
    idempotent,
    store::{MemoryStore, Store, Stored},
};
use idem_tests::{Backend, Kind, store_env};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tower::ServiceExt;

use super::command::idem;

/// Each word of the path is one thing that it does.
async fn play(attempt: &Attempt, words: &str) -> Result<(), StatusCode> {
    let (succeeds, fails) = (
        async |_| Ok::<_, StatusCode>(()),
        async |_| Err::<(), _>(StatusCode::BAD_GATEWAY),
    );
    for word in words.split(',') {
        match word {
            "effect" => attempt.call(word, succeeds).await?,
            "undoable" => {
                attempt
                    .call(word, succeeds)
                    .undo(move |key, _| succeeds(key))
                    .await?;
            }
            "stubborn" => {
                attempt
                    .call(word, succeeds)
                    .undo(move |key, _| fails(key))
                    .await?;
            }
            "reply" => attempt.reply(StatusCode::CREATED).await?,
            "unanswered" => attempt.call(word, fails).await?,
            "retryable" => return Err(StatusCode::LOCKED),
            _ => return Err(StatusCode::PAYMENT_REQUIRED),
        }
    }
    Ok(())
}

#[idempotent(scope = global)]
async fn plain(attempt: Attempt, Path(words): Path<String>) -> Result<(), StatusCode> {
    play(&attempt, &words).await
}

#[idempotent(scope = global, on_crash = resume, retry = "423", downstream_ttl = Duration::from_secs(seconds))]
async fn resumable(
    attempt: Attempt,
    Path((seconds, words)): Path<(u64, String)>,
) -> Result<(), StatusCode> {
    play(&attempt, &words).await
}

/// The record, once nothing but an operator gets it any further.
#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn left_by(path: &str) -> Stored {
    let store = MemoryStore::new();
    let idem = Idempotency::builder(store.clone()).build();
    idem.resume("pay", resumable, ());
    let app = Router::new()
        .route("/{words}", post(plain))
        .route("/{seconds}/{words}", post(resumable));
    let request = Request::post(path)
        .header("Idempotency-Key", "k")
        .body(Body::empty());
    app.layer(idem.layer())
        .oneshot(request.unwrap())
        .await
        .unwrap();
    let id = idem.admin().record_id("", Global, "k").unwrap();
    for _ in 0..600 {
        if idem.admin().inspect(id).await.unwrap().unwrap().state == State::Unknown {
            break;
        }
        tokio::time::sleep(Duration::from_secs(10)).await;
    }
    store.read(id).await.unwrap().unwrap()
}

async fn insert(copies: &Backend, copy: u8, stored: &Stored) -> RecordId {
    let id = RecordId::from_bytes([copy; 16]);
    let found = copies.store.insert(id, &stored.record, stored.remaining);
    assert!(found.await.unwrap().is_none());
    id
}

/// The commands that `inspect` offers for a copy of this record, without their ids and bodies. Each
/// is pasted into a shell, and must be accepted.
async fn offered(stored: &Stored) -> Vec<String> {
    let (copies, folder) = (
        Backend::start(Kind::Sqlite).await,
        tempfile::tempdir().unwrap(),
    );
    let mut commands = Vec::new();
    for copy in 0_u8.. {
        let id = insert(&copies, copy, stored).await;
        for body in ["response", "refusal"] {
            std::fs::write(folder.path().join(format!("{id}-{body}.json")), "{}").unwrap();
        }
        let (_, shown, _) = idem(&copies.url, &format!("inspect {id}")).await;
        let mut lines = shown
            .lines()
            .filter_map(|line| line.strip_prefix("  idem "));
        let Some(line) = lines.nth(copy.into()) else {
            break;
        };
        let script = format!("'{}' {line}", env!("CARGO_BIN_EXE_idem-command"));
        let mut shell = tokio::process::Command::new("sh");
        shell.args(["-c", &script]).envs(store_env(&copies.url));
        let output = shell.current_dir(&folder).output().await.unwrap();
        assert!(output.status.success(), "{line}: {output:?}");
        let line = line.replace(&format!(" {id}"), "");
        commands.push(line.split(" --body").next().unwrap().to_owned());
    }
    commands
}

#[tokio::test]
async fn each_is_accepted_and_none_drops_a_request_or_finishes_one_that_was_refused() {
    let (success, refusal) = ("resolve --status 200", "resolve --status 410");
    for (path, expected) in [
        ("/unanswered", &["release", success, refusal][..]),
        ("/86400/unanswered", &["retry", success, refusal]),
        (
            "/86400/undoable,unanswered",
            &["retry", "undo", success, refusal],
        ),
        ("/5/unanswered", &["retry --force", success, refusal]),
        ("/86400/effect,refuse", &[success, refusal]),
        ("/86400/effect,retryable", &["retry", success, refusal]),
        ("/86400/effect,undoable,refuse", &["undo --force", refusal]),
        ("/86400/stubborn,refuse", &["undo", "undo --force", refusal]),
        (
            "/86400/effect,stubborn,refuse",
            &["undo", "undo --force", refusal],
        ),
        ("/5/stubborn,refuse", &["retry --force", refusal]),
        ("/86400/undoable,reply,unanswered", &["retry", success]),
    ] {
        let stored = tokio::task::spawn_blocking(|| left_by(path)).await.unwrap();
        assert_eq!(offered(&stored).await, expected, "{path}");
    }
}

#[tokio::test]
async fn retry_all_says_which_requests_it_leaves_to_be_inspected() {
    let copies = Backend::start(Kind::Sqlite).await;
    for (copy, path) in (1..).zip([
        "/86400/effect,refuse",
        "/86400/effect,retryable",
        "/5/unanswered",
        "/86400/unanswered",
    ]) {
        let stored = tokio::task::spawn_blocking(|| left_by(path)).await.unwrap();
        insert(&copies, copy, &stored).await;
    }
    let (_, _, said) = idem(&copies.url, "retry --all").await;
    assert!(
        said.contains("left 2 whose clients were turned away")
            && said.contains("left 1 that have been in doubt")
            && said.contains("retried 1 of 4"),
        "{said}"
    );
    let (_, _, said) = idem(&copies.url, "release --all --force").await;
    assert!(said.contains("left 1 that have been in doubt"), "{said}");
}

/// `script` gives the command a terminal, in which it asks.
#[tokio::test]
async fn retry_all_leaves_a_request_that_is_refused_while_it_asks() {
    let copies = Backend::start(Kind::Sqlite).await;
    let both = || {
        (
            left_by("/86400/unanswered"),
            left_by("/86400/effect,refuse"),
        )
    };
    let (shown, refused) = tokio::task::spawn_blocking(both).await.unwrap();
    let id = insert(&copies, 1, &shown).await;
    let command = format!("'{}' retry --all", env!("CARGO_BIN_EXE_idem-command"));
    let mut terminal = tokio::process::Command::new("script")
        .args(["--quiet", "--command", &command, "/dev/null"])
        .envs(store_env(&copies.url))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut screen = BufReader::new(terminal.stdout.take().unwrap());
    let mut question = Vec::new();
    screen.read_until(b'?', &mut question).await.unwrap();
    assert!(question.ends_with(b"retry these 1?"));

    let revision = shown.record.revision();
    let replaced = copies
        .store
        .replace(id, revision, &refused.record, refused.remaining);
    assert!(replaced.await.unwrap());
    let keyboard = terminal.stdin.as_mut().unwrap();
    keyboard.write_all(b"y\n").await.unwrap();
    let mut said = String::new();
    screen.read_to_string(&mut said).await.unwrap();
    assert!(said.contains("left 1 that changed meanwhile"), "{said}");
    assert_eq!(
        copies.store.read(id).await.unwrap().unwrap().record,
        refused.record
    );
}
