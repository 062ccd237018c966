//! A process that would finish a request as another than it is leaves it alone.

use std::time::Duration;

use axum::{
    Extension, Router,
    extract::{Path, Query, State},
    response::IntoResponse,
    routing::post,
};
use idem_runtime::{Attempt, Outcome, admin::State as Standing, idempotent};
use idem_tests::{Backend, Kind, Logs};
use serde::{Deserialize, Serialize, de::IgnoredAny};
use tokio::time::sleep;

use crate::support::{becomes, script::ask, state};

#[derive(Serialize, Deserialize)]
struct Old {
    cents: u64,
}

#[derive(Serialize, Deserialize)]
struct New {
    cents: u64,
    currency: Option<String>,
}

/// What the manual says to write, to remove `currency` on purpose.
#[derive(Serialize, Deserialize)]
struct Retired {
    cents: u64,
    #[serde(default, skip_serializing, rename = "currency")]
    _currency: IgnoredAny,
}

macro_rules! handlers {
    ($($name:ident($($type:ty),*))*) => {$(
        #[idempotent(scope = global, on_crash = resume)]
        async fn $name(attempt: Attempt, $(_: $type),*) -> impl IntoResponse {
            ((!attempt.is_resumed()).then_some(Outcome::Unknown), ())
        }
    )*};
}

handlers! {
    old(Query<Old>)
    new(Option<Path<String>>, Query<New>)
    retired(Option<Path<String>>, Query<Retired>)
    two_alike(Extension<u16>, Extension<u32>)
    second_alone(Extension<u32>)
    neither()
}

#[tokio::test(start_paused = true)]
async fn an_old_release_resumes_only_what_it_understands_whole() {
    let (logs, backend) = (Logs::capture(), Backend::start(Kind::Memory).await);
    let idem = backend.idem();
    idem.resume("pay", new, ());
    idem.shutdown().await;
    let app = Router::new()
        .route("/", post(new))
        .route("/{mode}", post(new))
        .layer(idem.layer());
    let paths = ["/?cents=5", "/?cents=5&currency=JPY", "/dry-run?cents=5"];
    for path in paths {
        ask(&app, path, path).await;
    }
    backend.idem().resume("pay", old, ());
    sleep(Duration::from_secs(10)).await;
    for (path, wanted) in
        paths
            .into_iter()
            .zip([Standing::Completed, Standing::Waiting, Standing::Waiting])
    {
        assert_eq!(state(&idem, path).await, Some(wanted), "{path}");
    }
    assert_eq!(
        logs.count("WARN", &["cannot be resumed here", "undecodable"]),
        1
    );

    backend.idem().resume("pay", retired, ());
    for path in paths {
        becomes(&idem, path, Some(Standing::Completed)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_release_that_drops_a_parameter_gets_neither_the_wrong_one_nor_none() {
    let backend = Backend::start(Kind::Memory).await;
    let idem = backend.idem();
    idem.resume("pay", two_alike, ());
    idem.shutdown().await;
    let app = Router::new()
        .route("/", post(two_alike))
        .layer(Extension(1_u16))
        .layer(Extension(2_u32));
    ask(&app.layer(idem.layer()), "/", "k").await;
    backend.idem().resume("pay", second_alone, ());
    backend.idem().resume("pay", neither, ());
    sleep(Duration::from_secs(10)).await;
    assert_eq!(state(&idem, "k").await, Some(Standing::Waiting));
    backend.idem().resume("pay", two_alike, ());
    becomes(&idem, "k", Some(Standing::Completed)).await;
}

#[tokio::test(start_paused = true)]
async fn a_request_whose_scope_works_out_differently_is_left_alone() {
    #[idempotent(scope = mode, on_crash = resume)]
    async fn book(State(mode): State<&'static str>) -> impl IntoResponse {
        (Outcome::Unknown, mode)
    }
    let (logs, backend) = (Logs::capture(), Backend::start(Kind::Memory).await);
    let idem = backend.idem();
    idem.resume("book", book, "sandbox");
    idem.shutdown().await;
    ask(
        &Router::new()
            .route("/", post(book))
            .layer(idem.layer())
            .with_state("sandbox"),
        "/",
        "k",
    )
    .await;
    backend.idem().resume("book", book, "live");
    sleep(Duration::from_secs(10)).await;
    let report = idem
        .admin()
        .inspect(idem.admin().record_id("", "sandbox", "k").unwrap())
        .await;
    assert_eq!(report.unwrap().unwrap().attempt.unwrap().number, 1);
    assert_eq!(
        logs.count("WARN", &["cannot be resumed here", "other_scope"]),
        1
    );
}
