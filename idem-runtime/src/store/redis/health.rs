//! What a Redis server's INFO says about keeping records. CONFIG is often blocked; INFO rarely is.

use crate::store::{Finding, Severity, Topic};

pub(super) fn findings(info: &str) -> [Finding; 3] {
    let field =
        |name: &str| info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).map(str::trim);
    let unreported =
        |topic, name: &str| Finding::new(topic, Severity::Warning, format!("INFO does not report {name}"));

    let version = field("redis_version").map_or_else(
        || unreported(Topic::Version, "the version, which must be 7.0 or later"),
        |version| match version.split('.').next().and_then(|major| major.parse::<u32>().ok()) {
            Some(..7) => Finding::new(
                Topic::Version,
                Severity::Error,
                format!("Redis {version} is too old: idem needs 7.0 or later"),
            ),
            _ => Finding::new(Topic::Version, Severity::Ok, format!("Redis {version}")),
        },
    );
    let eviction = match field("maxmemory_policy") {
        Some("noeviction") => Finding::new(Topic::Eviction, Severity::Ok, "maxmemory-policy is noeviction"),
        Some(policy) => Finding::new(
            Topic::Eviction,
            Severity::Warning,
            format!(
                "maxmemory-policy is {policy}, so a full Redis drops records and their requests can run twice: set it to noeviction"
            ),
        ),
        None => unreported(Topic::Eviction, "maxmemory-policy, which must be noeviction"),
    };
    let persistence = match field("aof_enabled") {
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
    };
    [version, eviction, persistence]
}

#[cfg(test)]
mod tests {
    use super::{Severity::*, *};

    #[test]
    fn an_old_or_reticent_server_is_reported() {
        let severities = |info| findings(info).map(|finding| finding.severity);
        assert_eq!(
            severities("redis_version:6.2.7\r\nmaxmemory_policy:noeviction\r\naof_enabled:1\r\n"),
            [Error, Ok, Ok]
        );
        assert_eq!(
            severities("redis_version:10.0.0\r\nmaxmemory_policy:volatile-lru\r\naof_enabled:0\r\n"),
            [Ok, Warning, Warning]
        );
        assert_eq!(severities(""), [Warning; 3]);
    }
}
