//! A body is asked for only if the request can run, and is read only if it is fingerprinted.

use axum::{
    Json, Router,
    body::{Body, Bytes},
    extract::{FromRequest, Query, Request, State, rejection::JsonRejection},
    http::StatusCode,
    routing::post,
};
use futures_util::StreamExt;
use idem_runtime::{Idempotency, idempotent};
use idem_tests::{Client, Probe, Server};
use serde::Deserialize;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::support::{User, serve_routes};

/// Over `DefaultBodyLimit`.
const LARGE: usize = 3_000_000;

#[derive(Deserialize)]
struct Named {
    name: Option<String>,
}

/// Counts a run at the first chunk, and answers with the length.
async fn drain(probe: &Probe, body: Body) -> Result<String, StatusCode> {
    let (mut chunks, mut len) = (body.into_data_stream(), 0);
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|_| StatusCode::BAD_REQUEST)?;
        if len == 0 {
            probe.run().await;
        }
        len += chunk.len();
    }
    Ok(len.to_string())
}

#[idempotent(scope = global)]
async fn json(Json(_): Json<u8>) {}

#[idempotent(scope = user)]
async fn signed_in(user: User) {}

#[idempotent(scope = global)]
async fn stream(State(probe): State<Probe>, body: Body) -> Result<String, StatusCode> {
    drain(&probe, body).await
}

#[idempotent(scope = global, fingerprint = named.name)]
async fn own(
    State(probe): State<Probe>,
    named: Query<Named>,
    body: Body,
) -> Result<String, StatusCode> {
    drain(&probe, body).await
}

#[idempotent(scope = global, optional)]
async fn optional(State(probe): State<Probe>, body: Body) -> Result<String, StatusCode> {
    drain(&probe, body).await
}

#[idempotent(scope = global, optional, key = named.name)]
async fn keyed(
    State(probe): State<Probe>,
    named: Query<Named>,
    body: Body,
) -> Result<String, StatusCode> {
    drain(&probe, body).await
}

#[idempotent(scope = global, key = named.name)]
async fn must_be_keyed(named: Query<Named>, _: Body) {}

#[idempotent(scope = global, fingerprint = body.as_ref().ok().map(|number| number.0))]
async fn lenient(body: Result<Json<u8>, JsonRejection>) -> StatusCode {
    body.map_or(StatusCode::IM_A_TEAPOT, |_| StatusCode::OK)
}

/// Reads one chunk, and leaves the rest to a task.
struct Background(tokio::task::JoinHandle<usize>);

impl<S: Sync> FromRequest<S> for Background {
    type Rejection = ();

    async fn from_request(request: Request, _: &S) -> Result<Self, ()> {
        let mut chunks = request.into_body().into_data_stream();
        let first = chunks.next().await.unwrap().unwrap().len();
        let rest = tokio::spawn(chunks.fold(first, async |len, chunk| len + chunk.unwrap().len()));
        tokio::task::yield_now().await;
        Ok(Self(rest))
    }
}

#[idempotent(scope = global)]
async fn background(Background(rest): Background) -> String {
    rest.await.unwrap().to_string()
}

async fn serve(probe: &Probe) -> Server {
    serve_with(&Idempotency::memory(), probe).await
}

async fn serve_with(idem: &Idempotency, probe: &Probe) -> Server {
    macro_rules! routes {
        ($($name:ident)*) => { Router::new()$(.route(concat!("/", stringify!($name)), post($name)))* };
    }
    let routes = routes!(json signed_in stream own optional keyed must_be_keyed lenient background);
    serve_routes(routes, idem, probe).await
}

pub async fn send_head(server: &Server, path: &str, headers: &[&str]) -> TcpStream {
    let mut socket = TcpStream::connect(("127.0.0.1", server.port))
        .await
        .unwrap();
    let head = format!(
        "POST {path} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n{}\r\n\r\n",
        headers.join("\r\n")
    );
    socket.write_all(head.as_bytes()).await.unwrap();
    socket
}

/// All that the server says, or only its request for the body.
pub async fn answer(socket: &mut TcpStream) -> String {
    let mut text = Vec::new();
    let read = async {
        while !text.ends_with(b"Continue\r\n\r\n") && socket.read_buf(&mut text).await.unwrap() > 0
        {
        }
    };
    tokio::time::timeout(std::time::Duration::from_mins(1), read)
        .await
        .expect("the server waits for the body");
    String::from_utf8(text).unwrap()
}

#[tokio::test]
async fn a_request_that_its_head_loses_is_refused_without_its_body() {
    const EXPECT: &str = "Expect: 100-continue";
    const KEY: &str = "Idempotency-Key: k";
    const JSON: &str = "Content-Type: application/json";
    let (huge, tiny, chunked) = (
        "Content-Length: 50000000",
        "Content-Length: 1",
        "Transfer-Encoding: chunked",
    );
    let server = serve(&Probe::default()).await;
    let cases = [
        ("/json", &[JSON, huge, EXPECT][..], 400, "key_missing"),
        ("/json", &[JSON, tiny, EXPECT], 400, "key_missing"),
        ("/json", &[JSON, huge], 400, "key_missing"),
        ("/json", &[JSON, chunked], 400, "key_missing"),
        (
            "/json",
            &[JSON, huge, EXPECT, "Idempotency-Key: null"],
            400,
            "key_invalid",
        ),
        ("/json", &[JSON, huge, EXPECT, KEY], 413, "length limit"),
        ("/json", &[tiny, EXPECT, KEY], 415, "Content-Type"),
        ("/stream", &[huge, EXPECT], 400, "key_missing"),
        ("/stream", &[huge, EXPECT, KEY], 413, "length limit"),
        ("/own", &[huge, EXPECT], 400, "key_missing"),
        (
            "/optional",
            &[huge, EXPECT, "Idempotency-Key: null"],
            400,
            "key_invalid",
        ),
        ("/must_be_keyed", &[huge, EXPECT], 400, "key_missing"),
        ("/signed_in", &[huge, EXPECT, "User: nobody"], 401, ""),
        ("/signed_in", &[tiny, EXPECT, "User: nobody", KEY], 401, ""),
        ("/json", &[JSON, tiny, EXPECT, KEY], 100, "Continue"),
    ];
    futures_util::future::join_all(cases.map(async |(path, headers, status, text)| {
        let answer = answer(&mut send_head(&server, path, headers).await).await;
        assert!(
            answer.starts_with(&format!("HTTP/1.1 {status}")) && answer.contains(text),
            "{path} {headers:?}: {answer}"
        );
    }))
    .await;
}

#[tokio::test]
async fn a_body_that_is_not_fingerprinted_streams_as_it_does_to_a_plain_handler() {
    let length = format!("Content-Length: {LARGE}");
    for (path, other) in [
        ("/own", "Idempotency-Key: k"),
        ("/optional", "A: a"),
        ("/keyed", "A: a"),
    ] {
        let probe = Probe::default();
        let server = serve(&probe).await;
        let mut socket = send_head(&server, path, &[&length, other]).await;
        socket.write_all(b"x").await.unwrap();
        probe.started(1).await;
        socket.write_all(&vec![b'x'; LARGE - 1]).await.unwrap();
        let answer = answer(&mut socket).await;
        assert!(
            answer.ends_with(&format!("\r\n\r\n{LARGE}")),
            "{path}: {answer}"
        );
    }
}

#[tokio::test]
async fn with_its_own_fingerprint_a_replay_needs_no_upload_and_a_broken_one_may_be_retried() {
    let probe = Probe::default();
    let server = serve(&probe).await;
    let head = [
        "Content-Length: 2",
        "Idempotency-Key: k",
        "Expect: 100-continue",
    ];
    let mut broken = send_head(&server, "/own", &head).await;
    assert!(answer(&mut broken).await.starts_with("HTTP/1.1 100"));
    drop(broken);
    idem_tests::until("it runs", async || {
        server.post("/own", "k").json("12").await.status == 200
    })
    .await;

    let replay = answer(&mut send_head(&server, "/own", &head).await).await;
    assert!(
        replay.starts_with("HTTP/1.1 200") && replay.contains("idempotent-replayed"),
        "{replay}"
    );
    assert_eq!(probe.runs(), 1);
}

#[tokio::test]
async fn a_body_that_is_fingerprinted_counts_whole_whoever_reads_it() {
    let server = serve(&Probe::default()).await;
    for (client, key) in [
        (Client::new(server.port), "1"),
        (Client::http2(server.port), "2"),
    ] {
        for (route, path) in ["/stream", "/optional", "/keyed", "/background"]
            .into_iter()
            .enumerate()
        {
            let key = format!("{key}-{route}");
            let send = |last: &'static str| {
                let chunks = futures_util::stream::iter(["ab", "cd", last]).then(async |chunk| {
                    tokio::task::yield_now().await;
                    Ok::<_, std::io::Error>(Bytes::from(chunk))
                });
                client
                    .post(&format!("{path}?name={key}"), &key)
                    .body("a/b", reqwest::Body::wrap_stream(chunks))
            };
            send("e").await.is("200").says("5");
            send("e").await.is("200 replayed");
            send("f").await.is("400 key_reused");
        }
    }
    let mut socket = send_head(&server, "/keyed?name=large", &["Content-Length: 2097153"]).await;
    socket.write_all(&vec![b'x'; 2_097_153]).await.unwrap();
    assert!(answer(&mut socket).await.starts_with("HTTP/1.1 413"));
}

#[tokio::test]
async fn a_body_that_broke_off_is_no_fingerprint_and_holds_no_key() {
    let server = serve(&Probe::default()).await;
    let head = [
        "Idempotency-Key: k",
        "Content-Type: application/json",
        "Transfer-Encoding: chunked",
    ];
    let mut socket = send_head(&server, "/lenient", &head).await;
    socket
        .write_all(b"1\r\n1\r\nnot a chunk\r\n")
        .await
        .unwrap();
    assert!(answer(&mut socket).await.starts_with("HTTP/1.1 400"));
    server.post("/lenient", "k").json("12").await.is("200");
}

#[tokio::test]
async fn a_client_that_writes_before_it_reads_gets_its_early_answer() {
    let server = serve(&Probe::default()).await;
    server.post("/own", "k").await.is("200");
    for (path, key, len, text) in [
        (
            "/own",
            "Idempotency-Key: k",
            30_000_000,
            "idempotent-replayed",
        ),
        ("/own", "A: a", 2_000_000, "key_missing"),
        ("/must_be_keyed", "A: a", 2_000_000, "key_missing"),
        ("/json", "Idempotency-Key: k", 2_000_000, "HTTP/1.1 415"),
    ] {
        let mut socket = TcpStream::connect(("127.0.0.1", server.port))
            .await
            .unwrap();
        let head = |close| format!("POST {path} HTTP/1.1\r\nHost: a\r\n{key}\r\n{close}\r\n\r\n");
        let request = [
            head(format!("Content-Length: {len}")),
            "x".repeat(len),
            head("Connection: close".into()),
        ];
        socket.write_all(request.concat().as_bytes()).await.unwrap();
        assert_eq!(answer(&mut socket).await.matches(text).count(), 2);
    }
}

#[tokio::test]
async fn shutdown_does_not_wait_for_an_upload_that_has_no_claim() {
    let idem = Idempotency::memory();
    let server = serve_with(&idem, &Probe::default()).await;
    let mut stalled = send_head(
        &server,
        "/stream",
        &[
            "Idempotency-Key: k",
            "Content-Length: 9",
            "Expect: 100-continue",
        ],
    )
    .await;
    assert!(answer(&mut stalled).await.starts_with("HTTP/1.1 100"));
    tokio::time::timeout(std::time::Duration::from_mins(1), idem.shutdown())
        .await
        .unwrap();
}
