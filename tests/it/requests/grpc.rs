//! Responses that have trailers, and those whose real status is in `grpc-status`.

use std::convert::Infallible;

use axum::{
    Router,
    body::{Body, Bytes},
    extract::{Path, State},
    http::{self, HeaderMap, HeaderName, StatusCode},
    response::{IntoResponse, Response},
    routing::post,
};
use http_body_util::{BodyExt, Full};
use idem_runtime::{Attempt, Idempotency, idempotent};
use idem_tests::{Client, Probe, Server};
use serde::{Deserialize, Serialize};

use crate::support::serve_routes;

/// Where a response has its `grpc-status`.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Place {
    Header,
    Trailer,
    /// The trailer is not ready with the head.
    LateTrailer,
    Nowhere,
}

fn path_for(place: Place, code: &str) -> String {
    format!("/{place:?}/{code}")
}

fn reply(place: Place, code: &str) -> Response {
    let status = HeaderMap::from_iter([(
        HeaderName::from_static("grpc-status"),
        code.parse().unwrap(),
    )]);
    let head = [
        ("content-type", "application/grpc+proto"),
        ("trailer", "grpc-status"),
    ];
    match place {
        Place::Header => (head, status).into_response(),
        Place::Nowhere => (head, "message").into_response(),
        Place::Trailer | Place::LateTrailer => {
            let trailers = async move {
                if place == Place::LateTrailer {
                    tokio::task::yield_now().await;
                }
                Some(Ok::<_, Infallible>(status))
            };
            (
                head,
                Body::new(Full::new(Bytes::from("message")).with_trailers(trailers)),
            )
                .into_response()
        }
    }
}

/// The verdict, and any `grpc-status` from the trailers.
async fn call(client: &Client, path: &str) -> (String, Option<String>) {
    let sent = client
        .post(path, path)
        .header("te", "trailers")
        .0
        .send()
        .await
        .unwrap();
    let (head, body) = http::Response::from(sent).into_parts();
    let body = body.collect().await.unwrap();
    let code = body
        .trailers()
        .map(|trailers| trailers["grpc-status"].to_str().unwrap().to_owned());
    let reply = idem_tests::Reply {
        status: head.status.as_u16(),
        headers: head.headers,
        body: body.to_bytes(),
    };
    (reply.verdict(), code)
}

#[idempotent(scope = global)]
async fn unary(State(probe): State<Probe>, Path((place, code)): Path<(Place, String)>) -> Response {
    probe.run().await;
    reply(place, &code)
}

async fn serve(probe: &Probe) -> Server {
    serve_routes(
        Router::new().route("/{place}/{code}", post(unary)),
        &Idempotency::memory(),
        probe,
    )
    .await
}

#[tokio::test]
async fn an_error_counts_as_the_http_status_that_says_the_same() {
    let probe = Probe::default();
    let server = serve(&probe).await;
    let client = Client::http2(server.port);
    for place in [Place::Header, Place::Trailer, Place::LateTrailer] {
        for (code, again, runs) in [
            ("0", "200 replayed", 1),
            ("3", "200", 2),
            ("8", "200", 2),
            ("1", "500 outcome_unknown", 1),
            ("4", "500 outcome_unknown", 1),
            ("14", "500 outcome_unknown", 1),
        ] {
            let path = path_for(place, code);
            let before = probe.runs();
            let trailer = (place != Place::Header).then(|| code.to_owned());
            assert_eq!(
                call(&client, &path).await,
                ("200".into(), trailer.clone()),
                "{path}"
            );
            let trailer = trailer.filter(|_| again.starts_with("200"));
            assert_eq!(
                call(&client, &path).await,
                (again.into(), trailer),
                "{path}"
            );
            assert_eq!(probe.runs() - before, runs, "{path}");
        }
    }
    for verdict in ["200", "500 outcome_unknown"] {
        assert_eq!(
            call(&client, &path_for(Place::Nowhere, "0")).await.0,
            verdict
        );
    }
}

#[tokio::test]
async fn a_replay_has_its_trailers_on_http_1_too() {
    let server = serve(&Probe::default()).await;
    let path = path_for(Place::Trailer, "0");
    call(&server, &path).await;
    assert_eq!(
        call(&server, &path).await,
        ("200 replayed".into(), Some("0".into()))
    );
}

#[tokio::test]
async fn a_refusal_in_a_trailer_runs_the_undos() {
    #[idempotent(scope = global, on_crash = resume)]
    async fn declined(
        State(undone): State<Probe>,
        attempt: Attempt,
    ) -> Result<Response, StatusCode> {
        attempt.undo("put back", async move |_| Ok::<_, ()>(undone.run().await))?;
        Ok(reply(Place::LateTrailer, "9"))
    }
    let (idem, undone) = (Idempotency::memory(), Probe::default());
    idem.resume("declined", declined, undone.clone());
    let server = serve_routes(Router::new().route("/", post(declined)), &idem, &undone).await;
    for verdict in ["200", "200 replayed"] {
        assert_eq!(
            call(&Client::http2(server.port), "/").await,
            (verdict.into(), Some("9".into()))
        );
    }
    assert_eq!(undone.runs(), 1);
}
