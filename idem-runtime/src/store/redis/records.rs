//! Reads and writes records, each of which is one string.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use futures_util::future::try_join_all;
use redis::{FromRedisValue, ServerErrorKind, Value};
use smallvec::SmallVec;

use super::{
    RedisStore,
    call::{Call, CallError, To, Wait},
    dial::Replicas,
    scripts::{APPEND, INSERT_INDEXED, READ, REPLACE, Script, key, queue_key},
};
use crate::{
    format::{id::RecordId, wire::millis},
    store::{
        Cursor, Finding, Ids, Index, IndexChange, IndexedWrites, Page, Record, Revision, Store,
        StoreError, Stored,
    },
};

/// A conditional SET sends the old record along, which for a larger one costs more than a script.
const LARGEST_COMPARED: usize = 1024;

impl RedisStore {
    /// Whether some write may be held up by a replica just now.
    fn has_replicas(&self) -> bool {
        matches!(self.safeguards.replicas, Replicas::Exactly(1..)) || self.waiting.load(Relaxed) > 0
    }

    /// Runs `script` on the server that has the first of `keys`.
    pub(super) async fn eval<T: FromRedisValue>(
        &self,
        script: &Script,
        keys: &[&[u8]],
        args: &[&[u8]],
        wait: Wait,
    ) -> Result<T, CallError> {
        let key = keys.first().copied().unwrap_or_default();
        let mut digits = itoa::Buffer::new();
        let front = [
            b"EVALSHA",
            script.hash.as_bytes(),
            digits.format(keys.len()).as_bytes(),
        ];
        let mut words = SmallVec::<[_; 12]>::from_slice(&front);
        words.extend_from_slice(keys);
        words.extend_from_slice(args);
        match self
            .topology
            .call(Call::new(&words, To::Key(key)).waiting(wait))
            .await
        {
            // EVAL goes to the key's node alone, where SCRIPT LOAD would need every node to be up.
            Err(first) if first.is(ServerErrorKind::NoScript) => {
                words[..2].copy_from_slice(&[b"EVAL", script.source.as_bytes()]);
                let call = Call::new(&words, To::Key(key)).waiting(wait);
                Box::pin(self.topology.call(call))
                    .await
                    .map_err(|second| second.after(first.in_doubt))
            }
            result => result,
        }
    }

    pub(super) async fn get(&self, key: &[u8]) -> Result<Option<Record>, CallError> {
        let found: Option<Vec<u8>> = self
            .topology
            .call(Call::new(&[b"GET", key], To::Key(key)))
            .await?;
        Ok(found.map(|bytes| Record::from_bytes(&bytes)))
    }

    async fn set_if_absent(
        &self,
        id: RecordId,
        record: &Record,
        life: Duration,
        change: Option<&IndexChange>,
    ) -> Result<Option<Record>, StoreError> {
        let key = key(id);
        let found: Result<Option<Vec<u8>>, _> = if change.is_some() {
            let bytes = [&[], record.as_bytes()];
            Box::pin(self.set_with(&INSERT_INDEXED, id, bytes, life, change, Wait::OrRefuse)).await
        } else {
            let mut digits = itoa::Buffer::new();
            let life = digits.format(millis(life)).as_bytes();
            let words = [
                b"SET",
                &key[..],
                record.as_bytes(),
                b"NX",
                b"GET",
                b"PX",
                life,
            ];
            self.topology
                .call(Call::new(&words, To::Key(&key)).waiting(Wait::OrRefuse))
                .await
        };
        match found {
            // A full server refuses SET before it looks at the key, and a replay needs no room.
            Err(full) if full.is_full() => match Box::pin(self.get(&key)).await {
                Ok(None) if full.in_doubt => Err(full.into()),
                Ok(None) => Err(StoreError::full()),
                found => Ok(found.map_err(|failure| CallError {
                    in_doubt: full.in_doubt,
                    ..failure
                })?),
            },
            found => Ok(found?.map(|bytes| Record::from_bytes(&bytes))),
        }
    }

    pub(super) async fn claim(
        &self,
        id: RecordId,
        record: &Record,
        life: Duration,
        change: Option<&IndexChange>,
    ) -> Result<Option<Record>, StoreError> {
        // With replicas, a read comes first. It uses the connection that never waits, so a replay
        // queues behind no claim.
        let mut found = None;
        if self.has_replicas() {
            found = Box::pin(self.get(&key(id)))
                .await
                .map_err(|failure| failure.cause.not_applied())?;
        }
        if found.is_none() {
            found = self.set_if_absent(id, record, life, change).await?;
        }
        // Finding our own record means that a reply was lost. No WAIT has covered that write, so it
        // is made again.
        if found.as_ref() == Some(record) && self.has_replicas() {
            let revision = record.revision().to_bytes();
            let rewritten = Box::pin(self.set_if(id, &revision, record, life, Wait::OrDoubt)).await;
            if !rewritten.map_err(|failure| failure.after(true))? {
                return Err(StoreError::new(
                    "the record changed before replicas had confirmed it",
                ));
            }
        }
        Ok(found)
    }

    async fn set_if(
        &self,
        id: RecordId,
        expected: &[u8],
        record: &Record,
        life: Duration,
        wait: Wait,
    ) -> Result<bool, CallError> {
        self.set_with(
            &REPLACE,
            id,
            [expected, record.as_bytes()],
            life,
            None,
            wait,
        )
        .await
    }

    pub(super) async fn set_if_equal(
        &self,
        key: &[u8],
        old: &[u8],
        new: &[u8],
        life: Duration,
        wait: Wait,
    ) -> Result<bool, CallError> {
        let mut digits = itoa::Buffer::new();
        let life = digits.format(millis(life)).as_bytes();
        let words = [b"SET", key, new, b"IFEQ", old, b"PX", life];
        let call = Call::new(&words, To::Key(key)).waiting(wait);
        Ok(self.topology.call::<Value>(call).await? == Value::Okay)
    }

    /// Runs one of the scripts that write a record, which all take their arguments in this order.
    pub(super) async fn set_with<T: FromRedisValue>(
        &self,
        script: &Script,
        id: RecordId,
        [expected, bytes]: [&[u8]; 2],
        life: Duration,
        change: Option<&IndexChange>,
        wait: Wait,
    ) -> Result<T, CallError> {
        let key = key(id);
        let queue = change.map(|change| queue_key(change.queue));
        let keys: &[&[u8]] = match &queue {
            Some(queue) => &[&key, queue],
            None => &[&key],
        };

        let [mut life_digits, mut delay_digits] = [itoa::Buffer::new(); 2];
        let life = life_digits.format(millis(life)).as_bytes();
        let mut args = SmallVec::<[_; 7]>::from_slice(&[expected, bytes, life]);
        if let Some(IndexChange { list, unlist, .. }) = change {
            args.push(
                delay_digits
                    .format(list.map_or(0, |(_, delay)| millis(delay)))
                    .as_bytes(),
            );
            args.push(list.as_ref().map_or(&[], |(entry, _)| entry.as_bytes()));
            args.push(unlist.as_ref().map_or(&[], |entry| entry.as_bytes()));
        }
        if self.safeguards.replicas != Replicas::NONE && wait != Wait::No {
            args.push(b"wait");
        }
        self.eval(script, keys, &args, wait).await
    }
}

impl Store for RedisStore {
    async fn insert(
        &self,
        id: RecordId,
        record: &Record,
        life: Duration,
    ) -> Result<Option<Record>, StoreError> {
        self.claim(id, record, life, None).await
    }

    async fn replace(
        &self,
        id: RecordId,
        expected: Revision,
        record: &Record,
        life: Duration,
    ) -> Result<bool, StoreError> {
        Ok(self
            .set_if(id, &expected.to_bytes(), record, life, Wait::of(record))
            .await?)
    }

    /// A conditional SET knows only the usual case. The script has the last word on a refusal, which
    /// may be an echo, and on a server that is full.
    async fn replace_known(
        &self,
        id: RecordId,
        old: &Record,
        record: &Record,
        life: Duration,
    ) -> Result<bool, StoreError> {
        let wait = Wait::of(record);
        let mut in_doubt = false;
        if self.has_conditional_set.load(Relaxed) && old.size() <= LARGEST_COMPARED {
            match self
                .set_if_equal(&key(id), old.as_bytes(), record.as_bytes(), life, wait)
                .await
            {
                Ok(true) => return Ok(true),
                // It may have been sent twice.
                Ok(false) => in_doubt = true,
                Err(failure) if failure.refusal().is_some() => {
                    // A failover has led to an older server.
                    if failure.is(ServerErrorKind::ResponseError) {
                        self.has_conditional_set.store(false, Relaxed);
                    }
                    in_doubt = failure.in_doubt;
                }
                Err(failure) => return Err(failure.into()),
            }
        }
        let revision = old.revision().to_bytes();
        let replaced = self.set_if(id, &revision, record, life, wait).await;
        Ok(replaced.map_err(|failure| failure.after(in_doubt))?)
    }

    async fn append(
        &self,
        id: RecordId,
        expected: Revision,
        record: &Record,
        kept: usize,
        life: Duration,
    ) -> Result<bool, StoreError> {
        Ok(self
            .set_with(
                &APPEND,
                id,
                [&expected.to_bytes(), &record.addition(kept)],
                life,
                None,
                Wait::OrDoubt,
            )
            .await?)
    }

    /// A lease must not lapse for want of a replica, so a renewal waits for none. A refused one
    /// does, since the owner goes on to believe what it finds.
    async fn renew(
        &self,
        id: RecordId,
        record: &Record,
        life: Duration,
    ) -> Result<bool, StoreError> {
        let revision = record.revision().to_bytes();
        let renew = |wait| self.set_if(id, &revision, record, life, wait);
        Ok(renew(Wait::No).await? || self.has_replicas() && renew(Wait::OrDoubt).await?)
    }

    /// A damaged record may be cut short, so this expects as many of its bytes 1 to 12 as there
    /// are.
    async fn replace_damaged(
        &self,
        id: RecordId,
        damaged: &Record,
        record: &Record,
        life: Duration,
    ) -> Result<bool, StoreError> {
        let revision: Vec<u8> = damaged
            .as_bytes()
            .iter()
            .copied()
            .skip(1)
            .take(12)
            .collect();
        Ok(self
            .set_if(id, &revision, record, life, Wait::OrDoubt)
            .await?)
    }

    async fn read(&self, id: RecordId) -> Result<Option<Stored>, StoreError> {
        let (bytes, left): (Option<Vec<u8>>, i64) =
            self.eval(&READ, &[&key(id)], &[], Wait::No).await?;
        // A record that somebody has made permanent has -1, and its lease counts as lapsed.
        let remaining = Duration::from_millis(left.try_into().unwrap_or(0));
        Ok(bytes.map(|bytes| Stored::new(Record::from_bytes(&bytes), remaining)))
    }

    async fn scan(&self, from: Option<Cursor>) -> Result<Page, StoreError> {
        let (ids, next) = self.ids(from).await?;
        let found = try_join_all(ids.iter().map(|id| self.read(*id))).await?;
        let records = ids.into_iter().zip(found);
        let records = records.filter_map(|(id, found)| Some((id, found?)));
        Ok(Page::new(records.collect(), next))
    }

    async fn scan_unfinished(&self, from: Option<Cursor>) -> Result<Ids, StoreError> {
        self.unfinished_ids(from).await
    }

    async fn check(&self) -> Result<Vec<Finding>, StoreError> {
        let examination = self.examine().await?;
        Ok([examination.findings, examination.passing].concat())
    }

    fn index(&self) -> Option<&dyn Index> {
        Some(self)
    }

    fn indexed_writes(&self) -> Option<&dyn IndexedWrites> {
        (self.topology.is_one_server() && !self.keeps_keys_apart.load(Relaxed)).then_some(self)
    }
}
