//! Goes through every key, one primary after another.

use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep};

use super::{
    RedisStore,
    call::{Call, CallError, To},
    scripts::{EVERY_KEY, id_of, key},
};
use crate::{
    format::{
        id::RecordId,
        record::{PHASE_AT, Phase},
        wire::Reader,
    },
    store::{Cursor, Ids, StoreError},
};

/// The alert runs beside live requests, so after each page it rests this many times as long as that
/// took.
const REST: u32 = 4;
/// A page that takes longer has waited for the network, and not worked.
const LONGEST_REST: Duration = Duration::from_millis(25);

impl RedisStore {
    /// The cursor is a slot of the primary that is being scanned, and that primary's own cursor.
    pub(super) async fn ids(&self, from: Option<Cursor>) -> Result<Ids, StoreError> {
        if from.is_none() {
            self.survey().await?;
        }
        let mut reader = Reader(from.as_ref().map_or(&[], Cursor::as_bytes));
        let slot = reader.array().map_or(0, u16::from_be_bytes);
        let position = reader.array().map_or(0, u64::from_be_bytes).to_string();

        let words = [
            b"SCAN",
            position.as_bytes(),
            b"MATCH",
            EVERY_KEY,
            b"COUNT",
            b"500",
        ];
        let scan = self.topology.call(Call::new(&words, To::Slot(slot)));
        let (position, keys): (u64, Vec<Vec<u8>>) = scan.await?;

        let slot = if position == 0 {
            let slots = self.topology.slots().await?.unwrap_or_default();
            let mut firsts = slots.primaries().map(|(first, _)| first);
            firsts.find(|first| *first > slot)
        } else {
            Some(slot)
        };
        let cursor = |slot: u16| {
            Cursor::from_bytes(&[&slot.to_be_bytes()[..], &position.to_be_bytes()].concat())
        };
        let ids = keys.iter().filter_map(|key| id_of(key));
        Ok((ids.collect(), slot.map(cursor)))
    }

    /// It fetches one byte of each record.
    pub(super) async fn unfinished_ids(&self, from: Option<Cursor>) -> Result<Ids, StoreError> {
        let since = Instant::now();
        let (ids, next) = self.ids(from).await?;
        let kept = try_join_all(ids.into_iter().map(|id| self.unless_finished(id))).await?;
        if next.is_some() {
            sleep((since.elapsed() * REST).min(LONGEST_REST)).await;
        }
        Ok((kept.into_iter().flatten().collect(), next))
    }

    async fn unless_finished(&self, id: RecordId) -> Result<Option<RecordId>, CallError> {
        let key = key(id);
        let mut digits = itoa::Buffer::new();
        let at = digits.format(PHASE_AT).as_bytes();
        let words = [b"GETRANGE", &key[..], at, at];
        let phase: Vec<u8> = self.topology.call(Call::new(&words, To::Key(&key))).await?;
        Ok((!phase.first().copied().is_some_and(Phase::is_for_good)).then_some(id))
    }
}
