//! When a statement that failed is tried again.

use std::time::Duration;

use tokio::time::sleep;

use super::dialect::{SqlError, SqlFault, Tried};
use crate::{store::StoreError, task::Backoff};

/// Between tries at a row that somebody else has locked.
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// Runs a statement that no other call shares.
pub(super) async fn persist<T, F>(statement: impl Fn() -> F) -> Result<T, StoreError>
where
    F: Future<Output = Tried<T>>,
{
    let mut tries = Tries::default();
    loop {
        match statement().await {
            Ok(value) => return Ok(value),
            Err(failure) => tries.survive(failure).await?,
        }
    }
}

/// One call's tries so far. Every statement is safe to repeat, and the caller has the deadline.
#[derive(Default)]
pub(super) struct Tries {
    in_doubt: bool,
    backoff: Option<Backoff>,
}

impl Tries {
    /// Returns once it is time for another try.
    pub async fn survive(&mut self, failure: SqlError) -> Result<(), StoreError> {
        match failure.fault {
            // A longer pause would let later callers get the lock first.
            SqlFault::Busy => sleep(Duration::from_millis(1)).await,
            SqlFault::Locked => self.pause().await,
            SqlFault::Broken if !self.in_doubt => self.in_doubt = true,
            SqlFault::Broken | SqlFault::Refused | SqlFault::Unreachable => {
                return Err(failure.into_error(self.in_doubt));
            }
        }
        Ok(())
    }

    /// Pauses before another try at a locked row. The second try follows at once.
    pub async fn pause(&mut self) {
        match &mut self.backoff {
            Some(backoff) => backoff.pause().await,
            None => self.backoff = Some(Backoff::between(Duration::from_millis(1), LONGEST_PAUSE)),
        }
    }
}
