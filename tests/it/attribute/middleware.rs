//! The attribute on a middleware, over plain routes.

use axum::{
    Json, Router,
    body::Bytes,
    extract::{DefaultBodyLimit, FromRequestParts, Query, Request, State},
    http::{StatusCode, request::Parts},
    middleware::{Next, from_fn, from_fn_with_state},
    response::Response,
    routing::{any, get, post},
};
use futures_util::future::join_all;
use idem_runtime::{Attempt, Idempotency, admin::State as Standing, idempotent};
use idem_tests::{
    Backend, Kind, Logs, Probe, Server, on_stores,
    shop::{ORDERS, sql},
    until,
};
use metrics_exporter_prometheus::PrometheusBuilder;
use serde_json::Value;
use sqlx::{Postgres, Sqlite};

use crate::support::{
    User, becomes, routes,
    script::{End::Panic, FirstRun, first_run},
    serve_routes, state,
};

on_stores!(all: a_race_and_a_hang_up_run_once, a_panic_leaves_the_outcome_unknown, a_route_has_the_middlewares_steps);
on_stores!(sql: a_route_has_the_middlewares_transaction);

/// Only the body says that this is axum's `Next`.
type Incoming = Request;

#[idempotent(scope = global)]
async fn guard(_: User, request: Incoming, next: Next) -> Response {
    next.run(request).await
}

#[idempotent(scope = global, optional, on_crash = rerun, cache = "2xx, 500")]
async fn lenient(
    req: axum::http::Request<axum::body::Body>,
    next: axum::middleware::Next,
) -> Response {
    next.run(req).await
}

async fn stepping(State(probe): State<Probe>, attempt: Attempt) -> Result<String, StatusCode> {
    let charge = attempt
        .step("charge", async { Ok::<_, StatusCode>(probe.run().await) })
        .await?;
    if attempt.key().is_some() && attempt.number() == 1 {
        return Err(StatusCode::BAD_GATEWAY);
    }
    Ok(format!("charge {charge} for {:?}", attempt.key()))
}

fn plain() -> Router<Probe> {
    let pay =
        async |State(probe): State<Probe>, Query(first): Query<FirstRun>| first.act(&probe).await;
    Router::new()
        .route("/pay/{till}", any(pay))
        .route("/echo", any(async |Json(body): Json<Value>| Json(body)))
        .route("/stepping", any(stepping))
}

async fn serve(idem: &Idempotency, probe: &Probe) -> Server {
    serve_routes(plain().route_layer(from_fn(guard)), idem, probe).await
}

async fn a_race_and_a_hang_up_run_once(backend: Backend) {
    let (idem, probe) = (backend.idem(), Probe::holding());
    let server = serve(&idem, &probe).await;
    let calls: Vec<_> = (0..30)
        .map(|_| server.post("/pay/1", "k").spawn())
        .collect();
    until("29 are answered", async || {
        calls.iter().filter(|call| call.is_finished()).count() == 29
    })
    .await;
    calls.iter().for_each(tokio::task::JoinHandle::abort);
    server.serving(0).await;
    assert!(
        join_all(calls)
            .await
            .into_iter()
            .flatten()
            .all(|reply| reply.verdict() == "409 in_progress")
    );
    probe.release_all();
    server
        .retry("/pay/1", "k")
        .await
        .is("201 replayed")
        .says("run 1");
    server.post("/pay/2", "k").await.is("400 key_reused");
    server
        .post("/pay/1", "k")
        .header("user", "nobody")
        .await
        .is("401");
    server.request("POST", "/pay/1").await.is("400 key_missing");
    server.request("POST", "/nowhere").await.is("404");
    assert_eq!(probe.runs(), 1);
}

async fn a_panic_leaves_the_outcome_unknown(backend: Backend) {
    let (idem, probe) = (backend.idem(), Probe::default());
    let server = serve(&idem, &probe).await;
    assert!(
        server
            .post(&first_run("/pay/1", Panic), "k")
            .send()
            .await
            .is_err()
    );
    becomes(&idem, "k", Some(Standing::Unknown)).await;
    server
        .post(&first_run("/pay/1", Panic), "k")
        .await
        .is("500 outcome_unknown");
}

async fn a_route_has_the_middlewares_steps(backend: Backend) {
    let (idem, probe) = (backend.idem(), Probe::default());
    // A nested router may have brought a layer of its own.
    let routes = plain().layer(idem.layer()).route_layer(from_fn(lenient));
    let server = serve_routes(routes, &idem, &probe).await;
    server.post("/stepping", "k").await.is("502");
    for verdict in ["200", "200 replayed"] {
        server
            .post("/stepping", "k")
            .await
            .is(verdict)
            .says("charge 1 for Some(\"k\")");
    }
    server
        .request("POST", "/stepping")
        .await
        .is("200")
        .says("charge 2 for None");
    server
        .request("GET", "/stepping")
        .header("Idempotency-Key", "k")
        .await
        .says("charge 3 for None");
}

async fn a_route_has_the_middlewares_transaction(backend: Backend) {
    let (kind, insert) = (backend.kind, "INSERT INTO orders VALUES ('k', 'receipt')");
    let order = async move |attempt: Attempt| {
        if kind == Kind::Postgres {
            sqlx::query(insert)
                .execute(&mut *attempt.transaction::<Postgres>().await?)
                .await
                .unwrap();
        } else {
            sqlx::query(insert)
                .execute(&mut *attempt.transaction::<Sqlite>().await?)
                .await
                .unwrap();
        }
        if attempt.number() == 1 {
            Err(StatusCode::CONFLICT)
        } else {
            Ok(())
        }
    };
    sql(&backend.url, ORDERS).await;
    let routes = Router::new()
        .route("/", post(order))
        .route_layer(from_fn(guard));
    let server = serve_routes(routes, &backend.idem(), &Probe::default()).await;
    for (verdict, orders) in [("409", 0), ("200", 1), ("200 replayed", 1)] {
        server.post("/", "k").await.is(verdict);
        assert_eq!(
            sql(&backend.url, "SELECT intent FROM orders").await.len(),
            orders
        );
    }
}

#[tokio::test]
async fn safe_methods_pass_through_and_the_others_are_counted_by_their_pattern() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let (idem, probe) = (Idempotency::memory(), Probe::default());
    let routes = Router::new().nest("/{tenant}", plain().route_layer(from_fn(guard)));
    let server = serve_routes(routes, &idem, &probe).await;
    for method in ["GET", "HEAD", "OPTIONS", "TRACE"] {
        server.request(method, "/a/pay/1").await.is("201");
        for key in ["k", "k", "null"] {
            server
                .request(method, "/a/pay/1")
                .header("Idempotency-Key", key)
                .await
                .is("201");
        }
    }
    server
        .request("GET", "/a/echo")
        .json("[1]")
        .await
        .says("[1]");
    assert_eq!((probe.runs(), state(&idem, "k").await), (16, None));
    for method in ["POST", "PUT", "PATCH", "DELETE", "PURGE"] {
        for verdict in ["201", "201 replayed"] {
            server
                .request(method, "/a/pay/1")
                .header("Idempotency-Key", method)
                .await
                .is(verdict);
        }
    }
    let rendered = recorder.handle().render();
    let mut counted: Vec<_> = rendered
        .lines()
        .filter(|line| line.starts_with("idem_requests_total") && !line.ends_with(" 0"))
        .collect();
    counted.sort_unstable();
    let line = |outcome| {
        format!(r#"idem_requests_total{{route="/{{tenant}}/pay/{{till}}",outcome="{outcome}"}} 5"#)
    };
    assert_eq!(counted, [line("ran"), line("replayed")]);
    assert!(!rendered.contains("/echo"));
}

#[tokio::test]
async fn the_body_is_compared_within_the_limit_above_and_reaches_the_route_whole() {
    let logs = Logs::capture();
    let routes = plain().route("/upload", post(async |body: Bytes| body.len().to_string()));
    let routes = routes
        .route_layer(from_fn(guard))
        .layer(DefaultBodyLimit::max(3 << 20));
    let server = serve_routes(routes, &Idempotency::memory(), &Probe::default()).await;
    server
        .post("/echo", "k")
        .json(r#"{"a":1,"b":2}"#)
        .await
        .is("200")
        .says(r#"{"a":1,"b":2}"#);
    server
        .post("/echo", "k")
        .json(r#"{"b":2, "a":1}"#)
        .await
        .is("200 replayed");
    server
        .post("/echo", "k")
        .json(r#"{"b":3, "a":1}"#)
        .await
        .is("400 key_reused");
    server
        .post("/upload", "fits")
        .body("a/b", vec![0; 3 << 20])
        .await
        .is("200")
        .says("3145728");
    server
        .post("/upload", "large")
        .body("a/b", vec![0; (3 << 20) + 1])
        .await
        .is("413");
    assert_eq!(
        logs.count("WARN", &["raise the limit above it", "/upload"]),
        1
    );
    // The route's extractor runs after the claim, so its refusal has used the key.
    server.post("/echo", "broken").json("{").await.is("400");
    server
        .post("/echo", "broken")
        .json("{}")
        .await
        .is("400 key_reused");
}

#[tokio::test]
async fn a_route_with_its_own_attribute_is_misconfigured_only_where_both_would_guard() {
    #[idempotent(scope = global, header = "webhook-id", optional, on_crash = rerun)]
    async fn own(probe: State<Probe>, attempt: Attempt) -> Result<String, StatusCode> {
        stepping(probe, attempt).await
    }
    let (logs, idem, probe) = (Logs::capture(), Idempotency::memory(), Probe::default());
    let twice = Router::new().nest("/twice", plain().route_layer(from_fn(guard)));
    let all = routes()
        .merge(twice)
        .route("/own", post(own))
        .route_layer(from_fn(lenient));
    let server = serve_routes(all, &idem, &probe).await;
    for path in ["/pay", "/pay", "/twice/pay/1"] {
        server.post(path, "k").await.is("500 misconfigured");
    }
    assert_eq!(
        (
            probe.runs(),
            logs.count("ERROR", &["/pay", "so has a middleware above it"])
        ),
        (0, 3)
    );

    for verdict in ["201", "201 replayed"] {
        server
            .request("GET", "/pay")
            .header("Idempotency-Key", "k")
            .await
            .is(verdict);
        server
            .request("POST", "/webhook")
            .header("webhook-id", "w")
            .await
            .is(verdict);
    }
    // Whichever has the key lends its attempt.
    for (header, charge) in [("webhook-id", 3), ("Idempotency-Key", 4)] {
        server
            .request("POST", "/own")
            .header(header, header)
            .await
            .is("502");
        let reply = server.request("POST", "/own").header(header, header).await;
        reply.says(&format!("charge {charge} for Some({header:?})"));
    }
}

#[tokio::test]
async fn options_borrow_the_request_and_are_not_worked_out_for_a_safe_method() {
    #[idempotent(scope = global, key = request.headers()["x-event"].to_str().unwrap(), fingerprint = request.uri().path(), wait = "9s")]
    #[tracing::instrument(skip_all)]
    async fn by_event(
        State(probe): State<Probe>,
        attempt: Attempt,
        request: Request,
        next: Next,
    ) -> Result<Response, StatusCode> {
        attempt
            .step("audit", async { Ok::<_, StatusCode>(probe.run().await) })
            .await?;
        Ok(next.run(request).await)
    }
    let probe = Probe::default();
    let routes = plain().route_layer(from_fn_with_state(probe.clone(), by_event));
    let server = serve_routes(routes, &Idempotency::memory(), &probe).await;
    server
        .request("GET", "/pay/1")
        .await
        .is("201")
        .says("run 2");
    for (body, verdict) in [("1", "200"), ("2", "200 replayed")] {
        server
            .request("POST", "/echo")
            .header("x-event", "e")
            .json(body)
            .await
            .is(verdict)
            .says("1");
    }
}

#[tokio::test]
async fn without_the_layer_above_it_nothing_runs() {
    let (logs, probe) = (Logs::capture(), Probe::default());
    let routes = plain()
        .layer(Idempotency::memory().layer())
        .route_layer(from_fn(guard));
    Server::start(routes.with_state(probe.clone()))
        .await
        .post("/pay/1", "k")
        .await
        .is("500 misconfigured");
    assert_eq!(
        (
            probe.runs(),
            logs.count("ERROR", &["after its routes and middleware"])
        ),
        (0, 1)
    );
}

#[tokio::test]
async fn a_handler_may_have_an_extractor_of_its_own_called_next() {
    struct Next;
    impl<S: Sync> FromRequestParts<S> for Next {
        type Rejection = StatusCode;

        async fn from_request_parts(_: &mut Parts, _: &S) -> Result<Self, StatusCode> {
            Ok(Self)
        }
    }
    #[idempotent(scope = request)]
    async fn sign_in(request: User, _next: Next) {}
    let server = serve_routes(
        Router::new().route("/", get(sign_in)),
        &Idempotency::memory(),
        &Probe::default(),
    )
    .await;
    server.request("GET", "/").await.is("400 key_missing");
}

#[tokio::test]
async fn a_websocket_over_http_2_passes_through() {
    let idem = Idempotency::memory();
    let app = Router::new()
        .route("/socket", any(async || "upgraded"))
        .route_layer(from_fn(guard))
        .layer(idem.layer());
    let request = Request::connect("/socket")
        .body(axum::body::Body::empty())
        .unwrap();
    assert_eq!(
        tower::ServiceExt::oneshot(app, request)
            .await
            .unwrap()
            .status(),
        StatusCode::OK
    );
}
