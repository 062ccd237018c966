use std::{process::Command, time::SystemTime};

use axum::{Router, http::StatusCode, routing::post};
use idem_runtime::idempotent;
use idem_tests::{Backend, Client, Kind, Process, Server, free_port};

const BODY: &str = r#"{ "id": "e1", "type": "invoice.paid", "attempt": 1 }"#;
const AGAIN: &str = r#"{ "id": "e1", "type": "invoice.paid", "attempt": 2 }"#;

/// By openssl, so that the test does not share the example's reading of the scheme.
fn sign(secret: &str, timestamp: u64, body: &str) -> String {
    let script = format!(
        "printf %s 'msg_1.{timestamp}.{body}' | openssl dgst -sha256 -hmac {secret} -binary | openssl base64"
    );
    let output = Command::new("sh").args(["-c", &script]).output().unwrap();
    format!("v1,{}", String::from_utf8(output.stdout).unwrap().trim())
}

async fn start(store: &str) -> (Process, Client) {
    let (port, mut command) = (free_port(), Command::new(env!("CARGO_BIN_EXE_webhook")));
    command
        .env("PORT", port.to_string())
        .env("IDEM_URL", store)
        .env("WEBHOOK_SECRET", "whsec_c2VjcmV0");
    (
        Process::spawn(&mut command).listening(port).await,
        Client::new(port),
    )
}

#[tokio::test]
async fn a_redelivery_finishes_an_event_whose_outcome_was_unknown() {
    #[idempotent(scope = global, namespace = "billing", header = "webhook-id", fingerprint = "e1")]
    async fn interrupted() -> StatusCode {
        StatusCode::GATEWAY_TIMEOUT
    }
    let backend = Backend::start(Kind::Sqlite).await;
    let earlier = Server::start(
        Router::new()
            .route("/webhooks", post(interrupted))
            .layer(backend.idem().layer()),
    )
    .await;
    earlier
        .request("POST", "/webhooks")
        .header("webhook-id", "msg_1")
        .await
        .is("504");

    let ((process, client), now) = (
        start(&backend.url).await,
        SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs(),
    );
    let call = client
        .request("POST", "/webhooks")
        .header("webhook-id", "msg_1")
        .json(BODY);
    let signature = sign("secret", now, BODY);
    call.header("webhook-timestamp", &now.to_string())
        .header("webhook-signature", &signature)
        .await
        .is("204");
    assert_eq!(process.output().matches("acting on").count(), 1);
}

#[tokio::test]
async fn only_a_signed_delivery_takes_the_key_and_a_redelivery_is_replayed() {
    let (process, client) = start("memory:").await;
    let deliver = |timestamp: u64, signature: &str, body| {
        let call = client
            .request("POST", "/webhooks")
            .header("webhook-id", "msg_1")
            .json(body);
        call.header("webhook-timestamp", &timestamp.to_string())
            .header("webhook-signature", signature)
    };
    let (now, forged) = (
        SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs(),
        r#"{"type":"forged"}"#,
    );

    deliver(now, "", forged).await.is("401");
    deliver(now, &sign("secret", now, BODY), forged)
        .await
        .is("401");
    deliver(now, &sign("guess", now, BODY), BODY)
        .await
        .is("401");
    deliver(now - 3600, &sign("secret", now - 3600, BODY), BODY)
        .await
        .is("401");
    deliver(now, &sign("secret", now, BODY), BODY)
        .await
        .is("204");
    deliver(
        now + 9,
        &format!(
            "{} {}",
            sign("old", now + 9, AGAIN),
            sign("secret", now + 9, AGAIN)
        ),
        AGAIN,
    )
    .await
    .is("204 replayed");
    deliver(now, "", BODY).await.is("401");
    assert_eq!(process.output().matches("acting on").count(), 1);
}
