//! An attempt's calls to the store, in the engine's order. Each stage ends at one.

use std::time::Duration;

use crate::{
    Flaw, Mode, RESUMER, Scenario,
    format::{
        application::Application,
        fingerprint::Fingerprint,
        record::{Phase, Record},
        write::{Commit, Write},
    },
    handler::{self, Owner},
    protocol::{
        claim::{Claim, ClaimMove, Request, ResumeDetails},
        due::Resumed,
        ending::{Committed, Ending, answer, answer_in_doubt},
        late_claim::give_back,
        ownership::{Ownership, Written},
        standing::Waiting,
    },
    world::{Fate, Sent, World, token},
};

#[derive(Debug, Clone, PartialEq, Eq, Hash, Default)]
pub enum Stage {
    /// A client with `resume`, before it has put its entry.
    Listing,
    /// The resumer, before it has found something to take over.
    Looking,
    #[default]
    Claiming,
    TakingOver(Record, Write),
    /// What it was taking over, and its next write once it has read the record.
    GivingBack(Option<Record>, Option<Write>),
    /// With `resume`, between the claim and the handler.
    Confirming(Ownership),
    Running(Owner),
    Saving(Owner),
    /// With the response's status.
    Committing(Ownership, Sent, u16),
    /// With that status, if a commit is in doubt.
    Ending(Ownership, Sent, Option<u16>),
    /// With `resume`, after its ending has been stored.
    Settling {
        is_waiting: bool,
    },
    GaveBack,
    Done,
}

impl Stage {
    pub fn calls_the_store(&self) -> bool {
        use Stage::{Claiming, Committing, Ending, GivingBack, Saving, TakingOver};
        matches!(
            self,
            Claiming | TakingOver(..) | GivingBack(..) | Saving(_) | Committing(..) | Ending(..)
        )
    }
}

pub fn with_claim<T>(
    scenario: Scenario,
    who: usize,
    after: Option<Waiting>,
    f: impl FnOnce(Claim<'_>) -> T,
) -> T {
    let request = Request {
        fingerprint: Fingerprint([1; 16]),
        policy: scenario.policy(),
        key: "k",
        method: "",
        path: "",
        application: Application::Program(""),
    };
    let saved = (scenario.mode == Mode::Resume).then_some(ResumeDetails {
        prefix: "",
        name: "",
        parameters: &[],
        route: "",
        traceparent: None,
        after,
    });
    f(Claim {
        request: &request,
        saved,
        token: token(who),
        now: Duration::ZERO,
    })
}

pub fn advance(scenario: Scenario, world: &mut World, who: usize, fate: Fate) -> Option<Stage> {
    match std::mem::take(&mut world.stages[who]) {
        Stage::Claiming => Some(claim(scenario, world, who, fate)),
        Stage::TakingOver(prior, write) => {
            Some(
                match world.send(scenario, who, &Sent::plain(write.clone()), fate) {
                    None => Stage::GivingBack(Some(prior), None),
                    // A refusal may be the echo of its own write, which the next reply shows.
                    Some(_) if world.is_owned_by(who) => won(scenario, world, who, write.record),
                    Some(_) if scenario.mode == Mode::Resume && who == RESUMER => Stage::Done,
                    Some(_) => Stage::Claiming,
                },
            )
        }
        Stage::GivingBack(prior, write) if fate == Fate::Answered => {
            Some(giving_back(scenario, world, who, prior, write))
        }
        Stage::Saving(mut owner) => {
            let (record, life) = (
                owner.ownership.wanted().clone(),
                scenario.policy().life_while_started(),
            );
            let sent = Sent {
                by_owner: true,
                ..Sent::plain(Write {
                    expected: None,
                    record,
                    life,
                })
            };
            Some(
                match write(scenario, world, who, &mut owner.ownership, &sent, fate) {
                    Some(None) => Stage::Saving(owner),
                    Some(Some(Written::Ours(_))) => Stage::Running(owner),
                    // A step gives up on a store that is away, or that has lost the record.
                    None | Some(Some(Written::Vanished)) => Stage::Running(Owner {
                        is_interrupted: true,
                        ..owner
                    }),
                    // Nothing that it does from here on reaches the store.
                    Some(Some(Written::Theirs(_))) => Stage::Done,
                },
            )
        }
        Stage::Committing(ownership, sent, status) if fate != Fate::Repeated => {
            let commit = world
                .send(scenario, who, &sent, fate)
                .map(|whole| if whole { Commit::Whole } else { Commit::Fenced });
            Some(committed(scenario, ownership, &sent, commit, status))
        }
        Stage::Ending(ownership, sent, in_doubt) => {
            Some(end(scenario, world, who, ownership, sent, in_doubt, fate))
        }
        _ => None,
    }
}

/// A refused insert changes nothing, so the read that may follow it is taken in the same step.
fn claim(scenario: Scenario, world: &mut World, who: usize, fate: Fate) -> Stage {
    with_claim(scenario, who, None, |claim| {
        if world
            .send(scenario, who, &Sent::plain(claim.write(None)), fate)
            .is_none()
        {
            return Stage::GivingBack(None, None);
        }
        let (found, remaining) = world.row.clone().expect("an insert leaves a record");
        let meet = |remaining| {
            claim
                .meet(&found, remaining, |_| false)
                .expect("the record is sound")
        };
        let next = match meet(None) {
            ClaimMove::Read => meet(Some(remaining)),
            next => next,
        };
        match next {
            ClaimMove::Run => won(scenario, world, who, found),
            ClaimMove::TakeOver(write, _) => Stage::TakingOver(found, write),
            ClaimMove::Answer(_) => {
                world.index.withdraw(who);
                Stage::Done
            }
            ClaimMove::Read => panic!("it has been told the time"),
        }
    })
}

fn won(scenario: Scenario, world: &mut World, who: usize, claim: Record) -> Stage {
    let keyed_fingerprint = with_claim(scenario, who, None, |claim| {
        claim.request.keyed_fingerprint()
    });
    let ownership = Ownership::new(claim, keyed_fingerprint, None);
    world.sure[who] = true;
    if scenario.mode == Mode::Resume {
        Stage::Confirming(ownership)
    } else {
        handler::start(scenario, world, who, ownership)
    }
}

fn giving_back(
    scenario: Scenario,
    world: &mut World,
    who: usize,
    prior: Option<Record>,
    write: Option<Write>,
) -> Stage {
    if let Some(write) = write {
        if !world.apply(scenario, &Sent::plain(write)) {
            return Stage::GivingBack(prior, None);
        }
    } else {
        let found = world.row.as_ref().map(|(found, _)| found);
        if let Some(write) = give_back(token(who), prior.as_ref(), found) {
            return Stage::GivingBack(prior, Some(write));
        }
    }
    // A started record is left to its late owner, so the claim may still land on it.
    let was_started = prior.is_some_and(|prior| {
        prior
            .decode()
            .is_ok_and(|prior| prior.phase == Phase::Started)
    });
    if was_started {
        Stage::Done
    } else {
        Stage::GaveBack
    }
}

/// One try of an owner's write, with the read that follows a refusal. `None` is no reply, and
/// `Some(None)` means: write again.
#[expect(clippy::option_option)]
fn write(
    scenario: Scenario,
    world: &mut World,
    who: usize,
    ownership: &mut Ownership,
    sent: &Sent,
    fate: Fate,
) -> Option<Option<Written>> {
    let record = &sent.write.record;
    let Some(expected) = ownership
        .replaced_by(record.revision())
        .map(Record::revision)
    else {
        return Some(Some(Written::Ours(record.clone())));
    };
    let sent = Sent {
        write: Write {
            expected: Some(expected),
            ..sent.write.clone()
        },
        ..*sent
    };
    Some(if world.send(scenario, who, &sent, fate)? {
        ownership.accepted(record);
        world.sure[who] = true;
        Some(Written::Ours(record.clone()))
    } else {
        ownership.refused(record.revision(), expected, world.stored())
    })
}

pub fn committed(
    scenario: Scenario,
    ownership: Ownership,
    sent: &Sent,
    commit: Option<Commit>,
    status: u16,
) -> Stage {
    match Committed::of(commit, status) {
        Committed::Whole => settling(scenario, &sent.write.record),
        Committed::Nothing => Stage::Ending(
            ownership,
            Sent {
                commits_order: false,
                ..sent.clone()
            },
            None,
        ),
        Committed::InDoubt(failure) => {
            let write =
                Ending::Failed(failure).write(&ownership, scenario.policy(), Duration::ZERO);
            Stage::Ending(
                ownership,
                Sent {
                    by_owner: true,
                    ..Sent::plain(write)
                },
                Some(status),
            )
        }
    }
}

fn end(
    scenario: Scenario,
    world: &mut World,
    who: usize,
    mut ownership: Ownership,
    sent: Sent,
    in_doubt: Option<u16>,
    fate: Fate,
) -> Stage {
    let written = match write(scenario, world, who, &mut ownership, &sent, fate).flatten() {
        // The client is answered now, and the last write is tried until it is answered too.
        None => {
            note_answer(scenario, world, &ownership, None);
            return Stage::Ending(ownership, sent, in_doubt);
        }
        Some(Written::Vanished) => match ownership.restore(&sent.write) {
            Some(write) => {
                world.apply(scenario, &Sent { write, ..sent });
                Written::Ours(sent.write.record)
            }
            None => Written::Vanished,
        },
        Some(written) => written,
    };
    note_answer(scenario, world, &ownership, Some(&written));
    let is_told =
        || answer_in_doubt(&ownership, Some(&written), scenario.mode != Mode::Refuse).is_none();
    world.facts.lied |= in_doubt.is_some() && world.facts.orders == 0 && is_told();
    if let Written::Ours(ending) = &written {
        settling(scenario, ending)
    } else {
        Stage::Done
    }
}

fn note_answer(
    scenario: Scenario,
    world: &mut World,
    ownership: &Ownership,
    written: Option<&Written>,
) {
    let gets_own_response =
        answer(ownership, written).is_none() || scenario.flaw == Some(Flaw::AnswersAtOnce);
    let is_stored = matches!(written, Some(Written::Ours(_)));
    world.facts.told_early |= scenario.mode == Mode::Resume && gets_own_response && !is_stored;
}

fn settling(scenario: Scenario, ending: &Record) -> Stage {
    let is_waiting = ending
        .decode()
        .is_ok_and(|ending| Resumed::of(&ending, false).pause().is_some());
    if scenario.mode == Mode::Resume {
        Stage::Settling { is_waiting }
    } else {
        Stage::Done
    }
}
