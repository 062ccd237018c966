//! With `fingerprint` a body streams, so it can break off or stall after the claim.

use std::time::Duration;

use axum::{Router, body::Body, extract::Path, http::StatusCode, routing::post};
use idem_runtime::{Idempotency, admin::State, idempotent, store::MemoryStore};
use idem_tests::{Logs, Probe, Server};
use tokio::{io::AsyncWriteExt, net::TcpStream};

use crate::{
    requests::uploads::{answer, send_head},
    support::{becomes, id, serve_routes},
};

#[idempotent(scope = global, fingerprint = (), cache = "all")]
async fn upload(Path(if_broken): Path<u16>, body: Body) -> StatusCode {
    let whole = axum::body::to_bytes(body, usize::MAX).await;
    whole.map_or(StatusCode::from_u16(if_broken).unwrap(), |_| {
        StatusCode::CREATED
    })
}

async fn serve(idem: &Idempotency) -> Server {
    serve_routes(
        Router::new().route("/{if_broken}", post(upload)),
        idem,
        &Probe::default(),
    )
    .await
}

async fn send_half(server: &Server, path: &str) -> TcpStream {
    let mut socket = send_head(
        server,
        path,
        &["Content-Length: 2", &format!("Idempotency-Key: {path}")],
    )
    .await;
    socket.write_all(b"1").await.unwrap();
    socket
}

#[tokio::test]
async fn a_refusal_of_half_an_upload_is_not_final_and_any_other_answer_is_a_warning() {
    let (logs, idem) = (Logs::capture(), Idempotency::memory());
    let server = serve(&idem).await;
    for (path, state, retry, warnings) in [
        ("/400", State::Failed, "201", 0),
        ("/200", State::Completed, "200 replayed", 1),
    ] {
        let socket = send_half(&server, path).await;
        becomes(&idem, path, Some(State::InProgress)).await;
        drop(socket);
        becomes(&idem, path, Some(state)).await;
        server.post(path, path).json("12").await.is(retry);
        assert_eq!(
            logs.count(
                "WARN",
                &["an upload broke off", &id(&idem, path).to_string()]
            ),
            warnings
        );
    }
}

#[tokio::test]
async fn a_client_that_falls_silent_does_not_hold_its_key() {
    let idem = Idempotency::builder(MemoryStore::new())
        .detach_limit(Duration::from_millis(500))
        .build();
    let server = serve(&idem).await;
    let mut silent = send_half(&server, "/400").await;
    assert!(answer(&mut silent).await.starts_with("HTTP/1.1 400"));
    server.post("/400", "/400").json("12").await.is("201");
}
