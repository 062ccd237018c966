//! The claim of a request with `resume`, which must never be in the store without its entry.

use std::{pin::pin, sync::atomic::Ordering::Relaxed, time::Duration};

use tokio::time::timeout;

use super::Claimant;
use crate::{
    engine::{answer::Answer, index::Listing, intent::Resume, rejection::Rejection},
    format::record::Record,
};

/// How long a request waits for its entry before it looks for a replay.
const PUT_PATIENCE: Duration = Duration::from_millis(50);

impl Claimant<'_> {
    pub(super) async fn claim_listed(
        &mut self,
        resume: &Resume<'_>,
    ) -> Result<(Record, Option<Duration>), Answer> {
        let won = match resume.found {
            Some((entry, found, waiting)) => {
                let lease = self.claim.request.policy.lease;
                self.listing = Some(Listing::found(resume.queue, entry, lease));
                (self.take_over(found, waiting.waited).await?, None)
            }
            None => self.list_and_race(resume).await?,
        };
        if let Some(listing) = &mut self.listing {
            let confirmed = listing.confirm().await;
            confirmed.map_err(|error| self.unavailable(error))?;
        }
        Ok(won)
    }

    async fn list_and_race(
        &mut self,
        resume: &Resume<'_>,
    ) -> Result<(Record, Option<Duration>), Answer> {
        let lease = self.claim.request.policy.lease;
        let mut listing = Listing::fresh(resume.queue, self.intent.id, lease);
        let lists_apart = !self.engine.store.writes_with_index();
        if lists_apart {
            self.list_ahead(resume, &mut listing).await?;
        } else if resume.parameters.is_err() {
            self.look_first(resume).await?;
        }
        self.listing = Some(listing);
        let won = self.race().await;
        if lists_apart {
            resume.queue.latest_key_was_new.store(won.is_ok(), Relaxed);
        }
        if let Some(listing) = self.listing.take_if(|_| won.is_err() && !self.in_doubt) {
            listing.withdraw();
        }
        won
    }

    /// Puts the entry, for a store that cannot write it with the claim.
    ///
    /// A replay needs no entry, and must not wait for a store that cannot write. So this looks at
    /// the record if the entry is slow or refused. Replays come in runs, so it also looks first if
    /// the handler's latest key was not new.
    async fn list_ahead(&self, resume: &Resume<'_>, listing: &mut Listing) -> Result<(), Answer> {
        let may_be_new = resume.parameters.is_ok() && resume.queue.latest_key_was_new.load(Relaxed);
        let mut put = pin!(listing.put());
        let listed = if may_be_new {
            timeout(PUT_PATIENCE, &mut put).await.ok()
        } else {
            None
        };
        if !matches!(listed, Some(Ok(()))) {
            let looked = self.look_first(resume).await;
            looked.inspect_err(|_| resume.queue.latest_key_was_new.store(false, Relaxed))?;
        }
        let listed = if let Some(listed) = listed {
            listed
        } else {
            put.await
        };
        listed.map_err(|error| self.unavailable(error))
    }

    /// Answers a request that would not run anyway, and refuses one whose parameters cannot be
    /// saved.
    async fn look_first(&self, resume: &Resume<'_>) -> Result<(), Answer> {
        if let Some(found) = self.read().await? {
            self.meet(&found.record, Some(found.remaining))?;
        }
        resume.parameters.map_err(Rejection::parameter_fault)?;
        Ok(())
    }
}
