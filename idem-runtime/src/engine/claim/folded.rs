//! Which key a folded header, such as `abc, abc`, stands for.

use crate::{
    engine::{Engine, intent::Intent},
    format::{
        id::RecordId,
        record::{Record, Token},
        write::Write,
    },
    protocol::claim::{Folded, folded},
    store::StoreError,
};

impl Engine {
    /// Whether to claim `whole`, whose key is the header's whole text, and not the key that it repeats,
    /// whose record is `single`. Text in quotes is one key, unless it has already come without them.
    pub async fn keeps_whole_text(
        &self,
        whole: &Intent<'_>,
        single: RecordId,
        is_quoted: bool,
    ) -> Result<bool, StoreError> {
        let (id, request, store) = (whole.id, whole.request, &self.store);
        if is_quoted {
            let found = store.read(id).await?;
            return Ok(!found.is_some_and(|found| found.record.decode().is_ok_and(|c| c.is_reservation())));
        }
        let record = Record::reservation(Token::random(), request.fingerprint.keyed(request.key));
        let life = request.policy.lease + request.policy.ttl;
        let found = match store.insert(id, &record, life).await {
            // A full store still replays, and has no room for the other release's claim either.
            Err(error) if error.is_full() => None,
            found => found?,
        };
        let Some(found) = found else { return Ok(false) };
        match folded(&found, Write { expected: None, record, life }, &request) {
            Folded::WholeText => Ok(true),
            Folded::WholeTextIfAlone => {
                Ok(store.read(single).await?.is_none_or(|found| found.record.is_vacant()))
            }
            Folded::Single(None) => Ok(false),
            Folded::Single(Some(renewal)) => store.write(id, &renewal).await.map(|_| false),
            Folded::Reserve(write) => {
                store.write(id, &write).await?.then_some(false).ok_or_else(StoreError::changed)
            }
        }
    }
}
