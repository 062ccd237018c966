//! How many allocations idem adds to a request. A change that adds one must say so here.

#![deny(warnings)]

use axum::{Json, Router, body::Body, http::Request, routing::post};
use idem_runtime::{Idempotency, idempotent};
use idem_tests::Redis;
use tokio::runtime::{Builder, Runtime};
use tower::{ServiceExt, layer::util::Identity};

const REQUESTS: u64 = 500;

async fn bare(Json(cents): Json<u64>) -> Json<u64> {
    Json(cents)
}

#[idempotent(scope = "alice")]
async fn plain(cents: Json<u64>) -> Json<u64> {
    bare(cents).await
}

#[idempotent(scope = "alice", on_crash = resume)]
async fn resumable(cents: Json<u64>) -> Json<u64> {
    bare(cents).await
}

/// Of a first request, and of a replay. It rounds down, since tables grow and timers ring now and then.
fn allocations(runtime: &Runtime, app: Router, name: &str) -> [u64; 2] {
    let app = app.with_state(());
    let count = |batch: &str| {
        let counted = allocation_counter::measure(|| {
            for key in 0..REQUESTS {
                let request = Request::post("/")
                    .header("Idempotency-Key", format!("{name} {batch} {key:03}"))
                    .header("Content-Type", "application/json");
                let response = app
                    .clone()
                    .oneshot(request.body(Body::from("1400")).unwrap());
                assert_eq!(runtime.block_on(response).unwrap().status(), 200);
            }
        });
        counted.count_total / REQUESTS
    };
    count("warming");
    [count("counted"), count("counted")]
}

/// A replay counts against a bare first request too. The features `metrics` and `testing` are on.
#[test]
fn a_request_takes_no_more_than_these_beyond_a_bare_handlers() {
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    let _entered = runtime.enter();
    let redis = runtime.block_on(Redis::start(""));
    let without = Router::new().route("/", post(bare)).layer(Identity::new());
    let [without, _] = allocations(&runtime, without, "bare");

    let mut added = Vec::new();
    for url in ["memory:", &redis.url()] {
        let idem = runtime.block_on(Idempotency::connect(url)).unwrap();
        idem.resume("pay", resumable, ());
        for (name, route) in [("plain", post(plain)), ("resumable", post(resumable))] {
            let app = Router::new().route("/", route).layer(idem.layer());
            added.extend(allocations(&runtime, app, name).map(|count| count - without));
        }
    }
    let most = [25, 19, 29, 22, 48, 33, 57, 39];
    assert!(
        added.iter().zip(most).all(|(added, most)| *added <= most),
        "{added:?}"
    );
}
