//! Pauses between the tries of something that keeps failing.

use std::time::Duration;

/// Each pause is about twice the last, up to a limit. Jitter keeps processes from retrying in step.
pub(crate) struct Backoff {
    next: Duration,
    limit: Duration,
}

impl Backoff {
    pub fn between(first: Duration, limit: Duration) -> Self {
        Self { next: first, limit }
    }

    pub fn up_to(limit: Duration) -> Self {
        Self::between(Duration::from_millis(10), limit)
    }

    pub fn next_pause(&mut self) -> Duration {
        let pause = self.next.mul_f64(rand::random_range(0.5..=1.0));
        self.next = self.limit.min(self.next * 2);
        pause
    }

    pub async fn pause(&mut self) {
        tokio::time::sleep(self.next_pause()).await;
    }
}
