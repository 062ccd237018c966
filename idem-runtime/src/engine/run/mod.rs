//! One attempt, from its handler's start to its last write.

mod undo;

use tracing::Span;

pub(crate) use self::undo::TakenBack;
use super::{
    answer::Answer,
    attempt::{Attempt, Halt, Owner},
    pending::Held,
    probe::crash_point,
    rejection::Rejection,
    telemetry::{self, Route},
};
use crate::{
    format::{
        record::{Ended, StoredResponse},
        write::{Commit, Write},
    },
    protocol::{
        code::Code,
        ending::{
            Committed, Ending, answer, answer_asleep, answer_in_doubt, invites_retry, is_resuming,
        },
        ownership::Written,
        policy::OnCrash,
        returned::{Failure, Returned},
    },
    store::{OpenTransaction, StoreError},
};

/// A guard that ends an attempt. However it is dropped, the attempt's key gets an ending.
pub(crate) struct Run {
    attempt: Attempt,
    /// What to write if the guard is dropped before it has finished.
    ending_if_dropped: Ending<'static>,
    last_write: LastWrite,
    has_transaction: bool,
    /// What the handler returned, once that has been judged.
    returned: Option<Returned>,
    /// Whether its handler has returned a success, whose commit has not failed.
    has_succeeded: bool,
    pub(super) span: Span,
}

/// How far the attempt's ending has got.
enum LastWrite {
    Unsent,
    /// The store has not confirmed this write, so the very same one must be sent again.
    Sent(Write),
    Done,
}

impl LastWrite {
    /// `None` if the store is away.
    async fn send(&mut self, owner: Owner<'_>, ending: Ending<'_>) -> Option<Written> {
        let write = Self::of(owner, ending);
        *self = Self::Sent(write.clone());
        let written = owner.finish(&write).await;
        if ending.final_status().is_none() && is_resuming(&write, written.as_ref().ok()) {
            owner.attempt.set_resuming();
        }
        match &written {
            Ok(_) => *self = Self::Done,
            Err(error) => {
                tracing::warn!(record_id = %owner.id, %error, "could not store an outcome; retrying in the background");
            }
        }
        written.ok()
    }

    fn of(owner: Owner<'_>, ending: Ending<'_>) -> Write {
        if ending.final_status().is_none() {
            owner.attempt.account_for_unsaved(owner);
        }
        owner.ending(ending)
    }
}

impl Run {
    /// It is boxed, since each future that it is passed through would keep two copies of it.
    pub(super) fn of(attempt: Attempt) -> Box<Self> {
        Box::new(Self {
            attempt,
            ending_if_dropped: Ending::Failed(Failure::Unknown(Ended::CutOff)),
            last_write: LastWrite::Unsent,
            has_transaction: false,
            returned: None,
            has_succeeded: false,
            span: Span::none(),
        })
    }

    pub(super) fn note_return(&mut self) {
        self.has_transaction = self.attempt.note_return();
    }

    /// Whether no part of a response may reach the caller until it has been committed, or stored
    /// for `resume`.
    pub fn holds_response_back(&self) -> bool {
        self.has_transaction
            || self
                .attempt
                .owner()
                .is_some_and(|owner| owner.listing.is_some())
            || self.takes_back()
    }

    /// Whether a key, a transaction or an undo depends on the response's being read to its end.
    pub fn keeps_result(&self) -> bool {
        self.attempt.owner().is_some() || self.has_transaction || self.attempt.has_undos()
    }

    /// What a response means for the key and the transaction. `None` if it is final.
    pub fn judge(&mut self, returned: Returned) -> Option<Failure> {
        let returned = self.with_interruption(returned);
        // No client sees a resumed attempt's status, so the log has it.
        if self.attempt.is_resumed() {
            self.span.record("status", returned.status);
        }
        if returned.rolls_back() {
            drop(self.attempt.close());
            self.has_transaction = false;
        }
        if returned.refuses() {
            self.attempt.note_refusal();
        }
        self.has_succeeded = returned.is_success();
        if !self.has_succeeded {
            self.attempt.note_failure();
        }
        self.returned = Some(returned);
        if self.has_final_reply() {
            returned.failure_after_reply()
        } else {
            returned.failure()
        }
    }

    /// Whether what the handler returns is sent to nobody, and is not stored.
    pub fn has_final_reply(&self) -> bool {
        self.attempt.has_final_reply()
    }

    /// As [`judge`](Self::judge), for a response whose trailers have turned out to say another
    /// status.
    pub fn judge_again(&mut self, status: u16) -> Option<Failure> {
        self.judge(Returned {
            status,
            ..self.returned?
        })
    }

    /// A response need not show that its handler was given an `AttemptError`, but the attempt
    /// knows.
    fn with_interruption(&self, returned: Returned) -> Returned {
        Returned {
            is_interrupted: returned.is_interrupted || self.attempt.is_interrupted(),
            ..returned
        }
    }

    /// Notes that the work has succeeded, in case its response never arrives whole.
    pub fn note_success(&mut self, status: u16) {
        if !self.has_transaction && !self.attempt.owes_result() {
            self.ending_if_dropped = Ending::NotStored(status);
        }
    }

    /// Gives up on a response that its caller has left, and that does not end.
    pub fn cut_off(self) {
        if let Some(owner) = self.attempt.owner() {
            telemetry::cut_off(&owner.route, owner.id, owner.engine.detach_limit);
        }
    }

    /// Commits or rolls back, and writes the ending. If the store is away, the write is left to
    /// the background.
    pub async fn finish(mut self: Box<Self>, ending: Ending<'_>) -> Answer {
        if let Some(status) = self.lost_result(ending) {
            drop(self.attempt.close());
            let stuck = Failure::Stuck(Ended::Returned(status));
            let theirs = Box::pin(self.store(Ending::Failed(stuck))).await;
            return self.theirs_or(theirs, Code::OutcomeUnknown);
        }
        if let Some(owner) = self
            .attempt
            .owner()
            .filter(|owner| owner.took_over && ending.final_status().is_some())
            && !owner.is_undoing()
        {
            self.attempt.account_for_saved(owner);
        }
        if let Some((transaction, status)) = self.attempt.close().zip(ending.final_status()) {
            return Box::pin(self.commit(transaction, ending, status)).await;
        }
        if let (Ending::Failed(_), Some(failure)) = (ending, self.halted()) {
            let theirs = self.store(Ending::Failed(failure)).await;
            return self.theirs_or(theirs, Code::OutcomeUnknown);
        }
        let reruns = self
            .attempt
            .owner()
            .is_some_and(|owner| owner.policy.on_crash == OnCrash::Rerun);
        let answer = self.store(ending).await;
        if !self.would_mislead() {
            return answer;
        }
        let code = if reruns {
            Code::StoreUnavailable
        } else {
            Code::OutcomeUnknown
        };
        self.theirs_or(answer, code)
    }

    /// The status of a result that cannot be stored, though its client can get it in no other way.
    fn lost_result(&self, ending: Ending<'_>) -> Option<u16> {
        let owner = self.attempt.owner().filter(|it| it.listing.is_some())?;
        let is_kept =
            |response: StoredResponse<'_>| owner.engine.store.has_room_for_response(response);
        let status = match ending {
            Ending::Completed(response) if !is_kept(response) => response.status,
            Ending::NotStored(status) => status,
            _ => return None,
        };
        (self.attempt.owes_result() && !owner.is_undoing()).then(|| {
            telemetry::result_lost(owner.id);
            status
        })
    }

    /// The failure that ends an attempt which was halted, whatever its handler has returned.
    fn halted(&self) -> Option<Failure> {
        Some(Failure::Stuck(match self.attempt.halt()? {
            Halt::TooLate => Ended::TooLate,
            Halt::Undone | Halt::Undoing => Ended::RecordLost,
        }))
    }

    /// `answer` if that stands in place of the handler's own response, and otherwise a rejection.
    fn theirs_or(&self, answer: Answer, code: Code) -> Answer {
        if answer.is_instead() {
            answer
        } else {
            Rejection::new(code, self.attempt.record_id()).into()
        }
    }

    /// Whether the response says success of writes that were rolled back, or refuses a request that
    /// will go on.
    fn would_mislead(&self) -> bool {
        self.has_transaction && self.hides_an_error()
            || self.returned.is_some_and(Returned::passes_for_a_refusal)
                && self.attempt.is_resuming()
    }

    fn hides_an_error(&self) -> bool {
        self.returned.is_some_and(Returned::hides_an_error)
    }

    async fn store(&mut self, ending: Ending<'_>) -> Answer {
        let Some(owner) = self.attempt.owner() else {
            return Answer::Unguarded;
        };
        let written = self.last_write.send(owner, ending).await;
        let instead = answer(&owner.ownership(), written.as_ref());
        match (instead, ending) {
            (Some(instead), _) => Answer::instead(instead, owner.id),
            (None, Ending::Completed(_) | Ending::NotStored(_)) => Answer::Ran,
            (None, Ending::Failed(Failure::Sleeps(_))) => {
                Answer::instead(answer_asleep(&owner.ownership()), owner.id)
            }
            (None, Ending::Failed(failure))
                if failure.is_unknown(&owner.ownership(), owner.policy.on_crash) =>
            {
                Answer::Unknown
            }
            (None, Ending::Failed(_)) => Answer::Failed,
        }
    }

    async fn commit(
        mut self: Box<Self>,
        transaction: Result<Box<dyn OpenTransaction>, StoreError>,
        ending: Ending<'_>,
        status: u16,
    ) -> Answer {
        let last = self
            .attempt
            .owner()
            .map(|owner| (owner.ending(ending), owner));
        let commit = match (transaction, self.attempt.engine()) {
            (Ok(open), Some(engine)) => {
                let commit = engine
                    .store
                    .commit(open, last.as_ref().map(|(write, owner)| (owner.id, write)));
                crash_point!(
                    engine,
                    Commit(None),
                    commit,
                    Err(StoreError::lost_in_test())
                )
                .await
            }
            (Ok(_), None) => Err(StoreError::for_good("an unguarded attempt cannot commit")),
            (Err(error), _) => Err(error),
        };
        let known = commit.as_ref().map_or_else(
            |error| error.is_for_good().then_some(Commit::Refused),
            |commit| Some(*commit),
        );
        let committed = Committed::of(known, status);
        let record_id = self.attempt.record_id().map(tracing::field::display);
        match &commit {
            Err(error) if error.is_for_good() => {
                tracing::error!(record_id, %error, "the commit was refused");
            }
            Err(error) => tracing::error!(record_id, %error, "the commit was not confirmed"),
            Ok(Commit::Aborted) if committed != Committed::Nothing => tracing::error!(
                record_id,
                "a success is withheld, since an error had ended its transaction: to carry on after an error, use a savepoint, with `tx.begin()`"
            ),
            Ok(_) => {}
        }

        match (committed, last) {
            (Committed::Nothing, _) => self.store(ending).await,
            (Committed::Whole, None) => Answer::Unguarded,
            (Committed::InDoubt(_), None) => {
                self.has_succeeded = false;
                Rejection::new(Code::OutcomeUnknown, None).into()
            }
            (Committed::Whole, Some((write, owner))) => {
                self.last_write = LastWrite::Done;
                owner.let_go();
                owner.settle(&write.record, false).await;
                Answer::Ran
            }
            (Committed::InDoubt(failure), Some((_, owner))) => {
                let written = self.last_write.send(owner, Ending::Failed(failure)).await;
                let retries = invites_retry(
                    known,
                    owner.policy.on_crash,
                    matches!(owner.route, Route::Job),
                );
                let instead = answer_in_doubt(&owner.ownership(), written.as_ref(), retries);
                instead.map_or(Answer::Ran, |instead| Answer::instead(instead, owner.id))
            }
        }
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        drop(self.attempt.close());
        drop((self.attempt.take_undos(), self.attempt.take_final_reply()));
        let Some(owner) = self.attempt.owner() else {
            if !self.has_succeeded {
                self.attempt.books(telemetry::warn_if_left_with_no_key);
            }
            return;
        };
        let _entered = self.span.enter();
        let write = match std::mem::replace(&mut self.last_write, LastWrite::Done) {
            LastWrite::Unsent => LastWrite::of(owner, self.ending_if_dropped),
            LastWrite::Sent(write) => write,
            LastWrite::Done => return,
        };
        let attempt = self.attempt.clone();
        let held = Held::Lease(attempt.clone(), write.record.size());
        owner
            .engine
            .pending
            .retry(owner.id, owner.policy, held, move || {
                let attempt = attempt.clone();
                let write = write.clone();
                async move {
                    let Some(owner) = attempt.owner() else {
                        return Ok(());
                    };
                    owner.finish(&write).await.map(drop)
                }
            });
    }
}
