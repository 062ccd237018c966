//! Takes a request back: stores the decision, and runs the undos.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;

use super::Run;
use crate::{
    engine::{
        answer::Answer,
        attempt::{Owner, Undo},
        probe::{crash_point, note},
        rejection::Rejection,
        telemetry,
    },
    format::record::{Ended, StoredResponse},
    protocol::{
        code::Code,
        ending::Ending,
        returned::{Failure, Returned},
        undo::{decide, takes_back, takes_back_with_no_key},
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
        takes_back(&started, self.attempt.worst_unsaved(), returned)
    }

    /// Rolls the transaction back, stores the decision with `refusal`, and runs the undos.
    pub async fn refuse(mut self, refusal: Option<StoredResponse<'_>>) -> TakenBack {
        drop(self.attempt.close());
        self.has_transaction = false;
        let Some(owner) = self.attempt.owner() else {
            return TakenBack::Ended(self.undo_with_no_key().await);
        };
        decide(
            &mut owner.ownership(),
            refusal,
            owner.policy.lease,
            owner.engine.store.room_for_steps(),
        );
        let saved = owner.save().await;
        if let Ok(true) = saved {
            telemetry::undoing(owner.id);
            let returned = self.returned;
            return self.go_back(returned).await;
        }
        // The request may yet go forward, so its caller must not hear that it was refused.
        let code = if saved.is_ok() {
            Code::InProgress
        } else {
            Code::StoreUnavailable
        };
        let id = owner.id;
        TakenBack::Ended(match self.store(Ending::Failed(FAILED)).await {
            theirs @ (Answer::Replayed(_) | Answer::Rejected(_)) => theirs,
            _ => Rejection::new(code, Some(id)).into(),
        })
    }

    async fn undo_with_no_key(mut self) -> Answer {
        self.owes_undos = true;
        let mut undos = self.attempt.take_undos();
        while let Some(undo) = undos.pop() {
            if !self.run_undo(undo).await {
                break;
            }
            self.owes_undos = !undos.is_empty();
        }
        // The caller must not be left with a status that says success.
        match (self.hides_an_error(), self.owes_undos) {
            (false, _) => Answer::Unguarded,
            (true, false) => Rejection::new(Code::RequestUndone, None).into(),
            (true, true) => Rejection::new(Code::OutcomeUnknown, None).into(),
        }
    }

    /// Runs the undos of a request whose decision is stored. The refusal is final from then on,
    /// however they end. The handler has `returned`, or has panicked.
    pub async fn go_back(mut self, returned: Option<Returned>) -> TakenBack {
        drop(self.attempt.close());
        let Some(owner) = self.attempt.owner() else {
            return TakenBack::Ended(Answer::Unguarded);
        };
        let returned = returned.map(|own| self.with_interruption(own));
        if let Err(failure) = self.run_undos(owner, returned).await {
            self.store(Ending::Failed(failure)).await;
            return TakenBack::Ended(Answer::Failed);
        }
        telemetry::undone(owner.id);
        let record = owner.ownership().wanted().clone();
        let Some(refusal) = record.decode().ok().and_then(|record| record.refusal()) else {
            return TakenBack::Unanswered(Box::new(self));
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
        for undo in undos {
            // This write records that the previous undo is done. The ending records it for the last
            // undo.
            let holds = if owner.surely_holds() {
                owner.save().await
            } else {
                owner.confirm().await
            };
            let name = undo.name.clone();
            if !(holds.unwrap_or(false) && self.run_undo(undo).await) {
                return Err(FAILED);
            }
            owner.ownership().add_undone(&name);
        }
        Ok(())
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
            let ran = AssertUnwindSafe(async { closure(attempt.clone()).await })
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
