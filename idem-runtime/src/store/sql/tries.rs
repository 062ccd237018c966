//! When a statement that failed is tried again.

use std::time::Duration;

use tokio::time::sleep;

use super::dialect::{Fault, SqlError, Tried};
use crate::store::StoreError;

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
    pause: Duration,
}

impl Tries {
    /// Returns once it is time for another try.
    pub async fn survive(&mut self, failure: SqlError) -> Result<(), StoreError> {
        match failure.fault {
            // Without backing off, or those who came later would get there first.
            Fault::Busy => sleep(Duration::from_millis(1)).await,
            Fault::Locked => self.pause().await,
            Fault::Broken if !self.in_doubt => self.in_doubt = true,
            Fault::Broken | Fault::Refused | Fault::Unreachable => {
                return Err(failure.into_error(self.in_doubt));
            }
        }
        Ok(())
    }

    /// The first is no pause at all.
    pub async fn pause(&mut self) {
        if !self.pause.is_zero() {
            sleep(self.pause.mul_f64(rand::random_range(0.5..=1.0))).await;
        }
        self.pause = (self.pause * 2).clamp(Duration::from_millis(1), LONGEST_PAUSE);
    }
}
