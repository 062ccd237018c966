//! A reply, from the handler's call until its client has it.

use axum::{
    body::{Bytes, HttpBody, to_bytes},
    response::Response,
};

use super::{Attempt, AttemptError, AttemptState, Direction, Owner, Part, still_holds};
use crate::{
    engine::telemetry,
    format::{
        record::{Mark, Revision, StoredResponse},
        response::encode_headers,
    },
    protocol::{reply::BadReply, returned::Returned},
};

/// A reply that its client has yet to get.
pub(super) struct Unsent {
    response: Response<Bytes>,
    is_final: bool,
    /// The first revision that has it. With no key there is none.
    revision: Option<Revision>,
}

impl Attempt {
    /// Stores a reply whose head says `returned`, and leaves it for whoever has the client.
    pub(crate) async fn give_reply(
        &self,
        response: Response,
        returned: Returned,
    ) -> Result<(), AttemptError> {
        let given = self.current().store_reply(response, returned).await;
        given.map_err(|error| self.report(error))
    }

    async fn store_reply(
        &self,
        response: Response,
        returned: Returned,
    ) -> Result<(), AttemptError> {
        self.check_early(&*self.state_for_work()?)?;
        let Some(engine) = self.engine() else {
            return Ok(());
        };
        let (head, body) = response.into_parts();
        // A stream may never end, and the handler would hang here with its client.
        body.size_hint()
            .exact()
            .ok_or(AttemptError::ReplyTooLarge)?;
        let limit = (self.owner()).map_or(usize::MAX, |owner| owner.policy.max_response);
        let body = (to_bytes(body, limit).await).map_err(|_| AttemptError::ReplyTooLarge)?;
        let headers = encode_headers(&head.headers, engine.replay_set_cookie);
        let reply = StoredResponse {
            status: head.status.as_u16(),
            headers: &headers,
            body: &body,
        };
        let mut unsent = Some(Unsent {
            response: Response::from_parts(head, body.clone()),
            is_final: !reply.is_interim(),
            revision: None,
        });
        let is_news = self.enter_reply(reply, returned, &mut unsent)?;
        let Some(owner) = self.owner().filter(|_| is_news) else {
            return Ok(());
        };
        still_holds(owner.save().await)?;
        telemetry::replied(owner.id, reply.is_interim());
        engine.waiters.wake(owner.id);
        self.state().wake_driver();
        // The client gets it now, even if the handler has no other await for a long time.
        tokio::task::yield_now().await;
        Ok(())
    }

    /// Returns whether the record had yet to have `reply`. In that case `unsent` changes places with
    /// the one before it, which may not be dropped under the lock.
    fn enter_reply(
        &self,
        reply: StoredResponse<'_>,
        returned: Returned,
        unsent: &mut Option<Unsent>,
    ) -> Result<bool, AttemptError> {
        let state = &mut *self.state_for_work()?;
        let returned = Returned {
            is_interrupted: returned.is_interrupted || state.is_interrupted,
            ..returned
        };
        let is_searching = state.direction == Direction::Searching;
        let work = self.work_in(state);
        if work.transaction.is_used() {
            return Err(AttemptError::StepInTransaction);
        }
        let (replies, is_news) = work
            .replies
            .after(reply, returned)
            .map_err(|bad| match bad {
                BadReply::NoSuccess => AttemptError::ReplyIsNoSuccess,
                BadReply::AfterFinal => AttemptError::RepliedAlready,
            })?;
        let needed = work.list.room_to_keep() + reply.headers.len() + reply.body.len();
        let is_news = is_news && !is_searching;
        if let Some(owner) = self.owner().filter(|_| is_news)
            && owner.ownership_in(state).latest().size() + needed
                > owner.engine.store.room_for_steps()
        {
            return Err(AttemptError::ReplyTooLarge);
        }
        self.work_in(state).replies = replies;
        if is_news {
            self.enter(state, Mark::Reply(reply));
            if let Some((owner, unsent)) = self.owner().zip(unsent.as_mut()) {
                let ownership = owner.ownership_in(state);
                ownership.flush();
                unsent.revision = Some(ownership.wanted().revision());
            }
            let work = self.work_in(state);
            work.note_progress();
            std::mem::swap(&mut work.unsent, unsent);
        }
        Ok(is_news)
    }

    /// Whether the handler may reply or wait here.
    pub(super) fn check_early(&self, state: &AttemptState) -> Result<(), AttemptError> {
        if state.direction == Direction::OneWay {
            Err(AttemptError::NeedsResume)
        } else if self.part != Part::Handler || self.outer_step().is_some() {
            Err(AttemptError::OutsideHandler)
        } else {
            Ok(())
        }
    }

    /// The reply to send now, if the store has one that no client has had.
    pub(crate) fn take_stored_reply(&self) -> Option<Response<Bytes>> {
        let state = &mut *self.state();
        let revision = state.work.as_ref()?.unsent.as_ref()?.revision?;
        let ownership = self.owner()?.ownership_in(state);
        let is_stored = ownership.replaced_by(revision).is_none();
        let unsent = self.work_in(state).unsent.take_if(|_| is_stored)?;
        Some(unsent.response)
    }

    /// A final reply that no client has had. It stands in place of what the handler has returned.
    /// A reply may hold this very attempt, so whoever ends the attempt must call this.
    pub(crate) fn take_final_reply(&self) -> Option<Response<Bytes>> {
        let unsent = self.state().work.as_mut()?.unsent.take()?;
        unsent.is_final.then_some(unsent.response)
    }

    /// Whether a client has been told to come back for what the handler returns.
    pub(in crate::engine) fn owes_result(&self) -> bool {
        let owes = |it: Owner<'_>| {
            it.ownership()
                .reply()
                .is_some_and(StoredResponse::is_interim)
        };
        self.owner()
            .is_some_and(|it| it.listing.is_some() && owes(it))
    }

    pub(in crate::engine) fn has_final_reply(&self) -> bool {
        match self.owner() {
            Some(owner) => owner.listing.is_some() && owner.ownership().final_reply().is_some(),
            None => self.books(|books| books.is_final).unwrap_or(false),
        }
    }
}
