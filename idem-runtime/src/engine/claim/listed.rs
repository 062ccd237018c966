//! The claim of a request with `resume`, which must never be in the store without its entry.

use std::{pin::pin, sync::atomic::Ordering::Relaxed, time::Duration};

use tokio::time::timeout;

use super::Claimant;
use crate::{
    engine::{answer::Answer, index::Listing, intent::Resume, rejection::Rejection},
    protocol::ownership::Ownership,
};

const PUT_PATIENCE: Duration = Duration::from_millis(50);

impl Claimant<'_> {
    pub(super) async fn claim_listed(
        &mut self,
        resume: &Resume<'_>,
    ) -> Result<(Ownership, Option<Box<Listing>>), Answer> {
        let lease = self.claim.request.policy.lease;
        let (ownership, mut listing) = if let Some((entry, found, _)) = resume.found {
            (self.take_over(found).await?, Listing::found(resume.queue, entry, lease))
        } else {
            let key_was_new = resume.queue.latest_key_was_new.load(Relaxed);
            let won = self.list_and_race(resume, key_was_new).await;
            if won.is_ok() != key_was_new {
                resume.queue.latest_key_was_new.store(won.is_ok(), Relaxed);
            }
            won?
        };
        listing.confirm().await.map_err(|error| self.unavailable(error))?;
        Ok((ownership, Some(Box::new(listing))))
    }

    /// A replay needs no entry, and must not wait for a store that cannot write. So this looks at the record if
    /// the entry is slow or refused, and looks first if the latest key was not new.
    async fn list_and_race(
        &mut self,
        resume: &Resume<'_>,
        key_was_new: bool,
    ) -> Result<(Ownership, Listing), Answer> {
        let listing = Listing::fresh(resume.queue, self.intent.id, self.claim.request.policy.lease);
        let may_be_new = resume.parameters.is_ok() && key_was_new;
        let goes_along = self.engine.store.lists_with_claims();
        if !goes_along {
            let mut put = pin!(listing.put());
            let listed = if may_be_new { timeout(PUT_PATIENCE, &mut put).await.ok() } else { None };
            if !matches!(listed, Some(Ok(()))) {
                self.look_first(resume).await?;
            }
            let listed = if let Some(listed) = listed { listed } else { put.await };
            listed.map_err(|error| self.unavailable(error))?;
        } else if !may_be_new {
            self.look_first(resume).await?;
        }
        match self.race(goes_along.then_some(&listing)).await {
            Ok(ownership) => Ok((ownership, listing)),
            Err(answer) if self.in_doubt => Err(answer),
            Err(answer) => {
                listing.remove();
                Err(answer)
            }
        }
    }

    async fn look_first(&self, resume: &Resume<'_>) -> Result<(), Answer> {
        if let Some(found) = self.read().await? {
            self.meet(&found.record, Some(found.remaining))?;
        }
        resume.parameters.map_err(Rejection::parameter_fault)?;
        Ok(())
    }
}
