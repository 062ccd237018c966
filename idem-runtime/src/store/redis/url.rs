//! Redis URLs, with what the client does not know: Cluster, Sentinel, `replicas` and `eviction`.

use std::sync::Arc;

use percent_encoding::percent_decode_str;
use redis::{ConnectionInfo, IntoConnectionInfo};

use super::{
    dial::{Node, Replicas},
    health::Eviction,
    sentinel::Group,
};
use crate::store::ConnectError::{self, FeatureOff, InvalidUrl};

#[derive(Clone)]
pub(crate) enum Address {
    Single(ConnectionInfo),
    /// The first seed, and the others.
    Cluster(ConnectionInfo, Vec<ConnectionInfo>),
    Sentinel(Group),
}

impl Address {
    /// The first of its hosts that is no IP address.
    pub(super) fn name(&self) -> Option<Arc<str>> {
        let (first, others) = match self {
            Self::Single(info) => (Some(info), &[][..]),
            Self::Cluster(first, others) => (Some(first), &others[..]),
            Self::Sentinel(group) => (None, &group.sentinels[..]),
        };
        let mut nodes = first.into_iter().chain(others).filter_map(Node::of);
        nodes
            .find(|node| node.address().is_none())
            .map(|node| node.host.into())
    }
}

/// What keeps Redis from forgetting a key. Only a URL that names one gives it up.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) struct Safeguards {
    pub replicas: Replicas,
    pub eviction: Eviction,
}

pub(crate) fn parse(url: &str) -> Result<(Address, Safeguards), ConnectError> {
    let (scheme, rest) = url
        .split_once("://")
        .ok_or(InvalidUrl("`://` must follow the scheme"))?;
    let (scheme, topology) = scheme.split_once('+').unwrap_or((scheme, ""));
    let scheme = match scheme {
        "rediss" | "valkeys" if !cfg!(feature = "tls") => return Err(FeatureOff("tls")),
        "rediss" | "valkeys" => "rediss",
        "redis" | "valkey" => "redis",
        _ => return Err(ConnectError::UnknownScheme),
    };
    let (authority, tail) = cut(rest, &['/', '?', '#']);
    // Otherwise a piece of the password would be taken for a host, and show in an error.
    if tail.contains('@') {
        return Err(InvalidUrl("percent-encode any of `/?#@` in a password"));
    }
    let (credentials, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let (tail, fragment) = cut(tail, &['#']);
    // There they would be ignored in silence.
    if fragment.contains("replicas") || fragment.contains("eviction") {
        return Err(InvalidUrl(
            "`?replicas=N` and `?eviction=allow` go before the `#`",
        ));
    }
    let (path, query) = cut(tail, &['?']);
    let options = Options::parse(query.get(1..).unwrap_or_default())?;

    let node = |credentials: &str, host: &str, tail: &str| {
        let info = format!("{scheme}://{credentials}{host}{tail}{fragment}").into_connection_info();
        info.map_err(|_| {
            InvalidUrl(
                "expected `user:password@host:port/database`, where all but the host is optional",
            )
        })
    };
    let address = match topology {
        "" if hosts.contains(',') => {
            return Err(InvalidUrl(
                "several hosts need redis+cluster:// or redis+sentinel://",
            ));
        }
        "" => Address::Single(node(credentials, hosts, tail)?),
        "cluster" => {
            let mut seeds = hosts.split(',').map(|host| node(credentials, host, tail));
            let first = seeds
                .next()
                .ok_or(InvalidUrl("a host must follow the scheme"))??;
            Address::Cluster(first, seeds.collect::<Result<_, _>>()?)
        }
        "sentinel" => {
            let (name, database) = cut(path.strip_prefix('/').unwrap_or_default(), &['/']);
            if name.is_empty() {
                return Err(InvalidUrl(
                    "the primary's name must follow the sentinels, as in `host:26379/name`",
                ));
            }
            if options.has_unknown {
                return Err(InvalidUrl(
                    "a Sentinel URL takes only `replicas`, `eviction`, `sentinel_username` and `sentinel_password`",
                ));
            }
            let sentinel = |host: &str| {
                let port = if host.ends_with(']') || !host.contains(':') {
                    ":26379"
                } else {
                    ""
                };
                Ok(options.with_sentinel_credentials(node("", &format!("{host}{port}"), "")?))
            };
            Address::Sentinel(Group {
                sentinels: hosts
                    .split(',')
                    .map(sentinel)
                    .collect::<Result<_, ConnectError>>()?,
                name: decode(name)?,
                settings: node(credentials, "primary", database)?,
            })
        }
        _ => return Err(ConnectError::UnknownScheme),
    };
    // Not an error, since hosts add parameters of their own for other languages' clients.
    if options.has_unknown {
        tracing::warn!(
            "the Redis URL has a parameter that idem ignores: it knows `replicas`, `eviction` and `protocol`"
        );
    }
    let replicas = options.replicas.map_or(Replicas::Online, Replicas::Exactly);
    Ok((
        address,
        Safeguards {
            replicas,
            eviction: options.eviction,
        },
    ))
}

/// What comes before the first of `marks`, and the rest.
fn cut<'a>(text: &'a str, marks: &[char]) -> (&'a str, &'a str) {
    text.split_at(text.find(marks).unwrap_or(text.len()))
}

#[derive(Default)]
struct Options {
    replicas: Option<u16>,
    eviction: Eviction,
    sentinel_username: Option<String>,
    sentinel_password: Option<String>,
    has_unknown: bool,
}

impl Options {
    fn parse(query: &str) -> Result<Self, ConnectError> {
        let mut options = Self::default();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=').unwrap_or((pair, "")) {
                ("replicas", _) if options.replicas.is_some() => {
                    return Err(InvalidUrl("`replicas` is given twice"));
                }
                ("replicas", count) => {
                    let malformed =
                        |_| InvalidUrl("`replicas` takes a whole number, as in `?replicas=1`");
                    options.replicas = Some(count.parse().map_err(malformed)?);
                }
                ("eviction", "allow") => options.eviction = Eviction::Allow,
                ("eviction", _) => {
                    return Err(InvalidUrl(
                        "`eviction` takes only `allow`, as in `?eviction=allow`",
                    ));
                }
                ("sentinel_username", name) => options.sentinel_username = Some(decode(name)?),
                ("sentinel_password", password) => {
                    options.sentinel_password = Some(decode(password)?);
                }
                // The client reads this one.
                ("protocol", _) => {}
                _ => options.has_unknown = true,
            }
        }
        Ok(options)
    }

    fn with_sentinel_credentials(&self, info: ConnectionInfo) -> ConnectionInfo {
        let mut settings = info.redis_settings().clone();
        if let Some(name) = &self.sentinel_username {
            settings = settings.set_username(name);
        }
        if let Some(password) = &self.sentinel_password {
            settings = settings.set_password(password);
        }
        info.set_redis_settings(settings)
    }
}

fn decode(text: &str) -> Result<String, ConnectError> {
    Ok(percent_decode_str(text)
        .decode_utf8()
        .map_err(|_| InvalidUrl("a percent-escape is not UTF-8"))?
        .into())
}

#[cfg(test)]
mod tests {
    use redis::ConnectionAddr;

    use super::*;

    #[test]
    fn credentials_reach_every_cluster_node() {
        let Ok((Address::Cluster(first, others), _)) =
            parse("redis+cluster://app:p%40ss@a:1,[::1]:2")
        else {
            panic!()
        };
        let seen = [&first, &others[0]]
            .map(|node| (node.addr().clone(), node.redis_settings().password()));
        let tcp = |host: &str, port| (ConnectionAddr::Tcp(host.into(), port), Some("p@ss"));
        assert_eq!(seen, [tcp("a", 1), tcp("::1", 2)]);
    }

    #[test]
    fn sentinels_have_credentials_of_their_own() {
        let url = "redis+sentinel://:data@a,b:2/my%20shop/3?sentinel_password=watch";
        let Ok((
            Address::Sentinel(Group {
                sentinels,
                name,
                settings,
            }),
            _,
        )) = parse(url)
        else {
            panic!()
        };
        assert_eq!((&*name, settings.redis_settings().db()), ("my shop", 3));
        assert_eq!(settings.redis_settings().password(), Some("data"));
        assert_eq!(sentinels[0].addr().to_string(), "a:26379");
        assert_eq!(sentinels[1].redis_settings().password(), Some("watch"));
    }

    #[test]
    fn any_url_takes_replicas() {
        for url in [
            "redis://a?replicas=2",
            "valkey://a/3?protocol=resp3&replicas=2",
            "valkey+cluster://a,b/?replicas=2",
            "valkey+sentinel://a/name?replicas=2&sentinel_password=watch",
        ] {
            assert!(
                matches!(
                    parse(url),
                    Ok((
                        _,
                        Safeguards {
                            replicas: Replicas::Exactly(2),
                            ..
                        }
                    ))
                ),
                "{url}"
            );
        }
    }

    #[test]
    fn a_malformed_url_is_refused_without_being_repeated() {
        for url in [
            "redis:hunter2",
            "redis://:hunter2@a:port",
            "redis://a:1/hunter2@b",
            "redis://:hunter2@a,b",
            "redis://a?replicas=hunter2",
            "redis://a?replicas=-1",
            "redis://a?replicas",
            "redis://a?eviction=hunter2",
            "redis://a#insecure?eviction=allow",
            "redis://a?replicas=1&replicas=0",
            "redis://a#insecure?replicas=1",
            "redis+cluster://:hunter2@a,",
            "redis+sentinel://:hunter2@a",
            "redis+sentinel://a/name?password=hunter2",
        ] {
            let Err(error @ InvalidUrl(_)) = parse(url) else {
                panic!("{url}")
            };
            assert!(!format!("{error} {error:?}").contains("hunter2"));
        }
    }
}
