//! The DynamoDB store: an item for each record, and a conditional `PutItem` for each write.

mod check;
mod error;
mod index;
mod item;
mod records;
mod setup;
mod table;

use std::{fmt, time::Duration};

use aws_config::BehaviorVersion;
use aws_sdk_dynamodb::Client;
use futures_util::FutureExt;

use self::{
    records::{Condition, Put},
    table::Table,
};
use super::{
    ConnectError, Cursor, Finding, Index, Page, Record, Revision, Store, StoreError, Stored,
    opening::{Role, patiently, vet},
};
use crate::format::id::RecordId;

/// How often an insert starts again because the record in its way has expired meanwhile.
const MAX_RACES: usize = 4;

/// Keeps records in a DynamoDB table. Clones share the client.
///
/// DynamoDB has no clock, so leases and expiry run on those of the application's machines, which
/// must agree to within [a second](Self::with_clock_skew). An item holds 400 KB: a larger response
/// is sent, and not stored.
///
#[doc = include_str!("../../reference/dynamodb.md")]
#[derive(Clone)]
pub struct DynamoDbStore {
    table: Table,
    clock_skew: Duration,
}

impl DynamoDbStore {
    /// Connects to `dynamodb://table`, and creates the table if it is missing. Region, credentials
    /// and endpoint come from the SDK's usual environment.
    ///
    /// # Errors
    ///
    /// If the URL is malformed, or a first request could not be served: DynamoDB is away or refuses
    /// these credentials a call, or the table has another definition.
    pub async fn connect(url: &str) -> Result<Self, ConnectError> {
        Self::open(url, Role::Application).await
    }

    /// Uses `table` with the settings of the application's own client, its time source included.
    /// Only the pause between the SDK's attempts is shortened, to fit the store's deadline.
    ///
    /// # Errors
    ///
    /// As for [`connect`](Self::connect).
    pub async fn from_client(client: &Client, table: &str) -> Result<Self, ConnectError> {
        Self::new(client, table).prepared().await
    }

    /// By how much any two of the application's clocks may differ. 1 second by default, and at most
    /// an hour.
    ///
    /// Each lease and `ttl` is written longer by this much, so a crash is noticed that much later.
    #[must_use]
    pub fn with_clock_skew(self, skew: Duration) -> Self {
        Self {
            clock_skew: skew.min(item::DELETION_DELAY),
            ..self
        }
    }

    pub(super) async fn open(url: &str, role: Role) -> Result<Self, ConnectError> {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte);
        let table = (url.strip_prefix("dynamodb://"))
            .filter(|table| (3..=255).contains(&table.len()) && table.bytes().all(is_allowed))
            .ok_or(ConnectError::InvalidUrl(
                "write dynamodb://table, whose name has 3 to 255 letters, digits, `_`, `-` or `.`. Region, credentials and endpoint come from the AWS environment",
            ))?;
        let config =
            patiently(Box::pin(aws_config::load_defaults(BehaviorVersion::latest())).map(Ok))
                .await?;
        if config.region().is_none() {
            return Err(StoreError::not_applied("DynamoDB needs a region: set AWS_REGION").into());
        }
        let store = Self::new(&Client::new(&config), table);
        if role == Role::Application {
            store.prepared().await
        } else {
            Ok(store)
        }
    }

    fn new(client: &Client, table: &str) -> Self {
        Self {
            table: Table::new(client, table),
            clock_skew: Duration::from_secs(1),
        }
    }

    async fn prepared(self) -> Result<Self, ConnectError> {
        setup::create_if_missing(&self.table).await?;
        vet(patiently(self.check()).await?)?;
        Ok(self)
    }

    /// The record that refused a write. Only an emulator needs the second call.
    async fn in_the_way(
        &self,
        id: RecordId,
        returned: Option<Stored>,
    ) -> Result<Option<Stored>, StoreError> {
        if returned.is_some() {
            Ok(returned)
        } else {
            self.table.get(id).await
        }
    }

    async fn overwrite(
        &self,
        id: RecordId,
        condition: Condition<'_>,
        record: &Record,
        life: Duration,
    ) -> Result<bool, StoreError> {
        Ok(match self.table.put(id, record, life, condition).await? {
            Put::Applied => true,
            Put::Refused {
                may_be_echo: false, ..
            } => false,
            Put::Refused { found, .. } => self
                .in_the_way(id, found)
                .await?
                .is_some_and(|found| found.record == *record),
        })
    }
}

impl Store for DynamoDbStore {
    async fn insert(
        &self,
        id: RecordId,
        record: &Record,
        life: Duration,
    ) -> Result<Option<Record>, StoreError> {
        for _ in 0..MAX_RACES {
            let Put::Refused { found, may_be_echo } =
                self.table.put(id, record, life, Condition::Absent).await?
            else {
                return Ok(None);
            };
            if let Some(found) = self.in_the_way(id, found).await? {
                return Ok(Some(found.record).filter(|found| !may_be_echo || found != record));
            }
        }
        Err(StoreError::new(
            "DynamoDB keeps refusing a new record, and has no live one in its way",
        ))
    }

    async fn replace(
        &self,
        id: RecordId,
        expected: Revision,
        record: &Record,
        life: Duration,
    ) -> Result<bool, StoreError> {
        self.overwrite(id, Condition::Revision(expected), record, life)
            .await
    }

    async fn renew(
        &self,
        id: RecordId,
        record: &Record,
        life: Duration,
    ) -> Result<bool, StoreError> {
        Ok(
            match self.table.put(id, record, life, Condition::Extends).await? {
                Put::Applied => true,
                // It lives longer already.
                Put::Refused { found, .. } => (self.in_the_way(id, found).await?)
                    .is_some_and(|found| found.record.revision() == record.revision()),
            },
        )
    }

    async fn replace_damaged(
        &self,
        id: RecordId,
        damaged: &Record,
        record: &Record,
        life: Duration,
    ) -> Result<bool, StoreError> {
        self.overwrite(id, Condition::Bytes(damaged), record, life)
            .await
    }

    async fn read(&self, id: RecordId) -> Result<Option<Stored>, StoreError> {
        self.table.get(id).await
    }

    async fn scan(&self, from: Option<Cursor>) -> Result<Page, StoreError> {
        self.table.scan(from).await
    }

    async fn check(&self) -> Result<Vec<Finding>, StoreError> {
        check::check(&self.table, self.clock_skew).await
    }

    fn index(&self) -> Option<&dyn Index> {
        Some(&self.table)
    }

    fn clock_skew(&self) -> Duration {
        self.clock_skew
    }

    fn max_record(&self) -> usize {
        item::MAX_RECORD
    }
}

impl fmt::Debug for DynamoDbStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DynamoDbStore")
            .field("table", &self.table.name)
            .finish_non_exhaustive()
    }
}
