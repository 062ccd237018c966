//! A client for a [`Dynalite`](crate::Dynalite), and a way to its items that does not go through
//! idem.

use idem_runtime::{
    RecordId,
    aws_sdk_dynamodb::{
        Client,
        config::{BehaviorVersion, Builder, Credentials, Region, retry::RetryPartition},
    },
};
use serde_json::{Value, json};

use super::{DUMMY, REGION, endpoint};
use crate::servers::dynalite::table_and_port;

/// It reads no environment, and asks no metadata service.
pub fn config(port: u16) -> Builder {
    (Builder::new().behavior_version(BehaviorVersion::latest()))
        .region(Region::new(REGION))
        .credentials_provider(Credentials::new(DUMMY, DUMMY, None, None, "tests"))
        .endpoint_url(endpoint(port))
        // Clients of one partition share a quota of retries, which one test would use up for the
        // others.
        .retry_partition(RetryPartition::new(port.to_string()))
}

pub fn client(port: u16) -> Client {
    Client::from_conf(config(port).build())
}

/// Calls `action` on the table of `url`. It must succeed.
pub async fn call(url: &str, action: &str, mut body: Value) -> Value {
    let (table, port) = table_and_port(url).unwrap();
    body["TableName"] = table.into();
    let (status, reply) = send(port, action, &body).await;
    assert_eq!(status, 200, "{action}: {reply}");
    reply
}

pub async fn update(url: &str, id: RecordId, attributes: Value) {
    let key = json!({ "pk": { "S": id.to_string() }, "sk": { "S": "record" } });
    call(
        url,
        "UpdateItem",
        json!({ "Key": key, "AttributeUpdates": attributes }),
    )
    .await;
}

pub(super) async fn send(port: u16, action: &str, body: &Value) -> (u16, Value) {
    super::call(
        port,
        "dynamodb",
        &format!("DynamoDB_20120810.{action}"),
        body,
    )
    .await
    .unwrap()
}
