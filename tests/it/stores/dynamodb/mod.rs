//! What only the DynamoDB store has to cope with. The tests of every store run on it too.

mod calls;
mod clocks;
mod credentials;
mod sizes;
mod table;

use idem_runtime::{Idempotency, aws_sdk_dynamodb::config::Builder, store::DynamoDbStore};

const MANUAL: &str = include_str!("../../../../docs/stores/dynamodb.md");

async fn store(config: Builder) -> DynamoDbStore {
    let client = idem_runtime::aws_sdk_dynamodb::Client::from_conf(config.build());
    DynamoDbStore::from_client(&client, "idem").await.unwrap()
}

/// With a deadline that a busy machine does not miss.
fn unhurried(store: DynamoDbStore) -> Idempotency {
    Idempotency::builder(store)
        .store_deadline(std::time::Duration::from_secs(20))
        .build()
}
