//! What the layers beneath `idem.layer()` keep when a client hangs up.

use std::time::Duration;

use axum::{
    Router,
    extract::{Request, State},
    middleware::{Next, from_fn, from_fn_with_state},
    response::Response,
    routing::post,
};
use idem_runtime::{Global, Idempotency, admin, idempotent, store::MemoryStore};
use idem_tests::{Logs, Probe, Server, until};
use tokio::sync::Semaphore;
use tower_http::timeout::TimeoutLayer;

use crate::support::{becomes, routes, serve_routes};

tokio::task_local! {
    static TENANT: &'static str;
}

async fn as_acme(request: Request, next: Next) -> Response {
    TENANT.scope("acme", next.run(request)).await
}

async fn write(State(probe): State<Probe>) -> &'static str {
    probe.run().await;
    TENANT.try_with(|tenant| *tenant).unwrap_or("default")
}

async fn hang_up(server: &Server, probe: &Probe, path: &str) {
    let first = server.post(path, "k").spawn();
    probe.started(1).await;
    first.abort();
    server.serving(0).await;
}

#[tokio::test]
async fn a_handler_keeps_its_task_locals() {
    #[idempotent(scope = global)]
    async fn handler(probe: State<Probe>) -> &'static str {
        write(probe).await
    }
    #[idempotent(scope = global)]
    async fn guard(request: Request, next: Next) -> Response {
        next.run(request).await
    }
    for path in ["/handler", "/middleware", "/nested", "/job"] {
        let (idem, probe) = (Idempotency::memory(), Probe::holding());
        let own = idem.clone();
        let job = async move |probe: State<Probe>| {
            let job = own.once(Global, "k", &(), async |_| {
                Ok::<_, ()>(write(probe).await.to_owned())
            });
            job.wait(Duration::from_mins(1)).await.unwrap()
        };
        let routes = Router::new()
            .route("/handler", post(handler))
            .route("/middleware", post(write).layer(from_fn(guard)))
            .route("/nested", post(handler).layer(idem.layer()))
            .route("/job", post(job));
        let server = serve_routes(routes.layer(from_fn(as_acme)), &idem, &probe).await;
        hang_up(&server, &probe, path).await;
        probe.release_all();
        server.retry(path, "k").await.says("acme");
        assert_eq!(probe.runs(), 1, "{path}");
    }
}

async fn limit(
    State(permits): State<&'static Semaphore>,
    request: Request,
    next: Next,
) -> Response {
    let _permit = permits.acquire().await.unwrap();
    next.run(request).await
}

#[tokio::test]
async fn a_layer_stays_for_as_long_as_its_handler_and_no_longer() {
    static PERMITS: Semaphore = Semaphore::const_new(1);
    let (logs, probe) = (Logs::capture(), Probe::holding());
    let idem = Idempotency::builder(MemoryStore::new())
        .detach_limit(Duration::from_secs(2))
        .build();
    let server = serve_routes(
        routes().layer(from_fn_with_state(&PERMITS, limit)),
        &idem,
        &probe,
    )
    .await;
    hang_up(&server, &probe, "/pay").await;
    assert_eq!(PERMITS.available_permits(), 0);
    becomes(&idem, "k", Some(admin::State::Unknown)).await;
    assert_eq!(
        (
            PERMITS.available_permits(),
            logs.count("WARN", &["cut off an attempt"])
        ),
        (1, 1)
    );
}

#[tokio::test]
async fn a_plain_route_is_dropped_with_its_client_even_after_a_job() {
    static PERMITS: Semaphore = Semaphore::const_new(1);
    let (idem, probe) = (Idempotency::memory(), Probe::holding());
    let own = idem.clone();
    let plain = async move |probe: State<Probe>| {
        let job = own.once(Global, "k", &(), async |_| {
            tokio::task::yield_now().await;
            Ok::<_, ()>(())
        });
        job.await.unwrap();
        write(probe).await
    };
    let routes = Router::new()
        .route("/", post(plain))
        .layer(from_fn_with_state(&PERMITS, limit));
    hang_up(&serve_routes(routes, &idem, &probe).await, &probe, "/").await;
    until("the route is dropped", async || {
        PERMITS.available_permits() == 1
    })
    .await;
}

#[tokio::test]
async fn a_handler_runs_on_after_a_timeout_on_either_side_and_keeps_its_task_locals_if_that_is_above()
 {
    #[idempotent(scope = global)]
    async fn handler(probe: State<Probe>) -> &'static str {
        write(probe).await
    }
    let timeout = TimeoutLayer::with_status_code(
        axum::http::StatusCode::GATEWAY_TIMEOUT,
        Duration::from_millis(50),
    );
    let (routes, layer) = (
        Router::new()
            .route("/", post(handler))
            .layer(from_fn(as_acme)),
        || Idempotency::memory().layer(),
    );
    let (above, beneath) = (
        routes.clone().layer(layer()).layer(timeout),
        routes.layer(timeout).layer(layer()),
    );
    for (app, tenant) in [(above, "acme"), (beneath, "default")] {
        let probe = Probe::holding();
        let server = Server::start(app.with_state(probe.clone())).await;
        server.post("/", "k").await.is("504");
        probe.release_all();
        server.retry("/", "k").await.is("200 replayed").says(tenant);
    }
}
