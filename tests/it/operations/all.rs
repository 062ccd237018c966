//! `--all`, and how it chooses.

use std::time::{Duration, SystemTime};

use axum::{Router, http::StatusCode, routing::post};
use futures_util::{StreamExt, stream};
use idem_runtime::{
    Global, Idempotency,
    admin::State::{Failed, Unknown},
    idempotent,
};
use idem_tests::{Backend, Kind, Redis};

use super::command::{idem as command, json_lines};
use crate::support::{
    backlog, count,
    script::{End::Status, Play::SavedStep, Till, ask, scripted, stopped},
    state, unhurried,
};

#[idempotent(scope = global)]
async fn times_out() -> StatusCode {
    StatusCode::GATEWAY_TIMEOUT
}

fn app(idem: &Idempotency) -> Router {
    Router::new()
        .route("/orders/{id}/pay", post(times_out))
        .route("/refunds", post(times_out))
        .layer(idem.layer())
}

#[tokio::test]
async fn release_chooses_by_route_time_and_application_and_shows_it_first() {
    let backend = Backend::start(Kind::Sqlite).await;
    let (idem, other, url) = (
        backend.idem(),
        backend.builder().prefix("other").build(),
        &backend.url,
    );
    ask(&app(&idem), "/orders/1/pay", "early").await;
    // A record has its time in whole milliseconds.
    let outage = SystemTime::now() + Duration::from_millis(1);
    idem_tests::until("the outage begins", async || {
        SystemTime::now() > outage + Duration::from_millis(1)
    })
    .await;
    let outage = humantime::format_rfc3339_nanos(outage);
    for (path, key) in [
        ("/orders/2/pay", "a"),
        ("/orders/3/pay", "b"),
        ("/refunds", "refund"),
    ] {
        ask(&app(&idem), path, key).await;
    }
    ask(&app(&other), "/orders/4/pay", "theirs").await;

    for (filter, keys) in [
        (String::new(), "a b early refund"),
        (format!(" --since {outage}"), "a b refund"),
        (format!(" --until {outage}"), "early"),
        (" --since 1h --route /refunds".into(), "refund"),
        (" --until 1h".into(), ""),
        (" --route /orders/{*rest} --program it".into(), "a b early"),
        (" --route /orders/{id}".into(), ""),
        (" --program tickets".into(), ""),
    ] {
        let listed = json_lines(url, &format!("release --all --dry-run{filter}")).await;
        let mut listed: Vec<_> = listed
            .iter()
            .map(|record| record["key"].as_str().unwrap())
            .collect();
        listed.sort_unstable();
        assert_eq!(listed.join(" "), keys, "{filter}");
    }
    assert_eq!(
        json_lines(url, "list --state unknown --route /orders/{id}/pay")
            .await
            .len(),
        4
    );

    let (code, _, said) = command(
        url,
        &format!("release --all --route /orders/{{id}}/pay --since {outage}"),
    )
    .await;
    let wanted = "to release: 1 of POST /orders/2/pay in it\nto release: 1 of POST /orders/3/pay in it\n\
        warning: left 1 with another prefix: give it with --prefix\nreleased 2 of 5 unfinished records\n";
    assert!(code == 0 && said.ends_with(wanted), "{said}");
    for (key, wanted) in [
        ("a", Failed),
        ("b", Failed),
        ("early", Unknown),
        ("refund", Unknown),
    ] {
        assert_eq!(state(&idem, key).await, Some(wanted), "{key}");
    }
    assert_eq!(state(&other, "theirs").await, Some(Unknown));

    for (args, says) in [
        ("release --all --since yesterday", "expected a time in UTC"),
        (
            "release --global --key a --route /refunds",
            "cannot be used",
        ),
        ("release --global --key a --dry-run", "cannot be used"),
    ] {
        let (code, _, said) = command(url, args).await;
        assert!(code == 2 && said.contains(says), "{args}: {said}");
    }
}

#[tokio::test]
async fn release_leaves_saved_parameters_unless_it_is_forced() {
    let backend = Backend::start(Kind::Redis).await;
    let (idem, url) = (backend.idem(), &backend.url);
    let path = scripted("/instant", &[SavedStep(Status(500))]);
    ask(&stopped(&idem, &Till::default()).await, &path, "k").await;
    crate::support::becomes(&idem, "k", Some(Unknown)).await;
    for (args, says, wanted) in [
        (
            "retry --all --dry-run",
            &*format!("to retry: 1 of POST {path}"),
            Unknown,
        ),
        (
            "retry --all --route /pay/{script}",
            "retried 0 of 1",
            Unknown,
        ),
        ("release --all", "left 1 with saved parameters", Unknown),
        ("release --all --force", "released 1 of 1", Failed),
    ] {
        let (code, _, said) = command(url, args).await;
        assert!(code == 0 && said.contains(says), "{args}: {said}");
        assert_eq!(state(&idem, "k").await, Some(wanted), "{args}");
    }
}

#[tokio::test]
async fn a_backlog_of_unknown_outcomes_is_released_with_one_command() {
    let (redis, jobs) = (Redis::start("").await, backlog(10_000));
    let idem = unhurried(&redis.url()).await;
    let fail = |key| {
        idem.once(Global, key, &(), async |_| Err::<(), _>(()))
            .namespace("payouts")
            .into_future()
    };
    stream::iter(0..jobs)
        .map(fail)
        .buffer_unordered(100)
        .count()
        .await;
    assert_eq!(count(&idem, Unknown).await, jobs);
    let (code, _, said) = command(&redis.url(), "release --all --route payouts").await;
    assert!(
        code == 0 && said.contains(&format!("to release: {jobs} of once payouts in it")),
        "{said}"
    );
    assert_eq!(count(&idem, Failed).await, jobs);
}
