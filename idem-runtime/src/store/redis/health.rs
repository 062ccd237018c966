//! What a Redis server's INFO says about keeping records. CONFIG is often blocked; INFO rarely is.

use redis::{FromRedisValue, Value};

use crate::store::{Finding, Severity, Topic};

/// It asks for no replica, and so returns at once.
pub(super) const TRY_WAIT: [&[u8]; 3] = [b"WAIT", b"0", b"1"];
pub(super) const NO_WAIT: &str = "this Redis does not allow WAIT, so a failover can lose a claim and its request can then run twice: allow it or, to accept that, add `?replicas=0` to the URL";

/// Whether to use a server that may evict records.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) enum Eviction {
    #[default]
    Refuse,
    Allow,
}

/// Empty if the server refused the command.
pub(super) struct Info(pub String);

impl Info {
    /// `None` for a refusal.
    pub fn of(reply: Value) -> Option<Self> {
        String::from_redis_value(reply).ok().map(Self)
    }

    pub fn is_replica(&self) -> bool {
        self.field("role") == Some("slave")
    }

    fn field(&self, name: &str) -> Option<&str> {
        self.0
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
            .map(str::trim)
    }

    fn is_sentinel(&self) -> bool {
        self.field("redis_mode").or(self.field("server_mode")) == Some("sentinel")
    }

    pub fn may_be_in_a_cluster(&self) -> bool {
        self.field("cluster_enabled") != Some("0") && !self.is_sentinel()
    }

    pub fn online_replicas(&self) -> u16 {
        let online = self
            .0
            .lines()
            .filter(|line| line.starts_with("slave") && line.contains(",state=online,"));
        online.count().try_into().unwrap_or(u16::MAX)
    }

    pub fn findings(&self, eviction: Eviction) -> Vec<Finding> {
        if self.is_sentinel() {
            let message =
                "this is a sentinel, which holds no keys: write redis+sentinel://host:port/name";
            return vec![Finding::new(Topic::Reachability, Severity::Error, message)];
        }
        vec![self.version(), self.eviction(eviction), self.persistence()]
    }

    fn version(&self) -> Finding {
        let found = |severity, message| Finding::new(Topic::Version, severity, message);
        let major = |version: &str| version.split('.').next()?.parse::<u32>().ok();
        match (self.field("valkey_version"), self.field("redis_version")) {
            (Some(version), _) => found(Severity::Ok, format!("Valkey {version}")),
            (_, Some(version)) if matches!(major(version), Some(..7)) => found(
                Severity::Error,
                format!("Redis {version} is too old: idem needs 7.0 or later"),
            ),
            (_, Some(version)) => found(Severity::Ok, format!("Redis {version}")),
            _ => unreported(Topic::Version, "the version, which must be 7.0 or later"),
        }
    }

    fn eviction(&self, eviction: Eviction) -> Finding {
        let (severity, message) = match (self.field("maxmemory_policy"), eviction) {
            (None, _) => {
                return unreported(
                    Topic::Eviction,
                    "maxmemory-policy, which must be noeviction",
                );
            }
            (Some("noeviction"), _) => (Severity::Ok, "maxmemory-policy is noeviction".into()),
            (Some(policy), _) if self.field("maxmemory") == Some("0") => (
                Severity::Warning,
                format!(
                    "maxmemory-policy is {policy}, so Redis will drop records once it is given a maxmemory: set it to noeviction"
                ),
            ),
            (Some(policy), Eviction::Allow) => (
                Severity::Warning,
                format!(
                    "maxmemory-policy is {policy}, so a full Redis drops records and their requests can run twice: set it to noeviction"
                ),
            ),
            (Some(policy), Eviction::Refuse) => (
                Severity::Error,
                format!(
                    "maxmemory-policy is {policy}, so a full Redis would drop records and their requests could run twice: set it to noeviction or, to accept that, add `?eviction=allow` to the URL"
                ),
            ),
        };
        Finding::new(Topic::Eviction, severity, message)
    }

    fn persistence(&self) -> Finding {
        match self.field("aof_enabled") {
            Some("1") => Finding::new(
                Topic::Persistence,
                Severity::Ok,
                "appendonly is on; a power cut loses nothing only with appendfsync always",
            ),
            Some(_) => Finding::new(
                Topic::Persistence,
                Severity::Warning,
                "appendonly is off, so a restart forgets recent keys: turn it on",
            ),
            None => unreported(Topic::Persistence, "whether appendonly is on"),
        }
    }
}

fn unreported(topic: Topic, name: &str) -> Finding {
    Finding::new(
        topic,
        Severity::Warning,
        format!("INFO does not report {name}"),
    )
}

#[cfg(test)]
mod tests {
    use super::{Severity::*, *};

    #[test]
    fn an_old_or_reticent_server_is_reported() {
        let severities = |info: &str| {
            Info(info.into())
                .findings(Eviction::Refuse)
                .into_iter()
                .map(|finding| finding.severity)
                .collect::<Vec<_>>()
        };
        assert_eq!(
            severities("redis_version:6.2.7\r\nmaxmemory_policy:noeviction\r\naof_enabled:1\r\n"),
            [Error, Ok, Ok]
        );
        assert_eq!(
            severities(
                "redis_version:10.0.0\r\nmaxmemory_policy:volatile-lru\r\naof_enabled:0\r\n"
            ),
            [Ok, Error, Warning]
        );
        assert_eq!(severities(""), [Warning; 3]);
    }
}
