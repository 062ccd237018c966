//! What every store with a server does when it is opened.

#[cfg(any(
    feature = "redis",
    feature = "postgres",
    feature = "sqlite",
    feature = "dynamodb"
))]
use super::StoreError;

/// An application's store is vetted, gets its table if it has one, and in SQL is swept. An
/// operator's is taken as it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Application,
    Operator,
}

/// Refuses a store that cannot work, and warns of one that may lose records, show them to others or
/// keep them for ever.
#[cfg(any(
    feature = "redis",
    feature = "postgres",
    feature = "sqlite",
    feature = "dynamodb"
))]
pub(super) fn vet(findings: Vec<super::Finding>) -> Result<(), StoreError> {
    use super::{Severity, Topic};

    for finding in findings {
        match (finding.severity, finding.topic) {
            (Severity::Error, _) => return Err(StoreError::not_applied(finding.message)),
            (
                Severity::Warning,
                Topic::Eviction | Topic::Rights | Topic::Expiry | Topic::Clock | Topic::Regions,
            ) => tracing::warn!("{}", finding.message),
            _ => {}
        }
    }
    Ok(())
}

/// Gives a step of connecting a deadline, so that a silent server cannot hang a start-up.
#[cfg(any(
    feature = "redis",
    feature = "postgres",
    feature = "sqlite",
    feature = "dynamodb"
))]
pub(super) async fn patiently<T>(
    step: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, StoreError> {
    const PATIENCE: std::time::Duration = std::time::Duration::from_secs(10);
    tokio::time::timeout(PATIENCE, step)
        .await
        .unwrap_or_else(|_| Err(StoreError::timed_out(PATIENCE)))
}
