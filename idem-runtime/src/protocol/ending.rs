//! What a failure or a commit means for its key, and the write that ends an attempt.

use std::time::Duration;

use super::{
    books::Books,
    claim::{AnswerInstead, decide},
    code::Code,
    give_up::give_up,
    ownership::{Ownership, Unsaved, Written},
    policy::{OnCrash, Policy, kept_for_operator},
    reply::is_promised,
    returned::{Failure, says_nothing},
    standing::{Standing, history, write_resumable, write_without_parameters},
};
use crate::format::{
    downstream::Series,
    record::{
        Account, Contents, Detail, Ended, History, Phase, Progress, Record, Resumption,
        StoredResponse, VACANT_LIFE,
    },
    write::{Commit, Stored, Write},
};

/// An attempt's last write: its outcome, with the response if that is kept.
#[derive(Clone, Copy)]
pub(crate) enum Ending<'a> {
    Completed(StoredResponse<'a>),
    /// It succeeded with this status, and there is no response to keep.
    NotStored(u16),
    Failed(Failure),
}

impl Ending<'_> {
    /// With a final status, the handler's transaction commits.
    pub fn final_status(self) -> Option<u16> {
        match self {
            Self::Completed(StoredResponse { status, .. }) | Self::NotStored(status) => {
                Some(status)
            }
            Self::Failed(_) => None,
        }
    }

    /// The write that ends `owner`'s attempt, `elapsed` after its claim.
    pub fn write(self, owner: &Ownership, policy: Policy, elapsed: Duration) -> Write {
        let (phase, response) = match (self, owner.final_reply()) {
            (Self::Failed(failure), _) => return failure.write(owner, policy, elapsed),
            (_, Some(response)) | (Self::Completed(response), None) => (Phase::Completed, response),
            (Self::NotStored(status), None) => (
                Phase::NotStored,
                StoredResponse {
                    status,
                    headers: &[],
                    body: &[],
                },
            ),
        };
        let revision = owner.token().last();
        let detail = Detail::Finished(response);
        let record = Contents {
            revision,
            phase,
            fingerprint: owner.keyed_fingerprint,
            series: owner.series_to_keep(),
            detail,
        }
        .encode();
        Write::over(owner.stored(), record, policy.ttl)
    }
}

impl Failure {
    /// Whether this failure leaves the key as if it were new. That needs a first attempt with no
    /// saved step, and with no step that may have had its effect.
    pub(super) fn frees_key(self, started: &Contents<'_>, unsaved: Option<Unsaved>) -> bool {
        let Self::NothingDone(status) = self else {
            return false;
        };
        started
            .progress()
            .is_some_and(|progress| progress.attempt == 1)
            && !started.has_steps()
            && !is_promised(started.steps())
            && Books::of(started.steps()).balances().is_empty()
            && unsaved.is_none_or(|step| step == Unsaved::Failed && !says_nothing(status))
    }

    /// Whether the attempt may have had an effect that it gives no account of.
    fn leaves_doubt(self, owner: &Ownership) -> bool {
        match self {
            Self::Refusal
            | Self::Unlisted
            | Self::Retryable
            | Self::NotNow(_)
            | Self::Sleeps(_) => false,
            Self::NothingDone(status) => says_nothing(status) && owner.unsaved.is_some(),
            Self::Error(_) | Self::Unknown(_) | Self::UnknownRefusal | Self::Stuck(_) => true,
        }
    }

    /// Whether it shows that nothing stands, given that the books of `started` are closed. Only with
    /// `resume` must every effect be in those. Otherwise a refusal may say "paid already" of an
    /// earlier attempt's.
    fn clears(self, owner: &Ownership, started: &Contents<'_>) -> bool {
        let is_vouched_for = |it: Progress<'_>| {
            it.account == Account::Owed || it.resumption.is_some() && self.is_refusal()
        };
        !matches!(self, Self::Unlisted | Self::Sleeps(_))
            && !self.leaves_doubt(owner)
            && started.progress().is_some_and(is_vouched_for)
    }

    /// Whether its outcome is unknown. After an error, that is so unless the handler is safe to run
    /// again.
    pub fn is_unknown(self, owner: &Ownership, on_crash: OnCrash) -> bool {
        matches!(
            self,
            Self::Unknown(_) | Self::UnknownRefusal | Self::Stuck(_)
        ) || self.leaves_doubt(owner) && on_crash == OnCrash::Refuse
    }

    /// How long the failure of a handler without `resume` is kept.
    fn life(self, owner: &Ownership, policy: Policy, elapsed: Duration, is_open: bool) -> Duration {
        // A misconfigured retry keeps the old expiry. Otherwise a client's retries would keep a
        // stuck record for ever.
        let is_stuck = owner.is_misconfigured && owner.latest().revision() == owner.token().first();
        // An earlier attempt may have crashed. Unless this one refuses the request, an operator may
        // still need the record.
        let may_follow_a_crash = policy.on_crash == OnCrash::Rerun
            && !self.is_refusal()
            && owner
                .stored()
                .progress()
                .is_some_and(|progress| progress.attempt > 1);
        match owner.inherited_life {
            Some(left) if is_stuck && !self.is_unknown(owner, policy.on_crash) => {
                left.saturating_sub(elapsed)
            }
            _ if is_open || self.leaves_doubt(owner) || may_follow_a_crash => {
                kept_for_operator(policy.ttl)
            }
            _ => policy.ttl,
        }
    }

    /// The record keeps its steps, and its parameters only while they may be needed.
    fn write(self, owner: &Ownership, policy: Policy, elapsed: Duration) -> Write {
        let started = owner.latest();
        let token = owner.token();
        let phase = if self.is_unknown(owner, policy.on_crash) {
            Phase::Unknown
        } else {
            Phase::Failed
        };
        let Ok(contents) = started.decode() else {
            let record = started.with_phase(token.last(), phase);
            return Write::over(owner.stored(), record, kept_for_operator(policy.ttl));
        };
        if self.frees_key(&contents, owner.unsaved) {
            return free_key(owner, policy);
        }
        let is_open = self != Self::Unlisted && Books::of(contents.steps()).is_open();
        let is_promised = is_promised(contents.steps());
        let contents = contents.with_account(match (is_open, self.is_refusal()) {
            (false, _) if self.clears(owner, &contents) => Account::Cleared,
            (false, _) => Account::Given,
            (true, false) => Account::HalfDone,
            (true, true) => Account::HalfDoneAndRefused,
        });
        let with_parameters =
            |resumption| write_resumable(owner.stored(), &contents, token, phase, resumption);
        let without_parameters =
            |kept| write_without_parameters(owner.stored(), &contents, token, phase, kept);

        let Some(resumption) = contents.resumption() else {
            return without_parameters(self.life(owner, policy, elapsed, is_open));
        };
        // A failure is resumed only if the request may have had an effect, or its client may have
        // stopped asking. Otherwise it is left to that client.
        let is_owed = is_open || is_promised;
        let in_doubt = resumption.in_doubt || owner.unsaved.is_some() || is_owed;
        let (ended, is_resumed) = match self {
            Self::Unknown(ended) | Self::Stuck(ended) => (ended, true),
            Self::Sleeps(_) => (Ended::Waiting, true),
            // Its client may never return. An operator then needs the parameters if an effect
            // stands, if an earlier attempt has left doubt, or if no client has seen this one.
            Self::Retryable if is_owed || resumption.in_doubt || resumption.tries > 1 => {
                (Ended::LeftToClient, false)
            }
            _ if is_open && self.is_refusal() || is_owed && self == Self::UnknownRefusal => {
                (Ended::Refused, false)
            }
            Self::UnknownRefusal => return without_parameters(kept_for_operator(policy.ttl)),
            _ if self.is_refusal() => return without_parameters(policy.ttl),
            Self::Error(status) | Self::NotNow(status) | Self::NothingDone(status)
                if in_doubt || contents.has_steps() =>
            {
                (Ended::Returned(status), true)
            }
            _ => return without_parameters(policy.ttl),
        };
        // The claim counted a whole lease towards the age, in case of a crash. The real time
        // replaces that.
        let age = (resumption.age.saturating_sub(policy.lease)).saturating_add(elapsed);
        let (tries, age, pause) = match self {
            // A request that gets as far as its wait is sound, so its count starts again.
            Self::Sleeps(pause) => (0, Duration::ZERO, pause),
            _ => (resumption.tries, age, resumption.pause),
        };
        let resumption = Resumption {
            tries,
            age,
            pause,
            in_doubt,
            given_up: !is_resumed,
            history: Some(History {
                ended: Some(ended),
                crashes: 0,
                ..history(&contents)
            }),
            ..resumption
        };
        let waiting = with_parameters(resumption);
        let standing = (waiting.record.decode()).map(|next| Standing::of(&next, waiting.life));
        match standing {
            Ok(Standing::Waiting(next)) if next.is_spent() || matches!(self, Self::Stuck(_)) => {
                give_up(owner.stored(), &contents, token, resumption)
            }
            _ => waiting,
        }
    }
}

/// Another service would replay its answer to the downstream keys that this request has used. So
/// the key's next request gets others, for as long as it could otherwise get these.
fn free_key(owner: &Ownership, policy: Policy) -> Write {
    let token = owner.token();
    let started = owner.stored().decode_base();
    if owner.has_keys || started.is_ok_and(|started| started.series.is_apart()) {
        let vacant = Record::vacant_with(token, Series::apart(token.0));
        Write::over(owner.stored(), vacant, policy.ttl.max(VACANT_LIFE))
    } else {
        Write::over(owner.stored(), Record::vacant(token), VACANT_LIFE)
    }
}

/// Whether the request will go on with no client, once `ending` has been `written`. That is `None`
/// if the store is away.
pub(crate) fn is_resuming(ending: &Write, written: Option<&Written>) -> bool {
    let (record, remaining) = match written {
        None => (&ending.record, ending.life),
        Some(Written::Ours(ours)) => (ours, ending.life),
        Some(Written::Theirs(theirs)) => (&theirs.record, theirs.remaining),
        Some(Written::Vanished) => return false,
    };
    // A refusal is final though its undos go on, and a final reply though its handler does.
    let contents = record
        .decode()
        .ok()
        .filter(|contents| contents.refusal().or(record.final_reply()).is_none());
    let standing = contents.map(|contents| Standing::of(&contents, remaining));
    matches!(standing, Some(Standing::Waiting(waiting)) if !waiting.is_spent())
}

/// What a caller gets, if not its own response, once its ending has been `written`. That is `None`
/// if the store is away.
pub(crate) fn answer(owner: &Ownership, written: Option<&Written>) -> Option<AnswerInstead> {
    let as_a_duplicate = match written {
        Some(Written::Ours(_)) => return None,
        Some(Written::Theirs(theirs)) => answer_as_a_duplicate(owner, theirs),
        Some(Written::Vanished) | None => None,
    };
    // Until an ending is stored, a resumer may yet finish a request that was refused, or undo one
    // that succeeded.
    as_a_duplicate.or_else(|| {
        owner
            .is_resumable()
            .then_some(AnswerInstead::Reject(Code::StoreUnavailable))
    })
}

/// What a caller gets whose handler has gone to sleep, once that is stored.
pub(crate) fn answer_asleep(owner: &Ownership) -> AnswerInstead {
    let record = owner.latest();
    let running = Standing::Running(Duration::ZERO);
    let told = |contents| decide((record, &contents), running, true, OnCrash::Rerun);
    (record.decode().ok().and_then(told)).unwrap_or(AnswerInstead::Reject(Code::InProgress))
}

/// A key has one response, so an owner that was taken over answers as a duplicate would.
fn answer_as_a_duplicate(owner: &Ownership, theirs: &Stored) -> Option<AnswerInstead> {
    let contents = theirs.record.decode().ok()?;
    let standing = Standing::of(&contents, theirs.remaining);
    decide((&theirs.record, &contents), standing, true, OnCrash::Rerun)
        .filter(|_| contents.keyed_fingerprint() == owner.keyed_fingerprint)
}

/// What follows the commit of a final response.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Committed {
    /// The store has the ending.
    Whole,
    /// The response is true with no writes, and its ending has yet to be written.
    Nothing,
    /// The response is withheld, and this ending is written. That write and the commit expect the
    /// same revision, so it settles which of them happened.
    InDoubt(Failure),
}

impl Committed {
    /// `commit` is `None` if it was not confirmed.
    pub fn of(commit: Option<Commit>, status: u16) -> Self {
        match commit {
            Some(Commit::Whole) => Self::Whole,
            Some(Commit::ReadOnly) => Self::Nothing,
            // The transaction was lost. A refusal is still true without its writes, but a success
            // would not be.
            Some(Commit::Aborted) if status >= 400 => Self::Nothing,
            // The outcome is unknown, because the handler may have had effects outside the
            // transaction.
            _ if status >= 400 && !says_nothing(status) => Self::InDoubt(Failure::UnknownRefusal),
            _ => Self::InDoubt(Failure::Unknown(Ended::CommitFailed)),
        }
    }
}

/// Whether a caller is to retry by itself after a commit that did not go through. A client gives up
/// in the end, but a broker never does, so a job that would be refused again goes to the dead
/// letters.
pub(crate) fn invites_retry(commit: Option<Commit>, on_crash: OnCrash, is_job: bool) -> bool {
    on_crash == OnCrash::Rerun
        && !(is_job && matches!(commit, Some(Commit::Refused | Commit::Aborted)))
}

/// As [`answer`], after [`Committed::InDoubt`]. `written` is `None` if the store is away.
pub(crate) fn answer_in_doubt(
    owner: &Ownership,
    written: Option<&Written>,
    invites_retry: bool,
) -> Option<AnswerInstead> {
    let reject = |code| Some(AnswerInstead::Reject(code));
    match written {
        Some(Written::Ours(ours)) if ours.decode().is_ok_and(|ours| ours.response().is_some()) => {
            None
        }
        Some(Written::Theirs(theirs)) => {
            answer_as_a_duplicate(owner, theirs).or(reject(Code::StoreUnavailable))
        }
        Some(_) if !invites_retry => reject(Code::OutcomeUnknown),
        _ => reject(Code::StoreUnavailable),
    }
}
