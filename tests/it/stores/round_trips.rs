//! The round trips that the manual states for each way of using idem, counted on the wire.

use axum::{Router, extract::Path, http::StatusCode, routing::post};
use idem_runtime::{Attempt, Idempotency, idempotent};
use idem_tests::{Postgres, Proxy, Redis, Server};

#[idempotent(scope = global, on_crash = rerun)]
async fn plain(Path(count): Path<u8>, attempt: Attempt) -> Result<(), StatusCode> {
    for step in 0..count {
        attempt.step(&step.to_string(), async { Ok::<_, StatusCode>(step) }).await?;
    }
    Ok(())
}

#[idempotent(scope = global, on_crash = resume)]
async fn resumable(Path(count): Path<u8>, attempt: Attempt) -> Result<(), StatusCode> {
    for step in 0..count {
        attempt.step(&step.to_string(), async { Ok::<_, StatusCode>(step) }).await?;
        attempt.undo(&format!("undo {step}"), async |_| Ok::<_, StatusCode>(()))?;
    }
    Ok(())
}

/// Work that no request waits for, such as a look for due requests, can only add to a count. So the least is taken.
async fn counted(url: &str, proxy: &Proxy) -> Vec<(&'static str, [usize; 2])> {
    let idem = Idempotency::connect(url).await.unwrap();
    idem.resume("resumable", resumable, ());
    let routes = Router::new().route("/plain/{steps}", post(plain)).route("/resume/{steps}", post(resumable));
    let (server, mut counts) = (Server::start(routes.layer(idem.layer())).await, Vec::new());
    for path in ["/plain/0", "/plain/3", "/resume/0", "/resume/3"] {
        let mut least = [usize::MAX; 2];
        for (least, verdict) in least.iter_mut().zip(["200", "200 replayed"]) {
            for key in 0..20 {
                let before = proxy.requests();
                server.post(path, &format!("{path} {key}")).await.is(verdict);
                *least = (proxy.requests() - before).min(*least);
            }
        }
        counts.push((path, least));
    }
    counts
}

/// Of a first request, and of a replay.
const STATED: [(&str, [usize; 2]); 4] =
    [("/plain/0", [2, 1]), ("/plain/3", [5, 1]), ("/resume/0", [2, 1]), ("/resume/3", [5, 1])];

#[tokio::test]
async fn on_redis() {
    let redis = Redis::start("").await;
    let proxy = Proxy::to(redis.port).await;
    let url = redis.url().replace(&redis.port.to_string(), &proxy.port.to_string());
    assert_eq!(counted(&url, &proxy).await, STATED);
}

#[tokio::test]
async fn on_postgres() {
    let postgres = Postgres::start(&[]).await;
    let (proxy, url) = postgres.proxied().await;
    assert_eq!(counted(&url, &proxy).await, STATED);
}
