//! What becomes of a request that is in the index.

use std::time::Duration;

use super::{
    give_up::give_up,
    standing::{MOST_CRASHES, Standing, Waiting, history},
};
use crate::format::{
    record::{Contents, Ended, History, Resumption, Token},
    write::{Stored, Write},
};

/// After an outage every owner looks crashed, until its next renewal or its pending write has
/// landed.
pub(crate) const RECOVERY: Duration = Duration::from_secs(1);
const LONGEST_DELAY: Duration = Duration::from_secs(30);
/// How soon a wake is looked at again while an attempt runs, whose own look may have come too soon.
const WAKE_DELAY: Duration = Duration::from_millis(50);

/// What the process that found the entry can do for its request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Here {
    Able,
    /// It has no turn to run it in.
    Busy,
    /// It has not registered the name, or cannot restore the parameters.
    Unable,
    /// A client's retry has brought the request under another name, or its attempt is alive in this
    /// process.
    NotItsTurn,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Due {
    /// Remove the entry that led here.
    Unlist,
    Wait(Duration),
    /// It sleeps for this long. Each retry and each wake has left an entry behind, and a sleep may
    /// last for weeks, so have the one entry of its last attempt stand for this one.
    Merge(Token, Duration),
    /// Claim it, over this very record.
    Resume(Waiting),
    /// Leave it to an operator, as an unknown outcome, or have it undone.
    GiveUp(Write),
    /// Report it. Put its entry off by `delay`, so that it does not crowd out the rest, and look
    /// again by `deadline`.
    Stranded {
        delay: Duration,
        deadline: Duration,
    },
}

/// `is_wake` is of the entry that led here. `token` and `prefix` are for the write that gives the
/// request up. `here` is given the request, and its last owner.
pub(crate) fn due<'a>(
    found: Option<&'a Stored>,
    is_wake: bool,
    token: Token,
    prefix: &str,
    here: impl FnOnce(Resumption<'a>, Token) -> Here,
) -> Due {
    let Some(&Stored {
        ref record,
        remaining,
    }) = found
    else {
        return Due::Unlist;
    };
    let stranded = |waited: Duration, time_left: Duration| {
        let deadline = time_left.min(remaining / 2).max(RECOVERY);
        Due::Stranded {
            delay: (waited / 10).clamp(RECOVERY, LONGEST_DELAY).min(deadline),
            deadline,
        }
    };
    let Ok(contents) = record.decode() else {
        let waited = record.sealed().map_or(Duration::MAX, |sealed| {
            sealed.kept.saturating_sub(remaining)
        });
        return stranded(waited, Duration::MAX);
    };
    let Some((progress, resumption)) = contents.progress().zip(contents.resumption()) else {
        return Due::Unlist;
    };
    let waiting = match Standing::of(&contents, remaining) {
        Standing::Running(_) if is_wake => return Due::Wait(WAKE_DELAY),
        Standing::Running(lease_left) => return Due::Wait(lease_left),
        Standing::Waiting(waiting) => waiting,
        _ => return Due::Unlist,
    };
    // What an earlier release wrote is kept for only one `ttl`.
    let is_running_out = remaining <= (progress.kept / 4).min(Duration::from_mins(5));
    let is_spent = waiting.is_spent();
    let is_paused = !is_spent && !waiting.pause_left.is_zero();
    let owner = contents.revision.owner;
    match here(resumption, owner) {
        // A wake does not hurry a try after a failure, or a flood of them could use up the tries.
        _ if is_paused && !contents.is_asleep() => Due::Wait(waiting.pause_left),
        Here::NotItsTurn if is_paused && !is_wake => Due::Wait(waiting.pause_left),
        _ if is_paused && !is_wake => Due::Merge(owner, waiting.pause_left),
        Here::NotItsTurn => Due::Wait(RECOVERY),
        Here::Able if !is_spent => Due::Resume(waiting),
        // To the back of the queue, so that those behind it are looked at too.
        Here::Busy if !is_spent && !is_running_out => Due::Wait(Duration::ZERO),
        Here::Unable if !is_spent && !is_running_out => {
            stranded(waiting.overdue, waiting.time_left)
        }
        Here::Able | Here::Busy | Here::Unable => {
            let history = Some(History {
                prefix: Some(prefix),
                ..history(&contents)
            });
            Due::GiveUp(give_up(
                record,
                &contents,
                token,
                Resumption {
                    history,
                    ..resumption
                },
            ))
        }
    }
}

/// How an attempt with `resume` ended, for its entry and for the log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Resumed {
    Completed,
    /// The next try is due after this pause.
    Retrying(Duration),
    /// The next look is.
    Waiting(Duration),
    Refused,
    /// It was given up, and is due to be undone.
    Undoing,
    Undone,
    GivenUp {
        ended: Option<Ended>,
        keeps_crashing: bool,
    },
}

impl Resumed {
    /// `ending` has just been written, over a record that `was_undoing` or not.
    pub fn of(ending: &Contents<'_>, was_undoing: bool) -> Self {
        match Standing::of(ending, ending.progress().unwrap_or_default().kept) {
            Standing::Waiting(_) if ending.is_undoing() && !was_undoing => Self::Undoing,
            Standing::Waiting(waiting) if ending.is_asleep() => Self::Waiting(waiting.pause_left),
            Standing::Waiting(waiting) => Self::Retrying(waiting.pause_left),
            Standing::LeftToClient(_) => Self::Refused,
            _ if ending.resumption().is_some() => {
                let History { ended, crashes, .. } = history(ending);
                Self::GivenUp {
                    ended,
                    keeps_crashing: crashes >= MOST_CRASHES,
                }
            }
            _ if was_undoing => Self::Undone,
            _ if ending
                .response()
                .is_some_and(|response| response.status < 400) =>
            {
                Self::Completed
            }
            _ => Self::Refused,
        }
    }

    /// When the next try is due, if there is one.
    pub fn pause(self) -> Option<Duration> {
        match self {
            Self::Retrying(pause) | Self::Waiting(pause) => Some(pause),
            Self::Undoing => Some(Duration::ZERO),
            _ => None,
        }
    }
}

#[cfg(test)]
#[test]
fn a_crashed_request_is_undone_though_a_later_claim_was_given_back() {
    use super::{
        claim::{Claim, Request, ResumeDetails},
        late_claim::give_back,
        policy::Policy,
    };
    use crate::format::{application::Application, fingerprint::Fingerprint};

    let policy = Policy {
        undoes_on_give_up: true,
        ..Policy::default()
    };
    let (fingerprint, application) = (Fingerprint([0; 16]), Application::Prefix("shop"));
    let request = Request {
        fingerprint,
        policy,
        key: "k",
        method: "POST",
        path: "/",
        application,
    };
    let saved = Some(ResumeDetails {
        prefix: "",
        name: "pay",
        parameters: &[],
        route: "",
        traceparent: None,
        after: None,
    });
    let claim = |token, old| {
        Claim {
            request: &request,
            saved,
            token,
            now: Duration::ZERO,
        }
        .write(Option::map(old, |old| (old, Duration::ZERO)))
        .record
    };
    let crashed = claim(Token(1), None);
    let unused = claim(Token(2), Some(&crashed));
    let back = give_back(Token(2), Some(&crashed), Some(&unused)).unwrap();

    let stored = Stored {
        record: back.record,
        remaining: back.life.saturating_sub(policy.ttl),
    };
    let Due::GiveUp(write) = due(Some(&stored), false, Token(3), "", |_, _| Here::Able) else {
        panic!("not given up")
    };
    assert!(write.record.is_undoing());
}
