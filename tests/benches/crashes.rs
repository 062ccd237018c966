//! How long a crash test takes in a debug build, and how it grows with a handler's steps.

use std::time::Instant;

use axum::{
    Router,
    body::Body,
    extract::State,
    http::{Request, StatusCode},
    routing::post,
};
use idem_runtime::{Attempt, Idempotency, idempotent, testing::crashes};

#[idempotent(scope = global, on_crash = resume, lease = "1h")]
async fn pay(State(steps): State<u32>, attempt: Attempt) -> Result<(), StatusCode> {
    for step in 0..steps {
        attempt
            .step(&step.to_string(), async { Ok::<_, StatusCode>(step) })
            .await?;
    }
    Ok(())
}

/// Its turns, and its seconds.
async fn crash_test(steps: u32) -> (u32, f64) {
    let routes = |idem: &Idempotency| {
        idem.resume("pay", pay, steps);
        Router::new()
            .route("/pay", post(pay))
            .layer(idem.layer())
            .with_state(steps)
    };
    let (since, mut turns) = (Instant::now(), 0);
    for crash in crashes() {
        let request = Request::post("/pay")
            .header("Idempotency-Key", "k")
            .body(Body::empty())
            .unwrap();
        assert_eq!(crash.run(routes, request).await.status(), StatusCode::OK);
        turns += 1;
    }
    (turns, since.elapsed().as_secs_f64())
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    println!("| Steps | Turns | Seconds |\n|---|---|---|");
    for steps in [1, 2, 4, 8, 16] {
        let mut rounds = Vec::new();
        for _ in 0..5 {
            rounds.push(crash_test(steps).await);
        }
        rounds.sort_by(|one, other| one.1.total_cmp(&other.1));
        let [(turns, least), _, (_, median), _, (_, most)] = rounds[..] else {
            unreachable!()
        };
        println!("| {steps} | {turns} | {median:.2} ({least:.2} to {most:.2}) |");
    }
}
