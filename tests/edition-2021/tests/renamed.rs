#![deny(warnings)]

use axum::{routing::post, Router};
use idem::{idempotent, Idempotency};
use idem_tests::Server;

mod prelude {
    pub use idem as retries;
}

#[idempotent(scope = global, on_crash = rerun, crate = idem)]
async fn renamed() {}

#[idempotent(scope = global, header = "Idempotency-Key", optional, crate = crate::prelude::retries)]
#[axum::debug_handler]
async fn re_exported() {}

#[tokio::test]
async fn the_runtime_may_have_another_name() {
    let app = Router::new()
        .route("/a", post(renamed))
        .route("/b", post(re_exported));
    let server = Server::start(app.layer(Idempotency::memory().layer())).await;
    for path in ["/a", "/b"] {
        server.post(path, path).await.is("200");
        server.post(path, path).await.is("200 replayed");
    }
}
