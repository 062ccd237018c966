//! A call to DynamoDB that failed.

use std::{error::Error, fmt::Write};

use aws_sdk_dynamodb::error::{BoxError, ProvideErrorMetadata, SdkError};

use crate::store::StoreError;

/// The SDK's own text is only "service error", so this one has the cause.
#[derive(Debug, thiserror::Error)]
#[error("dynamodb:{action} on the table {table:?} failed: {cause}")]
pub(super) struct CallError {
    action: &'static str,
    table: Box<str>,
    cause: String,
    pub refusal: Option<Refusal>,
    source: BoxError,
}

/// The refusals that idem tells apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Refusal {
    Denied,
    Throttled,
    ConditionFailed,
    NoTable,
    TableExists,
}

impl CallError {
    pub fn new<E>(action: &'static str, table: &str, error: SdkError<E>) -> Self
    where
        E: Error + ProvideErrorMetadata + Send + Sync + 'static,
    {
        let refusal = error.code().and_then(Refusal::from_code);
        let mut cause = error
            .code()
            .map_or_else(|| error.to_string(), str::to_owned);
        match error.message() {
            Some(message) => _ = write!(cause, ": {}", message.escape_debug()),
            None if error.code().is_some() => {}
            None => {
                for source in std::iter::successors(error.source(), |source| (*source).source()) {
                    _ = write!(cause, ": {source}");
                }
            }
        }
        Self {
            action,
            table: table.into(),
            cause,
            refusal,
            source: error.into(),
        }
    }
}

impl Refusal {
    fn from_code(code: &str) -> Option<Self> {
        Some(match code {
            "AccessDeniedException" => Self::Denied,
            "ProvisionedThroughputExceededException"
            | "RequestLimitExceeded"
            | "ThrottlingException" => Self::Throttled,
            "ConditionalCheckFailedException" => Self::ConditionFailed,
            "ResourceNotFoundException" => Self::NoTable,
            "ResourceInUseException" => Self::TableExists,
            _ => return None,
        })
    }
}

impl From<CallError> for StoreError {
    fn from(error: CallError) -> Self {
        Self::new(error)
    }
}
