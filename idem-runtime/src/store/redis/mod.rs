//! The Redis store: one string for each record.

mod batch;
mod dial;
mod health;
mod link;
mod sentinel;
pub(crate) mod url;

use std::{
    collections::BTreeMap,
    fmt,
    sync::{Arc, LazyLock},
    time::Duration,
};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use futures_util::future::try_join_all;
use redis::{Cmd, ErrorKind, FromRedisValue, ServerErrorKind, Value};

use self::{
    dial::Target,
    link::{Failure, Link},
    url::Address,
};
use super::{
    ConnectError, Cursor, Finding, Page, Record, Revision, Severity, Store, StoreError, Stored, Topic,
};
use crate::{RecordId, policy::millis, record::Token, wire::Reader};

const KEY_PREFIX: &[u8] = b"idem:";

/// `allow-oom` lets a running attempt finish on a server that is refusing new keys. The offsets are
/// strings because Redis formats a Lua number as a float, which is a seventh of this script's time.
static REPLACE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "#!lua flags=allow-oom
if redis.call('GETRANGE', KEYS[1], '1', '12') ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])
return 1",
    )
});

static READ: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "#!lua flags=no-writes
return {redis.call('GET', KEYS[1]), redis.call('PTTL', KEYS[1])}",
    )
});

/// Keeps records in Redis 7.0 or later, or Valkey: one server, a Cluster, or behind Sentinel.
///
/// It keeps one connection to each server, and replaces it when it breaks. Clones share them.
#[derive(Clone)]
pub struct RedisStore(Arc<Link>);

impl RedisStore {
    /// Connects to one of the Redis URLs that [`Idempotency::connect`](crate::Idempotency::connect)
    /// lists, and logs a warning if the server may evict records.
    ///
    /// # Errors
    ///
    /// If the URL is malformed, or the server is away, too old, or refuses this user the commands.
    pub async fn connect(url: &str) -> Result<Self, ConnectError> {
        Self::at(url::parse(url)?).await
    }

    /// Connects with the address, credentials and certificates of the application's own client.
    ///
    /// # Errors
    ///
    /// As for [`connect`](Self::connect).
    pub async fn from_client(client: &redis::Client) -> Result<Self, ConnectError> {
        Self::at(Address::Single(client.get_connection_info().clone())).await
    }

    /// Connects through the application's own Cluster client, which must not read from replicas.
    ///
    /// # Errors
    ///
    /// As for [`connect`](Self::connect).
    pub async fn from_cluster_client(client: &redis::cluster::ClusterClient) -> Result<Self, ConnectError> {
        Self::open(Target::Cluster(client.clone())).await
    }

    async fn at(address: Address) -> Result<Self, ConnectError> {
        Self::open(Target::new(address).map_err(StoreError::not_applied)?).await
    }

    async fn open(target: Target) -> Result<Self, ConnectError> {
        let store = Self(Link::new(target));
        super::connect::vet(&store).await?;
        Ok(store)
    }

    async fn eval<T: FromRedisValue>(
        &self,
        script: &Script,
        id: RecordId,
        args: &[&[u8]],
    ) -> Result<T, Failure> {
        let (key, Script { source, hash }) = (key(id), script);
        let command = |name: &[u8], script: &str| command(&[name, script.as_bytes(), b"1", &key], args);
        match self.0.call(|| command(b"EVALSHA", hash), None).await {
            // EVAL goes to the key's node alone, where SCRIPT LOAD would need every node to be up.
            Err(first) if first.error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                let result = Box::pin(self.0.call(|| command(b"EVAL", source), None)).await;
                result.map_err(|second| Failure { in_doubt: first.in_doubt || second.in_doubt, ..second })
            }
            result => result,
        }
    }

    /// One slot of each primary, in order. A single server has `None`.
    async fn primaries(&self) -> Result<Vec<Option<u16>>, StoreError> {
        if !self.0.is_cluster() {
            return Ok(vec![None]);
        }
        let ranges: Vec<Vec<Value>> = self.0.call(|| command(&[b"CLUSTER", b"SLOTS"], &[]), Some(0)).await?;
        let mut lowest = BTreeMap::new();
        for range in ranges {
            let [Value::Int(first), _, Value::Array(primary), ..] = &range[..] else { continue };
            let (Ok(first), Some(Value::BulkString(node))) = (u16::try_from(*first), primary.get(2)) else {
                continue;
            };
            lowest.entry(node.clone()).and_modify(|slot: &mut u16| *slot = first.min(*slot)).or_insert(first);
        }
        let mut slots: Vec<_> = lowest.into_values().map(Some).collect();
        slots.sort_unstable();
        Ok(slots)
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore").finish_non_exhaustive()
    }
}

impl Store for RedisStore {
    async fn insert(
        &self,
        id: RecordId,
        record: &Record,
        life: Duration,
    ) -> Result<Option<Record>, StoreError> {
        let (key, mut digits) = (key(id), itoa::Buffer::new());
        let life = digits.format(millis(life)).as_bytes();
        let set = || command(&[b"SET", &key, record.as_bytes(), b"NX", b"GET", b"PX", life], &[]);
        let found: Option<Vec<u8>> = match self.0.call(set, None).await {
            // A full server refuses SET before it looks at the key, and a replay needs no room.
            Err(full) if full.error.code() == Some("OOM") => {
                let found = Box::pin(self.read(id)).await.map_err(StoreError::new)?;
                return found.map(|found| Some(found.record)).ok_or_else(StoreError::full);
            }
            found => found?,
        };
        Ok(found.map(|bytes| Record::from_bytes(&bytes)))
    }

    async fn replace(
        &self,
        id: RecordId,
        expected: Revision,
        record: &Record,
        life: Duration,
    ) -> Result<bool, StoreError> {
        let mut digits = itoa::Buffer::new();
        let args = [&expected.to_bytes(), record.as_bytes(), digits.format(millis(life)).as_bytes()];
        Ok(self.eval(&REPLACE, id, &args).await?)
    }

    async fn read(&self, id: RecordId) -> Result<Option<Stored>, StoreError> {
        let (bytes, left): (Option<Vec<u8>>, i64) = self.eval(&READ, id, &[]).await?;
        // A record that somebody has made permanent has -1, and its lease counts as lapsed.
        let remaining = Duration::from_millis(left.try_into().unwrap_or(0));
        Ok(bytes.map(|bytes| Stored::new(Record::from_bytes(&bytes), remaining)))
    }

    async fn scan(&self, from: Option<Cursor>) -> Result<Page, StoreError> {
        let mut reader = Reader(from.as_ref().map_or(&[], Cursor::as_bytes));
        let slot = Some(reader.array().map_or(0, u16::from_be_bytes));
        let position = reader.array().map_or(0, u64::from_be_bytes);

        let mut scan = redis::cmd("SCAN");
        scan.arg(position).arg("MATCH").arg([KEY_PREFIX, b"*"].concat()).arg("COUNT").arg(500);
        let (position, keys): (u64, Vec<Vec<u8>>) = self.0.call(|| scan.clone(), slot).await?;
        let ids: Vec<_> = keys.iter().filter_map(|key| id_of(key)).collect();
        let found = try_join_all(ids.iter().map(|id| self.read(*id))).await?;
        let records = ids.into_iter().zip(found).filter_map(|(id, found)| Some((id, found?))).collect();

        let slot = if position == 0 {
            self.primaries().await?.into_iter().find(|next| *next > slot).flatten()
        } else {
            slot
        };
        let cursor =
            |slot: u16| Cursor::from_bytes(&[&slot.to_be_bytes()[..], &position.to_be_bytes()].concat());
        Ok(Page::new(records, slot.map(cursor)))
    }

    async fn check(&self) -> Result<Vec<Finding>, StoreError> {
        let mut findings = Vec::new();
        for slot in self.primaries().await? {
            let info = match self.0.call::<String>(|| redis::cmd("INFO"), slot).await {
                Err(refusal) if refusal.error.code().is_some() => String::new(),
                info => info?,
            };
            for finding in health::findings(&info) {
                if !findings.contains(&finding) {
                    findings.push(finding);
                }
            }
        }
        // A user who may claim but not run scripts would strand every key, so both are tried.
        if !findings
            .iter()
            .any(|finding| finding.topic == Topic::Version && finding.severity == Severity::Error)
        {
            let id = RecordId::random();
            self.read(id).await?;
            self.replace(id, Token::random().first(), &Record::from_bytes(&[]), Duration::from_secs(1))
                .await?;
        }
        Ok(findings)
    }
}

struct Script {
    source: &'static str,
    hash: String,
}

impl Script {
    fn new(source: &'static str) -> Self {
        Self { source, hash: redis::Script::new(source).get_hash().to_owned() }
    }
}

fn command(head: &[&[u8]], tail: &[&[u8]]) -> Cmd {
    let args = || head.iter().chain(tail);
    let mut command = Cmd::with_capacity(args().count(), args().map(|arg| arg.len()).sum());
    for arg in args() {
        command.arg(*arg);
    }
    command
}

/// Base64 has no braces, so no id can act as a Cluster hash tag, and it can be typed in a shell.
fn key(id: RecordId) -> [u8; 27] {
    let mut key = [0; 27];
    let (prefix, rest) = key.split_at_mut(KEY_PREFIX.len());
    prefix.copy_from_slice(KEY_PREFIX);
    _ = BASE64.encode_slice(id.as_bytes(), rest);
    key
}

fn id_of(key: &[u8]) -> Option<RecordId> {
    BASE64.decode(key.strip_prefix(KEY_PREFIX)?).ok()?.try_into().ok().map(RecordId::from_bytes)
}
