//! Receives Standard Webhooks, and acts on each message once however often it is delivered.
//!
//! `WEBHOOK_SECRET` is the sender's `whsec_..` secret. `PORT` is 3001 and `IDEM_URL` is
//! `sqlite://webhook.db` unless they are set.

mod signature;

use std::{env, error::Error, net::Ipv4Addr};

use axum::{Router, http::StatusCode, routing::post};
use idem_runtime::{Attempt, Idempotency, idempotent};
use serde::Deserialize;

use self::signature::{Secret, Verified};

#[derive(Deserialize)]
struct Event {
    id: Option<String>,
    r#type: String,
}

/// Extractors run before the claim, so a delivery that is not signed cannot occupy a key.
///
/// There is one sender, so the scope is global. Senders count a 409 as a failure, hence the `wait`.
/// Stripe can resend for 30 days, hence the `ttl`. A redelivery's body may differ, in a count of
/// attempts say, hence the `fingerprint`. With `rerun`, a redelivery finishes an event whose
/// handler crashed or failed, unless its call has been in doubt for longer than `downstream_ttl`.
#[idempotent(
    scope = global,
    namespace = "billing",
    header = "webhook-id",
    fingerprint = event.id,
    ttl = "31d",
    wait = "5s",
    on_crash = rerun
)]
async fn receive(
    attempt: Attempt,
    Verified(event): Verified<Event>,
) -> Result<StatusCode, StatusCode> {
    // If you fetch the sender's present state, do it here, outside any step. A step would save it,
    // and a redelivery would then act on an old state.
    attempt.call("act", |key| act(key, &event)).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// This stands for a call to a service that acts once for each key, which makes the handler safe to
/// run again.
#[expect(clippy::unused_async)]
async fn act(key: String, event: &Event) -> Result<(), StatusCode> {
    println!(
        "acting on {}, under the key {key}",
        event.r#type.escape_debug()
    );
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();
    let secret = env::var("WEBHOOK_SECRET")
        .ok()
        .and_then(|text| Secret::parse(&text));
    let secret =
        secret.ok_or("set WEBHOOK_SECRET to the sender's secret: whsec_ and then base64")?;
    let port: u16 = env::var("PORT").map_or(Ok(3001), |port| port.parse())?;
    let idem = Idempotency::connect(
        env::var("IDEM_URL")
            .as_deref()
            .unwrap_or("sqlite://webhook.db"),
    )
    .await?;

    let app = Router::new()
        .route("/webhooks", post(receive))
        .layer(idem.layer())
        .with_state(secret);
    let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    println!("Receiving at http://{}/webhooks", listener.local_addr()?);
    axum::serve(listener, app)
        .with_graceful_shutdown(async { _ = tokio::signal::ctrl_c().await })
        .await?;
    idem.shutdown().await;
    Ok(())
}
