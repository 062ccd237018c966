//! The calls that read and write records.

use std::{
    sync::{
        Arc,
        atomic::{AtomicI32, Ordering::Relaxed},
    },
    time::Duration,
};

use aws_sdk_dynamodb::{
    config::{
        ConfigBag, Intercept, RuntimeComponents,
        interceptors::{
            BeforeDeserializationInterceptorContextRef, BeforeTransmitInterceptorContextRef,
        },
    },
    error::BoxError,
    operation::put_item::PutItemError,
    types::{AttributeValue, ReturnValuesOnConditionCheckFailure},
};

use super::{error::CallError, item, table::Table};
use crate::{
    format::id::RecordId,
    store::{Cursor, Page, Record, Revision, StoreError, Stored},
};

const PAGE: i32 = 500;

/// What the id must have for a write to be applied. An expired record counts as none.
#[derive(Clone, Copy)]
pub(super) enum Condition<'a> {
    Absent,
    Revision(Revision),
    /// The same revision, with no later expiry. A write carries its time, so a delayed renewal
    /// would otherwise shorten the lease.
    Extends,
    Bytes(&'a Record),
}

pub(super) enum Put {
    Applied,
    Refused {
        /// The live record in its way, if the reply had it.
        found: Option<Stored>,
        /// Whether the SDK repeated the write after an attempt that may have been applied.
        may_be_echo: bool,
    },
}

impl Table {
    pub async fn put(
        &self,
        id: RecordId,
        record: &Record,
        life: Duration,
        condition: Condition<'_>,
    ) -> Result<Put, StoreError> {
        let size = record.as_bytes().len();
        if size > item::MAX_RECORD {
            return Err(StoreError::not_applied(format!(
                "a record of {size} bytes does not fit a DynamoDB item, which holds 400 KB"
            )));
        }
        let now = self.now();
        let expiry = now.saturating_add(life);
        let put = (self.client.put_item().table_name(&*self.name))
            .set_item(Some(item::record(id, record, expiry)))
            .return_values_on_condition_check_failure(ReturnValuesOnConditionCheckFailure::AllOld)
            .expression_attribute_values(":now", item::time(now));
        // "Not expired" and not "later than now", so that an item which has lost its expiry is
        // live.
        let put = match condition {
            Condition::Absent => put.condition_expression("attribute_not_exists(pk) OR expires_ms <= :now"),
            Condition::Revision(revision) => put
                .condition_expression("revision = :revision AND NOT expires_ms <= :now")
                .expression_attribute_values(":revision", item::bytes(&revision.to_bytes())),
            Condition::Extends => put
                .condition_expression("revision = :revision AND NOT (expires_ms <= :now OR expires_ms > :expiry)")
                .expression_attribute_values(":revision", item::bytes(&record.revision().to_bytes()))
                .expression_attribute_values(":expiry", item::time(expiry)),
            Condition::Bytes(old) if old.as_bytes().is_empty() => put
                .condition_expression(
                    "attribute_exists(pk) AND NOT (expires_ms <= :now OR attribute_type(#record, :binary) AND size(#record) > :zero)",
                )
                .expression_attribute_names("#record", item::RECORD)
                .expression_attribute_values(":binary", AttributeValue::S("B".into()))
                .expression_attribute_values(":zero", AttributeValue::N("0".into())),
            Condition::Bytes(old) => put
                .condition_expression("#record = :record AND NOT expires_ms <= :now")
                .expression_attribute_names("#record", item::RECORD)
                .expression_attribute_values(":record", item::bytes(old.as_bytes())),
        };

        let doubt = Doubt::default();
        let send = || put.clone().customize().interceptor(doubt.clone()).send();
        let Err(error) = self.reply(self.despite_a_stall(send)).await else {
            return Ok(Put::Applied);
        };
        let in_doubt = doubt.0.load(Relaxed) > 0;
        if let Some(PutItemError::ConditionalCheckFailedException(refusal)) =
            error.as_service_error()
        {
            let found = refusal
                .item()
                .and_then(|found| item::read_record(found, now));
            return Ok(Put::Refused {
                found,
                may_be_echo: in_doubt,
            });
        }
        let error = CallError::new("PutItem", &self.name, error);
        Err(if in_doubt {
            StoreError::new(error)
        } else {
            StoreError::not_applied(error)
        })
    }

    pub async fn get(&self, id: RecordId) -> Result<Option<Stored>, StoreError> {
        // Taken first, so that a slow reply cannot make a lease that has been renewed since look
        // lapsed.
        let asked = self.now();
        let get = self
            .client
            .get_item()
            .table_name(&*self.name)
            .set_key(Some(item::record_key(id)));
        let reply = self
            .call(
                "GetItem",
                self.despite_a_stall(|| get.clone().consistent_read(true).send()),
            )
            .await?;
        Ok(reply
            .item()
            .and_then(|found| item::read_record(found, asked)))
    }

    /// A cursor is the last item's key, as a JSON array.
    pub async fn scan(&self, from: Option<Cursor>) -> Result<Page, StoreError> {
        let from = from
            .map(|cursor| serde_json::from_slice(cursor.as_bytes()))
            .transpose();
        let from =
            from.map_err(|_| StoreError::not_applied("the cursor is not from a DynamoDB store"))?;
        let asked = self.now();
        let scan = self
            .client
            .scan()
            .table_name(&*self.name)
            .consistent_read(true)
            .limit(PAGE);
        let scan =
            scan.set_exclusive_start_key(from.map(|(partition, sort)| item::key(partition, sort)));
        let reply = self.call("Scan", scan.send()).await?;

        let read = |found| Some((item::read_id(found)?, item::read_record(found, asked)?));
        let cursor = |last| {
            let json = item::read_key(last).and_then(|key| serde_json::to_vec(&key).ok());
            json.map(|json| Cursor::from_bytes(&json)).ok_or_else(|| {
                StoreError::not_applied("the table's keys are not idem's: run `idem check`")
            })
        };
        let next = reply
            .last_evaluated_key()
            .filter(|last| !last.is_empty())
            .map(cursor)
            .transpose()?;
        Ok(Page::new(
            reply.items().iter().filter_map(read).collect(),
            next,
        ))
    }
}

/// Counts the SDK's attempts at a write that were sent and not refused, and so may have been
/// applied. The call's error tells only of the last, and taking every throttled claim for one in
/// doubt would add a give-back to the table's load.
#[derive(Debug, Clone, Default)]
struct Doubt(Arc<AtomicI32>);

impl Intercept for Doubt {
    fn name(&self) -> &'static str {
        "idem::Doubt"
    }

    fn read_before_transmit(
        &self,
        _: &BeforeTransmitInterceptorContextRef<'_>,
        _: &RuntimeComponents,
        _: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        self.0.fetch_add(1, Relaxed);
        Ok(())
    }

    fn read_after_transmit(
        &self,
        reply: &BeforeDeserializationInterceptorContextRef<'_>,
        _: &RuntimeComponents,
        _: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        self.0
            .fetch_sub((reply.response().status().as_u16() == 400).into(), Relaxed);
        Ok(())
    }
}
