//! Redis URLs, with the two forms that the client does not know: Cluster and Sentinel.

use percent_encoding::percent_decode_str;
use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo};

use crate::store::ConnectError::{self, FeatureOff, InvalidUrl};

pub(crate) enum Address {
    Single(ConnectionInfo),
    Cluster(Vec<ConnectionInfo>),
    /// `primary` has everything but the host and port, which the sentinels give.
    Sentinel {
        sentinels: Vec<ConnectionInfo>,
        name: String,
        primary: ConnectionInfo,
    },
}

pub(crate) fn parse(url: &str) -> Result<Address, ConnectError> {
    let (scheme, rest) = url.split_once("://").ok_or(InvalidUrl("`://` must follow the scheme"))?;
    let (scheme, topology) = scheme.split_once('+').unwrap_or((scheme, ""));
    match scheme {
        "rediss" if !cfg!(feature = "tls") => return Err(FeatureOff("tls")),
        "redis" | "rediss" => {}
        _ => return Err(ConnectError::UnknownScheme),
    }
    let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    // Otherwise a piece of the password would be taken for a host, and show in an error.
    if tail.contains('@') {
        return Err(InvalidUrl("percent-encode any of `/?#@` in a password"));
    }
    let (credentials, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let node = |credentials: &str, host: &str, tail: &str| {
        let info = format!("{scheme}://{credentials}{host}{tail}").into_connection_info();
        info.map_err(|_| {
            InvalidUrl("expected `user:password@host:port/database`, where all but the host is optional")
        })
    };

    match topology {
        "" if hosts.contains(',') => {
            Err(InvalidUrl("several hosts need redis+cluster:// or redis+sentinel://"))
        }
        "" => node(credentials, hosts, tail).map(Address::Single),
        "cluster" => hosts
            .split(',')
            .map(|host| node(credentials, host, tail))
            .collect::<Result<_, _>>()
            .map(Address::Cluster),
        "sentinel" => {
            let (path, query) = tail.split_once('?').unwrap_or((tail, ""));
            let path = path.strip_prefix('/').unwrap_or_default();
            let (name, database) = path.split_at(path.find('/').unwrap_or(path.len()));
            if name.is_empty() {
                return Err(InvalidUrl(
                    "the primary's name must follow the sentinels, as in `host:26379/name`",
                ));
            }
            let sentinel = |host: &str| {
                let port = if host.ends_with(']') || !host.contains(':') { ":26379" } else { "" };
                with_sentinel_credentials(node("", &format!("{host}{port}"), "")?, query)
            };
            Ok(Address::Sentinel {
                sentinels: hosts.split(',').map(sentinel).collect::<Result<_, _>>()?,
                name: decode(name)?,
                primary: node(credentials, "primary", database)?,
            })
        }
        _ => Err(ConnectError::UnknownScheme),
    }
}

fn with_sentinel_credentials(info: ConnectionInfo, query: &str) -> Result<ConnectionInfo, ConnectError> {
    let mut settings = info.redis_settings().clone();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        settings = match pair.split_once('=') {
            Some(("sentinel_username", name)) => settings.set_username(decode(name)?),
            Some(("sentinel_password", password)) => settings.set_password(decode(password)?),
            _ => {
                return Err(InvalidUrl(
                    "a Sentinel URL takes only `sentinel_username` and `sentinel_password`",
                ));
            }
        };
    }
    Ok(info.set_redis_settings(settings))
}

fn decode(text: &str) -> Result<String, ConnectError> {
    Ok(percent_decode_str(text)
        .decode_utf8()
        .map_err(|_| InvalidUrl("a percent-escape is not UTF-8"))?
        .into())
}

/// The same credentials, database and TLS settings, at another host and port.
pub(super) fn moved(info: &ConnectionInfo, to: (String, u16)) -> ConnectionInfo {
    let mut address = info.addr().clone();
    if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } = &mut address {
        (*host, *port) = to;
    }
    info.clone().set_addr(address)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_reach_every_cluster_node() {
        let Ok(Address::Cluster(nodes)) = parse("redis+cluster://app:p%40ss@a:1,[::1]:2") else { panic!() };
        let seen: Vec<_> =
            nodes.iter().map(|node| (node.addr().clone(), node.redis_settings().password())).collect();
        let tcp = |host: &str, port| (ConnectionAddr::Tcp(host.into(), port), Some("p@ss"));
        assert_eq!(seen, [tcp("a", 1), tcp("::1", 2)]);
    }

    #[test]
    fn sentinels_have_credentials_of_their_own() {
        let url = "redis+sentinel://:data@a,b:2/my%20shop/3?sentinel_password=watch";
        let Ok(Address::Sentinel { sentinels, name, primary }) = parse(url) else { panic!() };
        assert_eq!((&*name, primary.redis_settings().db()), ("my shop", 3));
        assert_eq!(primary.redis_settings().password(), Some("data"));
        assert_eq!(sentinels[0].addr().to_string(), "a:26379");
        assert_eq!(sentinels[1].redis_settings().password(), Some("watch"));
    }

    #[test]
    fn a_malformed_url_is_refused_without_being_repeated() {
        for url in [
            "redis:hunter2",
            "redis://:hunter2@a:port",
            "redis://a:1/hunter2@b",
            "redis://:hunter2@a,b",
            "redis+cluster://:hunter2@a,",
            "redis+sentinel://:hunter2@a",
            "redis+sentinel://a/name?password=hunter2",
        ] {
            let Err(error @ InvalidUrl(_)) = parse(url) else { panic!("{url}") };
            assert!(!format!("{error} {error:?}").contains("hunter2"));
        }
    }
}
