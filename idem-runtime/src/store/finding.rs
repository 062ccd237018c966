//! What a store says about its own setup.

/// One result of [`Store::check`](super::Store::check).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// What was looked at.
    pub topic: Topic,
    /// Whether it needs attention.
    pub severity: Severity,
    /// What was found and, if it needs attention, what to do.
    pub message: String,
}

/// What a [`Finding`] is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Topic {
    /// Whether the store answers.
    Reachability,
    /// The server's version.
    Version,
    /// Whether the store may drop live records.
    Eviction,
    /// Whether acknowledged writes survive a restart.
    Persistence,
    /// The table that the store needs.
    Schema,
    /// What the store's user, or anybody else, is allowed to do.
    Rights,
    /// Whether enough replicas confirm a write.
    Replication,
    /// Whether expired records are deleted.
    Expiry,
    /// Whether this machine's clock is right, for a store that has none of its own.
    Clock,
    /// Whether another region can give the same key to another attempt.
    Regions,
}

/// How much a [`Finding`] matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Severity {
    /// As it should be.
    Ok,
    /// It works, but records could be lost.
    Warning,
    /// It does not work.
    Error,
}

impl Finding {
    /// A finding about `topic`.
    pub fn new(topic: Topic, severity: Severity, message: impl Into<String>) -> Self {
        Self {
            topic,
            severity,
            message: message.into(),
        }
    }
}
