//! The names of the keys, and the scripts.

use std::sync::LazyLock;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};

use crate::format::{id::RecordId, index::Queue};

const KEY_PREFIX: &[u8] = b"idem:";
pub(super) const EVERY_KEY: &[u8] = b"idem:*";

/// A script that makes its writes if the record has the expected revision. It takes that revision,
/// the record and its life, and has the argument `$wait` if replicas will be waited for.
///
/// `allow-oom` lets a running attempt finish on a server that is refusing new keys. The offsets are
/// strings because Redis formats a Lua number as a float, which is a seventh of this script's time.
///
/// A refusal may be the echo of our own write, whose reply was lost. From Redis 7.2, WAIT succeeds
/// at once after a command that changed nothing, so what was found is written again for it.
macro_rules! set_if {
    ($wait:literal, $($write:expr),*) => {
        concat!(
            "#!lua flags=allow-oom
if redis.call('GETRANGE', KEYS[1], '1', '12') == ARGV[1] then
", $($write, "\n",)* "return 1
end
local found = ", $wait, " and redis.call('GET', KEYS[1])
if found then redis.call('SET', KEYS[1], found, 'KEEPTTL') end
return 0"
        )
    };
}

/// Sets `now` to the milliseconds since 1970, which is what the index's scores are.
macro_rules! now {
    () => {
        "local time = redis.call('TIME')
local now = time[1] * 1000 + math.ceil(time[2] / 1000)
"
    };
}

/// Puts the entry `ARGV[5]`, unless it is empty, in the queue `KEYS[2]` with the delay `ARGV[4]`.
///
/// It comes before the record's write, since Redis does not roll back a script that fails.
macro_rules! list {
    () => {
        concat!(
            "if ARGV[5] ~= '' then\n",
            now!(),
            "redis.call('ZADD', KEYS[2], string.format('%d', now + ARGV[4]), ARGV[5])\nend"
        )
    };
}

macro_rules! set {
    () => {
        "redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])"
    };
}

pub(super) static REPLACE: LazyLock<Script> =
    LazyLock::new(|| Script::new(set_if!("ARGV[4]", set!())));

/// Its record has only the first 13 bytes and what is new. It adds that in place if the user has
/// the rights, and otherwise writes the whole record again.
pub(super) static APPEND: LazyLock<Script> = LazyLock::new(|| {
    Script::new(set_if!(
        "ARGV[4]",
        "local may = redis.acl_check_cmd
local front, added = ARGV[2]:sub(1, 13), ARGV[2]:sub(14)
if may and may('APPEND', KEYS[1], '') and may('SETRANGE', KEYS[1], '0', '') and may('PEXPIRE', KEYS[1], '1') then
  redis.call('APPEND', KEYS[1], added)
  redis.call('SETRANGE', KEYS[1], '0', front)
  redis.call('PEXPIRE', KEYS[1], ARGV[3])
else
  redis.call('SET', KEYS[1], front .. redis.call('GETRANGE', KEYS[1], '13', '-1') .. added, 'PX', ARGV[3])
end"
    ))
});

/// As [`REPLACE`], with a queue as its second key. After the life come a delay, an entry to put,
/// and one to remove.
///
/// An entry that cannot be removed does no harm, so that error is ignored.
pub(super) static REPLACE_INDEXED: LazyLock<Script> = LazyLock::new(|| {
    Script::new(set_if!(
        "ARGV[7]",
        list!(),
        set!(),
        "if ARGV[6] ~= '' then redis.pcall('ZREM', KEYS[2], ARGV[6]) end"
    ))
});

/// Takes the arguments of [`REPLACE_INDEXED`], and returns the record in its way. A full server
/// refuses it.
pub(super) static INSERT_INDEXED: LazyLock<Script> = LazyLock::new(|| {
    Script::new(concat!(
        "#!lua
local found = redis.call('GET', KEYS[1])
if found then return found end
",
        list!(),
        "\n",
        set!()
    ))
});

pub(super) static READ: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "#!lua flags=no-writes
return {redis.call('GET', KEYS[1]), redis.call('PTTL', KEYS[1])}",
    )
});

/// Takes a delay and an entry, any number of times.
pub(super) static PUT: LazyLock<Script> = LazyLock::new(|| {
    Script::new(concat!(
        "#!lua flags=allow-oom\n",
        now!(),
        "local scored = {}
for at = 1, #ARGV, 2 do
  scored[at], scored[at + 1] = string.format('%d', now + ARGV[at]), ARGV[at + 1]
end
return redis.call('ZADD', KEYS[1], unpack(scored))"
    ))
});

/// Takes a limit, and returns the time, and the entries that are due with their scores.
pub(super) static DUE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(concat!(
        "#!lua flags=no-writes\n",
        now!(),
        "return {now, redis.call('ZRANGE', KEYS[1], '-inf', now, 'BYSCORE', 'LIMIT', 0, ARGV[1], 'WITHSCORES')}"
    ))
});

pub(super) struct Script {
    pub source: &'static str,
    pub hash: String,
}

impl Script {
    fn new(source: &'static str) -> Self {
        Self {
            source,
            hash: redis::Script::new(source).get_hash().to_owned(),
        }
    }
}

/// Base64 has no braces, so no id can act as a Cluster hash tag, and it can be typed in a shell.
pub(super) fn key(id: RecordId) -> [u8; 27] {
    spell(KEY_PREFIX, id.as_bytes())
}

/// The second colon keeps it from being taken for a record's key.
pub(super) fn queue_key(queue: Queue) -> [u8; 31] {
    spell(b"idem:due:", queue.as_bytes())
}

fn spell<const N: usize>(prefix: &[u8], name: &[u8; 16]) -> [u8; N] {
    let mut key = [0; N];
    let (front, rest) = key.split_at_mut(prefix.len());
    front.copy_from_slice(prefix);
    _ = BASE64.encode_slice(name, rest);
    key
}

pub(super) fn id_of(key: &[u8]) -> Option<RecordId> {
    BASE64
        .decode(key.strip_prefix(KEY_PREFIX)?)
        .ok()?
        .try_into()
        .ok()
        .map(RecordId::from_bytes)
}
