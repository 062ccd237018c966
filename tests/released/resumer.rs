//! One application with `resume`, built against each release that has it. It prints each effect as
//! a line.
//!
//! With `FAILS` set, every attempt fails after its charge.

use axum::{Router, extract::Path, http::StatusCode, routing::post};
use idem_runtime::{Attempt, Idempotency, idempotent};

#[idempotent(scope = global, lease = "1s", on_crash = resume)]
async fn order(attempt: Attempt, Path(cart): Path<String>) -> Result<String, StatusCode> {
    let charge = attempt.step("charge", async {
        println!("charged {cart}");
        Ok::<_, StatusCode>(attempt.downstream_key("charge"))
    });
    let charge = attempt.step("pay", charge).await?;
    if std::env::var_os("FAILS").is_some() {
        return Err(StatusCode::BAD_GATEWAY);
    }
    Ok(format!(
        "{cart} {}",
        charge == attempt.downstream_key("charge")
    ))
}

#[tokio::main(worker_threads = 2)]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let store = idem_runtime::store::connect(&std::env::var("IDEM_URL")?).await?;
    let idem = Idempotency::builder(store)
        .prefix("shop")
        .store_deadline(std::time::Duration::from_secs(20));
    let idem = idem.build();
    idem.resume("order", order, ());
    let router = Router::new().route("/order/{cart}", post(order));
    let listener =
        tokio::net::TcpListener::bind(("127.0.0.1", std::env::var("PORT")?.parse()?)).await?;
    Ok(axum::serve(listener, router.layer(idem.layer())).await?)
}
