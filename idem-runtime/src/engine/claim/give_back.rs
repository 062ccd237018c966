//! Undoing a claim that may have been applied, but whose handler never started.

use super::Claimant;
use crate::{engine::pending::Held, protocol::late_claim::give_back, store::StoreError};

impl Drop for Claimant<'_> {
    fn drop(&mut self) {
        let id = self.intent.id;
        let token = self.claim.token;
        if self.has_won {
            return;
        }
        if !self.in_doubt {
            return self.engine.leases.remove(token);
        }
        let policy = self.claim.request.policy;
        let engine = self.engine.clone();
        let taken_over = self.taken_over.take();
        self.engine
            .pending
            .retry(id, policy, Held::Claim(engine.clone(), token), move || {
                let engine = engine.clone();
                let taken_over = taken_over.clone();
                async move {
                    let found = engine.store.read(id).await?.map(|found| found.record);
                    if let Some(write) = give_back(token, taken_over.as_ref(), found.as_ref())
                        && !engine.store.write(id, &write).await?
                    {
                        return Err(StoreError::changed());
                    }
                    engine.waiters.wake(id);
                    Ok(())
                }
            });
    }
}
