//! What is stored of a response, and what a replay is made of.

use std::{io, time::Duration};

use axum::{
    Router,
    body::{Body, Bytes},
    extract::{Path, State},
    http::{HeaderMap, HeaderValue, StatusCode},
    response::{AppendHeaders, IntoResponse, Redirect, Response},
    routing::post,
};
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use idem_runtime::{Idempotency, admin::State::*, idempotent, store::MemoryStore};
use idem_tests::{Backend, Fault, Faulty, Op, Probe, Server, on_stores, until};
use serde::{Deserialize, Serialize};

use crate::support::{becomes, serve_routes, state};

on_stores!(all:
    a_replay_is_exact,
    an_oversize_response_arrives_whole_and_never_runs_twice,
    a_stream_arrives_as_it_is_produced_and_is_replayed,
);

/// The response that a request asks for.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
enum Shape {
    Stream,
    SizedStream,
    LargeStream,
    BrokenStream,
    Created,
    NoContent,
    Redirect,
    Binary,
    Large,
    Trailers,
    OddHeaders,
    PrivateHeaders,
}

impl Shape {
    fn path(self) -> String {
        format!("/{self:?}")
    }
}

#[idempotent(scope = global, max_response = "1KiB")]
async fn respond(State(probe): State<Probe>, Path(shape): Path<Shape>) -> Response {
    // Each of its chunks after the first counts as a run, and waits to be released as one does.
    let chunks = |last: io::Result<Bytes>| {
        let probe = probe.clone();
        let held = async move { (probe.run().await, last).1 };
        Body::from_stream(stream::iter([Ok("first ".into())]).chain(stream::once(held)))
    };
    match shape {
        Shape::Stream => chunks(Ok("last".into())).into_response(),
        Shape::SizedStream => {
            ([("content-length", "10")], chunks(Ok("last".into()))).into_response()
        }
        Shape::LargeStream => chunks(Ok("x".repeat(5000).into())).into_response(),
        Shape::BrokenStream => chunks(Err(io::Error::other("broke"))).into_response(),
        _ => whole(shape, probe.run().await),
    }
}

fn whole(shape: Shape, run: usize) -> Response {
    match shape {
        Shape::Created => (StatusCode::CREATED, axum::Json(run)).into_response(),
        Shape::NoContent => StatusCode::NO_CONTENT.into_response(),
        Shape::Redirect => Redirect::to(&format!("/orders/{run}")).into_response(),
        Shape::Binary => (0..=u8::MAX)
            .cycle()
            .take(1024)
            .collect::<Vec<_>>()
            .into_response(),
        Shape::Large => "x".repeat(1025).into_response(),
        Shape::Trailers => {
            let trailers =
                HeaderMap::from_iter([("checksum".parse().unwrap(), HeaderValue::from(7))]);
            Response::new(Body::new(
                Body::from("text").with_trailers(async { Some(Ok(trailers)) }),
            ))
        }
        Shape::OddHeaders => {
            let latin_1 = HeaderValue::from_bytes(b"caf\xe9").unwrap();
            (
                AppendHeaders([("link", "b"), ("x-empty", ""), ("link", "a"), ("link", "b")]),
                [("x-name", latin_1)],
            )
                .into_response()
        }
        Shape::PrivateHeaders => [
            ("set-cookie", "s=1"),
            ("date", "then"),
            ("connection", "X-Hop"),
            ("x-hop", "1"),
            ("keep-alive", "max=1"),
        ]
        .into_response(),
        Shape::Stream | Shape::SizedStream | Shape::LargeStream | Shape::BrokenStream => {
            unreachable!("{shape:?} is not whole")
        }
    }
}

async fn serve(idem: &Idempotency, probe: &Probe) -> Server {
    serve_routes(Router::new().route("/{shape}", post(respond)), idem, probe).await
}

async fn a_replay_is_exact(backend: Backend) {
    let probe = Probe::default();
    let server = serve(&backend.idem(), &probe).await;
    for (shape, status) in [
        (Shape::Created, "201"),
        (Shape::NoContent, "204"),
        (Shape::Redirect, "303"),
        (Shape::Binary, "200"),
        (Shape::OddHeaders, "200"),
    ] {
        let path = shape.path();
        let mut first = server.post(&path, &path).await.is(status);
        let mut replay = server
            .post(&path, &path)
            .await
            .is(&format!("{status} replayed"));
        for name in ["date", "idempotent-replayed"] {
            first.headers.remove(name);
            replay.headers.remove(name);
        }
        assert_eq!(
            (first.headers, first.body),
            (replay.headers, replay.body),
            "{shape:?}"
        );
    }
    assert_eq!(probe.runs(), 5);
}

async fn an_oversize_response_arrives_whole_and_never_runs_twice(backend: Backend) {
    let probe = Probe::default();
    let server = serve(&backend.idem(), &probe).await;
    for (shape, len) in [(Shape::Large, 1025), (Shape::LargeStream, 5006)] {
        let path = shape.path();
        assert_eq!(server.post(&path, &path).await.is("200").body.len(), len);
        server
            .post(&path, &path)
            .await
            .is("410 response_not_stored");
    }
    assert_eq!(probe.runs(), 2);
}

async fn a_stream_arrives_as_it_is_produced_and_is_replayed(backend: Backend) {
    for (shape, rest, second) in [
        (Shape::Stream, Some(4), "200 replayed"),
        (Shape::LargeStream, Some(5000), "410 response_not_stored"),
        (Shape::BrokenStream, None, "410 response_not_stored"),
    ] {
        let path = shape.path();
        let probe = Probe::holding();
        let server = serve(&backend.idem(), &probe).await;
        let mut response = server.post(&path, &path).0.send().await.unwrap();
        assert_eq!(response.chunk().await.unwrap().unwrap(), "first ");
        server.post(&path, &path).await.is("409 in_progress");
        probe.release_all();
        assert_eq!(response.bytes().await.ok().map(|rest| rest.len()), rest);

        let reply = server.post(&path, &path).await.is(second);
        assert!(reply.status == 410 || reply.text() == "first last");
        assert_eq!(probe.runs(), 1);
    }
}

#[tokio::test]
async fn a_stream_is_stored_though_its_client_leaves() {
    let (idem, probe) = (Idempotency::memory(), Probe::holding());
    let server = serve(&idem, &probe).await;
    drop(
        server
            .post(&Shape::Stream.path(), "k")
            .0
            .send()
            .await
            .unwrap(),
    );
    server
        .post(&Shape::Stream.path(), "k")
        .await
        .is("409 in_progress");
    probe.release_all();
    idem.shutdown().await;
    server
        .post(&Shape::Stream.path(), "k")
        .await
        .is("200 replayed")
        .says("first last");
}

#[tokio::test]
async fn a_stream_that_never_ends_is_dropped_after_its_client_leaves() {
    let idem = Idempotency::builder(MemoryStore::new())
        .detach_limit(Duration::from_millis(50))
        .build();
    let server = serve(&idem, &Probe::holding()).await;
    drop(
        server
            .post(&Shape::Stream.path(), "k")
            .0
            .send()
            .await
            .unwrap(),
    );
    becomes(&idem, "k", Some(NotStored)).await;
}

#[tokio::test]
async fn a_stream_that_never_ends_does_not_hold_a_shutdown() {
    let idem = Idempotency::builder(MemoryStore::new())
        .detach_limit(Duration::from_hours(1))
        .build();
    let server = serve(&idem, &Probe::holding()).await;
    drop(
        server
            .post(&Shape::Stream.path(), "k")
            .0
            .send()
            .await
            .unwrap(),
    );
    tokio::time::timeout(Duration::from_mins(1), idem.shutdown())
        .await
        .unwrap();
    assert_eq!(state(&idem, "k").await, Some(NotStored));
}

#[tokio::test]
async fn the_last_byte_of_a_known_length_waits_for_the_store() {
    let (store, probe) = (
        Faulty::over(&idem_runtime::store::connect("memory:").await.unwrap()),
        Probe::holding(),
    );
    let idem = Idempotency::builder(store.clone())
        .store_deadline(Duration::from_mins(1))
        .build();
    let server = serve(&idem, &probe).await;
    let body = tokio::spawn(
        server
            .post(&Shape::SizedStream.path(), "k")
            .0
            .send()
            .await
            .unwrap()
            .bytes(),
    );
    store.set(Op::Replace, Fault::Hangs);
    probe.release_all();
    until("the completion is sent", async || {
        store.calls(Op::Replace) == 1
    })
    .await;
    server
        .post(&Shape::SizedStream.path(), "k")
        .await
        .is("409 in_progress");
    assert!(!body.is_finished());
    assert_eq!(state(&idem, "k").await, Some(InProgress));
}

#[tokio::test]
async fn cookies_dates_and_hop_by_hop_headers_are_not_replayed() {
    for with_cookies in [false, true] {
        let idem = Idempotency::builder(MemoryStore::new())
            .replay_set_cookie(with_cookies)
            .build();
        let server = serve(&idem, &Probe::default()).await;
        assert_eq!(
            server
                .post(&Shape::PrivateHeaders.path(), "k")
                .await
                .headers["set-cookie"],
            "s=1"
        );
        let replay = server
            .post(&Shape::PrivateHeaders.path(), "k")
            .await
            .is("200 replayed")
            .headers;
        assert_eq!(replay.contains_key("set-cookie"), with_cookies);
        assert_ne!(replay["date"], "then");
        assert!(
            !["connection", "x-hop", "keep-alive"]
                .iter()
                .any(|name| replay.contains_key(*name))
        );
    }
}

#[tokio::test]
async fn trailers_reach_the_first_client() {
    let server = serve(&Idempotency::memory(), &Probe::default()).await;
    let response = idem_tests::Client::http2(server.port)
        .post(&Shape::Trailers.path(), "k")
        .0
        .send()
        .await
        .unwrap();
    let body = axum::http::Response::from(response)
        .into_body()
        .collect()
        .await
        .unwrap();
    assert_eq!(body.trailers().unwrap()["checksum"], "7");
    server
        .post(&Shape::Trailers.path(), "k")
        .await
        .is("200 replayed")
        .says("text");
}
