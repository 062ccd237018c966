//! AWS clients that can reach nothing but an emulator on loopback.

#[cfg(feature = "dynamodb")]
pub mod dynamodb;
#[cfg(feature = "dynamodb")]
mod front;

use std::sync::LazyLock;

use serde_json::Value;

#[cfg(feature = "dynamodb")]
pub use self::front::{Front, Trouble};

const REGION: &str = "us-east-1";
const DUMMY: &str = "dummy";

fn endpoint(port: u16) -> String {
    format!("http://127.0.0.1:{port}")
}

/// For a process. It overrides whatever account the machine is set up for.
pub fn env(port: u16) -> Vec<(&'static str, String)> {
    let fixed = [
        ("AWS_REGION", REGION),
        ("AWS_ACCESS_KEY_ID", DUMMY),
        ("AWS_SECRET_ACCESS_KEY", DUMMY),
        ("AWS_SESSION_TOKEN", ""),
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", "false"),
        ("AWS_CONFIG_FILE", "/dev/null"),
        ("AWS_SHARED_CREDENTIALS_FILE", "/dev/null"),
        ("NO_PROXY", "127.0.0.1"),
    ];
    let endpoints = [
        "AWS_ENDPOINT_URL",
        "AWS_ENDPOINT_URL_DYNAMODB",
        "AWS_ENDPOINT_URL_SQS",
    ];
    let endpoints = endpoints.map(|name| (name, endpoint(port)));
    fixed
        .map(|(name, value)| (name, value.to_owned()))
        .into_iter()
        .chain(endpoints)
        .collect()
}

/// Calls `target`, such as `AmazonSQS.CreateQueue`, as the wire has it. An emulator checks no
/// signature.
pub async fn call(
    port: u16,
    service: &str,
    target: &str,
    body: &Value,
) -> reqwest::Result<(u16, Value)> {
    // Its connections would belong to the runtime of whichever test opened them.
    static HTTP: LazyLock<reqwest::Client> = LazyLock::new(|| {
        reqwest::Client::builder()
            .no_proxy()
            .pool_max_idle_per_host(0)
            .build()
            .unwrap()
    });
    let credential = format!("Credential={DUMMY}/20260101/{REGION}/{service}/aws4_request");
    let reply = (HTTP.post(endpoint(port)))
        .header(
            "authorization",
            format!("AWS4-HMAC-SHA256 {credential}, SignedHeaders=host, Signature=0"),
        )
        .header("content-type", "application/x-amz-json-1.0")
        .header("x-amz-date", "20260101T000000Z")
        .header("x-amz-target", target)
        .body(body.to_string())
        .send()
        .await?;
    Ok((
        reply.status().as_u16(),
        serde_json::from_slice(&reply.bytes().await?).unwrap_or_default(),
    ))
}
