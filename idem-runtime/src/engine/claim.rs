//! Getting a key: one atomic insert, and then whatever the state machine says.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use super::{
    Engine, Owner, Run,
    give_back::Bid,
    machine::{Decision, Found, decide},
};
use crate::{
    Attempt, Code, RecordId, Rejection,
    fingerprint::Fingerprint,
    key::Key,
    policy::Policy,
    record::{Contents, Detail, Phase, Progress, Record, Token},
    store::StoreError,
};

/// How often a claim starts again because the record changed under it.
const MAX_RACES: usize = 8;

/// One request or job, as the engine sees it.
pub(crate) struct Intent<'a> {
    pub id: RecordId,
    pub fingerprint: Fingerprint,
    pub policy: Policy,
    pub key: &'a Key,
    /// With `path`, tells an operator what was running.
    pub method: &'a str,
    pub path: &'a str,
}

pub(crate) enum Claim {
    Run(Run),
    /// A completed record for the same request.
    Replay(Record),
}

enum Tried {
    Won(Record),
    Replay(Record),
    Refused(Code),
}

impl Engine {
    /// Claims the key, waiting for a running attempt if the policy says so.
    pub async fn claim(self: &Arc<Self>, intent: &Intent<'_>, attempt: &Attempt) -> Result<Claim, Rejection> {
        let Intent { id, policy, .. } = *intent;
        // Joining before the first look means that a wake-up cannot fall between the two.
        let mut waiter = (!policy.wait.is_zero()).then(|| self.waiters.join(id, policy.wait));
        loop {
            attempt.set_at_stake(true);
            let tried = self.try_claim(intent).await;
            match tried.map_err(|error| Rejection::store_unavailable(Some(id), error))? {
                Tried::Won(record) => {
                    let owner = Owner::new(self.clone(), intent, record);
                    return Ok(Claim::Run(Run::guarded(owner, attempt.clone())));
                }
                Tried::Replay(record) => return Ok(Claim::Replay(record)),
                Tried::Refused(code) => {
                    attempt.set_at_stake(false);
                    let changed = match &mut waiter {
                        Some(waiter) if code == Code::InProgress => {
                            Box::pin(waiter.changed(&self.store)).await
                        }
                        _ => false,
                    };
                    if !changed {
                        return Err(Rejection::new(code, Some(id)));
                    }
                }
            }
        }
    }

    async fn try_claim(self: &Arc<Self>, intent: &Intent<'_>) -> Result<Tried, StoreError> {
        let (id, life) = (intent.id, intent.policy.started_life());
        let token = Token::random();
        let mut bid = Bid::new(self, id, token, intent.policy);
        let fresh = intent.started(token, None);

        for _ in 0..MAX_RACES {
            let Some(mut found) = bid.send(None, self.store.insert(id, &fresh, life)).await? else {
                return Ok(bid.close(Tried::Won(fresh)));
            };
            if found.revision().owner == token {
                return Ok(bid.close(Tried::Won(found)));
            }
            bid.close(());

            // Only a rival for the same request makes the lease matter, and costs a second call.
            let mut remaining = Duration::ZERO;
            let mut contents = found.decode().map_err(StoreError::not_applied)?;
            if contents.phase == Phase::Started && contents.fingerprint == intent.fingerprint {
                // Asked first, so that a write which lands meanwhile is seen by the read.
                if self.pending.has(contents.revision.owner) {
                    return Ok(Tried::Refused(Code::InProgress));
                }
                let Some(stored) = self.store.read(id).await? else { continue };
                (found, remaining) = (stored.record, stored.remaining);
                contents = found.decode().map_err(StoreError::not_applied)?;
            }

            match decide(Found::of(&contents, intent.fingerprint, remaining), intent.policy.on_crash) {
                Decision::Replay => return Ok(Tried::Replay(found)),
                Decision::Refuse(code) => return Ok(Tried::Refused(code)),
                Decision::TakeOver => {
                    let record = intent.started(token, contents.progress());
                    let replace = self.store.replace(id, contents.revision, &record, life);
                    // A refusal may be the echo of our own write; the next insert finds out.
                    if bid.send(Some(&found), replace).await? {
                        return Ok(bid.close(Tried::Won(record)));
                    }
                }
            }
        }
        // Others keep getting there first. The last write is still in doubt, so the bid stays open.
        Ok(Tried::Refused(Code::InProgress))
    }
}

impl Found {
    pub(super) fn of(contents: &Contents<'_>, fingerprint: Fingerprint, remaining: Duration) -> Self {
        Self {
            phase: contents.phase,
            same_request: contents.fingerprint == fingerprint,
            lease_holds: contents.lease_holds(remaining),
        }
    }
}

impl Intent<'_> {
    /// The started record of the attempt that follows `earlier`.
    fn started(&self, token: Token, earlier: Option<Progress<'_>>) -> Record {
        Contents {
            revision: token.first(),
            phase: Phase::Started,
            fingerprint: self.fingerprint,
            detail: Detail::Unfinished(Progress {
                attempt: earlier.map_or(1, |earlier| earlier.attempt.saturating_add(1)),
                ttl: self.policy.ttl,
                started_at: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
                key: self.key.as_str(),
                method: self.method,
                path: self.path,
                steps: earlier.map(|earlier| earlier.steps).unwrap_or_default(),
            }),
        }
        .encode()
    }
}
