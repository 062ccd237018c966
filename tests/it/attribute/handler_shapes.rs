//! Whatever axum accepts as a handler. `tests/edition-2021` compiles this file too.

use std::{
    fmt::Display,
    sync::{Arc, Weak},
    time::Duration,
};

use axum::{
    Extension, Form, Json, Router,
    body::Bytes,
    extract::{FromRequestParts, Multipart, Path, Request, State, rejection::JsonRejection},
    http::{HeaderMap, Method, StatusCode, request::Parts},
    response::IntoResponse,
    routing::{MethodRouter, post},
};
use idem_runtime::{Attempt, Idempotency, idempotent};
use idem_tests::{Probe, Server, until};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

#[derive(Deserialize, Serialize)]
struct Cart {
    id: String,
    total: u32,
}

#[idempotent(scope = global)]
async fn none() {}

type M = Method;

#[idempotent(scope = (first.as_str(), last))]
#[allow(clippy::too_many_arguments)]
async fn sixteen(
    first: M,
    _: M,
    _: M,
    _: M,
    _: M,
    _: M,
    _: M,
    _: M,
    _: M,
    _: M,
    _: M,
    _: M,
    _: M,
    _: M,
    _: M,
    last: String,
) -> String {
    last
}

#[idempotent(scope = global)]
async fn parts_last(headers: HeaderMap) -> String {
    headers.contains_key("idempotency-key").to_string()
}

#[idempotent(scope = cart.id, key = (cart.id, cart.total), fingerprint = (cart.id, cart.total))]
async fn json(Json(cart): Json<Cart>) -> String {
    cart.id
}

#[idempotent(scope = id, fingerprint = total)]
async fn form(Form(Cart { id, total }): Form<Cart>) -> String {
    id
}

#[idempotent(scope = global)]
async fn multipart(
    mut parts: Multipart,
) -> Result<String, axum::extract::multipart::MultipartError> {
    let Some(field) = parts.next_field().await? else {
        return Ok(String::new());
    };
    field.text().await
}

#[idempotent(scope = global)]
async fn bytes(ref body: Bytes) -> Vec<u8> {
    body.to_vec()
}

#[idempotent(scope = request.uri().path())]
async fn request(request: Request) -> axum::body::Body {
    request.into_body()
}

#[idempotent(scope = global)]
async fn option(body: Option<Json<u8>>) -> String {
    body.is_some().to_string()
}

#[idempotent(scope = global)]
async fn result(body: Result<Json<Cart>, JsonRejection>) -> String {
    body.is_ok().to_string()
}

#[idempotent(scope = (a, b), ttl = Duration::from_secs(u64::from(b) * 60), lease = LEASE, wait = "1s 500ms")]
async fn tuples(
    Path((a, b)): Path<(String, u8)>,
    (method, _): (Method, HeaderMap),
    mut body: String,
) -> String {
    body.push_str(method.as_str());
    body + &a
}

const LEASE: Duration = Duration::from_secs(5);

#[idempotent(scope = global)]
async fn configured(
    #[cfg(any())] gone: Missing,
    #[cfg(test)] method: Method,
    #[cfg(any())] also: Missing,
) -> String {
    method.to_string()
}

#[idempotent(scope = global)]
async fn configured_last(
    #[allow(unused_variables)] spare: Method,
    #[cfg(test)] body: String,
) -> String {
    body
}

#[idempotent(scope = global)]
async fn opaque() -> impl IntoResponse {
    "opaque"
}

#[idempotent(scope = global)]
async fn nested(body: String) -> Result<(StatusCode, Json<impl Serialize>), impl IntoResponse> {
    if body.is_empty() {
        return Err(StatusCode::BAD_REQUEST);
    }
    Ok((StatusCode::OK, Json(body.len())))
}

#[idempotent(scope = global)]
async fn question_mark(body: String) -> Result<impl IntoResponse, axum::response::ErrorResponse> {
    #![allow(clippy::let_and_return)]
    let number: u8 = body.parse().map_err(|_| StatusCode::BAD_REQUEST)?;
    let doubled = Ok(Json(number * 2));
    doubled
}

#[idempotent(scope = global)]
async fn coerced(body: String) -> &'static [u8] {
    if body.is_empty() { b"" } else { b"coerced" }
}

#[idempotent(scope = global)]
async fn borrowing_tail(Extension(shop): Extension<Arc<Shop>>) -> String {
    std::sync::Mutex::new(&shop)
        .lock()
        .map_or(0, |_| 1)
        .to_string()
}

#[idempotent(scope = global)]
async fn generic<S: Display, T, const N: usize>(
    State(state): State<S>,
    Json(value): Json<T>,
) -> String
where
    T: DeserializeOwned + Display,
{
    format!("{state} {value} {N}")
}

pub struct Shop;

impl Shop {
    const NAME: &str = "shop";

    /// Documented, public and pedantic.
    #[idempotent(scope = Self::NAME)]
    #[expect(clippy::unused_async)]
    pub async fn associated(Extension(_): Extension<Arc<Self>>) -> &'static str {
        Self::NAME
    }
}

macro_rules! handler {
    ($vis:vis $name:ident($parameter:ident: $kind:ty) -> $output:ty, $ttl:expr, $scope:expr, $body:block) => {
        #[idempotent(ttl = $ttl, scope = $scope)]
        $vis async fn $name($parameter: $kind, _: Method) -> $output $body
    };
}

handler!(pub(crate) made(path: axum::http::Uri) -> impl IntoResponse, "1h", (path.path(), 1), { path.to_string() });

#[idempotent(scope = __arg1)]
#[allow(clippy::used_underscore_binding)]
async fn same_names(
    __gate: Method,
    __claim: Method,
    __hint: Attempt,
    __arg0: Method,
    __arg1: String,
) -> String {
    format!("{__gate} {__claim} {} {__arg0} {__arg1}", __hint.number())
}

#[idempotent(scope = std::rc::Rc::<str>::from(r#type.as_str()))]
async fn unsendable_scope(r#type: Method) {}

#[tokio::test]
async fn every_shape_runs_and_is_replayed() {
    let (seven, cart) = (
        ("application/json", "7"),
        ("application/json", r#"{"id":"a","total":1}"#),
    );
    let upload = (
        "multipart/form-data; boundary=b",
        "--b\r\nContent-Disposition: form-data; name=\"a\"\r\n\r\ntext\r\n--b--",
    );
    let shapes: Vec<(MethodRouter<u8>, _, _)> = vec![
        (post(none), seven, ""),
        (post(sixteen), seven, "7"),
        (post(parts_last), seven, "true"),
        (post(json), cart, "a"),
        (
            post(form),
            ("application/x-www-form-urlencoded", "id=a&total=1"),
            "a",
        ),
        (post(multipart), upload, "text"),
        (post(bytes), seven, "7"),
        (post(request), seven, "7"),
        (post(option), seven, "true"),
        (post(result), seven, "false"),
        (post(tuples), seven, "7POSTa"),
        (post(configured), seven, "POST"),
        (post(configured_last), seven, "7"),
        (post(opaque), seven, "opaque"),
        (post(nested), seven, "1"),
        (post(question_mark), seven, "14"),
        (post(coerced), seven, "coerced"),
        (post(borrowing_tail), seven, "1"),
        (post(generic::<u8, i64, 3>), seven, "9 7 3"),
        (post(Shop::associated), seven, "shop"),
        (post(made), seven, "/a/1"),
        (post(same_names), seven, "POST POST 1 POST 7"),
        (post(unsendable_scope), seven, ""),
    ];
    for (handler, (kind, body), answer) in shapes {
        let app = Router::new()
            .route("/{a}/{b}", handler)
            .layer(Extension(Arc::new(Shop)));
        let server = Server::start(app.layer(Idempotency::memory().layer()).with_state(9)).await;
        for verdict in ["200", "200 replayed"] {
            server
                .post("/a/1", "k")
                .body(kind, body)
                .await
                .is(verdict)
                .says(answer);
        }
    }
}

/// Holds the count of an `Arc` up, as a lock's guard holds its lock.
struct Guard {
    _held: Option<Arc<()>>,
}

impl<S: Sync> FromRequestParts<S> for Guard {
    type Rejection = ();

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ()> {
        Ok(Self {
            _held: parts.extensions.get().and_then(Weak::upgrade),
        })
    }
}

#[tokio::test]
async fn guards_are_dropped_when_the_handler_ends_and_not_when_its_client_leaves() {
    #[idempotent(scope = global)]
    async fn guarded(
        _: Guard,
        _named: Guard,
        Guard { .. }: Guard,
        State(probe): State<Probe>,
        _: Guard,
    ) {
        probe.run().await;
    }
    let (count, probe) = (Arc::new(()), Probe::holding());
    let app = Router::new()
        .route("/", post(guarded))
        .layer(Extension(Arc::downgrade(&count)));
    let server = Server::start(
        app.layer(Idempotency::memory().layer())
            .with_state(probe.clone()),
    )
    .await;
    let first = server.post("/", "k").spawn();
    probe.started(1).await;
    first.abort();
    server.serving(0).await;
    assert_eq!(Arc::strong_count(&count), 5);
    probe.release_all();
    until("the guards are dropped", async || {
        Arc::strong_count(&count) == 1
    })
    .await;
}
