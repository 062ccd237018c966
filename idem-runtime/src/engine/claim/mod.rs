//! Getting a key: one atomic insert, and then whatever the protocol says.

mod admission;
mod folded;
mod give_back;
mod listed;

use std::{
    fmt,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::{
    Engine,
    answer::Answer,
    attempt::Attempt,
    gate::Fate,
    index::Listing,
    intent::Intent,
    owner::{Moment, Owner},
    rejection::Rejection,
    telemetry::Route,
};
use crate::{
    format::record::{Record, Token},
    protocol::{
        claim::{Claim, Instead, Next, Saved},
        code::Code,
        ownership::Ownership,
    },
    store::{StoreError, Stored},
};

/// How often a claim starts again because the record changed under it.
const MAX_RACES: usize = 8;

impl Engine {
    /// Claims the key, waiting for a running attempt if the policy says so.
    pub(super) async fn claim(
        self: &Arc<Self>,
        intent: &Intent<'_>,
        attempt: &Attempt,
    ) -> Result<Arc<Owner>, Answer> {
        let wait = intent.request.policy.wait;
        // Joining before the first look means that a wake-up cannot fall between the two.
        let mut waiter = (!wait.is_zero()).then(|| self.waiters.join(intent.id, wait));
        loop {
            let answer = match self.claim_once(intent, attempt).await {
                Ok(owner) => return Ok(owner),
                Err(answer) => answer,
            };
            attempt.set_must_run_on(false);
            let in_progress = answer.is_rejection(Code::InProgress);
            let Some(waiter) = waiter.as_mut().filter(|_| in_progress) else { return Err(answer) };
            if !Box::pin(waiter.changed(&self.store)).await {
                return Err(answer);
            }
        }
    }

    async fn claim_once(
        self: &Arc<Self>,
        intent: &Intent<'_>,
        attempt: &Attempt,
    ) -> Result<Arc<Owner>, Answer> {
        if !matches!(intent.route, Route::Resumed) {
            self.live_claims.fetch_add(1, Relaxed);
        }
        // A consumer sets its own pace, and may leave a job unpolled, which must not keep a place from others.
        let place = match (intent.route, self.gate.try_enter()) {
            (Route::Job, _) => None,
            (_, Some(place)) => Some(place),
            (_, None) => Some(Box::pin(self.wait_for_place(intent)).await?),
        };
        attempt.set_must_run_on(true);
        let claimed = Claimant::new(self, intent).claim().await;
        let fate = match &claimed {
            Ok(_) => Fate::Won,
            Err(answer) if answer.is_rejection(Code::StoreUnavailable) => Fate::Failed,
            Err(_) => Fate::Answered,
        };
        if let Some(place) = place {
            place.leave(fate, 1 + u32::from(intent.resume.is_some() && !self.store.lists_with_claims()));
        }
        claimed
    }
}

/// One try at a key. If it is dropped while the store may have its claim, that is given back.
struct Claimant<'a> {
    engine: &'a Arc<Engine>,
    intent: &'a Intent<'a>,
    claim: Claim<'a>,
    /// When its latest write was sent.
    sent: Moment,
    has_won: bool,
    in_doubt: bool,
    /// What the write that is in doubt would replace.
    taken_over: Option<Record>,
}

impl<'a> Claimant<'a> {
    fn new(engine: &'a Arc<Engine>, intent: &'a Intent<'a>) -> Self {
        let saved = intent.resume.map(|resume| Saved {
            prefix: &engine.prefix,
            name: &resume.queue.name,
            parameters: resume.parameters.unwrap_or_default(),
            route: resume.route,
            after: resume.found.map(|(.., waiting)| waiting),
        });
        let sent = Moment::now();
        let claim =
            Claim { request: &intent.request, saved, token: Token::random(), now: sent.since_epoch() };
        engine.leases.add(claim.token);
        Self { engine, intent, claim, sent, has_won: false, in_doubt: false, taken_over: None }
    }

    async fn claim(&mut self) -> Result<Arc<Owner>, Answer> {
        let (ownership, listing) = match self.intent.resume {
            None => (self.race(None).await?, None),
            Some(resume) => Box::pin(self.claim_listed(resume)).await?,
        };
        self.has_won = true;
        Ok(Owner::new(self.engine, self.intent, ownership, self.sent, self.taken_over.is_some(), listing))
    }

    /// `unput` is an entry that has yet to be put.
    async fn race(&mut self, unput: Option<&Listing>) -> Result<Ownership, Answer> {
        let (id, store, fresh) = (self.intent.id, &self.engine.store, self.claim.write(None));
        self.check_room(&fresh.record)?;
        let mut inherited_life = None;
        for _ in 0..MAX_RACES {
            let found = match unput {
                Some(listing) => {
                    Box::pin(self.send(None, store.insert_listed(id, &fresh, listing.listed()))).await?
                }
                None => self.send(None, store.insert(id, &fresh.record, fresh.life)).await?,
            };
            let Some(mut found) = found else {
                return Ok(Ownership::new(fresh.record, None));
            };
            self.in_doubt = found.revision() == self.claim.token.first();
            let mut next = self.meet(&found, None)?;
            if let Next::Read = next {
                let Some(stored) = self.read().await? else { continue };
                (next, found) = (self.meet(&stored.record, Some(stored.remaining))?, stored.record);
            }
            let Next::TakeOver(write, left) = next else { return Ok(Ownership::new(found, inherited_life)) };
            self.check_room(&write.record)?;
            if let Some(listing) = unput {
                Box::pin(listing.put()).await.map_err(|error| self.unavailable(error))?;
            }
            inherited_life = left.map(|left| left.saturating_sub(store.clock_skew));
            self.sent = Moment::now();
            // A refusal may be the echo of our own write; the next insert finds out.
            if self.send(Some(&found), store.write(id, &write)).await? {
                return Ok(Ownership::new(write.record, inherited_life));
            }
        }
        // Others keep getting there first. The last write is still in doubt, so it is given back.
        Err(self.answer(Instead::Reject(Code::InProgress)))
    }

    /// A resumer has one try, at the very record that it judged: whatever has followed that may be a refusal, or
    /// a pause.
    async fn take_over(&mut self, found: &Record) -> Result<Ownership, Answer> {
        let (write, store) = (self.claim.write(Some(found)), &self.engine.store);
        // A refusal may be the echo of our own write.
        self.in_doubt = self.send(Some(found), store.write(self.intent.id, &write)).await?
            || self.read().await?.is_some_and(|found| found.record.revision() == write.record.revision());
        if self.in_doubt {
            Ok(Ownership::new(write.record, None))
        } else {
            Err(self.answer(Instead::Reject(Code::InProgress)))
        }
    }

    /// Sends a write that claims the key, over `taken_over` if given.
    async fn send<T>(
        &mut self,
        taken_over: Option<&Record>,
        write: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, Answer> {
        let was_in_doubt = std::mem::replace(&mut self.in_doubt, true);
        if !was_in_doubt {
            self.taken_over = taken_over.cloned();
        }
        write.await.map_err(|error| {
            self.in_doubt = was_in_doubt || error.may_have_applied();
            self.unavailable(error)
        })
    }

    /// Whoever is answered here does not run.
    fn meet(&self, found: &Record, remaining: Option<Duration>) -> Result<Next, Answer> {
        match self.claim.meet(found, remaining, |token| self.engine.leases.has(token)) {
            Ok(Next::Answer(instead)) => Err(self.answer(instead)),
            next => next.map_err(|why| Rejection::unreadable(Some(self.intent.id), why).into()),
        }
    }

    async fn read(&self) -> Result<Option<Stored>, Answer> {
        self.engine.store.read(self.intent.id).await.map_err(|error| self.unavailable(error))
    }

    fn check_room(&self, record: &Record) -> Result<(), Rejection> {
        self.engine.store.has_room_for(record).then_some(()).ok_or_else(Rejection::no_room)
    }

    fn answer(&self, instead: Instead) -> Answer {
        Answer::instead(instead, self.intent.id)
    }

    fn unavailable(&self, cause: impl fmt::Display) -> Answer {
        Rejection::store_unavailable(Some(self.intent.id), cause).into()
    }
}
