//! A time on two clocks, since the monotonic one stands still while a machine is suspended.

use std::time::{Duration, SystemTime};

use tokio::time::Instant;

#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub instant: Instant,
    wall: SystemTime,
}

impl Moment {
    pub fn now() -> Self {
        Self {
            instant: Instant::now(),
            wall: SystemTime::now(),
        }
    }

    /// By whichever clock has gone further.
    pub fn elapsed(self) -> Duration {
        self.instant
            .elapsed()
            .max(self.wall.elapsed().unwrap_or_default())
    }

    pub fn since_epoch(self) -> Duration {
        self.wall
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default()
    }
}
