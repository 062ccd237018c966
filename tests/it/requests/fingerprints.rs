//! Retries as clients really send them.

use std::convert::Infallible;

use axum::{
    Json, Router,
    body::Bytes,
    extract::{DefaultBodyLimit, Multipart, Request, State},
    http::StatusCode,
    routing::{get, post},
};
use futures_util::stream;
use idem_runtime::{Idempotency, idempotent};
use idem_tests::{Browser, Client, Probe, Server};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::serve_routes;

const JSON: &str = "application/json";
const FORM: &str = "application/x-www-form-urlencoded";

#[idempotent(scope = global)]
async fn echo(body: Bytes) -> Bytes {
    body
}

#[idempotent(scope = global)]
async fn upload(State(probe): State<Probe>, mut form: Multipart) -> String {
    let file = form.next_field().await.unwrap().unwrap();
    format!("run {} {}", probe.run().await, file.text().await.unwrap())
}

#[idempotent(scope = global)]
async fn raw(State(probe): State<Probe>, _: Request) {
    probe.run().await;
}

#[idempotent(scope = global)]
async fn own_error(body: Result<Json<u8>, axum::extract::rejection::JsonRejection>) -> StatusCode {
    body.map_or(StatusCode::IM_A_TEAPOT, |_| StatusCode::OK)
}

async fn serve(probe: &Probe) -> Server {
    let inner = Router::new().route("/orders", post(echo));
    let small = Router::new()
        .route("/orders", post(echo))
        .route("/raw", post(raw))
        .route("/own", post(own_error));
    let routes = (inner.clone().nest("/a", inner.clone()).nest("/b", inner))
        .nest("/small", small.layer(DefaultBodyLimit::max(1000)))
        .route("/upload", post(upload))
        .route("/", get("a page to fetch from"));
    serve_routes(routes, &Idempotency::memory(), probe).await
}

#[tokio::test]
async fn a_respelled_request_is_a_replay_and_a_different_one_is_refused() {
    let server = serve(&Probe::default()).await;
    let (same, different) = ("200 replayed", "400 key_reused");
    let body = |kind, body| ("/orders", kind, body);
    let path = |path| (path, JSON, "1");
    for (key, (first, second, verdict)) in [
        (
            body(JSON, r#"{"qty":3,"note":"ñ"}"#),
            body(JSON, "{\r\n  \"note\": \"\\u00f1\",\r\n  \"qty\": 3.0\r\n}"),
            same,
        ),
        (
            body(JSON, "1"),
            body("Application/JSON; charset=UTF-8", "1"),
            same,
        ),
        (
            body(FORM, "city=New+York&zip=1"),
            body(FORM, "zip=1&city=New%20York"),
            same,
        ),
        (
            path("/orders?city=New+York&zip=1"),
            path("/orders?zip=1&city=New%20York"),
            same,
        ),
        (
            body(JSON, "18014398509481984"),
            body(JSON, "18014398509481985"),
            different,
        ),
        (
            body(JSON, "0.1234567890123456789012345"),
            body(JSON, "0.1234567890123456789012346"),
            different,
        ),
        (body(JSON, "7"), body(JSON, "\"7\""), different),
        (body(JSON, "[1,2]"), body(JSON, "[2,1]"), different),
        (body(JSON, r#"{"a":null}"#), body(JSON, "{}"), different),
        (
            body(FORM, "tag=a&tag=b"),
            body(FORM, "tag=b&tag=a"),
            different,
        ),
        (body(FORM, "name=%E9"), body(FORM, "name=%E8"), different),
        (path("/orders?dry_run=1"), path("/orders"), different),
        (path("/a/orders"), path("/b/orders"), different),
    ]
    .into_iter()
    .enumerate()
    {
        let send = |(path, kind, body): (_, _, &'static str)| {
            server.post(path, &key.to_string()).body(kind, body)
        };
        send(first).await.is("200").says(first.2);
        assert_eq!(
            send(second).await.verdict(),
            verdict,
            "{first:?} and then {second:?}"
        );
    }
    server.post("/orders", "\"k-1\"").await.is("200");
    server.post("/orders", "k-1").await.is(same);
}

#[tokio::test]
async fn chunking_and_http_version_do_not_count() {
    let server = serve(&Probe::default()).await;
    let body: Bytes = (0..1_000_000)
        .map(|n: u32| (n % 251).to_le_bytes()[0])
        .collect();
    let in_chunks = |size| {
        reqwest::Body::wrap_stream(stream::iter(
            body.chunks(size)
                .map(|chunk| Ok::<_, Infallible>(chunk.to_vec()))
                .collect::<Vec<_>>(),
        ))
    };
    let kind = "application/octet-stream";
    assert!(
        server
            .post("/orders", "k")
            .body(kind, in_chunks(1000))
            .await
            .is("200")
            .body
            == body
    );
    server
        .post("/orders", "k")
        .body(kind, in_chunks(77_777))
        .await
        .is("200 replayed");
    server
        .post("/orders", "k")
        .body(kind, body.clone())
        .await
        .is("200 replayed");
    Client::http2(server.port)
        .post("/orders", "k")
        .body(kind, body.clone())
        .await
        .is("200 replayed");
}

#[tokio::test]
async fn an_upload_from_chromium_is_recognised() {
    let server = serve(&Probe::default()).await;
    let script = "
        const answers = [], types = new Set();
        for (const [name, text] of [['a.txt', 'hello'], ['a.txt', 'hello'], ['a.txt', 'hellp'], ['b.txt', 'hello']]) {
            const body = new FormData();
            body.append('file', new File([text], name));
            body.append('note', 'ñ');
            const request = new Request('/upload', { method: 'POST', headers: { 'Idempotency-Key': 'k' }, body });
            types.add(request.headers.get('Content-Type'));
            const reply = await fetch(request);
            answers.push(reply.ok ? await reply.text() : (await reply.json()).code);
        }
        return [types.size, ...answers];";
    let answers = Browser::open(&server.url("/")).await.run(script).await;
    assert_eq!(
        answers,
        json!([4, "run 1 hello", "run 1 hello", "key_reused", "key_reused"])
    );
}

#[tokio::test]
async fn a_body_past_the_limit_is_refused_before_it_ends() {
    let probe = Probe::default();
    let server = serve(&probe).await;
    for path in ["/small/orders", "/small/raw", "/small/own"] {
        let mut socket = tokio::net::TcpStream::connect(("127.0.0.1", server.port))
            .await
            .unwrap();
        let head = "Host: a\r\nIdempotency-Key: k\r\nContent-Type: application/json\r\nContent-Length: 999999999";
        socket
            .write_all(
                format!("POST {path} HTTP/1.1\r\n{head}\r\n\r\n{}", " ".repeat(1001)).as_bytes(),
            )
            .await
            .unwrap();
        let mut status = [0; 12];
        socket.read_exact(&mut status).await.unwrap();
        assert_eq!(&status, b"HTTP/1.1 413", "{path}");
    }
    assert_eq!(probe.runs(), 0);
    server
        .post("/small/raw", "k")
        .json(&" ".repeat(1000))
        .await
        .is("200");
}

#[tokio::test]
async fn ignored_query_names_count_as_not_sent() {
    #[idempotent(scope = global, ignore_query = "retryCount, sent at")]
    async fn ignoring() {}
    #[idempotent(scope = global)]
    async fn before() {}
    let idem = Idempotency::memory();
    let old = Server::start(Router::new().route("/", post(before)).layer(idem.layer())).await;
    let new = Server::start(Router::new().route("/", post(ignoring)).layer(idem.layer())).await;
    for (first, same, different) in [
        (
            "",
            ["?retryCount=1", "?retry%43ount&sent+at=2&retryCount=%"],
            ["?retrycount=1", "?a=retryCount"],
        ),
        (
            "?a=1&b=2",
            ["?b=2&sent%20at=&a=1", "?a=1&b=2"],
            ["?a=1&retryCount=1", "?a=1&b=2&retryCount2=1"],
        ),
        (
            "?a=%&&b",
            ["?a=%&&b", "?a=%&retryCount=1&&b"],
            ["?a=%&b", "?a=%&&b&retry%Count=1"],
        ),
    ] {
        let send =
            |server: &Server, query: &str| server.post(&format!("/{query}"), &format!("k{first}"));
        send(&old, first).await.is("200");
        for (same, different) in same.into_iter().zip(different) {
            send(&new, same).await.is("200 replayed");
            send(&new, different).await.is("400 key_reused");
        }
    }
}
