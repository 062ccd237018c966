//! An error is no proof that nothing happened.

use std::time::Duration;

use axum::{
    Json, Router,
    extract::{Path, Request, State},
    http::StatusCode,
    middleware::{Next, from_fn},
    response::{IntoResponse, Response},
    routing::post,
};
use idem_runtime::{
    Attempt, AttemptError, Global, Idempotency, OnCrash, Outcome,
    admin::State::{Completed, Unknown},
    client::{RequestBuilderExt, SendError},
    idempotent,
};
use idem_tests::{
    Backend, Fault, Faulty, Kind, Op, Probe, on_stores,
    shop::{ORDERS, sql},
};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::{advance, sleep};
use tower_http::timeout::TimeoutLayer;

use crate::support::{
    becomes, id, report, routes,
    script::{
        End::{SaysUnknown, Status},
        ask, first_run, send,
    },
    serve, serve_routes, state,
};

on_stores!(all: an_unknown_outcome_is_written_for_30_days_and_has_its_ttl_once_settled);

const DAY: Duration = Duration::from_hours(24);

#[tokio::test]
async fn a_gateway_that_charges_and_times_out_is_called_once_by_our_own_client() {
    #[idempotent(ttl = "24h", scope = global)]
    async fn pay(State(gateway): State<Probe>) -> StatusCode {
        gateway.run().await;
        StatusCode::GATEWAY_TIMEOUT
    }
    let gateway = Probe::default();
    let server = serve_routes(
        Router::new().route("/", post(pay)),
        &Idempotency::memory(),
        &gateway,
    )
    .await;
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let sent = client.post(server.url("/")).idempotent("k").send().await;
    assert!(matches!(sent, Err(SendError::Unknown { .. })), "{sent:?}");
    assert_eq!(gateway.runs(), 1);
}

#[tokio::test]
async fn a_timeout_beneath_the_middleware_leaves_the_outcome_unknown() {
    #[idempotent(scope = global)]
    async fn guard(request: Request, next: Next) -> Response {
        next.run(request).await
    }
    for status in [StatusCode::REQUEST_TIMEOUT, StatusCode::GATEWAY_TIMEOUT] {
        let probe = Probe::holding();
        let pay = post(async |State(probe): State<Probe>| _ = probe.run().await);
        let timeout = TimeoutLayer::with_status_code(status, Duration::from_millis(20));
        let routes = Router::new()
            .route("/", pay)
            .layer(timeout)
            .route_layer(from_fn(guard));
        let server = serve_routes(routes, &Idempotency::memory(), &probe).await;
        server.post("/", "k").await.is(status.as_str());
        server.post("/", "k").await.is("500 outcome_unknown");
        assert_eq!(probe.runs(), 1);
    }
}

#[tokio::test]
async fn a_step_that_could_not_be_saved_leaves_the_outcome_unknown() {
    #[idempotent(scope = global)]
    async fn pay(State(probe): State<Probe>, attempt: Attempt) -> Result<(), AttemptError> {
        probe.run().await;
        attempt.step("mail", async { Ok(()) }).await
    }
    let (store, probe) = (
        Faulty::over(&Backend::start(Kind::Memory).await.store),
        Probe::default(),
    );
    let idem = Idempotency::builder(store.clone())
        .store_deadline(Duration::from_millis(20))
        .build();
    let server = serve_routes(Router::new().route("/", post(pay)), &idem, &probe).await;
    store.set(Op::Replace, Fault::Fails);
    server.post("/", "k").await.is("503 store_unavailable");
    store.set(Op::Replace, Fault::None);
    server.retry("/", "k").await.is("500 outcome_unknown");
    assert_eq!(probe.runs(), 1);
}

#[tokio::test(start_paused = true)]
async fn an_unknown_outcome_is_no_new_key_for_30_days() {
    let (backend, probe) = (Backend::start(Kind::Memory).await, Probe::holding());
    let (dying, idem) = (Faulty::over(&backend.store), backend.idem());
    let app = |idem: &Idempotency| routes().layer(idem.layer()).with_state(probe.clone());
    send(
        &app(&Idempotency::builder(dying.clone()).build()),
        "/pay",
        "crashed",
    );
    probe.started(1).await;
    dying.cut_off();
    probe.release(2);
    assert_eq!(ask(&app(&idem), "/pay", "completed").await, Some(201));
    sleep(Duration::from_mins(1)).await;
    advance(DAY * 29).await;
    assert_eq!(state(&idem, "completed").await, None);
    assert_eq!(
        (ask(&app(&idem), "/pay", "crashed").await, probe.runs()),
        (Some(500), 2)
    );
    advance(DAY * 2).await;
    assert_eq!(state(&idem, "crashed").await, None);
}

async fn an_unknown_outcome_is_written_for_30_days_and_has_its_ttl_once_settled(backend: Backend) {
    let idem = backend.idem();
    let days_left =
        async |key: &str| (report(&idem, key).await.expires_in + DAY / 2).as_secs() / DAY.as_secs();
    let failed = &first_run("/pay", Status(502));
    let unknown = &first_run("/pay", SaysUnknown(504));
    let rerun = &first_run("/reruns", Status(502));
    let declined = &first_run("/pay", Status(402));
    for (path, days) in [(failed, 30), (unknown, 30), (rerun, 30), (declined, 1)] {
        serve(&idem, &Probe::default()).await.post(path, path).await;
        assert_eq!(days_left(path).await, days, "{path}");
    }
    for said in [Outcome::Unknown, Outcome::Retryable] {
        let job = idem
            .once(Global, "job", &(), async move |_| Err::<(), _>(said))
            .on_crash(OnCrash::Rerun);
        job.unknown_if(|said| *said == Outcome::Unknown)
            .retry_if(|_| true)
            .await
            .unwrap_err();
        assert_eq!(days_left("job").await, 30, "{said:?}");
    }
    idem.admin().release(id(&idem, failed)).await.unwrap();
    idem.admin()
        .resolve(id(&idem, unknown), StatusCode::CREATED)
        .await
        .unwrap();
    assert_eq!([days_left(failed).await, days_left(unknown).await], [1, 1]);
}

/// What follows the error of a step.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
enum AfterError {
    Nothing,
    AnotherStep,
    SaysFinal,
}

/// As a GraphQL server does, it carries on after an error, and answers 200 whatever happened.
async fn graphql(attempt: &Attempt, after: AfterError) -> Response {
    let step = |name| attempt.step(name, async { Ok::<_, AttemptError>(()) });
    let results = [
        step("first").await,
        step(if attempt.number() == 1 {
            "first"
        } else {
            "second"
        })
        .await,
    ];
    if after == AfterError::AnotherStep {
        step("third").await.unwrap();
    }
    let errors = results.iter().filter(|result| result.is_err()).count();
    (
        (after == AfterError::SaysFinal).then_some(Outcome::Final),
        Json(json!({ "errors": errors })),
    )
        .into_response()
}

#[tokio::test]
async fn an_attempt_error_in_a_200_is_not_final_unless_the_response_says_so() {
    #[idempotent(scope = global)]
    async fn refuses(attempt: Attempt, Path(after): Path<AfterError>) -> Response {
        graphql(&attempt, after).await
    }
    #[idempotent(scope = global, on_crash = resume)]
    async fn resumes(attempt: Attempt, Path(after): Path<AfterError>) -> Response {
        graphql(&attempt, after).await
    }
    let idem = Idempotency::memory();
    idem.resume("resumes", resumes, ());
    let routes = Router::new()
        .route("/refuses/{after}", post(refuses))
        .route("/resumes/{after}", post(resumes));
    let server = serve_routes(routes, &idem, &Probe::default()).await;
    for (route, after, ending, verdict, errors) in [
        (
            "/refuses",
            AfterError::Nothing,
            Unknown,
            "500 outcome_unknown",
            json!(null),
        ),
        (
            "/refuses",
            AfterError::AnotherStep,
            Unknown,
            "500 outcome_unknown",
            json!(null),
        ),
        (
            "/refuses",
            AfterError::SaysFinal,
            Completed,
            "200 replayed",
            json!(1),
        ),
        (
            "/resumes",
            AfterError::Nothing,
            Completed,
            "200 replayed",
            json!(0),
        ),
        (
            "/resumes",
            AfterError::AnotherStep,
            Completed,
            "200 replayed",
            json!(0),
        ),
    ] {
        let path = &format!("{route}/{after:?}");
        let first = server.post(path, path).await.is("200");
        assert_eq!(
            first.headers.contains_key("idempotent-resuming"),
            route == "/resumes"
        );
        becomes(&idem, path, Some(ending)).await;
        assert_eq!(
            server.post(path, path).await.is(verdict).json()["errors"],
            errors,
            "{path}"
        );
    }
}

#[tokio::test]
async fn a_200_whose_writes_were_rolled_back_for_an_attempt_error_is_withheld() {
    #[idempotent(scope = global, optional, on_crash = rerun)]
    async fn order(attempt: Attempt) -> Response {
        let response = graphql(&attempt, AfterError::Nothing).await;
        let mut tx = attempt.transaction::<sqlx::Sqlite>().await.unwrap();
        sqlx::query("INSERT INTO orders VALUES ('k', '')")
            .execute(&mut *tx)
            .await
            .unwrap();
        response
    }
    let backend = Backend::start(Kind::Sqlite).await;
    sql(&backend.url, ORDERS).await;
    let server = serve_routes(
        Router::new().route("/", post(order)),
        &backend.idem(),
        &Probe::default(),
    )
    .await;
    server.request("POST", "/").await.is("500 outcome_unknown");
    for (verdict, orders) in [("503 store_unavailable", 0), ("200", 1)] {
        server.post("/", "k").await.is(verdict);
        assert_eq!(
            sql(&backend.url, "SELECT intent FROM orders").await.len(),
            orders
        );
    }
}
