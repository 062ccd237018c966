//! Who gets a key.

use std::time::Duration;

use super::{
    age::Seen,
    code::Code,
    policy::{FIRST_PAUSE, OnCrash, Policy, bounded, kept_for_operator, spread},
    reply,
    standing::{Standing, Waiting, history},
};
use crate::format::{
    application::Application,
    downstream::Series,
    fingerprint::Fingerprint,
    record::{
        Account, Contents, Detail, History, Mark, Phase, Progress, Record, Resumption, Steps,
        Token, Unreadable,
    },
    write::Write,
};

/// What a claim records of a request or a job.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub fingerprint: Fingerprint,
    pub policy: Policy,
    pub key: &'a str,
    /// With `path`, tells an operator what was running.
    pub method: &'a str,
    pub path: &'a str,
    pub application: Application<'a>,
}

impl Request<'_> {
    /// The fingerprint of a record that does not keep the key.
    pub fn keyed_fingerprint(&self) -> Fingerprint {
        self.fingerprint.keyed(self.key)
    }

    /// Whether a record with this fingerprint, keyed or not, is this request's.
    pub(super) fn is_same(&self, stored: Fingerprint) -> bool {
        stored == self.fingerprint || stored == self.keyed_fingerprint()
    }
}

/// What `on_crash = resume` adds to a claim.
#[derive(Clone, Copy)]
pub(crate) struct ResumeDetails<'a> {
    pub prefix: &'a str,
    pub name: &'a str,
    pub parameters: &'a [u8],
    pub route: &'a str,
    pub traceparent: Option<&'a str>,
    /// What a resumer found. A client has none, and so starts the count of tries again.
    pub after: Option<Waiting>,
}

/// One try at a key.
pub(crate) struct Claim<'a> {
    pub request: &'a Request<'a>,
    pub saved: Option<ResumeDetails<'a>>,
    pub token: Token,
    /// Since the Unix epoch.
    pub now: Duration,
}

/// What a caller gets in place of a run, or of its own response.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum AnswerInstead {
    Replay(Record),
    /// An interim reply, as a completed record would hold it.
    Interim(Record),
    Reject(Code),
}

/// What a claim does about the record that is in its way.
pub(crate) enum ClaimMove {
    /// The record is its own: only a reply was lost.
    Run,
    /// Read it again, with the time that it has left.
    Read,
    /// Run if this write is accepted. With it comes the time that the record's saved steps had
    /// left.
    TakeOver(Write, Option<Duration>),
    Answer(AnswerInstead),
}

/// The state machine. `None` means that the request may take the key over.
pub(super) fn decide(
    (found, contents): (&Record, &Contents<'_>),
    standing: Standing,
    is_same_request: bool,
    on_crash: OnCrash,
) -> Option<AnswerInstead> {
    let reject = |code| Some(AnswerInstead::Reject(code));
    let replay = |response| AnswerInstead::Replay(contents.completed_with(response));
    if let Some(reply) = reply::for_a_retry(contents, standing).filter(|_| is_same_request) {
        return Some(if reply.is_interim() {
            AnswerInstead::Interim(contents.completed_with(reply))
        } else {
            replay(reply)
        });
    }
    match standing {
        Standing::Vacant => None,
        Standing::Closed => reject(Code::KeyClosed),
        _ if !is_same_request => reject(Code::KeyReused),
        Standing::Completed => Some(AnswerInstead::Replay(found.clone())),
        Standing::NotStored => reject(Code::ResponseNotStored),
        Standing::Running(_) => reject(Code::InProgress),
        // A request that is being undone never runs for a client. The client gets the stored
        // refusal, or waits.
        _ if contents.is_undoing() => contents.refusal().map(replay).or(reject(Code::InProgress)),
        Standing::Failed
        | Standing::LeftToClient(_)
        | Standing::Waiting(Waiting {
            is_unknown: false, ..
        }) => None,
        Standing::Unknown | Standing::Waiting(_) => match on_crash {
            OnCrash::Refuse => reject(Code::OutcomeUnknown),
            OnCrash::Rerun => None,
        },
    }
}

impl Claim<'_> {
    /// `is_held` says whether an attempt is alive in this very process, whatever became of its
    /// lease.
    pub fn meet(
        &self,
        found: &Record,
        remaining: Option<Duration>,
        is_held: impl FnOnce(Token) -> bool,
    ) -> Result<ClaimMove, Unreadable> {
        // Only the first revision can be this claim's own. A later one under its token is that of a
        // cloned process.
        if found.revision() == self.token.first() {
            return Ok(ClaimMove::Run);
        }
        let contents = found.decode()?;
        let is_started = contents.phase == Phase::Started;
        let is_same = self.request.is_same(contents.fingerprint);
        let decide = |standing| {
            let on_crash = self.request.policy.on_crash;
            decide((found, &contents), standing, is_same, on_crash)
        };
        let is_alive = is_same && is_started && is_held(contents.revision.owner);
        if (is_alive || contents.steps().final_reply().is_some())
            && let Some(instead) = decide(Standing::Running(Duration::ZERO))
        {
            return Ok(ClaimMove::Answer(instead));
        }
        // The time that is left costs a second call, and matters only to a lease, to saved steps
        // or to an effect that is in doubt.
        let needs_time = is_started
            || contents.phase == Phase::Unknown && self.request.policy.on_crash == OnCrash::Rerun
            || !contents.steps().0.is_empty();
        if is_same && needs_time && remaining.is_none() {
            return Ok(ClaimMove::Read);
        }
        let remaining = remaining.unwrap_or_default();
        let standing = Standing::of(&contents, remaining);
        let waited = Seen::with(
            self.now,
            &contents.progress().unwrap_or_default(),
            remaining,
        )
        .waited;
        Ok(match decide(standing) {
            Some(instead) => ClaimMove::Answer(instead),
            // A record that somebody has made permanent reports no time left.
            None => ClaimMove::TakeOver(
                self.write(Some((found, waited))),
                (!contents.steps().0.is_empty() && !remaining.is_zero())
                    .then(|| bounded(remaining)),
            ),
        })
    }

    /// The write that wins the key: an insert, or one that follows `old` and keeps its steps. With
    /// `old` comes how long it has had no owner.
    pub fn write(&self, old: Option<(&Record, Duration)>) -> Write {
        let earlier = old.and_then(|(old, _)| old.decode().ok());
        let seen = Seen {
            now: self.now,
            waited: old.map_or(Duration::ZERO, |(_, waited)| waited),
        };
        let Request {
            fingerprint,
            policy,
            key,
            method,
            path,
            application,
        } = *self.request;
        let before = earlier.and_then(|earlier| earlier.progress());
        let steps = before.unwrap_or_default().steps.without_absent_effects();
        let detail = Detail::Unfinished(Progress {
            attempt: before.map_or(1, |before| before.attempt.saturating_add(1)),
            kept: kept_for_operator(policy.ttl),
            started_at: self.now,
            key,
            method,
            path,
            ttl: policy.ttl,
            application: before.map_or(application, |before| before.application),
            age: before.map_or(Duration::ZERO, |before| seen.age(&before)),
            account: match before.map(|before| before.account) {
                None | Some(Account::Cleared) => Account::Owed,
                Some(_) => Account::OwedAgain,
            },
            steps: Steps(&steps),
            resumption: (self.saved).map(|saved| self.resumption(saved, earlier.as_ref())),
        });
        // A vacant record has a series only if `Outcome::Forget` has left one for this request.
        let series = (earlier.map(|earlier| earlier.series))
            .filter(|series| before.is_some() || !series.is_default())
            .unwrap_or_else(|| Series::of_period(self.now, policy.ttl));
        let mut record = Contents {
            revision: self.token.first(),
            phase: Phase::Started,
            fingerprint,
            series,
            detail,
        }
        .encode();
        let traceparent = self.saved.and_then(|saved| saved.traceparent);
        let trace = traceparent.filter(|_| before.is_none()).map(Mark::Trace);
        if let Some(mark) = trace.or_else(|| seen.crash(&earlier?)) {
            record = record.with_mark(mark);
        }
        let life = policy.life_while_started();
        match old {
            Some((old, _)) => Write::over(old, record, life),
            None => Write {
                expected: None,
                record,
                life,
            },
        }
    }

    fn resumption<'a>(
        &self,
        saved: ResumeDetails<'a>,
        earlier: Option<&Contents<'a>>,
    ) -> Resumption<'a> {
        let policy = self.request.policy;
        let first = History {
            first_started_at: self.now,
            ..History::default()
        };
        let earlier = earlier.filter(|earlier| earlier.progress().is_some());
        let history = earlier.map_or(first, history);
        // A resumed attempt counts itself as a crash in advance, since a crash leaves no chance to
        // write that.
        let after = saved.after;
        let crashes = after.map_or(0, |waiting| waiting.crashes.saturating_add(1));
        let tries = after.map_or(1, |waiting| waiting.tries.saturating_add(1));
        let age = after.map_or(Duration::ZERO, |waiting| waiting.age);
        Resumption {
            name: saved.name,
            tries,
            age: age.saturating_add(policy.lease),
            pause: pause_after(tries, self.token),
            in_doubt: earlier.is_some_and(|earlier| {
                earlier.phase != Phase::Failed || earlier.resumption().is_some_and(|it| it.in_doubt)
            }),
            given_up: false,
            is_undoing: earlier.is_some_and(Contents::is_undoing),
            parameters: saved.parameters,
            route: saved.route,
            history: Some(History {
                ttl: policy.ttl,
                crashes,
                prefix: Some(saved.prefix),
                undoes_on_give_up: policy.undoes_on_give_up,
                ..history
            }),
        }
    }
}

/// The pause before the next try: none after the client's own, and then 2 s, 4 s and so on.
fn pause_after(tries: u32, token: Token) -> Duration {
    let doublings = tries.checked_sub(2);
    let factor = doublings.map_or(0, |doublings| 2_u32.saturating_pow(doublings));
    spread(FIRST_PAUSE.saturating_mul(factor), token)
}

/// A token that takes nothing off a pause.
#[cfg(feature = "testing")]
pub(crate) fn with_full_pauses(token: Token) -> Token {
    Token(token.0 & !0xff00)
}

#[cfg(test)]
#[test]
fn however_attempts_are_spaced_a_request_knows_its_age_and_its_record_does_not_grow() {
    let mut rng = fastrand::Rng::with_seed(1);
    let request = Request {
        fingerprint: Fingerprint([0; 16]),
        policy: Policy::default(),
        key: "k",
        method: "POST",
        path: "/",
        application: Application::Prefix("shop"),
    };
    let claim = |now, old: Option<&Record>| {
        let claim = Claim {
            request: &request,
            saved: None,
            token: Token(1),
            now,
        };
        claim.write(old.map(|old| (old, Duration::ZERO))).record
    };
    for longest_gap in [1, 5_399, 6_000, 86_400].repeat(20) {
        let first = Duration::from_hours(500_000);
        let mut now = first;
        let mut record = claim(first, None);
        let plain = record.size();
        let series = record.decode().unwrap().series;
        for _ in 2..30 {
            now += Duration::from_secs(rng.u64(longest_gap / 2..=longest_gap));
            record = claim(now, Some(&record));
            assert_eq!(first + record.progress().unwrap().age, now);
            assert_eq!(record.decode().unwrap().series, series);
            assert!(record.size() <= plain + 20);
        }
    }
}

#[cfg(test)]
#[test]
fn a_twin_with_the_same_token_does_not_run_what_has_moved_on() {
    let (policy, fingerprint, token) = (Policy::default(), Fingerprint([0; 16]), Token(1));
    let application = Application::Prefix("shop");
    let request = Request {
        fingerprint,
        policy,
        key: "k",
        method: "POST",
        path: "/",
        application,
    };
    let claim = Claim {
        request: &request,
        saved: None,
        token,
        now: Duration::ZERO,
    };
    let Write {
        record: own, life, ..
    } = claim.write(None);
    assert!(matches!(
        claim.meet(&own, None, |_| true),
        Ok(ClaimMove::Run)
    ));
    for moved_on in [own.next(), own.with_phase(token.last(), Phase::Unknown)] {
        assert!(matches!(
            claim.meet(&moved_on, Some(life), |_| false),
            Ok(ClaimMove::Answer(_))
        ));
    }
}
