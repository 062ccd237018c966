//! Getting a key: one atomic insert, and then whatever the protocol says.

mod admission;
mod folded;
mod give_back;
mod listed;

use std::{
    fmt,
    sync::{Arc, OnceLock, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::{
    Engine,
    answer::Answer,
    attempt::{Attempt, WonKey},
    gate::ClaimResult,
    index::Listing,
    intent::Intent,
    moment::Moment,
    rejection::Rejection,
    telemetry::Route,
};
use crate::{
    format::{
        record::{Record, Token},
        write::Write,
    },
    protocol::{
        claim::{AnswerInstead, Claim, ClaimMove, ResumeDetails},
        code::Code,
    },
    store::{Stored, WriteResult},
};

/// How often a claim starts again because the record changed under it.
const MAX_RACES: usize = 8;

impl Engine {
    /// Claims the key, and starts `attempt` with it. It waits for a running attempt if the policy
    /// says so.
    pub(super) async fn claim(
        self: &Arc<Self>,
        intent: &Intent<'_>,
        attempt: &Attempt,
    ) -> Result<(), Answer> {
        let wait = intent.request.policy.wait;
        // The waiter joins before the first claim, or it would miss a wake-up that came between the
        // two.
        let mut waiter = (!wait.is_zero()).then(|| self.waiters.join(intent.id, wait));
        loop {
            let answer = match self.claim_once(intent, attempt).await {
                Ok(()) => return Ok(()),
                Err(answer) => answer,
            };
            attempt.set_must_run_on(false);
            let in_progress = answer.is_rejection(Code::InProgress);
            let Some(waiter) = waiter.as_mut().filter(|_| in_progress) else {
                return Err(answer);
            };
            if !Box::pin(waiter.changed(&self.store)).await {
                return Err(answer);
            }
        }
    }

    async fn claim_once(
        self: &Arc<Self>,
        intent: &Intent<'_>,
        attempt: &Attempt,
    ) -> Result<(), Answer> {
        if !matches!(intent.route, Route::Resumed) {
            self.live_claims.fetch_add(1, Relaxed);
        }
        // Jobs bypass the gate. A consumer may leave one unpolled, and it would then keep a place
        // from requests.
        let place = match (intent.route, self.gate.try_enter()) {
            (Route::Job, _) => None,
            (_, Some(place)) => Some(place),
            (_, None) => Some(Box::pin(self.wait_for_place(intent)).await?),
        };
        attempt.set_must_run_on(true);
        let claimed = Claimant::new(self, intent).claim(attempt).await;
        let result = match &claimed {
            Ok(()) => ClaimResult::Won,
            Err(answer) if answer.is_rejection(Code::StoreUnavailable) => ClaimResult::Failed,
            Err(_) => ClaimResult::Answered,
        };
        if let Some(place) = place {
            place.leave(
                result,
                1 + u32::from(intent.resume.is_some() && !self.store.writes_with_index()),
            );
        }
        claimed
    }
}

/// One try at a key. If it is dropped while the store may have its claim, that is given back.
struct Claimant<'a> {
    engine: &'a Arc<Engine>,
    intent: &'a Intent<'a>,
    claim: Claim<'a>,
    /// When the latest write was sent.
    sent: Moment,
    has_won: bool,
    /// Whether the store may have the claim.
    in_doubt: bool,
    /// What the write that is in doubt would replace.
    taken_over: Option<Record>,
    /// With `resume`, the claim's entry in the index.
    listing: Option<Listing>,
}

impl<'a> Claimant<'a> {
    fn new(engine: &'a Arc<Engine>, intent: &'a Intent<'a>) -> Self {
        let saved = intent.resume.map(|resume| ResumeDetails {
            prefix: &engine.prefix,
            name: &resume.queue.name,
            parameters: resume.parameters.unwrap_or_default(),
            route: resume.route,
            traceparent: resume.traceparent,
            after: resume.found.map(|(.., waiting)| waiting),
        });
        let sent = Moment::now();
        let token = Token::random();
        // Otherwise a crash test's request would be given up after more tries in one run than in
        // another.
        #[cfg(feature = "testing")]
        let token = match engine.probe {
            Some(_) => crate::protocol::claim::with_full_pauses(token),
            None => token,
        };
        let claim = Claim {
            request: &intent.request,
            saved,
            token,
            now: sent.since_epoch(),
        };
        engine.leases.add(claim.token);
        Self {
            engine,
            intent,
            claim,
            sent,
            has_won: false,
            in_doubt: false,
            taken_over: None,
            listing: None,
        }
    }

    async fn claim(&mut self, attempt: &Attempt) -> Result<(), Answer> {
        let (claim, inherited_life) = match self.intent.resume {
            None => self.race().await?,
            Some(resume) => self.claim_listed(resume).await?,
        };
        self.has_won = true;
        let key = WonKey {
            id: self.intent.id,
            token: self.claim.token,
            policy: self.intent.request.policy,
            route: self.intent.route.clone(),
            claim,
            keyed_fingerprint: self.intent.request.keyed_fingerprint(),
            claimed: self.sent,
            took_over: self.taken_over.is_some(),
            inherited_life,
            listing: self.listing.take().map(Box::new),
            write_queues: OnceLock::new(),
        };
        attempt.start(self.engine, Some(key));
        Ok(())
    }

    /// Returns the record that won the key, and the time that the steps which it has inherited had
    /// left.
    async fn race(&mut self) -> Result<(Record, Option<Duration>), Answer> {
        let fresh = self.claim.write(None);
        self.check_room(&fresh.record)?;
        let mut inherited_life = None;
        for _ in 0..MAX_RACES {
            let mut found = match self.send(&fresh, None).await? {
                WriteResult::Accepted => return Ok((fresh.record, None)),
                WriteResult::Taken(found) => found,
                WriteResult::Refused => continue,
            };
            self.in_doubt = found.revision() == self.claim.token.first();
            let mut next = self.meet(&found, None)?;
            if let ClaimMove::Read = next {
                let Some(stored) = self.read().await? else {
                    continue;
                };
                next = self.meet(&stored.record, Some(stored.remaining))?;
                found = stored.record;
            }
            let ClaimMove::TakeOver(write, left) = next else {
                return Ok((found, inherited_life));
            };
            self.check_room(&write.record)?;
            inherited_life = left.map(|left| left.saturating_sub(self.engine.store.clock_skew));
            self.sent = Moment::now();
            // A refusal may be the echo of our own write. The next insert finds out.
            if let WriteResult::Accepted = self.send(&write, Some(&found)).await? {
                return Ok((write.record, inherited_life));
            }
        }
        // Others keep getting there first. The last write is still in doubt, so it is given back.
        Err(self.answer(AnswerInstead::Reject(Code::InProgress)))
    }

    /// A resumer's claim, over the very record that it judged. It does not try again, since a newer
    /// record may be a refusal, or not yet due.
    async fn take_over(&mut self, found: &Record, waited: Duration) -> Result<Record, Answer> {
        let write = self.claim.write(Some((found, waited)));
        // A refusal may be the echo of our own write.
        self.in_doubt = matches!(self.send(&write, Some(found)).await?, WriteResult::Accepted)
            || self
                .read()
                .await?
                .is_some_and(|found| found.record.revision() == write.record.revision());
        if self.in_doubt {
            Ok(write.record)
        } else {
            Err(self.answer(AnswerInstead::Reject(Code::InProgress)))
        }
    }

    /// Sends a write that claims the key, over `taken_over` if given.
    async fn send(
        &mut self,
        write: &Write,
        taken_over: Option<&Record>,
    ) -> Result<WriteResult, Answer> {
        let was_in_doubt = std::mem::replace(&mut self.in_doubt, true);
        if !was_in_doubt {
            self.taken_over = taken_over.cloned();
        }
        let store = &self.engine.store;
        let result = match &mut self.listing {
            Some(listing) => listing.claim(store, write).await,
            None => store.send(self.intent.id, write).await,
        };
        result.map_err(|error| {
            self.in_doubt = was_in_doubt || error.may_have_applied();
            self.unavailable(error)
        })
    }

    /// Says what to do about the record that is in the way. An `Err` is the answer of a request
    /// that does not run.
    fn meet(&self, found: &Record, remaining: Option<Duration>) -> Result<ClaimMove, Answer> {
        match self
            .claim
            .meet(found, remaining, |token| self.engine.leases.has(token))
        {
            Ok(ClaimMove::Answer(instead)) => Err(self.answer(instead)),
            next => next.map_err(|why| Rejection::unreadable(Some(self.intent.id), why).into()),
        }
    }

    async fn read(&self) -> Result<Option<Stored>, Answer> {
        self.engine
            .store
            .read(self.intent.id)
            .await
            .map_err(|error| self.unavailable(error))
    }

    fn check_room(&self, record: &Record) -> Result<(), Rejection> {
        self.engine
            .store
            .has_room_for(record)
            .then_some(())
            .ok_or_else(Rejection::no_room)
    }

    fn answer(&self, instead: AnswerInstead) -> Answer {
        Answer::instead(instead, self.intent.id)
    }

    fn unavailable(&self, cause: impl fmt::Display) -> Answer {
        Rejection::store_unavailable(Some(self.intent.id), cause).into()
    }
}
