//! Takes a request back: stores the decision, and runs the undos.

use std::panic::AssertUnwindSafe;

use foldhash::HashSet;
use futures_util::FutureExt;

use super::Run;
use crate::{
    engine::{
        answer::Answer,
        attempt::{Halt, Owner, Undo},
        probe::{crash_point, note},
        rejection::Rejection,
        telemetry,
    },
    format::{
        record::{Ended, State, StoredResponse},
        row::{BARRED, UNDOING},
    },
    protocol::{
        books::Books,
        code::Code,
        ending::Ending,
        returned::{Failure, Returned},
        undo::{close, decide, takes_back, takes_back_with_no_key},
    },
};

const FAILED: Failure = Failure::Unknown(Ended::UndoFailed);

pub(crate) enum TakenBack {
    Ended(Answer),
    /// Its undos are done, and it has no refusal to end with.
    Unanswered(Box<Run>),
}

impl Run {
    /// Whether the response that was judged has the request taken back.
    pub fn takes_back(&self) -> bool {
        let Some(returned) = self.returned.filter(|returned| !returned.is_success()) else {
            return false;
        };
        let Some(owner) = self.attempt.owner() else {
            return self.attempt.has_undos() && takes_back_with_no_key(returned);
        };
        let started = owner.ownership().latest().clone();
        if started.final_reply().is_some() {
            return false;
        }
        let was_dropped = |name: &str| self.attempt.was_dropped(name);
        self.attempt.halt() == Some(Halt::Undone) && owner.listing.is_some()
            || takes_back(
                &started,
                self.attempt.worst_unsaved(),
                returned,
                was_dropped,
            )
    }

    /// Rolls the transaction back, stores the decision with `refusal`, and runs the undos.
    pub async fn refuse(mut self: Box<Self>, refusal: Option<StoredResponse<'_>>) -> TakenBack {
        drop(self.attempt.close());
        self.has_transaction = false;
        let Some(owner) = self.attempt.owner() else {
            return TakenBack::Ended(self.undo_with_no_key().await);
        };
        // The response is then only what the handler has made of idem's error.
        let was_undone = self.attempt.halt() == Some(Halt::Undone);
        decide(
            &mut owner.ownership(),
            refusal.filter(|_| !was_undone),
            self.returned.unwrap_or_default(),
            owner.policy.lease,
            owner.engine.store.room_for_steps(),
        );
        let saved = owner.save().await;
        if let Ok(true) = saved {
            telemetry::undoing(owner.id);
            self.attempt.note_decision();
            let returned = self.returned;
            return self.go_back(returned).await;
        }
        // The request may yet go forward, so its caller must not hear that it was refused.
        let code = if saved.is_ok() {
            Code::InProgress
        } else {
            Code::StoreUnavailable
        };
        let theirs = self.store(Ending::Failed(FAILED)).await;
        TakenBack::Ended(self.theirs_or(theirs, code))
    }

    async fn undo_with_no_key(self: Box<Self>) -> Answer {
        // With no row to ask, a `step_in` whose commit failed has no result for its undo.
        let owed = |books: &Books| {
            let can_run = |name: &&str| {
                books
                    .effect(name)
                    .is_none_or(|it| it.state != State::Committing)
            };
            let names = books.undos().map(|(name, _)| name);
            names.filter(can_run).map(Into::into).collect()
        };
        let owed: HashSet<Box<str>> = self.attempt.books(owed).unwrap_or_default();
        let undos = self.attempt.take_undos().into_iter().rev();
        for undo in undos.filter(|undo| owed.contains(&*undo.name)) {
            if !self.run_undo(undo).await {
                break;
            }
        }
        // The caller must not be left with a status that says success.
        match (self.hides_an_error(), self.attempt.books(Books::is_open)) {
            (false, _) => Answer::Unguarded,
            (true, Some(true)) => Rejection::new(Code::OutcomeUnknown, None).into(),
            (true, _) => Rejection::new(Code::RequestUndone, None).into(),
        }
    }

    /// Runs the undos of a request whose decision is stored. The refusal is final from then on,
    /// however they end. The handler has `returned`, or has panicked.
    pub async fn go_back(mut self: Box<Self>, returned: Option<Returned>) -> TakenBack {
        drop(self.attempt.close());
        let Some(owner) = self.attempt.owner() else {
            return TakenBack::Ended(Answer::Unguarded);
        };
        let returned = returned.map(|own| self.with_interruption(own));
        if let Err(failure) = self.run_undos(owner, returned).await {
            let is_stuck = self.attempt.halt() != Some(Halt::Undone);
            let failure = self.halted().filter(|_| is_stuck).unwrap_or(failure);
            self.store(Ending::Failed(failure)).await;
            // The handler's response may say that the request is undone.
            return TakenBack::Ended(match self.attempt.halt() {
                Some(Halt::Undone) => self.theirs_or(Answer::Failed, Code::OutcomeUnknown),
                _ => Answer::Failed,
            });
        }
        telemetry::undone(owner.id);
        let record = owner.ownership().wanted().clone();
        let Some(refusal) = record.decode().ok().and_then(|record| record.refusal()) else {
            return TakenBack::Unanswered(self);
        };
        self.store(Ending::Completed(refusal)).await;
        TakenBack::Ended(Answer::Ran)
    }

    async fn run_undos(&self, owner: Owner<'_>, returned: Option<Returned>) -> Result<(), Failure> {
        self.attempt.bar_all().await.map_err(|_| FAILED)?;
        let record = owner.ownership().latest().clone();
        let undos = self
            .attempt
            .undos_to_run(&record, returned)
            .inspect_err(|_| {
                telemetry::undo_missing(owner.id);
                note!(self.attempt.engine(), UndoMissing);
            })?;
        if !undos.is_empty() {
            self.attempt.mark_rows(UNDOING).await.map_err(|_| FAILED)?;
        }
        for undo in undos {
            if self.attempt.may_pass_over(&undo.name) {
                telemetry::undo_passed_over(owner.id, &undo.name);
                self.attempt.note_undone(&undo.name);
                continue;
            }
            // This write records that the previous undo is done. A call's undo begins with a write
            // in any case, and the ending records it for the last.
            let may_run = self.attempt.is_undo_of_a_call(&undo.name)
                || owner.save_all().await.unwrap_or(false);
            if !(may_run && self.run_undo(undo).await) {
                return Err(FAILED);
            }
        }
        let undone = owner.ownership().latest().clone();
        close(&undone)?;
        self.attempt.mark_rows(BARRED).await.map_err(|_| FAILED)
    }

    /// Returns whether it succeeded.
    async fn run_undo(
        &self,
        Undo {
            name,
            place,
            closure,
        }: Undo,
    ) -> bool {
        let Some(closure) = closure else { return false };
        let attempt = self.attempt.begin_undo(place);
        let undo = async {
            let ran = AssertUnwindSafe(async { closure(attempt.clone(), name.clone()).await })
                .catch_unwind()
                .await;
            ran.unwrap_or_else(|_| Err("it panicked".into()))
        };
        let result = crash_point!(
            self.attempt.engine(),
            Undo(name.to_string()),
            undo,
            Err("its answer was lost".into())
        )
        .await;
        drop(attempt.close());
        if result.is_ok() {
            self.attempt.note_undone(&name);
        }
        telemetry::undo_ended(
            self.attempt.record_id(),
            &name,
            result.as_ref().err().map(String::as_str),
        );
        #[cfg(feature = "testing")]
        if let Err(error) = &result {
            note!(
                self.attempt.engine(),
                UndoFailed {
                    name: name.to_string(),
                    error: error.clone()
                }
            );
        }
        result.is_ok()
    }
}
