//! Every metric, and the event that ends each request. `docs/operations.md` lists them.
//!
//! Nothing here is given a body, a scope or a key, and every label is from a fixed set or is a
//! route's pattern.

#![cfg_attr(not(feature = "metrics"), allow(unused_variables, clippy::unused_self))]

use crate::{Code, RecordId, store::StoreError};

/// How a request or a job ended.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Answer {
    Ran,
    Failed,
    Unknown,
    Replayed,
    Unguarded,
    Rejected(Code),
}

impl Answer {
    fn label(self) -> &'static str {
        match self {
            Self::Ran => "ran",
            Self::Failed => "failed",
            Self::Unknown => "unknown",
            Self::Replayed => "replayed",
            Self::Unguarded => "unguarded",
            Self::Rejected(code) => code.as_str(),
        }
    }
}

pub(crate) fn answered(route: &str, answer: Answer, id: Option<RecordId>) {
    let (outcome, record_id) = (answer.label(), id.map(tracing::field::display));
    if matches!(answer, Answer::Unknown | Answer::Rejected(Code::OutcomeUnknown)) {
        tracing::warn!(outcome, record_id, "idempotent request");
    } else {
        tracing::info!(outcome, record_id, "idempotent request");
    }
    #[cfg(feature = "metrics")]
    metrics::counter!("idem_requests_total", "route" => route.to_owned(), "outcome" => outcome).increment(1);
}

pub(crate) fn lease_lost(id: RecordId) {
    tracing::warn!(record_id = %id, "lost the lease: the record was taken over, or is gone");
    #[cfg(feature = "metrics")]
    metrics::counter!("idem_lost_leases_total").increment(1);
}

/// Times one call to the store.
pub(crate) struct StoreCall {
    #[cfg(feature = "metrics")]
    started: (&'static str, std::time::Instant),
}

impl StoreCall {
    pub fn start(operation: &'static str) -> Self {
        Self {
            #[cfg(feature = "metrics")]
            started: (operation, std::time::Instant::now()),
        }
    }

    pub fn finish(self, error: Option<&StoreError>) {
        #[cfg(feature = "metrics")]
        {
            let (operation, at) = self.started;
            metrics::histogram!("idem_store_duration_seconds", "operation" => operation).record(at.elapsed());
            if let Some(error) = error {
                metrics::counter!("idem_store_errors_total", "operation" => operation, "kind" => error.label())
                    .increment(1);
            }
        }
    }
}

/// Adds one to a gauge for as long as it lives.
pub(crate) struct Counted {
    #[cfg(feature = "metrics")]
    gauge: metrics::Gauge,
}

impl Counted {
    pub fn detached_handler() -> Self {
        Self::new("idem_detached_handlers")
    }

    pub fn pending_write() -> Self {
        Self::new("idem_pending_writes")
    }

    fn new(name: &'static str) -> Self {
        Self {
            #[cfg(feature = "metrics")]
            gauge: {
                let gauge = metrics::gauge!(name);
                gauge.increment(1);
                gauge
            },
        }
    }
}

#[cfg(feature = "metrics")]
impl Drop for Counted {
    fn drop(&mut self) {
        self.gauge.decrement(1);
    }
}
