//! A handler with no bug passes every turn.

use std::collections::BTreeSet;

use axum::{
    Router,
    extract::{Request, State},
    http::StatusCode,
    middleware::{Next, from_fn},
    response::Response,
    routing::post,
};
use idem_runtime::{
    Attempt, AttemptError, OnCrash, idempotent,
    testing::{Crash, crashes},
};
use idem_tests::{
    Backend, Kind, on_stores,
    shop::{ORDERS, sql},
};
use sqlx::{Postgres, Sqlite};

use super::{World, code, request, routes};

async fn charge_and_mail(world: &World, attempt: &Attempt) -> Result<String, StatusCode> {
    let receipt = attempt
        .step(
            "charge",
            world.call("charge", &attempt.downstream_key("charge")),
        )
        .await?;
    attempt
        .step("mail", world.call("mail", &attempt.downstream_key("mail")))
        .await?;
    Ok(receipt)
}

#[idempotent(scope = global, on_crash = rerun, lease = "1h")]
async fn reruns(State(world): State<World>, attempt: Attempt) -> Result<String, StatusCode> {
    charge_and_mail(&world, &attempt).await
}

#[idempotent(scope = global, on_crash = resume, lease = "1h", ttl = "1m")]
async fn resumes(State(world): State<World>, attempt: Attempt) -> Result<String, StatusCode> {
    charge_and_mail(&world, &attempt).await
}

#[track_caller]
fn happened_once(world: &World, response: &axum::http::Response<axum::body::Bytes>) {
    assert_eq!(
        (
            response.status(),
            world.count("charge"),
            world.count("mail")
        ),
        (StatusCode::OK, 1, 1)
    );
    assert_eq!(response.headers()["idempotent-replayed"], "true");
    assert_eq!(
        response.body(),
        &format!("charge {}", world.keys("charge").first().unwrap())
    );
}

/// Each turn, with all that happened in it.
async fn turns_of_resume() -> Vec<String> {
    let mut turns = Vec::new();
    for crash in crashes() {
        let world = World::default();
        happened_once(
            &world,
            &crash.run(routes!(resume resumes, world), request()).await,
        );
        turns.push(format!("{crash:#}"));
    }
    turns
}

#[tokio::test]
async fn under_resume_every_kind_of_crash_strikes_in_the_same_order_each_time() {
    let turns = turns_of_resume().await;
    assert_eq!(turns, turns_of_resume().await);
    let struck = |turn: &String| {
        ["DIED", "WAS PAUSED", "LOST THE ANSWER"]
            .iter()
            .any(|how| turn.contains(how))
    };
    assert!(
        turns[0].contains("with no crash") && !struck(&turns[0]) && turns[1..].iter().all(struck)
    );
    let paused = "the process was only paused, and carried on after another had finished";
    for crash in [
        "before the key was claimed; the client retried",
        "the key was claimed, but the answer was lost; the client retried",
        "after the key was claimed; the client was gone",
        r#"before step "charge" ran; the client was gone"#,
        r#"after step "charge" ran, before it was saved; the client was gone"#,
        r#"step "charge" ran, but the answer was lost; the client was gone"#,
        r#"step "mail" was saved, but the answer was lost; the client retried"#,
        r#"after step "mail" was saved; the client retried"#,
        &format!(r#"before step "mail" ran; {paused}"#),
        &format!("before the response was stored; {paused}"),
        "after the response was stored; the client retried",
    ] {
        assert_eq!(
            turns
                .iter()
                .filter(|turn| turn.contains(&format!(": {crash}\n")))
                .count(),
            1,
            "{crash}"
        );
    }
    for turn in turns
        .iter()
        .filter(|turn| turn.contains("the client was gone"))
    {
        // It comes back only after an outage in which its request was given up.
        let until_given_up = turn.split("gave up").next().unwrap();
        assert!(!until_given_up.contains("for a retry"), "{turn}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn on_many_threads_and_in_a_task_the_turns_are_the_same() {
    let first_lines = |turns: Vec<String>| -> Vec<_> {
        turns
            .iter()
            .map(|turn| turn.lines().next().unwrap().to_owned())
            .collect()
    };
    let spawned = tokio::spawn(turns_of_resume()).await.unwrap();
    assert_eq!(first_lines(spawned), first_lines(turns_of_resume().await));
}

#[tokio::test(start_paused = true)]
async fn no_turn_waits_for_a_lease() {
    let start = tokio::time::Instant::now();
    assert!(turns_of_resume().await.len() > 30);
    assert!(
        start.elapsed().as_secs() < 60,
        "a lease of an hour was waited for"
    );
}

#[tokio::test]
async fn under_rerun_the_client_is_never_gone() {
    for crash in crashes() {
        let world = World::default();
        happened_once(&world, &crash.run(routes!(reruns, world), request()).await);
        assert!(!crash.to_string().contains("gone"));
    }
}

#[idempotent(scope = global)]
async fn refuses(State(world): State<World>, attempt: Attempt) -> Result<String, StatusCode> {
    attempt
        .step("charge", world.call_with_no_key("charge"))
        .await?;
    world.call_with_no_key("mail").await
}

#[tokio::test]
async fn under_refuse_the_last_retry_is_replayed_or_told_that_nobody_knows() {
    let mut statuses = BTreeSet::new();
    for crash in crashes() {
        let world = World::default();
        let response = crash.run(routes!(refuses, world), request()).await;
        let effects = (world.count("charge"), world.count("mail"));
        if response.status() == StatusCode::OK {
            assert_eq!(
                (
                    effects,
                    response.headers().contains_key("idempotent-replayed")
                ),
                ((1, 1), true)
            );
        } else {
            assert_eq!(code(&response), "outcome_unknown");
            assert!(effects.0 <= 1 && effects.1 <= 1);
        }
        statuses.insert(response.status());
    }
    assert_eq!(statuses.len(), 2);
}

#[idempotent(scope = global, on_crash = resume)]
async fn declines(State(world): State<World>, attempt: Attempt) -> Result<String, StatusCode> {
    attempt
        .step("hold", world.call("hold", "the same every time"))
        .await?;
    attempt
        .step("charge", async { Err(StatusCode::PAYMENT_REQUIRED) })
        .await
}

#[tokio::test]
async fn a_request_that_is_refused_is_refused_in_every_turn() {
    for crash in crashes() {
        let world = World::default();
        let response = crash.run(routes!(resume declines, world), request()).await;
        assert_eq!(
            (response.status(), world.count("hold")),
            (StatusCode::PAYMENT_REQUIRED, 1)
        );
    }
}

#[idempotent(scope = global, on_crash = resume)]
async fn orders(
    State((world, kind)): State<(World, Kind)>,
    attempt: Attempt,
) -> Result<String, StatusCode> {
    let receipt = charge_and_mail(&world, &attempt).await?;
    let insert = "INSERT INTO orders VALUES ('', $1)";
    let inserted = if kind == Kind::Postgres {
        let mut tx = attempt.transaction::<Postgres>().await?;
        sqlx::query(insert)
            .bind(&receipt)
            .execute(&mut *tx)
            .await
            .is_ok()
    } else {
        let mut tx = attempt.transaction::<Sqlite>().await?;
        sqlx::query(insert)
            .bind(&receipt)
            .execute(&mut *tx)
            .await
            .is_ok()
    };
    if inserted {
        Ok(receipt)
    } else {
        Err(StatusCode::SERVICE_UNAVAILABLE)
    }
}

on_stores!(sql: a_transaction_commits_once);
async fn a_transaction_commits_once(backend: Backend) {
    sql(&backend.url, ORDERS).await;
    let mut at_the_commit = 0;
    for crash in crashes() {
        sql(&backend.url, "DELETE FROM orders").await;
        let state = (World::default(), backend.kind);
        let response = crash
            .on(backend.store.clone())
            .run(routes!(resume orders, state), request())
            .await;
        happened_once(&state.0, &response);
        assert_eq!(
            sql(&backend.url, "SELECT receipt FROM orders").await,
            [response.body().escape_ascii().to_string()]
        );
        at_the_commit += usize::from(crash.to_string().contains("the transaction committed"));
    }
    assert_eq!(at_the_commit, 8);
}

#[idempotent(scope = global, on_crash = rerun)]
async fn guard(request: Request, next: Next) -> Response {
    next.run(request).await
}

#[tokio::test]
async fn the_middleware_form_is_crashed_at_its_routes_steps() {
    let plain = async |State(world): State<World>, attempt: Attempt| {
        charge_and_mail(&world, &attempt).await
    };
    let mut seen = Vec::new();
    for crash in crashes() {
        let world = World::default();
        let app = Router::new()
            .route("/pay", post(plain))
            .route_layer(from_fn(guard))
            .with_state(world.clone());
        happened_once(
            &world,
            &crash
                .run(|idem| app.clone().layer(idem.layer()), request())
                .await,
        );
        seen.push(crash.to_string());
    }
    assert!(
        seen.contains(&r#"after step "mail" ran, before it was saved; the client retried"#.into())
    );
}

/// How many invoices the job has sent by its last delivery.
async fn invoices(crash: &Crash, has_key: bool) -> usize {
    let world = World::default();
    let mailer = world.clone();
    let job = async move |attempt: Attempt| {
        let key = if has_key {
            attempt.downstream_key("invoice")
        } else {
            super::fresh_id()
        };
        attempt
            .step("invoice", async {
                Ok::<_, AttemptError>(mailer.call("invoice", &key).await.unwrap())
            })
            .await
    };
    let last = crash.run_job(async |idem| {
        idem.once("invoices", "m-1", &(), job.clone())
            .on_crash(OnCrash::Rerun)
            .await
    });
    assert!(last.await.unwrap().starts_with("invoice"));
    world.count("invoice")
}

#[tokio::test]
async fn a_job_is_redelivered_and_its_bug_shows() {
    for (has_key, expected) in [(true, BTreeSet::from([1])), (false, BTreeSet::from([1, 2]))] {
        let mut counts = BTreeSet::new();
        for crash in crashes() {
            counts.insert(invoices(&crash, has_key).await);
        }
        assert_eq!(counts, expected);
    }
}
