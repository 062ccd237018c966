//! What is saved of a request, and what a resumed attempt gets back.

use std::collections::{BTreeMap, HashSet};

use axum::{
    Extension, Form, Json, Router,
    body::Bytes,
    extract::{FromRef, FromRequestParts, Path, Query, State},
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
    routing::post,
};
use idem_runtime::{
    Attempt, Idempotency, Outcome, admin::State as Standing, idempotent, store::Store,
};
use idem_tests::{Backend, Logs, Server, on_stores};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::support::{becomes, id, state};

on_stores!(all: no_credential_is_stored_and_parameters_go_when_the_request_ends);

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Caller {
    name: String,
    #[serde(skip)]
    token: String,
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = StatusCode;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, StatusCode> {
        let token = parts
            .headers
            .get("authorization")
            .ok_or(StatusCode::UNAUTHORIZED)?;
        Ok(Self {
            name: "alice".into(),
            token: token.to_str().unwrap().into(),
        })
    }
}

#[derive(Clone, FromRef)]
struct Shop {
    currency: &'static str,
    tax: u8,
}

const SHOP: Shop = Shop {
    currency: "EUR",
    tax: 19,
};

/// The first attempt's answer is not kept.
fn echo(attempt: &Attempt, seen: String) -> Response {
    (
        if attempt.is_resumed() {
            Outcome::Final
        } else {
            Outcome::Unknown
        },
        seen,
    )
        .into_response()
}

#[idempotent(scope = global, on_crash = resume)]
#[tracing::instrument(skip_all)]
#[expect(clippy::too_many_arguments)]
async fn everything(
    caller: Caller,
    State(tax): State<u8>,
    Path((shop, till)): Path<(String, u32)>,
    #[cfg(any())] absent: axum::http::HeaderMap,
    #[cfg(test)] Query(query): Query<BTreeMap<String, String>>,
    Extension(region): Extension<u16>,
    missing: Option<Extension<i8>>,
    attempt: Attempt,
    Json(body): Json<Value>,
) -> impl IntoResponse {
    assert_eq!(caller.token.is_empty(), attempt.is_resumed());
    echo(
        &attempt,
        format!(
            "{} {tax} {shop} {till} {query:?} {region} {missing:?} {body}",
            caller.name
        ),
    )
}

macro_rules! bodies {
    ($($name:ident: $type:ty,)*) => {
        $(
            #[idempotent(scope = global, on_crash = resume)]
            async fn $name(attempt: Attempt, body: $type) -> Response {
                echo(&attempt, format!("{body:?}"))
            }
        )*
        fn router(idem: &Idempotency) -> Router {
            idem.resume("everything", everything, SHOP);
            $(idem.resume(stringify!($name), $name, SHOP);)*
            let routes = Router::new()$(.route(concat!("/", stringify!($name)), post($name)))*;
            routes.route("/{shop}/{till}", post(everything)).layer(Extension(7_u16)).layer(idem.layer()).with_state(SHOP)
        }
    };
}

/// Read twice, ten dollars would be a thousand.
#[derive(Debug, Serialize, Deserialize)]
struct Converting(#[serde(deserialize_with = "cents")] u64);

fn cents<'de, D: serde::Deserializer<'de>>(dollars: D) -> Result<u64, D::Error> {
    Ok(u64::deserialize(dollars)? * 100)
}

/// A null clears the field, and its absence leaves that alone.
#[derive(Debug, Serialize, Deserialize)]
#[expect(clippy::option_option)]
struct Patch {
    #[serde(default, deserialize_with = "present")]
    phone: Option<Option<String>>,
}

#[expect(clippy::option_option)]
fn present<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<Option<String>>, D::Error> {
    Option::deserialize(from).map(Some)
}

bodies! {
    patch: Json<Patch>,
    bytes: Bytes,
    text: String,
    form: Form<BTreeMap<String, f64>>,
    converting: Json<Converting>,
    unordered: Json<HashSet<u32>>,
    maybe: Option<Json<Value>>,
    currency: State<&'static str>,
}

#[tokio::test]
async fn each_kind_of_parameter_comes_back() {
    let idem = Idempotency::memory();
    let server = Server::start(router(&idem)).await;
    let cases: [(_, _, &[u8]); 10] = [
        (
            "/a%20b/3?x=%C3%B1",
            "application/json",
            br#"{"cents":0.1234567890123456789}"#,
        ),
        ("/bytes", "", b"\xff\0"),
        ("/text", "", "\u{f1}\"\n".as_bytes()),
        ("/form", "application/x-www-form-urlencoded", b"a=1.5"),
        ("/form?", "application/x-www-form-urlencoded", b"a=NaN"),
        ("/patch", "application/json", b"{}"),
        ("/patch?", "application/json", br#"{"phone":null}"#),
        ("/maybe", "application/json", b"null"),
        ("/maybe?", "", b""),
        ("/currency", "", b""),
    ];
    for (path, kind, body) in cases {
        let call = || {
            let call = server.post(path, path).header("Authorization", "t");
            if kind.is_empty() {
                idem_tests::Call(call.0.body(body))
            } else {
                call.body(kind, body)
            }
        };
        let first = call().await.is("200");
        becomes(&idem, path, Some(Standing::Completed)).await;
        call().await.is("200 replayed").says(first.text());
    }
}

async fn no_credential_is_stored_and_parameters_go_when_the_request_ends(backend: Backend) {
    let idem = backend.idem();
    let server = Server::start(router(&idem)).await;
    idem.shutdown().await;
    let call = server
        .post("/a/1", "k")
        .header("Authorization", "hunter2")
        .header("Cookie", "hunter2");
    call.json(r#""a cart""#).await.is("200");
    let stored = async || {
        let stored = backend
            .store
            .read(id(&idem, "k"))
            .await
            .unwrap()
            .unwrap()
            .record;
        String::from_utf8_lossy(stored.as_bytes()).into_owned()
    };
    let waiting = stored().await;
    assert!(waiting.contains(r#"{"name":"alice"}"#) && !waiting.contains("hunter2"));
    drop(router(&backend.idem()));
    becomes(&idem, "k", Some(Standing::Completed)).await;
    let completed = stored().await;
    assert!(!completed.contains(r#"{"name":"alice"}"#));
}

#[tokio::test]
async fn parameters_that_cannot_be_saved_are_refused_before_the_handler_runs() {
    let (logs, idem) = (Logs::capture(), Idempotency::memory());
    let server = Server::start(router(&idem)).await;
    let send = |key, len| server.post("/bytes", key).body("a/b", vec![b'x'; len]);
    send("fits", 256 << 10).await.is("200");
    assert!(
        send("large", (256 << 10) + 1)
            .await
            .is("413 request_too_large")
            .text()
            .contains("256 KiB")
    );
    server
        .post("/converting", "lossy")
        .json("10")
        .await
        .is("500 misconfigured");
    assert_eq!(
        logs.count("ERROR", &["Converting", "does not read back"]),
        1
    );
    server
        .post("/unordered", "set")
        .json("[1,2,3,4,5,6,7,8,9,10,11,12]")
        .await
        .is("200");
    assert_eq!(
        [state(&idem, "large").await, state(&idem, "lossy").await],
        [None, None]
    );
}

#[tokio::test]
async fn a_large_request_that_completed_before_its_handler_had_resume_still_replays() {
    #[idempotent(scope = global)]
    async fn before(_: Bytes) {}
    let idem = Idempotency::memory();
    let old = Server::start(
        Router::new()
            .route("/bytes", post(before))
            .layer(idem.layer()),
    )
    .await;
    for (server, verdict) in [
        (old, "200"),
        (Server::start(router(&idem)).await, "200 replayed"),
    ] {
        server
            .post("/bytes", "k")
            .body("a/b", vec![0; 1 << 20])
            .await
            .is(verdict);
    }
}
