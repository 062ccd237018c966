//! Which node of a Cluster has which keys.

use std::{net::IpAddr, ops::RangeInclusive};

use redis::{RedisError, Value};

use crate::store::redis::{call::To, dial::Node};

const SLOTS: u16 = 16384;

impl To<'_> {
    /// None of our keys has a hash tag.
    pub fn slot(self) -> u16 {
        match self {
            Self::Key(key) => crc16::State::<crc16::XMODEM>::calculate(key) % SLOTS,
            Self::Slot(slot) => slot,
        }
    }
}

/// One node's answer to CLUSTER SLOTS.
#[derive(Debug, Clone, Default)]
pub(in crate::store::redis) struct Slots {
    /// In order, each with its primary.
    ranges: Vec<(RangeInclusive<u16>, Node)>,
    replicas: Vec<Node>,
}

impl Slots {
    /// `asked` is the host that answered. What cannot be read counts as unassigned.
    pub fn parse(reply: &Value, asked: &str) -> Self {
        let mut slots = Self::default();
        for range in reply.as_sequence().unwrap_or_default() {
            let Some([Value::Int(first), Value::Int(last), primary, replicas @ ..]) =
                range.as_sequence()
            else {
                continue;
            };
            if let (Ok(first), Ok(last), Some(primary)) = (
                u16::try_from(*first),
                u16::try_from(*last),
                node(primary, asked),
            ) && first <= last
                && last < SLOTS
            {
                slots.ranges.push((first..=last, primary));
                slots
                    .replicas
                    .extend(replicas.iter().filter_map(|replica| node(replica, asked)));
            }
        }
        slots.ranges.sort_by_key(|(range, _)| *range.start());
        slots
    }

    pub fn primary(&self, slot: u16) -> Option<&Node> {
        let (range, node) = self.ranges.get(
            self.ranges
                .partition_point(|(range, _)| *range.end() < slot),
        )?;
        range.contains(&slot).then_some(node)
    }

    /// Each primary once, with its lowest slot, in the order of those slots.
    pub fn primaries(&self) -> impl Iterator<Item = (u16, &Node)> {
        let mut seen = foldhash::HashSet::default();
        self.ranges
            .iter()
            .filter(move |(_, node)| seen.insert(node))
            .map(|(range, node)| (*range.start(), node))
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.ranges
            .iter()
            .map(|(_, node)| node)
            .chain(&self.replicas)
    }

    pub fn has_replicas(&self) -> bool {
        !self.replicas.is_empty()
    }

    pub fn unassigned(&self) -> usize {
        usize::from(SLOTS).saturating_sub(self.ranges.iter().map(|(range, _)| range.len()).sum())
    }
}

fn node(value: &Value, asked: &str) -> Option<Node> {
    let [host, Value::Int(port), ..] = value.as_sequence()? else {
        return None;
    };
    let host = match host {
        Value::BulkString(host) => str::from_utf8(host).ok()?,
        Value::Nil => "",
        _ => return None,
    };
    named(host, u16::try_from(*port).ok()?, asked)
}

/// Where a MOVED or an ASK from the host `asked` points.
pub(super) fn redirect(error: &RedisError, asked: &str) -> Option<Node> {
    let (host, port) = error.redirect_node()?.0.rsplit_once(':')?;
    named(
        host.trim_start_matches('[').trim_end_matches(']'),
        port.parse().ok()?,
        asked,
    )
}

/// No host, or a wildcard, means the one that was asked, and `?` one that is not known.
fn named(host: &str, port: u16, asked: &str) -> Option<Node> {
    let unnamed = host.is_empty() || host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified());
    (host != "?").then(|| Node {
        host: if unnamed { asked } else { host }.to_owned(),
        port,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_keys_slot_is_the_one_in_the_clusters_specification() {
        assert_eq!(To::Key(b"123456789").slot(), 0x31c3);
    }

    #[test]
    fn a_reply_is_read_as_far_as_it_makes_sense() {
        let range = |first, last, host: Value, port| {
            Value::Array(vec![
                Value::Int(first),
                Value::Int(last),
                Value::Array(vec![host, Value::Int(port)]),
            ])
        };
        let host = |name: &str| Value::BulkString(name.into());
        let reply = Value::Array(vec![
            range(200, 299, host("a"), 1),
            range(0, 99, host("a"), 1),
            range(100, 149, Value::Nil, 2),
            range(150, 154, host(""), 3),
            range(155, 159, host("0.0.0.0"), 3),
            range(160, 199, host("?"), 4),
            range(300, 70_000, host("b"), 5),
            range(400, 499, host("b"), -1),
            Value::Okay,
        ]);
        let slots = Slots::parse(&reply, "asked");
        let primaries: Vec<_> = slots
            .primaries()
            .map(|(slot, node)| format!("{slot} {node}"))
            .collect();
        assert_eq!(primaries, ["0 a:1", "100 asked:2", "150 asked:3"]);
        let ports =
            [0, 99, 100, 160, 299, 300].map(|slot| slots.primary(slot).map(|node| node.port));
        assert_eq!(ports, [Some(1), Some(1), Some(2), None, Some(1), None]);
        assert_eq!(slots.unassigned(), 16384 - 260);
    }
}
