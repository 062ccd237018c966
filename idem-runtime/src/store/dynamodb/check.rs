//! What an operator should know about a table, and about this machine's clock.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use aws_sdk_dynamodb::{
    config::{
        ConfigBag, Intercept, RuntimeComponents,
        interceptors::BeforeDeserializationInterceptorContextRef,
    },
    error::BoxError,
    primitives::{DateTime, DateTimeFormat},
    types::{TableDescription, TimeToLiveStatus},
};
use futures_util::future::join;

use super::{
    error::Refusal,
    item::{self, DELETE_AFTER},
    setup,
    table::Table,
};
use crate::{
    format::id::RecordId,
    store::{Finding, Severity, StoreError, Topic},
};

pub(super) async fn check(table: &Table, skew: Duration) -> Result<Vec<Finding>, StoreError> {
    let date = Date::default();
    let asked = table.now();
    let describe = table.client.describe_table().table_name(&*table.name);
    let reply = table
        .call(
            "DescribeTable",
            describe.customize().interceptor(date.clone()).send(),
        )
        .await;
    let clock = date
        .0
        .get()
        .map(|date| clock(asked, *date, table.now(), skew));
    let found = match reply {
        Err(error) if error.refusal == Some(Refusal::NoTable) => None,
        reply => reply?.table,
    };
    let unfit = |message| Ok(vec![Finding::new(Topic::Schema, Severity::Error, message)]);
    let name = &table.name;
    let Some(found) = found else {
        return unfit(format!(
            "there is no table {name:?}: check its name and region"
        ));
    };
    if !setup::is_ours(&found) {
        return unfit(format!(
            "the table {name:?} is not idem's, which has the string keys `pk` and `sk`, and a local index `due` on the number `due_ms`: name a new table, or create one as the manual says"
        ));
    }
    let schema = Finding::new(
        Topic::Schema,
        Severity::Ok,
        format!("the table {name:?} has idem's definition"),
    );
    let (rights, expiry) = join(rights(table), expiry(table)).await;
    Ok([schema, rights?, expiry]
        .into_iter()
        .chain(clock)
        .chain(replication(&found))
        .collect())
}

/// Tries the calls of a first request, and changes nothing.
async fn rights(table: &Table) -> Result<Finding, StoreError> {
    let name = &*table.name;
    let key = Some(item::record_key(RecordId::random()));
    let put = table
        .client
        .put_item()
        .table_name(name)
        .set_item(key.clone())
        .condition_expression("attribute_exists(pk)");
    let get = table
        .client
        .get_item()
        .table_name(name)
        .set_key(key)
        .consistent_read(true);
    let (put, get) = join(
        table.call("PutItem", put.send()),
        table.call("GetItem", get.send()),
    )
    .await;
    for error in put.err().into_iter().chain(get.err()) {
        match error.refusal {
            Some(Refusal::ConditionFailed | Refusal::Throttled) => {}
            Some(Refusal::Denied) => {
                return Ok(Finding::new(
                    Topic::Rights,
                    Severity::Error,
                    error.to_string(),
                ));
            }
            _ => return Err(error.into()),
        }
    }
    Ok(Finding::new(
        Topic::Rights,
        Severity::Ok,
        "these credentials may read and write records",
    ))
}

async fn expiry(table: &Table) -> Finding {
    let describe = table
        .client
        .describe_time_to_live()
        .table_name(&*table.name);
    let ttl = match table.call("DescribeTimeToLive", describe.send()).await {
        Ok(reply) => reply.time_to_live_description,
        Err(error) => {
            let message = format!("cannot tell whether expired items are deleted: {error}");
            return Finding::new(Topic::Expiry, Severity::Warning, message);
        }
    };
    let is_on = ttl.is_some_and(|ttl| {
        matches!(
            ttl.time_to_live_status,
            Some(TimeToLiveStatus::Enabled | TimeToLiveStatus::Enabling)
        ) && ttl.attribute_name() == Some(DELETE_AFTER)
    });
    if is_on {
        return Finding::new(
            Topic::Expiry,
            Severity::Ok,
            "DynamoDB deletes expired items",
        );
    }
    let message = format!(
        "expired items pile up: turn on the table's TTL, for the attribute `{DELETE_AFTER}`"
    );
    Finding::new(Topic::Expiry, Severity::Warning, message)
}

fn replication(found: &TableDescription) -> Option<Finding> {
    let message = "this is a global table, where each region checks a condition by itself: a retry that reaches another region can run again, so send every request to one";
    (!found.replicas().is_empty()).then(|| Finding::new(Topic::Regions, Severity::Warning, message))
}

/// The server's clock stood within the second of `date` at some time between `asked` and
/// `answered`.
fn clock(asked: Duration, date: Duration, answered: Duration, skew: Duration) -> Finding {
    let ahead = asked.saturating_sub(date.saturating_add(Duration::from_secs(1)));
    let (off, side) = if ahead.is_zero() {
        (date.saturating_sub(answered), "behind")
    } else {
        (ahead, "ahead of")
    };
    // Another machine may be off by as much the other way.
    if off <= skew / 2 {
        return Finding::new(
            Topic::Clock,
            Severity::Ok,
            "this machine's clock agrees with DynamoDB's",
        );
    }
    let message = format!(
        "this machine's clock is at least {off:?} {side} DynamoDB's: set it right, since clocks that differ by more than the store's clock skew end leases and records early"
    );
    Finding::new(Topic::Clock, Severity::Warning, message)
}

/// Notes a reply's `Date` header, as a duration since 1970.
#[derive(Debug, Clone, Default)]
struct Date(Arc<OnceLock<Duration>>);

impl Intercept for Date {
    fn name(&self) -> &'static str {
        "idem::Date"
    }

    fn read_after_transmit(
        &self,
        reply: &BeforeDeserializationInterceptorContextRef<'_>,
        _: &RuntimeComponents,
        _: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        let date = reply.response().headers().get("date");
        let date = date.and_then(|date| DateTime::from_str(date, DateTimeFormat::HttpDate).ok());
        if let Some(seconds) = date.and_then(|date| date.secs().try_into().ok()) {
            _ = self.0.set(Duration::from_secs(seconds));
        }
        Ok(())
    }
}
