//! The table's definition, and making a table that is missing.

use std::time::Duration;

use aws_sdk_dynamodb::{
    error::BuildError,
    operation::create_table::builders::CreateTableFluentBuilder,
    types::{
        AttributeDefinition, BillingMode, KeySchemaElement, KeyType, LocalSecondaryIndex,
        Projection, ProjectionType, ScalarAttributeType, TableDescription, TableStatus,
        TimeToLiveSpecification,
    },
};
use futures_util::TryFutureExt;
use tokio::time::{Instant, sleep};

use super::{
    error::Refusal,
    item::{DELETE_AFTER, DUE, DUE_INDEX, PARTITION_KEY, SORT_KEY},
    table::Table,
};
use crate::store::{StoreError, opening::patiently};

const ATTRIBUTES: [(&str, ScalarAttributeType); 3] = [
    (PARTITION_KEY, ScalarAttributeType::S),
    (SORT_KEY, ScalarAttributeType::S),
    (DUE, ScalarAttributeType::N),
];
const CREATION_LIMIT: Duration = Duration::from_mins(2);
const POLL: Duration = Duration::from_millis(200);

/// Any number of processes may do this at once.
pub(super) async fn create_if_missing(table: &Table) -> Result<(), StoreError> {
    match patiently(status(table)).await? {
        None => patiently(create(table)).await?,
        Some(TableStatus::Creating) => {}
        Some(_) => return Ok(()),
    }
    let since = Instant::now();
    // A new table can be missing from the first replies.
    while matches!(
        patiently(status(table)).await?,
        None | Some(TableStatus::Creating)
    ) {
        if since.elapsed() > CREATION_LIMIT {
            let name = &table.name;
            return Err(StoreError::not_applied(format!(
                "the table {name:?} is still being created"
            )));
        }
        sleep(POLL).await;
    }
    // A peer may have been first. If it stays off, the check that follows says so.
    let ttl = TimeToLiveSpecification::builder()
        .enabled(true)
        .attribute_name(DELETE_AFTER)
        .build()
        .ok();
    let update = table
        .client
        .update_time_to_live()
        .table_name(&*table.name)
        .set_time_to_live_specification(ttl);
    _ = patiently(table.call("UpdateTimeToLive", update.send()).err_into()).await;
    Ok(())
}

/// Whether the table has idem's keys and index.
pub(super) fn is_ours(found: &TableDescription) -> bool {
    let has_keys =
        |keys: &[KeySchemaElement], sort| self::keys(sort).is_ok_and(|ours| ours == keys);
    let has_attribute = |(name, kind): &(&str, _)| {
        let mut defined = found.attribute_definitions().iter();
        defined.any(|defined| defined.attribute_name == *name && defined.attribute_type == *kind)
    };
    let mut indexes = found.local_secondary_indexes().iter();
    has_keys(found.key_schema(), SORT_KEY)
        && ATTRIBUTES.iter().all(has_attribute)
        && indexes
            .any(|index| index.index_name() == Some(DUE_INDEX) && has_keys(index.key_schema(), DUE))
}

async fn status(table: &Table) -> Result<Option<TableStatus>, StoreError> {
    match table
        .call(
            "DescribeTable",
            table
                .client
                .describe_table()
                .table_name(&*table.name)
                .send(),
        )
        .await
    {
        Ok(reply) => Ok(reply.table.and_then(|found| found.table_status)),
        Err(error) if error.refusal == Some(Refusal::NoTable) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

async fn create(table: &Table) -> Result<(), StoreError> {
    match table
        .call(
            "CreateTable",
            definition(table).map_err(StoreError::not_applied)?.send(),
        )
        .await
    {
        Err(error) if error.refusal != Some(Refusal::TableExists) => {
            Err(StoreError::not_applied(format!(
                "the table does not exist, and cannot be created: check its name and region, or create it as the manual says. {error}"
            )))
        }
        _ => Ok(()),
    }
}

fn definition(table: &Table) -> Result<CreateTableFluentBuilder, BuildError> {
    let attributes = ATTRIBUTES.map(|(name, kind)| {
        AttributeDefinition::builder()
            .attribute_name(name)
            .attribute_type(kind)
            .build()
    });
    let index = (LocalSecondaryIndex::builder().index_name(DUE_INDEX))
        .set_key_schema(Some(keys(DUE)?))
        .projection(
            Projection::builder()
                .projection_type(ProjectionType::KeysOnly)
                .build(),
        );
    Ok((table.client.create_table().table_name(&*table.name))
        .billing_mode(BillingMode::PayPerRequest)
        .set_attribute_definitions(Some(attributes.into_iter().collect::<Result<_, _>>()?))
        .set_key_schema(Some(keys(SORT_KEY)?))
        .local_secondary_indexes(index.build()?))
}

fn keys(sort: &str) -> Result<Vec<KeySchemaElement>, BuildError> {
    let key = |(name, kind)| {
        KeySchemaElement::builder()
            .attribute_name(name)
            .key_type(kind)
            .build()
    };
    [(PARTITION_KEY, KeyType::Hash), (sort, KeyType::Range)]
        .into_iter()
        .map(key)
        .collect()
}
