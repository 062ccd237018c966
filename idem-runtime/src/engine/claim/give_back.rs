//! Undoing a claim that may have been applied, but whose handler never started.

use super::Claimant;
use crate::{engine::pending::Held, protocol::claim::give_back, store::StoreError};

impl Drop for Claimant<'_> {
    fn drop(&mut self) {
        let (id, token, policy) = (self.intent.id, self.claim.token, self.claim.request.policy);
        if self.has_won {
            return;
        }
        if !self.in_doubt {
            return self.engine.leases.remove(token);
        }
        let (engine, taken_over) = (self.engine.clone(), self.taken_over.take());
        self.engine.pending.retry(id, policy, Held::Claim(engine.clone(), token), move || {
            let (engine, taken_over) = (engine.clone(), taken_over.clone());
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
